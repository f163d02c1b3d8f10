"""Mardia's kurtosis within groups, from an excerpt of the rows that is small for any data."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from .linalg import Array, correlation, is_negligible, standard_deviations

Sums: TypeAlias = tuple[float, float, float]

# These many rows and columns show heavy tails clearly, and cost a fraction of a millisecond.
_MOST_ROWS, _MOST_COLUMNS = 1000, 8
# Groups are left out rather than thinned below this many rows, which would hide their tails.
_ROWS_PER_GROUP = 50
# Tails are heavy if the excess kurtosis is this many standard errors, which normal samples reach
# less than once in 100, and also this large, which inflates a statistic by 8%.
_CLEAR, _HARMFUL = 4.0, 0.25
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Kurtosis:
    """The `sums` are of fourth powers of Mahalanobis distances, and their normal mean and variance.

    Most fits are never tested, so a function may stand in until the sums are needed. A pickle
    needs them, and so holds no rows.
    """

    def __init__(self, sums: Sums | Callable[[], Sums] = (0.0, 0.0, 0.0)) -> None:
        self._sums = sums

    def __reduce__(self) -> tuple[type["Kurtosis"], tuple[Sums]]:
        return Kurtosis, (self.sums,)

    @classmethod
    def merged(cls, parts: Sequence["Kurtosis"]) -> "Kurtosis":
        """Return the kurtosis within disjoint sets of rows."""
        total, mean, variance = np.sum([part.sums for part in parts], axis=0).tolist()
        return cls((total, mean, variance))

    @property
    def sums(self) -> Sums:
        """The total, its mean and its variance."""
        sums = self._sums
        self._sums = sums = sums() if callable(sums) else sums
        return sums

    @property
    def excess(self) -> float:
        """The excess kurtosis of each variable, if the law is elliptical.

        Sample covariances then vary about ``1 + excess / 3`` times as much as under the normal.
        """
        total, mean, _ = self.sums
        return 3 * (total / mean - 1) if mean else 0.0

    @property
    def is_heavy(self) -> bool:
        """Whether the tails are clearly heavier than the normal's, by enough to matter."""
        total, mean, variance = self.sums
        return self.excess > _HARMFUL and (total - mean) ** 2 > _CLEAR**2 * variance


@lru_cache(maxsize=8)
def _spread(n: int, count: int) -> Array:
    """Choose up to `count` of `n` positions: one in each stretch, out of step with any period."""
    if n <= count:
        return np.arange(n)
    starts = np.arange(count + 1) * n // count
    offsets = np.arange(count) * _GOLDEN_RATIO % 1 * (starts[1:] - starts[:-1])
    return np.asarray(starts[:-1] + offsets.astype(int))


def _chosen_rows(n: int, group: Array | None) -> Array:
    if group is None or n <= _MOST_ROWS:
        return _spread(n, _MOST_ROWS)
    n_groups = int(group.max()) + 1
    kept = max(_MOST_ROWS // _ROWS_PER_GROUP, n_groups * _MOST_ROWS // n)
    if kept >= n_groups:
        return _spread(n, _MOST_ROWS)
    members = np.flatnonzero(group < kept)
    return np.asarray(members[_spread(len(members), _MOST_ROWS)])


def _by_cell(values: Array, group: Array | None, weights: Array) -> tuple[Array, Array]:
    """Return (cells, rows, q) values and their weights, for each group and pattern of gaps.

    Gaps are zeros, and so are the weights of the rows that pad the smaller cells.
    """
    gaps = np.isnan(values)
    if gaps.any():
        values, patterns = np.where(gaps, 0.0, values), gaps @ (1 << np.arange(values.shape[1]))
        group = patterns if group is None else patterns + (group.astype(int) << _MOST_COLUMNS)
    elif group is None:
        return values[None], weights[None]
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    ends = sizes.cumsum()
    useful = sizes > (~gaps[order[ends - 1]]).sum(axis=1) + 2
    ends, sizes = ends[useful, None], sizes[useful, None]
    ranks = np.arange(sizes.max(initial=1))
    members = order[ends - 1 - np.minimum(ranks, sizes - 1)]
    return values.take(members, axis=0), np.where(ranks < sizes, weights[members], 0.0)


def measure_kurtosis(rows: Array, group: Array | None, weights: Array | None) -> Kurtosis:
    """Measure rows, in which NaN is a gap and no weight is zero. Small data are used whole."""
    chosen = _chosen_rows(len(rows), group)
    columns = _spread(rows.shape[1], _MOST_COLUMNS)
    values = rows[:, columns] if len(chosen) == len(rows) else rows[chosen[:, None], columns]
    group, weights = (None if each is None else each[chosen] for each in (group, weights))
    return Kurtosis(partial(_mardia, values, group, weights))


def _mardia(values: Array, group: Array | None, weights: Array | None) -> Sums:
    values, weights = _by_cell(values, group, np.ones(len(values)) if weights is None else weights)
    shares = (weights / weights.sum(axis=1, keepdims=True))[:, None, :]
    deviations = values - values[:, :1]
    deviations -= shares @ deviations
    covariances = (deviations.mT * shares) @ deviations
    variances, axes = np.linalg.eigh(correlation(covariances))
    spanned = ~is_negligible(variances)
    axes /= standard_deviations(covariances)[..., None]
    whitened = deviations @ (axes / np.sqrt(np.where(spanned, variances, np.inf))[:, None, :])
    distances = np.einsum("cij,cij->ci", whitened, whitened)
    # Repeating a row makes the kurtosis no more certain, so weights count by Kish's size.
    n, q = 1 / (shares[:, 0] ** 2).sum(axis=1), spanned.sum(axis=1)
    n = np.where(n.round() > q + 2, n, 0.0)
    # Mardia's exact moments for a normal sample.
    spread = (n - 3) * (n - q - 1) * (n - q + 1) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    return (
        float(n @ (shares[:, 0] * distances**2).sum(axis=1)),
        float(n @ (q * (q + 2) * (n - 1) / (n + 1))),
        float(n**2 @ (8 * q * (q + 2) * spread)),
    )
