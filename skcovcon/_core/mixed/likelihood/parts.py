"""The cross-products of a block elimination, which do not depend on the components."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ...equations import dense
from ...linalg import Array
from ...outcome import MAX_ENTRIES, check_size
from .records import shared_columns
from .rows import SMALL_MATRIX, Design, incidence, multiply

ADVICE = "Use fewer responses, or drop or coarsen a term that is crossed with the largest."
# Sparse products cost about twenty times as much for each entry as dense ones.
_SPARSE_SHARE = 0.05
# For rows up to this long, a call of BLAS costs more than a matrix times a vector.
_SHORT_ROW = 4


def prefers_sparse(filled: float, size: int) -> bool:
    """Say whether links with `filled` of `size` entries are best held as a sparse matrix."""
    return size > SMALL_MATRIX and filled < _SPARSE_SHARE * size


def product(left: Array, right: Array) -> Array:
    """Multiply stacks of small matrices, by as few calls of BLAS as can be."""
    if left.shape[-1] == 1:
        return np.asarray(left * right)
    if left.ndim == right.ndim == 4 and right.shape[1] == 1:
        joined = left.reshape(len(left), -1, left.shape[-1]) @ right[:, 0]
        return np.asarray(joined.reshape(len(joined), *left.shape[1:3], right.shape[-1]))
    if left.ndim == right.ndim == 4 and left.shape[1] == right.shape[-1] == 1:
        return np.asarray((right[..., 0] @ left[:, 0].mT)[..., None])
    if right.shape[-1] == 1 and left.shape[-1] <= _SHORT_ROW:
        return np.asarray(np.einsum("...ij,...j->...i", left, right[..., 0])[..., None])
    return np.asarray(left @ right)


def to_blocks(matrix: Array, p: int) -> Array:
    """Regroup (..., a * p, b * p) as (..., a, b, p, p)."""
    *stack, height, width = matrix.shape
    return matrix.reshape(*stack, height // p, p, width // p, p).swapaxes(-3, -2)


def weigh(table: Array, precisions: Array) -> Array:
    """Sum cross-products (patterns, ..., a, b), Kronecker times the patterns' precisions."""
    (n, n_patterns, p, _), (*levels, a, b) = precisions.shape, table.shape[1:]
    if n_patterns == 1 and p > 1 and b > _SHORT_ROW:  # The same, in long rows.
        rows = table.reshape(-1, 1, b).repeat(p, axis=-1) * np.tile(precisions, b)
        return np.asarray(rows.reshape(n, *levels, a * p, b * p))
    flat = product(table.reshape(n_patterns, -1).T, precisions.reshape(n, n_patterns, p * p))
    return flat.reshape(n, *levels, a, b, p, p).swapaxes(-3, -2).reshape(n, *levels, a * p, b * p)


def unweigh(table: Array, blocks: Array) -> Array:
    """Apply the adjoint of `weigh` to (n, ..., p, p) blocks, one for each cross-product."""
    n, p = len(blocks), blocks.shape[-1]
    flat = table.reshape(len(table), -1) @ blocks.reshape(n, table[0].size, p * p)
    return np.asarray(flat.reshape(n, len(table), p, p))


