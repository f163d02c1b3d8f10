"""Time and peak memory on large inputs, each at two sizes a factor of ten apart."""

import subprocess
import sys
import tracemalloc
from itertools import pairwise

import numpy as np

import skcovcon
from skcovcon.constraints import Zeros
from tests.benchmarks import inputs
from tests.benchmarks.timing import best_time


def population(n):
    X = np.random.default_rng(0).standard_normal((n, 50))
    X += 1e8
    product = best_time(lambda: X.T @ X)[0]
    note = f"X.T @ X takes {product:.3f} s; X is {X.nbytes / 1e6:.0f} MB"
    return lambda: skcovcon.ConstrainedCovariance().fit(X), note


def groups(n):
    rows = inputs.proportional(n=n // 4)
    X, y = inputs.responses(rows), rows["group"]
    return lambda: skcovcon.ProportionalCovariance().fit(X, y), ""


def clusters(n):
    rows = inputs.clustered(clusters=n // 4)
    y = inputs.responses(rows)
    X = rows.drop(columns=list(y))
    return lambda: skcovcon.ExchangeableGLM("cluster").fit(X, y), ""


def zeros(p):
    rows, edges = inputs.graph(p)
    return lambda: skcovcon.ConstrainedCovariance(Zeros(~edges & ~np.eye(p, dtype=bool))).fit(
        rows
    ), ""


def toeplitz(p):
    rows = inputs.stationary(p, 1000)
    return lambda: skcovcon.ConstrainedCovariance("toeplitz").fit(rows), ""


def chain(k):
    rows = np.random.default_rng(0).standard_normal((k, 20, 5))
    order = list(pairwise(range(k)))
    return lambda: skcovcon.lowner_isotonic(
        rows.mT @ rows / 20, [20] * k, order, tol=1e-10
    ), "all equal in truth"


def nested(n):
    rows = inputs.nested(a=n // 50, b=5, n=14, keep=10 / 14)
    X, y = inputs.responses(rows), rows[["a", "b"]]
    note = f"{len(rows):,} rows; {y['b'].nunique():,} groups within {y['a'].nunique():,}"
    return lambda: skcovcon.LownerOrderedREML().fit(X, y), note


def crossed(n):
    rows = inputs.crossed(a=n // 10, b=n // 200, n=n)
    X, y = inputs.responses(rows), rows[["a", "b"]]
    return lambda: skcovcon.LownerOrderedREML().fit(X, y), f"{n // 10:,} x {n // 200:,} levels"


def trial(n):
    X, y = skcovcon.datasets.make_trial(n)
    model = skcovcon.RepeatedMeasuresGLM(subject="id", time="week", formula="base + arm * C(week)")
    return lambda: model.fit(X, y), f"{len(X):,} rows"


def pedigree(n):
    """Ten generations with 100 sires each; one animal in 25 has a record."""
    rng, size, ids = np.random.default_rng(0), n // 10, np.arange(n)
    first = (ids // size - 1) * size
    parents = first + np.array([rng.integers(100, size=n), rng.integers(size // 2, size, size=n)])
    values = rng.standard_normal(n)
    for generation in np.split(ids, 10)[1:]:
        values[generation] = (
            values[parents[:, generation]].mean(axis=0) + values[generation] / 2**0.5
        )
    animals, columns = (
        rng.choice(ids[n // 2 :], n // 25, replace=False),
        np.where(first < 0, -1, parents) + 1,
    )
    X = (values[animals] + rng.standard_normal(len(animals)))[:, None]

    def run():
        related = {"f0": skcovcon.Pedigree(ids + 1, *columns)}
        return skcovcon.LownerOrderedREML(relationships=related).fit(X, animals + 1)

    return run, f"{len(animals):,} records"


CASES = [
    ("one population, {:,} x 50, offset 1e8", population, 10**6),
    ("4 proportional groups, {:,} x 10", groups, 10**6),
    ("clusters of 4, {:,} x 9", clusters, 10**6),
    ("zeros, 1,000 rows, p = {:,}", zeros, 100),
    ("Toeplitz, 1,000 rows, p = {:,}", toeplitz, 100),
    ("Löwner chain of {:,}, p = 5", chain, 30),
    ("nested, unbalanced, {:,} x 3", nested, 10**6),
    ("crossed, unbalanced, {:,} x 2", crossed, 20_000),
    ("pedigree of {:,} animals", pedigree, 10_000),
    ("repeated measures, {:,} subjects x 4 visits", trial, 10**5),
]


def measure(run):
    """Return the seconds, and from another run the peak of the megabytes that it allocates."""
    seconds, result = best_time(run)
    assert getattr(result, "converged_", True)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def import_times():
    """Return the seconds for scikit-learn and pandas, and then for the package, in one process."""
    code = (
        "from time import time; start = time(); import sklearn, pandas; middle = time(); "
        "import skcovcon; print(middle - start, time() - middle)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(9)]
    return np.array(runs, dtype=float).min(axis=0)


def report():
    print("| input | time | peak extra memory | note |\n|---|--:|--:|---|")
    for name, prepare, size in CASES:
        for each in (size, 10 * size):
            run, note = prepare(each)
            seconds, megabytes = measure(run)
            print(
                f"| {name.format(each)} | {seconds:.3g} s | {megabytes:.0f} MB | {note} |",
                flush=True,
            )
            del run

    yeast = skcovcon.datasets.load_yeast()
    tests = {
        "proportionality, groups of 9, 10, 8, 9 x 7": skcovcon.ProportionalCovariance().fit(
            *skcovcon.datasets.make_proportional([9, 10, 8, 9], scales=[1] * 4, n_features=7)
        ),
        "the yeast zeros": skcovcon.ConstrainedCovariance(Zeros(yeast.few_zeros)).fit_moments(
            yeast.moments
        ),
    }
    for name, model in tests.items():
        print(f"| default test of {name} | {best_time(model.test)[0]:.3g} s | | 999 draws |")
    base, ours = import_times()
    print(f"| `import skcovcon` | {ours:.2g} s | | after {base:.2g} s for sklearn and pandas |")
    return True  # It has no targets.
