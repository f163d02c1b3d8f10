"""The one optimiser: Fisher scoring, then Newton steps, inside a trust region.

It takes a stack of b independent problems; a single fit is a stack of one. A model supplies
points that know their own derivatives. Steps come from preconditioned conjugate gradients,
so no Hessian need be formed. docs/models/optimiser.md has the derivation.
"""

from collections.abc import Callable, Sequence
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from .linalg import Array
from .outcome import Progress, Stopping

# Conjugate gradients that need more products than this are lost in rounding.
_MAX_PRODUCTS = 250
# A rejected step is cut by this factor, and the radius grows by it after a very good one.
_RESIZE = 2.5
# This many cuts shorten a step by sixteen digits.
_MAX_RETRIES = 40
# The shares of its predicted gain that make a step very good, good, and just acceptable.
_VERY_GOOD, _GOOD, _ACCEPTABLE = 0.75, 0.2, 1e-3
# A Newton step is solved to a relative residual of half the gap, within these limits.
_FINEST, _COARSEST = 1e-5, 0.1
# The least first radius of Newton steps; a length of 1 changes a variance by its own size.
_FIRST_RADIUS = 0.5
# A direction of negative curvature is missed only if it has less than this share of the
# weight that a random probe gives to a typical direction.
_OVERLOOKED = 1e-2
# Steps along negative curvature, longest first. Shorter ones gain less than rounding.
_ESCAPES = 0.5 * 4.0 ** -np.arange(6)
# Copying a point costs a few products, so finished problems ride along down to this share.
_SPARSE_STACK = 0.7


class Point(Protocol):
    """A stack of b values of m parameters, with the derivatives of the objective there.

    Nothing here raises on account of one problem. Where `value` is infinite, only `take` and
    `join` are used; `stacks.Stacked` supplies those two.
    """

    @property
    def value(self) -> Array:
        """The objective (b,), to be minimised; infinite outside the model."""

    @property
    def gradient(self) -> Array:
        """Its gradient (b, m); NaN gives up on a problem."""

    @property
    def noise(self) -> Array:
        """The rounding error (b,) of `value`."""

    @property
    def resolution(self) -> Array:
        """The optimality gap (b,) below which rounding may prevent further progress."""

    @property
    def collapsed(self) -> Array:
        """Whether (b,) the point is running off toward a singular matrix."""

    @property
    def probe(self) -> Array:
        """A seeded random gradient (b, m) with about the information as its covariance.

        It is zero where the Hessian is known to be positive definite.
        """

    def precondition(self, gradient: Array) -> Array:
        """Multiply (b, m) by the inverse information, or by an approximation to it."""

    def information(self, step: Array) -> Array:
        """Multiply (b, m) by the expected Hessian."""

    def hessian(self, step: Array) -> Array:
        """Multiply (b, m) by the observed Hessian."""

    def moved(self, step: Array) -> Self:
        """Return the points after steps (b, m)."""

    def take(self, rows: Array) -> Self:
        """Return the problems at these positions, or where this mask is True."""

    def join(self, others: Sequence[Self]) -> Self:
        """Return these problems followed by those of the `others`."""


PointT = TypeVar("PointT", bound=Point)


def minimize(
    point: PointT, stopping: Stopping, scoring_rate: float, radius: float = np.inf
) -> tuple[PointT, Progress]:
    """Descend until the length of the scoring step, the optimality gap, is below `tol`.

    Scoring lasts while each step multiplies the gap by less than `scoring_rate`; Newton
    steps take over from there. A saddle point is left along its negative curvature.
    """
    descent: _Descent[PointT] = _Descent(len(point.value), stopping, radius)
    everything = _Part(np.arange(len(point.value)), point)
    with np.errstate(all="ignore"):  # A wild trial step is just rejected.
        valid = descent.retire(everything, ~np.isfinite(point.value))
        moving = descent.run(valid, scoring_rate) if valid else None
        while True:
            if moving:
                descent.run(moving, None)
            moving = descent.leave_saddles() if stopping.check_curvature else None
            if not moving:
                break
    finished = _Part.gather(descent.finished)
    if stopping.accept_last:
        descent.converged[finished.rows] = np.isfinite(finished.point.value)
    n_iter = np.maximum(descent.n_iter, 1)
    return finished.in_order(), Progress(
        descent.converged, n_iter, descent.gap, descent.left_saddle
    )


