"""Covariances whose inverses have zeros."""

import numpy as np

from ...linalg import Array, Cholesky, diagonal, outer, sum_by_label, symmetrize, times
from ..structures import Curved, Ties, look_up


class Inverse(Curved):
    """The parameters are the free entries of the (k, p, p) precisions, which `ties` labels."""

    worst_inflation = 1e8  # The likelihood inverts the inverse, which loses twice the digits.

    def __init__(self, ties: Ties, shape: tuple[int, int, int]) -> None:
        self.ties, self._shape = ties, shape
        self.size, self.n_entries = ties.size, ties.n_entries

    def _matrices(self, parameters: Array) -> Array:
        entries = look_up(parameters, self.ties.labels, 0.0)
        return entries.reshape(*parameters.shape[:-1], *self._shape)

    def _inverse(self, matrices: Array) -> Array:
        cholesky = Cholesky(matrices, strict=False)
        definite = np.isfinite(cholesky.log_determinant)[..., None, None]
        return np.where(definite, symmetrize(cholesky.precision), np.nan)

    def entries(self, parameters: Array) -> Array:
        """Return the covariances."""
        return self._inverse(self._matrices(parameters)).reshape(*parameters.shape[:-1], -1)

    def locate(self, entries: Array, units: Array) -> Array:
        """Keep the free entries of the inverse."""
        precisions = self._inverse(entries.reshape(*entries.shape[:-1], *self._shape))
        return self.ties.locate(precisions.reshape(entries.shape), units)

    def _covariances(self, parameters: Array) -> Array:
        if np.iscomplexobj(parameters):  # To first order, which is all that a complex step needs.
            real = self._covariances(parameters.real)
            return np.asarray(real - 1j * (real @ self._matrices(parameters.imag)[:, None] @ real))
        return self._inverse(self._matrices(parameters))[:, None]

    def forward(self, parameters: Array, steps: Array) -> Array:
        """Return ``-covariance @ change of precision @ covariance``."""
        covariances = self._covariances(parameters)
        change: Array = -covariances @ self._matrices(steps) @ covariances
        return change.reshape(*steps.shape[:-1], -1)

    def backward(self, parameters: Array, gradients: Array) -> Array:
        """Return the transpose of that."""
        covariances, (free, labels) = self._covariances(parameters), self.ties.pattern
        matrices = (
            covariances @ gradients.reshape(*gradients.shape[:-1], *self._shape) @ covariances
        )
        entries = matrices.reshape(gradients.shape).take(free, axis=-1)
        return -sum_by_label(labels, entries, self.size)

    def squares(self, parameters: Array, weights: Array) -> Array:
        """Use that the weights are products of the two variables' own."""
        own = np.sqrt(diagonal(weights.reshape(len(weights), *self._shape)))
        sizes = outer(times(self._covariances(parameters)[:, 0] ** 2, own))
        free, labels = self.ties.pattern
        return sum_by_label(labels, sizes.reshape(len(weights), -1)[:, free], self.size)

    def information(self, parameters: Array, cholesky: Cholesky, weights: Array) -> Array:
        """Sum over pairs of free entries."""
        first = np.unique(self.ties.labels, return_index=True)[1][-self.size :]
        group, i, j = (each[:, None] for each in np.unravel_index(first, self._shape))
        covariances = self._covariances(parameters)[:, 0]
        # The product is the covariance itself if the metric is taken at these parameters.
        between = covariances @ cholesky.precision @ covariances
        products = between[:, group, i, i.T] * between[:, group, j, j.T]
        products += between[:, group, i, j.T] * between[:, group, j, i.T]
        halves = np.where(i == j, 0.5, 1.0)
        return np.asarray(
            products * np.where(group == group.T, 2 * weights[group] * halves * halves.T, 0.0)
        )
