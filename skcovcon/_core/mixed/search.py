"""Climbs from several starts, for one problem or a stack, and the best of them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..linalg import (
    RANK_TOLERANCE,
    Array,
    correlation,
    diagonal_matrix,
    generalized_inverse,
    generic,
    is_negligible,
    is_positive_definite,
    symmetrize,
)
from ..multistart import choose, highest
from ..newton import minimize
from ..outcome import InfeasibleError, NoMaximumError, Progress, Stopping, Verdict
from .cone import ConePoint
from .objective import Objective
from .restriction import Restriction, SoftRestriction

# A Newton step costs several evaluations here, so scoring lasts while it does well.
_SCORING_RATE = 0.25
# From a gap above the first to one below the second no step does well, so scoring need not.
_FAR, _NEAR, _FAR_SCORING_RATE, _FAR_STEPS = 5.0, 1.0, 0.95, 20
# Data with fewer numbers than this cost about as much to evaluate as the optimiser to steer.
_CHEAP = 100_000
# A nudge of this many standard errors leaves a gap far above a precise tolerance at any saddle.
_NUDGE, _PRECISE = 1e-2, 1e-7
# The likelihood must rise inward by this many standard errors to be worth following.
_LEAST_RISE = 1e-5
# A climb that fails at such a condition number was heading for a singular covariance.
_ILL_CONDITIONED = 1e10
# The equations' stiffness in each round, against an information of about 1. A round divides the
# violation by about that much; a large one from the start would make a narrow, curved valley.
_STIFFNESS = (10.0, 300.0, 1e4, 1e5, *[1e6] * 4, *[1e8] * 4)
# Equations are met once they are within this many standard errors, whatever the tolerance.
_MET = 1e-7
# Every sweep leaves the likelihood as it is, so stopping early only changes a convention.
_COMPLETION_SWEEPS = 100


class ComponentMaximum(NamedTuple):
    """Fitted components (..., terms, d, d) with their ranks, and coefficients (..., n_fixed, p).

    In a stack, a problem whose fit failed has a NaN deviance, and the verdict says nothing.
    """

    components: Array
    ranks: Array
    coef: Array
    coef_covariance: Array
    deviance: Array
    verdict: Verdict

    def completed(self, unidentified: Array, orders: Array) -> "ComponentMaximum":
        """Give the covariances that no data bear on the values that assume least.

        Those make the partial covariances zero, and the determinant largest.
        """
        components, ranks = self.components.copy(), self.ranks.copy()
        bounds = set(self.verdict.bounds)
        for term in np.flatnonzero(unidentified.any(axis=(1, 2))).tolist():
            matrix = components[term, : orders[term], : orders[term]]
            _complete(matrix, np.argwhere(np.triu(unidentified[term])))
            ranks[term] = np.count_nonzero(~is_negligible(np.linalg.eigvalsh(correlation(matrix))))
            if ranks[term] == orders[term]:
                bounds.discard(term)
        verdict = self.verdict._replace(bounds=tuple(sorted(bounds)))
        return self._replace(components=components, ranks=ranks, verdict=verdict)


def _complete(matrix: Array, entries: Array) -> None:
    """Set each entry in turn to what the other variables imply, until none changes."""
    for _ in range(_COMPLETION_SWEEPS):
        before = correlation(matrix)
        for row, column in entries:
            rest = np.delete(np.arange(len(matrix)), [row, column])
            inverse = generalized_inverse(matrix[np.ix_(rest, rest)])
            implied = matrix[row, rest] @ inverse @ matrix[rest, column]
            matrix[row, column] = matrix[column, row] = implied
        if np.abs(correlation(matrix) - before).max() < RANK_TOLERANCE:
            return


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
    converged = progress.converged & (violation <= max(_MET, stopping.tol)) & final
    return (
        point,
        progress._replace(converged=converged, n_iter=np.minimum(n_iter, stopping.max_iter)),
        violation,
    )


def _nudged(components: Array, objective: Objective) -> Array:
    """Raise, stretch and turn each component a little, in a fixed generic way."""
    entries, sizes = objective.entries, _NUDGE / np.sqrt(objective.n_levels)[:, None]
    raised = components + diagonal_matrix(
        entries.used * sizes / objective.data.largest_levels[:, None]
    )
    maps = np.eye(entries.shape[-1]) + entries.symmetric(generic(entries.size)) * sizes[..., None]
    return symmetrize(maps @ raised @ maps)


def _scored(objective: Objective, start: Array, stopping: Stopping) -> tuple[Array, int]:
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
        at = objective.evaluate(problem, start, basis)
        gradient = entries.pack(at.traces - at.squares)[0] * entries.multiplicity
        change, singular = lapack.dposv(at.information[0], gradient)[1:]
        gap = np.sqrt(gradient @ change)
        if singular or not (gap < previous and at.deviance[0] < deviance + _LEAST_RISE):
            return best, step
        stopping.log(step, gap)
        best, start = start, start - entries.symmetric(change)
        if guarded.any() and not is_positive_definite((start + padding)[:, guarded]):
            return best, step
        rate = gap / previous
        if step and gap < _NEAR and (rate > _SCORING_RATE or gap * rate < stopping.tol):
            return start, step + 1
        deviance, previous = at.deviance[0], gap
    return best, max(min(stopping.max_iter - 1, _FAR_STEPS), 0)


class _Climbs(NamedTuple):
    """Where some climbs ended. One that ran off toward a singular matrix has infinite deviance."""

    problems: Array
    deviance: Array
    noise: Array
    places: Array
    converged: Array
    n_iter: Array
    gap: Array
    left_saddle: Array
    violation: Array
    components: Array
    ranks: Array
    coef: Array
    coef_covariance: Array


class Search:
    """The climbs that have been made on an objective, under a `restriction` if there is one."""

    def __init__(
        self,
        objective: Objective,
        stack: tuple[int, ...],
        stopping: Stopping,
        restriction: Restriction | None = None,
    ) -> None:
        self.objective, self._stopping, self._restriction = objective, stopping, restriction
        self.stack, self.everything = stack, np.arange(math.prod(stack))
        self._rounds: list[_Climbs] = []

    def climb(
        self, problems: Array, starts: Array, radius: float = np.inf, nudged: bool = False
    ) -> None:
        """Climb from whitened `starts` (starts, len(problems) or 1, terms, d, d).

        `nudged` starts are moved off any symmetry, from where no precise climb ends on a saddle.
        That spares the check of the curvature.
        """
        if not len(problems):
            return
        shape = self.objective.entries.shape
        flat = np.broadcast_to(starts, (len(starts), len(problems), *shape)).reshape(-1, *shape)
        tiled, stopping = np.tile(problems, len(starts)), self._stopping
        if nudged and stopping.tol <= _PRECISE:
            flat, stopping = _nudged(flat, self.objective), stopping._replace(check_curvature=False)
        with np.errstate(all="ignore"):  # A problem outside the model is only marked.
            spent = 0
            if nudged and self._restriction is None and self.objective.data.size < _CHEAP:
                flat, spent = _scored(self.objective, flat, stopping)
            point = ConePoint(self.objective, tiled, flat)
            if self._restriction is None:
                point, progress = ascend(
                    point, stopping._replace(max_iter=stopping.max_iter - spent), radius
                )
                progress.n_iter[:] = np.minimum(progress.n_iter + spent, stopping.max_iter)
                violation = np.zeros(len(flat))
            else:
                point, progress, violation = ascend_under(point, self._restriction, stopping)
            lost = ~progress.converged & (point.collapsed | ~(point.condition < _ILL_CONDITIONED))
            deviance = np.where(lost | ~np.isfinite(point.value), np.inf, point.deviance)
            fit = (*point.cleaned(), point.coef, point.coef_covariance)
            climbs = _Climbs(
                tiled, deviance, point.noise, point.whitened, *progress, violation, *fit
            )
        for start in range(0, len(flat), len(problems)):
            self._rounds.append(_Climbs(*(each[start : start + len(problems)] for each in climbs)))

    @property
    def met_saddle(self) -> bool:
        """Whether a climb has left a saddle, whose other side may lead to another maximum."""
        return any(climbs.left_saddle.any() for climbs in self._rounds)

    def lacking(self) -> Array:
        """Return the problems for which no climb has found a maximum."""
        found = np.zeros(len(self.everything), dtype=bool)
        for climbs in self._rounds:
            found[climbs.problems] |= np.isfinite(climbs.deviance)
        return self.everything[~found]

    def best(self) -> ComponentMaximum:
        """Return each problem's highest maximum. Raise if a lone problem has none."""
        climbs = self._rounds[0]
        if len(self._rounds) > 1:
            climbs = _Climbs(*map(np.concatenate, zip(*self._rounds, strict=True)))
        if not self.stack:
            return self._only(climbs)
        # The first round covers every problem, and stands in where a later one does not.
        table, start = np.tile(self.everything, (len(self._rounds), 1)), 0
        for row, each in zip(table, self._rounds, strict=True):
            row[each.problems] = start + np.arange(len(each.problems))
            start += len(each.problems)
        with np.errstate(invalid="ignore"):
            best = table[highest(climbs.deviance[table], climbs.converged[table]), self.everything]
        deviance = np.where(climbs.converged[best], climbs.deviance[best], np.nan)
        return ComponentMaximum(
            climbs.components[best],
            climbs.ranks[best],
            climbs.coef[best],
            climbs.coef_covariance[best],
            deviance,
            Verdict(),
        )

    def _only(self, climbs: _Climbs) -> ComponentMaximum:
        found = np.flatnonzero(np.isfinite(climbs.deviance))
        if not len(found):
            raise NoMaximumError
        nearly_met = climbs.violation[found] <= max(np.sqrt(_MET), self._stopping.tol)
        if nearly_met.any():
            found = found[nearly_met]
        elif (climbs.n_iter[found] < self._stopping.max_iter).all():
            raise InfeasibleError
        progress = Progress(climbs.converged, climbs.n_iter, climbs.gap, climbs.left_saddle)
        # Places are compared in units of the variances, or of the residual if that is larger.
        places = climbs.places[found]
        places = places / np.maximum(np.abs(places).max(axis=(0, 2, 3), keepdims=True), 1.0)
        index, verdict = choose(
            climbs.deviance[found],
            places,
            [progress.verdict(each) for each in found.tolist()],
            climbs.noise[found].min(),
            self._stopping.tol,
        )
        best = found[index]
        bounds = np.flatnonzero(climbs.ranks[best] < self.objective.entries.orders)
        return ComponentMaximum(
            climbs.components[best],
            climbs.ranks[best],
            climbs.coef[best],
            climbs.coef_covariance[best],
            climbs.deviance[best],
            verdict._replace(
                bounds=tuple(bounds.tolist()), violation=float(climbs.violation[best])
            ),
        )
