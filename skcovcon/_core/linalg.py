"""Linear algebra on stacks of symmetric matrices, and the package's one rank rule."""

import copy
import math
from functools import cache, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .stacks import Stacked, cached

Array: TypeAlias = NDArray[Any]

EPSILON = float(np.finfo(float).eps)

# The rank rule: with every variable scaled to unit variance, a direction whose variance
# is below this fraction of the largest counts as zero.
RANK_TOLERANCE = 1e-12
# For this many matrices of at most this order, calling LAPACK costs more than their arithmetic.
_CROWD, _SMALL_ORDER = 40, 16
# Seeding a generator costs as much as a small fit's step, so this many draws are kept.
_KEPT_NORMALS = 50_000


def symmetrize(matrices: Array) -> Array:
    """Return the symmetric part of each matrix."""
    total: Array = matrices + matrices.mT
    total *= 0.5
    return total


def diagonal(matrices: Array) -> Array:
    """Return the diagonal of each matrix."""
    return matrices.diagonal(0, -2, -1)


def diagonal_matrix(entries: Array) -> Array:
    """Return diagonal matrices with the last axis of `entries` on the diagonal."""
    return np.asarray(entries[..., None] * np.eye(entries.shape[-1]))


def outer(left: Array, right: Array | None = None) -> Array:
    """Return the outer product along the last axis, by default of `left` with itself."""
    right = left if right is None else right
    if left.size > _CROWD * _SMALL_ORDER and left.dtype.kind == right.dtype.kind == "f":
        return np.asarray(np.einsum("...i,...j->...ij", left, right))  # Faster for short rows.
    return np.asarray(left[..., :, None] * right[..., None, :])


def inner(left: Array, right: Array) -> Array:
    """Return the trace inner product of each pair of matrices."""
    size = left.shape[-1] * left.shape[-2]
    flat = left.reshape(*left.shape[:-2], size), right.reshape(*right.shape[:-2], size)
    return np.asarray(np.vecdot(*flat))


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def row_times(rows: Array, matrices: Array) -> Array:
    """Multiply each problem's row (b, m) or rows (b, r, m) by its matrix, or by a common one."""
    product: Array
    if rows.ndim >= matrices.ndim:
        product = rows @ matrices
    else:
        product = rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]
    return product


def sum_by_label(labels: Array, values: Array, size: int) -> Array:
    """Sum the last axis of `values` into `size` bins."""
    if values.dtype.kind == "c":
        return sum_by_label(labels, values.real, size) + 1j * sum_by_label(
            labels, values.imag, size
        )
    count = math.prod(values.shape[:-1])
    slots = labels if count == 1 else (np.arange(count)[:, None] * size + labels).ravel()
    return np.bincount(slots, values.ravel(), count * size).reshape(*values.shape[:-1], size)


def generic(*shape: int) -> Array:
    """Return fixed standard normal numbers, which stand for a generic direction."""
    size = math.prod(shape)
    numbers = _normals(_KEPT_NORMALS) if size <= _KEPT_NORMALS else _normals.__wrapped__(size)
    return numbers[:size].reshape(shape)


@cache
def _normals(size: int) -> Array:
    numbers = np.random.default_rng(0).standard_normal(size)
    numbers.flags.writeable = False
    return numbers


def norm(values: Array) -> float:
    """Return the Euclidean norm of all entries."""
    return float(np.linalg.norm(values))


def from_spectrum(values: Array, vectors: Array) -> Array:
    """Return ``vectors @ diag(values) @ vectors.T`` for each matrix."""
    return symmetrize((vectors * values[..., None, :]) @ vectors.mT)


def standard_deviations(covariances: Array) -> Array:
    """Return the roots of the diagonal, with 1 for a variable that does not vary."""
    variances = diagonal(covariances)
    return np.asarray(np.sqrt(np.where(variances > 0, variances, 1.0)))


def correlation(covariances: Array) -> Array:
    """Scale each matrix to unit diagonal; a variable that does not vary stays zero."""
    return np.asarray(covariances / outer(standard_deviations(covariances)))


def is_negligible(eigenvalues: Array) -> Array:
    """Apply the rank rule to ascending eigenvalues of correlation matrices."""
    return np.asarray(eigenvalues <= RANK_TOLERANCE * eigenvalues[..., -1:])


def is_singular(covariances: Array) -> Array:
    """Say which positive semidefinite matrices are singular, whatever their units."""
    return is_negligible(np.linalg.eigvalsh(correlation(covariances)))[..., 0]


def generalized_inverse(covariance: Array) -> Array:
    """Invert a positive semidefinite matrix on its range, whatever its units."""
    values, vectors = np.linalg.eigh(correlation(covariance))
    inverse = from_spectrum(1 / np.where(is_negligible(values), np.inf, values), vectors)
    return np.asarray(inverse / outer(standard_deviations(covariance)))


