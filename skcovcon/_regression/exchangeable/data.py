"""Clustered rows reduced to strata, with the layout of the user's columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..._core.mixed.likelihood.records import Records
from ..._core.mixed.likelihood.strata import Strata
from ..._core.mixed.likelihood.unbalanced import Unbalanced
from ..._core.mixed.regression import Regression, center
from ..._core.reduction import Cells, reduce_cells
from ..._inference.fingerprint import OTHER_ROWS, design_statistics, same_statistics
from ..._input.designs.clusters import CLUSTER, ClusterColumns, ClusteredRows, read_cluster_ids
from ..._input.diagnosis import check_enough_rows
from ..._input.labels import encode
from ..._input.partitions import NO_ROWS
from ..._input.predictors.coding import Coding
from ..._input.table import (
    Column,
    Names,
    Table,
    own_labels,
    select_rows,
)

ONE_CLUSTER = (
    "all rows form one cluster (Arnold's model), so the covariance between clusters, and "
    "with it the error of the intercept, cannot be estimated"
)


@dataclass(frozen=True)
class ClusterData:
    """The strata of a clustered regression, and how its rows were read."""

    strata: Strata | None  # None if there are gaps, which need `records`.
    centers: Array  # The means of the predictors, then of the responses.
    sizes: tuple[int, float, float]  # The number of clusters, and their least and most rows.
    n_rows: float
    scatter: Array  # Of the responses, about their mean.
    coding: Coding
    layout: ClusterColumns
    flat: bool = False  # Whether y had one dimension.
    records: Records | None = None

    @classmethod
    def of(cls, rows: Records, coding: Coding, layout: ClusterColumns, flat: bool = False) -> Self:
        """Rotate a cell for each cluster into strata, or keep the cells if there are gaps."""
        (centered, centers), r = center(rows), coding.width
        counts = rows.counts if rows.complete else np.bincount(rows.codes[:, 0], rows.counts)
        sizes = len(counts), float(counts.min()), float(counts.max())
        if len(counts) == 1 and not rows.complete:
            raise ValueError(f"Missing responses need clusters, but {ONE_CLUSTER}.")
        own, n_fixed = (centered, r + 1) if coding.intercept and len(counts) > 1 else (rows, r)
        if len(counts) > 1:
            dof = counts.sum() - 1 if coding.intercept else counts.sum()
            check_enough_rows(dof, len(layout.responses), " in y")
        strata = None
        if rows.complete:
            # Only the contrasts of a single cluster's rows have a covariance to estimate.
            rotate = Strata.within if len(counts) == 1 else Strata.one_way
            strata = rotate(Cells(*own[:3], own.within[0]), n_fixed)
        totals = (strata if strata and own is centered else centered).root()[1:, r + 1 :]
        known = centers, sizes, float(counts.sum()), totals.T @ totals
        return cls(strata, *known, coding, layout, flat, None if strata else own)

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

    @cached_property
    def regression(self) -> Regression[Any]:
        """The data as the solvers take them."""
        centers = self.centers if self.intercept and not self.single else None
        if self.records is None:
            return Regression(self.strata, centers)
        n_fixed = self.records.means.shape[1] - self.n_responses
        return Regression(Unbalanced(self.records, n_fixed), centers)

    @property
    def responses(self) -> Names:
        """The labels of the responses, if they had any."""
        return own_labels(pd.Index(self.layout.responses, tupleize_cols=False))

    def clusters(self, X: Table, groups: Any) -> Column:
        """Return the cluster ids of further rows."""
        if not self.single and self.layout.position is None and groups is None:
            raise ValueError("The model was fitted with groups=, so pass the cluster ids here too.")
        return read_cluster_ids(X, groups, self.layout.position)

    def read(self, X: Table, y: Any, groups: Any) -> ClusteredRows:
        """Read further rows, less those that have no response."""
        responses, clusters = self.layout.read_responses(X, y), self.clusters(X, groups)
        kept = np.asarray(~np.isnan(responses).all(axis=1))
        if not kept.any():
            raise ValueError(NO_ROWS)
        predictors = self.layout.design(self.coding, X if kept.all() else select_rows(X, kept))
        return ClusteredRows(predictors, responses[kept], clusters[kept])

    def statistics(self) -> tuple[Any, Array, Array]:
        """Return statistics of the rows that do not depend on the clusters' labels."""
        if self.strata is None:
            return design_statistics(cast(Records, self.records), self.centers)
        roots = self.strata.roots[..., -len(self.centers) :]
        return self.strata.dof, self.centers, roots.mT @ roots

    def rows_again(self, rows: ClusteredRows) -> tuple[Array, Array]:
        """Check that these are the training rows; return them as the solvers take them."""
        if self.single:
            raise ValueError(f"Robust inference compares clusters, but {ONE_CLUSTER}.")
        values, codes = np.hstack(rows[:2]), encode(rows.clusters, CLUSTER).codes
        again = self.of(by_cluster(values, self.n_predictors, codes), self.coding, self.layout)
        if not same_statistics(self.statistics(), again.statistics()):
            raise ValueError(OTHER_ROWS)
        return self.regression.standardized(values), codes


def by_cluster(values: Array, n_predictors: int, clusters: Array) -> Records:
    """Reduce rows to a cell for each cluster, unless they have gaps."""
    if np.isnan(values).any():
        return Records.of_rows(values, n_predictors, clusters[:, None])
    return Records.of(reduce_cells(values, [clusters]), n_predictors)
