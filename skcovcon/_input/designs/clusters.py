"""Rows of a clustered regression: predictors, responses and a cluster id."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..._core.mixed.likelihood.data import MixedData
from ..._core.mixed.likelihood.records import Records
from ..._core.mixed.regression import Regression
from ..alerts import listing
from ..diagnosis import no_maximum, singularity, unexplained
from ..labels import warn_of_lookalikes
from ..names import align, positions_of
from ..parameters import check_columns, is_position
from ..partitions import read_parts
from ..predictors.coding import Coding
from ..predictors.plan import Plan
from ..table import (
    Column,
    Table,
    column_labels,
    columns_of,
    companion,
    companion_column,
    header,
    is_dask,
    select_rows,
    to_pandas,
)
from .cells import DesignRows, check_observed, code_and_reduce, response_blocks

CLUSTER = "The cluster id"


class ClusteredRows(NamedTuple):
    """Predictors (n, r), responses (n, q), and the column of cluster ids."""

    predictors: Array
    responses: Array
    clusters: Column


class ClusterColumns(NamedTuple):
    """The columns of X and y."""

    columns: list[Any]  # The labels of those of X.
    position: int | None  # Of the cluster id among them.
    responses: list[Any]  # The labels of those of y, or their positions.
    missing: str
    by_name: bool = False  # Whether a formula picks columns from X by their labels.

    def arranged(self, X: Any, needed: list[Any]) -> Any:
        """Give a frame the fitted columns, if a formula finds all that it `needed` by name."""
        X = to_pandas(X)
        if not (self.by_name and isinstance(X, pd.DataFrame) and X.columns.is_unique):
            return X
        labels = column_labels(X)
        if labels == self.columns or not set(needed) <= set(labels):
            return X
        return X.reindex(columns=self.columns)

    def design(self, coding: Coding, X: Table) -> Array:
        """Return the predictors of further rows."""
        return coding.rows(columns_of(X, self.columns, coding.columns), len(X))

    def read_responses(self, X: Table, y: Any, kept: Array | None = None) -> Array:
        """Return the responses of further rows, named ones in the fitted order."""
        table, q = companion(X, y, "y"), len(self.responses)
        if table.shape[1] != q:
            raise ValueError(f"y has {table.shape[1]} columns, but had {q} in fitting.")
        names = column_labels(table) if isinstance(table, pd.DataFrame) and q > 1 else None
        blocks = response_blocks(select_rows(table, kept), "y", self.missing)
        return np.hstack(blocks)[:, align(names, self.responses, q, "y")]


def cluster_position(cluster: Any, columns: list[Any], argument: str = "cluster") -> int | None:
    """Return the position in X of the column that an argument names."""
    if cluster is None:
        return None
    labelled = positions_of(columns).get(cluster) if isinstance(cluster, Hashable) else None
    if is_position(cluster, len(columns), from_end=True):
        if labelled not in (None, cluster % len(columns)):
            raise ValueError(
                f"{argument}={cluster} is both a position and the label of another column. Make "
                "the labels text: X.rename(columns=str)."
            )
        return int(cluster) % len(columns)
    if labelled is None:
        raise ValueError(
            f"{argument}={cluster!r} is not a column of X, which has the "
            f"{listing('column', columns)}. In a Pipeline, keep the names with "
            "set_output(transform='pandas'), or give a position."
        )
    return labelled


def read_cluster_ids(X: Table, groups: Any, position: int | None, noun: str = "cluster") -> Column:
    """Return the cluster id of each row; with none given, all rows share one."""
    given = None if groups is None else companion_column(X, groups, "groups")
    if position is None:
        return np.zeros(len(X), dtype=int) if given is None else given
    column = columns_of(X, range(X.shape[1]), [position])[position]
    # A grouped splitter routes its groups to fit as well; agreeing ones do no harm.
    if given is not None and not np.array_equal(pd.factorize(given)[0], pd.factorize(column)[0]):
        raise ValueError(
            f"The {noun} column and groups define different {noun}s. Give only one of them; "
            "if groups is meant for the splitter alone, call set_fit_request(groups=False)."
        )
    return column


def _design_rows(
    X: Table, y: Any, groups: Any, layout: ClusterColumns, predictors: list[Any]
) -> DesignRows | None:
    responses = response_blocks(companion(X, y, "y"), "y", layout.missing)
    clusters = {CLUSTER: read_cluster_ids(X, groups, layout.position)}
    return DesignRows(columns_of(X, layout.columns, predictors), responses, clusters).answered()


def read_clusters(
    X: Any, y: Any, groups: Any, layout: ClusterColumns, plan: Plan
) -> tuple[Coding, Records]:
    """Code the predictors, and reduce the rows to a cell for each cluster and pattern of gaps."""
    check_columns(len(layout.responses) + len(plan.columns))
    read = partial(_design_rows, layout=layout, predictors=plan.columns)
    parts, kinds = read_parts(read, X, y=y, groups=groups), header(X) if is_dask(X) else X
    coding, labelled = code_and_reduce(plan, parts, kinds, layout.columns, len(layout.responses))
    warn_of_lookalikes(labelled.levels[CLUSTER], "the cluster id")
    records = labelled.records()
    check_observed(records.observed, layout.responses)
    return coding, records


def exact_fit_reason(regression: Regression[MixedData], responses: list[Any]) -> str | None:
    """Say why least squares leaves nothing to estimate errors from; refuse worse defects."""
    data, q = regression.data, regression.n_responses
    single = data.loadings.shape[1] == 1
    if not single and data.largest_levels[0] == 1:
        raise ValueError(
            "Every cluster has a single row (only singletons), so the covariance within clusters "
            "cannot be estimated. Check the cluster id, or use an ordinary regression."
        )
    dof = data.n_rows if regression.centers is None else data.n_rows - 1
    reason = singularity(regression.total_scatter(), dof, responses, " in y")
    if reason and not (single and 0 < dof < q):
        raise no_maximum(reason)
    dof = data.n_rows - regression.rank
    if (single or dof >= q) and unexplained(
        regression, regression.residual_scatter(), dof, responses, ""
    ):
        return "the predictors fit the responses, or a combination of them, exactly"
    pure, where = data.pure_error(), " within clusters, given the predictors"
    if pure and (reason := unexplained(regression, pure[0], pure[1], responses, where)):
        raise no_maximum(reason)
    return None


def too_few_clusters(n_clusters: int, q: int) -> ValueError:
    """Return the error for a singular covariance of the cluster means."""
    return no_maximum(
        f"there are too few clusters ({n_clusters}) for {q} responses and these predictors, or "
        "the responses' cluster means are collinear. Add clusters, or drop responses or predictors"
    )


def too_large_cluster() -> ValueError:
    """Return the error for a cluster that the fitted negative correlation does not allow."""
    return ValueError(
        "A cluster is too large for the fitted model: the negative cross-covariance would leave "
        "its covariance matrix indefinite."
    )
