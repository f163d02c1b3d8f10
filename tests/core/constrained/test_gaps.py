"""Missing values: REML, saddle points, and variables that are never seen together."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from skcovcon import ConstrainedCovariance, MultiGroupCovariance, RepeatedMeasuresGLM, datasets
from skcovcon._base import fit_of
from skcovcon.constraints import Factor, PrecisionZeros
from tests.hypotheses import lags


def rows_with_gaps(rng, n=30, p=4):
    X = datasets.make_stationary(n, n_features=p).to_numpy() + np.arange(p)
    return np.where(
        (rng.random(X.shape) < 0.2) & (np.arange(p) != np.arange(n)[:, None] % p), np.nan, X
    )


def restricted_fit(X, covariance):
    """Return the restricted log-likelihood and the means, from the whole covariance matrix."""
    seen = ~np.isnan(X)
    whole = linalg.block_diag(*(covariance[np.ix_(each, each)] for each in seen))
    design, values = np.eye(X.shape[1])[np.nonzero(seen)[1]], X[seen]
    weighted = np.linalg.solve(whole, design)
    means = np.linalg.solve(design.T @ weighted, weighted.T @ values)
    plain = stats.multivariate_normal(design @ means, whole).logpdf(values)
    return plain - np.linalg.slogdet(design.T @ weighted / (2 * np.pi))[1] / 2, means


def test_reml_against_a_dense_likelihood(rng):
    X = rows_with_gaps(rng, 16)
    model = ConstrainedCovariance("ar1", method="reml", missing="ml").fit(X)
    best = optimize.minimize(
        lambda x: -restricted_fit(X, x[0] * x[1] ** lags(4))[0],
        [1, 0.3],
        bounds=[(0.1, 9), (-0.9, 0.9)],
        jac="3-point",
        tol=1e-13,
    )
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-9)
    assert_allclose(model.covariance_, best.x[0] * best.x[1] ** lags(4), rtol=1e-5)
    assert_allclose(model.location_, restricted_fit(X, model.covariance_)[1])


@pytest.mark.parametrize("constraints", [None, "toeplitz", "antedependence"])
def test_reml_equals_a_regression_with_a_mean_for_each_time(rng, constraints):
    X = rows_with_gaps(rng)
    long = pd.DataFrame(X).reset_index().melt("index", var_name="time").dropna()
    long = long.astype({"time": int})
    regression = RepeatedMeasuresGLM(constraints, subject="index", time="time", formula="C(time)")
    regression.fit(long[["index", "time"]], long["value"])
    model = ConstrainedCovariance(constraints, method="reml", missing="ml").fit(X)
    assert model.log_likelihood_ == pytest.approx(regression.log_likelihood_)
    assert_allclose(model.covariance_, regression.covariance_, rtol=1e-6)
    errors = model.standard_errors().covariance
    assert_allclose(errors, regression.standard_errors().covariance, rtol=1e-5)
    for statistic in ("lr", "score") if constraints else ():
        ours, theirs = (each.test(statistic, n_resamples=1) for each in (model, regression))
        assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-5)


def test_reml_in_groups_of_which_one_is_complete(rng):
    parts = [rows_with_gaps(rng), 2 * datasets.make_stationary(12, n_features=4).to_numpy()]
    X, y = np.vstack(parts), np.repeat([0, 1], [30, 12])
    for constraints in ("toeplitz", "equal_correlations"):
        model = MultiGroupCovariance(constraints, method="reml", missing="ml").fit(X, y)
        dense = [restricted_fit(*each) for each in zip(parts, model.covariances_, strict=True)]
        assert model.log_likelihood_ == pytest.approx(sum(each[0] for each in dense))
        assert_allclose(model.means_, [each[1] for each in dense], atol=1e-7)
        assert model.test(n_resamples=19).pvalue > 0.05
    assert model.test(calibration="robust", n_resamples=19, X=X, y=y).pvalue > 0.05


@pytest.mark.parametrize("copies", [1, 2, 50])
def test_a_symmetric_pattern_starts_at_a_saddle(copies):
    """After Murray (1977): the maxima have variances 8/3, and correlations of either sign."""
    gap = np.nan
    rows = [[1, 1], [1, -1], [-1, 1], [-1, -1]] + [[2, gap], [-2, gap], [gap, 2], [gap, -2]] * 2
    model = ConstrainedCovariance(missing="ml").fit(np.tile(rows, (copies, 1)))
    assert_allclose(np.abs(model.covariance_), [[8 / 3, 4 / 3], [4 / 3, 8 / 3]], rtol=1e-7)
    assert fit_of(model).record.verdict.rivals == (0.0,)


@pytest.fixture
def never_together():
    X = np.random.default_rng(0).multivariate_normal(np.zeros(4), 0.6 ** lags(4), 200)
    X[:100, 2] = X[100:, 3] = np.nan
    return X


def test_the_alternative_is_the_largest_identified_model(never_together):
    """The likelihood ratio is that of nlme's corAR1 against corSymm."""
    model = ConstrainedCovariance("ar1", missing="ml").fit(never_together)
    result = model.test(n_resamples=199)
    assert (result.df, result.n_failed) == (7, 0)
    assert result.statistic == pytest.approx(4.2048, abs=1e-3)
    assert result.null_distribution.mean() == pytest.approx(7, abs=0.9)
    for statistic in ("wald", "score"):
        assert model.test(statistic, n_resamples=5).statistic == pytest.approx(4.2, rel=0.15)


def test_a_structure_must_determine_the_unseen_covariance(never_together):
    for constraint in (PrecisionZeros([(2, 3)]), Factor(1), "antedependence"):
        assert ConstrainedCovariance(constraint, missing="ml").fit(never_together).converged_
    never_together[100:, 2], never_together[:100, :2] = np.nan, np.nan
    never_together[:100, 2] = never_together[:100, 3] + never_together[100:, 0]
    with pytest.raises(ValueError, match="are never observed in the same row"):
        ConstrainedCovariance("antedependence", missing="ml").fit(never_together)
