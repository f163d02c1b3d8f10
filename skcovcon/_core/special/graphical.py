"""Zeros in the precision of one complete sample: Dempster's covariance selection.

The deviance ``trace(K @ S) - log det K`` is convex in the precision K. Its minimum has a closed
form if the graph is chordal. Leading axes of the matrices are independent problems.
"""

from typing import Any, Self

import numpy as np

from ..constrained.steps.iterate import COARSEST_RESOLUTION, COLLAPSE, GAP_ROUNDING, VALUE_ROUNDING
from ..constrained.steps.large import WELL_CONDITIONED, FreeEntries, single
from ..constrained.structures import FIXED, Ties
from ..gaussian import ILL_CONDITIONED
from ..linalg import Array, Cholesky, diagonal, outer, symmetrize
from ..newton import minimize
from ..outcome import MAX_ORDER, Progress, Stopping
from ..stacks import Stacked, cached

# A stack with at most this many parameters shares one exact preconditioner.
_MOST_SHARED = 1000


def earlier_neighbours(edges: Array) -> list[Array] | None:
    """Order a chordal graph so that each variable's earlier neighbours are all joined.

    Returns those neighbours followed by the variable, or None if no such order exists. This
    is Tarjan and Yannakakis's maximum cardinality search; `edges` includes the diagonal.
    """
    counts, done, families = np.zeros(len(edges)), np.zeros(len(edges), dtype=bool), []
    for _ in range(len(edges)):
        variable = int(np.argmax(np.where(done, -1, counts)))
        neighbours = np.flatnonzero(edges[variable] & done)
        if not edges[neighbours][:, neighbours].all():
            return None
        families.append(np.append(neighbours, variable))
        counts, done[variable] = counts + edges[variable], True
    return families


def fit_graphical(
    ties: Ties, covariances: Array, stopping: Stopping
) -> tuple[Array, Progress] | None:
    """Fit (b, p, p) sample covariances, with the zeros of `ties`; NaN if there is no maximum.

    Returns None for an ill-conditioned problem, which needs the exact metric of the general solver.
    """
    count, p, _ = covariances.shape
    with np.errstate(all="ignore"):
        scales = outer(np.sqrt(diagonal(covariances)))
        correlations = covariances / scales
    families = earlier_neighbours((ties.labels != FIXED).reshape(p, p))
    if families is not None:
        precisions, unbounded = _from_regressions(correlations, families)
        fitted = symmetrize(Cholesky(precisions, strict=False).precision) * scales
        return np.where(unbounded[:, None, None], np.nan, fitted), Progress.closed_form(count)
    free, has_fallback = FreeEntries(ties, p), ties.size <= MAX_ORDER
    start = np.tile(ties.locate(np.eye(p).ravel(), scales), (count, 1))
    totals = free.sums(correlations)
    point = _Precision(free, totals, start, ILL_CONDITIONED if has_fallback else COLLAPSE)
    if count > 1 and ties.size <= _MOST_SHARED:
        point = point.around_average(stopping)
    top, progress = minimize(point, stopping, scoring_rate=np.inf)
    if has_fallback and not progress.converged.all():
        return None
    unbounded = np.isinf(top.value) | (top.collapsed & ~progress.converged)
    fitted = symmetrize(top.cholesky.precision) * scales
    return np.where(unbounded[:, None, None], np.nan, fitted), progress


def _from_regressions(correlations: Array, families: list[Array]) -> tuple[Array, Array]:
    """Regress each variable on its earlier neighbours; return the precisions and the failures."""
    residuals, failed = np.zeros_like(correlations), np.zeros(len(correlations), dtype=bool)
    for step, family in enumerate(families):
        cholesky = Cholesky(correlations[:, family[:, None], family], strict=False)
        residuals[:, step, family] = cholesky.whitener[:, -1]
        failed |= np.isinf(cholesky.log_determinant) | (cholesky.inflation > COLLAPSE)
    return residuals.mT @ residuals, failed


class _Precision(Stacked):
    """The free entries of precisions, for correlations that have these `totals` over them."""

    shared = ("_inverse",)

    def __init__(self, free: FreeEntries, totals: Array, parameters: Array, limit: float) -> None:
        self._limit = limit
        self._inverse: Array | None = None
        self._free, self._totals, self._parameters = free, totals, parameters
        self.cholesky = Cholesky(free.dense(parameters.take(free.labels, axis=1)), strict=False)
        value = np.vecdot(totals, parameters) - self.cholesky.log_determinant
        self.value = np.where(np.isfinite(value), value, np.inf)

    def around_average(self, stopping: Stopping) -> Self:
        """Move alike problems to the fit of their average, whose Hessian then preconditions all."""
        free, count = self._free, len(self.value)
        average = type(self)(
            free, self._totals.mean(axis=0)[None], self._parameters[:1], self._limit
        )
        top, progress = minimize(average, stopping, scoring_rate=np.inf)
        if not progress.converged[0]:
            return self
        hessian = top.take(np.zeros(free.size, dtype=int)).hessian(np.eye(free.size))
        moved = type(self)(free, self._totals, top._parameters.repeat(count, axis=0), self._limit)
        moved._inverse = Cholesky(symmetrize(hessian), strict=False).precision
        return moved

    @cached
    def gradient(self) -> Array:
        """The sample's totals minus the fitted ones."""
        return np.asarray(self._totals - self._free.sums(self.cholesky.precision))

    @property
    def noise(self) -> Array:
        """The rounding error of the deviance."""
        return np.asarray(
            VALUE_ROUNDING * np.vecdot(np.abs(self._totals) + 1, np.abs(self._parameters))
        )

    @property
    def resolution(self) -> Array:
        """The optimality gap that rounding may leave."""
        rounding = GAP_ROUNDING * self._free.p * self.cholesky.inflation
        return np.asarray(np.minimum(rounding, COARSEST_RESOLUTION))

    @property
    def collapsed(self) -> Array:
        """Whether the variance inflation has passed the limit."""
        return np.asarray(self.cholesky.inflation > self._limit)

    @property
    def probe(self) -> Array:
        """Zero, since the deviance is convex."""
        return np.zeros_like(self._parameters)

    @cached
    def _working(self) -> tuple[Array, Array]:
        """The precisions and the covariances, in the precision that they need."""
        pair = self.cholesky.matrices, self.cholesky.precision
        if self.cholesky.condition > WELL_CONDITIONED:
            return pair
        return single(pair[0]), single(pair[1])

    @cached
    def _graph(self) -> Any:
        return self._free.matrices(self._free.of(self._working[0]))

    def precondition(self, gradient: Array) -> Array:
        """Apply the inverse information of a free matrix, which is no less than the graph's."""
        if self._inverse is not None:
            return np.asarray(gradient @ self._inverse)
        shares = self._free.multiplicity
        return np.asarray(
            self._free.between(self._graph, gradient / shares, self._working[0]) / shares
        )

    def hessian(self, step: Array) -> Array:
        """Multiply by the Hessian, which does not depend on the data."""
        return self._free.between(self._working[1], step, self._working[1])

    information = hessian

    def moved(self, step: Array) -> Self:
        """Take the steps."""
        moved = type(self)(self._free, self._totals, self._parameters + step, self._limit)
        moved._inverse = self._inverse
        return moved
