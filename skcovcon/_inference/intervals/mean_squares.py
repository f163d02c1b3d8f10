"""Intervals for variances, covariances and their ratios, with no resampling.

To first order an estimate is ``T - N``, the difference of two independent sums of mean squares.
Each is taken for a multiple of a chi-square variable, and the ends are those of Ting and
others (1990). A ratio ``A / B`` gets every ``r`` for which the interval of ``A - r B`` holds
zero. The result is exact where the estimate is one mean square, or a ratio of two.
docs/intervals.md has the derivation.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._core.linalg import Array, Cholesky, symmetrize, times
from ..._core.quantities import Quantities, expansion

# The eigenvalues for all intervals of a call may take this many operations: some 50 ms.
_MOST_WORK = 1e7
# A matrix costs at least as much as one of this order, for the call alone.
_LEAST_ORDER = 8
# The products of all pairs of directions may hold this many numbers, which takes as long.
_MOST_PRODUCTS = 3_000_000
# The directions have unit information, so one with less than this moves no mean square.
_NO_INFORMATION = 1e-9
# The work grows with the square of the number of mean squares that are kept apart.
_MOST_APART = 8
# Beyond this many standard errors from its limit, an entry's law is normal to all purposes.
_NORMAL = 1e4
# Fewer degrees of freedom than this make a chi-square quantile underflow.
_LEAST_DOF = 0.1
# A ratio with no upper limit is sought up to this multiple of its estimate.
_FAR = 1e6
# The search for the end of a ratio stops at this share of a standard error.
_PRECISION = 1e-9
_MOST_STEPS = 60


class MeanSquares(NamedTuple):
    """A table of independent mean squares that carries, or imitates, a fit's information."""

    point: Array  # An estimate without the bias of ML.
    directions: Array  # (r, n): independent changes whose squares sum to its covariance.
    expected: Callable[[Array], Array]  # Linear, from points (..., n) to (..., strata, p, p).
    dof: Array  # (strata,)
    free_point: Array | None = None  # The estimate that ignores the bounds, if it touches any.
    gap_inflation: float = 1.0  # A factor for the variance that gaps add to an estimate.


class _Parts(NamedTuple):
    """The independent terms (m, terms) of T and of N, with their degrees of freedom."""

    positive: Array
    positive_dof: Array
    negative: Array
    negative_dof: Array

    def shortfall(self, level: float) -> Array:
        """Return how far the lower end of ``T - N`` lies below its estimate."""
        tail = (1 - level) / 2
        dof = np.maximum([self.positive_dof, self.negative_dof], _LEAST_DOF).round(8)
        # Quantiles are slow, and the entries of a large matrix share a few.
        pairs = dof[0, :, :, None] + 1j * dof[1, :, None, :]
        distinct, which = np.unique(pairs.ravel(), return_inverse=True)
        first, second = distinct.real, distinct.imag
        down = 1 - first / special.chdtri(first, tail)
        up = second / special.chdtri(second, 1 - tail) - 1
        # This term makes the end zero exactly when the F test of T = N is at its critical value.
        critical = special.fdtri(first, second, 1 - tail)
        cross = ((critical - 1) ** 2 - (down * critical) ** 2 - up**2) / critical
        down, up, cross = (each[which].reshape(pairs.shape) for each in (down, up, cross))
        squared = (down[..., 0] * self.positive) ** 2 + (up[:, 0] * self.negative) ** 2
        squared += self.positive * times(cross, self.negative)
        return np.asarray(np.sqrt(np.maximum(squared.sum(axis=-1), 0)))

    def negated(self) -> "_Parts":
        """Return the parts of ``N - T``."""
        return _Parts(*self[2:], *self[:2])


