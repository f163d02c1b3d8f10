"""Any design as data for the solvers, and the choice of its fastest exact likelihood."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from ...linalg import RANK_TOLERANCE, Array, independent_columns, inner, triangular_root
from ...outcome import MAX_ORDER, check_size
from ...reduction import Cells, reduce_cells, tall_root
from .data import Evaluation, MixedData, expected_squares, side_by_side, split_columns, split_roots
from .elimination import Elimination
from .entries import entries_of, invert
from .layout import Layout
from .marginal import Marginal, families
from .records import Records, pivoted_factor
from .rows import Design, weighted_rows
from .strata import Strata
from .tables import redraw, separate, steady_factor, table_information

# A stack is evaluated in pieces with about this many working values, which stay in the cache.
_STACK_VALUES = 400_000
# The strata of one related term hold the columns' cross-products for each of its levels.
_SPECTRAL_VALUES = 20_000_000
# The sweeps of an unbalanced crossing stop when one removes less than this share of the scatter.
_SWEEP_GAIN, _MAX_SWEEPS = 0.1, 20
# The average information costs an evaluation for about every ten entries, and errs more with
# more responses. The table's is free, and good while the levels' sizes vary less than this.
_MANY_ENTRIES, _NEARLY_EVEN = 40, 0.5
# A relative misfit of a mean square is cut to this, so that the information stays definite.
_LARGEST_MISFIT = 0.7


def arrange(cells: Cells | Records, n_fixed: int) -> MixedData:
    """Choose the fastest exact representation of a design."""
    records = Records.of(cells, n_fixed)
    codes, counts, means, within, *_ = records
    if not records.complete or any(each is not None for each in records.covariates):
        return Unbalanced(records, n_fixed)
    cells = Cells(codes, counts, means, within[0])
    if codes.shape[1] == 1:
        if (relationship := records.relationships[0]) is None:
            return Strata.one_way(cells, n_fixed)
        if is_spectral(records, n_fixed):
            return Strata.spectral(cells, relationship, n_fixed)[0]
    layout = Layout(codes, counts)
    if not (records.plain and layout.balanced):
        return Unbalanced(records, n_fixed, layout)
    rows = layout.sweep(means)
    rows[-2] = np.vstack([rows[-2], cells.within])
    roots = np.array([triangular_root(each) for each in rows])
    return Strata.merged(layout.loadings, layout.dof, roots, n_fixed)


def reduced(records: Records, n_fixed: int) -> MixedData:
    """Arrange one problem or a stack, after merging the cells that share all their levels."""
    if not records.complete or any(each is not None for each in records.covariates):
        return Unbalanced(records, n_fixed)
    means, within, stack = records.means, records.within[..., 0, :, :], records.means.shape[:-2]
    if not stack:
        cells = reduce_cells(means, records.codes, records.counts, within)
        return arrange(
            Records.join([(records.observed[0], cells)], None, records.relationships), n_fixed
        )
    # Side by side, the problems are reduced at once.
    means, within = side_by_side(means, n_fixed), side_by_side(within, n_fixed)
    wide = records._replace(
        means=means, within=within[None], observed=np.tile(records.observed, stack)
    )
    return reduced(wide, n_fixed).split(stack[0])


def is_spectral(records: Records, n_fixed: int) -> bool:
    """Say whether the eigenvectors of a lone term's relationships make the rows independent."""
    if len(records.relationships) != 1 or (relationship := records.relationships[0]) is None:
        return False
    simple = (
        records.complete
        and records.covariates[0] is None
        and len(records.counts) == len(relationship)
    )
    return simple and records.counts.size * n_fixed**2 <= _SPECTRAL_VALUES


def choose_solver(design: Design, layout: Layout) -> Elimination | Marginal:
    """Return the form of the likelihood that takes fewer operations."""
    records, orders = design.records, design.entries.orders
    related = np.array([each is not None for each in records.relationships], dtype=bool)
    chain = layout.chain(~related)
    border = float(np.delete(layout.n_levels * orders[:-1], chain).sum())
    if not border:
        return Elimination(design, chain)
    values = records.observed.sum(axis=1)[records.pattern]
    if not related.any() and border < values.sum() / 2:
        return Elimination(design, chain)
    labels = families(records)
    sizes = np.bincount(labels, values)
    # A related term with one record for each level can leave the residual singular.
    lone = (layout.n_levels[related] == records.counts.sum()).any()
    # Elimination takes about three times the operations of inverting its border.
    cheaper = (sizes**3).sum() < 3 * border**3
    if related.any():
        what = "observed values, or effects, that relationships link to each other"
        check_size(min(sizes.max(), border), MAX_ORDER, what, "Use fewer responses or records.")
    if sizes.max() <= MAX_ORDER and (lone or cheaper or border > MAX_ORDER):
        return Marginal(design, labels)
    return Elimination(design, chain)


