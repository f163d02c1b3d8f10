"""Clustered rows reduced to strata, with the layout of the user's columns."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .._core.mixed.likelihood.strata import Strata
from .._core.mixed.regression import Regression, center
from .._core.reduction import Cells, reduce_cells
from .._inference.fingerprint import OTHER_ROWS, same_statistics
from .._input.designs.clusters import CLUSTER, ClusteredRows, read_cluster_ids
from .._input.labels import encode
from .._input.names import align
from .._input.numbers import finite_numbers
from .._input.partitions import NO_ROWS
from .._input.predictors.coding import Coding
from .._input.table import Column, Names, Table, column_labels, columns_of, companion, select_rows

ONE_CLUSTER = (
    "all rows form one cluster (Arnold's model), so the covariance between clusters, and "
    "with it the error of the intercept, cannot be estimated"
)


@dataclass(frozen=True)
class ClusterData:
    """The strata of a clustered regression, and how its rows were read."""

    strata: Strata
    centers: Array  # The means of the predictors, then of the responses.
    sizes: tuple[int, float, float]  # The number of clusters, and their least and most rows.
    n_rows: float
    scatter: Array  # Of the responses, about their mean.
    coding: Coding
    columns: list[Any]  # The labels of the columns of X.
    position: int | None = None  # Of the cluster id among the columns of X.
    responses: Names = None
    flat: bool = False  # Whether y had one dimension.

    @classmethod
    def of(cls, cells: Cells, coding: Coding, **layout: Any) -> Self:
        """Rotate a cell for each cluster into strata."""
        centered, centers = center(cells)
        r, intercept = coding.width, coding.intercept
        if len(cells.counts) == 1:  # Only the contrasts of its rows have a covariance to estimate.
            strata = Strata.within(cells, r)
        else:
            strata = Strata.one_way(centered, r + 1) if intercept else Strata.one_way(cells, r)
        sizes = len(cells.counts), float(cells.counts.min()), float(cells.counts.max())
        totals = centered.root()[1:, r + 1 :]
        n_rows = float(cells.counts.sum())
        return cls(strata, centers, sizes, n_rows, totals.T @ totals, coding, **layout)

    @property
    def single(self) -> bool:
        """Whether all rows form one cluster."""
        return self.sizes[0] == 1

    @property
    def n_responses(self) -> int:
        """The number of responses."""
        return len(self.scatter)

    @property
    def n_predictors(self) -> int:
        """The number of predictors, but for the intercept."""
        return len(self.centers) - self.n_responses

    @property
    def intercept(self) -> bool:
        """Whether there is an intercept."""
        return self.coding.intercept

    @property
    def predictors(self) -> pd.Index:
        """The names of the coefficients, but for the intercept."""
        return pd.Index(self.coding.names, tupleize_cols=False)

    def regression(self) -> Regression[Strata]:
        """Return the data as the solvers take them."""
        return Regression(self.strata, self.centers if self.intercept and not self.single else None)

    def design(self, X: Table) -> Array:
        """Return the predictors of further rows."""
        return self.coding.rows(columns_of(X, self.columns, self.coding.columns), len(X))

    def clusters(self, X: Table, groups: Any) -> Column:
        """Return the cluster ids of further rows."""
        if not self.single and self.position is None and groups is None:
            raise ValueError("The model was fitted with groups=, so pass the cluster ids here too.")
        return read_cluster_ids(X, groups, self.position)

    def read_responses(self, X: Table, y: Any, kept: Array | None = None) -> Array:
        """Return the responses of further rows, named ones in the fitted order."""
        table, q = companion(X, y, "y"), self.n_responses
        if table.shape[1] != q:
            raise ValueError(f"y has {table.shape[1]} columns, but had {q} in fitting.")
        names = column_labels(table) if isinstance(table, pd.DataFrame) and q > 1 else None
        order = align(names, self.responses or range(q), q, "y")
        return finite_numbers(select_rows(table, kept), "y")[:, order]

    def read(self, X: Table, y: Any, groups: Any) -> ClusteredRows:
        """Read further rows."""
        if not len(X):
            raise ValueError(NO_ROWS)
        return ClusteredRows(self.design(X), self.read_responses(X, y), self.clusters(X, groups))

    def statistics(self) -> tuple[Array, Array, Array]:
        """Return the sufficient statistics, which do not depend on the clusters' labels."""
        roots = self.strata.roots[..., -len(self.centers) :]
        return self.strata.dof, self.centers, roots.mT @ roots

    def rows_again(self, rows: ClusteredRows) -> tuple[Array, Array]:
        """Check that these are the training rows; return them as the solvers take them."""
        if self.single:
            raise ValueError(f"Robust inference compares clusters, but {ONE_CLUSTER}.")
        values, codes = np.hstack(rows[:2]), encode(rows.clusters, CLUSTER).codes
        again = self.of(reduce_cells(values, codes[:, None]), self.coding, columns=self.columns)
        if not same_statistics(self.statistics(), again.statistics()):
            raise ValueError(OTHER_ROWS)
        return self.regression().standardized(values), codes
