"""One fit of every estimator, and the pickle of them that later versions must open.

``python -m tests.fitted`` writes the pickle for the current format of the fitted state.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np

import skcovcon
from skcovcon import constraints as c
from skcovcon import datasets
from skcovcon._base import STATE_FORMAT

STORED = Path(__file__).with_name("stored")


def unit_first_variance(mean, covariance):
    return covariance[0, 0] - 1


def fit_all(rename=str):
    """Return each estimator with the arguments of its `score`; `rename` changes the labels."""
    X, y = datasets.make_proportional(20)
    X, y = X.rename(columns=rename), y.map(lambda group: rename(f"g{group}"))
    responses, design = (
        each[5:].rename(columns=rename)
        for each in datasets.make_variance_components(levels={"a": 6, "b": 3})
    )
    predictors, outcomes = (each.rename(columns=rename) for each in datasets.make_exchangeable(12))
    cases = [
        (
            skcovcon.ConstrainedCovariance([c.Zeros([(0, 2)]), c.Equation(unit_first_variance)]),
            X,
            y,
        ),
        (skcovcon.MultiGroupCovariance(["equal_means", c.AR1(True)]), X, y),
        (skcovcon.ProportionalCovariance(), X, y),
        (skcovcon.OrderedCovariance(), X, y),
        (skcovcon.LownerOrderedREML("nested"), responses, design),
        (skcovcon.ExchangeableGLM(0), predictors, outcomes),
        (skcovcon.StructuredShrinkage(), X, y),
        (skcovcon.StructuredDiscriminantAnalysis(), X, y),
    ]
    return [(model.fit(first, second), (first, second)) for model, first, second in cases]


def run_test(model, **options):
    term = [next(iter(model.ranks_))] if hasattr(model, "ranks_") else []
    return model.test(*term, n_resamples=9, **options)


def behaviour(model, data):
    """Return numbers that depend on all of a model's fitted state."""
    numbers = [model.score(*data)]
    if hasattr(model, "summary"):
        numbers += [run_test(model).statistic, *model.summary().to_frame().to_numpy().ravel()]
    return np.array(numbers)


def store():
    stored = {
        "models": [(model, behaviour(model, data)) for model, data in fit_all()],
        "moments": datasets.load_electricity().moments,
    }
    STORED.mkdir(exist_ok=True)
    with (STORED / f"format_{STATE_FORMAT}.pickle.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    from tests import fitted  # So that the pickle names this module, not __main__.

    fitted.store()
