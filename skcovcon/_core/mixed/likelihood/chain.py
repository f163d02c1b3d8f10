"""The chain of nested terms in a block elimination, and its links to the other effects.

The derivation is under "Block elimination" in docs/models/components.md. Arrays have one
leading axis of problems. Links may instead be a sparse matrix, for a single problem.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...equations import dense
from ...linalg import Array
from ...outcome import MAX_ENTRIES, check_size
from .entries import invert
from .records import shared_columns
from .rows import SMALL_MATRIX, Design, incidence, multiply

ADVICE = "Use fewer responses, or drop or coarsen a term that is crossed with the largest."
# Sparse products cost about twenty times as much for each entry as dense ones.
_SPARSE_SHARE = 0.05
# Sparse links are made dense in pieces of this many entries, which stay in the cache.
_PIECE = 250_000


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
    return np.asarray(left @ right)


def _apply(blocks: Array, matrix: Any) -> Any:
    """Multiply (n, levels * order, columns) by the block diagonal (n, levels, order, order)."""
    _, count, order, _ = blocks.shape
    if sparse.issparse(matrix):
        stored = (np.ascontiguousarray(blocks[0]), np.arange(count), np.arange(count + 1))
        return sparse.bsr_array(stored, shape=(count * order, count * order)).tocsr() @ matrix
    width = matrix.shape[-1]
    applied = product(blocks, matrix.reshape(len(matrix), count, order, width))
    return applied.reshape(len(applied), count * order, width)


def _cross(links: Any, other: Any) -> Array:
    """Return ``links.T @ other`` for each problem."""
    if not sparse.issparse(links):
        return np.asarray(links.mT @ other)
    return dense(links.T @ (other if sparse.issparse(other) else other[0]))[None]


def _pieces(links: Any, covariance: Array, order: int) -> Iterator[tuple[Array, Array]]:
    """Yield ``links @ covariance`` and the links, both dense, for consecutive levels."""
    if not sparse.issparse(links):
        yield links @ covariance, links
        return
    size = order * max(_PIECE // (order * links.shape[1]), 1)
    for start in range(0, links.shape[0], size):
        piece = links[start : start + size]
        yield (piece @ covariance[0])[None], piece.toarray()[None]


def _level_blocks(left: Array, right: Array, order: int) -> Array:
    """Return the diagonal blocks (n, levels, order, order) of ``left @ right.T``."""
    if order == 1:
        return np.asarray(np.einsum("nlw,nlw->nl", left, right)[..., None, None])
    shape = (len(left), left.shape[1] // order, order, left.shape[2])
    return np.asarray(left.reshape(shape) @ right.reshape(shape).mT)


def to_blocks(matrix: Array, p: int) -> Array:
    """Regroup (..., a * p, b * p) as (..., a, b, p, p)."""
    *stack, height, width = matrix.shape
    return matrix.reshape(*stack, height // p, p, width // p, p).swapaxes(-3, -2)


def weigh(table: Array, precisions: Array) -> Array:
    """Sum cross-products (patterns, ..., a, b), Kronecker times the patterns' precisions."""
    (n, n_patterns, p, _), (*levels, a, b) = precisions.shape, table.shape[1:]
    flat = product(table.reshape(n_patterns, -1).T, precisions.reshape(n, n_patterns, p * p))
    return flat.reshape(n, *levels, a, b, p, p).swapaxes(-3, -2).reshape(n, *levels, a * p, b * p)


