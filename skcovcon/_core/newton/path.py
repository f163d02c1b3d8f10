"""Steihaug's conjugate gradients, for a stack of quadratic models."""

from collections.abc import Callable

import numpy as np

from ..linalg import Array
from .point import Point

# Conjugate gradients that need more products than this are lost in rounding.
_MAX_PRODUCTS = 250
# A direction of negative curvature is missed only if it has less than this share of the
# weight that a random probe gives to a typical direction.
_OVERLOOKED = 1e-2
# Copying a point costs a few products, so finished problems ride along down to this share.
_SPARSE_STACK = 0.7


def any_of(mask: Array) -> bool:
    """Do as `numpy.any`, which for a small stack takes five times as long."""
    return bool(np.count_nonzero(mask))


def all_of(mask: Array) -> bool:
    """Do the same for `numpy.all`."""
    return bool(np.count_nonzero(mask) == mask.size)


def negative_curvature(point: Point) -> Array:
    """Return unit steps along which the Hessian is negative, and zero where there is none.

    Conjugate gradients cannot shrink the residual along a negative eigenvector without
    meeting negative curvature. So if they solve for a random gradient, there is none.
    """
    probe = point.probe
    steps, doubtful = np.zeros_like(probe), np.count_nonzero(probe, axis=1) > 0
    if not doubtful.any():
        return steps
    point, probe = (point, probe) if doubtful.all() else (point.take(doubtful), probe[doubtful])
    accuracy = np.full(len(probe), _OVERLOOKED / np.sqrt(probe.shape[1]))
    path = Path(point, False, probe, point.precondition(probe), accuracy + np.inf, accuracy)
    steps[doubtful] = path.concave_direction()
    return steps


def _apply(multiply: Callable[[Array], Array], vectors: Array, places: Array, size: int) -> Array:
    """Multiply the vectors of some problems, which are at these `places` of a stack."""
    if len(places) == size:
        return multiply(vectors)
    padded = np.zeros((size, vectors.shape[1]))
    padded[places] = vectors
    return multiply(padded)[places]


class Path:
    """The iterates of Steihaug's conjugate gradients, which can be cut off at any radius.

    Lengths are measured in the metric of the preconditioner. Each leg has a direction d, and
    begins at a step s. Its six numbers are how far it follows d, the slope and the curvature
    along d, and the products <s, s>, <s, d> and <d, d>.
    """

    def __init__(
        self,
        point: Point,
        scoring: bool,
        gradient: Array,
        preconditioned: Array,
        radius: Array,
        accuracy: Array,
    ) -> None:
        rows, legs = np.arange(len(gradient)), []
        places = rows  # Where the problems that still need products are in `point`.
        residual, direction = gradient, -preconditioned
        slope = dd = np.vecdot(residual, preconditioned)
        ss = sd = np.zeros(len(rows))
        target, limit = accuracy**2 * slope, radius**2
        for _ in range(min(2 * gradient.shape[1], _MAX_PRODUCTS)):
            multiply, size = point.information if scoring else point.hessian, len(point.value)
            product = _apply(multiply, direction, places, size)
            curvature = np.vecdot(direction, product)
            length, going = slope / curvature, curvature > 0
            if not all_of(going):
                length = np.where(going, length, np.where(np.isinf(limit), 1.0, np.inf))
                curvature = np.where(np.isnan(curvature), 0.0, curvature)
            legs.append((rows, direction, (length, slope, curvature, ss, sd, dd)))
            further = sd + length * dd
            ss = ss + length * (sd + further)
            residual = residual + length[:, None] * product
            preconditioned = _apply(point.precondition, residual, places, size)
            remaining = np.vecdot(residual, preconditioned)
            going &= (ss < limit) & (remaining > target)
            count = np.count_nonzero(going)
            if not count:
                break
            ratio, slope = remaining / slope, remaining
            sd, dd = ratio * further, slope + ratio**2 * dd
            direction = ratio[:, None] * direction - preconditioned
            if count < len(rows):
                places = places[going]
                if count <= _SPARSE_STACK * size:
                    point, places = point.take(places), np.arange(count)
                rows, residual, direction, slope, ss, sd, dd, target, limit = (
                    each[going]
                    for each in (rows, residual, direction, slope, ss, sd, dd, target, limit)
                )
        # The legs are the first axis of the directions, and the second of the six numbers.
        if len(legs[-1][0]) == len(gradient):
            self._directions = np.array([leg[1] for leg in legs])
            self._numbers = np.array([leg[2] for leg in legs]).swapaxes(0, 1)
            return
        self._directions = np.zeros((len(legs), *gradient.shape))
        self._numbers = np.zeros((6, len(legs), len(gradient)))
        for leg, (rows, direction, numbers) in enumerate(legs):
            self._directions[leg, rows], self._numbers[:, leg, rows] = direction, numbers

    def take(self, rows: Array) -> "Path":
        """Return the paths of some problems."""
        taken = object.__new__(Path)
        taken._directions, taken._numbers = self._directions[:, rows], self._numbers[..., rows]
        return taken

    def within(self, radius: Array) -> tuple[Array, Array, Array]:
        """Return the farthest steps inside `radius`, their lengths and their predicted gains."""
        length, slope, curvature, ss, sd, dd = self._numbers.mT
        squared, limit = np.vecdot(length, sd + sd + length * dd), radius * radius
        if not all_of(squared <= limit):
            room = np.sqrt(sd**2 + dd * np.maximum(limit[:, None] - ss, 0.0))
            length = np.fmin(length, (room - sd) / dd)  # A leg that was never taken stays at 0.
            squared = np.vecdot(length, 2 * sd + length * dd)
        gain = np.vecdot(length, slope - 0.5 * length * curvature)
        return self._combined(length.T), np.sqrt(squared), gain

    def concave_direction(self) -> Array:
        """Return the unit direction of the leg with negative curvature, or zero."""
        _, _, curvature, _, _, dd = self._numbers
        return self._combined(np.where((curvature < 0) & (dd > 0), dd**-0.5, 0.0))

    def _combined(self, weights: Array) -> Array:
        return np.asarray(np.add.reduce(weights[..., None] * self._directions))
