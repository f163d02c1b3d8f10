"""The free entries of a model's components, and the inversion of their small matrices.

A term with ``q`` effects for each level has a component of order ``q * p``. Components are
stored as one array (..., terms, d, d), each in its leading block and zero outside it.
"""

from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack

from ...linalg import Array, Cholesky, diagonal

# Sweeping costs a few array operations for each pivot, and LAPACK a call for each matrix.
_SWEPT_ORDER, _SWEPT_COUNT = 6, 40
# Above this order the matrices are few, and are worth the routines that exploit symmetry.
_LARGE_ORDER = 100


class Entries:
    """The lower triangles of components with these `orders`, as one flat vector."""

    def __init__(self, orders: tuple[int, ...]) -> None:
        self.orders, size = np.array(orders), max(orders)
        self.shape = (len(orders), size, size)
        self.used: Array = np.arange(size) < self.orders[:, None]
        self.terms, self.rows, self.columns = np.nonzero(
            self.used[:, :, None] & np.tri(size, dtype=bool)
        )
        padding = np.eye(size, dtype=bool) & ~self.used[:, None]
        self._padding = padding if padding.any() else None
        self.size = len(self.terms)
        self.multiplicity: Array = np.where(self.rows == self.columns, 1.0, 2.0)

    @cached_property
    def same_column(self) -> tuple[Array, ...]:
        """The pairs of entries that lie in one column of one component."""
        keys = self.terms * self.shape[-1] + self.columns
        return np.nonzero(keys[:, None] == keys)

    def pack(self, matrices: Array) -> Array:
        """Return the lower triangles (..., size) of matrices (..., terms, d, d)."""
        return matrices[..., self.terms, self.rows, self.columns]

    def lower(self, flat: Array) -> Array:
        """Unpack into lower triangular matrices."""
        matrices = np.zeros((*flat.shape[:-1], *self.shape))
        matrices[..., self.terms, self.rows, self.columns] = flat
        return matrices

    def symmetric(self, flat: Array) -> Array:
        """Unpack into symmetric matrices."""
        matrices = self.lower(flat)
        matrices[..., self.terms, self.columns, self.rows] = flat
        return matrices

    def gradient(self, matrices: Array, basis: Array) -> Array:
        """Turn a gradient in the components into one in their entries, taken in `basis`."""
        return np.asarray(self.pack(basis.mT @ matrices @ basis) * self.multiplicity)

    def spectrum(self, components: Array) -> tuple[Array, Array]:
        """Return each component's eigenvalues, descending and the padding last, and vectors."""
        if self.shape[-1] == 1:
            return components[..., 0], np.ones_like(components)
        if self._padding is not None:
            below = -1.0 - 2 * np.abs(components).sum(axis=(-2, -1), keepdims=True)
            components = np.where(self._padding, below, components)
        values, vectors = np.linalg.eigh(components)
        return values[..., ::-1] * self.used, vectors[..., ::-1]


@cache
def entries_of(orders: tuple[int, ...]) -> Entries:
    """Return the entries of components with these orders, built once."""
    return Entries(orders)


def invert(matrices: Array, signs: Array | None = None) -> tuple[Array, Array]:
    """Return the inverses of symmetric matrices, and the logs of their absolute determinants.

    A matrix whose pivots lack the given `signs`, by default all positive, gets an infinite
    logarithm and a finite stand-in for its inverse, so that it does not condemn its stack.
    """
    order = matrices.shape[-1]
    if order > _LARGE_ORDER:
        return _invert_each(matrices, signs)
    if order == 1:
        sizes = matrices[..., 0, 0] if signs is None else matrices[..., 0, 0] * signs[..., 0]
        if sizes.min() > 0:
            return 1 / matrices, np.log(sizes)
    elif signs is None and (order > _SWEPT_ORDER or matrices.size < _SWEPT_COUNT * order**2):
        cholesky = Cholesky(matrices, strict=False)
        return cholesky.precision, cholesky.log_determinant
    return _sweep(matrices, signs)


def _sweep(matrices: Array, signs: Array | None) -> tuple[Array, Array]:
    """Run Gauss-Jordan elimination on all the matrices at once."""
    order, stack = matrices.shape[-1], matrices.shape[:-2]
    if not order:
        return matrices, np.zeros(stack)
    work = matrices.reshape(-1, order, order).transpose(1, 2, 0).copy()
    wanted = np.ones((order, 1))
    if signs is not None:
        wanted = np.broadcast_to(signs, (*stack, order)).reshape(-1, order).T
    log_determinant = np.zeros(work.shape[-1])
    for index in range(order):
        size = work[index, index] * wanted[index]
        if not size.min() > 0:
            failed = ~(size > 0)
            work[..., failed] = (
                np.eye(order)[..., None] * np.broadcast_to(wanted, work.shape[1:])[:, failed]
            )
            log_determinant[failed], size[failed] = np.inf, 1.0
        log_determinant += np.log(size)
        reciprocal = 1 / work[index, index]
        if order > 1:
            row = work[index] * reciprocal
            work -= work[index][:, None] * row
            work[index] = work[:, index] = row
        work[index, index] = -reciprocal
    work[..., np.isinf(log_determinant)] = -np.eye(order)[..., None]
    inverse = np.negative(work.transpose(2, 0, 1), order="C")
    return inverse.reshape(matrices.shape), log_determinant.reshape(stack)


def _invert_each(matrices: Array, signs: Array | None) -> tuple[Array, Array]:
    inverses, log_determinants = np.empty_like(matrices), np.full(matrices.shape[:-2], np.inf)
    for at in np.ndindex(log_determinants.shape):
        if signs is not None and (signs[at] < 0).any():
            sign, size = np.linalg.slogdet(matrices[at])
            if sign == signs[at].prod():
                inverses[at], log_determinants[at] = np.linalg.inv(matrices[at]), size
                continue
        else:
            upper, failed = lapack.dpotrf(matrices[at].T, clean=True)
            if not failed:
                log_determinants[at] = 2 * np.log(diagonal(upper)).sum()
                upper = lapack.dpotri(upper, overwrite_c=True)[0]
                np.add(upper, upper.T, out=inverses[at])
                np.fill_diagonal(inverses[at], diagonal(upper))
                continue
        inverses[at] = np.eye(matrices.shape[-1])
    return inverses, log_determinants
