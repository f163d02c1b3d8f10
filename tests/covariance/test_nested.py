"""Tests of one constrained model against a larger one."""

import numpy as np
import pytest
from scipy import stats

from skcovcon import (
    ConstrainedCovariance,
    datasets,
)


def test_nested_models():
    X = datasets.make_stationary(5000)
    small, large = (ConstrainedCovariance(each).fit(X) for each in ("ar1", "toeplitz"))
    ratio = small.test(against=large)
    assert (ratio.statistic, ratio.df) == (
        pytest.approx(2 * (large.log_likelihood_ - small.log_likelihood_)),
        4,
    )
    for statistic in ("wald", "score"):
        assert small.test(statistic, "chi2", large).statistic == pytest.approx(
            ratio.statistic, rel=0.1
        )
    simulated = small.test(calibration="bootstrap", against=large, n_resamples=299)
    assert stats.kstest(simulated.null_distribution, stats.chi2(4).cdf).pvalue > 0.01

    few = X[:5]  # The sample matrix is singular, but both models have a maximum.
    spherical, symmetric = (
        ConstrainedCovariance(each).fit(few) for each in ("spherical", "compound_symmetry")
    )
    assert spherical.test(against=symmetric, n_resamples=19).df == 1


def test_wald_with_a_larger_model_or_redundant_equations(rng):
    X = rng.standard_normal((200, 4)) @ np.linalg.cholesky(0.4 + 0.6 * np.eye(4)).T
    spherical, ar1, both = (
        ConstrainedCovariance(each).fit(X) for each in ("spherical", "ar1", ["diagonal", "ar1"])
    )
    assert both.test("wald", n_resamples=1).statistic == pytest.approx(
        spherical.test("wald", n_resamples=1).statistic
    )
    assert spherical.test("wald", against=ar1, n_resamples=19).pvalue == 0.05
    symmetric = ConstrainedCovariance("compound_symmetry").fit(X)
    textbook = (symmetric.covariance_[0, 1] / symmetric.standard_errors().covariance[0, 1]) ** 2
    assert spherical.test("wald", against=symmetric, n_resamples=1).statistic == pytest.approx(
        textbook
    )