def unweigh(table: Array, blocks: Array) -> Array:
    """Apply the adjoint of `weigh` to (n, ..., p, p) blocks, one for each cross-product."""
    n, p = len(blocks), blocks.shape[-1]
    flat = table.reshape(len(table), -1) @ blocks.reshape(n, table[0].size, p * p)
    return np.asarray(flat.reshape(n, len(table), p, p))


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
            self.levels.append(levels)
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
        if chain and q == weights[0].shape[1]:
            self.finest_effects, self.finest = self.effects[chain[0]], self.transposes[chain[0]]
        else:
            self.finest_effects = incidence(finest, covariates, n_levels)
            self.finest = self.finest_effects.T
        self.parents, self.spreads = [], []
        for fine, coarse in pairwise(codes):
            parents = np.zeros(fine.max() + 1, dtype=int)
            parents[fine] = coarse
            slots = (parents[:, None] * self.order + np.arange(self.order)).ravel()
            ones, width = np.ones(len(slots)), (coarse.max() + 1) * self.order
            self.parents.append(parents)
            self.spreads.append(
                sparse.csr_array((ones, slots, np.arange(len(slots) + 1)), (len(slots), width))
            )
        self.gathers = [each.T for each in self.spreads]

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
            for parents in self.parents:
                top = parents[top]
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
    def kinds(self) -> tuple[Array, Any]:
        """The distinct `sizes` of the finest levels, which share their blocks, and each one's."""
        if self.p == 1 or self.sizes[:, 0].size > 1:
            return self.sizes, slice(None)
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


class _Level(NamedTuple):
    """One term of the chain, given the terms nested in it, whose covariance is V."""

    weight: Array  # (n, levels, order, order): W = Z' V^-1 Z
    core_inverse: Array  # (n, levels, d, d): (S + F' W F)^-1, for the component F S F'
    gain: Array  # K = (component^-1 + W)^-1, the effects' posterior variance
    damping: Array  # I - W K
    damped: Array  # (I - W K) W, the weight once the term itself is in V
    links: Any  # (n, levels * order, border * p): Z' V^-1 B
    gained_links: Any  # K times the links


