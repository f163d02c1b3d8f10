"""The derivative of a model's points with respect to its parameters, for a stack of them."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse

from ...gaussian import Change
from ...linalg import Array, row_times, sum_by_label
from ...stacks import Stacked, cached
from ..model import Model
from ..structures import Curved, Structure

# With at most this many elements, a dense matrix multiplies faster than a sparse one.
_DENSE_ELEMENTS = 30_000
# Variances are summed over steps in blocks of this many numbers.
_BLOCK = 4_000_000


class Derivative(Stacked):
    """The derivative ``J`` of one structure. That of a linear one is common to all problems."""

    def __init__(self, structure: Structure, parameters: Array) -> None:
        self.structure, self._slopes = structure, structure.slopes(parameters)
        self.small = structure.size * structure.n_entries <= _DENSE_ELEMENTS

    def take(self, rows: Array) -> Self:
        """Return the derivatives of some problems."""
        return self if self.structure.linear else super().take(rows)

    def join(self, others: Any) -> Self:
        """Return these derivatives followed by those of the `others`."""
        return self if self.structure.linear else super().join(others)

    def rows(self) -> Array:
        """Return ``J.T`` as an array (b, size, n_entries), or without the b if it is common."""
        (entries, parameters), structure = self.structure.pattern, self.structure
        shape = (structure.size, structure.n_entries)
        rows = sum_by_label(parameters * shape[1] + entries, self._slopes, shape[0] * shape[1])
        return rows.reshape(*rows.shape[:-1], *shape)

    @cached
    def dense(self) -> Array:
        """The `rows`, kept because they are small."""
        return self.rows()

    @cached
    def _sparse(self) -> list[tuple[Any, Any]]:
        matrices = map(self.structure.matrix, np.atleast_2d(self._slopes))
        return [(each, each.T) for each in matrices]

    def matrix(self, problem: int) -> sparse.csr_array:
        """Return one problem's ``J``."""
        return self._sparse[0 if self.structure.linear else problem][0]

    def _sparse_product(self, rows: Array, side: int) -> Array:
        if self.structure.linear:
            product = self._sparse[0][side] @ rows.reshape(-1, rows.shape[-1]).T
            return np.asarray(product.T.reshape(*rows.shape[:-1], -1))
        pairs = zip(self._sparse, rows, strict=True)
        return np.array([(matrices[side] @ each.T).T for matrices, each in pairs])

    def forward(self, steps: Array) -> Array:
        """Return ``J @ step`` for steps (b, size) or (b, r, size)."""
        return row_times(steps, self.dense) if self.small else self._sparse_product(steps, 0)

    def backward(self, gradients: Array) -> Array:
        """Return ``J.T @ gradient`` for gradients (b, n_entries) or (b, r, n_entries)."""
        if self.small:
            return row_times(gradients, self.dense.mT)
        return self._sparse_product(gradients, 1)

    def squares(self, weights: Array) -> Array:
        """Return for each parameter the sum of its squared slopes, times the entries' weights."""
        entries, parameters = self.structure.pattern
        terms = self._slopes**2 * weights.take(entries, axis=-1)
        return sum_by_label(parameters, terms, self.structure.size)

    def variances(self, steps: Array) -> Array:
        """Return the sums of the squared changes along one problem's steps (r, size)."""
        jacobian = self.matrix(0)
        variances, used = np.zeros(jacobian.shape[0]), np.flatnonzero(np.diff(jacobian.indptr))
        rows, size = jacobian[used], max(_BLOCK // max(len(used), 1), 1)
        for start in range(0, len(steps), size):
            variances[used] += ((rows @ steps[start : start + size].T) ** 2).sum(axis=1)
        return variances


class CurvedDerivative(Derivative):
    """The derivative of a structure that supplies its own products."""

    structure: Curved

    def __init__(self, structure: Curved, parameters: Array) -> None:
        self.structure, self.parameters = structure, parameters
        self.small = structure.size * structure.n_entries <= _DENSE_ELEMENTS

    def rows(self) -> Array:
        """Return ``J.T`` as an array (b, size, n_entries)."""
        return self.structure.rows(self.parameters)

    def matrix(self, problem: int) -> sparse.csr_array:
        """Return one problem's ``J``."""
        return sparse.csr_array(self.structure.rows(self.parameters[[problem]])[0].T)

    def _apply(self, product: Callable[[Array, Array], Array], rows: Array) -> Array:
        result = product(self.parameters, rows.reshape(len(rows), -1, rows.shape[-1]))
        return result.reshape(*rows.shape[:-1], -1)

    def forward(self, steps: Array) -> Array:
        """Return ``J @ step``."""
        return self._apply(self.structure.forward, steps)

    def backward(self, gradients: Array) -> Array:
        """Return ``J.T @ gradient``."""
        return self._apply(self.structure.backward, gradients)

    def squares(self, weights: Array) -> Array:
        """Return for each parameter the sum of its squared slopes, times the entries' weights."""
        return self.structure.squares(self.parameters, weights)

    def variances(self, steps: Array) -> Array:
        """Return the sums of the squared changes along one problem's steps (r, size)."""
        blocks = np.array_split(steps, 1 + len(steps) * self.structure.n_entries // _BLOCK)
        return np.asarray(
            sum((self.forward(each[None])[0] ** 2).sum(axis=0) for each in blocks if len(each))
        )


def _derivative(structure: Structure, parameters: Array) -> Derivative:
    if isinstance(structure, Curved):
        return CurvedDerivative(structure, parameters)
    return Derivative(structure, parameters)


class Jacobian(Stacked):
    """The block-diagonal derivative of points: that of the means, and of the covariances."""

    def __init__(self, model: Model, parameters: Array) -> None:
        self.model = model
        self.mean, self.covariance = map(_derivative, model.structures, model.split(parameters))

    def change(self, steps: Array) -> Change:
        """Return how the means and covariances move with steps (b, m) or (b, r, m)."""
        shape, means, second = (*steps.shape[:-1], *self.model.space), None, steps
        if self.model.mean.size:
            first, second = self.model.split(steps)
            means = self.mean.forward(first).reshape(shape)
        return means, self.covariance.forward(second).reshape(*shape, shape[-1])

    def gradient(self, means: Array | None, covariances: Array) -> Array:
        """Turn a gradient with respect to the means and covariances into one of the parameters."""
        shape = (*covariances.shape[:-3], -1)
        second = self.covariance.backward(covariances.reshape(shape))
        if not self.model.mean.size:
            return second
        assert means is not None
        return np.concatenate([self.mean.backward(means.reshape(shape)), second], axis=-1)

    def forward(self, steps: Array) -> Array:
        """Return the `change` as one of the points."""
        first, second = self.model.split(steps)
        return np.concatenate([self.mean.forward(first), self.covariance.forward(second)], axis=-1)

    def natural_steps(self, units: Array) -> Array:
        """Return for each parameter the change that moves the point by about one unit.

        They are powers of two, so that adding a fraction of one to a large mean is exact.
        """
        weights, middle = units**-2.0, self.model.mean.n_entries
        parts = self.mean.squares(weights[:, :middle]), self.covariance.squares(weights[:, middle:])
        squares = np.concatenate(parts, axis=-1)
        return np.asarray(2.0 ** -np.round(np.log2(np.where(squares > 0, squares, 1.0)) / 2))

    def directions(self, steps: Array) -> Array | list[Any]:
        """Return, as rows, how each problem's point moves when a parameter takes its step.

        That is an array (b, m, n) or, if it would be large, b sparse matrices.
        """
        mean, covariance = self.model.structures
        if self.mean.small and self.covariance.small:
            rows = np.zeros((*steps.shape, mean.n_entries + covariance.n_entries))
            rows[:, : mean.size, : mean.n_entries] = self.mean.dense
            rows[:, mean.size :, mean.n_entries :] = self.covariance.dense
            return np.asarray(rows * steps[..., None])
        blocks = ([self.mean.matrix(i).T, self.covariance.matrix(i).T] for i in range(len(steps)))
        return [
            sparse.csr_array(sparse.diags_array(each) @ sparse.block_diag(parts, "csr"))
            for each, parts in zip(steps, blocks, strict=True)
        ]
