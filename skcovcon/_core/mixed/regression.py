"""Between the user's predictors and the centred, orthonormal ones that the solvers use."""

from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from ..gaussian import log_likelihood
from ..linalg import RANK_TOLERANCE, Array, independent_columns, square_root
from ..predictors import predictor_basis
from ..reduction import Cells
from .likelihood.data import DataT, residual_scatter, with_predictors
from .likelihood.records import Records
from .likelihood.unbalanced import Unbalanced

CellsT = TypeVar("CellsT", Cells, Records)


def center(cells: CellsT) -> tuple[CellsT, Array]:
    """Centre every column and put a column of ones first; also return the centres."""
    means = np.empty((len(cells.counts), 1 + cells.means.shape[1]))
    *patterns, height, width = cells.within.shape
    within: Array = np.zeros((*patterns, height + 1, width + 1))
    means[:, 0], within[..., :-1, 1:] = 1.0, cells.within
    shifted = means[:, 1:]
    if isinstance(cells, Cells) or cells.complete:
        # Measured from a cell, a constant column is exactly zero.
        origin = cells.means[0]
        np.subtract(cells.means, origin, out=shifted)
        middle = cells.counts @ shifted / cells.counts.sum()
        shifted -= middle
    else:
        seen: Array = np.ones(shifted.shape, dtype=bool)
        seen[:, -cells.observed.shape[1] :] = cells.observed[cells.pattern]
        origin = cells.means[seen.argmax(axis=0), range(shifted.shape[-1])]
        shifted[:] = (cells.means - origin) * seen
        middle = cells.counts @ shifted / (cells.counts @ seen)
        shifted -= middle * seen
    return cells._replace(means=means, within=within), origin + middle


class Regression(Generic[DataT]):
    """Data whose first predictor is the intercept, if the columns' `centers` are given."""

    def __init__(self, data: DataT, centers: Array | None) -> None:
        self.raw, self.centers = data, centers
        self.basis = predictor_basis(data.root()[: data.n_fixed, : data.n_fixed])
        self.data = with_predictors(data, self.basis.combinations)
        self.n_responses = data.n_responses
        shifts = np.zeros(data.n_fixed)
        if centers is not None:
            shifts[1:] = centers[: data.n_fixed - 1]
        self.predictors = self.basis.predictors(shifts, data.n_rows)

    @property
    def rank(self) -> int:
        """The rank of the predictors."""
        return self.data.n_fixed

    @property
    def n_coefficients(self) -> int:
        """The number of coefficients that can be estimated."""
        return self.rank * self.n_responses - len(self.blind_directions)

    @cached_property
    def _designs(self) -> list[tuple[Array, Array]]:
        """For each response, the singular values and vectors of the predictors where it is seen."""
        if self.data.complete:
            return []
        assert isinstance(self.data, Unbalanced)
        own = slice(self.rank)
        return [np.linalg.svd(root[own, own])[1:] for root in self.data.response_roots]

    @cached_property
    def blind_directions(self) -> Array:
        """The changes (m, predictors, responses) of `coefficients` that the gaps hide."""
        changes = [
            np.outer(self.predictors.loadings @ vector, np.eye(self.n_responses)[response])
            for response, (values, vectors) in enumerate(self._designs)
            for vector in vectors[values**2 <= RANK_TOLERANCE]
        ]
        return np.array(changes).reshape(len(changes), self.raw.n_fixed, self.n_responses)

    def coefficients(self, coef: Array) -> Array:
        """Return the (..., predictors, responses) coefficients on the user's scale."""
        raw = self.predictors.loadings @ coef
        if self.centers is not None:
            raw[..., 0, :] += self.centers[self.raw.n_fixed - 1 :]
        return np.asarray(raw)

    def error_directions(self, covariance: Array) -> Array:
        """Return independent changes of `coefficients` whose squares sum to their covariance."""
        root = square_root(covariance).T
        return np.asarray(
            self.predictors.loadings @ root.reshape(len(root), self.rank, self.n_responses)
        )

    def log_likelihood(self, deviance: Array, restricted: bool) -> float:
        """Add the constants, which for REML include the determinant of the design."""
        total = float(deviance) + (self._design_log_determinant() if restricted else 0.0)
        return log_likelihood(total, self.data.n_values(restricted).sum())

    def _design_log_determinant(self) -> float:
        """Return what the user's independent predictors add to that of the orthonormal ones."""
        if not len(self.blind_directions):
            return self.n_responses * self.basis.log_determinant
        total = 0.0
        for values, vectors in self._designs:
            seen = vectors[values**2 > RANK_TOLERANCE] @ self.basis.coordinates
            # A column that is all but zero where the response is seen counts as zero.
            seen *= (seen**2).sum(axis=0) > RANK_TOLERANCE * (self.basis.coordinates**2).sum(axis=0)
            total += 2 * np.linalg.slogdet(seen[:, independent_columns(seen)[: len(seen)]])[1]
        return float(total)

    def standardized(self, rows: Array) -> Array:
        """Put rows of the user's predictors and responses in the form of `data`."""
        if self.centers is not None:
            rows = np.column_stack([np.ones(len(rows)), rows - self.centers])
        predictors, responses = np.hsplit(rows, [self.raw.n_fixed])
        return np.hstack([predictors @ self.basis.combinations, responses])

    def total_scatter(self) -> Array:
        """Return the responses' scatter about their mean, or about zero without an intercept."""
        rows = self.raw.root()[int(self.centers is not None) :, self.raw.n_fixed :]
        return np.asarray(rows.T @ rows)

    def residual_scatter(self) -> Array:
        """Return the responses' scatter about the least squares fit."""
        return residual_scatter(self.data)

    def without_predictors(self, positions: Array) -> tuple[DataT, Array, Array]:
        """Return the data, and bases of the kept predictors and of what the others add."""
        return self.data, *self._split(np.delete(self.basis.coordinates, positions, axis=1))

    def without_intercept(self) -> tuple[DataT, Array, Array]:
        """As `without_predictors`, for the intercept; the responses get their mean back."""
        assert self.centers is not None
        ones, columns = self.basis.coordinates[:, 0], self.basis.coordinates[:, 1:].copy()
        centers, means = np.split(self.centers, [columns.shape[1]])
        if centers.any():
            # One column carries the whole offset, so that a large one blurs no rank.
            lengths = np.linalg.norm(columns, axis=0)
            constant = (lengths == 0) & (centers != 0)
            pivot = np.argmax(
                constant if constant.any() else np.abs(centers) / np.where(lengths, lengths, 1)
            )
            carrier = columns[:, pivot] + centers[pivot] * ones
            columns -= np.outer(columns[:, pivot], centers / centers[pivot])
            columns[:, pivot] = carrier
        matrix = np.eye(self.rank + self.n_responses)
        matrix[: self.rank, self.rank :] = np.outer(ones, means)
        return self.data.transformed(matrix, self.rank), *self._split(columns)

    def _split(self, columns: Array) -> tuple[Array, Array]:
        kept = columns[:, independent_columns(columns)]
        rotation = np.linalg.qr(kept, mode="complete")[0]
        return rotation[:, : kept.shape[1]], rotation[:, kept.shape[1] :]
