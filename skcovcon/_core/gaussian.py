"""The Gaussian log-likelihood of sufficient statistics, and its derivatives."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .linalg import Array, Cholesky, inner, outer, symmetrize, times

LOG_TWO_PI = float(np.log(2 * np.pi))


def deviance(factor: Cholesky, scatter: Array, weights: Array) -> Array:
    """Return minus twice the log-likelihood of each scatter matrix, without ``log(2 pi)``."""
    return np.asarray(weights * factor.log_determinant + inner(factor.precision, scatter))


def log_likelihood(total_deviance: float, n_values: float) -> float:
    """Turn the deviance of `n_values` scalar observations into a log-likelihood."""
    return float(-(total_deviance + n_values * LOG_TWO_PI) / 2)


def divergence(fitted: Array, free: Array, weights: Array) -> Array:
    """Return the likelihood ratio statistic of `fitted` against `free`, summed over groups."""
    ratios = np.linalg.eigvalsh(Cholesky(fitted).whiten(free))
    return np.asarray((weights * (ratios - 1 - np.log(ratios)).sum(axis=-1)).sum(axis=-1))


def row_deviances(rows: Array, means: Array, covariances: Array) -> Array:
    """Return the (n, k) deviance of each row under each group; NaN is a gap."""
    observed = ~np.isnan(rows)
    patterns = observed[:1] if observed.all() else np.unique(observed, axis=0)
    deviances = np.empty((len(rows), len(means)))
    for pattern in patterns:
        members = (observed == pattern).all(axis=1)
        values, factor = rows[members][:, pattern], Cholesky(covariances[:, pattern][:, :, pattern])
        for group, mean in enumerate(means[:, pattern]):
            whitened = (values - mean) @ factor.whitener[group].T
            deviances[members, group] = factor.log_determinant[group] + (whitened**2).sum(axis=1)
    return deviances


class Sample(NamedTuple):
    """Sufficient statistics of groups of rows, with a cell for each pattern of gaps.

    Cells are sorted by group, so complete data have exactly one cell for each group.
    Entries that a cell does not observe are zero.
    """

    group: Array  # (cells,)
    observed: Array  # (cells, p), boolean
    counts: Array  # (cells,)
    dof: Array  # (cells,), the degrees of freedom of the scatter
    means: Array  # (cells, p)
    scatter: Array  # (cells, p, p), about the cell's mean
    restricted: bool = False

    @property
    def complete(self) -> bool:
        """Whether every row has every variable."""
        return bool(np.count_nonzero(self.observed) == self.observed.size)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of groups and of variables."""
        return int(self.group[-1]) + 1, self.observed.shape[1]

    @property
    def weights(self) -> Array:
        """The divisor of each scatter matrix: rows for ML, degrees of freedom for REML."""
        return self.dof if self.restricted else self.counts

    def by_group(self, values: Array) -> Array:
        """Sum an array over the cells of each group."""
        if len(values) == self.shape[0]:
            return values
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        return np.asarray(np.add.reduceat(values, starts, axis=0))

    def select(self, group: int) -> Self:
        """Return the sample of one group."""
        cells = self.group == group
        fields = {name: getattr(self, name)[cells] for name in self._fields[1:-1]}
        return self._replace(group=np.zeros(cells.sum(), dtype=int), **fields)

    def available_means(self) -> Array:
        """Return each group's mean of the values present, of shape (k, p)."""
        if self.complete:
            return self.means
        present = self.counts[:, None] * self.observed
        totals, counts = self.by_group(present * self.means), self.by_group(present)
        # A group that lacks a variable altogether borrows the others' mean.
        overall = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), np.finfo(float).tiny)
        return np.where(counts > 0, totals / np.where(counts > 0, counts, 1.0), overall)

    def spread(self, means: Array) -> Array:
        """Return each cell's scatter about its group's row of `means`."""
        offsets = (self.means - means[self.group]) * self.observed
        if not offsets.any():
            return self.scatter
        return np.asarray(self.scatter + outer(self.counts[:, None] * offsets, offsets))

    def covariances(self, means: Array) -> Array:
        """Return each group's covariance about `means`, with gaps filled by the mean."""
        present = self.by_group(self.weights[:, None] * self.observed)
        divisors = outer(np.sqrt(np.where(present > 0, present, 1.0)))
        if self.complete:
            divisors = np.where(self.weights > 0, self.weights, 1.0)[:, None, None]
        return np.asarray(self.by_group(self.spread(means)) / divisors)

    def marginals(self, covariances: Array) -> Array:
        """Return each cell's covariance, padded with the identity where it has gaps."""
        if self.complete:
            return covariances
        return np.where(outer(self.observed), covariances[self.group], np.eye(self.shape[1]))

    def log_likelihood(self, total_deviance: float) -> float:
        """Add the constants, which for REML include the determinant of the design."""
        design = self.shape[1] * np.log(self.counts).sum() if self.restricted else 0.0
        return log_likelihood(total_deviance + design, self.weights @ self.observed.sum(axis=1))


