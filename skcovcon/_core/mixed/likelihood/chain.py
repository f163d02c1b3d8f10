"""The chain of nested terms in a block elimination, and its links to the other effects.

The derivation is under "Block elimination" in docs/models/components.md. Arrays have one
leading axis of problems. Links may instead be a sparse matrix, for a single problem.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...equations import dense
from ...linalg import Array, Cholesky, diagonal_matrix
from .parts import Part, product, to_blocks, unweigh, weigh
from .rows import multiply

# Sparse links are made dense in pieces of this many entries, which stay in the cache.
_PIECE = 250_000


def _apply(blocks: Array, matrix: Any) -> Any:
    """Multiply (n, levels * b, columns) by the block diagonal (n, levels, a, b)."""
    _, count, height, order = blocks.shape
    if sparse.issparse(matrix):
        stored = (np.ascontiguousarray(blocks[0]), np.arange(count), np.arange(count + 1))
        return sparse.bsr_array(stored, shape=(count * height, count * order)).tocsr() @ matrix
    width = matrix.shape[-1]
    applied = product(blocks, matrix.reshape(len(matrix), count, order, width))
    return applied.reshape(len(applied), count * height, width)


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


def _summed_blocks(links: Any, covariance: Array, order: int) -> Array:
    """Sum the diagonal (order, order) blocks of ``links @ covariance @ links.T``."""
    if not sparse.issparse(links):
        n, height, width = links.shape
        by_row = links.reshape(n, height // order, order, width).swapaxes(1, 2)
        shape = (n, order, height // order * width)
        return np.asarray((by_row @ covariance[:, None]).reshape(shape) @ by_row.reshape(shape).mT)
    rows, total = (
        [links[at::order] if order > 1 else links for at in range(order)],
        np.empty((order, order)),
    )
    for first, second in combinations_with_replacement(range(order), 2):
        total[first, second] = total[second, first] = np.einsum(
            "ij,ij->", _cross(rows[first], rows[second])[0], covariance[0]
        )
    return total[None]


def _whiten(core: Array, signs: Array | None) -> tuple[Array, Array | None, Array]:
    """For ``S + core``, return ``U`` and signs ``J`` with inverse ``U' J U``, and its log size.

    That is infinite unless ``J`` has as many negative signs as ``S``, which is when V is definite.
    """
    order = core.shape[-1]
    if signs is None and order == 1 and core.min() > -1:
        return (1 + core) ** -0.5, None, np.log1p(core[..., 0, 0])
    if signs is None:
        cholesky = Cholesky(core + np.eye(order), strict=False)
        return cholesky.whitener, None, cholesky.log_determinant
    values, vectors = np.linalg.eigh(core + diagonal_matrix(signs)[:, None])
    valid = (np.sign(values).sum(axis=-1) == signs.sum(axis=-1)[:, None])[..., None]
    values = np.where(valid, values, 1.0)
    logs = np.where(valid, np.log(np.abs(values)), np.inf).sum(axis=-1)
    return vectors.mT / np.sqrt(np.abs(values))[..., None], np.sign(values), logs


class _Level(NamedTuple):
    """One term of the chain, given the terms nested in it, whose covariance is V.

    The gain ``K = G' J G`` is never applied as a whole. Where a level has fewer rows than
    effects, that would lose twice as many digits.
    """

    whitener: Array  # (n, levels, d, d): U, of S + F' W F, for the component F S F'
    half_gain: Array  # (n, levels, d, order): G = U F'
    projected: Array  # G W, for the weight W = Z' V^-1 Z
    damped: Array  # (I - W K) W, the weight once the term itself is in V
    signs: Array | None  # (n, levels, d): J, unless all are positive
    logs: Array  # (n, levels): log |S + F' W F|

    def copies(self, kinds: Array) -> "_Level":
        """Give each level the blocks of its kind."""
        blocks: list[Any] = [None if each is None else each.take(kinds, axis=1) for each in self]
        return _Level(*blocks)

    def signed(self, halved: Any) -> Any:
        """Multiply (n, levels * d, columns) by J."""
        return halved if self.signs is None else _apply(diagonal_matrix(self.signs), halved)

    def damp(self, columns: Any, halved: Any) -> Any:
        """Return ``(I - W K) @ columns``, given ``G @ columns``."""
        return columns - _apply(self.projected.mT, self.signed(halved))


class Chain:
    """A part's chain, eliminated. `factors` and `signs` give its terms' components F S F'."""

    def __init__(
        self, part: Part, precisions: Array, factors: list[Array], signs: list[Array | None]
    ) -> None:
        self.part, self._precisions, self._signs = part, precisions, signs
        self._levels: list[_Level] = []
        self._factors: list[Array] = []
        self._links: list[tuple[Any, Any]] = []  # Z' V^-1 B at each depth, and G times that.
        n, (distinct, kinds) = len(precisions), part.kinds
        self.log_determinant, self.amplification = np.zeros(n), np.ones(n)
        weight, links = weigh(distinct, precisions), part.weighted_links(precisions)
        for depth, (own, sign) in enumerate(zip(factors, signs, strict=True)):
            factor = np.zeros((n, 1, part.order, own.shape[-1]))
            factor[:, 0, part.positions[depth]] = own
            whitener, pivots, logs = _whiten(product(product(weight, factor).mT, factor), sign)
            half_gain = product(whitener, factor.mT)
            projected = product(half_gain, weight)
            signed = projected.copy()  # NumPy is slow to multiply a small matrix by itself.
            if pivots is not None:
                signed = projected * pivots[..., None]
                self.amplification = np.maximum(
                    self.amplification, (whitener**2).max(axis=(1, 2, 3))
                )
            damped = weight - product(projected.mT, signed)
            level = _Level(whitener, half_gain, projected, damped, pivots, logs)
            if not depth and kinds is not None:
                level = level.copies(kinds)
            halved = _apply(level.half_gain, links)
            self.log_determinant += level.logs.sum(axis=1)
            self._levels.append(level)
            self._factors.append(factor[:, 0])
            self._links.append((links, halved))
            if depth < len(part.parentages):
                weight = part.parentages[depth].gather(level.damped)
                links = part.parentages[depth].gather(level.damp(links, halved))

    def schur_complement(self) -> Array:
        """Return ``B' V^-1 B``, with V the covariance of the chain and the residual."""
        schur = weigh(self.part.gram, self._precisions)
        for level, (_, halved) in zip(self._levels, self._links, strict=True):
            schur -= _cross(halved, level.signed(halved))
        return schur

    def absorb(self, weighted: Array) -> tuple[list[Array], Array]:
        """From ``R^-1 columns``, return G times their totals by depth, and ``B' V^-1 columns``."""
        part, (n, rows, p, c) = self.part, weighted.shape
        flat = weighted.reshape(n, rows, p * c)
        border = np.concatenate([multiply(each, flat) for each in part.border_transposes], axis=1)
        border = border.reshape(n, border.shape[1] * p, c)
        totals, halves = multiply(part.finest, flat).reshape(n, -1, c), []
        for depth, level in enumerate(self._levels):
            halves.append(_apply(level.half_gain, totals))
            border -= _cross(self._links[depth][1], level.signed(halves[-1]))
            if depth < len(part.parentages):
                totals = part.parentages[depth].gather(level.damp(totals, halves[-1]))
        return halves, border

    def explained(self, halves: list[Array]) -> Array | float:
        """Return ``columns' (R^-1 - V^-1) columns``, from what `absorb` made of them."""
        pairs = zip(self._levels, halves, strict=True)
        return sum((each.mT @ level.signed(each) for level, each in pairs), 0.0)

    def effects(self, halves: list[Array], border: Array) -> tuple[Array, Array]:
        """Return the sum of the predicted effects at each finest level, and their penalty."""
        n, part = len(border), self.part
        summed, penalty = np.zeros((n, part.order, 1)), np.zeros(n)
        for depth in reversed(range(len(self._levels))):
            level, factor, links = self._levels[depth], self._factors[depth], self._links[depth][1]
            remainder = halves[depth] - links @ (border[0] if sparse.issparse(links) else border)
            if inherits := depth < len(part.parentages):
                summed = part.parentages[depth].spread(summed)
                remainder -= _apply(level.projected, summed)
            spherical = _apply(level.whitener.mT, level.signed(remainder)).reshape(
                n, -1, factor.shape[-1]
            )
            squares, sign = np.einsum("nld,nld->nd", spherical, spherical), self._signs[depth]
            penalty += (squares if sign is None else squares * sign).sum(axis=1)
            own = product(spherical, factor.mT).reshape(n, -1, 1)
            summed = summed + own if inherits else own
        return summed, penalty

    def posterior(
        self, covariance: Array, gaps: bool, by_level: bool = False
    ) -> tuple[list[Array], Array | None]:
        """Return the diagonal blocks of ``Z' P Z`` at each depth, given the border's covariance.

        They are summed unless `by_level`. With `gaps`, also return the summed variance of each
        pattern's fitted values.
        """
        part, order, blocks = self.part, self.part.order, []
        # The sum of the effects from the top down: its regression on the border, and variance.
        regression: Any = None
        variance: Any = None
        for depth in reversed(range(len(self._levels))):
            level, (links, halved) = self._levels[depth], self._links[depth]
            scores, damped = level.damp(links, halved), level.damped
            if regression is not None:
                regression, variance = map(part.parentages[depth].spread, (regression, variance))
                scores = scores - _apply(damped, regression)
                damped = damped - product(damped, product(variance, damped))
            if by_level:
                pieces = _pieces(scores, covariance, order)
                damped = damped - np.concatenate(
                    [_level_blocks(*each, order) for each in pieces], axis=1
                )
            else:
                damped = np.einsum("nlab->nab", damped) - _summed_blocks(scores, covariance, order)
            at = part.positions[depth]
            blocks.append(damped if part.in_place[depth] else damped[..., at[:, None], at])
            if depth or gaps:
                regression, variance = _with_own(level, halved, regression, variance)
        fitted = self._fitted_variance(covariance, regression, variance) if gaps else None
        return blocks[::-1], fitted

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


def _with_own(level: _Level, halved: Any, regression: Any, variance: Any) -> tuple[Any, Array]:
    """Add a level's own effect to the regression and the variance of its ancestors' sum."""
    signed = level.half_gain if level.signs is None else level.half_gain * level.signs[..., None]
    gain = product(signed.mT, level.half_gain)
    if regression is None:
        return _apply(signed.mT, halved), gain
    damping = np.eye(gain.shape[-1]) - product(level.projected.mT, signed)
    own = _apply(signed.mT, halved - _apply(level.projected, regression))
    return regression + own, gain + product(damping.mT, product(variance, damping))
