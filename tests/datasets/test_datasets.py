"""The generators draw from the models that they name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovcon import datasets
from tests.hypotheses import lags


def test_stationary_and_graph():
    assert_allclose(
        datasets.make_stationary(50_000, coefficient=-0.5).cov(), (-0.5) ** lags(6), atol=0.03
    )
    X, zeros = datasets.make_covariance_graph(50_000)
    assert 0 < zeros.mean() < 0.9
    assert np.abs(X.corr().to_numpy()[zeros]).max() < 0.02


def test_proportional():
    X, y = datasets.make_proportional(50_000, scales=(1, 3))
    assert_allclose(X[y == 1].cov(), 3 * X[y == 0].cov(), atol=0.08)


def test_variance_components():
    X, y = datasets.make_variance_components(
        {"a": 4, "residual": 1}, levels={"a": 20_000}, n_replicates=2
    )
    assert_allclose(np.cov(X["y0"].to_numpy().reshape(-1, 2).T), [[5, 4], [4, 5]], rtol=0.04)
    assert (y["a"][::2].to_numpy() == y["a"][1::2]).all()


@pytest.mark.parametrize("correlation", [0.7, -0.4])
def test_exchangeable(correlation):
    X, y = datasets.make_exchangeable(30_000, cluster_size=3, coef=[[2.0]], correlation=correlation)
    errors = (y["y0"] - 2 * X["x0"]).to_numpy().reshape(-1, 3)
    assert_allclose(np.cov(errors.T), np.where(np.eye(3), 1, correlation), atol=0.03)


def test_seeds():
    first, again, other = (datasets.make_stationary(random_state=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
