"""Sums of several patterns, whose parameters cannot be read off the entries."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ...linalg import RANK_TOLERANCE, Array, diagonal, diagonal_matrix, outer, sum_by_label, times
from ...stacks import Stacked
from ..structures import Bounds, Structure
from .products import Products

# Least squares stops after this many rounds, or when an undamped step gains less than this.
_MAX_ROUNDS, _STALLED = 200, 1e-4
# A sum of squared relative misfits below this is rounding, and below that is close enough.
_REPRODUCED, _CLOSE = 1e-28, 1e-14
# Marquardt's damping: where it starts, its range, and the factor by which it changes.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING, _EASING = 1e-3, 1e-14, 1e6, 8.0
# This many of the guesses are tried first, and also serve as rival starts.
_RIVALS = 6
# In natural units, how far the extended fit may pass a limit.
_BEYOND = 0.01
# Besides the first row, the entries up to this many columns from the diagonal are fitted.
_SKETCH_LAGS = 3


class Sum(Structure):
    """The same `Products` in each of k groups, located by least squares.

    `guess` maps one group's (..., p * p) entries to several parameters (..., g, size). The first
    parameter is a correlation, and the entries are linear or quadratic in the others.
    """

    linear, multimodal = False, True

    def __init__(self, single: Products, k: int, guess: Callable[[Array], Array]) -> None:
        assert single.bounds is not None
        self._single, self._k, self._guess = single, k, guess
        self.size, self.n_entries = k * single.size, k * single.n_entries
        parameters, lower, upper, mirrored, positions = single.bounds
        self.bounds = Bounds(
            self._repeated(parameters, single.size),
            np.tile(lower, k),
            np.tile(upper, k),
            np.tile(mirrored, k),
            self._repeated(positions, single.n_entries),
        )

    def _repeated(self, indices: Array, stride: int) -> Array:
        return np.asarray((stride * np.arange(self._k)[:, None] + indices).ravel())

    def _by_group(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self._k, -1)

    @property
    def pattern(self) -> tuple[Array, Array]:
        """The single group's pattern, repeated."""
        single, (entries, parameters) = self._single, self._single.pattern
        return self._repeated(entries, single.n_entries), self._repeated(parameters, single.size)

    def entries(self, parameters: Array) -> Array:
        """Return the entries."""
        return self._single.entries(self._by_group(parameters)).reshape(*parameters.shape[:-1], -1)

    def slopes(self, parameters: Array) -> Array:
        """Return the slopes."""
        return self._single.slopes(self._by_group(parameters)).reshape(*parameters.shape[:-1], -1)

    def curvature(self, parameters: Array, gradient: Array) -> Array:
        """Put the groups' curvatures on the diagonal."""
        blocks = self._single.curvature(self._by_group(parameters), self._by_group(gradient))
        whole: Array = np.einsum("...gij,gh->...gihj", blocks, np.eye(self._k))
        return whole.reshape(*parameters.shape, -1)

    def rivals(self, entries: Array) -> Iterator[Array]:
        """Yield the first guesses."""
        for each in np.moveaxis(self._guess(self._by_group(entries)), -2, 0)[:_RIVALS]:
            yield each.reshape(*entries.shape[:-1], -1)

    @cached_property
    def _sketch(self) -> tuple[Array, Products]:
        """Enough entries to tell the parameters: the first row and the nearest diagonals."""
        p = math.isqrt(self._single.n_entries)
        kept = np.triu(np.tri(p, k=_SKETCH_LAGS, dtype=bool))
        kept[0] = True
        return np.flatnonzero(kept), self._single.only(np.flatnonzero(kept))

    def locate(self, entries: Array, units: Array, extended: bool = False) -> Array:
        """Return the best of several least-squares fits.

        The `extended` one goes on a little beyond the limits, so that it can be differentiated.
        """
        whole, (positions, single) = entries.reshape(-1, self._single.n_entries), self._sketch
        goals, scales = whole[:, positions], units.reshape(whole.shape)[:, positions]
        with np.errstate(all="ignore"):
            guesses = self._guess(whole).swapaxes(0, 1)
            fits = _best_fit(single, guesses[:_RIVALS], goals, scales)
            if (missed := fits.misfit > _CLOSE).any():
                others = _best_fit(single, guesses[:, missed], goals[missed], scales[missed])
                fits = fits.updated(missed, others)
            if extended and (outside := fits.misfit > RANK_TOLERANCE**2).any():
                beyond = fits.take(outside).improved(int(outside.sum()), _BEYOND)
                fits = fits.updated(outside, beyond)
        return fits.parameters.reshape(*entries.shape[:-1], -1)


