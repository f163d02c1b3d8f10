"""Covariances that share some or all of their eigenvectors."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ...linalg import Array, Cholesky, diagonal, generic, outer, sum_by_label, symmetrize
from ..structures import FIXED, Curved, Ties, look_up

# Each basis offers this many choices of the shared axes as starts.
_CHOICES = 4
# If there are more choices than this, they are compared only among the most promising axes.
_MOST_COMPARED = 300
# Bases come from the pooled matrix, and from at most this many groups' own.
_MOST_BASES = 4
# The groups are pooled about this unevenly, so that no two eigenvalues coincide by symmetry.
_UNEVEN = 0.1


class CommonAxes(Curved):
    """Group g has ``B @ C[g] @ B.T``, where the first `n_common` axes stand alone in ``C[g]``.

    The orthogonal B is Cayley's transform ``2 * inv(I - A) - I`` of a skew-symmetric A, whose
    entries below the diagonal in the first `n_common` columns are the first parameters.
    """

    multimodal = True

    def __init__(self, shape: tuple[int, int, int], n_common: int) -> None:
        self._shape, self._n_common, (k, p, _) = shape, n_common, shape
        self._rows, self._columns = np.nonzero(np.tri(p, n_common, -1))
        self._n_angles = len(self._rows)
        positions, apart = np.arange(k * p * p).reshape(shape), np.arange(p) < n_common
        zero = (apart[:, None] | apart) & ~np.eye(p, dtype=bool)
        self._inner = Ties(np.where(zero, FIXED, np.minimum(positions, positions.mT)))
        self._first = np.flatnonzero(np.triu(~zero))
        self.size, self.n_entries = self._n_angles + self._inner.size, k * p * p

    def _unpack(self, parameters: Array) -> tuple[Array, Array]:
        """Return A (..., 1, p, p) and C (..., k, p, p)."""
        batch, p = parameters.shape[:-1], self._shape[1]
        lower = np.zeros((*batch, 1, p, p), parameters.dtype)
        lower[..., 0, self._rows, self._columns] = parameters[..., : self._n_angles]
        inner = look_up(parameters[..., self._n_angles :], self._inner.labels, 0.0)
        return lower - lower.mT, inner.reshape(*batch, *self._shape)

    def _parts(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return ``inv(I - A)``, B and C."""
        (skew, inner), identity = self._unpack(parameters), np.eye(self._shape[1])
        resolvent = np.linalg.inv(identity - skew)
        return resolvent, 2 * resolvent - identity, inner

    def entries(self, parameters: Array) -> Array:
        """Return the covariances."""
        _, axes, inner = self._parts(parameters)
        return symmetrize(axes @ inner @ axes.mT).reshape(*parameters.shape[:-1], -1)

    def forward(self, parameters: Array, steps: Array) -> Array:
        """Apply the product rule."""
        (resolvent, axes, inner), (turn, stretch) = (
            self._parts(parameters[:, None]),
            self._unpack(steps),
        )
        change = (4 * resolvent @ turn @ resolvent @ inner + axes @ stretch) @ axes.mT
        return symmetrize(change).reshape(*change.shape[:2], -1)

    def backward(self, parameters: Array, gradients: Array) -> Array:
        """Return the transpose of that."""
        resolvent, axes, inner = self._parts(parameters[:, None])
        turned = symmetrize(gradients.reshape(*gradients.shape[:-1], *self._shape)) @ axes
        turn = 4 * resolvent.mT @ (turned @ inner).sum(axis=-3, keepdims=True) @ resolvent.mT
        free, labels = self._inner.pattern
        stretch = (axes.mT @ turned).reshape(*turned.shape[:2], -1).take(free, axis=-1)
        parts = (
            (turn - turn.mT)[..., 0, self._rows, self._columns],
            sum_by_label(labels, stretch, self._inner.size),
        )
        return np.concatenate(parts, axis=-1)

    def information(self, parameters: Array, cholesky: Cholesky, weights: Array) -> Array:
        """Work in the frame of the axes, where a parameter of C moves only its own entries."""
        (resolvent, axes, inner), (k, p, _) = self._parts(parameters), self._shape
        precision, count, n = axes.mT @ cholesky.precision @ axes, len(parameters), self._n_angles
        # An angle changes C by ``turn @ C`` plus its transpose.
        turns = 2 * outer(resolvent[:, 0, self._rows], resolvent[:, 0, self._columns])
        half = (turns - turns.mT).reshape(count, 1, n * p, p) @ inner
        changes = half.reshape(count, k, n, p, p)
        changes = (changes + changes.mT).reshape(half.shape)
        weighted = (changes @ precision).reshape(count, k, n, p, p).mT.reshape(half.shape)
        weighted = (weighted @ (2 * weights[:, None, None] * precision)).reshape(count, k, n, -1)
        i, j = np.divmod(self._first, p)
        halves = np.where(i == j, 0.5, 1.0)
        information = np.zeros((count, self.size, self.size))
        information[:, :n, :n] = (changes.reshape(weighted.shape) @ weighted.mT).sum(axis=1) / 2
        for group, rows in enumerate(precision.swapaxes(0, 1)):
            own = slice(n + group * len(i), n + (group + 1) * len(i))
            cross = weighted[:, group][..., i * p + j] * halves
            information[:, :n, own], information[:, own, :n] = cross, cross.mT
            first, second = rows[:, i], rows[:, j]
            products = first[..., i] * second[..., j] + first[..., j] * second[..., i]
            information[:, own, own] = products * outer(2 * weights[group] * halves, halves)
        return information

    def _with_axes(self, covariances: Array, common: Array) -> Array:
        """Return the parameters with these shared axes (..., p, n_common), up to their signs."""
        q, common = self._n_common, common.copy()
        # Choosing each sign like its pivot keeps the top block of I + B far from singular.
        pivots = common[..., :q, :].copy()
        for j in range(q):
            sign = np.where(pivots[..., j : j + 1, j : j + 1] < 0, -1.0, 1.0)
            common[..., j : j + 1] *= sign
            column = pivots[..., j : j + 1] * sign
            pivots -= column * pivots[..., j : j + 1, :] / (1 + column[..., j : j + 1, :])
        inverse = np.linalg.inv(np.eye(q) + common[..., :q, :])
        skew = np.concatenate([inverse.mT - inverse, common[..., q:, :] @ inverse], axis=-2)
        parameters = np.zeros((*common.shape[:-2], self.size))
        parameters[..., : self._n_angles] = skew[..., self._rows, self._columns]
        axes = self._parts(parameters)[1]
        inner = (axes.mT @ covariances @ axes).reshape(*parameters.shape[:-1], -1)
        parameters[..., self._n_angles :] = self._inner.locate(inner, inner)
        return parameters

    def _matrices(self, entries: Array) -> Array:
        return entries.reshape(*entries.shape[:-1], *self._shape)

    def common_axes(self, covariances: Array) -> Array:
        """Return the (..., p, n_common) axes that are most nearly shared, largest first."""
        basis = _pooled_basis(covariances)
        order = np.argsort(_entanglement(covariances, basis).sum(axis=-1), kind="stable")
        chosen = np.sort(order[..., None, : self._n_common], axis=-1)
        return np.take_along_axis(basis, chosen, axis=-1)

    def locate(self, entries: Array, units: Array) -> Array:
        """Take the axes from a generic mixture of the matrices, which shares any that they do."""
        covariances = self._matrices(entries)
        return self._with_axes(covariances, self.common_axes(covariances))

    def rivals(self, entries: Array) -> Iterator[Array]:
        """Try the likeliest choices of the axes, from the pooled matrix and from some groups'."""
        covariances, (k, p, _), q = self._matrices(entries), self._shape, self._n_common
        own = np.moveaxis(np.linalg.eigh(covariances)[1], -3, 0)
        candidates = p
        while math.comb(candidates, q) > _MOST_COMPARED:
            candidates -= 1
        choices = np.array(list(combinations(range(candidates), q)) if q < p - 1 else [range(q)])
        inside = (choices[:, :, None] == np.arange(p)).any(axis=1)
        severed = inside[:, :, None] | inside[:, None]
        # For a stack of draws from the model, the groups' own axes are too like the pooled ones.
        n_own = min(k, _MOST_BASES) if entries.ndim == 1 else 0
        for basis in (_pooled_basis(covariances), *own[:n_own]):
            order = np.argsort(_entanglement(covariances, basis).sum(axis=-1))
            basis = np.take_along_axis(basis, order[..., None, :], axis=-1)
            costs = np.einsum("...ij,cij->c...", _entanglement(covariances, basis), severed)
            for choice in np.argsort(costs, axis=0)[:_CHOICES]:
                common = np.take_along_axis(basis, choices[choice][..., None, :], axis=-1)
                yield self._with_axes(covariances, common)


def _pooled_basis(covariances: Array) -> Array:
    """Return the eigenvectors of a generic mixture of (..., k, p, p) matrices, largest first."""
    weights = np.exp(generic(covariances.shape[-3]) * _UNEVEN) / diagonal(covariances).sum(axis=-1)
    pooled = np.nan_to_num((weights[..., None, None] * covariances).sum(axis=-3))
    return np.asarray(np.linalg.eigh(pooled)[1][..., ::-1])


def _entanglement(covariances: Array, basis: Array) -> Array:
    """Return the squared correlations between a basis's components, summed over the groups."""
    rotated = basis.mT[..., None, :, :] @ covariances @ basis[..., None, :, :]
    variances = np.maximum(diagonal(rotated), np.finfo(float).eps * diagonal(rotated).max())
    return np.asarray((rotated**2 / outer(variances) * (1 - np.eye(basis.shape[-1]))).sum(axis=-3))
