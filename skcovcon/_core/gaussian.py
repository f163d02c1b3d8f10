"""The Gaussian log-likelihood of sufficient statistics, and its derivatives."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .linalg import Array, Cholesky, diagonal, diagonal_matrix, inner, outer, symmetrize, times
from .stacks import Stacked, cached

LOG_TWO_PI = float(np.log(2 * np.pi))
# Beyond this variance inflation, products with the precision lose digits that whitening keeps.
ILL_CONDITIONED = 1e3
# A group's Hessian is worth a table if that is at most this many times the size of its cells,
# and there are at most that many variables.
_MANY_CELLS, _FEW_VARIABLES = 4, 16


def deviance(cholesky: Cholesky, scatter: Array, weights: Array) -> Array:
    """Return minus twice the log-likelihood of each scatter matrix, without ``log(2 pi)``."""
    return np.asarray(weights * cholesky.log_determinant + inner(cholesky.precision, scatter))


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
        values, cholesky = (
            rows[members][:, pattern],
            Cholesky(covariances[:, pattern][..., pattern]),
        )
        for group, mean in enumerate(means[:, pattern]):
            whitened = (values - mean) @ cholesky.whitener[group].T
            deviances[members, group] = cholesky.log_determinant[group] + (whitened**2).sum(axis=1)
    return deviances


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

    def likelihood(self, means: Array, covariances: Array) -> "Likelihood":
        """Return the deviance, with its derivatives."""
        if self.restricted and not self.complete:
            return _RestrictedWithGaps(self, means, covariances)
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

    def likelihood(self, means: Array, covariances: Array) -> "Likelihood":
        """Return the deviance at means (b, k, p) and covariances (b, k, p, p)."""

    def take(self, rows: Array) -> Self:
        """Return some of a stack. A single data set serves any number of problems."""

    def join(self, others: Sequence[Self]) -> Self:
        """Return this stack followed by the `others`."""


# A change of the means, or None if they are not parameters, and one of the covariances.
Change = tuple[Array | None, Array]


class Likelihood(Stacked):
    """The deviance of a sample at means (..., k, p) and covariances (..., k, p, p).

    It is infinite where a covariance is not positive definite. Derivatives come as a pair:
    with respect to the means, and to the covariances. docs/models/constrained.md has them.
    """

    def __init__(self, sample: Sample, means: Array, covariances: Array) -> None:
        self.sample, self.means, self._complete = sample, means, sample.complete
        marginals = covariances if self._complete else sample.marginals(covariances)
        self.cholesky = Cholesky(marginals, strict=False)
        self.precision = self._masked(self.cholesky.precision)
        # Means that are not parameters are removed beforehand, which spares their terms.
        self._centered = not (np.count_nonzero(means) or np.count_nonzero(sample.means))

    def join(self, others: Sequence[Self]) -> Self:
        """Return these problems followed by those of the `others`."""
        joined = super().join(others)
        joined._centered = all(each._centered for each in (self, *others))
        return joined

    def _masked(self, matrices: Array) -> Array:
        return matrices if self._complete else matrices * outer(self.sample.observed)

    @cached
    def spread(self) -> Array:
        """Each cell's scatter about the means."""
        spread = self.sample.scatter if self._centered else self.sample.spread(self.means)
        shape = self.precision.shape
        if spread.size == self.precision.size:
            return spread.reshape(shape)
        return np.broadcast_to(spread, shape)

    @cached
    def deviances(self) -> Array:
        """The deviance of each problem."""
        total = np.add.reduce(deviance(self.cholesky, self.spread, self.sample.weights), axis=-1)
        return np.asarray(np.fmin(total, np.inf))  # NaN becomes infinity.

    @property
    def deviance(self) -> float:
        """The deviance of a single problem."""
        return float(self.deviances.item())

    @property
    def inflation(self) -> Array:
        """The largest variance inflation of each problem, by which its rounding errors grow."""
        return np.asarray(self.cholesky.inflation.max(axis=-1))

    def _weighted(self, matrices: Array) -> Array:
        return np.asarray(self.sample.weights[..., None, None] * matrices)

    def _excess(self) -> Array:
        excess = self._weighted(self._masked(self.cholesky.matrices))
        excess -= self.spread
        return excess

    @cached
    def misfit(self) -> Array:
        """Expected minus observed scatter of each cell, in whitened coordinates."""
        return self.cholesky.whiten(self._excess())

    @cached
    def _weighted_residual(self) -> Array:
        return times(self.precision, self.sample.offsets(self.means))

    @property
    def distances(self) -> Array:
        """The squared Mahalanobis distance of each cell's mean from its group's."""
        return np.asarray(np.vecdot(self.sample.offsets(self.means), self._weighted_residual))

    @cached
    def _cell_gradient(self) -> Array:
        if not np.count_nonzero(self.cholesky.inflation > ILL_CONDITIONED):
            return np.asarray(self.precision @ self._excess() @ self.precision)
        return symmetrize(self.cholesky.whitener.mT @ self.misfit @ self.cholesky.whitener)

    @cached
    def curvature(self) -> Array:
        """The matrix ``B`` for which the Hessian maps ``V`` to ``precision @ V @ B``."""
        curvature = self._weighted(self.precision)
        curvature -= self._cell_gradient
        curvature -= self._cell_gradient
        return curvature

    def _summed(self, means: Array | None, covariances: Array) -> Change:
        sample = self.sample
        if means is not None:
            means = sample.by_group(2 * sample.counts[..., None] * means, -2)
        return means, covariances if self._complete else sample.by_group(covariances, -3)

    def gradient(self) -> Change:
        """Return the gradient."""
        if self._centered:
            return self.means, self._summed(None, self._cell_gradient)[1]
        return self._summed(-self._weighted_residual, self._cell_gradient)

    def information(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change of the parameters by the expected Hessian."""
        product = self.precision @ self.sample.by_cell(covariances, -3) @ self.precision
        shift = None if means is None else times(self.precision, self.sample.by_cell(means, -2))
        return self._summed(shift, self._weighted(product))

    @cached
    def _summed_hessian(self) -> "_SummedHessian | None":
        (k, p), cells = self.sample.shape, len(self.sample.group)
        if self._complete or p > _FEW_VARIABLES or p * p > _MANY_CELLS * cells / k:
            return None
        return _SummedHessian(self.sample, self.precision, self.curvature, self._weighted_residual)

    def hessian(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change by the observed Hessian. Only the result's symmetric part counts."""
        if (summed := self._summed_hessian) is not None:
            return summed.times(means, covariances)
        stretch = self.precision @ self.sample.by_cell(covariances, -3)
        product = stretch @ self.curvature
        if means is None:
            return self._summed(None, product)
        shift = times(self.precision, self.sample.by_cell(means, -2))
        product += outer(2 * self.sample.counts[..., None] * shift, self._weighted_residual)
        return self._summed(shift + times(stretch, self._weighted_residual), product)


class _SummedHessian(Stacked):
    """Each group's observed Hessian as a table, after which a product involves no cell."""

    def __init__(
        self, sample: Sample, precision: Array, curvature: Array, residuals: Array
    ) -> None:
        (k, p), batch = sample.shape, precision.shape[:-3]
        left, right = (each.reshape(*batch, -1, p * p) for each in (precision, curvature))
        counts = 2 * sample.counts[..., None] + np.zeros((*batch, 1, 1))
        extended = np.concatenate([counts * residuals, counts], axis=-1)
        self._covariances = np.empty((*batch, k, p * p, p * p))
        small = np.empty((*batch, k, p * p, p + 1))
        for group, (first, last) in enumerate(pairwise(sample.group.searchsorted(range(k + 1)))):
            own = left[..., first:last, :].mT
            np.matmul(own, right[..., first:last, :], out=self._covariances[..., group, :, :])
            np.matmul(own, extended[..., first:last, :], out=small[..., group, :, :])
        self._mixed = small[..., :-1].reshape(*batch, k, p, p * p)
        self._means = small[..., -1].reshape(*batch, k, p, p)

    def times(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change of the parameters."""
        batch, p = self._means.shape[:-2], covariances.shape[-1]
        flat = covariances.reshape(*covariances.shape[:-2], p * p)
        product = (flat[..., None, None, :] @ self._covariances.reshape(*batch, p, -1, p))[
            ..., 0, :
        ]
        if means is None:
            return None, product
        # The precision is symmetric, so either of its indices may take the change of the means.
        product += (means[..., None, :] @ self._mixed).reshape(product.shape)
        return times(self._means, means) + times(self._mixed, flat), product


class _RestrictedWithGaps(Likelihood):
    """The deviance plus the log-determinant of the means' information, per row of each group.

    That term does not involve the means. They stay parameters, and the minimum over them is
    the restricted deviance.
    """

    def __init__(self, sample: Sample, means: Array, covariances: Array) -> None:
        super().__init__(sample, means, covariances)
        self._rows = sample.by_group(sample.counts, -1) + np.zeros(covariances.shape[:-2])
        information = sample.by_group(self._weighted(self.precision), -3)
        information += diagonal_matrix(diagonal(information) == 0)  # A mean that has no data.
        self._information = Cholesky(information, strict=False)

    @cached
    def _leverage(self) -> Array:
        """The covariance of the fitted means, summed over each cell's rows."""
        return self._weighted(self._masked(self.sample.by_cell(self._information.precision, -3)))

    @cached
    def spread(self) -> Array:
        """Each cell's scatter about the means, plus what fitting them has absorbed."""
        return np.asarray(self.sample.spread(self.means) + self._leverage)

    @cached
    def deviances(self) -> Array:
        """The deviance of each problem."""
        cells = deviance(self.cholesky, self.sample.spread(self.means), self.sample.counts)
        groups = self._information.log_determinant - self.sample.shape[1] * np.log(self._rows)
        return np.asarray(np.fmin(cells.sum(axis=-1) + groups.sum(axis=-1), np.inf))

    def _through_means(self, covariances: Array) -> Array:
        """Return the part of the Hessian's product that links the cells through their means."""
        sample, errors = self.sample, self._information.precision
        change = errors @ super().information(None, covariances)[1] @ errors
        product = self.precision @ sample.by_cell(change, -3) @ self.precision
        return sample.by_group(self._weighted(product), -3)

    def information(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change of the parameters by the expected Hessian."""
        shift, product = super().information(means, covariances)
        stretch = self.precision @ self.sample.by_cell(covariances, -3) @ self.precision
        absorbed = self.sample.by_group(stretch @ self._leverage @ self.precision, -3)
        return shift, product - 2 * symmetrize(absorbed) + self._through_means(covariances)

    def hessian(self, means: Array | None, covariances: Array) -> Change:
        """Multiply a change by the observed Hessian. Only the result's symmetric part counts."""
        shift, product = super().hessian(means, covariances)
        return shift, product - self._through_means(covariances)
