"""One climb for each of a stack of starts: to the boundary, off it, and under equations."""

import numpy as np
from scipy.linalg import lapack

from ...linalg import (
    Array,
    diagonal_matrix,
    generic,
    is_positive_definite,
    symmetrize,
)
from ...newton import minimize
from ...outcome import Progress, Stopping
from .cone import ConePoint
from .objective import Objective
from .restriction import Restriction, SoftRestriction

# A Newton step costs several evaluations here, so scoring lasts while it does well.
_SCORING_RATE = 0.6
# From a gap above the first to one below the second no step does well, so scoring need not.
_FAR, _NEAR, _FAR_SCORING_RATE, _FAR_STEPS = 5.0, 1.0, 0.95, 20
# Plain scoring does not learn the curvature, so it hands over sooner.
_PLAIN_RATE = 0.25
# After a step shorter than this, in standard errors, the information has hardly changed.
_UNCHANGED = 0.01
# The deviance is about quadratic while no mean square changes by more than this share.
_TRUSTED = 0.3
# A nudge of this many standard errors leaves a gap far above a precise tolerance at any saddle.
_NUDGE, PRECISE = 1e-2, 1e-7
# The likelihood must rise inward by this many standard errors to be worth following.
_LEAST_RISE = 1e-5
# The equations' stiffness in each round, against an information of about 1. A round divides the
# violation by about that much; a large one from the start would make a narrow, curved valley.
_STIFFNESS = (10.0, 300.0, 1e4, 1e5, *[1e6] * 4, *[1e8] * 4)
# Equations are met once they are within this many standard errors, whatever the tolerance.
MET = 1e-7


def _minimize(point: ConePoint, stopping: Stopping, radius: float) -> tuple[ConePoint, Progress]:
    """Minimise, with more patience for scoring while the maximum is far away."""
    squared_gaps = np.vecdot(point.gradient, point.precondition(point.gradient))
    if stopping.tol >= _NEAR or not (squared_gaps > _FAR**2).any():
        return minimize(point, stopping, _SCORING_RATE, radius)
    rough = stopping._replace(
        tol=_NEAR, check_curvature=False, max_iter=min(stopping.max_iter, _FAR_STEPS)
    )
    point, first = minimize(point, rough, _FAR_SCORING_RATE, radius)
    rest = stopping._replace(max_iter=stopping.max_iter - int(first.n_iter.max()))
    point, progress = minimize(point, rest, _SCORING_RATE, radius)
    return point, progress._replace(
        n_iter=np.minimum(first.n_iter + progress.n_iter, stopping.max_iter)
    )


def ascend(
    point: ConePoint, stopping: Stopping, radius: float = np.inf
) -> tuple[ConePoint, Progress]:
    """Run Newton's method, again wherever it has stopped on the wrong part of the boundary."""
    point, progress = _minimize(point, stopping, radius)
    exhausted = progress.n_iter >= stopping.max_iter
    done = np.flatnonzero(progress.converged & ~(exhausted & stopping.accept_last))
    if not (len(done) and point.objective.bounded.any()):
        return point, progress
    stopped = point if len(done) == len(point.value) else point.take(done)
    moved, inward = stopped.released(max(_LEAST_RISE, 10 * stopping.tol))
    rows = done[moved]
    progress.converged[rows] = False
    if exhausted[rows].all():
        return point, progress
    rows, inward = rows[~exhausted[rows]], inward.take(~exhausted[rows])
    remaining = stopping.max_iter - int(progress.n_iter[rows].max())
    inward, further = ascend(inward, stopping._replace(max_iter=remaining), radius)
    progress.converged[rows], progress.gap[rows] = further.converged, further.gap
    progress.n_iter[rows] = np.minimum(progress.n_iter[rows] + further.n_iter, stopping.max_iter)
    order = np.arange(len(point.value))
    order[rows] = len(order) + np.arange(len(rows))
    return point.join([inward]).take(order), progress