def _any(mask: Array) -> bool:
    """Do as `numpy.any`, which for a small stack takes five times as long."""
    return bool(np.count_nonzero(mask))


def _all(mask: Array) -> bool:
    return bool(np.count_nonzero(mask) == mask.size)


class _Part(Generic[PointT]):
    """Some of the problems: their positions in the whole stack, and their points."""

    def __init__(self, rows: Array, point: PointT) -> None:
        self.rows, self.point = rows, point

    def where(self, mask: Array) -> "_Part[PointT] | None":
        """Return the problems that are marked, or None if there are none."""
        count = np.count_nonzero(mask)
        if count == len(mask):
            return self
        return _Part(self.rows[mask], self.point.take(mask)) if count else None

    @staticmethod
    def gather(parts: "Sequence[_Part[PointT]]") -> "_Part[PointT]":
        """Join one or more parts."""
        if len(parts) == 1:
            return parts[0]
        rows = np.concatenate([each.rows for each in parts])
        return _Part(rows, parts[0].point.join([each.point for each in parts[1:]]))

    def in_order(self) -> PointT:
        """Return the points in the order of the whole stack."""
        if len(self.rows) == 1 or (np.diff(self.rows) > 0).all():
            return self.point
        return self.point.take(np.argsort(self.rows))


