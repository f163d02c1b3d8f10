"""Designs whose rows rotate into independent strata: balanced ones, and any one-way design."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..gaussian import deviance
from ..linalg import RANK_TOLERANCE, Array, Cholesky, symmetrize, triangular_root
from ..outcome import MAX_ORDER, check_size
from ..reduction import Cells
from ..sampling import wishart_roots
from .data import Evaluation, expected_squares


class Separation(NamedTuple):
    """Each stratum regressed on its own part of the predictors, which are orthonormal."""

    ranks: Array  # (strata,)
    design: Array  # (strata, n_fixed, n_fixed), with one nonzero row for each rank
    explained: Array  # (strata, n_fixed, p), the responses along those rows
    residual: Array  # (strata, p, p), the scatter that is left


def separate(roots: Array, n_fixed: int) -> Separation:
    """Regress the responses on the predictors within each of a stack of roots."""
    left, values, right = np.linalg.svd(roots[..., :n_fixed], full_matrices=False)
    live = values**2 > RANK_TOLERANCE
    left = left * live[:, None, :]
    explained = left.mT @ roots[..., n_fixed:]
    residual = roots[..., n_fixed:] - left @ explained
    design = (values * live)[..., None] * right
    return Separation(live.sum(axis=1), design, explained, residual.mT @ residual)


def redraw(
    generator: np.random.Generator, parts: Separation, dof: Array, covariances: Array
) -> Array:
    """Draw roots with the same predictors and normal responses of mean zero."""
    n_strata, r, p = parts.explained.shape
    roots = np.zeros((n_strata, r + p, r + p))
    live = (np.arange(r) < parts.ranks[:, None])[..., None]
    roots[:, :r, :r] = parts.design
    roots[:, :r, r:] = generator.standard_normal((n_strata, r, p)) * live
    roots[:, r:, r:] = wishart_roots(generator, dof - parts.ranks, p).mT
    roots[..., r:] = roots[..., r:] @ np.linalg.cholesky(covariances).mT
    return roots


class Strata:
    """Independent strata, each held as a root of the cross-products of its rotated rows."""

    def __init__(self, loadings: Array, dof: Array, roots: Array, n_fixed: int) -> None:
        self.loadings, self.dof, self.roots, self.n_fixed = loadings, dof, roots, n_fixed
        self.n_rows = float(dof.sum())

    @classmethod
    def merged(cls, loadings: Array, dof: Array, roots: Array, n_fixed: int) -> Self:
        """Drop empty strata, and pool those with the same expected mean square."""
        members: dict[tuple[float, ...], list[int]] = {}
        for stratum in np.flatnonzero(dof > 0).tolist():
            members.setdefault(tuple(loadings[stratum]), []).append(stratum)
        return cls(
            np.array(list(members)),
            np.array([dof[each].sum() for each in members.values()]),
            np.array([triangular_root(np.concatenate(roots[each])) for each in members.values()]),
            n_fixed,
        )

    @classmethod
    def one_way(cls, cells: Cells, n_fixed: int) -> Self:
        """Make a stratum of the contrasts within cells, and one of the means of each size."""
        order = np.argsort(cells.counts, kind="stable")
        sizes, starts, frequencies = np.unique(
            cells.counts[order], return_index=True, return_counts=True
        )
        scaled = np.sqrt(cells.counts[order, None]) * cells.means[order]
        roots = [cells.within, *(triangular_root(each) for each in np.split(scaled, starts[1:]))]
        loadings = np.column_stack([np.append(0.0, sizes), np.ones(len(sizes) + 1)])
        dof = np.append(cells.counts.sum() - len(cells.counts), frequencies)
        return cls(loadings[dof > 0], dof[dof > 0], np.array(roots)[dof > 0], n_fixed)

    @classmethod
    def within(cls, cells: Cells, n_fixed: int) -> Self:
        """Keep only the contrasts within cells, which involve no random term."""
        dof = np.array([cells.counts.sum() - len(cells.counts)])
        return cls(np.ones((1, 1)), dof, cells.within[None], n_fixed)

    def fields(self) -> dict[str, Any]:
        """Return the arguments that rebuild these strata."""
        return {name: getattr(self, name) for name in ("loadings", "dof", "roots", "n_fixed")}

    @cached_property
    def separation(self) -> Separation:
        """Each stratum's own regression."""
        return separate(self.roots, self.n_fixed)

    @property
    def separable(self) -> bool:
        """Whether each stratum has predictors of its own, which makes least squares optimal."""
        return bool(self.separation.ranks.sum() == self.n_fixed)

    def weights(self, restricted: bool) -> Array:
        """Return the divisors of the strata's residual scatter, if they are `separable`."""
        return self.dof - self.separation.ranks if restricted else self.dof

    @cached_property
    def _root(self) -> Array:
        return triangular_root(self.roots.reshape(-1, self.roots.shape[-1]))

    def root(self) -> Array:
        """Return a triangular root of the cross-products of all columns."""
        return self._root

    def scatter(self) -> Array:
        """Return the responses' scatter in each stratum."""
        responses = self.roots[..., self.n_fixed :]
        return np.asarray(responses.mT @ responses)

    def pure_error(self) -> tuple[Array, float]:
        """Return the scatter that no effect explains, and its degrees of freedom."""
        pure = ~self.loadings[:, :-1].any(axis=1)
        return self.separation.residual[pure].sum(axis=0), float(self.weights(True)[pure].sum())

    def transformed(self, matrix: Array, n_fixed: int) -> Self:
        """Replace the columns by linear combinations of them."""
        return type(self)(self.loadings, self.dof, self.roots @ matrix, n_fixed)

    def without(self, term: int) -> Self:
        """Return the same data under the model that lacks a random term."""
        return self.merged(
            np.delete(self.loadings, term, axis=1), self.dof, self.roots, self.n_fixed
        )

    def draw(self, generator: np.random.Generator, components: Array) -> Self:
        """Draw new responses for the same design, with zero coefficients."""
        covariances = expected_squares(self.loadings, components)
        roots = redraw(generator, self.separation, self.dof, covariances)
        return type(self)(self.loadings, self.dof, roots, self.n_fixed)

    @cached_property
    def products(self) -> Array:
        """The predictors' cross-products with all columns, in each stratum."""
        return np.asarray(self.roots[..., : self.n_fixed].mT @ self.roots)

    def kronecker_sum(self, matrices: Array) -> Array:
        """Sum each stratum's predictor cross-products, Kronecker times its (p, p) matrix."""
        r, p = self.n_fixed, matrices.shape[-1]
        check_size(r * p, MAX_ORDER, "coefficients", "Use fewer predictors or responses.")
        flat = self.products[..., :r].reshape(len(matrices), -1).T @ matrices.reshape(-1, p * p)
        return np.asarray(flat.reshape(r, r, p, p).transpose(0, 2, 1, 3).reshape(r * p, r * p))

    def evaluate(self, components: Array, restricted: bool) -> Evaluation:
        """Return the deviance and its gradient, at the generalised least squares fit."""
        r, p = self.n_fixed, components.shape[-1]
        factor = Cholesky(expected_squares(self.loadings, components))
        precision = factor.precision
        normal = Cholesky(self.kronecker_sum(precision))
        right = (self.products[..., r:] @ precision).sum(axis=0)
        coef = (normal.precision @ right.ravel()).reshape(r, p)
        residuals = self.roots[..., r:] - self.roots[..., :r] @ coef
        scatter = residuals.mT @ residuals
        total = deviance(factor, scatter, self.dof).sum()
        traces = self.dof[:, None, None] * precision
        if restricted:
            total += normal.log_determinant
            blocks = (
                normal.precision.reshape(r, p, r, p).transpose(0, 2, 1, 3).reshape(r * r, p * p)
            )
            leverage = self.products[..., :r].reshape(len(scatter), r * r) @ blocks
            traces -= precision @ leverage.reshape(-1, p, p) @ precision
        squares = precision @ scatter @ precision
        by_term = symmetrize(expected_squares(self.loadings.T, np.array([traces, squares])))
        return Evaluation(float(total), by_term[0], by_term[1], coef, normal.precision)
