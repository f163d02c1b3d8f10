"""Records as weighted rows: what the likelihoods of unbalanced designs start from."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...linalg import RANK_TOLERANCE, Array
from .entries import Entries, entries_of, invert
from .records import Records, pivoted_factor

# Below this many entries, a dense matrix is faster than a sparse one.
SMALL_MATRIX = 20_000


def weighted_rows(records: Records, columns: slice) -> Array:
    """Return the cell means times the roots of their counts, then the rows of the scatter."""
    means = np.sqrt(records.counts)[:, None] * records.means[..., columns]
    within = records.within[..., records.within_dof > 0, :, columns]
    if not within.shape[-3]:
        return np.asarray(means)
    shape = (*means.shape[:-2], within.shape[-3] * within.shape[-2], means.shape[-1])
    return np.concatenate([means, within.reshape(shape)], axis=-2)


class Design:
    """All that the problems of a stack share, for each of the `weighted_rows`.

    Every row has the residual covariance of its pattern. Only the cells' rows have effects.
    """

    def __init__(self, records: Records, n_fixed: int) -> None:
        first = (0,) * (records.means.ndim - 2)
        self.records = records._replace(means=records.means[first], within=records.within[first])
        self.n_fixed, self.observed = n_fixed, records.observed
        self.p, self.n_cells = records.observed.shape[1], len(records.counts)
        self.entries: Entries = entries_of((*(q * self.p for q in records.n_effects), self.p))
        self.n_levels: Array = records.codes.max(axis=0, initial=0) + 1
        self.complete = records.complete
        self.predictors = weighted_rows(self.records, slice(n_fixed))
        within_dof, height = records.within_dof, records.within.shape[-2]
        replicated = np.repeat(np.flatnonzero(within_dof > 0), height)
        self.pattern: Array = np.concatenate([records.pattern, replicated], dtype=np.int32)
        # How many rows of the data each row after the cells' stands for.
        self.within_shares: Array = within_dof[replicated] / height
        self.pattern_sizes = np.bincount(records.pattern, records.counts, len(self.observed))

    def levels(self, term: int, rows: Array) -> tuple[Array, Array]:
        """Return the levels of some rows, and the (rows, q) weights of their effects."""
        records, cells = self.records, np.minimum(rows, self.n_cells - 1)
        weights = np.where(rows < self.n_cells, np.sqrt(records.counts[cells]), 0.0)[:, None]
        covariates = records.covariates[term]
        return records.codes[cells, term], weights if covariates is None else weights * covariates[
            cells
        ]

    @cached_property
    def relationship_factors(self) -> list[Array | None]:
        """A factor of each term's relationship matrix."""
        return [
            None if each is None else pivoted_factor(each) for each in self.records.relationships
        ]

    @cached_property
    def largest_levels(self) -> Array:
        """For each term, about the largest eigenvalue of its part of the rows' covariance."""
        records, sizes = self.records, []
        for codes, covariates, relationship in zip(
            records.codes.T, records.covariates, records.relationships, strict=True
        ):
            squares = 1.0 if covariates is None else (covariates**2).max(axis=1)
            scale = 1.0 if relationship is None else relationship.diagonal()
            sizes.append((np.bincount(codes, records.counts * squares) * scale).max())
        return np.array([*sizes, 1.0])

    def largest_variance(self, components: Array) -> Array:
        """Return about the largest eigenvalue of the rows' covariance."""
        return np.asarray(components.max(axis=(-2, -1)) @ self.largest_levels)

    @cached_property
    def inestimable(self) -> Array:
        """The projector on the coefficients that the gaps leave without data.

        Added to the normal equations, it holds those at zero and changes nothing else.
        """
        r, p = self.n_fixed, self.p
        projector = np.zeros((r, p, r, p))
        for response in np.flatnonzero(~self.observed.all(axis=0)):
            predictors = self.predictors[self.observed[self.pattern, response]]
            values, vectors = np.linalg.eigh(predictors.T @ predictors)
            null = vectors[:, values <= RANK_TOLERANCE]
            projector[:, response, :, response] = null @ null.T
        return projector.reshape(r * p, r * p)

    def residual_precisions(self, residual: Array) -> tuple[Array, Array]:
        """Return each pattern's precision, zero at its gaps, and the rows' log determinant."""
        if self.complete:
            precisions, logs = invert(residual[:, None])
            return precisions, logs @ self.pattern_sizes
        seen = self.observed[:, :, None] & self.observed[:, None, :]
        precisions, logs = invert(np.where(seen, residual[:, None], np.eye(self.p)))
        return precisions * seen, logs @ self.pattern_sizes


def incidence(codes: Array, weights: Array, n_levels: int) -> Any:
    """Return ``Z`` (rows, levels * q), with each row's `weights` in the columns of its level."""
    n, q = weights.shape
    columns = codes[:, None] * q + np.arange(q)
    if n * n_levels * q < SMALL_MATRIX:
        matrix = np.zeros((n, n_levels * q))
        matrix[np.arange(n)[:, None], columns] = weights
        return matrix
    stored = (
        weights.ravel(),
        columns.ravel().astype(np.int32),
        np.arange(n + 1, dtype=np.int32) * q,
    )
    return sparse.csr_array(stored, (n, n_levels * q))


def multiply(matrix: Any, values: Any) -> Any:
    """Multiply each of a stack of `values`, or sparse ones, by one dense or sparse matrix."""
    if not sparse.issparse(matrix) or values.ndim == 2:
        return matrix @ values
    n, rows, columns = values.shape
    if n == 1:
        return (matrix @ values[0])[None]
    product = matrix @ values.swapaxes(0, 1).reshape(rows, n * columns)
    return product.reshape(len(product), n, columns).swapaxes(0, 1)


def entry_changes(entries: Entries, basis: Array) -> list[Array]:
    """Return each component's derivatives (n, order, order * its entries), taken in `basis`."""
    if basis.shape[-1] == 1:
        return [np.ones((len(basis), 1, 1))] * entries.size
    first = basis.mT[:, entries.terms, entries.rows].mT
    second = basis.mT[:, entries.terms, entries.columns].mT * (entries.multiplicity / 2)
    changes = first[:, :, None] * second[:, None] + second[:, :, None] * first[:, None]
    return [
        changes[:, :order, :order, entries.terms == term].reshape(len(basis), order, -1)
        for term, order in enumerate(entries.orders)
    ]
