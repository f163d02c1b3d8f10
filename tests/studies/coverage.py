"""How often the 95% intervals hold the true value, and how long they take.

Run as ``python -m tests.studies.coverage [data sets per design] [part of a design's name ...]``.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import skcovcon
from skcovcon import datasets
from tests.hypotheses import draw_rows, lags

# The correction allows for its own noise, so the coverage hardly depends on the number of draws.
RESAMPLES = 100


class Case(NamedTuple):
    """A model with its rows, and one quantity in the forms that the intervals take."""

    model: Any
    rows: tuple
    truth: float
    closed_form: Callable  # From the fitted model and its summary to a row with both ends.
    fun: Callable
    entries: np.ndarray  # The true values of the last rows of summary().to_frame().


def parameter(name):
    return lambda model, summary: summary.parameters.loc[name]


def entries(means, *stacks):
    """Return the means, then the upper triangle of each matrix."""
    rows, columns = np.triu_indices(np.shape(stacks[0])[-1])
    triangles = [np.asarray(each)[..., rows, columns].ravel() for each in stacks]
    return np.concatenate([np.ravel(means), *triangles])


def population(rng, constraints, covariance, n, name, fun, gaps=0.0):
    p = len(covariance)
    X = draw_rows(rng, np.zeros((1, p)), [covariance], [n])[0]
    X[:, 1:][rng.random((n, p - 1)) < gaps] = np.nan
    model = skcovcon.ConstrainedCovariance(constraints, missing="ml")
    truth, everything = fun(np.zeros(p), covariance), entries(np.zeros(p), covariance)
    return Case(model, (X,), truth, parameter(name), fun, everything)


def variance(mean, covariance):
    return covariance[0, 0]


def correlation(mean, covariance):
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def dogs(rng):
    scales = np.array([1, 0.6, 1.3, 0.9])
    covariances = scales[:, None, None] * 0.7 ** lags(7)
    rows = draw_rows(rng, np.zeros((4, 7)), covariances, [9, 10, 8, 9])
    return Case(
        skcovcon.ProportionalCovariance(),
        rows,
        0.6,
        parameter("1: scale"),
        lambda means, covariances: covariances[1, 0, 0] / covariances[0, 0, 0],
        np.concatenate([scales, entries([], covariances[0]), entries(np.zeros(28), covariances)]),
    )


def common_mean(rng):
    covariances = np.array([4 * 0.5 ** lags(2), np.eye(2)])
    return Case(
        skcovcon.MultiGroupCovariance("equal_means"),
        draw_rows(rng, np.zeros((2, 2)), covariances, [8, 12]),
        0.0,
        lambda model, summary: summary.coefficients.iloc[0],
        lambda means, covariances: means[0, 0],
        entries(np.zeros(4), covariances),
    )


def clusters(rng, sizes, quantity):
    """A slope that varies within and between clusters, whose rows have correlation 0.5."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    x, error = (rng.normal(size=len(cluster)) + rng.normal(size=len(sizes))[cluster] for _ in "xe")
    rows = pd.DataFrame({"cluster": cluster, "x": x}), x + error
    truth, closed_form, fun = {
        "slope": (1.0, lambda model, summary: summary.coefficients.iloc[1], lambda b: b.coef[0]),
        "correlation": (
            0.5,
            parameter("intraclass correlation"),
            lambda b: b.cross_covariance[0, 0] / b.covariance[0, 0],
        ),
    }[quantity]
    model = skcovcon.ExchangeableGLM("cluster")
    return Case(model, rows, truth, closed_form, fun, np.array([0, 1, 2, 1, 1]))


def components(rng, codes, matrices, quantity, method="reml"):
    """Random terms "f0", "f1", ... with the levels in the columns of `codes`."""
    matrices = np.array([np.atleast_2d(each) for each in matrices], dtype=float)
    p, levels = matrices.shape[-1], [*codes.T, np.arange(len(codes))]
    X = sum(
        rng.multivariate_normal(np.zeros(p), each, own.max() + 1)[own]
        for each, own in zip(matrices, levels, strict=True)
    )
    closed_form, fun = {
        "variance": (lambda model, summary: summary.parameters.iloc[0], lambda c: c["f0"][0, 0]),
        "share": (
            lambda model, summary: model.variance_ratio("f0", 0.95).iloc[0],
            lambda c: c["f0"][0, 0] / sum(each[0, 0] for each in c.values()),
        ),
        "correlation": (
            lambda model, summary: model.correlations("f0").iloc[0],
            lambda c: correlation(None, c["f0"]),
        ),
    }[quantity]
    truth = fun({f"f{position}": each for position, each in enumerate(matrices)})
    everything = entries(np.zeros(p), matrices, matrices.sum(axis=0))
    model = skcovcon.LownerOrderedREML(method=method)
    return Case(model, (X, codes), truth, closed_form, fun, everything)


