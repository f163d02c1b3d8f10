"""The chi-bar-square law, against its known weights and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skcovcon import LownerOrderedREML
from skcovcon._core.mixed.boundary import ChiBarSquare
from skcovcon._core.mixed.likelihood.strata import Strata


def mixture(weights, statistic):
    return sum(weight * stats.chi2.sf(statistic, df) for df, weight in weights.items())


def one_way(p, n_levels=60, scale=0.3, seed=0):
    rng, groups = (
        np.random.default_rng(seed),
        np.repeat(range(n_levels), np.resize([3, 4, 5], n_levels)),
    )
    X = rng.standard_normal((len(groups), p)) + scale * rng.standard_normal((n_levels, p))[groups]
    return X @ (np.eye(p) + 0.5), groups


# The 2 x 2 semidefinite matrices are a circular cone of half-angle 45 degrees, with this share.
_CORNER = (2 - np.sqrt(2)) / 4


@pytest.mark.parametrize("scale", [0.3, 1.5])
@pytest.mark.parametrize(
    ("p", "weights"), [(1, {1: 0.5}), (2, {1: 0.5 - _CORNER, 2: 0.5 - _CORNER, 3: _CORNER})]
)
def test_one_term_has_the_known_weights_far_into_the_tail(p, weights, scale):
    result = LownerOrderedREML().fit(*one_way(p, scale=scale)).test("f0")
    assert result.calibration == "chibar"
    assert result.pvalue == pytest.approx(mixture(weights, result.statistic), rel=0.02)
    assert np.mean(result.null_distribution > 3) == pytest.approx(mixture(weights, 3), abs=0.035)


def test_a_second_variance_on_its_boundary_changes_the_law():
    """Two normal estimates have exact projections on a quadrant."""
    loadings = np.array([[0.0, 0, 1], [0, 2, 1], [2, 2, 1]])
    dof, components = np.array([900.0, 100, 300]), np.array([0.0, 0, 1])[:, None, None]
    dropped = np.array([[True], [False], [False]])
    law = ChiBarSquare(Strata(loadings, dof, np.ones((3, 1, 1)), 0), components, dropped, True)
    precision = np.linalg.inv(np.linalg.inv(loadings.T * dof @ loadings / 2)[:2, :2])
    z = np.random.default_rng(0).multivariate_normal([0, 0], np.linalg.inv(precision), 200_000)
    score = z @ precision
    edges = np.maximum(score, 0) ** 2 / precision.diagonal()
    larger = np.where((z > 0).all(axis=1), (z * score).sum(axis=1), edges.max(axis=1))
    expected = np.mean(larger - edges[:, 1] > 2.0)
    assert law.tail(2.0) == pytest.approx(expected, rel=0.03)
    assert abs(expected / mixture({1: 0.5}, 2.0) - 1) > 0.15


def test_one_more_slope_has_an_equal_mixture_of_one_and_two_df(rng):
    design = pd.DataFrame({"id": np.arange(400) // 5, "day": np.arange(400) % 5 + 20.0})
    X = rng.standard_normal(400) + 2 * rng.standard_normal(80)[design["id"]]
    X += 0.2 * rng.standard_normal(80)[design["id"]] * (design["day"] - 20)
    null, larger = (
        LownerOrderedREML([term], fixed="day").fit(X, design) for term in ("id", "day | id")
    )
    result = null.test(against=larger)
    assert result.calibration == "chibar"
    assert result.pvalue == pytest.approx(mixture({1: 0.5, 2: 0.5}, result.statistic), rel=0.02)


@pytest.mark.parametrize(("n_levels", "method"), [(30, "reml"), (60, "ml")])
def test_too_few_levels_are_left_to_the_bootstrap(n_levels, method):
    model = LownerOrderedREML(method=method).fit(*one_way(1, n_levels))
    assert model.test("f0", n_resamples=9).calibration == "bootstrap"
    with pytest.raises(ValueError, match="many levels"):
        model.test("f0", calibration="chibar")
