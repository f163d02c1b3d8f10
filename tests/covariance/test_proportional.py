"""Federer's model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from skcovcon import Moments, MultiGroupCovariance, ProportionalCovariance, datasets
from tests.hypotheses import random_covariance


@pytest.mark.parametrize("p", [1, 2, 3, 6])
def test_scale_is_the_positive_root_of_federers_polynomial(rng, p):
    n, m = 14, 23
    a, b = (n - 1) * random_covariance(rng, p), (m - 1) * 3 * random_covariance(rng, p)
    # His sums of mixed determinants are the coefficients of det(a + K b).
    mixed = np.poly(-linalg.eigvalsh(a, b))
    roots = np.roots(mixed * (1 - np.arange(p + 1) * (n + m - 2) / (p * (n - 1))))
    (positive,) = roots[(roots.real > 0) & (roots.imag == 0)].real
    model = ProportionalCovariance().fit_moments(
        {0: Moments(b / (m - 1), m), 1: Moments(a / (n - 1), n)}
    )
    assert_allclose(model.scales_, [1, positive], rtol=1e-9)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_agrees_with_the_general_solver(method):
    X, y = datasets.make_proportional([9, 30, 14, 20], scales=(1, 1e-4, 3, 1e5), n_features=4)
    fast = ProportionalCovariance(method).fit(X, y)
    general = MultiGroupCovariance("proportional_covariances", method=method).fit(X, y)
    assert fast.scales_[0] == 1
    assert_allclose(fast.covariances_, general.covariances_, rtol=1e-6)
    assert (fast.n_parameters_, fast.aic_) == (general.n_parameters_, pytest.approx(general.aic_))
    errors = fast.standard_errors()
    for name, expected in general.standard_errors().items():
        assert_allclose(errors[name], expected, rtol=1e-6)
    scales = general.delta_method(lambda m, s: s[:, 0, 0] / s[0, 0, 0])
    assert_allclose(errors.scales, scales.standard_error, rtol=1e-6, atol=1e-12)
    free = MultiGroupCovariance(method=method).fit(X, y)
    assert fast.test(n_resamples=9).statistic == pytest.approx(
        2 * (free.log_likelihood_ - general.log_likelihood_)
    )


def test_exactly_proportional_groups_give_zero_and_one(rng):
    rows = rng.standard_normal((20, 4))
    result = (
        ProportionalCovariance().fit(np.vstack([rows, 3 * rows + 1]), [0] * 20 + [1] * 20).test()
    )
    assert (result.statistic, result.pvalue) == (0, 1)


def test_large_groups_give_a_finite_statistic():
    X, y = datasets.make_proportional(1000, scales=(1e-8, 1e8), n_features=60)
    result = ProportionalCovariance().fit(X, y).test(n_resamples=19)
    assert result.df == 1829
    assert result.statistic == pytest.approx(result.df, rel=0.15)


def test_a_group_too_flat_for_its_weight_has_no_maximum():
    X, y = datasets.make_proportional([10, 100], scales=(1, 1))
    X.loc[y == 1, "x1"] = 0.1
    with pytest.raises(ValueError, match="no maximum.*'x1' is constant in group 1"):
        ProportionalCovariance().fit(X, y)
