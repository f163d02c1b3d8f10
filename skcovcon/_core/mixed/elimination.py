"""The exact likelihood of any design, by block elimination.

The largest chain of nested terms is eliminated level by level, with one (p, p) block for
each of its levels, in time linear in their number. The other terms and the predictors form
a *border*. It is carried through the chain, as a sparse matrix where that pays, and only
its own Schur complement is dense.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..equations import dense
from ..linalg import Array, Cholesky, square_root, symmetrize, triangular_root
from ..outcome import MAX_ENTRIES, MAX_ORDER, check_size
from ..reduction import Cells, level_sums, reduce_cells
from .data import Evaluation, MixedData
from .layout import Layout
from .strata import Strata, redraw, separate

_ADVICE = "Use fewer responses, or drop or coarsen a term that is crossed with the largest."


def arrange(cells: Cells, n_fixed: int) -> MixedData:
    """Choose the fastest exact representation of a design."""
    if cells.codes.shape[1] == 1:
        return Strata.one_way(cells, n_fixed)
    layout = Layout(cells.codes, cells.counts)
    if not layout.balanced:
        return Elimination(cells, n_fixed, layout)
    rows = layout.sweep(cells.means)
    rows[-2] = np.vstack([rows[-2], cells.within])
    roots = np.array([triangular_root(each) for each in rows])
    return Strata.merged(layout.loadings, layout.dof, roots, n_fixed)


def _apply(blocks: Array, matrix: Any) -> Any:
    """Multiply a dense or sparse matrix by a block-diagonal one."""
    count, p, _ = blocks.shape
    if sparse.issparse(matrix):
        stored = (np.ascontiguousarray(blocks), np.arange(count), np.arange(count + 1))
        return sparse.bsr_array(stored, shape=(count * p, count * p)).tocsr() @ matrix
    return (blocks @ matrix.reshape(count, p, matrix.shape[1])).reshape(matrix.shape)


def _prefers_sparse(filled: float, size: int) -> bool:
    return size > 20_000 and filled < 0.05 * size


class _Level(NamedTuple):
    """One term of the chain, given the terms nested in it."""

    weight: Array  # (levels, p, p): W = Z' V^-1 Z
    gain: Array  # (levels, p, p): K = (component^-1 + W)^-1, the effects' posterior variance
    carried: Any  # (levels * p, border * p + 1): Z' V^-1 [border, y]


class _Structure:
    """What does not depend on the responses."""

    def __init__(self, cells: Cells, n_fixed: int, layout: Layout) -> None:
        p = cells.means.shape[1] - n_fixed
        chain = layout.chain
        self.others = [term for term in layout.terms if term not in chain]
        widths = layout.n_levels[self.others]
        self.starts = np.concatenate([[0], np.cumsum(widths)])
        width = self.starts[-1] + n_fixed
        check_size(width * p, MAX_ORDER, "effects outside its largest nested terms", _ADVICE)

        def indicator(codes: Array, n_levels: int) -> sparse.csr_array:
            stored = (np.ones(len(codes)), codes, np.arange(len(codes) + 1))
            return sparse.csr_array(stored, (len(codes), n_levels))

        predictors = cells.means[:, :n_fixed]
        columns = [indicator(cells.codes[:, term], layout.n_levels[term]) for term in self.others]
        self.border: Any = (
            sparse.hstack([*columns, sparse.csr_array(predictors)], format="csr")
            if columns
            else predictors
        )
        self.weighted: Any = sparse.diags_array(cells.counts) @ self.border
        gram = dense(self.border.T @ self.weighted)
        gram[self.starts[-1] :, self.starts[-1] :] += (
            cells.within[:, :n_fixed].T @ cells.within[:, :n_fixed]
        )
        self.gram = np.kron(gram, np.eye(p))

        totals = indicator(cells.codes[:, chain[0]], layout.n_levels[chain[0]]).T @ self.weighted
        # On the way back down, each level inherits every border column of its top ancestor.
        filled = totals.shape[0] * width
        if columns:
            ancestors = layout.parents(chain[0], chain[-1])
            tops = indicator(ancestors, layout.n_levels[chain[-1]]).T @ abs(totals)
            filled = np.diff(sparse.csr_array(tops).indptr)[ancestors].sum()
        check_size(
            (filled + totals.shape[0]) * p * p, MAX_ENTRIES // 2, "links between effects", _ADVICE
        )
        if _prefers_sparse(filled, totals.shape[0] * width):
            self.carried: Any = sparse.kron(totals, sparse.eye_array(p), format="csr")
        else:
            self.carried = np.kron(dense(totals), np.eye(p))
        self.parents = [layout.parents(fine, coarse) for fine, coarse in pairwise(chain)]
        self.spreads = [
            indicator((parents[:, None] * p + np.arange(p)).ravel(), layout.n_levels[coarse] * p)
            for parents, coarse in zip(self.parents, chain[1:], strict=True)
        ]
        self.gathers = [sparse.csr_array(each.T) for each in self.spreads]


class Elimination:
    """The cells of any design with at least one random term."""

    def __init__(self, cells: Cells, n_fixed: int, layout: Layout | None = None) -> None:
        self.cells, self.n_fixed = cells, n_fixed
        self.layout = layout or Layout(cells.codes, cells.counts)
        self.n_rows = float(cells.counts.sum())
        self.loadings: Array = self.layout.loadings[:-1]
        self.dof: Array = np.maximum(self.layout.dof[:-1], 1.0)

    @cached_property
    def _root(self) -> Array:
        return self.cells.root()

    def root(self) -> Array:
        """Return a triangular root of the cross-products of all columns."""
        return self._root

    def scatter(self) -> Array:
        """Return the responses' scatter in each stratum of the approximate table."""
        rows = self.layout.sweep(self.cells.means[:, self.n_fixed :])[:-1]
        # In an unbalanced crossing, one sweep leaves part of the effects in the residual.
        for _ in range(20 * (len(self.layout.chain) < len(self.layout.terms))):
            before = rows[-1]
            rows[-1] = self.layout.sweep(before / np.sqrt(self.cells.counts)[:, None])[-2]
            if ((rows[-1] ** 2).sum(axis=0) > 0.9 * (before**2).sum(axis=0)).all():
                break
        rows[-1] = np.vstack([rows[-1], self.cells.within[:, self.n_fixed :]])
        return np.array([each.T @ each for each in rows])

    def pure_error(self) -> tuple[Array, float] | None:
        """Return the scatter within cells and its dof, if the cells are a term's levels."""
        n_cells = len(self.cells.counts)
        if self.layout.n_levels.max() < n_cells:
            return None
        within = separate(self.cells.within[None], self.n_fixed)
        return within.residual[0], self.n_rows - n_cells - float(within.ranks[0])

    def transformed(self, matrix: Array, n_fixed: int) -> Self:
        """Replace the columns by linear combinations of them."""
        return type(self)(self.cells.transformed(matrix), n_fixed, self.layout)

    def without(self, term: int) -> MixedData:
        """Return the same data under the model that lacks a random term."""
        codes, counts, means, within = self.cells
        return arrange(
            reduce_cells(means, np.delete(codes, term, axis=1), counts, within), self.n_fixed
        )

    def draw(self, generator: np.random.Generator, components: Array) -> Self:
        """Draw new cell means and scatter for the same design, with zero coefficients."""
        codes, counts, means, within = self.cells
        roots, p = square_root(components), components.shape[-1]
        responses = (
            generator.standard_normal((len(counts), p)) @ roots[-1].T / np.sqrt(counts)[:, None]
        )
        for term, n_levels in enumerate(self.layout.n_levels):
            responses += (generator.standard_normal((n_levels, p)) @ roots[term].T)[codes[:, term]]
        dof = np.array([counts.sum() - len(counts)])
        within = redraw(generator, separate(within[None], self.n_fixed), dof, components[-1:])[0]
        cells = Cells(codes, counts, np.hstack([means[:, : self.n_fixed], responses]), within)
        return type(self)(cells, self.n_fixed, self.layout)

    @cached_property
    def structure(self) -> _Structure:
        """The parts of the equations that the responses do not affect."""
        return _Structure(self.cells, self.n_fixed, self.layout)

    @cached_property
    def totals(self) -> tuple[Array, Array]:
        """The responses' totals at the finest chain term, and products with the border."""
        (codes, counts, means, within), r = self.cells, self.n_fixed
        finest = self.layout.chain[0]
        products = self.structure.weighted.T @ means[:, r:]
        products[self.structure.starts[-1] :] += within[:, :r].T @ within[:, r:]
        return level_sums(
            codes[:, finest], means[:, r:], counts, self.layout.n_levels[finest]
        ), products

    def evaluate(self, components: Array, restricted: bool) -> Evaluation:
        """Return the deviance and its gradient, at the generalised least squares fit."""
        return Solution(self, components, restricted).evaluation()


