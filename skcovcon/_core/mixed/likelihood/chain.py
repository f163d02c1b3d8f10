"""The chain of nested terms in a block elimination, and its links to the other effects.

The derivation is under "Block elimination" in docs/models/components.md. Arrays have one
leading axis of problems. Links may instead be a sparse matrix, for a single problem.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...equations import dense
from ...linalg import Array
from .entries import invert
from .parts import Part, product, to_blocks, unweigh, weigh
from .rows import multiply

# Sparse links are made dense in pieces of this many entries, which stay in the cache.
_PIECE = 250_000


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
            weight, core_inverse, gain, damping, damped = (
                each[:, kinds]
                for each in (weight, core_inverse, gain, damping, product(damping, weight))
            )
            self.levels.append(
                _Level(weight, core_inverse, gain, damping, damped, links, _apply(gain, links))
            )
            self._factors.append(factor)
            if depth < len(part.parentages):
                weight, kinds = part.parentages[depth].gather(damped), slice(None)
                links = part.parentages[depth].gather(_apply(damping, links))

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
            if depth < len(part.parentages):
                totals.append(part.parentages[depth].gather(_apply(level.damping, totals[depth])))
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
            if depth < len(self.part.parentages):
                summed = self.part.parentages[depth].spread(summed)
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
                regression = part.parentages[depth].spread(regression)
                variance = part.parentages[depth].spread(variance)
                links = links - _apply(weight, regression)
                damped = damped - product(damped, product(variance, damped))
            pieces = _pieces(_apply(damping, links), covariance, order)
            damped = damped - np.concatenate(
                [_level_blocks(*each, order) for each in pieces], axis=1
            )
            at = part.positions[depth]
            blocks.append(damped if part.in_place[depth] else damped[..., at[:, None], at])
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
