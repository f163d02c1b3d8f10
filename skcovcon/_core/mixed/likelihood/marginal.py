"""The exact likelihood of any design, from the covariance matrix of its observed values.

That matrix is block diagonal, with a block for each set of rows that no effect links to the
others. It suits related levels and designs with more effects than rows, and allows a singular
residual. The derivation is under "The marginal covariance" in docs/models/components.md.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ...linalg import Array, diagonal, outer, square_root, symmetrize
from ...outcome import MAX_ENTRIES, MAX_ORDER, check_size
from .data import ALL_BUT_EXACT, Evaluation, kronecker
from .entries import invert
from .records import Records
from .rows import Design, incidence

_ADVICE = "Use fewer responses or records, or drop a term that links them."
# Terms are treated together while their matrices have no more than this many entries.
_TERM_ENTRIES = 500_000
# From this many values on, inverting a block outweighs the rest of an evaluation.
_LARGE_BLOCK = 200
# Relationships are centred if they sum to less than this share of their trace.
_CENTERED = 1e-3


def families(records: Records) -> Array:
    """Label the sets of cells that no effect links to each other."""
    n_cells, offset, ends = len(records.counts), 0, []
    for codes, relationship in zip(records.codes.T, records.relationships, strict=True):
        if relationship is not None:
            codes = _related_sets(relationship)[codes]
        ends.append(n_cells + offset + codes)
        offset += int(codes.max()) + 1
    starts = np.tile(np.arange(n_cells), len(ends))
    graph = sparse.coo_array(
        (np.ones(len(starts)), (starts, np.concatenate(ends))), (n_cells + offset,) * 2
    )
    return np.asarray(connected_components(graph, directed=False)[1][:n_cells])


def _related_sets(relationship: Array) -> Array:
    linked = relationship != 0
    if linked[0].all():
        return np.zeros(len(linked), dtype=int)
    return np.asarray(connected_components(sparse.csr_array(linked), directed=False)[1])


class Batch(NamedTuple):
    """Blocks with the same number of values, each value one response of one row."""

    rows: Array  # (blocks, values)
    responses: Array  # (blocks, values)
    shares: Array  # (blocks,), how many blocks of the data each one stands for
    predictors: Array  # (blocks, values, n_fixed * p)
    weights: Array  # (terms, blocks, values, d): A, with which effects enter each value
    # For runs of terms: G (terms, blocks, values, values), the relationship of the values' levels.
    links: list[tuple[slice, Array]]


class Marginal:
    """The blocks of a design, whose cells have these `families`."""

    def __init__(self, design: Design, labels: Array) -> None:
        self.design = design
        loose = np.arange(len(design.pattern) - design.n_cells)
        labels = np.concatenate([labels, labels.max() + 1 + loose])
        rows, responses = np.nonzero(design.observed[design.pattern])
        sizes = np.bincount(labels[rows])
        check_size(sizes.max(), MAX_ORDER, "observed values that are correlated", _ADVICE)
        entries = float((sizes**2).sum())
        n_terms, _, _ = design.entries.shape
        check_size(entries * n_terms, 4 * MAX_ENTRIES, "covariances of values by term", _ADVICE)
        order = np.lexsort((labels[rows], sizes[labels[rows]]))
        rows, responses, sizes = rows[order], responses[order], sizes[labels[rows[order]]]
        self.batches = [
            self._batch(
                rows[sizes == size].reshape(-1, size), responses[sizes == size].reshape(-1, size)
            )
            for size in np.unique(sizes)
        ]
        # Whether one large block takes most of the work, and the whole matrix is little larger.
        self.is_large = bool(
            sizes.max() > _LARGE_BLOCK and len(rows) <= min(2 * sizes.max(), MAX_ORDER)
        )
        self.footprint = entries * n_terms + len(rows) * design.entries.size

    @cached_property
    def centered(self) -> tuple[Array, Array]:
        """What REML may add to each term's relationships, and the coefficients of the constant.

        A centred matrix gives the mean no variance but the residual's, which may vanish. If the
        predictors hold the constant, REML ignores any constant added to the relationships.
        """
        design, records = self.design, self.design.records
        ones, shifts = np.sqrt(records.counts), np.zeros(len(design.entries.orders))
        constant = ones @ design.predictors[: design.n_cells]
        if (
            abs(constant @ constant / records.counts.sum() - 1) < ALL_BUT_EXACT
            and not design.inestimable.any()
        ):
            for term, (matrix, covariates) in enumerate(
                zip(records.relationships, records.covariates, strict=True)
            ):
                if (
                    matrix is not None
                    and covariates is None
                    and matrix.all()
                    and matrix.sum() < _CENTERED * matrix.trace()
                ):
                    shifts[term] = matrix.diagonal().mean() / len(matrix)
        return shifts, constant

    def _batch(self, rows: Array, responses: Array) -> Batch:
        design, (n_terms, size, _) = self.design, self.design.entries.shape
        chosen = responses[..., None, None] == np.arange(design.p)
        weights, links = np.zeros((n_terms, *rows.shape, size)), []
        for term, relationship in enumerate(design.records.relationships):
            codes, own = design.levels(term, rows.ravel())
            own = (own.reshape(*rows.shape, -1, 1) * chosen).reshape(*rows.shape, -1)
            weights[term, ..., : own.shape[-1]] = own
            first, second = codes.reshape(rows.shape)[..., None], codes.reshape(rows.shape)[:, None]
            links.append(first == second if relationship is None else relationship[first, second])
        weights[-1, ..., : design.p] = chosen[..., 0, :]
        links.append(rows[..., None] == rows[:, None])
        run = _TERM_ENTRIES // links[0].size
        runs = [(slice(term, term + 1), each[None]) for term, each in enumerate(links)]
        if run > 1:
            spans = (slice(start, start + run) for start in range(0, n_terms, run))
            runs = [(span, np.array(links[span], dtype=float)) for span in spans]
        shares = np.append(np.ones(design.n_cells), design.within_shares)[rows[:, 0]]
        predictors = (design.predictors[rows][..., None] * chosen).reshape(*rows.shape, -1)
        return Batch(rows, responses, shares, predictors, weights, runs)

    def evaluate(
        self, responses: Array, components: Array, restricted: bool, basis: Array | None
    ) -> Evaluation:
        """Evaluate a stack of components, for responses (1 or n, rows, p)."""
        return Inversion(self, responses, components, restricted).evaluation(basis)


def _flat(values: Array) -> Array:
    """Join the axes of blocks and values in (..., blocks, values, columns)."""
    *stack, blocks, size, width = values.shape
    return values.reshape(*stack, blocks * size, width)


class Inversion:
    """The inverse ``V^-1`` of each block, and the generalised least squares fit."""

    def __init__(
        self, marginal: Marginal, responses: Array, components: Array, restricted: bool
    ) -> None:
        self._marginal, self._components, self._restricted = marginal, components, restricted
        self._shifts = marginal.centered[0] if restricted else np.zeros(components.shape[1])
        design, n = marginal.design, len(components)
        self._precisions, self._weighted_predictors = [], []
        self._log_determinant = np.zeros(n)
        normal = np.tile(design.inestimable, (n, 1, 1))
        right = np.zeros((n, len(design.inestimable), 1))
        values = [responses[:, batch.rows, batch.responses, None] for batch in marginal.batches]
        for batch, own in zip(marginal.batches, values, strict=True):
            covariance = np.zeros((n, *batch.links[0][1].shape[1:]))
            for terms, links in batch.links:
                weights = batch.weights[terms]
                shared = weights @ components[:, terms, None] @ weights.mT
                shared *= self._shifted(terms, links)
                covariance += shared[:, 0] if len(links) == 1 else shared.sum(axis=1)
            precision, log_determinants = invert(covariance)
            self._log_determinant += log_determinants @ batch.shares
            weighted = precision @ batch.predictors
            normal += _flat(weighted).mT @ _flat(batch.predictors)
            right += _flat(weighted).mT @ _flat(own)
            self._precisions.append(precision)
            self._weighted_predictors.append(weighted)
        self._normal = symmetrize(normal)
        self._coef_covariance, self._normal_log_determinant = invert(self._normal)
        self._coef = self._coef_covariance @ right
        self._quadratic, self._weighted = np.zeros(n), []
        for batch, own, precision in zip(marginal.batches, values, self._precisions, strict=True):
            residuals = own - batch.predictors @ self._coef[:, None]
            self._weighted.append(precision @ residuals)
            self._quadratic += (self._weighted[-1] * residuals).sum(axis=(1, 2, 3))

    def _shifted(self, terms: slice, links: Array) -> Array:
        shifts = self._shifts[terms, None, None, None]
        return links + shifts if shifts.any() else links

    def _unshifted(self, covariance: Array, components: Array) -> Array:
        """Take from the coefficients' covariance what was added to keep the equations definite."""
        design, constant = self._marginal.design, self._marginal.centered[1]
        added = np.tensordot(components, self._shifts, (1, 0))[:, : design.p, : design.p]
        return np.asarray(covariance - design.inestimable - kronecker(outer(constant), added))

    def coef_covariance_expansion(self) -> Callable[[Array], Array]:
        """Return the coefficients' covariance at a stack of components near this single one.

        With ``W = V^-1 X``, a change ``D`` of V adds ``W' D V^-1 D W - W' D W`` to their
        information, to second order.
        """
        batches, totals = self._marginal.batches, []
        for batch, weighted in zip(batches, self._weighted_predictors, strict=True):
            placed = outer(batch.weights, weighted).reshape(*batch.weights.shape[:-1], -1)
            related = [self._shifted(terms, links) @ placed[terms] for terms, links in batch.links]
            totals.append(np.concatenate(related).reshape(*batch.weights.shape, -1))

        def covariance(components: Array) -> Array:
            normal = np.tile(self._normal, (len(components), 1, 1))
            for own, change in zip(normal, components - self._components, strict=True):
                pieces = batches, totals, self._precisions, self._weighted_predictors
                for batch, total, precision, weighted in zip(*pieces, strict=True):
                    moved = np.einsum("tbvd,tbvdc->bvc", batch.weights @ change[:, None], total)
                    own += _flat(moved).T @ _flat(precision[0] @ moved - weighted[0])
            return self._unshifted(invert(symmetrize(normal))[0], components)

        return covariance

    def evaluation(self, basis: Array | None) -> Evaluation:
        """Return the deviance and its derivatives, with the average information."""
        design, n = self._marginal.design, len(self._components)
        entries, size = design.entries, 0 if basis is None else design.entries.size
        traces, squares = np.zeros((2, *self._components.shape))
        information = np.zeros((n, size, size))
        linked = np.zeros((n, self._coef.shape[1], size))
        for batch, precision, weighted, scores in zip(
            self._marginal.batches,
            self._precisions,
            self._weighted_predictors,
            self._weighted,
            strict=True,
        ):
            projection = precision * batch.shares[:, None, None]
            if self._restricted:
                projection -= weighted @ self._coef_covariance[:, None] @ weighted.mT
            placed = batch.weights * scores[:, None]
            # For each value, the scores of the levels that its own is related to.
            related = np.concatenate(
                [links @ placed[:, terms] for terms, links in batch.links], axis=1
            )
            squares += _flat(placed).mT @ _flat(related)
            for terms, links in batch.links:
                weights = batch.weights[terms]
                traces[:, terms] += _flat(weights).mT @ _flat(
                    (links * projection[:, None]) @ weights
                )
            if basis is not None:
                left, right = (
                    np.moveaxis(_flat(each) @ basis, 1, 2) for each in (batch.weights, related)
                )
                variates = (
                    left[..., entries.terms, entries.rows]
                    * right[..., entries.terms, entries.columns]
                )
                variates += (
                    left[..., entries.terms, entries.columns]
                    * right[..., entries.terms, entries.rows]
                )
                variates *= entries.multiplicity / 2
                information += variates.mT @ _flat(
                    precision @ variates.reshape(n, *batch.rows.shape, size)
                )
                linked += _flat(weighted).mT @ variates
        deviance = self._log_determinant + self._quadratic
        if self._restricted:
            deviance += self._normal_log_determinant
        return Evaluation(
            np.where(np.isfinite(self._normal_log_determinant), deviance, np.inf),
            symmetrize(traces),
            symmetrize(squares),
            self._coef.reshape(n, design.n_fixed, design.p),
            self._unshifted(self._coef_covariance, self._components),
            design.largest_variance(self._components),
            np.max([diagonal(each).max(axis=(1, 2)) for each in self._precisions], axis=0),
            symmetrize(information - linked.mT @ self._coef_covariance @ linked),
        )

    def expected_information(self, basis: Array) -> Array:
        """Return ``trace(P dV P dV)`` for each pair of entries, for a single problem.

        It needs only the blocks ``Z' P Z`` between terms, and not a product for each entry.
        """
        design, batches = self._marginal.design, self._marginal.batches
        entries, relationships = design.entries, (*design.records.relationships, None)
        projection = block_diag(*(block for each in self._precisions for block in each[0]))
        if self._restricted:
            weighted = np.vstack([_flat(each[0]) for each in self._weighted_predictors])
            projection -= weighted @ self._coef_covariance[0] @ weighted.T
        rows = np.concatenate([batch.rows.ravel() for batch in batches])
        weights = np.concatenate([_flat(batch.weights) for batch in batches], axis=1) @ basis
        totals = []
        for term, order in enumerate(entries.orders):
            codes = design.levels(term, rows)[0] if term < len(basis) - 1 else rows
            totals.append(incidence(codes, weights[term, :, :order], codes.max() + 1).T)
        information = self._surplus_information(basis[-1])
        for first, own in enumerate(totals):
            half = np.ascontiguousarray((own @ projection).T)
            for second in range(first, len(basis)):
                height, width = entries.orders[[second, first]]
                cross = (totals[second] @ half).reshape(-1, height, own.shape[0] // width, width)
                left = right = np.ascontiguousarray(cross.transpose(1, 3, 0, 2))
                left = left if relationships[second] is None else relationships[second] @ left
                right = right if relationships[first] is None else right @ relationships[first]
                # For entries (i, j) of the second term and (k, m) of the first.
                products = np.tensordot(left, right, ((2, 3), (2, 3))).swapaxes(1, 2)
                products = symmetrize(products + products.swapaxes(0, 1)) / 2
                these, those = entries.terms == second, entries.terms == first
                block = products[entries.rows[these], entries.columns[these]][
                    :, entries.rows[those], entries.columns[those]
                ]
                information[np.ix_(these, those)] += block * outer(
                    entries.multiplicity[these], entries.multiplicity[those]
                )
        return np.asarray(np.tril(information) + np.tril(information, -1).T)

    def _surplus_information(self, basis: Array) -> Array:
        """Return what the rows of the scatter within cells add, as each stands for several."""
        design, p = self._marginal.design, self._marginal.design.p
        surplus = np.bincount(
            design.pattern[design.n_cells :], design.within_shares - 1, len(design.observed)
        )
        precisions = design.residual_precisions(self._components[:, -1, :p, :p])[0][0]
        changes = basis @ design.entries.symmetric(np.eye(design.entries.size))[:, -1] @ basis.T
        products = precisions[:, None] @ changes[:, :p, :p]
        return np.asarray(np.einsum("s,skab,smba->km", surplus, products, products))

    def _totals(self, term: int) -> list[Any]:
        """Return each batch's ``Z'`` (levels * order, values) for a term."""
        design = self._marginal.design
        return [
            incidence(
                design.levels(term, batch.rows.ravel())[0],
                _flat(batch.weights[term])[:, : design.entries.orders[term]],
                design.n_levels[term],
            ).T
            for batch in self._marginal.batches
        ]

    def scores(self, term: int) -> Array:
        """Return a term's ``Z' P y`` (levels, order), for a single problem."""
        pairs = zip(self._totals(term), self._weighted, strict=True)
        return np.reshape(
            sum(totals @ each.ravel() for totals, each in pairs),
            (self._marginal.design.n_levels[term], -1),
        )

    def precision_factors(self, term: int) -> Iterator[tuple[float, Array]]:
        """Yield signs and pieces ``H`` (levels, order, c), with ``Z' P Z`` the sum of ±``H H'``."""
        shape = (
            self._marginal.design.n_levels[term],
            self._marginal.design.entries.orders[term],
            -1,
        )
        fixed: Any = 0.0
        for totals, precision, weighted in zip(
            self._totals(term), self._precisions, self._weighted_predictors, strict=True
        ):
            fixed = fixed + totals @ _flat(weighted[0])
            lower, size = np.linalg.cholesky(precision[0]), precision.shape[-1]
            run = max(_TERM_ENTRIES // (size * totals.shape[0]), 1)
            for start in range(0, len(lower), run):
                own = lower[start : start + run]
                blocks = own[0] if len(own) == 1 else block_diag(*own)
                yield (
                    1.0,
                    (totals[:, start * size : start * size + len(blocks)] @ blocks).reshape(shape),
                )
        if fixed.size:
            yield -1.0, (fixed @ square_root(self._coef_covariance[0])).reshape(shape)