class _Descent(Generic[PointT]):
    """The state of every problem, and the points of those that have stopped."""

    def __init__(self, count: int, stopping: Stopping, radius: float) -> None:
        self.stopping = stopping
        self.gap, self.previous_gap = np.full((2, count), np.inf)
        self.radius = np.full(count, radius)
        self.n_iter = np.zeros(count, dtype=int)
        self.converged, self.checked, self.left_saddle = np.zeros((3, count), dtype=bool)
        self.finished: list[_Part[PointT]] = []

    def retire(self, part: _Part[PointT], mask: Array) -> _Part[PointT] | None:
        """Set the marked problems aside, and return the others."""
        if stopped := part.where(mask):
            self.finished.append(stopped)
            return part.where(~mask)
        return part

    def run(self, start: _Part[PointT], scoring_rate: float | None) -> _Part[PointT] | None:
        """Take scoring steps and return the problems that they do not suit, or Newton steps."""
        tol, slow = self.stopping.tol, []
        part: _Part[PointT] | None = start
        while part:
            rows, point = part.rows, part.point
            direction = point.precondition(point.gradient)
            self.gap[rows] = gap = np.sqrt(np.maximum(np.vecdot(point.gradient, direction), 0.0))
            converged, progress = gap <= tol, gap / self.previous_gap[rows]
            if _any(stalled := progress > 0.5):
                converged |= stalled & (gap <= point.resolution)
            self.converged[rows] = converged
            stop = converged | ~np.isfinite(gap) | (self.n_iter[rows] >= self.stopping.max_iter)
            if not _all(stop):
                stop |= point.collapsed
            leave = stop if scoring_rate is None else stop | (progress > scoring_rate)
            if _any(leave):
                if unsuited := part.where(leave & ~stop):
                    slow.append(unsuited)
                if stopped := part.where(stop):
                    self._log(stopped)
                    self.finished.append(stopped)
                part, direction = part.where(~leave), direction[~leave]
            if part:
                self._log(part)
                part = self._step(part, direction, scoring=scoring_rate is not None)
        return _Part.gather(slow) if slow else None

    def _log(self, part: _Part[PointT]) -> None:
        if self.stopping.verbose:
            self.stopping.log(self.n_iter[part.rows].max(), self.gap[part.rows].max())

    def _step(self, part: _Part[PointT], direction: Array, scoring: bool) -> _Part[PointT] | None:
        """Shorten each step until it is valid and descends; retire those that never do."""
        gap, radius = self.gap[part.rows], self.radius[part.rows]
        if not scoring:  # Where curvature is negative only the radius bounds the step.
            radius = np.where(np.isinf(radius), np.maximum(2 * gap, _FIRST_RADIUS), radius)
        enough = np.maximum(_COARSEST * self.stopping.tol / gap, _FINEST)
        accuracy = np.maximum(np.minimum(gap / 2, _COARSEST), enough)
        path = _Path(part.point, scoring, part.point.gradient, direction, radius, accuracy)
        self.previous_gap[part.rows] = gap
        accepted = []
        for _ in range(_MAX_RETRIES):
            step, length, predicted = path.within(radius)
            trial = _Part(part.rows, part.point.moved(step))
            gain = part.point.value - trial.point.value
            kept = very_good = gain > _VERY_GOOD * predicted
            wider = np.maximum(radius, _RESIZE * length)
            if _all(very_good):
                radius = wider
            else:
                good = (gain > _GOOD * predicted) | (np.abs(gain - predicted) <= part.point.noise)
                kept = good | (gain > _ACCEPTABLE * np.minimum(predicted, 1.0))
                narrower = length / np.where(kept, 2.0, _RESIZE)
                radius = np.where(very_good, wider, np.where(good, radius, narrower))
            self.radius[part.rows] = radius
            if moved := trial.where(kept):
                self.n_iter[moved.rows] += 1
                accepted.append(moved)
            if moved is trial or (rejected := part.where(~kept)) is None:
                break
            part, path, radius = rejected, path.take(~kept), radius[~kept]
        else:
            self.converged[part.rows] = self.gap[part.rows] <= part.point.resolution
            self.finished.append(part)
        return _Part.gather(accepted) if accepted else None

    def leave_saddles(self) -> _Part[PointT] | None:
        """Return, moved downhill, the newly converged problems that are not at a minimum."""
        stopped, self.finished = _Part.gather(self.finished), []
        part = self.retire(stopped, self.checked[stopped.rows] | ~self.converged[stopped.rows])
        if part is None:
            return None
        self.checked[part.rows] = True
        direction = _negative_curvature(part.point)
        if not _any(direction):
            self.finished.append(part)
            return None
        level = np.count_nonzero(direction, axis=1) == 0
        part, direction, escaped = self.retire(part, level), direction[~level], []
        for length in _ESCAPES:
            if part is None:
                break
            trial = _Part(part.rows, part.point.moved(length * direction))
            lower = trial.point.value < part.point.value - part.point.noise
            if moved := trial.where(lower):
                escaped.append(moved)
            part, direction = part.where(~lower), direction[~lower]
        if part:
            self.finished.append(part)
        if not escaped:
            return None
        moving = _Part.gather(escaped)
        rows = moving.rows
        self.n_iter[rows] = np.minimum(self.n_iter[rows] + 1, self.stopping.max_iter)
        self.checked[rows], self.previous_gap[rows], self.radius[rows] = False, np.inf, np.inf
        self.left_saddle[rows] = True
        return moving


def _negative_curvature(point: Point) -> Array:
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
    path = _Path(point, False, probe, point.precondition(probe), accuracy + np.inf, accuracy)
    steps[doubtful] = path.concave_direction()
    return steps


def _apply(multiply: Callable[[Array], Array], vectors: Array, places: Array, size: int) -> Array:
    """Multiply the vectors of some problems, which are at these `places` of a stack."""
    if len(places) == size:
        return multiply(vectors)
    padded = np.zeros((size, vectors.shape[1]))
    padded[places] = vectors
    return multiply(padded)[places]


class _Path:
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
            if not _all(going):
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

    def take(self, rows: Array) -> "_Path":
        """Return the paths of some problems."""
        taken = object.__new__(_Path)
        taken._directions, taken._numbers = self._directions[:, rows], self._numbers[..., rows]
        return taken

    def within(self, radius: Array) -> tuple[Array, Array, Array]:
        """Return the farthest steps inside `radius`, their lengths and their predicted gains."""
        length, slope, curvature, ss, sd, dd = self._numbers.mT
        squared, limit = np.vecdot(length, sd + sd + length * dd), radius * radius
        if not _all(squared <= limit):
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
