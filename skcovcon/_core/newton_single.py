"""The one optimiser: Fisher scoring, then Newton steps, inside a trust region.

A model supplies points that know their own derivatives. Steps come from preconditioned
conjugate gradients, so no Hessian is ever formed.
"""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from .linalg import Array
from .outcome import Stopping, Verdict

_MAX_PRODUCTS = 250
_MAX_RETRIES = 40


class Point(Protocol):
    """A valid value of the parameters, with the derivatives of the objective there."""

    @property
    def value(self) -> float:
        """The objective, to be minimised."""

    @property
    def gradient(self) -> Array:
        """Its gradient."""

    @property
    def noise(self) -> float:
        """The rounding error of `value`."""

    @property
    def resolution(self) -> float:
        """The optimality gap below which rounding may prevent further progress."""

    @property
    def collapsed(self) -> bool:
        """Whether the point is running off toward a singular matrix."""

    def precondition(self, gradient: Array) -> Array:
        """Multiply by the inverse information, or by an approximation to it."""

    def information(self, step: Array) -> Array:
        """Multiply by the expected Hessian."""

    def hessian(self, step: Array) -> Array:
        """Multiply by the observed Hessian."""

    def moved(self, step: Array) -> Self | None:
        """Return the point after a step, or None if that leaves the model."""


PointT = TypeVar("PointT", bound=Point)


def minimize(
    point: PointT, stopping: Stopping, scoring_rate: float, radius: float = np.inf
) -> tuple[PointT, Verdict]:
    """Descend until the length of the scoring step, the optimality gap, is below `tol`.

    Scoring lasts while each step multiplies the gap by less than `scoring_rate`; Newton
    steps take over from there.
    """
    previous = np.inf
    scoring = True
    iteration = 0
    while True:
        direction = point.precondition(point.gradient)
        gap = float(np.sqrt(max(float(point.gradient @ direction), 0.0)))
        stopping.log(iteration, gap)
        converged = gap <= stopping.tol or (gap > previous / 2 and gap <= point.resolution)
        if converged or iteration == stopping.max_iter or point.collapsed:
            break
        scoring = scoring and gap <= scoring_rate * previous
        accuracy = max(min(0.1, gap), 0.1 * stopping.tol / gap, 1e-4)
        curvature = point.information if scoring else point.hessian
        # Where curvature is negative only the radius bounds the step, so it must be finite.
        radius = radius if scoring or np.isfinite(radius) else max(2 * gap, 0.5)
        path = _conjugate_gradients(point, curvature, direction, radius, accuracy)
        trial, radius = _advance(point, path, radius)
        if trial is None:
            converged = gap <= point.resolution
            break
        point, previous = trial, gap
        iteration += 1
    return point, Verdict(bool(converged), max(iteration, 1), gap)


class _Path:
    """The iterates of conjugate gradients, which can be cut off at any radius."""

    def __init__(self) -> None:
        # Each leg: direction, length, slope, curvature, <step, direction>, |direction|^2.
        self.legs: list[tuple[Array, float, float, float, float, float]] = []

    def within(self, radius: float) -> tuple[Array, float, float]:
        """Return the farthest step inside `radius`, its length and its predicted gain."""
        step = np.zeros_like(self.legs[0][0])
        squared = gain = 0.0
        for direction, full, slope, curvature, overlap, extent in self.legs:
            room = np.sqrt(overlap**2 + extent * max(radius**2 - squared, 0.0))
            length = min(full, (room - overlap) / extent)
            step = step + length * direction
            squared += length * (2 * overlap + length * extent)
            gain += length * (slope - length * curvature / 2)
            if length < full:
                break
        return step, float(np.sqrt(squared)), gain


def _conjugate_gradients(
    point: Point,
    multiply: Callable[[Array], Array],
    preconditioned: Array,
    radius: float,
    accuracy: float,
) -> _Path:
    """Run Steihaug's iteration, measuring lengths in the metric of the preconditioner."""
    path = _Path()
    residual, direction = point.gradient, -preconditioned
    slope = extent = float(residual @ preconditioned)
    target = accuracy**2 * slope
    overlap = squared = 0.0
    for _ in range(min(2 * len(residual), _MAX_PRODUCTS)):
        product = multiply(direction)
        curvature = float(direction @ product)
        if not curvature > 0:
            length = np.inf if np.isfinite(radius) else 1.0
            path.legs.append((direction, length, slope, min(0.0, curvature), overlap, extent))
            break
        length = slope / curvature
        path.legs.append((direction, length, slope, curvature, overlap, extent))
        squared += length * (2 * overlap + length * extent)
        if squared >= radius**2:
            break
        residual = residual + length * product
        preconditioned = point.precondition(residual)
        remaining = float(residual @ preconditioned)
        if remaining <= target:
            break
        ratio, slope = remaining / slope, remaining
        overlap = ratio * (overlap + length * extent)
        extent = slope + ratio**2 * extent
        direction = ratio * direction - preconditioned
    return path


def _advance(point: PointT, path: _Path, radius: float) -> tuple[PointT | None, float]:
    """Shorten the step until it is valid and descends; return it with the next radius."""
    for _ in range(_MAX_RETRIES):
        step, length, predicted = path.within(radius)
        trial = point.moved(step)
        if trial is not None:
            gain = point.value - trial.value
            needed = 1e-3 * min(predicted, 1.0)
            if gain > 0.75 * predicted:
                return trial, max(radius, 2.5 * length)
            if gain > 0.2 * predicted or abs(gain - predicted) <= point.noise:
                return trial, radius
            if gain > needed:
                return trial, length / 2
        radius = length / 2.5
    return None, radius
