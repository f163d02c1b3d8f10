"""Between the user's predictors and the centred, orthonormal ones that the solvers use."""

from typing import Generic

import numpy as np

from ..gaussian import log_likelihood
from ..linalg import Array, independent_columns, square_root
from ..reduction import Cells
from .data import DataT, least_squares, predictor_basis, with_predictors


def center(cells: Cells) -> tuple[Cells, Array]:
    """Centre every column and put a column of ones first; also return the centres."""
    shifted = cells.means - cells.means[0]
    middle = cells.counts @ shifted / cells.counts.sum()
    means = np.column_stack([np.ones(len(shifted)), shifted - middle])
    within = np.pad(cells.within, ((0, 1), (1, 0)))
    return cells._replace(means=means, within=within), cells.means[0] + middle


class Regression(Generic[DataT]):
    """Data whose first predictor is the intercept, if the columns' `centers` are given."""

    def __init__(self, data: DataT, centers: Array | None) -> None:
        self.raw, self.centers = data, centers
        self.basis = predictor_basis(data)
        self.data = with_predictors(data, self.basis.combinations)
        self.n_responses = len(data.root()) - data.n_fixed
        self._to_raw = self.basis.combinations.copy()
        if centers is not None:
            self._to_raw[0] -= centers[: data.n_fixed - 1] @ self._to_raw[1:]

    @property
    def rank(self) -> int:
        """The rank of the predictors."""
        return self.data.n_fixed

    def coefficients(self, coef: Array) -> Array:
        """Return the (predictors, responses) coefficients on the user's scale."""
        raw = self._to_raw @ coef
        if self.centers is not None:
            raw[0] += self.centers[self.raw.n_fixed - 1 :]
        return np.asarray(raw)

    def error_directions(self, covariance: Array) -> Array:
        """Return independent changes of `coefficients` whose squares sum to their covariance."""
        root = square_root(covariance).T
        return np.asarray(self._to_raw @ root.reshape(len(root), self.rank, self.n_responses))

    def log_likelihood(self, deviance: float, restricted: bool) -> float:
        """Add the constants, which for REML include the determinant of the design."""
        p = self.n_responses
        if not restricted:
            return log_likelihood(deviance, p * self.data.n_rows)
        total = deviance + p * self.basis.log_determinant
        return log_likelihood(total, p * (self.data.n_rows - self.rank))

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
        return least_squares(self.data)[1]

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