def _best_fit(single: Products, guesses: Array, goals: Array, scales: Array) -> "_Fit":
    """Return the closest of the fits from guesses (g, b, size)."""
    count, repeated = len(goals), (np.tile(each, (len(guesses), 1)) for each in (goals, scales))
    fits = _Fit(single, np.concatenate(guesses), *repeated).improved(count, 0.0)
    return fits.take(fits.misfit.reshape(-1, count).argmin(axis=0) * count + np.arange(count))


class _Fit(Stacked):
    """Parameters (b, size) of one group, and how far their entries are from the `goals`."""

    def __init__(self, single: Products, parameters: Array, goals: Array, scales: Array) -> None:
        self._single, self.parameters, self._goals, self._scales = single, parameters, goals, scales
        self._residuals = (single.entries(parameters) - goals) / scales
        self.misfit = np.fmin(np.vecdot(self._residuals, self._residuals), np.inf)

    def _stepped(self, damping: Array | float, slack: float, first_moves: bool) -> "_Fit":
        """Take Levenberg and Marquardt's step, to at most a natural `slack` beyond the limits."""
        single, old, bounds = self._single, self.parameters, self._single.bounds
        assert bounds is not None
        entries, owners = single.pattern
        slots, size = owners * single.n_entries + entries, single.size * single.n_entries
        slopes = sum_by_label(slots, single.slopes(old), size).reshape(*old.shape, -1)
        slopes /= self._scales[:, None]
        gradient, beyond = times(slopes, self._residuals), np.full(old.shape, slack)
        beyond[:, 1:] *= self._scales.min(axis=1, keepdims=True)
        lower, upper = np.full(old.shape, -np.inf), np.full(old.shape, np.inf)
        lower[:, bounds.parameters], upper[:, bounds.parameters] = bounds.around(
            old[:, bounds.parameters]
        )
        lower, upper = (lower - beyond, upper + beyond) if slack else (lower, upper)
        free = old != np.where(gradient > 0, lower, upper)
        free[:, 0] &= first_moves
        normal = slopes @ slopes.mT * outer(free)
        normal += diagonal_matrix(np.where(diagonal(normal) > 0, damping * diagonal(normal), 1.0))
        step = np.linalg.solve(normal, np.where(free, gradient, 0.0)[..., None])[..., 0]
        return _Fit(single, np.clip(old - step, lower, upper), self._goals, self._scales)

    def improved(self, count: int, slack: float) -> "_Fit":
        """Iterate until one fit reproduces each of the `count` goals, or all have stalled."""
        fits, damping = self, np.full(len(self.misfit), _FIRST_DAMPING)
        going = np.isfinite(self.misfit)
        for _ in range(_MAX_ROUNDS):
            solved = fits.misfit.reshape(-1, count).min(axis=0) <= _REPRODUCED
            going &= ~np.resize(solved, len(going))
            if not going.any():
                break
            old, moving = fits.take(going), going.copy()
            # Refitting the others after each move of the first straightens a curved valley.
            new = old._stepped(damping[going, None], slack, True)._stepped(
                _LEAST_DAMPING, slack, False
            )
            kept, used = new.misfit < old.misfit, damping[going]
            damping[going] = np.where(
                kept, np.maximum(used / _EASING, _LEAST_DAMPING), used * _EASING
            )
            stalled = (new.misfit > (1 - _STALLED) * old.misfit) & (used <= _FIRST_DAMPING**2)
            going[going], moving[moving] = np.where(kept, ~stalled, used < _MOST_DAMPING), kept
            if kept.any():
                fits = fits.updated(moving, new.take(kept))
        return fits
