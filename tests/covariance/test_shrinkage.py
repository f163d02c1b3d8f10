"""Shrinkage toward a structured target."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import ShrunkCovariance
from sklearn.model_selection import cross_val_score

from skcovcon import (
    ConstrainedCovariance,
    StructuredShrinkage,
    datasets,
)
from skcovcon.constraints import Zeros


def test_shrinking_toward_a_sphere_is_scikit_learns_estimator():
    X = datasets.make_stationary(20)
    model = StructuredShrinkage(ConstrainedCovariance("spherical"), shrinkage=0.3).fit(X)
    assert_allclose(model.covariance_, ShrunkCovariance(shrinkage=0.3).fit(X).covariance_)


@pytest.mark.parametrize("n_features", [6, 40])
def test_the_chosen_weight_maximises_the_held_out_likelihood(n_features):
    X = datasets.make_stationary(30, n_features=n_features, coefficient=0.8)
    best = StructuredShrinkage().fit(X).shrinkage_
    weights = [best, 0.98 * best, 1.02 * best, 0.01, 0.5, 1]
    assert (
        np.argmax(
            [cross_val_score(StructuredShrinkage(shrinkage=each), X).mean() for each in weights]
        )
        == 0
    )


def test_the_target_is_fitted_once_for_each_fold_and_sees_the_names(monkeypatch):
    calls, fit = [], ConstrainedCovariance.fit
    monkeypatch.setattr(
        ConstrainedCovariance, "fit", lambda self, X: calls.append(len(X)) or fit(self, X)
    )
    model = StructuredShrinkage(ConstrainedCovariance(Zeros([("t0", "t3")]))).fit(
        datasets.make_stationary(50)
    )
    assert sorted(calls) == [40] * 5 + [50]
    assert model.target_.covariance_[0, 3] == 0


def test_bad_shrinkage():
    X = datasets.make_stationary(4)
    for options, message in (
        ({"shrinkage": 1.5}, "from 0 to 1"),
        ({"shrinkage": 0}, "singular"),
        ({"target": "ar1"}, "ConstrainedCovariance"),
    ):
        with pytest.raises(ValueError, match=message):
            StructuredShrinkage(**options).fit(X)


def test_collinear_columns_get_the_least_weight_and_a_warning(rng):
    with pytest.warns(UserWarning, match="grows without bound"):
        model = StructuredShrinkage().fit(rng.dirichlet(np.ones(6), 40))
    assert np.linalg.eigvalsh(model.covariance_)[0] > 1e-9
