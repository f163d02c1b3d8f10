"""The Fisher metric of a parametrisation, as a matrix ``W`` for each problem.

``W @ W.T`` is the inverse information: exactly for `DenseMetric`, and from above for
`CongruenceMetric`. So ``W.T`` whitens a gradient, and ``W`` turns the result into the scoring
step. Arguments are (b, m), or (b, r, m) for several at once.
"""

from typing import Literal, Protocol

import numpy as np
from scipy import fft, linalg, sparse

from ...gaussian import ILL_CONDITIONED
from ...linalg import (
    Array,
    Cholesky,
    diagonal,
    invert_lower,
    lower_factors,
    outer,
    row_times,
    times,
)
from ...outcome import MAX_ENTRIES, MAX_ORDER, TooLargeError, check_size
from ...stacks import Stacked
from ..structures import Structure, Ties
from .jacobian import CurvedDerivative, Derivative, Jacobian

MetricKind = Literal["fast", "exact", "dense"]

# Beyond this many parameters, a well-conditioned pattern is faster without a matrix.
_MATRIX_FREE_SIZE = 400
# The FFT beats matrix products from this many lags and variables on.
_FFT_LAGS, _FFT_VARIABLES = 9, 41
# Gathering a pair of entries takes as long as this many multiplications in a matrix product,
# and setting up the sparse sums as long as that many.
_GATHER_COST, _SPARSE_SETUP_COST = 25, 1e6
# An information matrix with more variance inflation than this has lost half its digits.
_WORST_INFLATION = 1e8
# A parameter duplicates the others if they leave less than this of its direction. Proportional
# means have such spare parameters; those of a covariance may be that close in earnest.
_SPARE_MEAN, _SPARE_COVARIANCE = 1e-9, 1e-14
_ADVICE = "Use fewer variables, or a constraint with fewer parameters."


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
    stationary = size >= _FFT_LAGS and p >= _FFT_VARIABLES and _is_stationary(structure, k, p)
    large = tied and size > _MATRIX_FREE_SIZE and not stationary and kind == "fast"
    if kind == "dense" or not (free or (large and cholesky.condition < ILL_CONDITIONED)):
        try:
            matrix = _covariance_matrix(jacobian.covariance, cholesky, weights, stationary, barrier)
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
    check_size(k * p * structure.size, MAX_ENTRIES, "derivatives of the means", _ADVICE)
    columns = (derivative.dense if derivative.small else derivative.rows()).mT
    whitened = scales * cholesky.whitener @ columns.reshape(*columns.shape[:-2], k, p, -1)
    whitened = whitened.reshape(count, k * p, -1)
    matrix, inexact = _invert_information(whitened.mT @ whitened)
    for problem in inexact.nonzero()[0]:
        matrix[problem] = _invert_by_qr(whitened[problem], _SPARE_MEAN)
    return DenseMetric(matrix)


def _covariance_matrix(
    derivative: Derivative,
    cholesky: Cholesky,
    weights: Array,
    stationary: bool,
    barrier: Array | None,
) -> Array:
    """Factorise the information, built whichever way is cheapest."""
    (count, k, p, _), size = cholesky.lower.shape, derivative.structure.size
    check_size(size, MAX_ORDER, "covariance parameters", _ADVICE)
    if size == 0:
        return np.zeros((count, 0, 0))
    whitened = information = None
    if isinstance(derivative, CurvedDerivative):
        information = derivative.structure.information(derivative.parameters, cholesky, weights)
    elif stationary or _suits_entrywise(derivative, k, p):
        build = _stationary_information if stationary else _entrywise_information
        information = np.array(
            [
                build(derivative.matrix(i), each, weights)
                for i, each in enumerate(cholesky.precision)
            ]
        )
    if information is None:
        whitened = _whitened_directions(derivative, cholesky, weights)
        information = whitened @ whitened.mT
    if barrier is not None:
        information[:, np.arange(size), np.arange(size)] += barrier
    matrix, inexact = _invert_information(information)
    # The information squares the condition number of the covariance, and QR does not.
    for problem in inexact.nonzero()[0]:
        if whitened is None:
            whitened = _whitened_directions(derivative, cholesky, weights)
        columns = whitened[problem].T
        if barrier is not None:
            columns = np.vstack([columns, np.diag(np.sqrt(barrier[problem]))])
        matrix[problem] = _invert_by_qr(columns, _SPARE_COVARIANCE)
    return matrix


