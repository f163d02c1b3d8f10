"""Linear algebra on stacks of symmetric matrices, and the package's one rank rule."""

import copy
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]

EPSILON = float(np.finfo(float).eps)

# The rank rule: with every variable scaled to unit variance, a direction whose variance
# is below this fraction of the largest counts as zero.
RANK_TOLERANCE = 1e-12


def symmetrize(matrices: Array) -> Array:
    """Return the symmetric part of each matrix."""
    total: Array = matrices + matrices.mT
    total *= 0.5
    return total


def diagonal(matrices: Array) -> Array:
    """Return the diagonal of each matrix."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def diagonal_matrix(entries: Array) -> Array:
    """Return diagonal matrices with the last axis of `entries` on the diagonal."""
    return np.asarray(entries[..., None] * np.eye(entries.shape[-1]))


def outer(left: Array, right: Array | None = None) -> Array:
    """Return the outer product along the last axis, by default of `left` with itself."""
    right = left if right is None else right
    return np.asarray(left[..., :, None] * right[..., None, :])


def inner(left: Array, right: Array) -> Array:
    """Return the trace inner product of each pair of matrices."""
    return np.asarray(np.einsum("...ij,...ij->...", left, right))


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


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


def invert_lower(lower: Array) -> Array:
    """Invert each lower triangular matrix by substitution."""
    size = lower.shape[-1]
    if lower.size == 0:
        return lower.copy()
    stack = lower.reshape(-1, size, size)
    if len(stack) == 1:
        return np.asarray(lapack.dtrtri(stack[0].T)[0].T.reshape(lower.shape))
    if len(stack) > 4 and size < 16:
        # LU never pivots on an upper triangle, so this too is plain substitution.
        return np.asarray(np.linalg.inv(lower.mT).mT)
    return np.array([lapack.dtrtri(each.T)[0].T for each in stack]).reshape(lower.shape)


class Cholesky:
    """The factorisation of a stack of positive definite matrices.

    Raises `numpy.linalg.LinAlgError` if one of them is not positive definite.
    """

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices
        self.lower: Array = np.linalg.cholesky(matrices)
        self.log_determinant: Array = 2 * np.log(diagonal(self.lower)).sum(axis=-1)

    @cached_property
    def whitener(self) -> Array:
        """The inverse of the lower factor."""
        return invert_lower(self.lower)

    @cached_property
    def precision(self) -> Array:
        """The inverse of the matrices."""
        return np.asarray(self.whitener.mT @ self.whitener)

    @cached_property
    def condition(self) -> float:
        """The largest variance inflation factor: a condition number free of units."""
        return float((diagonal(self.matrices) * diagonal(self.precision)).max())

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
