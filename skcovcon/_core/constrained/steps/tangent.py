"""A model's equations to first order: which steps keep them, and which restore them."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from ...gaussian import ILL_CONDITIONED
from ...linalg import (
    RANK_TOLERANCE,
    Array,
    Cholesky,
    diagonal_matrix,
    invert_lower,
    row_times,
    times,
)
from ...outcome import MAX_ENTRIES, MAX_ORDER, check_size
from ...stacks import Stacked, cached
from .jacobian import Jacobian
from .metric import Metric, basis_steps

# An equation is sharp if, over a step this short, it bends by that share of its change.
_SHORT_STEP, _SHARP_BEND = 1e-4, 0.05


class Linearization(Stacked):
    """The equations at b points, each scaled so that its value is a relative distance.

    Slopes are taken along one parameter at a time, in its natural unit. An equation of the
    inverse or the determinant of an ill-conditioned matrix is too sharp for that, and is
    measured along the whitened directions of `metric` instead. Where a slope is not finite,
    the residuals are NaN.
    """

    def __init__(
        self, jacobian: Jacobian, points: Array, cholesky: Cholesky, metric: Callable[[], Metric]
    ) -> None:
        self.model = model = jacobian.model
        units = model.space.units(cholesky.matrices)
        self._steps = jacobian.natural_steps(units)
        raw, probes = self._raw(points), model.space.probes() * units[:, None]
        n_equations, size = raw.shape[1], self._steps.shape[1]
        advice = "Use fewer variables, or state the hypothesis with a single named constraint."
        check_size(min(n_equations, size), MAX_ORDER, "equations", advice)
        check_size(n_equations * points.shape[1], MAX_ENTRIES, "derivatives of equations", advice)
        self._basis: Array | None = None
        fragile = not model.linear and cholesky.condition > ILL_CONDITIONED
        if fragile and self._is_sharp(points, raw, probes[:, 0]):
            self._basis, probes = basis_steps(metric(), len(points)), model.space.probes(cholesky)
        slopes = self._slopes(points, self._directions(jacobian))
        scales = np.linalg.norm(slopes, axis=-1)
        if size < model.space.n_free:
            # An equation that the parametrisation implies has only noise for slopes, so
            # its scale must come from directions that leave the parametrisation.
            scales = np.maximum(scales, np.sqrt((self._slopes(points, probes) ** 2).mean(axis=-1)))
        finite = np.isfinite(scales + raw)
        self.scales = np.where(scales > 0, scales, np.where(raw == 0, 1.0, np.abs(raw)))
        self.slopes = np.where(finite[..., None], slopes / self.scales[..., None], 0.0)
        self.residuals = np.where(finite, raw / self.scales, np.nan)

    def join(self, others: Sequence[Self]) -> Self:
        """Join linearizations, if they measure along the same kind of directions."""
        if any(each.sharp != self.sharp for each in others):
            raise ValueError("Sharp equations cannot be joined with others.")
        return super().join(others)

    @property
    def sharp(self) -> bool:
        """Whether the equations change on the scale of the smallest eigenvalue."""
        return self._basis is not None

    def _is_sharp(self, points: Array, raw: Array, probe: Array) -> bool:
        ahead, behind = (self._raw(points + step * probe) for step in (_SHORT_STEP, -_SHORT_STEP))
        bend, change = np.linalg.norm([ahead + behind - 2 * raw, ahead - behind], axis=-1)
        return not (bend <= _SHARP_BEND * change).all()

    def _directions(self, jacobian: Jacobian) -> Any:
        if self._basis is None:
            return jacobian.directions(self._steps)
        return jacobian.forward(self._basis)

    def _slopes(self, points: Array, directions: Any) -> Array:
        parts = [each.stacked_slopes(points, directions) for each in self.model.equations]
        return np.concatenate(parts, axis=1)

    @cached
    def _dual_basis(self) -> Array:
        assert self._basis is not None
        return np.linalg.pinv(np.nan_to_num(self._basis / self._steps[:, None])).mT

    def gradients(self, slopes: Array) -> Array:
        """Turn slopes (b, r, m) into gradients with respect to the parameters."""
        slopes = slopes @ self._dual_basis if self.sharp else slopes
        return np.asarray(slopes / self._steps[:, None])

    def gradient_nearby(self, jacobian: Jacobian, points: Array, multipliers: Array) -> Array:
        """Return the gradient of a combination of the equations at points close by."""
        involved = np.flatnonzero(self.slopes.any(axis=(0, 1)))
        every = self._directions(jacobian)
        directions = (
            [each[involved] for each in every] if type(every) is list else every[:, involved]
        )
        slopes = np.zeros_like(self._steps)
        slopes[:, involved] = row_times(multipliers / self.scales, self._slopes(points, directions))
        return self.gradients(slopes[:, None])[:, 0]

    def _raw(self, points: Array) -> Array:
        return np.concatenate([each.values(points) for each in self.model.equations], axis=-1)

    def at(self, points: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the scaled values of the equations at other points, for some problems."""
        return np.asarray(self._raw(points) / self.scales[rows])

    @cached
    def _spectrum(self) -> tuple[Array, Array]:
        """Squared singular values of the slopes, descending, and their left vectors as rows."""
        slopes = self.slopes
        wide = slopes.shape[1] <= slopes.shape[2]
        squares, vectors = np.linalg.eigh(slopes @ slopes.mT if wide else slopes.mT @ slopes)
        squares, vectors = squares[:, ::-1], vectors.mT[:, ::-1]
        kept = squares > RANK_TOLERANCE * squares.max(axis=1, initial=1.0, keepdims=True)
        if not wide:
            vectors = vectors @ slopes.mT / np.sqrt(np.where(kept, squares, 1.0))[..., None]
        return np.where(kept, squares, 0.0), vectors

    def ranks(self) -> Array:
        """Return the number of independent equations."""
        return np.asarray(np.count_nonzero(self._spectrum[0], axis=1))

    def independent(self, threshold: float = 0.0) -> Array:
        """Return, as rows, the combinations of equations whose slope exceeds `threshold`.

        A problem that has fewer than another is padded with zeros.
        """
        squares, vectors = self._spectrum
        kept = squares > threshold**2
        return np.where(kept[..., None], vectors, 0.0)[:, kept.any(axis=0)]


class Tangent(Stacked):
    """Projections in the Fisher metric, given independent `combinations` of equations."""

    def __init__(self, metric: Metric, linearization: Linearization, combinations: Array) -> None:
        self._metric, self._combinations = metric, combinations
        self._rows = linearization.gradients(combinations @ linearization.slopes)
        normals, upper = np.linalg.qr(metric.whiten(self._rows).mT)
        padding = np.where(combinations.any(axis=-1), 0.0, 1.0)
        self.normals: Array = normals * (1 - padding[:, None])
        self._inverse = invert_lower(upper.mT + diagonal_matrix(padding))

    def flatten(self, whitened: Array) -> Array:
        """Remove from whitened rows the part that would change the equations."""
        return np.asarray(whitened - row_times(row_times(whitened, self.normals), self.normals.mT))

    def reduce(self, gradient: Array) -> tuple[Array, Array]:
        """Return the gradient of the Lagrangian, and the equations' multipliers."""
        weights = row_times(row_times(-self._metric.whiten(gradient), self.normals), self._inverse)
        return gradient + row_times(weights, self._rows), row_times(weights, self._combinations)

    def correction(self, residuals: Array) -> Array:
        """Return the shortest whitened step that cancels `residuals` to first order."""
        return -times(self.normals, times(self._inverse, times(self._combinations, residuals)))
