"""The whole public fit against each peer, on the same input and one thread."""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from importlib import metadata, util
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.decomposition import FactorAnalysis

import skcovcon
from skcovcon.constraints import Factor, PrecisionZeros
from tests import public_data
from tests.benchmarks import calls, inputs
from tests.benchmarks.timing import best_time
from tests.oracles import normal_log_likelihood


class MissingPeerError(Exception):
    pass


def in_r(fit, rows, edges=None):
    """Return a fit's seconds, log-likelihood and version."""
    if not shutil.which("Rscript"):
        raise MissingPeerError("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder, "rows.csv"), index=False)
        if edges is not None:
            pd.DataFrame(edges.astype(int)).to_csv(Path(folder, "edges.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), fit, folder]
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        run = subprocess.run(command, capture_output=True, text=True, env=os.environ | threads)
    if run.returncode == 3:
        raise MissingPeerError("its R package is not installed")
    if run.returncode:
        raise RuntimeError(run.stderr)
    seconds, log_likelihood, version = run.stdout.split()
    return float(seconds), float(log_likelihood), version


def require(module, package):
    if util.find_spec(module) is None:
        raise MissingPeerError(f"{package} is not installed")
    return metadata.version(package)


def zeros(p):
    rows, edges = inputs.graph(p)
    return partial(calls.zeros, ~edges & ~np.eye(p, dtype=bool), rows), lambda: in_r(
        "zeros", rows, edges
    )


def precision_zeros(p):
    rows, edges = inputs.graph(p)
    model = skcovcon.ConstrainedCovariance(PrecisionZeros(~edges & ~np.eye(p, dtype=bool)))
    return lambda: model.fit(rows), lambda: in_r("precision", rows, edges)


def factors(peer):
    rows, model = inputs.factors(), skcovcon.ConstrainedCovariance(Factor(5))

    def in_python():
        # With its default tolerance it stops short of the maximum.
        seconds, fit = best_time(lambda: FactorAnalysis(5, tol=1e-5).fit(rows))
        return seconds, len(rows) * fit.score(rows), metadata.version("scikit-learn")

    return lambda: model.fit(rows), in_python if peer == "python" else lambda: in_r("factors", rows)


def stationary(pattern):
    rows = inputs.stationary()
    return partial(calls.fit, "ConstrainedCovariance", pattern, rows), lambda: in_r(pattern, rows)


def large_toeplitz():
    rows = inputs.stationary(200, 1000)

    def peer():
        version = require("nml", "nml-toeplitz")
        from nml import NMLSolver

        centered = (rows - rows.mean()).to_numpy()
        solver, columns = NMLSolver(200), centered.T.astype(complex)
        seconds, result = best_time(lambda: solver.solve(columns))
        solver.free()
        covariance = linalg.toeplitz([2 * result["x"][0], *result["x"][1:]])
        return seconds, normal_log_likelihood(centered, np.zeros(200), covariance), version

    return partial(calls.fit, "ConstrainedCovariance", "toeplitz", rows), peer


def proportional():
    rows = inputs.proportional()
    X, y = inputs.responses(rows), rows["group"]
    return partial(calls.fit, "ProportionalCovariance", "ml", X, y), lambda: in_r(
        "proportional", rows
    )


def components(rows):
    X, y = inputs.responses(rows), rows[["a", "b"]]
    return partial(calls.fit, "LownerOrderedREML", "crossed", X, y), lambda: in_r(
        "components", rows
    )


def many_responses():
    rows = inputs.nested(25)
    X = inputs.responses(rows)
    cell, top = (X.groupby(rows[factor]).transform("mean") for factor in "ba")
    scatter = [(each.T @ each).to_numpy() for each in (X - cell, cell - top, top - X.mean())]
    dof = [600, 160, 39]

    def peer():
        version = require("cvxpy", "cvxpy")
        import cvxpy

        def solve():
            precisions = [cvxpy.Variable((25, 25), symmetric=True) for _ in dof]
            terms = zip(dof, precisions, scatter, strict=True)
            kernel = sum(n * cvxpy.log_det(each) - cvxpy.trace(a @ each) for n, each, a in terms)
            order = [precisions[0] >> precisions[1], precisions[1] >> precisions[2]]
            cvxpy.Problem(cvxpy.Maximize(kernel), order).solve(solver="SCS")
            return [np.linalg.inv(each.value) for each in precisions]

        seconds, squares = best_time(solve)
        # SCS breaks the order by its tolerance, so clip its components before scoring them.
        for upper in (1, 2):
            values, vectors = linalg.eigh(squares[upper] - squares[upper - 1])
            squares[upper] = squares[upper - 1] + (vectors * np.maximum(values, 0)) @ vectors.T
        terms = zip(dof, squares, scatter, strict=True)
        deviance = sum(
            n * np.linalg.slogdet(2 * np.pi * each)[1] + np.trace(np.linalg.solve(each, a))
            for n, each, a in terms
        )
        return seconds, -(deviance + 25 * np.log(len(X))) / 2, version

    return components(rows)[0], peer


def exchangeable(keep):
    rows = inputs.clustered(keep=keep)
    y = inputs.responses(rows)
    X = rows.drop(columns=list(y))

    def peer():
        seconds, joint, version = in_r("exchangeable", rows)
        predictors = skcovcon.LownerOrderedREML(method="ml").fit(
            X.drop(columns="cluster"), X["cluster"]
        )
        return seconds, joint - predictors.log_likelihood_, version

    return partial(calls.fit, "ExchangeableGLM", "cluster", X, y), peer


def trial(name, response, predictors):
    rows = public_data.read(name).dropna(subset=response).rename(columns={response: "y"})
    rows = rows[["USUBJID", "AVISIT", "ARMCD", *predictors, "y"]]
    formula = f"{' + '.join(predictors)} + ARMCD * AVISIT"
    model = skcovcon.RepeatedMeasuresGLM(subject="USUBJID", time="AVISIT", formula=formula)
    return partial(model.fit, rows, rows["y"]), lambda: in_r(name, rows)


# The input, its peer, the ratio to reach, and the function that prepares both fits.
# These are also timed against the first release, so our fit is a partial of one of `calls`.
RELEASED_CASES = [
    ("zeros, p = 50", "ggm", 15, lambda: zeros(50)),
    ("zeros, p = 200", "ggm", 50, lambda: zeros(200)),
    ("Toeplitz, p = 30", "lavaan", 50, lambda: stationary("toeplitz")),
    ("Toeplitz, p = 200", "nml-toeplitz", 1.5, large_toeplitz),
    ("AR(1), p = 30", "nlme", 200, lambda: stationary("ar1")),
    ("proportional, 4 groups, p = 10", "lavaan", 100, proportional),
    ("nested, balanced, p = 3", "lme4", 500, lambda: components(inputs.nested())),
    ("nested, balanced, p = 25", "cvxpy (SCS)", 50, many_responses),
    ("nested, unbalanced, p = 3", "lme4", 30, lambda: components(inputs.nested(keep=0.7))),
    ("crossed, unbalanced, p = 2", "lme4", 5, lambda: components(inputs.crossed())),
    ("exchangeable, 2,000 clusters of 4", "lavaan", 100, lambda: exchangeable(1.0)),
    ("exchangeable, unequal clusters", "lavaan", 50, lambda: exchangeable(0.7)),
]
CASES = [
    *RELEASED_CASES,
    ("precision zeros, p = 200", "ggm", 8, lambda: precision_zeros(200)),
    ("5 factors, p = 200", "factanal", 1, lambda: factors("R")),
    ("5 factors, p = 200", "scikit-learn", 1, lambda: factors("python")),
    ("fev_data, unstructured, 4 visits", "nlme", 25, lambda: trial("fev_data", "FEV1", ["RACE"])),
    (
        "bcva_data, unstructured, 10 visits",
        "glmmTMB",
        60,
        lambda: trial("bcva_data", "BCVA_CHG", ["BCVA_BL", "RACE"]),
    ),
]


def report():
    """Print the table, and return whether every target that could be measured is met."""
    print("| input | peer | its time | ours | ratio | target | our log-likelihood minus its |")
    print("|---|---|--:|--:|--:|--:|--:|")
    met = True
    for name, peer, target, prepare in CASES:
        try:
            ours, theirs = prepare()
        except public_data.MissingDataError as reason:
            print(f"| {name} | {peer}: skipped, {reason} | | | | {target}x | |")
            continue
        seconds, model = best_time(ours)
        try:
            peer_seconds, log_likelihood, version = theirs()
        except MissingPeerError as reason:
            print(
                f"| {name} | {peer}: skipped, {reason} | | {1e3 * seconds:.1f} ms | | {target}x | |"
            )
            continue
        seconds = min(seconds, best_time(ours)[0])
        ratio, excess = peer_seconds / seconds, model.log_likelihood_ - log_likelihood
        good = ratio >= target and excess > -1e-9 * abs(log_likelihood) and model.converged_
        met &= good
        print(
            f"| {name} | {peer} {version} | {peer_seconds:.2f} s | {1e3 * seconds:.1f} ms "
            f"| {ratio:.{int(ratio < 10)}f}x | {target}x{'' if good else ' MISSED'} "
            f"| {excess:.1e} |",
            flush=True,
        )
    return met
