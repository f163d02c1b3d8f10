"""One fit of every estimator."""

import skcovcon
from skcovcon import constraints as c
from skcovcon import datasets


def unit_first_variance(mean, covariance):  # tests/stored/format_1.pickle.gz names this function.
    return covariance[0, 0] - 1


def fit_all(rename=str):
    """Return each estimator with the arguments of its `score`; `rename` changes the labels.

    tests/stored/format_1.pickle.gz holds the first eight, so add any others after them.
    """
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
