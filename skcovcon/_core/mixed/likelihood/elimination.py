"""The exact likelihood of any design, by block elimination.

The largest chain of nested terms is eliminated level by level, in time linear in their
number. The other terms and the predictors form a *border*, and only its Schur complement is
dense. The derivation is under "Block elimination" in docs/models/components.md.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ...linalg import Array, diagonal, symmetrize
from ...outcome import MAX_ORDER, check_size
from .chain import Chain
from .data import Evaluation
from .entries import invert
from .parts import ADVICE, Part, product, to_blocks
from .records import pivoted_factor
from .rows import Design, entry_changes, multiply

# A large nested design is worked through in parts with this many values in their widest
# array, so that the time for each row and the working memory do not grow with the rows.
_PART_VALUES = 500_000
# The other arrays hold about this many values for each row, however few the responses.
_ROW_OVERHEAD = 16
# An eigenvalue no further below zero than this share of the largest is a rounding error.
_ROUNDING = 1e-13
# A zero eigenvalue is raised to this share of the residual, so that its root can be divided by.
_NEARLY_ZERO = 1e-40


class Elimination:
    """The equations of a design, whose terms outside the `chain` form the border."""

    def __init__(self, design: Design, chain: list[int]) -> None:
        self.design, self.chain = design, chain
        records, p = design.records, design.p
        self.others = [term for term in range(records.codes.shape[1]) if term not in chain]
        widths = [
            (design.n_levels[term] if factor is None else factor.shape[1])
            * design.entries.orders[term]
            for term in self.others
            for factor in [design.relationship_factors[term]]
        ]
        self.n_random, width = sum(widths), sum(widths) + design.n_fixed * p
        check_size(width, MAX_ORDER, "effects outside its largest nested terms", ADVICE)
        self.spans = [slice(*each) for each in pairwise(np.cumsum([0, *widths]).tolist())]
        row_values = p * (design.entries.size + design.n_fixed * p) + _ROW_OVERHEAD
        rows = self._parts(max(_PART_VALUES // row_values, width))
        self.parts = [Part(design, each, chain, self.others, len(rows) == 1) for each in rows]
        links = self.parts[0].links[0].size * p * p
        # The values that one problem needs at a time; sparse links allow no second problem.
        self.footprint: float = len(rows[0]) * p * design.entries.size + links + width**2
        if self.parts[0].support is not None:
            self.footprint = np.inf

    def _parts(self, size: int) -> list[Array]:
        """Split the rows between levels of the coarsest term, if no other term crosses it."""
        rows = np.arange(len(self.design.pattern))
        if self.others or not self.chain or len(rows) < 2 * size:
            return [rows]
        tops = self.design.levels(self.chain[-1], rows)[0]
        part_of_top = np.cumsum(np.bincount(tops)) // size
        order = np.argsort(part_of_top[tops], kind="stable").astype(np.int32)
        return np.split(order, np.flatnonzero(np.diff(part_of_top[tops[order]])) + 1)

    def evaluate(
        self, responses: Array, components: Array, restricted: bool, basis: Array | None
    ) -> Evaluation:
        """Evaluate a stack of components, for responses (1 or n, rows, p)."""
        return Solution(self, responses, components).evaluation(restricted, basis)


class Solution:
    """The mixed model equations, solved. Each component is ``F S F'``, with signs ``S``."""

    def __init__(self, equations: Elimination, responses: Array, components: Array) -> None:
        design = equations.design
        self._equations, self._responses, self._components = equations, responses, components
        residual = components[:, -1, : design.p, : design.p]
        self._precisions, self._log_determinant = design.residual_precisions(residual)
        values, self._vectors = design.entries.spectrum(components)
        negative = values < -_ROUNDING * np.abs(values).max(axis=-1, keepdims=True)
        floor = _NEARLY_ZERO * np.abs(diagonal(residual)).min(axis=-1)[:, None, None]
        self._deviations = np.sqrt(np.maximum(np.where(negative, -values, values), floor))
        factors = self._vectors * self._deviations[..., None, :]
        orders = list(enumerate(design.entries.orders.tolist()))
        self._factors = [factors[:, term, :order, :order] for term, order in orders]
        self._signs = [
            np.where(negative[:, term, :order], -1.0, 1.0) if negative[:, term].any() else None
            for term, order in orders
        ]
        self._kept: list[tuple[Chain, list[Array], Array]] = []
        self._amplification = np.ones(len(components))
        schur: Any = 0.0
        right: Any = 0.0
        for chain, _, border in self._chains():
            schur, right = schur + chain.schur_complement(), right + border
            self._log_determinant += chain.log_determinant
            self._amplification = np.maximum(self._amplification, chain.amplification)
        self._solve_border(schur, right)

    def _chains(self) -> Iterator[tuple[Chain, list[Array], Array]]:
        """Yield each part's chain with the responses absorbed. Only a lone part's is kept."""
        equations = self._equations
        yield from self._kept
        for part in equations.parts[len(self._kept) :]:
            factors = [self._factors[term] for term in equations.chain]
            chain = Chain(
                part, self._precisions, factors, [self._signs[term] for term in equations.chain]
            )
            halves, border = chain.absorb(
                part.weighted(self._precisions, self._own(part)[..., None])
            )
            if len(equations.parts) == 1:
                self._kept.append((chain, halves, border))
            yield chain, halves, border

    def _own(self, part: Part) -> Array:
        return self._responses if len(self._equations.parts) == 1 else self._responses[:, part.rows]

    def _scaled(self, matrix: Array, transposed: bool) -> Array:
        """Multiply (n, border, columns) by the border's factors ``F``, or by ``F'``."""
        equations, (n, _, width) = self._equations, matrix.shape
        if not equations.others:
            return matrix.copy()
        if self._components.shape[-1] == 1:
            counts = [
                *(span.stop - span.start for span in equations.spans),
                equations.design.n_fixed,
            ]
            scales = np.column_stack([self._deviations[:, equations.others, 0], np.ones(n)])
            return np.asarray(matrix * np.repeat(scales, counts, axis=1)[..., None])
        scaled = np.empty(matrix.shape)
        scaled[:, equations.n_random :] = matrix[:, equations.n_random :]
        for term, span in zip(equations.others, equations.spans, strict=True):
            factor = self._factors[term][:, None]
            rows = matrix[:, span].reshape(n, -1, factor.shape[-1], width)
            scaled[:, span] = product(factor.mT if transposed else factor, rows).reshape(
                n, -1, width
            )
        return scaled

    def _solve_border(self, schur: Array, right: Array) -> None:
        equations, n_random = self._equations, self._equations.n_random
        signs = np.ones(schur.shape[:2])
        for term, span in zip(equations.others, equations.spans, strict=True):
            if (sign := self._signs[term]) is not None:
                signs[:, span] = np.tile(sign, (span.stop - span.start) // sign.shape[1])
        self._schur, self._half_scaled = schur, self._scaled(schur, transposed=True)
        system = self._scaled(self._half_scaled.mT, transposed=True)
        random = np.arange(n_random)
        system[:, random, random] += signs[:, :n_random]
        system[:, n_random:, n_random:] += equations.design.inestimable
        self._inverse, log_determinant = invert(system, signs if signs.min(initial=1) < 0 else None)
        self._log_determinant += log_determinant
        scaled_right = self._scaled(right, transposed=True)
        spherical = self._inverse @ scaled_right
        # One step of refinement gives the accuracy of a solution by substitution.
        remainder = scaled_right - system @ spherical
        spherical += self._inverse @ np.where(
            np.isfinite(log_determinant)[:, None, None], remainder, 0.0
        )
        self._border = self._scaled(spherical, transposed=False)
        self._penalty = (signs * spherical[..., 0] ** 2)[:, :n_random].sum(axis=1)
        scores = right - schur @ self._border
        self._scores = {
            term: scores[:, span].reshape(len(scores), -1, self._factors[term].shape[-1])
            for term, span in zip(equations.others, equations.spans, strict=True)
        }

    def _covariance(self, inverse: Array) -> Array:
        """Return the posterior covariance of the border's effects."""
        return self._scaled(self._scaled(inverse, transposed=False).mT, transposed=False)

    def _border_blocks(self, inverse: Array, term: int) -> Array:
        """Return the diagonal blocks of ``Z' P Z`` for a term of the border."""
        span, order = (
            self._equations.spans[self._equations.others.index(term)],
            self._factors[term].shape[-1],
        )
        shape = (len(inverse), -1, order, inverse.shape[-1])
        # Z' P Z F = Z' V^-1 B F M^-1 S, which needs no product of large matrices.
        blocks = self._half_scaled.mT[:, span].reshape(shape) @ inverse[:, span].reshape(shape).mT
        sign = self._signs[term]
        divisors = self._deviations[:, term, :order] * (1.0 if sign is None else sign)
        return np.asarray(
            product(
                blocks / divisors[:, None, None], self._vectors[:, None, term, :order, :order].mT
            )
        )

    def _residuals(
        self, chain: Chain, halves: list[Array]
    ) -> tuple[Array, dict[int, Array], Array]:
        """Return a part's ``P y``, each term's scores ``Z' P y``, and its share of ``y' P y``."""
        part, n, p = chain.part, len(self._border), self._equations.design.p
        summed, penalty = chain.effects(halves, self._border)
        residuals = self._own(part) - multiply(part.finest_effects, summed.reshape(n, -1, p))
        spans = [*self._equations.spans, slice(self._equations.n_random, None)]
        for matrix, span in zip(part.border, spans, strict=True):
            residuals -= multiply(matrix, self._border[:, span].reshape(n, matrix.shape[1], p))
        weighted = part.weighted(self._precisions, residuals[..., None])[..., 0]
        scores = {
            term: multiply(part.transposes[term], weighted).reshape(n, len(levels), -1)
            for term, levels in zip(self._equations.chain, part.levels, strict=True)
        }
        return weighted, scores, penalty + np.einsum("nrp,nrp->n", weighted, residuals)

    def evaluation(self, restricted: bool, basis: Array | None) -> Evaluation:
        """Return the deviance and its derivatives, with the average information."""
        equations, design, n = self._equations, self._equations.design, len(self._border)
        p, fixed, orders = design.p, slice(equations.n_random, None), design.entries.orders
        deviance, inverse = self._log_determinant + self._penalty, self._inverse
        coef_covariance = inverse[:, fixed, fixed]
        if not restricted:  # The coefficients count as known.
            normal, log_determinant = invert(coef_covariance)
            deviance += log_determinant
            inverse = inverse - inverse[:, :, fixed] @ normal @ inverse[:, fixed]
        covariance, gaps = self._covariance(inverse), not design.complete
        traces, squares = np.zeros((2, *self._components.shape))
        for term, scores in self._scores.items():
            own = (slice(None), term, slice(orders[term]), slice(orders[term]))
            traces[own], squares[own] = (
                self._border_blocks(inverse, term).sum(axis=1),
                scores.mT @ scores,
            )

        size = 0 if basis is None else design.entries.size
        changes = [] if basis is None else entry_changes(design.entries, basis)
        information, linked = np.zeros((n, size, size)), np.zeros((n, inverse.shape[1], size))
        fitted_variance = np.zeros_like(self._precisions)
        for chain, halves, _ in self._chains():
            weighted, scores, quadratic = self._residuals(chain, halves)
            deviance += quadratic
            squares[:, -1, :p, :p] += weighted.mT @ weighted
            blocks, variance = chain.posterior(covariance, gaps)
            if variance is not None:
                fitted_variance += variance
            for term, block in zip(equations.chain, blocks, strict=True):
                own = (slice(None), term, slice(orders[term]), slice(orders[term]))
                traces[own] += block
                squares[own] += scores[term].mT @ scores[term]
            if changes:
                variates = _working_variates(chain.part, scores | self._scores, weighted, changes)
                precise = chain.part.weighted(self._precisions, variates)
                halves, border = chain.absorb(precise)
                information += variates.reshape(n, -1, size).mT @ precise.reshape(n, -1, size)
                information -= chain.explained(halves)
                linked += border
        if changes:
            linked = self._scaled(linked, transposed=True)
            information = symmetrize(information - linked.mT @ self._inverse @ linked)
        traces[:, -1, :p, :p] = self._residual_traces(traces, fitted_variance, restricted)
        return Evaluation(
            deviance,
            symmetrize(traces),
            squares,
            self._border[:, fixed].reshape(n, design.n_fixed, p),
            coef_covariance - design.inestimable,
            design.largest_variance(self._components),
            self._precisions.max(axis=(1, 2, 3)) * self._amplification,
            information,
        )

    def scores(self, term: int) -> Array:
        """Return a term's ``Z' P y`` (levels, order), for a single problem."""
        equations = self._equations
        if term in equations.others:
            return self._by_level(term, self._scores[term][0])
        scores = np.zeros((equations.design.n_levels[term], self._factors[term].shape[-1]))
        for chain, halves, _ in self._chains():
            scores[chain.part.levels[equations.chain.index(term)]] += self._residuals(
                chain, halves
            )[1][term][0]
        return scores

    def _by_level(self, term: int, values: Array) -> Array:
        """Undo the product with the transposed factor of a term's relationships, on its range."""
        factor = self._equations.design.relationship_factors[term]
        if factor is None:
            return values
        orthonormal, upper = np.linalg.qr(factor)
        solved = solve_triangular(upper, values.reshape(len(values), -1), trans="T")
        return np.asarray((orthonormal @ solved).reshape(len(factor), *values.shape[1:]))

    def level_precisions(self, term: int) -> Array:
        """Return the diagonal blocks of a term's ``Z' P Z``, if its levels are independent."""
        equations, order = self._equations, self._factors[term].shape[-1]
        if term in equations.others:
            return np.asarray(self._border_blocks(self._inverse, term)[0])
        blocks, covariance = (
            np.zeros((equations.design.n_levels[term], order, order)),
            self._covariance(self._inverse),
        )
        depth = equations.chain.index(term)
        for chain, _, _ in self._chains():
            blocks[chain.part.levels[depth]] += chain.posterior(
                covariance, gaps=False, by_level=True
            )[0][depth][0]
        return blocks

    def precision_factor(self, term: int) -> Array:
        """Return ``H`` (levels, order, c) with ``H H' = Z' P Z``, for a related term."""
        span = self._equations.spans[self._equations.others.index(term)]
        rows = self._schur[0, span]
        factor = pivoted_factor(
            symmetrize(rows[:, span] - rows @ self._covariance(self._inverse)[0] @ rows.T)
        )
        return self._by_level(
            term, factor.reshape(-1, self._factors[term].shape[-1], factor.shape[1])
        )

    def _residual_traces(self, traces: Array, fitted_variance: Array, restricted: bool) -> Array:
        design, precisions = self._equations.design, self._precisions
        if not design.complete:
            sizes = design.pattern_sizes[:, None, None]
            return np.asarray(
                (sizes * precisions - precisions @ fitted_variance @ precisions).sum(axis=1)
            )
        # Without gaps, the traces times their components add up to the degrees of freedom.
        dof = design.pattern_sizes[0] - design.n_fixed if restricted else design.pattern_sizes[0]
        spent = to_blocks((traces[:, :-1] @ self._components[:, :-1]).sum(axis=1), design.p)
        return np.asarray(
            (dof * np.eye(design.p) - np.einsum("nqqab->nab", spent)) @ precisions[:, 0]
        )


def _working_variates(
    part: Part, scores: dict[int, Array], weighted: Array, changes: list[Array]
) -> Array:
    """Return ``dV P y`` (n, rows, p, entries) for the change ``dV`` with each entry."""
    n, rows, p = weighted.shape
    variates = []
    for term, change in enumerate(changes[:-1]):
        effects = part.effects[term]
        variates.append(
            multiply(effects, product(scores[term], change).reshape(n, effects.shape[1], -1))
        )
    variates.append(product(weighted, changes[-1]))
    return np.concatenate([each.reshape(n, rows, p, -1) for each in variates], axis=-1)