def ascend_under(
    point: ConePoint, restriction: Restriction, stopping: Stopping
) -> tuple[ConePoint, Progress, Array]:
    """Maximise where the equations hold, by the method of multipliers; also give the violation."""
    count = len(point.value)
    units = np.linalg.norm(
        restriction.slopes(point.components[:1], point.directions[:1])[0], axis=1
    )
    multipliers = np.zeros((count, len(units)))
    n_iter, violation = np.zeros(count, dtype=int), np.ones(count)
    for stiffness in _STIFFNESS:
        soft = SoftRestriction(restriction, np.where(units > 0, units, 1.0), stiffness)
        # A round need be no more exact than the next will find it.
        tol = max(stopping.tol, min(violation.min(), 1.0) / (10 * stiffness))
        final = tol == stopping.tol
        rule = stopping._replace(tol=tol, check_curvature=stopping.check_curvature and final)
        point, progress = ascend(point.under(soft, multipliers / stiffness), rule)
        n_iter += progress.n_iter
        violations = np.where(
            np.isfinite(point.value)[:, None],
            restriction.values(point.components) / soft.units,
            0.0,
        )
        violation = np.abs(violations).max(axis=1, initial=0)
        exhausted = n_iter.min() >= stopping.max_iter and not stopping.accept_last
        if exhausted or (final and violation.max() <= stopping.tol):
            break
        multipliers += stiffness * violations
    converged = progress.converged & (violation <= max(MET, stopping.tol)) & final
    return (
        point,
        progress._replace(converged=converged, n_iter=np.minimum(n_iter, stopping.max_iter)),
        violation,
    )


def nudge(components: Array, objective: Objective) -> Array:
    """Raise, stretch and turn each component a little, in a fixed generic way."""
    entries, sizes = objective.entries, _NUDGE / np.sqrt(objective.n_levels)[:, None]
    raised = components + diagonal_matrix(
        entries.used * sizes / objective.data.largest_levels[:, None]
    )
    maps = np.eye(entries.shape[-1]) + entries.symmetric(generic(entries.size)) * sizes[..., None]
    return symmetrize(maps @ raised @ maps)


def plain_scoring(objective: Objective, start: Array, stopping: Stopping) -> tuple[Array, int]:
    """Improve one start by plain scoring, while that is fast and stays inside the cone.

    With many levels it all but converges, at half the cost of the optimiser's guarded steps.
    """
    entries, problem = objective.entries, np.zeros(1, dtype=int)
    basis = np.broadcast_to(np.eye(entries.shape[-1]), start.shape)
    # Only the eigenvalues of bounded components, and not their padding, must stay positive.
    guarded, padding = objective.bounded, diagonal_matrix(~entries.used)
    if objective.data.related.any() or not objective.is_interior(start):
        return start, 0
    best, deviance, previous = start, np.inf, np.inf
    for step in range(min(stopping.max_iter - 1, _FAR_STEPS)):
        at = objective.evaluate(problem, start, None if previous < _UNCHANGED else basis)
        if previous >= _UNCHANGED:
            information = at.information[0]
        gradient = entries.pack(at.traces - at.squares)[0] * entries.multiplicity
        change, singular = lapack.dposv(information, gradient)[1:]
        gap = np.sqrt(gradient @ change)
        if singular or not (gap < previous and at.deviance[0] < deviance + _LEAST_RISE):
            return best, step
        stopping.log(step, gap)
        best, start = start, start - entries.symmetric(change)
        if guarded.any() and not is_positive_definite((start + padding)[:, guarded]):
            return best, step
        rate = gap / previous
        if step and gap < _NEAR and (rate > _PLAIN_RATE or gap * rate < stopping.tol):
            return start, step + 1
        deviance, previous = at.deviance[0], gap
    return best, max(min(stopping.max_iter - 1, _FAR_STEPS), 0)


def projected_scoring(point: ConePoint, stopping: Stopping) -> tuple[ConePoint, int]:
    """Improve one start by scoring steps that are projected on the cone.

    In the factors, a step takes a variance only part of its way to zero. These steps cost more to
    find, which pays where evaluations are dear.
    """
    objective, reach = point.objective, _TRUSTED * np.sqrt(point.objective.n_levels.min())
    if not np.isfinite(point.value[0]):
        return point, 0
    for step in range(min(stopping.max_iter - 1, _FAR_STEPS)):
        whitened, length = point.projected()
        if not _UNCHANGED < length < reach:
            return point, step
        stopping.log(step, length)
        trial = ConePoint(objective, point.problems, whitened, previous=point)
        if not trial.value[0] < point.value[0]:
            return point, step
        point, reach = trial, length / 2
    return point, max(min(stopping.max_iter - 1, _FAR_STEPS), 0)
