"""The likelihood ratio, Wald and score statistics of one model within another."""

import math
from typing import NamedTuple

import numpy as np

from ..gaussian import Data
from ..linalg import Array
from ..outcome import Refits, Stopping
from .asymptotics import score_statistic, tangent_distance, wald_statistic
from .maximum import refit
from .model import Model
from .search import stack_size

# A draw is refitted until it is this many standard errors from its maximum. A likelihood ratio
# errs by half the square of that, so for it the distance grows with the root of the observed one,
# to the second limit. The error is then 0.02% of that statistic, or 0.001.
_FINE, _COARSE, _RELATIVE = 2e-3, 0.05, 0.02
# If more than this share of the draws exceed the observed statistic, the few that further
# starts could lower would change no conclusion. Otherwise the nearest get them, up to that share.
_FEW_EXCEED, _MOST_RECHECKED = 0.15, 0.03
# Larger stacks are no faster for each draw, and leave less to share among workers.
_MOST_DRAWS = 250


class Comparison(NamedTuple):
    """A statistic of the `null` model within the `alternative`; `free` restricts nothing."""

    null: Model
    alternative: Model
    free: Model
    statistic: str
    stopping: Stopping
    df: int

    def stack_size(self, data: Data) -> int:
        """Return how many draws to refit at once."""
        return min(stack_size(data, self.null), _MOST_DRAWS)

    def observed(self, data: Data, null: Array, alternative: Array) -> float:
        """Return the statistic of the data, given both fitted points; NaN if a refit fails."""
        fits = [
            Refits(each[None], data.likelihood(*self.null.space.unpack(each[None])).deviances)
            for each in (null, alternative)
        ]
        # A larger model that fits worse has missed its highest maximum.
        larger = fits[1] if fits[1].deviances[0] <= fits[0].deviances[0] else None
        return float(self._of(data, fits[0], larger, self.stopping)[0])

    def drawn(self, stack: Data, count: int, start: Array, observed: float) -> Array:
        """Return the statistics of draws, NaN for a failure, starting from the null's old fit.

        A higher maximum of the null lowers a statistic, so only the draws that exceed the
        `observed` one are worth further starts. With the alternative it is the other way round.
        """
        stopping, moments = self.stopping.for_draws(), stack.moments
        fewest = moments.by_group(moments.counts, -1).min()
        distance = _FINE
        if self.statistic == "lr":
            distance = min(max(_RELATIVE * math.sqrt(max(observed, 0.0)), _FINE), _COARSE)
        stopping = stopping._replace(tol=max(stopping.tol, distance / math.sqrt(fewest)))
        null = refit(self.null, stack, np.tile(start, (count, 1)), stopping)
        larger = None
        if self.alternative.covariance.multimodal and self.statistic != "score":
            larger = self._highest_alternative(stack, null, start, observed, stopping)
        statistics = self._of(stack, null, larger, stopping)
        above = np.flatnonzero(statistics >= observed)
        if 0 < len(above) <= math.ceil(_FEW_EXCEED * count):
            above = above[np.argsort(statistics[above])[: math.ceil(_MOST_RECHECKED * count)]]
            some = stack.take(above)
            better = refit(self.null, some, null.points[above], stopping, thorough=True)
            if (better.deviances < null.deviances[above] - distance**2).any():
                statistics[above] = self._of(some, better, larger and larger.take(above), stopping)
        return statistics

    def _highest_alternative(
        self, stack: Data, null: Refits, start: Array, observed: float, stopping: Stopping
    ) -> Refits:
        """Refit it, with further starts for the draws that those could lift to `observed`."""
        starts = np.where(np.isnan(null.deviances)[:, None], start, null.points)
        larger = refit(self.alternative, stack, starts, stopping)
        doubtful = ~np.isnan(larger.deviances)
        if self.statistic == "lr":  # No model fits better than the unrestricted one.
            highest = refit(self.free, stack, starts, stopping)
            doubtful &= null.deviances - larger.deviances < observed
            doubtful &= ~(null.deviances - highest.deviances < observed)
        if doubtful.any():
            points = larger.points[doubtful]
            better = refit(self.alternative, stack.take(doubtful), points, stopping, thorough=True)
            larger.points[doubtful], larger.deviances[doubtful] = better
        return larger

    def _of(self, data: Data, null: Refits, larger: Refits | None, stopping: Stopping) -> Array:
        fitted = ~np.isnan(null.deviances)
        if larger is not None:
            fitted &= ~np.isnan(larger.deviances)
        if not fitted.all():
            statistics = np.full(len(fitted), np.nan)
            if fitted.any():
                some = larger and larger.take(fitted)
                statistics[fitted] = self._of(data.take(fitted), null.take(fitted), some, stopping)
            return statistics
        if self.statistic == "score":
            return score_statistic(self.alternative, data, null.points)
        if larger is None:
            larger = refit(self.alternative, data, null.points, stopping)
            return self._of(data, null, larger, stopping)
        if self.statistic == "lr":
            return np.asarray(null.deviances - larger.deviances)
        statistics = np.full(len(fitted), np.nan)
        if self.alternative is self.free:
            statistics = wald_statistic(self.null, self.free, data, larger.points, self.df)
        if (rest := np.isnan(statistics)).any():
            points = larger.points[rest], null.points[rest]
            statistics[rest] = tangent_distance(self.null, self.free, data.take(rest), *points)
        return statistics