class Chain:
    """A part's chain, eliminated. `factors` and `signs` give its terms' components F S F'."""

    def __init__(
        self, part: Part, precisions: Array, factors: list[Array], signs: list[Array | None]
    ) -> None:
        self.part, self._precisions, self._signs = part, precisions, signs
        self.levels: list[_Level] = []
        self._factors: list[Array] = []
        self.log_determinant, self.amplification = (
            np.zeros(len(precisions)),
            np.ones(len(precisions)),
        )
        n, order = len(precisions), part.order
        distinct, kinds = part.kinds
        weight, links = weigh(distinct, precisions), part.weighted_links(precisions)
        for depth, (own, sign) in enumerate(zip(factors, signs, strict=True)):
            factor = np.zeros((n, 1, order, own.shape[-1]))
            factor[:, 0, part.positions[depth]] = own
            core = product(product(weight, factor).mT, factor)
            if sign is None:
                core_inverse, logs = invert(core + np.eye(own.shape[-1]))
            else:
                core_inverse, logs = invert(
                    core + sign[:, None, None] * np.eye(own.shape[-1]), sign[:, None]
                )
                self.amplification = np.maximum(
                    self.amplification, np.abs(core_inverse).max(axis=(1, 2, 3))
                )
            self.log_determinant += logs[:, kinds].sum(axis=1)
            gain = product(product(core_inverse, factor.mT).mT, factor.mT)
            damping = np.eye(order) - product(weight, gain)
            blocks = (
                each[:, kinds]
                for each in (weight, core_inverse, gain, damping, product(damping, weight))
            )
            level = _Level(*blocks, links, None)
            self.levels.append(level._replace(gained_links=_apply(level.gain, links)))
            self._factors.append(factor)
            if depth < len(part.gathers):
                passed, kinds = level.damped.reshape(n, -1, order), slice(None)
                weight = multiply(part.gathers[depth], passed).reshape(n, -1, order, order)
                links = multiply(part.gathers[depth], _apply(level.damping, links))

    def schur_complement(self) -> Array:
        """Return ``B' V^-1 B``, with V the covariance of the chain and the residual."""
        schur = weigh(self.part.gram, self._precisions)
        for level in self.levels:
            schur -= _cross(level.links, level.gained_links)
        return schur

    def absorb(self, weighted: Array) -> tuple[list[Array], Array]:
        """From ``R^-1 columns``, return their totals at each depth, and ``B' V^-1 columns``."""
        part, (n, rows, p, c) = self.part, weighted.shape
        flat = weighted.reshape(n, rows, p * c)
        border = np.concatenate([multiply(each, flat) for each in part.border_transposes], axis=1)
        border = border.reshape(n, border.shape[1] * p, c)
        totals = [multiply(part.finest, flat).reshape(n, -1, c)]
        for depth, level in enumerate(self.levels):
            border -= _cross(level.gained_links, totals[depth])
            if depth < len(part.gathers):
                totals.append(multiply(part.gathers[depth], _apply(level.damping, totals[depth])))
        return totals, border

    def explained(self, totals: list[Array]) -> Array | float:
        """Return ``columns' (R^-1 - V^-1) columns``, from their totals."""
        pairs = zip(self.levels, totals, strict=False)
        return sum((each.mT @ _apply(level.gain, each) for level, each in pairs), 0.0)

    def effects(self, totals: list[Array], border: Array) -> tuple[Array, Array]:
        """Return the sum of the predicted effects at each finest level, and their penalty."""
        n, order = len(border), self.part.order
        summed, penalty = np.zeros_like(totals[-1]), np.zeros(n)
        for depth in reversed(range(len(self.levels))):
            level, factor, sign = self.levels[depth], self._factors[depth], self._signs[depth]
            links = level.links
            remainder = totals[depth] - (links @ (border[0] if sparse.issparse(links) else border))
            if depth < len(self.part.spreads):
                summed = multiply(self.part.spreads[depth], summed)
                remainder -= _apply(level.weight, summed)
            rotated = remainder.reshape(n, -1, order) @ factor[:, 0]
            spherical = product(level.core_inverse, rotated[..., None])[..., 0]
            squares = np.einsum("nld,nld->nd", spherical, spherical)
            penalty += (squares if sign is None else squares * sign).sum(axis=1)
            summed = summed + (spherical @ factor[:, 0].mT).reshape(summed.shape)
        return summed, penalty

    def posterior(self, covariance: Array, gaps: bool) -> tuple[list[Array], Array | None]:
        """Return the diagonal blocks of ``Z' P Z`` at each depth, given the border's covariance.

        With `gaps`, also return the summed variance of each pattern's fitted values.
        """
        part, order, blocks = self.part, self.part.order, []
        # The sum of the effects from the top down: its regression on the border, and variance.
        regression: Any = None
        variance: Any = None
        for depth in reversed(range(len(self.levels))):
            weight, _, gain, damping, damped, links, gained_links = self.levels[depth]
            if regression is not None:
                regression = multiply(part.spreads[depth], regression)
                variance = variance[:, part.parents[depth]]
                links = links - _apply(weight, regression)
                damped = damped - product(damped, product(variance, damped))
            pieces = _pieces(_apply(damping, links), covariance, order)
            damped = damped - np.concatenate(
                [_level_blocks(*each, order) for each in pieces], axis=1
            )
            at = part.positions[depth]
            blocks.append(
                damped if np.array_equal(at, range(order)) else damped[..., at[:, None], at]
            )
            if regression is None:
                regression, variance = gained_links, gain
            elif depth or gaps:
                regression = regression + _apply(gain, links)
                variance = gain + product(damping.mT, product(variance, damping))
        return blocks[::-1], self._fitted_variance(
            covariance, regression, variance
        ) if gaps else None

    def _fitted_variance(self, covariance: Array, regression: Any, variance: Any) -> Array:
        part, p = self.part, self.part.p
        total = unweigh(part.gram, to_blocks(covariance, p))
        if regression is None:
            return total
        own, shared, start = [], [], 0
        for left, right in _pieces(regression, covariance, part.order):
            own.append(_level_blocks(left, right, part.order))
            blocks = to_blocks(left, p)
            if part.support is not None:
                first, last = part.support.indptr[[start, start + blocks.shape[1]]]
                rows, columns = (each[first:last] for each in part.nonzeros)
                blocks, start = blocks[:, rows - start, columns], start + blocks.shape[1]
            shared.append(blocks)
        total += unweigh(part.sizes, to_blocks(variance + np.concatenate(own, axis=1), p))
        cross = unweigh(part.links, np.concatenate(shared, axis=1))
        return np.asarray(total - cross - cross.mT)
