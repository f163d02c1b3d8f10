"""The multivariate mixed model: what its solvers need from the data, in any design.

The rows are ``X @ coef`` plus the effects of each random term plus a residual. Data hold the
`n_fixed` columns of ``X`` first, then the responses. *Components* are the covariances of the
effects, the residual last. A *root* is any set of rows with the same cross-products as the data's.

Leading axes are a stack of problems with one design. Those of the responses and of the
components broadcast. The symbols are those of docs/models/components.md.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ...linalg import Array, times
from ...reduction import tall_root
from .entries import Entries, invert

# A column that keeps no more than this share of its squares outside a space lies in it.
ALL_BUT_EXACT = 1e-10


class Evaluation(NamedTuple):
    """The deviance with the coefficients profiled out; its gradient is traces - squares.

    It is infinite where the rows' covariance is not positive definite.
    """

    deviance: Array  # (...)
    traces: Array  # (..., terms, d, d)
    squares: Array  # (..., terms, d, d)
    coef: Array  # (..., n_fixed, p)
    coef_covariance: Array  # (..., n_fixed * p, n_fixed * p)
    # About the largest eigenvalue of the rows' covariance, and of its inverse.
    largest_variance: Array  # (...)
    largest_precision: Array  # (...)
    # About the Hessian of the deviance in the entries, if a basis was given for them.
    information: Array  # (..., entries, entries)


class MixedData(Protocol):
    """Sufficient statistics with an analysis-of-variance table, exact or approximate.

    Stratum ``s`` of the table has `dof[s]` degrees of freedom and expected mean square
    ``sum(loadings[s, t] * components[t])``.
    """

    @property
    def n_fixed(self) -> int:
        """The number of predictor columns."""

    @property
    def n_rows(self) -> float:
        """The number of rows."""

    @property
    def n_responses(self) -> int:
        """The number of responses, p."""

    @property
    def entries(self) -> Entries:
        """The free entries of the components."""

    @property
    def stack(self) -> tuple[int, ...]:
        """The leading axes of the responses: none, or the number of problems."""

    @property
    def size(self) -> int:
        """About how many numbers one problem holds."""

    @property
    def complete(self) -> bool:
        """Whether every row has every response."""

    @property
    def plain(self) -> bool:
        """Whether there are no gaps, slopes or relationships."""

    @property
    def related(self) -> Array:
        """Which terms have a relationship matrix, the residual included as False."""

    @property
    def unidentified(self) -> Array:
        """Marks the covariances (terms, d, d) of responses that no level, or no row, has both."""

    @property
    def largest_levels(self) -> Array:
        """For each term, about the number of rows in its largest level."""

    @property
    def mean_relationships(self) -> Array:
        """The mean variance that a unit component gives a row, for related terms; else 0."""

    @property
    def smallest_levels(self) -> Array:
        """For each term, about the number of rows in its smallest level."""

    @property
    def loadings(self) -> Array:
        """The (strata, terms) coefficients of the expected mean squares."""

    @property
    def dof(self) -> Array:
        """The degrees of freedom of each stratum."""

    def n_values(self, restricted: bool) -> Array:
        """Count each response's values, less its estimable coefficients if `restricted`."""

    def root(self) -> Array:
        """Return a triangular root of the cross-products of all columns; a gap counts as 0."""

    def least_squares(self) -> Array:
        """Return the ordinary least squares coefficients, for orthonormal predictors."""

    def scatter(self) -> Array:
        """Return the responses' scatter in each stratum."""

    def pure_error(self) -> tuple[Array, float] | None:
        """Return the scatter that no effect explains and its dof, if that is at hand."""

    def transformed(self, matrix: Array, n_fixed: int) -> Self:
        """Replace the columns by linear combinations of them."""

    def standardized(self) -> tuple[Self, Array]:
        """Make the slopes' covariates orthonormal; give the map from new effects to old."""

    def take(self, problems: Array) -> Self:
        """Keep some problems of the stack. Data without one serve every problem."""

    def __iter__(self) -> Iterator[Self]:
        """Yield each problem of the stack by itself."""

    def split(self, count: int) -> Self:
        """Make a stack of `count` problems whose responses now stand side by side."""

    def keeping(self, effects: Array) -> "MixedData":
        """Return the same data under the model with only the marked (terms, q) effects."""

    def draw(self, generator: np.random.Generator, components: Array, count: int) -> Self:
        """Draw a stack of new responses for the same design, with zero coefficients."""

    def evaluate(
        self, components: Array, restricted: bool, basis: Array | None = None
    ) -> Evaluation:
        """Return the deviance and its derivatives, at the generalised least squares fit."""


