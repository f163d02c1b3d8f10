"""The cells of any mixed design: with gaps, random slopes and related levels."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ...linalg import RANK_TOLERANCE, Array, diagonal
from ...reduction import Cells, combine_codes, tall_root
from .data import side_by_side, split_columns, split_roots, stacked_root

# Compressing costs a few evaluations, so it must at least halve the cells.
_WORTH_COMPRESSING = 2


class Records(NamedTuple):
    """Rows reduced to cells that share their levels, their gaps and their slopes' covariates.

    Columns are the predictors and then the responses. A gap is stored as zero.
    """

    codes: Array  # (cells, terms)
    counts: Array  # (cells,)
    means: Array  # (..., cells, columns)
    within: Array  # (..., patterns, rows, columns), roots of the scatter inside the cells
    pattern: Array  # (cells,), the row of `observed` that applies
    observed: Array  # (patterns, p), boolean
    # For each term, None or the (cells, q) values that its effects multiply.
    covariates: tuple[Array | None, ...]
    # For each term, None or the relationships among its levels.
    relationships: tuple[Array | None, ...]

    @classmethod
    def join(
        cls,
        parts: Sequence[tuple[Array, Cells]],
        covariates: Sequence[Array | None] | None = None,
        relationships: Sequence[Array | None] | None = None,
    ) -> Self:
        """Join the cells of each pattern of gaps, given after its mask of observed responses."""
        observed, cells = zip(*parts, strict=True)
        none = (None,) * cells[0].codes.shape[1]
        codes, counts, means = cells[0][:3]
        if len(cells) > 1:
            codes, counts, means = (np.concatenate([each[i] for each in cells]) for i in range(3))
        return cls(
            codes,
            counts,
            means,
            np.array([each.within for each in cells]),
            np.repeat(np.arange(len(cells), dtype=np.int32), [len(each.counts) for each in cells]),
            np.array(observed, dtype=bool),
            tuple(covariates or none),
            tuple(relationships or none),
        )

    @classmethod
    def of(cls, cells: "Cells | Self", n_fixed: int) -> Self:
        """Return records as they are, and complete cells as records."""
        if isinstance(cells, Cells):
            return cls.join([(np.ones(cells.means.shape[-1] - n_fixed, dtype=bool), cells)])
        return cells

    @classmethod
    def of_rows(
        cls,
        values: Array,
        n_fixed: int,
        codes: Array,
        covariates: Sequence[Array | None] | None = None,
        relationships: Sequence[Array | None] | None = None,
    ) -> Self:
        """Make a cell of each row of predictors and responses, in which NaN is a gap."""
        gaps, none = np.isnan(values), (None,) * codes.shape[1]
        pattern, examples = combine_codes(np.packbits(gaps[:, gaps.any(axis=0)], axis=1))
        return cls(
            codes,
            np.ones(len(values)),
            np.where(gaps, 0.0, values),
            np.zeros((len(examples), values.shape[1], values.shape[1])),
            pattern,
            ~gaps[examples, n_fixed:],
            tuple(covariates or none),
            tuple(relationships or none),
        )

    @property
    def complete(self) -> bool:
        """Whether every row has every response."""
        return bool(self.observed.all())

    @property
    def n_gaps(self) -> float:
        """The number of missing responses."""
        return float(self.counts @ (~self.observed).sum(axis=1)[self.pattern])

    @property
    def plain(self) -> bool:
        """Whether there are no gaps, slopes or relationships."""
        extras = (*self.covariates, *self.relationships)
        return self.complete and all(each is None for each in extras)

    @property
    def n_effects(self) -> list[int]:
        """The number of effects that each term has for a level and response."""
        return [1 if each is None else each.shape[1] for each in self.covariates]

    @property
    def within_dof(self) -> Array:
        """The degrees of freedom inside the cells of each pattern."""
        return np.bincount(self.pattern, self.counts - 1, len(self.observed))

    def with_columns(self, means: Array, within: Array) -> Self:
        """Replace the columns, in place setting the gaps to zero."""
        if not self.complete:
            p = self.observed.shape[1]
            means[..., -p:] *= self.observed[self.pattern]
            within[..., -p:] *= self.observed[:, None]
        return self._replace(means=means, within=within)

    def transformed(self, matrix: Array) -> Self:
        """Replace the columns by combinations, which mix no responses if there are gaps."""
        return self.with_columns(self.means @ matrix, self.within @ matrix[..., None, :, :])

    def root(self, patterns: Array | None = None) -> Array:
        """Return a triangular root of the cross-products of the rows, or those of some patterns."""
        means, within = np.sqrt(self.counts)[:, None] * self.means, self.within
        if patterns is not None:
            means, within = means[..., patterns[self.pattern], :], within[..., patterns, :, :]
        within = within.reshape(*within.shape[:-3], -1, within.shape[-1])
        return stacked_root(np.concatenate([within, means], axis=-2))

    def spread(self, term: int, effects: Array) -> Array:
        """Return what a term's effects (..., levels, order) add to each cell's responses."""
        own, covariates = effects[..., self.codes[:, term], :], self.covariates[term]
        if covariates is None:
            return own
        by_effect = own.reshape(*own.shape[:-1], covariates.shape[1], -1)
        return np.asarray(np.einsum("...cqp,cq->...cp", by_effect, covariates))

    def compressed(self, n_fixed: int) -> Self:
        """Rotate the cells that share their levels and gaps onto as few as they have covariates.

        What the covariates leave joins the scatter within. The likelihood is the same.
        """
        keys = self.codes if self.complete else np.column_stack([self.pattern, self.codes])
        groups, examples = combine_codes(keys)
        n_cells, stack = len(groups), self.means.shape[:-2]
        covariates, positions = shared_columns(
            [np.ones((n_cells, 1)) if each is None else each for each in self.covariates], n_cells
        )
        if n_cells < _WORTH_COMPRESSING * covariates.shape[1] * len(examples):
            return self
        means, within = (
            side_by_side(each, n_fixed) if stack else each for each in (self.means, self.within)
        )
        order, q = np.argsort(groups, kind="stable"), covariates.shape[1]
        columns = np.vstack([covariates.T, means.T]).take(order, axis=1) * np.sqrt(
            self.counts[order]
        )
        rotated = _orthogonalize(columns, q, np.bincount(groups))
        live = diagonal(rotated[..., :q]) > 0
        if not live.any(axis=1).all():  # Rows whose covariates are all zero would be lost.
            return self
        group = np.nonzero(live)[0]
        counts = (np.bincount(groups, self.counts) / live.sum(axis=1))[group]
        rows = rotated[live] / np.sqrt(counts)[:, None]
        rests = np.split(
            columns[q:], np.cumsum(np.bincount(self.pattern, minlength=len(within)))[:-1], axis=1
        )
        roots = np.array(
            [
                tall_root(np.hstack([root.T, rest]).T)
                for root, rest in zip(within, rests, strict=True)
            ]
        )
        return self._replace(
            codes=self.codes[examples[group]],
            counts=counts,
            means=split_columns(rows[:, q:], n_fixed, *stack) if stack else rows[:, q:],
            within=split_roots(roots, n_fixed, *stack) if stack else roots,
            pattern=self.pattern[examples[group]],
            covariates=tuple(rows[:, at] for at in positions),
        )

    def keeping(self, effects: Array) -> Self:
        """Keep the marked (terms, q) effects. Cells that only the others told apart stay apart."""
        terms = np.flatnonzero(effects[: len(self.covariates)].any(axis=1))
        covariates = []
        for term in terms:
            own = self.covariates[term]
            own = None if own is None else own[:, effects[term, : own.shape[1]]]
            covariates.append(None if own is None or (own == 1).all() else own)
        relationships = tuple(self.relationships[term] for term in terms)
        return self._replace(
            codes=self.codes[:, terms], covariates=tuple(covariates), relationships=relationships
        )


def _orthogonalize(columns: Array, q: int, sizes: Array) -> Array:
    """Run Gram-Schmidt on the first `q` of (columns, cells), in each run of cells of these sizes.

    Return the (runs, q, columns) projections; what they leave stays in the other columns.
    """
    starts = np.cumsum(sizes) - sizes
    floors = RANK_TOLERANCE**2 * np.add.reduceat(columns[:q] ** 2, starts, axis=1)
    projections = np.zeros((len(sizes), q, len(columns)))
    for at in range(q):
        sums = np.add.reduceat(columns[at:] * columns[at], starts, axis=1)
        squares = np.where(sums[0] > floors[at], sums[0], np.inf)
        projections[:, at, at:] = (sums / np.sqrt(squares)).T
        columns[at + 1 :] -= np.repeat(sums[1:] / squares, sizes, axis=1) * columns[at]
    return projections


def pivoted_factor(matrix: Array) -> Array:
    """Return ``F`` (order, rank) with ``F @ F.T`` equal to a positive semidefinite matrix."""
    packed, pivots, rank, _ = lapack.dpstrf(
        matrix, tol=RANK_TOLERANCE * matrix.diagonal().max(), lower=True
    )
    factor = np.empty((len(matrix), rank))
    factor[pivots - 1] = np.tril(packed[:, :rank])
    return factor


def shared_columns(matrices: list[Array], n_rows: int) -> tuple[Array, list[Array]]:
    """Return the distinct columns of some matrices, and where those of each one stand."""
    distinct: list[Array] = []
    positions = []
    for matrix in matrices:
        found = []
        for column in matrix.T:
            same = (
                at
                for at, each in enumerate(distinct)
                if at not in found and np.array_equal(each, column)
            )
            found.append(next(same, len(distinct)))
            if found[-1] == len(distinct):
                distinct.append(column)
        positions.append(np.array(found))
    return np.column_stack(distinct or [np.zeros(n_rows)]), positions
