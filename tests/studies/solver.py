"""How often the constrained solver converges, and whether it is right when it says so.

Run as ``python -m tests.studies.solver [number of problems]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skcovcon import ConstrainedCovariance, MultiGroupCovariance
from tests.hypotheses import KINDS, draw_rows, join, random_covariance
from tests.oracles import group_log_likelihood, optimality

# Under these a maximum exists with fewer rows than columns.
PARSIMONIOUS = ("diagonal", "spherical", "compound_symmetry", "ar1", "ar1_with_gaps", "circular")
TOLERANCE = 1e-5


def problem(seed, largest=30):
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    case = KINDS[kind](rng, int(np.exp(rng.uniform(np.log(2), np.log(largest + 1)))))
    p, condition, true = case.p, 10 ** rng.uniform(0.5, 8), rng.random() < 0.5
    means, covariances = case.member(condition)
    if not true:
        means = 3 * rng.standard_normal(means.shape)
        covariances = np.array([random_covariance(rng, p, condition) for _ in range(case.k)])
    fewest = 3 if kind in PARSIMONIOUS else p + 2
    few = rng.random() < 0.5
    counts = (
        rng.integers(fewest, 2 * p + 3, case.k) if few else rng.integers(10 * p, 100 * p, case.k)
    )
    facts = {"seed": seed, "kind": kind, "p": p, "condition": condition, "true": true, "few": few}
    return case, draw_rows(rng, means, covariances, counts), (means, covariances), facts


def solve(seed, largest=30):
    case, (X, y), truth, facts = problem(seed, largest)
    model = (ConstrainedCovariance if case.k == 1 else MultiGroupCovariance)(case.constraints)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* did not converge")
            model.fit(X, y)
    except ValueError as error:
        return facts | {
            "converged": False,
            "wrong": False,
            "below_truth": False,
            "error": str(error),
        }
    fitted = (
        (model.means_, model.covariances_)
        if case.k > 1
        else (model.location_[None], model.covariance_[None])
    )
    bounds = case.touched(fitted[1]) if case.touched else lambda m, s: []
    violation, score, _ = optimality(
        X, y, *fitted, lambda m, s: join(case.equations(m, s), bounds(m, s)), case.tangents
    )
    below = facts["true"] and group_log_likelihood(X, y, *fitted) < group_log_likelihood(
        X, y, *truth
    )
    return facts | {
        "converged": model.converged_,
        "wrong": model.converged_ and (violation > 1e-9 or score > TOLERANCE),
        "below_truth": model.converged_ and below,
        "score": score,
        "iterations": model.n_iter_,
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 70 * len(KINDS)
    table = pd.DataFrame(
        Parallel(n_jobs=-1, verbose=1)(delayed(solve)(seed) for seed in range(count))
    )
    print(table[~table["converged"] | table["wrong"] | table["below_truth"]].to_string())
    print(f"{table['converged'].sum()} of {count} converged ({table['converged'].mean():.2%})")
    print(f"{table['wrong'].sum()} reported convergence but fail the optimality conditions")
    print(f"{table['below_truth'].sum()} have a lower likelihood than the true parameters")
    print(table.loc[table["converged"], ["score", "iterations"]].describe().to_string())