class Parentage:
    """Which level of a coarse term holds each level of a fine one.

    It acts on arrays (n, levels * rows, ...), and on sparse matrices (levels * rows, columns).
    """

    def __init__(self, fine: Array, coarse: Array) -> None:
        self.parents = np.zeros(fine.max() + 1, dtype=np.int32)
        self.parents[fine] = coarse
        self._sums = incidence(self.parents, np.ones((len(self.parents), 1)), coarse.max() + 1).T

    def gather(self, values: Any) -> Any:
        """Sum the fine levels' values for each coarse one."""
        n_coarse, n_fine = self._sums.shape
        if sparse.issparse(values):
            return (
                sparse.kron(self._sums, sparse.eye_array(values.shape[0] // n_fine), format="csr")
                @ values
            )
        n, rows, *rest = values.shape
        sums = multiply(self._sums, values.reshape(n, n_fine, values[0].size // n_fine))
        return sums.reshape(n, rows // n_fine * n_coarse, *rest)

    def spread(self, values: Any) -> Any:
        """Give each fine level the values of its coarse one."""
        n_coarse, n_fine = self._sums.shape
        if sparse.issparse(values):
            rows = np.arange(values.shape[0]).reshape(n_coarse, -1)
            return values[rows[self.parents].ravel()]
        n, rows, *rest = values.shape
        copies = values.reshape(n, n_coarse, values[0].size // n_coarse).take(self.parents, axis=1)
        return copies.reshape(n, rows // n_coarse * n_fine, *rest)


class Part:
    """The rows of whole levels of the chain's coarsest term, and their cross-products.

    The `chain` runs from fine to coarse. Its terms share the `covariates` (rows, Q), and the
    `border` has a matrix for each other term and one for the predictors.
    """

    def __init__(
        self, design: Design, rows: Array, chain: list[int], others: list[int], whole: bool
    ) -> None:
        self.rows, self.pattern, self.p = rows, design.pattern[rows], design.p
        self.levels: list[Array] = []  # Which levels of each chain term are in this part.
        self.effects: dict[int, Any] = {}
        codes, weights = [], []
        for term in chain:
            own, weight = design.levels(term, rows)
            levels = np.arange(own.max() + 1)
            if not whole:
                levels, own = np.unique(own, return_inverse=True)
            self.levels.append(levels.astype(np.int32))
            self.effects[term] = incidence(own, weight, len(levels))
            codes.append(own)
            weights.append(weight)
        for term in others:
            own, weight = design.levels(term, rows)
            factor = design.relationship_factors[term]
            if factor is None:
                self.effects[term] = incidence(own, weight, design.n_levels[term])
            else:
                self.effects[term] = (factor[own, :, None] * weight[:, None]).reshape(len(rows), -1)
        self.border = [*(self.effects[term] for term in others), design.predictors[rows]]
        self.transposes = {term: each.T for term, each in self.effects.items()}
        self.border_transposes = [*(self.transposes[term] for term in others), self.border[-1].T]
        self._link(chain, codes, weights, len(design.observed))

    def _link(
        self, chain: list[int], codes: list[Array], weights: list[Array], n_patterns: int
    ) -> None:
        covariates, self.positions = shared_columns(weights, len(self.rows))
        finest = codes[0] if chain else np.zeros(len(self.rows), dtype=int)
        n_levels, q = int(finest.max()) + 1, covariates.shape[1]
        self.order = q * self.p
        self.positions = [
            (each[:, None] * self.p + np.arange(self.p)).ravel() for each in self.positions
        ]
        self.in_place = [np.array_equal(each, range(self.order)) for each in self.positions]
        if chain and q == weights[0].shape[1]:
            self.finest_effects, self.finest = self.effects[chain[0]], self.transposes[chain[0]]
        else:
            self.finest_effects = incidence(finest, covariates, n_levels)
            self.finest = self.finest_effects.T
        self.parentages = [Parentage(fine, coarse) for fine, coarse in pairwise(codes)]

        width = sum(each.shape[1] for each in self.border)
        check_size(
            n_patterns * width**2,
            MAX_ENTRIES // 2,
            "cross-products of effects by pattern of gaps",
            ADVICE,
        )
        sizes, grams, links = [], [], []
        for pattern in range(n_patterns):
            own = slice(None) if n_patterns == 1 else np.flatnonzero(self.pattern == pattern)
            border = self.border if n_patterns == 1 else [each[own] for each in self.border]
            left = self.finest if n_patterns == 1 else self.finest[:, own]
            sizes.append((left @ covariates[own]).reshape(n_levels, q, q))
            grams.append(_gram(border))
            links.append([left @ each for each in border])
        self.sizes, self.gram = np.array(sizes), np.array(grams)
        self._tabulate(links, n_levels * q, width)

    def _tabulate(self, links: list[list[Any]], height: int, width: int) -> None:
        """Keep each pattern's links: all of them, or those at the nonzeros of `support`."""
        self.support: Any = None
        filled = height * width
        if any(sparse.issparse(each) for each in links[0]) and prefers_sparse(0, filled):
            joined = [
                sparse.hstack([sparse.csr_array(each) for each in row], format="csr")
                for row in links
            ]
            support = sum((abs(each) for each in joined[1:]), abs(joined[0]))
            # On the way back down, each level inherits every link of its top ancestor.
            top = np.arange(height) // (self.order // self.p)
            for parentage in self.parentages:
                top = parentage.parents[top]
            tops = sparse.csr_array((np.ones(height), top, np.arange(height + 1))).T @ support
            filled = int(np.diff(sparse.csr_array(tops).indptr)[top].sum())
            if prefers_sparse(filled, height * width):
                self.support = support
        size = (filled + height) * max(self.p**2, len(links))
        check_size(size, MAX_ENTRIES // 2, "links between effects", ADVICE)
        if self.support is None:
            self.links = np.array([np.hstack([dense(each) for each in row]) for row in links])
        else:
            self.links = np.array([each[self.nonzeros] for each in joined])

    @cached_property
    def kinds(self) -> tuple[Array, Array | None]:
        """The distinct `sizes` of the finest levels, which share their blocks, and each one's."""
        if self.p == 1 or self.sizes[:, 0].size > 1:
            return self.sizes, None
        distinct, kinds = np.unique(self.sizes.ravel(), return_inverse=True)
        return distinct[None, :, None, None], kinds

    @cached_property
    def nonzeros(self) -> tuple[Array, Array]:
        """The rows and columns of the sparse links."""
        counts = np.diff(self.support.indptr)
        return np.repeat(np.arange(len(counts)), counts), self.support.indices

    def weighted_links(self, precisions: Array) -> Any:
        """Return ``Z' R^-1 B`` for the finest term's effects ``Z`` and the border ``B``."""
        if self.support is None:
            return weigh(self.links, precisions)
        blocks = weigh(self.links[..., None, None], precisions)[0]
        shape = tuple(self.p * each for each in self.support.shape)
        return sparse.bsr_array((blocks, self.support.indices, self.support.indptr), shape).tocsr()

    def weighted(self, precisions: Array, columns: Array) -> Array:
        """Multiply columns (n, rows, p, c) by each row's residual precision."""
        return product(
            precisions if precisions.shape[1] == 1 else precisions[:, self.pattern], columns
        )


def _gram(blocks: list[Any]) -> Array:
    """Return the cross-products of dense or sparse matrices that stand side by side."""
    edges = np.cumsum([0, *(each.shape[1] for each in blocks)])
    spans, gram = [slice(*each) for each in pairwise(edges)], np.empty((edges[-1], edges[-1]))
    for first, block in enumerate(blocks):
        transposed = block.T
        for second in range(first, len(blocks)):
            gram[spans[first], spans[second]] = cross = dense(transposed @ blocks[second])
            gram[spans[second], spans[first]] = cross.T
    return gram