class _Geometry:
    """The table at one point: how each direction changes the whitened mean squares."""

    def __init__(self, table: MeanSquares, point: Array) -> None:
        self._table, self.point = table, point
        self._changes = Cholesky(table.expected(point)).whiten(table.expected(table.directions))

    def _flat(self, matrices: Array) -> Array:
        """Return whitened changes as vectors, whose inner product is the information."""
        weighted = matrices * np.sqrt(self._table.dof / 2)[:, None, None]
        return np.asarray(weighted.reshape(*matrices.shape[:-3], -1))

    @cached_property
    def _root(self) -> Array:
        """The combinations of the directions that have unit information, as rows."""
        flat = self._flat(self._changes)
        values, vectors = np.linalg.eigh(flat @ flat.T)
        return np.asarray((vectors / np.sqrt(np.where(values > _NO_INFORMATION, values, np.inf))).T)

    @cached_property
    def covariance(self) -> Array:
        """The covariance that the table implies along the directions; if it is exact, identity."""
        return np.asarray(self._root.T @ self._root)

    @cached_property
    def excess(self) -> Array:
        """What that covariance gains because the weights of the data are themselves estimated.

        It is the part of the products of two changes that leaves the model, and so is zero
        wherever the fit has a closed form.
        """
        if len(self._root) * self._changes.size > _MOST_PRODUCTS:
            return np.zeros_like(self._root)
        unit = np.tensordot(self._root, self._changes, 1)
        products, tangents = self._flat(symmetrize(unit[:, None] @ unit)), self._flat(unit)
        outside = (products - products @ tangents.T @ tangents).reshape(len(unit), -1)
        return np.asarray(self._root.T @ (outside @ outside.T) @ self._root)

    @cached_property
    def _pooling(self) -> Array:
        """The (strata, terms) degrees of freedom with which the mean squares enter each term.

        Those with expectations of their own stay apart, since pooling one of few degrees of
        freedom with one of many would hide how much larger it may be.
        """
        _, strata, p, _ = self._changes.shape
        free = np.count_nonzero(self._root.any(axis=1)) == strata * p * (p + 1) // 2
        return (
            np.diag(self._table.dof) if free and strata <= _MOST_APART else self._table.dof[:, None]
        )

    def parts(self, slopes: Array, efficiency: Array, spent_dof: Array | float = 0.0) -> _Parts:
        """Split the estimates with these (m, r) slopes, by the signs of their quadratic forms."""
        forms = np.tensordot(slopes @ self.covariance, self._changes, 1) / 2
        weights, fields = np.linalg.eigvalsh(forms), []
        for side in (np.maximum(weights, 0), np.maximum(-weights, 0)):
            total, squares = (each.sum(axis=-1) @ self._pooling for each in (side, side**2))
            # A term that is absent takes any degrees of freedom, as long as they are moderate.
            dof = np.divide(total**2, squares, out=np.full(total.shape, 10.0), where=squares > 0)
            fields += [total, dof * efficiency[:, None] - np.reshape(spent_dof, (-1, 1))]
        return _Parts(*fields)


class Pivots:
    """The intervals that a table of mean squares gives."""

    def __init__(self, table: MeanSquares) -> None:
        self.table = table

    @cached_property
    def _fitted(self) -> _Geometry:
        return _Geometry(self.table, self.table.point)

    @cached_property
    def _free(self) -> _Geometry:
        point = self.table.free_point
        return self._fitted if point is None else _Geometry(self.table, point)

    def affords(self, count: int) -> bool:
        """Say whether this many intervals are worth their eigenvalues."""
        strata, p, _ = self.table.expected(self.table.point).shape
        return bool(count * strata * max(p, _LEAST_ORDER) ** 3 <= _MOST_WORK)

    def interval(self, quantities: Quantities, level: float) -> Array:
        """Return the (2, m) ends, within the quantities' range."""
        method = self._difference if quantities.denominator is None else self._ratio
        estimate, ends = method(self._free, quantities, level)
        # Beyond its bound a variance could get an empty interval, and a correlation has none.
        unusable = np.isnan(estimate)
        if quantities.denominator is None:
            unusable |= estimate < quantities.lower
        if unusable.any() and self._free is not self._fitted:
            ends = np.where(unusable, method(self._fitted, quantities, level)[1], ends)
        return np.asarray(np.clip(ends, quantities.lower, quantities.upper))

    def _parts(self, geometry: _Geometry, slopes: Array, spent_dof: Array | float = 0.0) -> _Parts:
        """Split estimates, with fewer degrees of freedom if they vary more than the table says."""
        implied = np.vecdot(slopes @ self._fitted.covariance, slopes)
        actual = np.vecdot(slopes, slopes)
        actual += (self.table.gap_inflation - 1) * np.maximum(actual - implied, 0)
        actual += np.vecdot(slopes @ self._fitted.excess, slopes)
        efficiency = np.divide(implied, actual, out=np.ones_like(actual), where=actual > 0)
        return geometry.parts(slopes, efficiency, spent_dof)

    def _difference(
        self, geometry: _Geometry, quantities: Quantities, level: float
    ) -> tuple[Array, Array]:
        estimate, slopes = expansion(quantities.numerator, geometry.point, self.table.directions)
        return estimate, _ends(estimate, self._parts(geometry, slopes), level)

    def _ratio(
        self, geometry: _Geometry, quantities: Quantities, level: float
    ) -> tuple[Array, Array]:
        assert quantities.denominator is not None
        (top, top_slopes), (bottom, bottom_slopes) = (
            expansion(each, geometry.point, self.table.directions)
            for each in (quantities.numerator, quantities.denominator)
        )
        defined = (bottom > 0) & np.isfinite(bottom_slopes).all(axis=1)
        bottom = np.where(defined, bottom, 1.0)
        top_slopes, bottom_slopes = (
            np.where(defined[:, None], each / bottom[:, None], 0.0)
            for each in (top_slopes, bottom_slopes)
        )
        estimate, signs = top / bottom, np.array([[1.0], [-1.0]])
        limits = np.array(np.broadcast_arrays(quantities.lower, quantities.upper, estimate)[:2])
        farthest = np.where(np.isfinite(limits), limits, _FAR * np.abs(estimate) * -signs)
        spent_dof = np.tile(np.broadcast_to(quantities.spent_dof, estimate.shape), 2)

        def excess(ratios: Array) -> Array:
            """Return the lower ends of A - r B and of r B - A, positive where r is rejected."""
            slopes = signs[..., None] * (top_slopes - ratios[..., None] * bottom_slopes)
            parts = self._parts(geometry, np.vstack(slopes), spent_dof)
            return np.asarray(signs * (estimate - ratios) - parts.shortfall(level).reshape(2, -1))

        ends = _crossing(excess, np.array([estimate, estimate]), farthest)
        return np.where(defined, estimate, np.nan), np.where(
            defined & (ends != farthest), ends, limits
        )