class Unbalanced:
    """The records of any design. Its table of mean squares is that of a balanced one."""

    def __init__(
        self,
        records: Records,
        n_fixed: int,
        layout: Layout | None = None,
        solver: Elimination | Marginal | None = None,
    ) -> None:
        self.records, self.n_fixed, self._solver = records, n_fixed, solver
        self.layout = layout or Layout(records.codes, records.counts)
        self.n_rows, self.n_responses = float(records.counts.sum()), records.observed.shape[1]
        self.stack = records.means.shape[:-2]
        self.complete, self.plain = records.complete, records.plain
        self.entries = entries_of(tuple(q * self.n_responses for q in (*records.n_effects, 1)))
        self.related = np.array([each is not None for each in (*records.relationships, None)])
        self.loadings: Array = self.layout.loadings[:-1]
        self.dof: Array = np.maximum(self.layout.dof[:-1], 1.0)

    @property
    def solver(self) -> Elimination | Marginal:
        """The parts of the equations that the responses do not affect."""
        if self._solver is None:
            self._solver = choose_solver(Design(self.records, self.n_fixed), self.layout)
        return self._solver

    @cached_property
    def unidentified(self) -> Array:
        """Marks the covariances (terms, d, d) of responses that no level, or no row, has both."""
        records, p = self.records, self.n_responses
        marks = np.zeros(self.entries.shape, dtype=bool)
        marks[-1, :p, :p] = apart = ~(records.observed.T @ records.observed)
        for term, q in enumerate(records.n_effects if apart.any() else ()):
            seen = np.zeros((self.layout.n_levels[term], p))
            np.add.at(seen, records.codes[:, term], records.observed[records.pattern])
            relationship = records.relationships[term]
            linked = seen if relationship is None else np.abs(relationship) @ seen
            marks[term, : q * p, : q * p] = np.tile(seen.T @ linked == 0, (q, q))
        return marks

    @property
    def size(self) -> int:
        """About how many numbers one problem holds."""
        return int(len(self.records.counts) * self.records.means.shape[-1] + self.entries.size**2)

    @property
    def mean_relationships(self) -> Array:
        """The mean variance that a unit component gives a row, for related terms; else 0."""
        relationships = (*self.records.relationships, None)
        return np.array([0.0 if each is None else each.diagonal().mean() for each in relationships])

    @property
    def largest_levels(self) -> Array:
        """For each term, the number of rows in its largest level."""
        return np.array([*(sizes.max() for sizes in self.layout.sizes), 1.0])

    @property
    def smallest_levels(self) -> Array:
        """For each term, the number of rows in its smallest level."""
        return np.array([*(sizes.min() for sizes in self.layout.sizes), 1.0])

    @cached_property
    def responses(self) -> Array:
        """The responses (problems, rows, p) of the solver's rows."""
        responses = weighted_rows(self.records, slice(self.n_fixed, None))
        return responses if self.stack else responses[None]

    @cached_property
    def response_roots(self) -> list[Array]:
        """For each response, a root of the cross-products of the rows that have it."""
        return [self.records.root(seen) for seen in self.records.observed.T]

    @cached_property
    def _designs(self) -> list[tuple[Array, Array]]:
        """Each response's coefficients by least squares, and their number."""
        r, fits = self.n_fixed, []
        for response, root in enumerate(self.response_roots):
            products = root[..., :r].mT @ root
            values, vectors = np.linalg.eigh(products[(0,) * len(self.stack)][:, :r])
            vectors, values = vectors[:, values > RANK_TOLERANCE], values[values > RANK_TOLERANCE]
            fits.append((products[..., r + response] @ (vectors / values) @ vectors.T, values))
        return fits

    def n_values(self, restricted: bool) -> Array:
        """Count each response's values, less its estimable coefficients if `restricted`."""
        records = self.records
        if self.complete:
            return np.full(
                self.n_responses, self.n_rows - self.n_fixed if restricted else self.n_rows
            )
        counts = (
            np.bincount(records.pattern, records.counts, len(records.observed)) @ records.observed
        )
        return np.asarray(
            counts - [len(each) for _, each in self._designs] if restricted else counts
        )

    @cached_property
    def _root(self) -> Array:
        return self.records.root()

    def root(self) -> Array:
        """Return a triangular root of the cross-products of all columns; a gap counts as 0."""
        return self._root

    def least_squares(self) -> Array:
        """Return the ordinary least squares coefficients, for orthonormal predictors."""
        r = self.n_fixed
        if self.complete:
            return np.asarray(self._root[..., :r, :r].mT @ self._root[..., :r, r:])
        return np.stack([coef for coef, _ in self._designs], axis=-1)

    def scatter(self) -> Array:
        """Return the responses' scatter in each stratum of the approximate table."""
        layout, p = self.layout, self.records.means.shape[-1] - self.n_fixed
        means = np.moveaxis(self.records.means[..., self.n_fixed :], -2, 0)
        rows = layout.sweep(means.reshape(len(means), -1))[:-1]
        if not (layout.nested | layout.nested.T).all():
            # In an unbalanced crossing, one sweep leaves part of the effects in the residual.
            for _ in range(_MAX_SWEEPS):
                before = (rows[-1] ** 2).sum(axis=0)
                rows[-1] = layout.sweep(rows[-1] / np.sqrt(layout.counts)[:, None])[-2]
                if ((rows[-1] ** 2).sum(axis=0) >= (1 - _SWEEP_GAIN) * before).all():
                    break
        rows = [np.moveaxis(each.reshape(len(each), *self.stack, p), 0, -2) for each in rows]
        scatter = np.stack([each.mT @ each for each in rows], axis=-3)
        within = self.records.within[..., self.n_fixed :]
        scatter[..., -1, :, :] += (within.mT @ within).sum(axis=-3)
        return scatter

    def pure_error(self) -> tuple[Array, float] | None:
        """Return the scatter within cells and its dof, if the cells are a term's levels."""
        n_cells = len(self.records.counts)
        if not self.plain or self.layout.n_levels.max() < n_cells:
            return None
        within = separate(self.records.within, self.n_fixed)
        return within.residual[0], self.n_rows - n_cells - float(within.ranks[0])

    def transformed(self, matrix: Array, n_fixed: int) -> Self:
        """Replace the columns by linear combinations of them."""
        return type(self)(self.records.transformed(matrix), n_fixed, self.layout)

    def standardized(self) -> tuple[Self, Array]:
        """Make the slopes' covariates orthonormal; give the map from new effects to old.

        The result may have fewer rows, and serves only to `evaluate`.
        """
        records, size = self.records, max(self.records.n_effects, default=1)
        maps, covariates = (
            np.tile(np.eye(size), (len(self.related), 1, 1)),
            list(records.covariates),
        )
        if all(each is None for each in covariates):
            return self, maps
        for term, own in enumerate(records.covariates):
            if own is not None:
                root = tall_root(np.sqrt(records.counts / self.n_rows)[:, None] * own)
                if len(independent_columns(root)) < len(root):  # As in a few rows to score.
                    continue
                maps[term, : len(root), : len(root)] = mapped = np.linalg.inv(
                    root * np.sign(root.diagonal())[:, None]
                )
                if (own[:, 0] == 1).all():
                    maps[term, 0, 0] = mapped[0, 0] = 1.0
                covariates[term] = own @ mapped
        records = records._replace(covariates=tuple(covariates)).compressed(self.n_fixed)
        return type(self)(records, self.n_fixed, self.layout), maps

    def take(self, problems: Array | int) -> Self:
        """Keep some problems of the stack. Data without one serve every problem."""
        if not self.stack:
            return self
        records = self.records
        records = records._replace(means=records.means[problems], within=records.within[problems])
        return type(self)(records, self.n_fixed, self.layout, self.solver)

    def __iter__(self) -> Iterator[Self]:
        """Yield each problem of the stack by itself."""
        return map(self.take, range(self.stack[0]))

    def split(self, count: int) -> Self:
        """Make a stack of `count` problems whose responses now stand side by side."""
        records, r = self.records, self.n_fixed
        records = records._replace(
            means=split_columns(records.means, r, count),
            within=split_roots(records.within, r, count),
            observed=records.observed[:, : self.n_responses // count],
        )
        return type(self)(records, r, self.layout)

    def keeping(self, effects: Array) -> MixedData:
        """Return the same data under the model with only the marked (terms, q) effects."""
        return reduced(self.records.keeping(effects), self.n_fixed)

    def draw(self, generator: np.random.Generator, components: Array, count: int) -> Self:
        """Draw a stack of new responses for the same design, with zero coefficients."""
        records, r, p = self.records, self.n_fixed, self.n_responses
        residual = components[..., -1, :p, :p]
        noise = generator.standard_normal((count, len(records.counts), p))
        responses = noise @ steady_factor(residual).mT / np.sqrt(records.counts)[:, None]
        for term, order in enumerate(self.entries.orders[:-1]):
            relationship = records.relationships[term]
            factor = None if relationship is None else pivoted_factor(relationship)
            n_levels = self.layout.n_levels[term] if factor is None else factor.shape[1]
            effects = generator.standard_normal((count, n_levels, order))
            effects = effects @ steady_factor(components[..., term, :order, :order]).mT
            responses += records.spread(term, effects if factor is None else factor @ effects)
        parts = separate(records.within, r)
        within = redraw(generator, parts, records.within_dof, residual[..., None, :, :], count)
        predictors = np.broadcast_to(records.means[:, :r], (*responses.shape[:-1], r))
        means = np.concatenate([predictors, responses], axis=-1)
        return type(self)(records.with_columns(means, within), r, self.layout)

    @cached_property
    def _table_serves(self) -> bool:
        """Whether the table's expected information is the better guide, for what it costs."""
        if not self.plain or self.n_responses == 1 or self.layout.dof[:-1].min() < 1:
            return False
        return self.entries.size > _MANY_ENTRIES or self.layout.unevenness.max() < _NEARLY_EVEN

    @cached_property
    def _to_strata(self) -> Array:
        """Turns a gradient in the components into one in the mean squares, for each dof."""
        return np.asarray(np.linalg.pinv(self.loadings).T / self.dof[:, None])

    def _table_information(self, components: Array, gradient: Array, basis: Array) -> Array:
        """Return about the observed information of a balanced table with this gradient.

        On the boundary the gradient does not vanish, and the expected information is far off.
        """
        squares = expected_squares(self.loadings, components)
        precision = invert(squares)[0]
        # Only where a component is small beside its mean square will the gradient last.
        shares = self.loadings.diagonal()[:, None, None] * precision @ components
        lasting = gradient - shares @ gradient
        misfit = expected_squares(self._to_strata, lasting - lasting @ shares.mT)
        relative = misfit @ squares
        size = np.sqrt(np.maximum(inner(relative, relative.mT), _LARGEST_MISFIT**2))
        precision -= misfit * (_LARGEST_MISFIT / size)[..., None, None]
        return table_information(self.entries, self.loadings, self.dof, precision, basis)

    def evaluate(
        self, components: Array, restricted: bool, basis: Array | None = None
    ) -> Evaluation:
        """Return the deviance and its derivatives, with the average or the table's information."""
        if basis is not None and self._table_serves:
            at = self.evaluate(components, restricted)
            information = self._table_information(components, at.traces - at.squares, basis)
            return at._replace(information=information)
        stack = components.shape[:-3] or self.stack
        n, shape = math.prod(stack), self.entries.shape
        if stack == (1,) == components.shape[:-3]:
            return self.solver.evaluate(self.responses, components, restricted, basis)
        components = np.broadcast_to(components, (*stack, *shape)).reshape(n, *shape)
        basis = None if basis is None else basis.reshape(n, *shape)
        size = int(max(_STACK_VALUES / self.solver.footprint, 1))
        pieces = [
            self.solver.evaluate(
                self.responses[piece] if len(self.responses) > 1 else self.responses,
                components[piece],
                restricted,
                None if basis is None else basis[piece],
            )
            for piece in (slice(start, start + size) for start in range(0, n, size))
        ]
        fields = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
        return Evaluation(*(each.reshape((*stack, *each.shape[1:])) for each in fields))
