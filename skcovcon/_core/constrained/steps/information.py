"""The information of a parametrisation, built whichever way is cheapest, and its inverse."""

import numpy as np
from scipy import fft, linalg, sparse

from ...linalg import (
    Array,
    Cholesky,
    diagonal,
    invert_lower,
    lower_factors,
    outer,
)
from ...outcome import MAX_ENTRIES, MAX_ORDER, check_size
from ..structures import Structure, Ties
from .jacobian import CurvedDerivative, Derivative

# Gathering a pair of entries takes as long as this many multiplications in a matrix product,
# and setting up the sparse sums as long as that many.
_GATHER_COST, _SPARSE_SETUP_COST = 25, 1e6
# An information matrix with more variance inflation than this has lost half its digits.
_WORST_INFLATION = 1e8
# A parameter duplicates the others if they leave less than this of its direction. Proportional
# means have such spare parameters; those of a covariance may be that close in earnest.
_SPARE_MEAN, _SPARE_COVARIANCE = 1e-9, 1e-14
_ADVICE = "Use fewer variables, or a constraint with fewer parameters."


def mean_matrix(derivative: Derivative, cholesky: Cholesky, scales: Array) -> Array:
    """Return the matrices ``W`` of the means; `scales` are the roots of the groups' weights."""
    (count, k, p, _), structure = cholesky.lower.shape, derivative.structure
    check_size(k * p * structure.size, MAX_ENTRIES, "derivatives of the means", _ADVICE)
    columns = (derivative.dense if derivative.small else derivative.rows()).mT
    whitened = scales * cholesky.whitener @ columns.reshape(*columns.shape[:-2], k, p, -1)
    whitened = whitened.reshape(count, k * p, -1)
    matrix, inexact = _invert_information(whitened.mT @ whitened)
    for problem in inexact.nonzero()[0]:
        matrix[problem] = _invert_by_qr(whitened[problem], _SPARE_MEAN)
    return matrix


def covariance_matrix(
    derivative: Derivative,
    cholesky: Cholesky,
    weights: Array,
    stationary: bool,
    barrier: Array | None,
) -> Array:
    """Return the matrices ``W`` of the covariances, with ``W @ W.T`` the inverse information."""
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


def is_stationary(structure: Structure, k: int, p: int) -> bool:
    """Say whether each entry's parameter depends only on its lag."""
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