def square_root(covariances: Array) -> Array:
    """Return ``root`` with ``root @ root.T`` equal to each positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(correlation(covariances))
    root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.asarray(np.sqrt(np.maximum(diagonal(covariances), 0))[..., None] * root)


def with_data(template: Any, data: Array) -> Any:
    """Return a sparse matrix with new values, sparing the cost of checking its pattern."""
    matrix = copy.copy(template)
    matrix.data = data
    return matrix


@lru_cache(maxsize=16)
def _upper_triangle(shape: tuple[int, ...]) -> Array:
    return np.triu(np.ones(shape, dtype=bool))


def triangular_root(rows: Array) -> Array:
    """Return a square upper triangular matrix with the same cross-products as `rows`."""
    width = rows.shape[1]
    root = np.zeros((width, width))
    if rows.size:
        packed = lapack.dgeqrf(rows, lwork=32 * width)[0][:width]
        np.copyto(root[: len(packed)], packed, where=_upper_triangle(packed.shape))
    return root


def independent_columns(matrix: Array) -> Array:
    """Return the positions of the columns that are not combinations of earlier ones."""
    lengths = np.linalg.norm(matrix, axis=0)
    columns = triangular_root(matrix / np.where(lengths > 0, lengths, 1.0))
    if np.all(diagonal(columns) ** 2 > RANK_TOLERANCE):
        return np.arange(len(columns))
    basis = np.zeros_like(columns)
    kept: list[int] = []
    for position, column in enumerate(columns.T):
        remainder = column - basis @ (column @ basis)
        remainder -= basis @ (remainder @ basis)
        if remainder @ remainder > RANK_TOLERANCE:
            basis[:, len(kept)] = remainder / norm(remainder)
            kept.append(position)
    return np.array(kept, dtype=int)


def _is_crowd(matrices: Array) -> bool:
    """Say whether a loop over rows, each for the whole stack, beats one over the matrices."""
    size = matrices.shape[-1]
    return bool(0 < size <= _SMALL_ORDER and matrices.size >= _CROWD * size**2)


def _stack_last(matrices: Array) -> Array:
    return matrices.reshape(-1, *matrices.shape[-2:]).transpose(1, 2, 0).copy()


def _stack_first(matrices: Array, shape: tuple[int, ...]) -> Array:
    return np.ascontiguousarray(matrices.transpose(2, 0, 1)).reshape(shape)


def invert_lower(lower: Array) -> Array:
    """Invert each lower triangular matrix by substitution."""
    size = lower.shape[-1]
    if lower.size == 0:
        return lower.copy()
    if lower.size == size**2:
        return np.asarray(lapack.dtrtri(lower.reshape(size, size).T)[0].T.reshape(lower.shape))
    if not _is_crowd(lower):
        inverses = [lapack.dtrtri(each.T)[0].T for each in lower.reshape(-1, size, size)]
        return np.array(inverses).reshape(lower.shape)
    work = _stack_last(lower)
    for i in range(size):
        work[i, i] = 1 / work[i, i]
        work[i, :i] = np.einsum("kb,kjb->jb", work[i, :i], work[:i, :i]) * -work[i, i]
    return _stack_first(work, lower.shape)


def lower_factors(matrices: Array) -> tuple[Array, Array]:
    """Return Cholesky factors and log-determinants: the identity and infinity if there are none."""
    size = matrices.shape[-1]
    if matrices.size == size**2 > 0:
        lower = _factor_or_nan(matrices.reshape(size, size)).reshape(matrices.shape)
    else:
        try:
            lower = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            lower = _factors_or_nan(matrices)
    logs = 2 * np.add.reduce(np.log(diagonal(lower)), axis=-1)
    if np.count_nonzero(finite := np.isfinite(logs)) < logs.size:
        lower[~finite], logs = np.eye(size), np.where(finite, logs, np.inf)
    return lower, logs


def _factor_or_nan(matrix: Array) -> Array:
    upper, failed = lapack.dpotrf(matrix.T)
    return np.full_like(matrix, np.nan) if failed else np.asarray(upper.T)


def _factors_or_nan(matrices: Array) -> Array:
    size = matrices.shape[-1]
    if not _is_crowd(matrices):
        factors = [_factor_or_nan(each) for each in matrices.reshape(-1, size, size)]
        return np.array(factors).reshape(matrices.shape)
    work = _stack_last(matrices)
    with np.errstate(all="ignore"):
        for j in range(size):
            work[j:, j] -= np.einsum("ikb,kb->ib", work[j:, :j], work[j, :j])
            work[j:, j] /= np.sqrt(work[j, j])
            work[:j, j] = 0.0
    return _stack_first(work, matrices.shape)


class Cholesky(Stacked):
    """The factorisation of a stack of positive definite matrices.

    If one of them is not, this raises `numpy.linalg.LinAlgError`, unless it is not `strict`.
    That matrix then has the identity for a factor, and an infinite `log_determinant`.
    """

    def __init__(self, matrices: Array, strict: bool = True) -> None:
        self.matrices = matrices
        self.lower, self.log_determinant = lower_factors(matrices)
        if strict and np.count_nonzero(np.isinf(self.log_determinant)):
            raise np.linalg.LinAlgError("Matrix is not positive definite")

    @cached
    def whitener(self) -> Array:
        """The inverse of the lower factor."""
        return invert_lower(self.lower)

    @cached
    def precision(self) -> Array:
        """The inverse of the matrices."""
        whitener = self.whitener
        # NumPy's special product of a matrix with its own transpose is slow for small ones.
        return np.asarray(whitener.mT @ (whitener.copy() if _is_crowd(whitener) else whitener))

    @cached
    def inflation(self) -> Array:
        """Each matrix's largest variance inflation factor: a condition number free of units."""
        return np.asarray(np.maximum.reduce(diagonal(self.matrices) * diagonal(self.precision), -1))

    @cached
    def condition(self) -> float:
        """The largest `inflation` of all."""
        return float(self.inflation.max())

    def whiten(self, matrices: Array) -> Array:
        """Express `matrices` in coordinates where the factorised ones are the identity."""
        return np.asarray(self.whitener @ matrices @ self.whitener.mT)

    def color(self, matrices: Array) -> Array:
        """Undo `whiten`."""
        return symmetrize(self.lower @ matrices @ self.lower.mT)


def is_positive_definite(matrices: Array) -> bool:
    """Say whether every matrix in the stack has a Cholesky factor."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False
