"""The weight of a target that maximises the held-out likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..linalg import RANK_TOLERANCE, Array, Cholesky

# The least weight tried when a sample is singular, so that the result is not.
LEAST_WEIGHT = 1e-6
# Near zero the loss changes on the scale of the weight itself, so the grid is geometric there.
_GRID = np.concatenate([np.geomspace(LEAST_WEIGHT, 0.02, 25), np.linspace(0.04, 1, 49)])
# A minimum can be located only to about the root of the rounding error.
_DIGITS = 1e-7


class Fold(NamedTuple):
    """One split, in the basis where the target is the identity and the sample diagonal."""

    variances: Array  # (p,), of the training rows
    squares: Array  # (p,), of the held-out rows about the training mean
    n_rows: float

    @classmethod
    def of(cls, target: Array, covariance: Array, held_out: Array, n_rows: float) -> "Fold":
        """Diagonalise once, after which any weight costs O(p); `held_out` is a scatter."""
        cholesky = Cholesky(target)
        variances, vectors = np.linalg.eigh(cholesky.whiten(covariance))
        squares = np.einsum("ij,ij->j", vectors, cholesky.whiten(held_out) @ vectors)
        return cls(
            np.where(variances > RANK_TOLERANCE * variances[-1], variances, 0.0), squares, n_rows
        )

    def deviance(self, weight: float) -> float:
        """Return the held-out deviance, up to a constant."""
        shrunk = (1 - weight) * self.variances + weight
        return float(self.n_rows * np.log(shrunk).sum() + (self.squares / shrunk).sum())


def best_weight(folds: Sequence[Fold]) -> float:
    """Search a grid, since there may be several minima, and refine the best of them."""

    def loss(weight: float) -> float:
        return sum(fold.deviance(weight) for fold in folds)

    grid = np.append(0.0, _GRID) if all(fold.variances.all() for fold in folds) else _GRID
    best = int(np.argmin([loss(weight) for weight in grid]))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = optimize.minimize_scalar(loss, bounds=(low, high), options={"xatol": _DIGITS * high})
    return float(refined.x if refined.fun < loss(grid[best]) else grid[best])
