"""Designs whose rows rotate into independent strata: balanced ones, and those of one term.

The derivation is under "Strata" in docs/models/components.md.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ...linalg import (
    RANK_TOLERANCE,
    Array,
    diagonal,
    inner,
    outer,
    symmetrize,
    times,
    triangular_root,
)
from ...outcome import MAX_ORDER, check_size
from ...reduction import Cells, root_of
from .data import ALL_BUT_EXACT, Evaluation, expected_squares, split_roots, stacked_root
from .entries import entries_of, invert
from .tables import Separation, redraw, separate, table_information


def _pooled(roots: Array, n_fixed: int) -> Array:
    """Pool roots (..., strata, :, :), so that the problems of a stack keep the same predictors."""
    rows = roots.reshape(*roots.shape[:-3], -1, roots.shape[-1])
    if rows.ndim == 2:
        return triangular_root(rows)
    basis, upper = np.linalg.qr(rows[0, :, :n_fixed])
    explained = basis.T @ rows[..., n_fixed:]
    pooled = np.zeros((len(rows), rows.shape[-1], rows.shape[-1]))
    pooled[:, : len(upper), :n_fixed], pooled[:, : len(upper), n_fixed:] = upper, explained
    pooled[:, n_fixed:, n_fixed:] = stacked_root(rows[..., n_fixed:] - basis @ explained)
    return pooled


class Strata:
    """Independent strata, each held as a root of the cross-products of its rotated rows."""

    complete = True

    def __init__(
        self, loadings: Array, dof: Array, roots: Array, n_fixed: int, related: Array | None = None
    ) -> None:
        self.loadings, self.dof, self.roots, self.n_fixed = loadings, dof, roots, n_fixed
        self.related = np.zeros(loadings.shape[1], dtype=bool) if related is None else related
        self.plain = not self.related.any()
        self.n_rows, self.n_responses = float(dof.sum()), roots.shape[-1] - n_fixed
        self.entries = entries_of((self.n_responses,) * loadings.shape[1])
        self.stack, self.unidentified = roots.shape[:-3], np.zeros(self.entries.shape, dtype=bool)

    @classmethod
    def merged(cls, loadings: Array, dof: Array, roots: Array, n_fixed: int) -> Self:
        """Drop empty strata, and pool those with the same expected mean square."""
        members: dict[tuple[float, ...], list[int]] = {}
        for stratum in np.flatnonzero(dof > 0).tolist():
            members.setdefault(tuple(loadings[stratum]), []).append(stratum)
        pooled = [_pooled(roots[..., each, :, :], n_fixed) for each in members.values()]
        totals = np.array([dof[each].sum() for each in members.values()])
        return cls(np.array(list(members)), totals, np.stack(pooled, axis=-3), n_fixed)

    @classmethod
    def one_way(cls, cells: Cells, n_fixed: int) -> Self:
        """Make a stratum of the contrasts within cells, and one of the means of each size."""
        order = cells.counts.argsort(kind="stable")
        edges = np.diff(cells.counts[order]).nonzero()[0] + 1
        strata = [(0.0, cells.counts.sum() - len(order), cells.within)]
        for start, stop in pairwise([0, *edges.tolist(), len(order)]):
            size = cells.counts[order[start]]
            root = np.sqrt(size) * root_of(cells.means, order[start:stop])
            strata.append((size, stop - start, root))
        sizes, dof, roots = zip(*(each for each in strata if each[1] > 0), strict=True)
        loadings = np.array([(size, 1.0) for size in sizes])
        return cls(loadings, np.array(dof, dtype=float), np.array(roots), n_fixed)

    @classmethod
    def spectral(cls, cells: Cells, relationship: Array, n_fixed: int) -> tuple[Self, Array]:
        """Make a stratum of each eigenvector of the relationships, for one cell to a level.

        Also return the weight (levels, eigenvectors) with which each level's effect enters them.
        """
        order = np.argsort(cells.codes[:, 0])
        scale = np.sqrt(cells.counts[order])
        values, vectors = np.linalg.eigh(relationship * outer(scale))
        vectors *= scale[:, None]
        rotated = vectors.T @ cells.means[order]
        values = np.where(values > RANK_TOLERANCE * values[-1], values, 0.0)
        dof, within_dof = np.ones(len(values)), cells.counts.sum() - len(values)
        if within_dof:
            values = np.append(values, np.zeros(len(cells.within)))
            dof = np.append(dof, np.full(len(cells.within), within_dof / len(cells.within)))
            rotated = np.vstack([rotated, cells.within])
        loadings = np.column_stack([values, np.ones(len(values))])
        return cls(loadings, dof, rotated[:, None], n_fixed, np.array([True, False])), vectors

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

    @property
    def size(self) -> int:
        """About how many numbers one problem holds."""
        return int(len(self.dof) * self.roots.shape[-1] ** 2 + self.entries.size**2)

    @property
    def mean_relationships(self) -> Array:
        """The mean variance that a unit component gives a row, for related terms; else 0."""
        return np.where(self.related, self.dof @ self.loadings / self.n_rows, 0.0)

    @property
    def largest_levels(self) -> Array:
        """For each term, about the number of rows in its largest level."""
        return np.asarray(self.loadings.max(axis=0))

    @property
    def smallest_levels(self) -> Array:
        """For each term, about the number of rows in its smallest level."""
        return np.asarray(self.loadings.min(axis=0, where=self.loadings > 0, initial=np.inf))

    def n_values(self, restricted: bool) -> Array:
        """Count each response's values, less its coefficients if `restricted`."""
        return np.full(self.n_responses, self.n_rows - self.n_fixed if restricted else self.n_rows)

    @cached_property
    def _root(self) -> Array:
        return _pooled(self.roots, self.n_fixed)

    def root(self) -> Array:
        """Return a triangular root of the cross-products of all columns."""
        return self._root

    def least_squares(self) -> Array:
        """Return the ordinary least squares coefficients, for orthonormal predictors."""
        return np.asarray(self.products[..., self.n_fixed :].sum(axis=-3))

    def scatter(self) -> Array:
        """Return the responses' scatter in each stratum."""
        responses = self.roots[..., self.n_fixed :]
        return np.asarray(responses.mT @ responses)

    def pure_error(self) -> tuple[Array, float] | None:
        """Return the scatter that no effect explains, and its degrees of freedom."""
        if self.related.any():
            return None
        pure = ~self.loadings[:, :-1].any(axis=1)
        return self.separation.residual[pure].sum(axis=0), float(self.weights(True)[pure].sum())

    def _with(self, roots: Array, n_fixed: int) -> Self:
        return type(self)(self.loadings, self.dof, roots, n_fixed, self.related)

    def transformed(self, matrix: Array, n_fixed: int) -> Self:
        """Replace the columns by linear combinations of them."""
        return self._with(self.roots @ matrix[..., None, :, :], n_fixed)

    def standardized(self) -> tuple[Self, Array]:
        """Return the same data, which have no slopes, and the identity map of their effects."""
        return self, np.ones((len(self.related), 1, 1))

    def take(self, problems: Array | int) -> Self:
        """Keep some problems of the stack. Data without one serve every problem."""
        return self._with(self.roots[problems], self.n_fixed) if self.stack else self

    def __iter__(self) -> Iterator[Self]:
        """Yield each problem of the stack by itself."""
        return map(self.take, range(self.stack[0]))

    def split(self, count: int) -> Self:
        """Make a stack of `count` problems whose responses now stand side by side."""
        return self._with(split_roots(self.roots, self.n_fixed, count), self.n_fixed)

    def keeping(self, effects: Array) -> Self:
        """Return the same data under the model with only the marked (terms, 1) effects."""
        if effects.all():
            return self
        return self.merged(self.loadings[:, effects[:, 0]], self.dof, self.roots, self.n_fixed)

    def draw(self, generator: np.random.Generator, components: Array, count: int) -> Self:
        """Draw a stack of new responses for the same design, with zero coefficients."""
        covariances = expected_squares(self.loadings, components)
        roots = redraw(generator, self.separation, self.dof, covariances, count)
        return self._with(roots, self.n_fixed)

    @cached_property
    def products(self) -> Array:
        """The predictors' cross-products with all columns, in each stratum."""
        return np.asarray(self.roots[..., : self.n_fixed].mT @ self.roots)

    @cached_property
    def _gram(self) -> Array:
        """The predictors' own cross-products, flat: (strata, n_fixed**2)."""
        products = self.products[(0,) * len(self.stack)]
        return np.asarray(products[..., : self.n_fixed].reshape(len(products), -1))

    def kronecker_sum(self, matrices: Array) -> Array:
        """Sum each stratum's predictor cross-products, Kronecker times its (p, p) matrix."""
        r, p, stack = self.n_fixed, matrices.shape[-1], matrices.shape[:-3]
        check_size(r * p, MAX_ORDER, "coefficients", "Use fewer predictors or responses.")
        flat = self._gram.T @ matrices.reshape(*stack, -1, p * p)
        return np.asarray(
            flat.reshape(*stack, r, r, p, p).swapaxes(-3, -2).reshape(*stack, r * p, r * p)
        )

    @cached_property
    def restricted_loadings(self) -> Array:
        """The loadings, but for a stratum of relationships that the predictors use up.

        A centred relationship matrix gives the mean's stratum no variance but the residual's,
        which may vanish. REML ignores that stratum, so any other variance will do.
        """
        if self.plain:
            return self.loadings
        leverages = diagonal(self._gram.reshape(len(self.dof), self.n_fixed, self.n_fixed)).sum(
            axis=1
        )
        spent = (np.abs(leverages - 1) < ALL_BUT_EXACT) & (self.dof == 1)
        return np.asarray(self.loadings + np.outer(spent, self.mean_relationships))

    def evaluate(
        self, components: Array, restricted: bool, basis: Array | None = None
    ) -> Evaluation:
        """Return the deviance and its derivatives, with the expected information."""
        r, p = self.n_fixed, self.n_responses
        if components.ndim - 3 < len(self.stack):
            components = np.broadcast_to(components, (*self.stack, *components.shape))
        stack = components.shape[:-3]
        loadings = self.restricted_loadings if restricted else self.loadings
        expected = expected_squares(loadings, components)
        precision, log_determinants = invert(expected)
        coef_covariance, normal_log_determinant = invert(self.kronecker_sum(precision))
        right = (self.products[..., r:] @ precision).sum(axis=-3)
        coef = times(coef_covariance, right.reshape(*stack, r * p)).reshape(*stack, r, p)
        residuals = self.roots[..., r:] - self.roots[..., :r] @ coef[..., None, :, :]
        scores = residuals @ precision
        deviance = log_determinants @ self.dof + inner(scores, residuals).sum(axis=-1)
        dof, traces = self.dof, self.dof[:, None, None] * precision
        if restricted:
            deviance = deviance + normal_log_determinant
            blocks = coef_covariance.reshape(*stack, r, p, r, p).swapaxes(-3, -2)
            leverage = self._gram @ blocks.reshape(*stack, r * r, p * p)
            leverage = precision @ leverage.reshape(precision.shape)
            traces = traces - leverage @ precision
            dof = np.maximum(dof - diagonal(leverage).sum(axis=-1) / p, 0.0)
        traces, squares = symmetrize(
            expected_squares(self.loadings.T, np.array([traces, scores.mT @ scores]))
        )
        if loadings is not self.loadings:
            coef_covariance -= self.kronecker_sum(
                expected_squares(loadings - self.loadings, components)
            )
        information = np.zeros((*stack, 0, 0))
        if basis is not None:
            information = table_information(self.entries, self.loadings, dof, precision, basis)
        return Evaluation(
            np.where(np.isfinite(normal_log_determinant), deviance, np.inf),
            traces,
            squares,
            coef,
            coef_covariance,
            expected.max(axis=(-3, -2, -1)),
            precision.max(axis=(-3, -2, -1)),
            information,
        )
