"""Sufficient statistics of groups of rows, and what a solver asks of any data."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ..linalg import Array, outer
from .density import log_likelihood
from .likelihood import Likelihood, RestrictedWithGaps


class Sample(NamedTuple):
    """Sufficient statistics of groups of rows, with a cell for each pattern of gaps.

    Cells are sorted by group, so complete data have exactly one cell for each group.
    Entries that a cell does not observe are zero. In a stack of samples the means and the
    scatter have a leading axis; so may the counts and `dof`, if each group keeps its total.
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
        """The divisor of each scatter matrix: rows, or for REML with no gaps their dof."""
        return self.dof if self.restricted and self.complete else self.counts

    @property
    def moments(self) -> "Sample":
        """The sample itself; see `Data`."""
        return self

    @property
    def footprint(self) -> int:
        """About the size of the largest array that one problem needs."""
        return int(self.observed.size * self.observed.shape[1])

    def likelihood(self, means: Array, covariances: Array) -> Likelihood:
        """Return the deviance, with its derivatives."""
        if self.restricted and not self.complete:
            return RestrictedWithGaps(self, means, covariances)
        return Likelihood(self, means, covariances)

    def _stacked_fields(self) -> list[str]:
        fields = ["means", "scatter"] if self.means.ndim > 2 else []
        return [*fields, "counts", "dof"] if self.counts.ndim > 1 else fields

    def take(self, rows: Array) -> Self:
        """Return some samples of a stack. A single sample serves any number of problems."""
        fields = {name: getattr(self, name)[rows] for name in self._stacked_fields()}
        return self._replace(**fields) if fields else self

    def join(self, others: Sequence[Self]) -> Self:
        """Return the samples of this stack followed by those of the `others`."""
        fields: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in (self, *others)])
            for name in self._stacked_fields()
        }
        return self._replace(**fields) if fields else self

    def by_group(self, values: Array, axis: int = 0) -> Array:
        """Sum an axis of cells over each group."""
        k = self.shape[0]
        if values.shape[axis] == k:
            return values
        if k == 1:
            return np.asarray(values.sum(axis=axis, keepdims=True))
        return np.asarray(np.add.reduceat(values, np.searchsorted(self.group, range(k)), axis))

    def by_cell(self, values: Array, axis: int) -> Array:
        """Spread an axis of groups over their cells, or leave that to broadcasting."""
        if values.shape[axis] in (1, len(self.group)):
            return values
        return values.take(self.group, axis)

    def select(self, group: int) -> Self:
        """Return the sample of one group."""
        cells = self.group == group
        return self._replace(
            group=np.zeros(cells.sum(), dtype=int),
            observed=self.observed[cells],
            counts=self.counts[..., cells],
            dof=self.dof[..., cells],
            means=self.means[..., cells, :],
            scatter=self.scatter[..., cells, :, :],
        )

    def available_means(self) -> Array:
        """Return each group's mean of the values present, of shape (..., k, p)."""
        if self.complete:
            return self.means
        present = self.counts[..., None] * self.observed
        totals, counts = self.by_group(present * self.means, -2), self.by_group(present, -2)
        # A group that lacks a variable altogether borrows the others' mean.
        everyone = np.maximum(counts.sum(axis=-2, keepdims=True), np.finfo(float).tiny)
        overall = totals.sum(axis=-2, keepdims=True) / everyone
        return np.where(counts > 0, totals / np.where(counts > 0, counts, 1.0), overall)

    def offsets(self, means: Array) -> Array:
        """Return each cell's mean minus its group's row of `means`."""
        return np.asarray((self.means - self.by_cell(means, -2)) * self.observed)

    def spread(self, means: Array) -> Array:
        """Return each cell's scatter about its group's row of `means`."""
        offsets = self.offsets(means)
        if offsets.shape == self.means.shape and not offsets.any():
            return self.scatter
        return np.asarray(self.scatter + outer(self.counts[..., None] * offsets, offsets))

    def covariances(self, means: Array) -> Array:
        """Return each group's covariance about `means`, with gaps filled by the mean."""
        if self.complete:
            divisors = np.where(self.weights > 0, self.weights, 1.0)[..., None, None]
        else:
            present = self.by_group(self.weights[..., None] * self.observed, -2)
            divisors = outer(np.sqrt(np.where(present > 0, present, 1.0)))
        return np.asarray(self.by_group(self.spread(means), -3) / divisors)

    def marginals(self, covariances: Array) -> Array:
        """Return each cell's covariance, padded with the identity where it has gaps."""
        if self.complete:
            return covariances
        return np.where(outer(self.observed), self.by_cell(covariances, -3), np.eye(self.shape[1]))

    def log_likelihood(self, total_deviance: float) -> float:
        """Add the constants, which for REML include the determinant of the design."""
        (k, p), n_values = self.shape, self.weights @ self.observed.sum(axis=1)
        if not self.restricted:
            return log_likelihood(total_deviance, n_values)
        design = p * np.log(self.by_group(self.counts)).sum()
        return log_likelihood(
            total_deviance + design, n_values if self.complete else n_values - k * p
        )


class Data(Protocol):
    """What the constrained solver maximises: one data set, or a stack of them."""

    @property
    def moments(self) -> Sample:
        """The sizes and gaps, with moments to start from."""

    @property
    def footprint(self) -> int:
        """About the size of the largest array that one problem needs."""

    def likelihood(self, means: Array, covariances: Array) -> Likelihood:
        """Return the deviance at means (b, k, p) and covariances (b, k, p, p)."""

    def take(self, rows: Array) -> Self:
        """Return some of a stack. A single data set serves any number of problems."""

    def join(self, others: Sequence[Self]) -> Self:
        """Return this stack followed by the `others`."""
