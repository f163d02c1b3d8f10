"""A model's equations to first order: which steps keep them, and which restore them."""

from functools import cached_property

import numpy as np

from .linalg import RANK_TOLERANCE, Array, invert_lower
from .metric import Root
from .model import Jacobian, Model
from .outcome import MAX_ENTRIES, MAX_ORDER, check_size


class Linearization:
    """The equations at a point, each scaled so that its value is a relative distance."""

    def __init__(self, model: Model, jacobian: Jacobian, point: Array) -> None:
        self.model = model
        units = model.space.units(model.space.unpack(point)[1])
        self.steps = jacobian.steps(units)
        raw = self._raw(point)
        advice = "Use fewer variables, or state the hypothesis with a single named constraint."
        check_size(min(len(raw), len(self.steps)), MAX_ORDER, "equations", advice)
        check_size(len(raw) * len(point), MAX_ENTRIES, "derivatives of equations", advice)
        directions = jacobian.directions(self.steps)
        slopes = np.vstack([each.slopes(point, directions) for each in model.equations])
        scales = np.linalg.norm(slopes, axis=1)
        if len(self.steps) < model.space.n_free:
            # An equation that the parametrisation implies has only noise for slopes, so
            # its scale must come from directions that leave the parametrisation.
            probes = model.space.probes() * units
            outside = np.vstack([each.slopes(point, probes) for each in model.equations])
            scales = np.maximum(scales, np.sqrt((outside**2).mean(axis=1)))
        self.scales = np.where(scales > 0, scales, np.where(raw == 0, 1.0, np.abs(raw)))
        self.slopes = slopes / self.scales[:, None]
        self.residuals = raw / self.scales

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
        self.rows: Array = combinations @ linearization.slopes / linearization.steps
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
