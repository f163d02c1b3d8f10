"""A model's equations to first order: which steps keep them, and which restore them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..linalg import RANK_TOLERANCE, Array, Cholesky, invert_lower, norm
from ..outcome import MAX_ENTRIES, MAX_ORDER, check_size
from .metric import Root
from .model import Jacobian, Model


class Linearization:
    """The equations at a point, each scaled so that its value is a relative distance.

    Slopes are taken along one parameter at a time, in its natural unit. An equation of the
    inverse or the determinant of an ill-conditioned matrix is too sharp for that, and is
    measured along the whitened directions of `root` instead.
    """

    def __init__(
        self,
        model: Model,
        jacobian: Jacobian,
        point: Array,
        factor: Cholesky,
        root: Callable[[], Root],
    ) -> None:
        self.model = model
        units = model.space.units(factor.matrices)
        self._steps = jacobian.steps(units)
        raw, probes = self._raw(point), model.space.probes() * units
        advice = "Use fewer variables, or state the hypothesis with a single named constraint."
        check_size(min(len(raw), len(self._steps)), MAX_ORDER, "equations", advice)
        check_size(len(raw) * len(point), MAX_ENTRIES, "derivatives of equations", advice)
        self._basis: Array | None = None
        if factor.condition > 1e3 and not model.linear and self._is_sharp(point, raw, probes[0]):
            whitening = root()
            self._basis, probes = (
                whitening.apply(np.eye(whitening.width)),
                model.space.probes(factor),
            )
        slopes = self._slopes(point, self._directions(jacobian))
        scales = np.linalg.norm(slopes, axis=1)
        if len(self._steps) < model.space.n_free:
            # An equation that the parametrisation implies has only noise for slopes, so
            # its scale must come from directions that leave the parametrisation.
            scales = np.maximum(scales, np.sqrt((self._slopes(point, probes) ** 2).mean(axis=1)))
        self.scales = np.where(scales > 0, scales, np.where(raw == 0, 1.0, np.abs(raw)))
        self.slopes = slopes / self.scales[:, None]
        self.residuals = raw / self.scales

    @property
    def sharp(self) -> bool:
        """Whether the equations change on the scale of the smallest eigenvalue."""
        return self._basis is not None

    def _is_sharp(self, point: Array, raw: Array, probe: Array) -> bool:
        ahead, behind = (self._raw(point + step * probe) for step in (1e-4, -1e-4))
        return not norm(ahead + behind - 2 * raw) <= 0.05 * norm(ahead - behind)

    def _directions(self, jacobian: Jacobian) -> Any:
        if self._basis is None:
            return jacobian.directions(self._steps)
        return (jacobian.matrix @ self._basis.T).T

    def _slopes(self, point: Array, directions: Any) -> Array:
        return np.vstack([each.slopes(point, directions) for each in self.model.equations])

    @cached_property
    def _dual_basis(self) -> Array:
        assert self._basis is not None
        return np.linalg.pinv(self._basis / self._steps).T

    def gradients(self, slopes: Array) -> Array:
        """Turn rows of slopes into gradients with respect to the parameters."""
        return np.asarray((slopes @ self._dual_basis if self.sharp else slopes) / self._steps)

    def gradient_nearby(self, jacobian: Jacobian, point: Array, multipliers: Array) -> Array:
        """Return the gradient of a combination of the equations at a point close by."""
        involved = np.flatnonzero(self.slopes.any(axis=0))
        slopes = np.zeros(self.slopes.shape[1])
        directions = self._directions(jacobian)[involved]
        slopes[involved] = multipliers / self.scales @ self._slopes(point, directions)
        return self.gradients(slopes)

    def _raw(self, point: Array) -> Array:
        return np.concatenate([each.values(point) for each in self.model.equations])

    def at(self, point: Array) -> Array:
        """Return the scaled values of the equations at another point."""
        return np.asarray(self._raw(point) / self.scales)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Squared singular values of the slopes, descending, and their left vectors."""
        wide = self.slopes.shape[0] <= self.slopes.shape[1]
        gram = self.slopes @ self.slopes.T if wide else self.slopes.T @ self.slopes
        squares, vectors = np.linalg.eigh(gram)
        kept = np.flatnonzero(squares > RANK_TOLERANCE * squares.max(initial=1.0))[::-1]
        squares, vectors = squares[kept], vectors[:, kept]
        return squares, vectors if wide else self.slopes @ vectors / np.sqrt(squares)

    def independent(self, threshold: float = 0.0) -> Array:
        """Return, as rows, the combinations of equations whose slope exceeds `threshold`."""
        squares, vectors = self._spectrum
        return vectors[:, squares > threshold**2].T


class Tangent:
    """Projections in the Fisher metric, given independent `combinations` of equations."""

    def __init__(self, root: Root, linearization: Linearization, combinations: Array) -> None:
        self._root, self._combinations = root, combinations
        self.rows: Array = linearization.gradients(combinations @ linearization.slopes)
        self.normals, upper = np.linalg.qr(root.pull(self.rows).T)
        self._inverse = invert_lower(upper.T)

    def flatten(self, whitened: Array) -> Array:
        """Remove from whitened rows the part that would change the equations."""
        return np.asarray(whitened - whitened @ self.normals @ self.normals.T)

    def reduce(self, gradient: Array) -> tuple[Array, Array]:
        """Return the gradient of the Lagrangian, and the equations' multipliers."""
        weights = -self._root.pull(gradient) @ self.normals @ self._inverse
        return gradient + weights @ self.rows, weights @ self._combinations

    def correction(self, residuals: Array) -> Array:
        """Return the shortest whitened step that cancels `residuals` to first order."""
        return np.asarray(-self.normals @ (self._inverse @ (self._combinations @ residuals)))