def _suits_entrywise(derivative: Derivative, k: int, p: int) -> bool:
    """Say whether summing over the pairs of moving entries beats whitening every direction."""
    if derivative.small:
        return False
    per_group = np.count_nonzero(np.diff(derivative.matrix(0).indptr)) / (2 * k)
    cost = _GATHER_COST * per_group**2 + _SPARSE_SETUP_COST
    return bool(cost < derivative.structure.size * p**3 and per_group <= MAX_ORDER)


def _whitened_directions(derivative: Derivative, cholesky: Cholesky, weights: Array) -> Array:
    """Return (b, size, n_entries) rows whose products with each other are the information."""
    (count, k, p, _), size = cholesky.lower.shape, derivative.structure.size
    check_size(size * k * p * p, MAX_ENTRIES // 2, "derivatives of covariances", _ADVICE)
    rows = derivative.dense if derivative.small else derivative.rows()
    right = (cholesky.whitener * weights[:, None, None] ** 0.25).mT.copy()
    # A group's directions are piled into one tall matrix, so that one product serves them all.
    piled = rows.reshape(-1, size, k, p * p).swapaxes(1, 2).reshape(-1, k, size * p, p)
    half = (piled @ right).reshape(count, k, size, p, p).mT.reshape(count, k, size * p, p)
    whitened = (half @ right).reshape(count, k, size, p * p)
    return np.asarray(whitened.swapaxes(1, 2).reshape(count, size, -1))


def _entrywise_information(jacobian: sparse.csr_array, precisions: Array, weights: Array) -> Array:
    """Sum over the pairs of entries that can move, which suits sparse patterns."""
    k, p, _ = precisions.shape
    moving = np.triu(np.diff(jacobian.indptr).reshape(k, p, p) > 0)
    information = np.zeros((jacobian.shape[1],) * 2)
    for group, precision in enumerate(precisions):
        i, j = np.nonzero(moving[group])
        first, second = precision[i], precision[j]
        products = first[:, i] * second[:, j]
        cross = first[:, j]
        products += cross * cross.T
        halves = np.where(i == j, 0.5, 1.0)
        products *= outer(2 * weights[group] * halves, halves)
        rows = jacobian[(group * p + i) * p + j].T
        information += rows @ (rows @ products).T
    return information


def _is_stationary(structure: Structure, k: int, p: int) -> bool:
    if not isinstance(structure, Ties):
        return False
    labels = structure.labels.reshape(k, p, p)
    return bool((labels[:, 1:, 1:] == labels[:, :-1, :-1]).all())


def _stationary_information(jacobian: sparse.csr_array, precisions: Array, weights: Array) -> Array:
    """Read the information of the lags off the precision's autocorrelation, by FFT."""
    p = precisions.shape[-1]
    lags = np.arange(p)
    padded = fft.next_fast_len(2 * p - 1, real=True)
    information = np.zeros((jacobian.shape[1],) * 2)
    for group, precision in enumerate(precisions):
        # One axis at a time, so as to skip the rows that are only padding.
        spectrum = fft.fft(fft.rfft(precision, padded), padded, axis=0, overwrite_x=True)
        power = spectrum.real**2 + spectrum.imag**2
        shifted = fft.irfft(fft.ihfft(power, axis=0)[:p], padded)
        halves = np.where(lags == 0, 0.5, 1.0)
        by_lag = (shifted[:, :p] + shifted[:, -lags]) * outer(2 * weights[group] * halves, halves)
        rows = jacobian[group * p * p + lags].T
        information += rows @ (rows @ by_lag).T
    return information


def _invert_information(information: Array) -> tuple[Array, Array]:
    """Return each ``W`` by Cholesky's method, and whether it keeps too few digits."""
    lower, log_determinant = lower_factors(information)
    matrix = invert_lower(lower).mT
    inflation = diagonal(information) * np.vecdot(matrix, matrix)
    return matrix, np.isinf(log_determinant) | ~(inflation.max(axis=-1) < _WORST_INFLATION)


def _invert_by_qr(columns: Array, tolerance: float) -> Array:
    """Return a ``W`` that holds still any parameter whose column duplicates the others."""
    lengths = np.linalg.norm(columns, axis=0)
    if not np.isfinite(lengths).all():
        return np.full((len(lengths),) * 2, np.nan)
    lengths[lengths == 0] = 1.0
    upper, order = linalg.qr(columns / lengths, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(upper.diagonal()) > tolerance).sum())
    matrix = np.zeros((len(lengths),) * 2)
    matrix[order[:rank], :rank] = invert_lower(upper[:rank, :rank].T).T
    return np.asarray(matrix / lengths[:, None])
