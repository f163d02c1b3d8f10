"""Clustered rows reduced to strata, with the layout of the user's columns."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .._core.mixed.regression import Regression, center
from .._core.mixed.strata import Strata
from .._core.reduction import Cells, reduce_cells
from .._inference.estimates import axis_labels
from .._inference.fingerprint import OTHER_ROWS, same_statistics
from .._input.clusters import CLUSTER, ClusteredRows, clustered_rows
from .._input.labels import encode
from .._input.names import align
from .._input.table import Names, Table, header, names_of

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
    intercept: bool
    names: Names = None
    position: int | None = None  # Of the cluster id among the columns of X.
    responses: Names = None
    flat: bool = False  # Whether y had one dimension.

    @classmethod
    def of(cls, cells: Cells, n_responses: int, intercept: bool, **layout: Any) -> Self:
        """Rotate a cell for each cluster into strata."""
        centered, centers = center(cells)
        r = len(centers) - n_responses
        if len(cells.counts) == 1:  # Only the contrasts of its rows have a covariance to estimate.
            strata = Strata.within(cells, r)
        else:
            strata = Strata.one_way(centered, r + 1) if intercept else Strata.one_way(cells, r)
        sizes = len(cells.counts), float(cells.counts.min()), float(cells.counts.max())
        totals = centered.root()[1:, r + 1 :]
        n_rows = float(cells.counts.sum())
        return cls(strata, centers, sizes, n_rows, totals.T @ totals, intercept, **layout)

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
    def variables(self) -> pd.Index:
        """The labels of the columns of X."""
        n_columns = self.n_predictors if self.position is None else self.n_predictors + 1
        return axis_labels(self.names, n_columns, "x")

    @property
    def predictors(self) -> pd.Index:
        """The labels of the predictors."""
        return self.variables if self.position is None else self.variables.delete(self.position)

    def regression(self) -> Regression[Strata]:
        """Return the data as the solvers take them."""
        return Regression(self.strata, self.centers if self.intercept and not self.single else None)

    def read(self, X: Table, y: Any, groups: Any) -> ClusteredRows:
        """Read further rows, with named responses in the fitted order."""
        if not self.single and self.position is None and groups is None:
            raise ValueError("The model was fitted with groups=, so pass the cluster ids here too.")
        rows = clustered_rows(X, y, groups, self.position)
        return rows._replace(responses=self.in_fitted_order(rows.responses, y))

    def in_fitted_order(self, responses: Array, y: Any) -> Array:
        """Reorder the `responses` that were read from y."""
        q = self.n_responses
        if responses.shape[1] != q:
            raise ValueError(f"y has {responses.shape[1]} columns, but had {q} in fitting.")
        return responses[:, align(names_of(header(y)) if q > 1 else None, self.responses, q, "y")]

    def statistics(self) -> tuple[Array, Array, Array]:
        """Return the sufficient statistics, which do not depend on the clusters' labels."""
        roots = self.strata.roots[..., -len(self.centers) :]
        return self.strata.dof, self.centers, roots.mT @ roots

    def rows_again(self, rows: ClusteredRows) -> tuple[Array, Array]:
        """Check that these are the training rows; return them as the solvers take them."""
        if self.single:
            raise ValueError(f"Robust inference compares clusters, but {ONE_CLUSTER}.")
        values, codes = np.hstack(rows[:2]), encode(rows.clusters, CLUSTER).codes
        again = self.of(reduce_cells(values, codes[:, None]), self.n_responses, self.intercept)
        if not same_statistics(self.statistics(), again.statistics()):
            raise ValueError(OTHER_ROWS)
        return self.regression().standardized(values), codes