class Likelihood:
    """The deviance of a sample at given means (k, p) and covariances (k, p, p).

    Derivatives come as a pair: with respect to the means, and to the covariances.
    """

    def __init__(self, sample: Sample, means: Array, covariances: Array) -> None:
        self.sample = sample
        self.factor = Cholesky(sample.marginals(covariances))
        self.spread = sample.spread(means)
        self.deviance = float(deviance(self.factor, self.spread, sample.weights).sum())
        self._means = means
        self._weights = sample.weights[:, None, None]
        self._counts = sample.counts[:, None]
        self._precision = self._masked(self.factor.precision)

    def _masked(self, matrices: Array) -> Array:
        return matrices if self.sample.complete else matrices * outer(self.sample.observed)

    def _by_cell(self, matrices: Array) -> Array:
        return matrices if len(matrices) == len(self.spread) else matrices[self.sample.group]

    @cached_property
    def _excess(self) -> Array:
        return np.asarray(self._weights * self._masked(self.factor.matrices) - self.spread)

    @cached_property
    def misfit(self) -> Array:
        """Expected minus observed scatter of each cell, in whitened coordinates."""
        return self.factor.whiten(self._excess)

    @cached_property
    def _pull(self) -> Array:
        return times(self._precision, self.sample.means - self._means[self.sample.group])

    @cached_property
    def _slope(self) -> Array:
        if self.factor.condition < 1e3:
            return symmetrize(self._precision @ self._excess @ self._precision)
        # Going through the whitened misfit keeps the digits of ill-conditioned matrices.
        return symmetrize(self.factor.whitener.mT @ self.misfit @ self.factor.whitener)

    @cached_property
    def bend(self) -> Array:
        """The matrix ``B`` for which the Hessian maps ``V`` to ``precision @ V @ B``."""
        return np.asarray(self._weights * self._precision - 2 * self._slope)

    def _summed(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        return self.sample.by_group(2 * self._counts * means), self.sample.by_group(covariances)

    def gradient(self) -> tuple[Array, Array]:
        """Return the gradient."""
        return self._summed(-self._pull, self._slope)

    def information(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        """Multiply a change of the parameters by the expected Hessian."""
        product = self._precision @ self._by_cell(covariances) @ self._precision
        product *= self._weights
        return self._summed(times(self._precision, self._by_cell(means)), product)

    def hessian(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        """Multiply a change of the parameters by the observed Hessian."""
        shift = times(self._precision, self._by_cell(means))
        stretch = self._precision @ self._by_cell(covariances)
        product = stretch @ self.bend
        if self._pull.any():
            product += outer(2 * self._counts * shift, self._pull)
            shift += times(stretch, self._pull)
        return self._summed(shift, symmetrize(product))
