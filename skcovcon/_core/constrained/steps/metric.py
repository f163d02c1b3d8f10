"""The Fisher metric of a parametrisation, as a matrix ``W`` for each problem.

``W @ W.T`` is the inverse information: exactly for `DenseMetric`, and from above for
`CongruenceMetric`. So ``W.T`` whitens a gradient, and ``W`` turns the result into the scoring
step. Arguments are (b, m), or (b, r, m) for several at once.
"""

from typing import Literal, Protocol

import numpy as np

from ...gaussian import ILL_CONDITIONED
from ...linalg import (
    Array,
    Cholesky,
    diagonal,
    outer,
    row_times,
    times,
)
from ...outcome import TooLargeError
from ...stacks import Stacked
from ..structures import Ties
from .information import covariance_matrix, is_stationary, mean_matrix
from .jacobian import Derivative, Jacobian

MetricKind = Literal["fast", "exact", "dense"]

# Beyond this many parameters, a well-conditioned pattern is faster without a matrix.
_MATRIX_FREE_SIZE = 400
# The FFT beats matrix products from this many lags and variables on.
_FFT_LAGS, _FFT_VARIABLES = 9, 41


class Metric(Protocol):
    """A linear map ``W`` from `width` whitened coordinates to parameters."""

    width: int

    def step(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""

    def whiten(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""


class PartMetric(Metric, Protocol):
    """The metric of the means or of the covariances."""

    def variances(self, derivative: Derivative) -> Array:
        """Return the diagonal of ``J @ W @ W.T @ J.T`` for the first problem."""


class DenseMetric(Stacked):
    """A metric held as matrices (b, m, width). A parameter that is held still has a zero column."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.width = matrix, matrix.shape[-1]

    def step(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""
        return row_times(whitened, self.matrix.mT)

    def whiten(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""
        return row_times(gradients, self.matrix)

    def ranks(self) -> Array:
        """Return the number of directions in which each problem can move."""
        return np.asarray(np.count_nonzero(self.matrix.any(axis=-2), axis=-1))

    def variances(self, derivative: Derivative) -> Array:
        """Return the variance of each entry."""
        return derivative.variances(self.matrix[0].T)


def _for_rows(values: Array, rows: Array) -> Array:
    """Give each problem's `values` an axis for its several `rows`, if it has several."""
    return values if rows.ndim == 2 else values[:, None]


class CongruenceMetric(Stacked):
    """The metric of free covariances, ``U -> L @ U @ L.T``, averaged onto the parameters.

    It needs no matrix, and is exact when the structure restricts nothing.
    """

    def __init__(self, lower: Array, derivative: Derivative) -> None:
        self._derivative, self._lower = derivative, lower
        self.width = derivative.structure.n_entries
        self._weights = outer(1 / np.vecdot(lower, lower)).reshape(len(lower), -1)
        totals = derivative.squares(self._weights)
        self._scales = 1 / np.where(totals > 0, totals, np.inf)

    def _transform(self, flat: Array, lower: Array) -> Array:
        matrices, lower = flat.reshape(*flat.shape[:-1], *lower.shape[1:]), _for_rows(lower, flat)
        return np.asarray((lower @ matrices @ lower.mT).reshape(flat.shape))

    def step(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""
        entries = _for_rows(self._weights, whitened) * self._transform(whitened, self._lower)
        return np.asarray(_for_rows(self._scales, whitened) * self._derivative.backward(entries))

    def whiten(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""
        entries = self._derivative.forward(_for_rows(self._scales, gradients) * gradients)
        return self._transform(_for_rows(self._weights, gradients) * entries, self._lower.mT)

    def variances(self, derivative: Derivative) -> Array:
        """Return the textbook variances of sample covariances."""
        scaled = self._lower[0] @ self._lower[0].mT
        return np.asarray((outer(diagonal(scaled)) + scaled**2).ravel() / 2)


class FreeMeansMetric(Stacked):
    """The metric of unrestricted means, ``u -> L @ u``."""

    def __init__(self, lower: Array) -> None:
        self._lower, self.width = lower, lower.shape[1] * lower.shape[2]

    def _transform(self, flat: Array, lower: Array) -> Array:
        vectors = flat.reshape(*flat.shape[:-1], *lower.shape[1:3])
        return times(_for_rows(lower, flat), vectors).reshape(flat.shape)

    def step(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""
        return self._transform(whitened, self._lower)

    def whiten(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""
        return self._transform(gradients, self._lower.mT)

    def variances(self, derivative: Derivative) -> Array:
        """Return the textbook variances of sample means."""
        return np.asarray(np.vecdot(self._lower[0], self._lower[0]).ravel())


class JointMetric(Stacked):
    """The metrics of the means and covariances side by side: the two are orthogonal."""

    def __init__(self, mean: PartMetric, covariance: PartMetric) -> None:
        self.mean, self.covariance = mean, covariance
        self.width = mean.width + covariance.width

    def step(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""
        if not (middle := self.mean.width):
            return self.covariance.step(whitened)
        parts = self.mean.step(whitened[..., :middle]), self.covariance.step(whitened[..., middle:])
        return np.concatenate(parts, axis=-1)

    def whiten(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""
        if not (middle := self.mean.width):
            return self.covariance.whiten(gradients)
        first, second = gradients[..., :middle], gradients[..., middle:]
        return np.concatenate([self.mean.whiten(first), self.covariance.whiten(second)], axis=-1)


def basis_steps(metric: Metric, count: int) -> Array:
    """Return the (count, width, m) steps along every whitened coordinate."""
    return metric.step(np.broadcast_to(np.eye(metric.width), (count, metric.width, metric.width)))


def fisher_metric(
    jacobian: Jacobian,
    cholesky: Cholesky,
    counts: Array,
    weights: Array,
    kind: MetricKind = "fast",
    barrier: Array | None = None,
) -> JointMetric:
    """Return the metric of complete data with these `counts` and `weights` in each group.

    `kind` is ``"fast"`` for a preconditioner, ``"exact"`` for inference, or ``"dense"`` for
    an exact one that is no wider than the parameters. A `barrier` adds to the diagonal of
    the covariance parameters' information.
    """
    mean = _mean_metric(jacobian.mean, cholesky, 2 * counts)
    structure, (k, p) = jacobian.model.covariance, jacobian.model.space
    tied, size = isinstance(structure, Ties), structure.size
    free = tied and size == k * p * (p + 1) // 2
    stationary = size >= _FFT_LAGS and p >= _FFT_VARIABLES and is_stationary(structure, k, p)
    large = tied and size > _MATRIX_FREE_SIZE and not stationary and kind == "fast"
    if kind == "dense" or not (free or (large and cholesky.condition < ILL_CONDITIONED)):
        try:
            matrix = covariance_matrix(jacobian.covariance, cholesky, weights, stationary, barrier)
            return JointMetric(mean, DenseMetric(matrix))
        except TooLargeError:
            if kind != "fast":
                raise
    lower = cholesky.lower / weights[:, None, None] ** 0.25
    return JointMetric(mean, CongruenceMetric(lower, jacobian.covariance))


def _mean_metric(derivative: Derivative, cholesky: Cholesky, weights: Array) -> PartMetric:
    (count, k, p, _), structure = cholesky.lower.shape, derivative.structure
    if structure.size == 0:
        return DenseMetric(np.zeros((count, 0, 0)))
    scales = np.sqrt(weights)[:, None, None]
    if isinstance(structure, Ties) and structure.size == k * p:
        return FreeMeansMetric(cholesky.lower / scales)
    return DenseMetric(mean_matrix(derivative, cholesky, scales))
