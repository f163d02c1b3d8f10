"""The trust-region iteration, in which each problem of a stack goes its own way."""

from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from ..linalg import Array
from ..outcome import Progress, Stopping
from .path import Path, all_of, any_of, negative_curvature
from .point import Point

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
# Steps along negative curvature, longest first. Shorter ones gain less than rounding.
_ESCAPES = 0.5 * 4.0 ** -np.arange(6)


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
            if any_of(stalled := progress > 0.5):
                converged |= stalled & (gap <= point.resolution)
            self.converged[rows] = converged
            stop = converged | ~np.isfinite(gap) | (self.n_iter[rows] >= self.stopping.max_iter)
            if not all_of(stop):
                stop |= point.collapsed
            leave = stop if scoring_rate is None else stop | (progress > scoring_rate)
            if any_of(leave):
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
        path = Path(part.point, scoring, part.point.gradient, direction, radius, accuracy)
        self.previous_gap[part.rows] = gap
        accepted = []
        for _ in range(_MAX_RETRIES):
            step, length, predicted = path.within(radius)
            trial = _Part(part.rows, part.point.moved(step))
            gain = part.point.value - trial.point.value
            kept = very_good = gain > _VERY_GOOD * predicted
            wider = np.maximum(radius, _RESIZE * length)
            if all_of(very_good):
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
        direction = negative_curvature(part.point)
        if not any_of(direction):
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
