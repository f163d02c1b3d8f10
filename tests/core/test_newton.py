"""The optimiser and the policy for several starts, on functions whose minima are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcovcon._core.linalg import Cholesky
from skcovcon._core.multistart import choose
from skcovcon._core.newton import minimize
from skcovcon._core.outcome import Stopping, Verdict
from skcovcon._core.stacks import Stacked


class Wells(Stacked):
    """The sum of (x**2 - depth)**2 for |x| < 10: stationary at 0, least at +-sqrt(depth)."""

    def __init__(self, x, depth):
        self.x, self.depth = x, depth
        self.value = np.where(np.abs(x).max(axis=1) < 10, ((x**2 - depth) ** 2).sum(axis=1), np.inf)
        self.gradient = 4 * x * (x**2 - depth)
        self.noise = self.resolution = np.full(len(x), 1e-13)
        self.collapsed = np.zeros(len(x), dtype=bool)
        self.probe = np.random.default_rng(0).standard_normal(x.shape[1]) + 0 * x

    def precondition(self, gradient):
        return gradient

    information = precondition

    def hessian(self, step):
        return (12 * self.x**2 - 4 * self.depth) * step

    def moved(self, step):
        return Wells(self.x + step, self.depth)


def test_each_problem_of_a_stack_goes_its_own_way(rng):
    x, depth = rng.normal(scale=2, size=(30, 4)), rng.uniform(-1, 4, (30, 4))
    x[3], depth[7] = 20.0, 400.0  # One starts outside, and one has no minimum inside.
    top, progress = minimize(Wells(x, depth), Stopping(max_iter=60), 0.1)
    assert_array_equal(np.flatnonzero(~progress.converged), [3, 7])
    fine = progress.converged
    assert_allclose(top.x[fine] ** 2, np.maximum(depth[fine], 0), atol=1e-7)
    for row in range(30):
        alone, own = minimize(Wells(x[[row]], depth[[row]]), Stopping(max_iter=60), 0.1)
        assert_allclose(alone.x[0], top.x[row], atol=1e-9)
        assert own.n_iter[0] == progress.n_iter[row]


@pytest.mark.parametrize("size", [1, 5, 2000])
def test_one_direction_of_negative_curvature_is_found(rng, size):
    depth = -rng.uniform(0.5, 2, (2, size))
    depth[1, -1] = 0.04
    top, progress = minimize(Wells(np.zeros((2, size)), depth), Stopping(), 0.1)
    assert progress.converged.all()
    assert_allclose(top.x**2, np.maximum(depth, 0), atol=1e-7)


def test_rivals_are_other_places_that_converged():
    places = np.array([[0.0], [1.0], [1.0 + 1e-7], [2.0], [3.0], [0.0]])
    deviances = np.array([7.0, 5.0, 5.0 - 1e-12, 5.0, 5.0 - 1e-7, 7.0])
    verdicts = [Verdict(converged=climb != 4, n_iter=climb) for climb in range(6)]
    assert choose(deviances, places, verdicts) == (1, Verdict(n_iter=1, rivals=(0.0, 2.0)))


@pytest.mark.parametrize("count", [3, 200])
def test_a_matrix_that_is_not_definite_spoils_no_other(rng, count):
    rows = rng.standard_normal((count, 2, 4, 6))
    matrices = rows @ rows.mT
    matrices[1, 0, 2, 2], matrices[2, 1, 3, 0] = -1.0, np.nan
    factor = Cholesky(matrices, strict=False)
    fine = np.isfinite(factor.log_determinant)
    assert_array_equal(np.argwhere(~fine), [[1, 0], [2, 1]])
    assert_allclose(factor.precision[fine], np.linalg.inv(matrices[fine]), rtol=1e-7)
    assert_allclose(factor.log_determinant[fine], np.linalg.slogdet(matrices[fine])[1])
