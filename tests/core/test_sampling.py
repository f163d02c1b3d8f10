"""Random draws of sufficient statistics have the law of the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcovcon._core.mixed.likelihood.unbalanced import arrange
from skcovcon._core.reduction import reduce_cells
from skcovcon._core.sampling import draw_scatter


def test_wishart_draws_have_the_right_moments_and_rank(rng):
    covariance = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
    draws = draw_scatter(rng, np.array([covariance] * 2), np.array([2.0, 9.0]), (40_000,))
    for each, dof in zip(draws.swapaxes(0, 1), (2, 9), strict=True):
        assert_allclose(each.mean(axis=0) / dof, covariance, atol=0.04)
        assert_allclose(each.var(axis=0) / dof, covariance**2 + 4, rtol=0.05)
        assert np.linalg.matrix_rank(each[0]) == min(dof, 3)


@pytest.mark.parametrize("n_terms", [1, 2])
def test_draws_of_a_design_have_the_law_of_its_rows(rng, n_terms):
    """The expected gradient at the truth is zero only if every part is drawn rightly."""
    codes = rng.integers(5, size=(40, n_terms))
    predictors = np.linalg.qr(np.column_stack([np.ones(40), rng.standard_normal(40)]))[0]
    data = arrange(reduce_cells(np.hstack([predictors, rng.standard_normal((40, 2))]), codes), 2)
    components = np.array([[[1.0, 0.5], [0.5, 1]], [[2.0, 0], [0, 0]], [[1.0, -0.4], [-0.4, 1]]])[
        2 - n_terms :
    ]
    at = data.draw(rng, components, 600).evaluate(components, restricted=True)
    gradients = at.squares - at.traces
    assert np.abs(gradients.mean(axis=0) / stats.sem(gradients)).max() < 3.5
