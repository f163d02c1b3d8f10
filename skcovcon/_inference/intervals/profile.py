"""Profile-likelihood intervals, corrected for the sample size by simulation.

An end is where the signed root of the likelihood ratio reaches a cutoff. In large samples that
is a normal quantile. In small ones it comes from data simulated at the uncorrected end, which
allows for the bias and the skewness of the estimate. docs/intervals.md has the derivation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..._core.linalg import Array
from ..._core.penalty import Penalty
from ..._input.alerts import warn
from ..fit import Fit

# The penalty's curvature over the profile's. The fit then misses its target by about 3%.
_STIFFNESS = 30.0
# A Newton step on the signed root that is shorter than this errs by about 1e-4, and is the last.
_CLOSE = 0.02
# The law of the signed root changes slowly, so draws may come from this far off an end.
_NEARBY = 0.4
# An end that moves less than this many standard errors has met the edge of the parameter space,
# and one farther away than the reciprocal is infinite.
_AT_REST = 1e-6
_MOST_STEPS = 40
# A bracket of this many standard errors that Newton's method leaves holds a jump or an edge.
_NARROW = 2e-3
# A draw's estimate that is this close to the tested value is, like it, on an edge.
_SAME_EDGE = 5e-3
# Draws are refitted in stacks that hold about this many parameters.
_STACK_ENTRIES = 200_000


class Profile:
    """The profile of each output of a function, on both sides: a stack of 2 m problems.

    On the lower side the outputs are negated, so that every search runs upward.
    """

    def __init__(self, fit: Fit, function: Callable[[Array], Array], errors: Array) -> None:
        self._fit, self._outputs = fit, function
        self._errors = np.tile(errors, 2)
        top, (self._least,) = fit.refit(None, fit.point[None])
        if np.isnan(self._least):
            raise ValueError("The likelihood has no maximum to profile. Use calibration='wald'.")
        self._estimates = self._function(top)[0]
        # The latest point of each profile, with its signed root and that root's slope.
        self.points = np.tile(top, (len(self._errors), 1))
        self.values, self._roots = self._estimates.copy(), np.zeros(len(self._errors))
        self._slopes = 1 / self._errors
        self.cut_short = np.zeros(len(self._errors), dtype=bool)
        self._farthest_draws = np.full(len(self._errors), -np.inf)

    def _function(self, points: Array) -> Array:
        outputs = self._outputs(points)
        return np.hstack([-outputs, outputs])

    def _evaluate(self, points: Array, which: Array) -> Array:
        """Return one output for each point; NaN for a failed refit."""
        values, found = np.full(len(points), np.nan), np.isfinite(points).all(axis=1)
        if found.any():
            values[found] = self._function(points[found])[np.arange(found.sum()), which[found]]
        return values

    def ends(self, cutoffs: Array, tolerance: float = _CLOSE) -> Array:
        """Return the (2, m) ends at which the signed roots equal the `cutoffs` (2 m,).

        Newton's method is kept between the farthest value inside and the nearest outside.
        """
        within = self._roots < cutoffs
        inside = np.where(within, self.values, self._estimates)
        outside = np.where(within, np.inf, self.values)
        ends, active = inside.copy(), np.ones(len(cutoffs), dtype=bool)
        self.cut_short = ~active
        blocked = ~active  # Whether `outside` is only a value that no refit reached.
        for _ in range(_MOST_STEPS):
            shortfall = cutoffs - self._roots
            guesses = self.values + shortfall / self._slopes
            close = active & (np.abs(shortfall) < np.minimum(tolerance, cutoffs / 4))
            ends[close], active = guesses[close], active & ~close
            if not active.any():
                break
            between = (guesses > inside) & (guesses < outside)
            guesses, before = np.where(between, guesses, (inside + outside) / 2), self.values.copy()
            moved = self._move(np.flatnonzero(active), guesses, cutoffs, inside)
            within = moved & (self._roots < cutoffs)
            beyond = active & ~within
            inside[within], blocked[beyond] = self.values[within], ~moved[beyond]
            outside[beyond] = np.where(moved, self.values, guesses)[beyond]

            at_edge = moved & (np.abs(self.values - before) < _AT_REST * self._errors)
            at_jump = active & (outside - inside < _NARROW * self._errors) & ~between
            endless = within & (self.values - self._estimates > self._errors / _AT_REST)
            ends[active], ends[endless] = inside[active], np.inf
            # An edge is usually a round number, such as 1, which rounding should not overstep.
            ends[at_edge] = [float(f"{each:.12g}") for each in self.values[at_edge]]
            # What a draw's estimate has passed is no edge, but a kink that stops the refits.
            passed = self._farthest_draws > self.values + _SAME_EDGE * self._errors
            self.cut_short |= (at_jump & blocked) | (at_edge & passed)
            active &= ~(at_edge | at_jump | endless)
        self.cut_short |= active
        return np.asarray(ends.reshape(2, -1) * [[-1.0], [1.0]] + 0.0)

    def _move(self, rows: Array, guesses: Array, cutoffs: Array, inside: Array) -> Array:
        """Refit some problems near their guesses, and mark those that moved.

        A refit that falls back behind `inside` has been pulled past an edge, and is not kept.
        """
        stiffness = _STIFFNESS * self._slopes[rows] ** 2
        targets = guesses[rows] + (cutoffs * self._slopes)[rows] / stiffness
        penalty = Penalty(self._function, rows, targets, stiffness)
        refits = self._fit.refit(None, self.points[rows], penalty)
        values = self._evaluate(refits.points, rows)
        roots = np.sqrt(np.maximum(refits.deviances - self._least, 0))
        # At the minimum the deviance rises as fast as the penalty falls.
        slopes = stiffness * (targets - values) / np.maximum(roots, _AT_REST)
        slopes = np.where(slopes > 0, slopes, self._slopes[rows] / 4)
        moved = np.zeros(len(guesses), dtype=bool)
        moved[rows] = kept = np.isfinite(roots) & (values > (inside - _NARROW * self._errors)[rows])
        self.points[moved], self.values[moved] = refits.points[kept], values[kept]
        self._roots[moved], self._slopes[moved] = roots[kept], slopes[kept]
        return moved

    def simulated_roots(self, generator: np.random.Generator, count: int) -> Array:
        """Return (2 m, count) signed roots of data drawn at the latest points; NaN if failed.

        Only a draw whose estimate is nearer to ours can reject, so the others are left at 0.
        """
        which = np.repeat(np.arange(len(self.points)), count)
        size = max(_STACK_ENTRIES // self.points.shape[1], 1)
        chunks = (which[start : start + size] for start in range(0, len(which), size))
        roots = np.concatenate([self._draw_roots(generator, each) for each in chunks])
        return roots.reshape(-1, count)

    def _draw_roots(self, generator: np.random.Generator, which: Array) -> Array:
        fit, starts, tested = self._fit, self.points[which], self.values[which]
        draws: Any = fit.draw(generator, starts)
        free = fit.refit(draws, starts)
        estimates, failed = self._evaluate(free.points, which), np.isnan(free.deviances)
        np.fmax.at(self._farthest_draws, which[~failed], estimates[~failed])
        shortfall, roots = tested - estimates, np.where(failed, np.nan, 0.0)
        near = np.flatnonzero(shortfall > _SAME_EDGE * self._errors[which])
        if len(near):
            # The root is steeper at an edge than anywhere else, so the secant sets the scale.
            reach = np.maximum(self.values - self._estimates, self._errors)[which[near]]
            stiffness = _STIFFNESS * (np.maximum(self._roots[which[near]], 1.0) / reach) ** 2
            penalty = Penalty(self._function, which[near], tested[near], stiffness)
            held = fit.refit(draws.take(near), starts[near], penalty)
            missed = tested[near] - self._evaluate(held.points, which[near])
            # On a parabola, the penalised rise is the full one times the share that is covered.
            rise = held.deviances + stiffness * missed**2 - free.deviances[near]
            covered = np.clip(1 - missed / shortfall[near], 0.5, 1.0)
            roots[near] = np.sqrt(np.maximum(rise, 0) / covered)
        return roots


def _normal_cutoffs(roots: Array, level: float) -> Array:
    """Return the quantiles of normal laws that match the roots' share and size above zero."""
    count, positive = np.isfinite(roots).sum(axis=1), (roots > 0).sum(axis=1)
    center = special.ndtri((positive + 0.5) / (count + 1))  # The mean, in standard deviations.
    density = np.exp(-(center**2) / 2) / np.sqrt(2 * np.pi)
    second_moment = (1 + center**2) * special.ndtr(center) + center * density
    spread = np.sqrt(np.nanmean(roots**2, axis=1) / second_moment)
    # Student's quantile allows for the error of a spread that half of the draws have estimated.
    return np.asarray(spread * (center + special.stdtrit(count / 2, (1 + level) / 2)))


