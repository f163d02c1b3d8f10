"""With no constraint, the estimator stands in for scikit-learn's own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import EmpiricalCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis

from skcovcon import ConstrainedCovariance, datasets


@pytest.mark.parametrize("centered", [False, True])
def test_no_constraint_is_the_empirical_covariance(rng, centered):
    X, new = rng.normal(2, 3, (2, 30, 4))
    ours = ConstrainedCovariance(assume_centered=centered).fit(X)
    theirs = EmpiricalCovariance(assume_centered=centered).fit(X)
    for name in ("location_", "covariance_", "precision_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-10)
    assert_allclose(ours.get_precision(), theirs.get_precision(), rtol=1e-10)
    assert_allclose(ours.mahalanobis(new), theirs.mahalanobis(new))
    assert ours.score(new) == pytest.approx(theirs.score(new))
    for options in ({}, {"norm": "spectral", "scaling": False}, {"squared": False}):
        assert ours.error_norm(np.eye(4), **options) == pytest.approx(
            theirs.error_norm(np.eye(4), **options)
        )


def test_singular_data_give_the_sample_matrix_with_a_warning(rng):
    X = rng.standard_normal((4, 6))
    with pytest.warns(UserWarning, match="singular.*too few rows"):
        model = ConstrainedCovariance().fit(X)
    assert_allclose(model.covariance_, EmpiricalCovariance().fit(X).covariance_, atol=1e-14)
    assert model.score(X) == -np.inf
    with pytest.raises(ValueError, match="singular"):
        model.standard_errors()


def test_precision_keeps_every_dimension_at_wild_scales(rng):
    scales = np.array([1e-5, 1, 1e5])
    X = rng.standard_normal((50, 3))
    scaled = ConstrainedCovariance().fit(X * scales).precision_ * np.outer(scales, scales)
    assert_allclose(scaled, np.linalg.inv(np.cov(X.T, ddof=0)))


@pytest.mark.parametrize("kind", [LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis])
def test_serves_as_a_covariance_estimator(kind):
    X, y = datasets.make_proportional(40)
    ours, theirs = (
        kind(solver="eigen", covariance_estimator=each).fit(X, y).predict_proba(X)
        for each in (ConstrainedCovariance(), EmpiricalCovariance())
    )
    assert_allclose(ours, theirs)
