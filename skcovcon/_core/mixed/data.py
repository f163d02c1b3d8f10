"""The multivariate mixed model: what its solvers need from the data, in any design.

The rows are ``X @ coef`` plus one effect for each random term plus a residual. Data hold
the `n_fixed` columns of ``X`` first, then the responses. *Components* are the (terms, p, p)
covariances of the effects, the residual last.
"""

from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ..linalg import Array, Cholesky, independent_columns


class Evaluation(NamedTuple):
    """The deviance with the coefficients profiled out; its gradient is traces - squares."""

    deviance: float
    traces: Array  # (terms, p, p)
    squares: Array  # (terms, p, p)
    coef: Array  # (n_fixed, p)
    coef_covariance: Array  # (n_fixed * p, n_fixed * p)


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
    def loadings(self) -> Array:
        """The (strata, terms) coefficients of the expected mean squares."""

    @property
    def dof(self) -> Array:
        """The degrees of freedom of each stratum."""

    def root(self) -> Array:
        """Return a triangular root of the cross-products of all columns."""

    def scatter(self) -> Array:
        """Return the responses' scatter in each stratum."""

    def pure_error(self) -> tuple[Array, float] | None:
        """Return the scatter that no effect explains and its dof, if that is at hand."""

    def transformed(self, matrix: Array, n_fixed: int) -> Self:
        """Replace the columns by linear combinations of them."""

    def without(self, term: int) -> "MixedData":
        """Return the same data under the model that lacks a random term."""

    def draw(self, generator: np.random.Generator, components: Array) -> Self:
        """Draw new responses for the same design, with zero coefficients."""

    def evaluate(self, components: Array, restricted: bool) -> Evaluation:
        """Raise `numpy.linalg.LinAlgError` unless the rows' covariance is definite."""


DataT = TypeVar("DataT", bound=MixedData)


def expected_squares(loadings: Array, components: Array) -> Array:
    """Return the expected mean square of each stratum."""
    flat = components.reshape(*components.shape[:-2], -1)
    return np.asarray((loadings @ flat).reshape(*flat.shape[:-2], -1, *components.shape[-2:]))


def with_predictors(data: DataT, combinations: Array) -> DataT:
    """Replace the predictors by combinations (n_fixed, r) of them."""
    (old, new), p = combinations.shape, len(data.root()) - data.n_fixed
    matrix = np.zeros((old + p, new + p))
    matrix[:old, :new], matrix[old:, new:] = combinations, np.eye(p)
    return data.transformed(matrix, new)


def with_responses(data: DataT, coef: Array, whitener: Array) -> DataT:
    """Replace the responses by ``(responses - X @ coef) @ whitener.T``."""
    r, p = coef.shape
    matrix = np.eye(r + p)
    matrix[:, r:] = np.vstack([-coef, np.eye(p)]) @ whitener.T
    return data.transformed(matrix, r)


def residuals(data: DataT, coef: Array) -> DataT:
    """Return the data's residuals under `coef`, with no predictors left."""
    return data.transformed(np.vstack([-coef, np.eye(coef.shape[1])]), 0)


def least_squares(data: MixedData) -> tuple[Array, Array]:
    """Return the coefficients and the residual scatter, for orthonormal predictors."""
    root, r = data.root(), data.n_fixed
    return root[:r, :r].T @ root[:r, r:], root[r:, r:].T @ root[r:, r:]


class Basis(NamedTuple):
    """An orthonormal basis of the predictors, which may be collinear."""

    combinations: Array  # (predictors, rank): the basis in terms of the predictors
    coordinates: Array  # (rank, predictors): the predictors in terms of the basis
    log_determinant: float  # of the cross-products of the independent predictors
    independent: Array  # (predictors,), False where earlier predictors determine one


def predictor_basis(data: MixedData) -> Basis:
    """Find the basis. Coefficients mapped back by `combinations` have minimum norm."""
    design = data.root()[: data.n_fixed, : data.n_fixed]
    kept = independent_columns(design)
    orthonormal, upper = np.linalg.qr(design[:, kept])
    combinations = np.zeros((data.n_fixed, len(kept)))
    combinations[kept] = np.linalg.solve(upper, np.eye(len(kept)))
    coordinates = orthonormal.T @ design
    if len(kept) < data.n_fixed:
        idle = np.delete(np.eye(data.n_fixed) - combinations @ coordinates, kept, axis=1)
        idle = np.linalg.qr(idle)[0]
        combinations -= idle @ (idle.T @ combinations)
    log_determinant = 2 * float(np.log(np.abs(upper.diagonal())).sum())
    independent = np.bincount(kept, minlength=data.n_fixed) > 0
    return Basis(combinations, coordinates, log_determinant, independent)


def wald_form(coef: Array, covariance: Array, contrasts: Array) -> float:
    """Return the Wald statistic of ``contrasts.T @ coef == 0``."""
    selector = np.kron(contrasts.T, np.eye(coef.shape[1]))
    whitened = Cholesky(selector @ covariance @ selector.T).whitener @ selector @ coef.ravel()
    return float(whitened @ whitened)