def profile_interval(
    fit: Fit,
    function: Callable[[Array], Array],
    errors: Array,
    level: float,
    generator: np.random.Generator,
    n_draws: int,
    *,
    empirical: bool = False,
) -> Array:
    """Return the (2, m) ends for a function of stacked points, with these standard errors.

    `n_draws` at each end correct the cutoff: by their mean and spread, or if `empirical` by
    their own quantile.
    """
    profile = Profile(fit, function, errors)
    cutoffs = np.full(2 * len(errors), special.ndtri((1 + level) / 2))
    if n_draws:
        profile.ends(cutoffs, _NEARBY)
        simulated = _simulated_cutoffs(
            profile.simulated_roots(generator, n_draws), level, empirical
        )
        # Where the draws never leave an edge, they say nothing of the cutoff.
        cutoffs = np.where(simulated > 0, simulated, cutoffs)
    ends = profile.ends(cutoffs)
    if profile.cut_short.any():
        warn(
            "The interval may be too short: an end is only the farthest value that a refit "
            "reached. That happens where fun is not smooth: for a correlation if the data allow a "
            "variance to be zero, and for an eigenvalue if they allow it to equal the next."
        )
    return ends


def _simulated_cutoffs(roots: Array, level: float, empirical: bool) -> Array:
    failed, n_draws = np.isnan(roots).sum(axis=1), roots.shape[1]
    if (failed == n_draws).any():
        raise ValueError("Every refit of simulated data failed. Use calibration='wald'.")
    if failed.max() > (1 - level) / 2 * n_draws:  # Fewer cannot fill the tail that matters.
        warn(
            f"{failed.sum()} of {roots.size} refits failed (the likelihood had no maximum, or "
            "max_iter was too small), so the interval's correction is unreliable."
        )
    if empirical:
        return np.asarray(np.nanquantile(roots, (1 + level) / 2, axis=1, method="weibull"))
    return _normal_cutoffs(roots, level)