DataT = TypeVar("DataT", bound=MixedData)


def n_entries(data: MixedData) -> Array:
    """Count the distinct entries of each component that the data bear on."""
    entries = data.entries
    return np.bincount(entries.terms[~entries.pack(data.unidentified)])


def expected_squares(loadings: Array, components: Array) -> Array:
    """Return the expected mean square of each stratum."""
    flat = components.reshape(*components.shape[:-2], -1)
    return np.asarray((loadings @ flat).reshape(*flat.shape[:-2], -1, *components.shape[-2:]))


def kronecker(left: Array, right: Array) -> Array:
    """Return the Kronecker product of each pair of matrices."""
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    *stack, a, b, c, d = product.shape
    return np.asarray(product.reshape(*stack, a * b, c * d))


def with_predictors(data: DataT, combinations: Array) -> DataT:
    """Replace the predictors by combinations (n_fixed, r) of them."""
    (old, new), p = combinations.shape, data.n_responses
    matrix = np.zeros((old + p, new + p))
    matrix[:old, :new], matrix[old:, new:] = combinations, np.eye(p)
    return data.transformed(matrix, new)


def with_responses(data: DataT, coef: Array, whitener: Array) -> DataT:
    """Replace the responses by ``(responses - X @ coef) @ whitener.T``."""
    *stack, r, p = coef.shape
    matrix = np.zeros((*stack, r + p, r + p))
    matrix[..., :r, :r] = np.eye(r)
    matrix[..., :r, r:], matrix[..., r:, r:] = -coef @ whitener.T, whitener.T
    return data.transformed(matrix, r)


def residuals(data: DataT, coef: Array) -> DataT:
    """Return the data's residuals under `coef`, with no predictors left."""
    *stack, r, p = coef.shape
    matrix = np.zeros((*stack, r + p, p))
    matrix[..., :r, :], matrix[..., r:, :] = -coef, np.eye(p)
    return data.transformed(matrix, 0)


def residual_scatter(data: MixedData) -> Array:
    """Return the scatter of the least squares residuals, for orthonormal predictors."""
    if data.complete:
        rows = data.root()[..., data.n_fixed :, data.n_fixed :]
    else:
        rows = residuals(data, data.least_squares()).root()
    return np.asarray(rows.mT @ rows)


def stacked_root(rows: Array) -> Array:
    """Return a square upper triangular root for each of a stack of sets of rows."""
    if rows.ndim == 2:
        return tall_root(rows)
    *stack, height, width = rows.shape
    root = np.zeros((*stack, width, width))
    root[..., :height, :] = np.linalg.qr(rows, mode="r")
    return root


def split_columns(rows: Array, n_fixed: int, count: int) -> Array:
    """Give each of `count` sets of responses in rows (..., columns) a copy of the predictors."""
    responses = np.moveaxis(rows[..., n_fixed:].reshape(*rows.shape[:-1], count, -1), -2, 0)
    predictors = np.broadcast_to(rows[..., :n_fixed], (*responses.shape[:-1], n_fixed))
    return np.concatenate([predictors, responses], axis=-1)


def side_by_side(rows: Array, n_fixed: int) -> Array:
    """Undo `split_columns`."""
    responses = np.moveaxis(rows[..., n_fixed:], 0, -2).reshape(*rows.shape[1:-1], -1)
    return np.concatenate([rows[0, ..., :n_fixed], responses], axis=-1)


def split_roots(roots: Array, n_fixed: int, count: int) -> Array:
    """As `split_columns`, for roots, which keep no more rows than they then have columns."""
    width = n_fixed + (roots.shape[-1] - n_fixed) // count
    if roots.shape[-2] <= width:
        return split_columns(roots, n_fixed, count)
    # Once triangular, only the first rows have predictors, and the rest can be compressed.
    tall = split_columns(np.asarray(np.linalg.qr(roots, mode="r")), n_fixed, count)
    tall[..., n_fixed:width, n_fixed:] = stacked_root(tall[..., n_fixed:, n_fixed:])
    return tall[..., :width, :].copy()


def wald_form(coef: Array, covariance: Array, contrasts: Array) -> Array:
    """Return the Wald statistic of ``contrasts.T @ coef == 0``."""
    selector = kronecker(contrasts.T, np.eye(coef.shape[-1]))
    tested = times(selector, coef.reshape(*coef.shape[:-2], -1))
    precision = invert(selector @ covariance @ selector.T)[0]
    return np.asarray((tested * times(precision, tested)).sum(axis=-1))
