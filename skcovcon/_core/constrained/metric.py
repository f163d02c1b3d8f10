"""Square roots of the inverse Fisher information of a parametrisation.

A root ``W`` maps whitened coordinates to parameters, and ``W @ W.T`` is the inverse
information: exactly for `DenseRoot`, and from above for `CongruenceRoot`.
"""

from typing import Literal, Protocol

import numpy as np
from scipy import fft, linalg, sparse

from ..linalg import Array, Cholesky, diagonal, invert_lower, outer, times
from ..outcome import MAX_ENTRIES, MAX_ORDER, TooLargeError, check_size
from .model import Jacobian, Model
from .structures import Structure, Ties

RootKind = Literal["fast", "exact", "dense"]

# Beyond this many parameters, a well-conditioned pattern is faster without a matrix.
_MATRIX_FREE_SIZE = 400
_ADVICE = "Use fewer variables, or a constraint with fewer parameters."


class Root(Protocol):
    """A linear map from `width` whitened coordinates to parameters."""

    width: int

    def apply(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""

    def pull(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""

    def variances(self) -> Array:
        """Return the diagonal of ``J @ W @ W.T @ J.T``, one value for each entry."""


class DenseRoot:
    """A root held as a matrix."""

    def __init__(self, matrix: Array, jacobian: sparse.csr_array) -> None:
        self._matrix, self._jacobian = matrix, jacobian
        self.width = matrix.shape[1]

    def apply(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""
        return np.asarray(whitened @ self._matrix.T)

    def pull(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""
        return np.asarray(gradients @ self._matrix)

    def variances(self) -> Array:
        """Return the variance of each entry, a few columns of the root at a time."""
        variances = np.zeros(self._jacobian.shape[0])
        used = np.flatnonzero(np.diff(self._jacobian.indptr))
        rows, size = self._jacobian[used], max(4_000_000 // max(len(used), 1), 1)
        for start in range(0, self.width, size):
            variances[used] += ((rows @ self._matrix[:, start : start + size]) ** 2).sum(axis=1)
        return variances


class CongruenceRoot:
    """The root for free covariances, ``U -> L @ U @ L.T``, averaged onto the parameters.

    It needs no matrix, and is exact when the structure restricts nothing.
    """

    def __init__(self, lower: Array, jacobian: sparse.csr_array) -> None:
        self._jacobian, self._transposed, self._lower = jacobian, jacobian.T, lower
        self.width = jacobian.shape[0]
        self._weights = 1 / outer((lower**2).sum(axis=-1)).ravel()
        rows = np.repeat(self._weights, np.diff(jacobian.indptr))
        totals = np.bincount(jacobian.indices, jacobian.data**2 * rows, jacobian.shape[1])
        self._scales = 1 / np.where(totals > 0, totals, np.inf)

    def _transform(self, flat: Array, lower: Array) -> Array:
        matrices = flat.reshape(*flat.shape[:-1], *lower.shape)
        return np.asarray((lower @ matrices @ lower.mT).reshape(flat.shape))

    def apply(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""
        entries = self._weights * self._transform(whitened, self._lower)
        return np.asarray(self._scales * (self._transposed @ entries.T).T)

    def pull(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""
        entries = (self._jacobian @ (self._scales * gradients).T).T
        return self._transform(self._weights * entries, self._lower.mT)

    def variances(self) -> Array:
        """Return the textbook variances of sample covariances."""
        scaled = self._lower @ self._lower.mT
        return np.asarray((outer(diagonal(scaled)) + scaled**2).ravel() / 2)


class FreeMeansRoot:
    """The root for unrestricted means, ``u -> L @ u``."""

    def __init__(self, lower: Array) -> None:
        self._lower = lower
        self.width = lower.shape[0] * lower.shape[1]

    def _transform(self, flat: Array, lower: Array) -> Array:
        return times(lower, flat.reshape(*flat.shape[:-1], *lower.shape[:2])).reshape(flat.shape)

    def apply(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""
        return self._transform(whitened, self._lower)

    def pull(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""
        return self._transform(gradients, self._lower.mT)

    def variances(self) -> Array:
        """Return the textbook variances of sample means."""
        return np.asarray((self._lower**2).sum(axis=-1).ravel())


class JointRoot:
    """The roots of the means and covariances side by side: the two are orthogonal."""

    def __init__(self, mean: Root, covariance: Root, n_mean_parameters: int) -> None:
        self.mean, self._covariance, self._middle = mean, covariance, n_mean_parameters
        self.width = mean.width + covariance.width

    def apply(self, whitened: Array) -> Array:
        """Return ``W @ u`` for each row ``u``."""
        first, second = whitened[..., : self.mean.width], whitened[..., self.mean.width :]
        return np.concatenate([self.mean.apply(first), self._covariance.apply(second)], axis=-1)

    def pull(self, gradients: Array) -> Array:
        """Return ``W.T @ g`` for each row ``g``."""
        first, second = gradients[..., : self._middle], gradients[..., self._middle :]
        return np.concatenate([self.mean.pull(first), self._covariance.pull(second)], axis=-1)

    def variances(self) -> Array:
        """Return the variance of each entry of a point."""
        return np.concatenate([self.mean.variances(), self._covariance.variances()])


def information_root(
    model: Model,
    jacobian: Jacobian,
    factor: Cholesky,
    counts: Array,
    weights: Array,
    kind: RootKind = "fast",
) -> JointRoot:
    """Return the root for complete data with these `counts` and `weights` in each group.

    `kind` is ``"fast"`` for a preconditioner, ``"exact"`` for inference, or ``"dense"``
    for an exact root with no more columns than there are parameters.
    """
    mean = _mean_root(model.mean, jacobian.mean, factor, 2 * counts)
    structure, size = model.covariance, model.covariance.size
    free = isinstance(structure, Ties) and size == model.space.n_free - factor.lower[..., 0].size
    stationary = size > 8 and model.space.p > 40 and _is_stationary(structure, factor.lower.shape)
    large = isinstance(structure, Ties) and size > _MATRIX_FREE_SIZE and not stationary
    if kind == "dense" or not (free or (kind == "fast" and large and factor.condition < 1e3)):
        try:
            matrix = _covariance_root(jacobian.covariance, factor, weights, stationary)
            return JointRoot(mean, DenseRoot(matrix, jacobian.covariance), model.mean.size)
        except TooLargeError:
            if kind != "fast":
                raise
    lower = factor.lower / weights[:, None, None] ** 0.25
    return JointRoot(mean, CongruenceRoot(lower, jacobian.covariance), model.mean.size)


def _mean_root(
    structure: Structure, jacobian: sparse.csr_array, factor: Cholesky, weights: Array
) -> Root:
    k, p, _ = factor.lower.shape
    scales = np.sqrt(weights)[:, None, None]
    if isinstance(structure, Ties) and structure.size == k * p:
        return FreeMeansRoot(factor.lower / scales)
    check_size(k * p * structure.size, MAX_ENTRIES, "derivatives of the means", _ADVICE)
    whitened = scales * factor.whitener @ jacobian.toarray().reshape(k, p, -1)
    # Proportional means have spare parameters, which this tolerance recognises.
    return DenseRoot(_root_by_qr(whitened.reshape(k * p, -1), 1e-9), jacobian)


def _covariance_root(
    jacobian: sparse.csr_array, factor: Cholesky, weights: Array, stationary: bool
) -> Array:
    """Factorise the information, built whichever way is cheapest."""
    k, p, _ = factor.lower.shape
    size = jacobian.shape[1]
    check_size(size, MAX_ORDER, "covariance parameters", _ADVICE)
    if size == 0:
        return np.zeros((0, 0))
    per_group = np.count_nonzero(np.diff(jacobian.indptr)) / (2 * k)
    whitened = None
    if stationary:
        information = _stationary_information(jacobian, factor.precision, weights)
    elif 25 * per_group**2 + 1e6 < size * p**3 and per_group <= MAX_ORDER:
        information = _entrywise_information(jacobian, factor.precision, weights)
    else:
        whitened = _whitened_jacobian(jacobian, factor, weights)
        information = whitened.T @ whitened
    root = _root_by_cholesky(information)
    if root is not None:
        return root
    # The information squares the condition number of the covariance, and QR does not.
    whitened = _whitened_jacobian(jacobian, factor, weights) if whitened is None else whitened
    return _root_by_qr(whitened, 1e-14)


def _whitened_jacobian(jacobian: sparse.csr_array, factor: Cholesky, weights: Array) -> Array:
    size = jacobian.shape[1]
    check_size(size * jacobian.shape[0], MAX_ENTRIES // 2, "derivatives of covariances", _ADVICE)
    directions = jacobian.toarray().T.reshape(size, *factor.lower.shape)
    whitener = factor.whitener * weights[:, None, None] ** 0.25
    return np.asarray((whitener @ directions @ whitener.mT).reshape(size, -1).T)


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


def _is_stationary(structure: Structure, shape: tuple[int, ...]) -> bool:
    if not isinstance(structure, Ties):
        return False
    labels = structure.labels.reshape(shape)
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


def _root_by_cholesky(information: Array) -> Array | None:
    """Return the inverse factor, or None if it would keep too few digits."""
    try:
        root = invert_lower(np.linalg.cholesky(information)).T
    except np.linalg.LinAlgError:
        return None
    inflation = diagonal(information) * np.einsum("ij,ij->i", root, root)
    return root if inflation.max() < 1e8 else None


def _root_by_qr(whitened: Array, tolerance: float) -> Array:
    """Return a root that holds still any parameter that duplicates the others."""
    if whitened.shape[1] == 0:
        return np.zeros((0, 0))
    lengths = np.linalg.norm(whitened, axis=0)
    lengths[lengths == 0] = 1.0
    upper, order = linalg.qr(whitened / lengths, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(upper.diagonal()) > tolerance).sum())
    root = np.zeros((len(lengths), rank))
    root[order[:rank]] = invert_lower(upper[:rank, :rank].T).T
    return np.asarray(root / lengths[:, None])