class Solution:
    """The mixed model equations, solved in coordinates that whiten the residual."""

    def __init__(self, data: Elimination, components: Array, restricted: bool) -> None:
        self._data, self._restricted = data, restricted
        self._residual = Cholesky(components[-1])
        self._components = symmetrize(self._residual.whiten(components))
        values, vectors = np.linalg.eigh(self._components)
        self._roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        self._p = components.shape[-1]
        self._log_determinant = 0.0
        self._traces = np.zeros_like(components)
        # For each term, Z' P y and the predicted effects, which are that times its component.
        self._scores: dict[int, Array] = {}
        self._effects: dict[int, Array] = {}
        levels, schur = self._ascend()
        self._descend(levels, *self._solve_border(schur))

    def _ascend(self) -> tuple[list[_Level], Array]:
        """Eliminate the chain; return its levels and border' V^-1 [border, y]."""
        data, p, structure = self._data, self._p, self._data.structure
        totals, products = (each @ self._residual.whitener.T for each in data.totals)
        if sparse.issparse(structure.carried):
            carried = sparse.hstack(
                [structure.carried, sparse.csr_array(totals.reshape(-1, 1))], format="csr"
            )
        else:
            carried = np.hstack([structure.carried, totals.reshape(-1, 1)])
        schur = np.hstack([structure.gram, products.reshape(-1, 1)])
        # Finest levels of equal size share their blocks.
        sizes, which = np.unique(data.layout.sizes[data.layout.chain[0]], return_inverse=True)
        weight = sizes[:, None, None] * np.eye(p)
        levels = []
        for depth, term in enumerate(data.layout.chain):
            # Through the root, the gain stays accurate however large the component is.
            root = self._roots[term]
            core = Cholesky(np.eye(p) + root.T @ weight @ root)
            self._log_determinant += core.log_determinant[which].sum()
            half = core.whitener @ root.T
            gain = half.mT @ half
            level = _Level(weight[which], gain[which], carried)
            levels.append(level)
            pulled = _apply(level.gain, carried)
            schur -= dense(carried.T @ pulled)[:-1]
            if depth < len(structure.parents):
                gather, passed = structure.gathers[depth], (weight - weight @ gain @ weight)[which]
                carried = gather @ (carried - _apply(level.weight, pulled))
                weight = symmetrize((gather @ passed.reshape(-1, p)).reshape(-1, p, p))
                which = np.arange(len(weight))
        return levels, schur

    def _solve_border(self, schur: Array) -> tuple[Array, Array]:
        """Return the border's effects, and a root of their covariance."""
        data, p, structure = self._data, self._p, self._data.structure
        n_random = structure.starts[-1] * p
        roots = np.concatenate([self._roots[structure.others], np.eye(p)[None]])
        roots = np.repeat(roots, np.append(np.diff(structure.starts), data.n_fixed), axis=0)
        scaled = _apply(roots.mT, schur)
        system = _apply(roots.mT, scaled[:, :-1].T)
        system[np.arange(n_random), np.arange(n_random)] += 1.0
        factor = Cholesky(system)
        spread = _apply(roots, factor.whitener.T)
        effects = spread @ (factor.whitener @ scaled[:, -1])
        fixed = _apply(
            np.broadcast_to(self._residual.lower, (data.n_fixed, p, p)), spread[n_random:]
        )
        self._coef = effects[n_random:].reshape(-1, p)
        self._coef_covariance = fixed @ fixed.T

        # ML treats the coefficients as known, which leaves the leading block of the factor.
        used = len(system) if self._restricted else n_random
        self._log_determinant += 2 * np.log(factor.lower.diagonal()[:used]).sum()
        spread = spread[:, :used]
        for term, (start, stop) in zip(
            structure.others, pairwise(structure.starts * p), strict=True
        ):
            rows = schur[start:stop]
            self._scores[term] = (rows[:, -1] - rows[:, :-1] @ effects).reshape(-1, p)
            self._effects[term] = effects[start:stop].reshape(-1, p)
            own = rows[:, start:stop].reshape(-1, p, (stop - start) // p, p)
            self._traces[term] = np.einsum("gagb->ab", own) - self._explained(rows[:, :-1], spread)
        return effects, spread

    def _explained(self, rows: Any, spread: Array) -> Array:
        """Sum the (p, p) diagonal blocks of ``rows @ spread @ spread.T @ rows.T``."""
        p, total = self._p, np.zeros((self._p, self._p))
        size = p * max(4_000_000 // (p * max(len(spread), 1)), 1)
        for start in range(0, rows.shape[0], size):
            block = rows[start : start + size] @ spread
            by_response = block.reshape(len(block) // p, p, -1).transpose(1, 0, 2).reshape(p, -1)
            total += by_response @ by_response.T
        return total

    def _descend(self, levels: list[_Level], effects: Array, spread: Array) -> None:
        """Pass the posterior of the summed effects from the top of the chain down."""
        structure, chain = self._data.structure, self._data.layout.chain
        mean: Any = None
        at_solution = np.append(-effects, 1.0)
        variance = np.zeros_like(levels[-1].weight)
        for depth in reversed(range(len(chain))):
            term, (weight, gain, carried) = chain[depth], levels[depth]
            if mean is not None:
                mean, variance = structure.spreads[depth] @ mean, variance[structure.parents[depth]]
                carried = carried - _apply(weight, mean)
            own = _apply(gain, carried)
            scores = carried - _apply(weight, own)
            self._effects[term] = (own @ at_solution).reshape(-1, self._p)
            self._scores[term] = (scores @ at_solution).reshape(-1, self._p)
            damping = np.eye(self._p) - weight @ gain
            weight = damping @ weight
            diagonal_blocks = (weight - weight @ variance @ weight).sum(axis=0)
            self._traces[term] = diagonal_blocks - self._explained(scores[:, :-1], spread)
            if depth:
                mean = own if mean is None else mean + own
                variance = gain + damping.mT @ variance @ damping

    def effects(self, term: int) -> Array:
        """Return the best linear unbiased predictions of a term's effects."""
        return np.asarray(self._effects[term] @ self._residual.lower.T)

    def evaluation(self) -> Evaluation:
        """Return the deviance and its gradient in the original coordinates."""
        (codes, counts, means, within), r = self._data.cells, self._data.n_fixed
        components, traces, whitener = self._components, self._traces, self._residual.whitener
        to_residuals = np.vstack([-self._coef, whitener.T])
        between, inside = means @ to_residuals, within @ to_residuals
        squares = np.zeros_like(components)
        for term, scores in self._scores.items():
            between -= self._effects[term][codes[:, term]]
            squares[term] = scores.T @ scores
        squares[-1] = between.T @ (counts[:, None] * between) + inside.T @ inside
        # The traces times their components add up to the degrees of freedom.
        dof = self._data.n_rows - r * self._restricted
        traces[-1] = dof * np.eye(self._p) - (traces[:-1] @ components[:-1]).sum(axis=0)
        total = dof * self._residual.log_determinant + self._log_determinant
        total += sum((each * self._scores[term]).sum() for term, each in self._effects.items())
        return Evaluation(
            float(total + np.trace(squares[-1])),
            symmetrize(whitener.T @ traces @ whitener),
            symmetrize(whitener.T @ squares @ whitener),
            self._coef @ self._residual.lower.T,
            self._coef_covariance,
        )
