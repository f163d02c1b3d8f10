"""Climbs from several starts, for one problem or a stack, and the best of them."""

import math
from typing import NamedTuple

import numpy as np

from ...linalg import (
    RANK_TOLERANCE,
    Array,
    correlation,
    generalized_inverse,
    is_negligible,
)
from ...multistart import choose, highest
from ...outcome import InfeasibleError, NoMaximumError, Progress, Stopping, Verdict
from .ascent import MET, PRECISE, ascend, ascend_under, nudge, plain_scoring, projected_scoring
from .cone import ILL_CONDITIONED, ConePoint
from .objective import Objective
from .restriction import Restriction

# Data with fewer numbers than this cost about as much to evaluate as the optimiser to steer.
_CHEAP = 100_000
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
    may_be_flat: bool = False  # A sign that the design confounds some entries.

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
    may_be_flat: Array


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
        if nudged and stopping.tol <= PRECISE:
            flat, stopping = nudge(flat, self.objective), stopping._replace(check_curvature=False)
        with np.errstate(all="ignore"):  # A problem outside the model is only marked.
            spent, lone = 0, nudged and self._restriction is None
            if lone and self.objective.data.size < _CHEAP:
                flat, spent = plain_scoring(self.objective, flat, stopping)
            point = ConePoint(self.objective, tiled, flat)
            if lone and self.objective.entries.size**2 < _CHEAP <= self.objective.data.size:
                point, spent = projected_scoring(point, stopping)
            if self._restriction is None:
                point, progress = ascend(
                    point, stopping._replace(max_iter=stopping.max_iter - spent), radius
                )
                progress.n_iter[:] = np.minimum(progress.n_iter + spent, stopping.max_iter)
                violation = np.zeros(len(flat))
            else:
                point, progress, violation = ascend_under(point, self._restriction, stopping)
            lost = ~progress.converged & (point.collapsed | ~(point.condition < ILL_CONDITIONED))
            deviance = np.where(lost | ~np.isfinite(point.value), np.inf, point.deviance)
            # A plain design is checked as it is read, and a draw has the design of its fit.
            checked = self.stack or self.objective.data.plain
            flat_signs = np.zeros(len(flat), dtype=bool) if checked else point.may_be_flat()
            fit = (*point.cleaned(), point.coef, point.coef_covariance, flat_signs)
            climbs = _Climbs(
                tiled, deviance, point.noise, point.whitened, *progress, violation, *fit
            )
        for start in range(0, len(flat), len(problems)):
            self._rounds.append(_Climbs(*(each[start : start + len(problems)] for each in climbs)))

    @property
    def met_saddle(self) -> bool:
        """Whether a climb has left a saddle, whose other side may lead to another maximum."""
        return any(climbs.left_saddle.any() for climbs in self._rounds)

    @property
    def first_coef(self) -> Array:
        """The coefficients where the first climb ended."""
        return np.asarray(self._rounds[0].coef[0])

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
        nearly_met = climbs.violation[found] <= max(np.sqrt(MET), self._stopping.tol)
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
            bool(climbs.may_be_flat[best]),
        )