def trial(rng):
    """Twenty subjects, of whom 30% drop out; the covariance of the visits is unstructured."""

    def last_difference(model, summary):
        return model.marginal_means(["arm", "week"], {"arm": "control"}).loc["treated", 4]

    formula = "base + arm * C(week)"
    model = skcovcon.RepeatedMeasuresGLM(subject="id", time="week", formula=formula)
    rows = datasets.make_trial(20, effect=1.0, random_state=rng)
    return Case(model, rows, 1.0, last_difference, None, entries([], 0.6 ** lags(4)))


def one_way(sizes):
    return np.repeat(np.arange(len(sizes)), sizes)[:, None]


AR1 = 0.6 ** lags(4)
SYMMETRIC = 0.5 + 0.5 * np.eye(5)
UNEQUAL = [1, 2, 2, 3, 3, 4, 5, 6, 8, 12]
CROSSED = np.random.default_rng(0).permutation(np.indices((8, 6)).reshape(2, -1).T)[:36]
GENETIC = [[[1, 0.5], [0.5, 1]], [[1, 0.2], [0.2, 1]]]

DESIGNS = {
    "slope, 8 clusters of 2": partial(clusters, sizes=[2] * 8, quantity="slope"),
    "slope, 10 clusters of 1 to 12": partial(clusters, sizes=UNEQUAL, quantity="slope"),
    "treatment difference, a trial of 20 subjects with dropout": trial,
    "AR(1) variance, 10 x 4": partial(
        population, constraints="ar1", covariance=AR1, n=10, name="variance", fun=variance
    ),
    "AR(1) correlation, 15 x 4, a fifth of the later cells missing": partial(
        population,
        constraints="ar1",
        covariance=AR1,
        n=15,
        name="correlation",
        fun=correlation,
        gaps=0.2,
    ),
    "Pearson's correlation, 10 x 3": partial(
        population,
        constraints=None,
        covariance=AR1[:3, :3],
        n=10,
        name="correlation[x0, x1]",
        fun=correlation,
    ),
    "proportional scale, groups of 9, 10, 8, 9 x 7 (dogs)": dogs,
    "common mean, groups of 8 and 12 x 2": common_mean,
    "variance component, 10 groups of 4": partial(
        components, codes=one_way([4] * 10), matrices=[0.5, 1], quantity="variance"
    ),
    "intraclass correlation, 10 groups of 4": partial(
        components, codes=one_way([4] * 10), matrices=[0.5, 1], quantity="share"
    ),
    "intraclass correlation, 10 groups of 1 to 12, by ML": partial(
        components, codes=one_way(UNEQUAL), matrices=[0.5, 1], quantity="share", method="ml"
    ),
    "variance component, 36 cells of an 8 x 6 crossing": partial(
        components, codes=CROSSED, matrices=[1, 1, 1], quantity="variance"
    ),
    "agreement of 3 raters on 30 targets": partial(
        components,
        codes=np.indices((30, 3)).reshape(2, -1).T,
        matrices=[1, 0.36, 0.36],
        quantity="share",
    ),
    "genetic correlation, 30 families of 6": partial(
        components, codes=one_way([6] * 30), matrices=GENETIC, quantity="correlation"
    ),
    "variance component near zero, 10 groups of 4": partial(
        components, codes=one_way([4] * 10), matrices=[0.03, 1], quantity="variance"
    ),
}


def holds(interval, truth):
    return (interval["lower"] <= truth) & (truth <= interval["upper"])


def outcome(design, seed, n_resamples=RESAMPLES):
    """Say which intervals hold the truth; without resamples, only the closed forms."""
    rng = np.random.default_rng(seed)
    case = design(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # An interval that is NaN holds nothing.
        model = case.model.fit(*case.rows)
        summary = model.summary()
        found = {
            "closed form": holds(case.closed_form(model, summary), case.truth),
            "entries": holds(summary.to_frame().tail(len(case.entries)), case.entries).to_numpy(),
        }
        if n_resamples and case.fun:
            profile = model.confidence_interval(case.fun, n_resamples=n_resamples, random_state=rng)
            found["profile"] = holds(profile, case.truth)
    return found


def coverage(design, count, n_resamples=RESAMPLES, n_jobs=None):
    runs = Parallel(n_jobs)(delayed(outcome)(design, seed, n_resamples) for seed in range(count))
    return {key: np.mean([run[key] for run in runs], axis=0) for key in runs[0]}


if __name__ == "__main__":
    count, parts = int(sys.argv[1]) if len(sys.argv) > 1 else 2000, sys.argv[2:] or [""]
    print("| quantity and design | closed form | `confidence_interval` | all entries |")
    print("|---|--:|--:|--:|")
    for name, design in DESIGNS.items():
        if any(part in name for part in parts):
            shares = coverage(design, count, n_jobs=-1)
            free = shares["entries"][shares["entries"] < 1]  # The first scale is 1 by definition.
            cells = [
                f"{shares[key]:.1%}" if key in shares else "" for key in ("closed form", "profile")
            ]
            print(
                f"| {name} | {' | '.join(cells)} | {free.min():.1%} to {free.max():.1%} |",
                flush=True,
            )
