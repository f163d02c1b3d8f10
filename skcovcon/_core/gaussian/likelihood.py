"""The deviance of a sample as a function of the means and covariances, with its derivatives."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Self

import numpy as np

from ..linalg import Array, Cholesky, diagonal, diagonal_matrix, outer, symmetrize, times
from ..stacks import Stacked, cached
from .density import deviance

if TYPE_CHECKING:
    from .sample import Sample


# Beyond this variance inflation, products with the precision lose digits that whitening keeps.
ILL_CONDITIONED = 1e3
# A group's Hessian is worth a table if that is at most this many times the size of its cells,
# and there are at most that many variables.
_MANY_CELLS, _FEW_VARIABLES = 4, 16


# A change of the means, or None if they are not parameters, and one of the covariances.
Change = tuple[Array | None, Array]


class Likelihood(Stacked):
    """The deviance of a sample at means (..., k, p) and covariances (..., k, p, p).

    It is infinite where a covariance is not positive definite. Derivatives come as a pair:
    with respect to the means, and to the covariances. docs/models/constrained.md has them.
    """

    def __init__(self, sample: "Sample", means: Array, covariances: Array) -> None:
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
        self, sample: "Sample", precision: Array, curvature: Array, residuals: Array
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


class RestrictedWithGaps(Likelihood):
    """The deviance plus the log-determinant of the means' information, per row of each group.

    That term does not involve the means. They stay parameters, and the minimum over them is
    the restricted deviance.
    """

    def __init__(self, sample: "Sample", means: Array, covariances: Array) -> None:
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
