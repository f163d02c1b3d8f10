"""Variance components as the optimiser sees them, on or off the semidefinite boundary.

Each component is written in a basis that diagonalises it and makes its information about
one. A bounded component moves as ``(D + T) @ (D + T).T``, with ``D`` the roots of its
eigenvalues and ``T`` lower triangular. It so stays positive semidefinite, and a maximum
of low rank is an ordinary one, which Newton's method reaches quadratically.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..linalg import (
    EPSILON,
    Array,
    Cholesky,
    diagonal_matrix,
    from_spectrum,
    inner,
    norm,
    outer,
    symmetrize,
)
from ..outcome import MAX_ORDER, check_size
from .data import Evaluation, MixedData, expected_squares

# An eigenvalue below this many of its standard errors is zero.
_ZERO = 1e-7
# A mean square this many times below the residual, on too little data, does not recover.
_COLLAPSING = 1e4
# Past this condition number the deviance has no correct digit.
_SINGULAR = 1e14


class Objective(NamedTuple):
    """A deviance to minimise. If `bounded`, the random terms are positive semidefinite.

    The `collapsible` strata have too little data to keep their mean square from collapsing,
    so a climb that heads there is given up early. `radius` bounds the first step.
    """

    data: MixedData
    restricted: bool
    bounded: bool
    collapsible: Array | None = None
    radius: float = np.inf


@cache
def _triangle(p: int) -> tuple[Array, Array, Array]:
    """Return the lower triangle's rows and columns, and how often each entry occurs."""
    rows, columns = np.tril_indices(p)
    return rows, columns, np.where(rows == columns, 1.0, 2.0)


class Frame:
    """Coordinates for changes of the components: lower triangles in each term's basis."""

    def __init__(self, data: MixedData, components: Array) -> None:
        n_terms, self.p, _ = components.shape
        self.rows, self.columns, self.multiplicity = _triangle(self.p)
        advice = "Use fewer responses or fewer terms."
        check_size(n_terms * len(self.rows), MAX_ORDER, "variance parameters", advice)
        self.strata = Cholesky(expected_squares(data.loadings, components))
        self._gains = np.sqrt(data.dof)[:, None] * data.loadings
        # Weigh the strata by the information that each has on a term.
        relevance = self._gains * np.exp(-self.strata.log_determinant / self.p)[:, None]
        shares = self._gains * relevance / np.linalg.norm(relevance, axis=0)
        metric = Cholesky(expected_squares(shares.T, self.strata.precision))
        values, vectors = np.linalg.eigh(metric.lower.mT @ components @ metric.lower)
        self.eigenvalues: Array = values[:, ::-1]
        self.basis: Array = metric.whitener.mT @ vectors[..., ::-1]

    def lower(self, coordinates: Array) -> Array:
        """Unpack coordinates into lower triangular matrices."""
        triangles = np.zeros((*coordinates.shape[:-1], *self.basis.shape))
        triangles[..., self.rows, self.columns] = coordinates.reshape(*triangles.shape[:-2], -1)
        return triangles

    def change(self, coordinates: Array) -> Array:
        """Return the change of the components that has these coordinates."""
        lower = self.lower(coordinates)
        return symmetrize(self.basis @ (lower + np.tril(lower, -1).mT) @ self.basis.mT)

    def rotate(self, gradients: Array) -> Array:
        """Return the coordinates of a gradient."""
        rotated = self.basis.mT @ gradients @ self.basis
        return np.asarray((rotated[:, self.rows, self.columns] * self.multiplicity).ravel())

    def information(self) -> Array:
        """Return the expected Hessian of the deviance, as the table of strata gives it."""
        rows, columns, size = self.rows, self.columns, len(self.rows)
        whitened = (
            self.strata.whitener[:, None] @ self.basis * np.sqrt(self._gains)[..., None, None]
        )
        information = np.zeros((len(self.basis), size, len(self.basis), size))
        for first in range(len(self.basis)):
            for second in range(first + 1):
                cross = (whitened[:, first].mT @ whitened[:, second]).reshape(len(whitened), -1)
                products = (cross.T @ cross).reshape((self.p,) * 4)
                i, j = rows[:, None], columns[:, None]
                block = products[i, rows, j, columns] + products[i, columns, j, rows]
                information[first, :, second] = block * outer(self.multiplicity) / 2
                information[second, :, first] = information[first, :, second].T
        return information.reshape(-1, len(self.basis) * size)


