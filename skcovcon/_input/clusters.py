"""Rows of a clustered regression: predictors, responses and a cluster id."""

from collections.abc import Hashable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .._core.mixed.regression import Regression
from .._core.mixed.strata import Strata
from .alerts import listing
from .cells import LabelledCells, label_cells, merge_cells
from .diagnosis import no_maximum, singularity, unexplained
from .labels import single_column
from .parameters import is_position
from .partitions import summarize
from .table import Table, as_numbers, column_labels, companion, finite_numbers, is_plain

CLUSTER = "The cluster id"


class ClusteredRows(NamedTuple):
    """Predictors (n, r), responses (n, q), and the column of cluster ids."""

    predictors: Array
    responses: Array
    clusters: Any


def cluster_position(cluster: Any, columns: list[Any]) -> int | None:
    """Return the position in X of the `cluster` column."""
    if cluster is None:
        return None
    if is_position(cluster, len(columns), from_end=True):
        if cluster in columns and columns.index(cluster) != cluster:
            raise ValueError(
                f"cluster={cluster} is both a position and the label of another column. Make the "
                "labels text: X.rename(columns=str)."
            )
        return int(cluster) % len(columns)
    if isinstance(cluster, Hashable) and cluster in columns:
        return columns.index(cluster)
    raise ValueError(
        f"cluster={cluster!r} is not a column of X, which has the {listing('column', columns)}. In "
        "a Pipeline, keep the names with set_output(transform='pandas'), or give a position."
    )


def read_predictors(X: Table, position: int | None) -> Array:
    """Return the columns of X, other than the cluster id, as floats."""
    if position is None:
        return finite_numbers(X)
    kept = np.delete(np.arange(X.shape[1]), position)
    labels = column_labels(X)
    del labels[position]
    table = as_numbers(X) if is_plain(X) else X  # Selecting from an array is much faster.
    return finite_numbers(
        table.iloc[:, kept] if isinstance(table, pd.DataFrame) else table[:, kept], "X", labels
    )


def read_cluster_ids(X: Table, groups: Any, position: int | None) -> Any:
    """Return the cluster id of each row; with none given, all rows share one."""
    if position is None and groups is None:
        return np.zeros(len(X), dtype=int)
    given = None if groups is None else single_column(companion(X, groups, "groups"), "groups")
    if position is None:
        return given
    column = X.iloc[:, position] if isinstance(X, pd.DataFrame) else X[:, position]
    # A grouped splitter routes its groups to fit as well; agreeing ones do no harm.
    if given is not None and not np.array_equal(pd.factorize(given)[0], pd.factorize(column)[0]):
        raise ValueError(
            "The cluster column and groups define different clusters. Give only one of them; "
            "if groups is meant for the splitter alone, call set_fit_request(groups=False)."
        )
    return column


def clustered_rows(X: Table, y: Any, groups: Any, position: int | None) -> ClusteredRows:
    """Convert and check the rows."""
    predictors = read_predictors(X, position)
    responses = finite_numbers(companion(X, y, "y"), "y")
    return ClusteredRows(predictors, responses, read_cluster_ids(X, groups, position))


def _reduce(X: Table, y: Any, groups: Any, position: int | None) -> LabelledCells | None:
    predictors, responses, clusters = clustered_rows(X, y, groups, position)
    return label_cells(np.hstack([predictors, responses]), {CLUSTER: clusters}, None)


def read_clusters(X: Any, y: Any, groups: Any, position: int | None) -> LabelledCells:
    """Reduce the rows to a cell for each cluster."""
    return summarize(partial(_reduce, position=position), merge_cells, X, y, groups)


def feature_positions(features: Any, predictors: list[Any], columns: list[Any]) -> Array:
    """Return where the `features`, names or positions in X, stand among the predictors."""
    if not predictors:
        raise ValueError("The model has no predictors to test.")
    if features is None:
        listed = list(predictors)
    else:
        wanted: list[Any] = [features] if isinstance(features, str | Integral) else list(features)
        listed = [columns[each] if is_position(each, len(columns)) else each for each in wanted]
    unknown = [each for each in listed if each not in predictors]
    if unknown or not listed:
        raise ValueError(
            f"features must be among the {listing('predictor', predictors)}, but lists "
            f"{unknown or 'none'}."
        )
    return np.unique([predictors.index(each) for each in listed])


def exact_fit_reason(regression: Regression[Strata], responses: list[Any]) -> str | None:
    """Say why least squares leaves nothing to estimate errors from; refuse worse defects."""
    data, q = regression.data, regression.n_responses
    single = data.loadings.shape[1] == 1
    if not single and data.loadings[:, 0].all():
        raise ValueError(
            "Every cluster has a single row (only singletons), so the covariance within clusters "
            "cannot be estimated. Check the cluster id, or use an ordinary regression."
        )
    dof = data.n_rows - (regression.centers is not None)
    reason = singularity(regression.total_scatter(), dof, responses, " in y")
    if reason and not (single and 0 < dof < q):
        raise no_maximum(reason)
    dof = data.n_rows - regression.rank
    if (single or dof >= q) and unexplained(
        regression, regression.residual_scatter(), dof, responses, ""
    ):
        return "the predictors fit the responses, or a combination of them, exactly"
    if reason := unexplained(
        regression, *data.pure_error(), responses, " within clusters, given the predictors"
    ):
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