def _ends(estimate: Array, parts: _Parts, level: float) -> Array:
    return np.array(
        [estimate - parts.shortfall(level), estimate + parts.negated().shortfall(level)]
    )


def _crossing(function: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """Return where functions rise through zero, by the Illinois rule; `outside` if they do not."""
    at_inside, at_outside = function(inside), function(outside)
    size, active = np.abs(at_inside), (at_outside > 0) & (at_inside < 0)
    root, previous = np.where(at_outside > 0, inside, outside), np.zeros(inside.shape)
    for _ in range(_MOST_STEPS):
        if not active.any():
            break
        share = at_inside / np.where(active, at_inside - at_outside, 1.0)
        root = np.where(active, inside + share * (outside - inside), root)
        value = function(root)
        active &= np.abs(value) > _PRECISION * size
        # Halving the value at an end that was kept twice makes the other end move too.
        damping = np.where(value * previous > 0, 0.5, 1.0)
        inside, at_inside = np.where(value < 0, [root, value], [inside, damping * at_inside])
        outside, at_outside = np.where(value < 0, [outside, damping * at_outside], [root, value])
        previous = value
    return root


def pairwise_intervals(entries: Array, scales: Array, errors: Array, level: float) -> Array:
    """Return the ends for covariances, given the products of their variables' deviations.

    This is what `Pivots` gives for a sample covariance, with the degrees of freedom chosen to
    match each entry's standard error. It needs no eigenvalues, so it suits any size.
    """
    scales = np.minimum(np.where(scales > 0, scales, errors), np.abs(entries) + _NORMAL * errors)
    scales = np.maximum(scales, np.abs(entries))
    dof = np.divide(scales**2 + entries**2, errors**2, out=np.ones_like(scales), where=errors > 0)
    fields = np.array([(scales + entries) / 2, dof, (scales - entries) / 2, dof])
    parts = _Parts(*fields[..., None])
    return np.where(errors > 0, _ends(entries, parts, level), entries)


def transformed_intervals(
    estimates: Array, errors: Array, quantities: Quantities, level: float
) -> Array:
    """Return Wald intervals on the scale that maps the range to the line: a log or Fisher's z."""
    lower, upper = np.broadcast_arrays(quantities.lower, quantities.upper, estimates)[:2]
    reach = np.array([[-1.0], [1.0]]) * special.ndtri((1 + level) / 2) * errors
    with np.errstate(all="ignore"):
        above, below = estimates - lower, upper - estimates
        odds = above / below * np.exp(reach / above + reach / below)
        ends = np.select(
            [np.isinf(lower) | (above <= 0) | (below <= 0), np.isinf(upper)],
            [estimates + reach, lower + above * np.exp(reach / above)],
            upper - (upper - lower) / (1 + odds),
        )
    return np.asarray(np.clip(ends, lower, upper))