class ConePoint:
    """Components, with the derivatives of the deviance. The residual starts near identity."""

    def __init__(self, objective: Objective, components: Array) -> None:
        self.objective, self.components = objective, components
        self.evaluation: Evaluation = objective.data.evaluate(components, objective.restricted)
        self.value = self.evaluation.deviance
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("The deviance is not finite.")
        self._bounded = (np.arange(len(components)) < len(components) - 1) & objective.bounded
        self._entry_gradient = self.evaluation.traces - self.evaluation.squares

    @cached_property
    def frame(self) -> Frame:
        """The coordinates in which steps are taken."""
        return Frame(self.objective.data, self.components)

    @cached_property
    def _deviations(self) -> Array:
        # The root of a rounding error would be far larger than the tolerance.
        values = self.frame.eigenvalues
        return np.asarray(np.sqrt(np.where(values > 1e-13 * np.abs(values[:, :1]), values, 0.0)))

    @cached_property
    def _slopes(self) -> Array:
        """The derivative of each entry, in the frame, with respect to its own parameter."""
        slopes = self._deviations[:, self.frame.columns] * 2 / self.frame.multiplicity
        return np.where(self._bounded[:, None], slopes, 1.0).ravel()

    @cached_property
    def gradient(self) -> Array:
        """The gradient with respect to the parameters."""
        return np.asarray(self._slopes * self.frame.rotate(self._entry_gradient))

    @cached_property
    def _multipliers(self) -> Array:
        """The bounded terms' gradients in their bases: Lagrange multipliers, at a maximum."""
        rotated = self.frame.basis.mT @ self._entry_gradient @ self.frame.basis
        return np.asarray(rotated * self._bounded[:, None, None])

    @cached_property
    def _metric(self) -> Cholesky:
        frame, size = self.frame, len(self.frame.rows)
        metric = frame.information() * outer(self._slopes)
        if self._bounded.any():
            values, vectors = np.linalg.eigh(self._multipliers)
            curvature = from_spectrum(2 * np.abs(values), vectors)[
                :, frame.rows[:, None], frame.rows
            ]
            curvature *= frame.columns[:, None] == frame.columns
            for term, block in enumerate(curvature):
                metric[term * size : (term + 1) * size, term * size : (term + 1) * size] += block
        return Cholesky(metric + diagonal_matrix(1e-13 * metric.diagonal() + 1e-30))

    @cached_property
    def condition(self) -> float:
        """The largest expected mean square, or the first residual, over the smallest."""
        strata = self.frame.strata
        return float(max(strata.matrices.max(), 1.0) * strata.precision.max())

    @cached_property
    def _rounding(self) -> float:
        root_rows = np.sqrt(self.objective.data.n_rows)
        return float(EPSILON * self.frame.p * (self.condition + root_rows) * root_rows)

    @property
    def noise(self) -> float:
        """The rounding error of the deviance."""
        return 20 * (EPSILON * abs(self.value) + self._rounding)

    @property
    def resolution(self) -> float:
        """The optimality gap that rounding may leave."""
        return min(100 * self._rounding, 1e-3)

    @property
    def collapsed(self) -> bool:
        """Whether an expected mean square has become singular."""
        collapsible = self.objective.collapsible
        if collapsible is not None:
            ratios = inner(self.frame.strata.precision[collapsible], self.components[-1])
            if (ratios > _COLLAPSING * self.frame.p).any():
                return True
        return self.condition > _SINGULAR

    def precondition(self, gradient: Array) -> Array:
        """Return the scoring step for a gradient."""
        return np.asarray(self._metric.whitener.T @ (self._metric.whitener @ gradient))

    def information(self, step: Array) -> Array:
        """Multiply by the expected Hessian."""
        return np.asarray(self._metric.matrices @ step)

    def hessian(self, step: Array) -> Array:
        """Multiply by the observed Hessian, from the gradient a short way along the step."""
        length = max(norm(self._slopes * step), 1e-3 * norm(step))
        reach = min(np.sqrt(self.resolution), 1e-3) / length
        nearby = self.objective.data.evaluate(
            self._stepped(reach * step), self.objective.restricted
        )
        change = self.frame.rotate(nearby.traces - nearby.squares - self._entry_gradient) / reach
        curvature = (2 * self._multipliers @ self.frame.lower(step))[
            :, self.frame.rows, self.frame.columns
        ]
        return np.asarray(self._slopes * change + curvature.ravel())

    def _stepped(self, step: Array) -> Array:
        components = self.components + self.frame.change(step)
        if self._bounded.any():
            factors = self.frame.basis @ (
                diagonal_matrix(self._deviations) + self.frame.lower(step)
            )
            components[:-1] = (factors @ factors.mT)[:-1]
        return components

    def moved(self, step: Array) -> "ConePoint | None":
        """Take a step, or give None if the rows' covariance is then not definite."""
        try:
            return ConePoint(self.objective, self._stepped(step))
        except np.linalg.LinAlgError:
            return None

    def released(self) -> "ConePoint | None":
        """Leave the boundary where the likelihood still rises inward; None at a maximum.

        The parameters' gradient vanishes on the boundary whichever way the likelihood
        slopes, so this completes the optimality conditions.
        """
        values, vectors = np.linalg.eigh(self._multipliers)
        rising = np.where(values < -max(1e-5, self.resolution), -values, 0.0)
        if not rising.any():
            return None
        for length in 0.5 * 4.0 ** -np.arange(8):
            step = from_spectrum(length * rising, self.frame.basis @ vectors)
            trial = ConePoint(self.objective, self.components + step)
            if trial.value < self.value - self.noise:
                return trial
        return None

    def cleaned(self) -> tuple[Array, Array]:
        """Return the components with negligible eigenvalues set to zero, and their ranks."""
        values = self.frame.eigenvalues
        kept = (values > _ZERO + 1e-13 * values[:, :1]) | ~self._bounded[:, None]
        return from_spectrum(values * kept, self.frame.basis), kept.sum(axis=1)
