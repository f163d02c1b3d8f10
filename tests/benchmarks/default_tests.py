"""The default `test`, with its 999 draws, against the first release's. That takes three minutes.

The simulated data meet their null hypothesis, which is the slower case: only draws above the
observed statistic are refitted from further starts.
"""

import operator
import time
from functools import partial

import numpy as np
import pandas as pd
from sklearn.datasets import load_iris

from skcovcon import constraints as c
from skcovcon import datasets
from tests import public_data
from tests.benchmarks import calls
from tests.benchmarks.release import duration
from tests.benchmarks.timing import best_time
from tests.benchmarks.versions import RELEASE, MissingReleaseError, Timing, both_versions

IRIS = load_iris(return_X_y=True)


def population(constraints, n, p, coefficient=0.6, gaps=0.0, **options):
    X = datasets.make_stationary(n, n_features=p, coefficient=coefficient).to_numpy(copy=True)
    X[np.random.default_rng(0).random(X.shape) < gaps] = np.nan
    return partial(calls.default_test, "ConstrainedCovariance", constraints, [X], **options)


def groups(constraints, data, **options):
    return partial(calls.default_test, "MultiGroupCovariance", constraints, data, **options)


def scaled_groups(constraints, sizes, scales, p):
    y = np.repeat(np.arange(len(scales)), sizes)
    X = datasets.make_stationary(len(y), n_features=p).to_numpy() * np.sqrt(scales)[y, None]
    return groups(constraints, [X, y])


def crossed():
    rng = np.random.default_rng(0)
    levels = np.array([(a, b) for a in range(6) for b in range(4)] * 2)[rng.permutation(48)[:42]]
    X = rng.standard_normal((42, 2)) + rng.standard_normal((6, 2))[levels[:, 0]]
    design = pd.DataFrame(levels, columns=["a", "b"])
    return partial(calls.default_test, "LownerOrderedREML", "crossed", [X, design], "b")


def both_ways():
    data = datasets.make_exchangeable(10, cluster_size=3, coef=[[0], [0]])
    return partial(calls.default_test, "ExchangeableGLM", "cluster", data)


def blue_tits():
    table = public_data.read("bluetits")
    data, terms = [table[["tarsus", "back"]], table], ["dam", "fosternest"]
    return partial(
        calls.default_test, "LownerOrderedREML", terms, data, "fosternest", fixed=["sex"]
    )


# The name, the ratio to reach, and a function that returns the setup.
CASES = [
    ("Toeplitz, 18 x 10", 10, partial(population, "toeplitz", 18, 10)),
    ("heterogeneous AR(1), 18 x 10", 10, partial(population, c.AR1(heterogeneous=True), 18, 10)),
    (
        "equal correlations, 4 groups of 50 x 5",
        10,
        partial(scaled_groups, "equal_correlations", 50, [1, 2, 3, 4], 5),
    ),
    (
        "Behrens-Fisher, groups of 10 and 40 x 3",
        10,
        partial(scaled_groups, "equal_means", [10, 40], [9, 1], 3),
    ),
    (
        "Toeplitz, 40 x 5, a tenth missing",
        10,
        partial(population, "toeplitz", 40, 5, gaps=0.1, missing="ml"),
    ),
    ("zero component, 6 x 4 crossed, 42 rows x 2", 10, crossed),
    ("slope that varies both ways, 10 clusters of 3 x 2", 10, both_ways),
    ("an `Equation`, 30 x 3", 4, partial(population, c.Equation(calls.determinant_law), 30, 3)),
    ("Box's M, iris", 100, partial(groups, "equal_covariances", IRIS)),
    (
        "MANOVA, iris",
        100,
        partial(groups, ["equal_covariances", "equal_means"], IRIS, larger="equal_covariances"),
    ),
    ("sphericity, 30 x 4", 100, partial(population, "spherical", 30, 4, 0.0)),
    ("independence, 30 x 2", 100, partial(population, "diagonal", 30, 2, 0.0)),
    ("one zero, 30 x 4", 100, partial(population, c.Zeros([(0, 3)]), 30, 4, 0.0)),
    ("compound symmetry, 18 x 10", 100, partial(population, "compound_symmetry", 18, 10, 0.0)),
    (
        "compound symmetry within circular, 30 x 6",
        100,
        partial(population, "compound_symmetry", 30, 6, 0.0, larger="circular"),
    ),
    ("zero component, blue tits, two traits (release: from 9 draws)", 100, blue_tits),
]


def report():
    """Print the table, and return whether every target that could be measured is met."""
    try:
        with both_versions() as time_both:
            print(
                f"| default test | calibration | {RELEASE} | now | faster by | target | p-values |"
            )
            print("|---|---|--:|--:|--:|--:|--:|")
            return all([_report_case(time_both, *case) for case in CASES])  # noqa: C419
    except MissingReleaseError as reason:
        print(f"The comparison with release {RELEASE} is skipped: {reason}.")
        return True


def _report_case(time_both, name, target, prepare):
    try:
        setup = prepare()
    except public_data.MissingDataError as reason:
        print(f"| {name} | skipped: {reason} |")
        return True
    keep = operator.attrgetter("pvalue", "calibration")
    if prepare is blue_tits:  # The release would take minutes, so its time is extrapolated.
        (one, _), (nine, _) = (
            time_both(operator.methodcaller("__call__", n_resamples=count), setup, keep)
            for count in (1, 9)
        )
        release = Timing(one.seconds + (nine.seconds - one.seconds) * 998 / 8, [np.nan])
        test = setup()
        present = Timing(*best_time(lambda: keep(test()), clock=time.process_time))
    else:
        release, present = time_both(operator.call, setup, keep)
    ratio = release.seconds / present.seconds
    print(
        f"| {name} | {present.kept[1]} | {duration(release.seconds)} | {duration(present.seconds)} "
        f"| {ratio:,.0f}x | {target}x{'' if ratio >= target else ' MISSED'} "
        f"| {release.kept[0]:.2g}, {present.kept[0]:.2g} |",
        flush=True,
    )
    return ratio >= target
