"""Tables, however they are stored: their columns, their names and their rows."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .._core.linalg import Array
from .alerts import listing, warn

Table: TypeAlias = pd.DataFrame | Array
Column: TypeAlias = Array | pd.api.extensions.ExtensionArray
Columns: TypeAlias = dict[Any, Column]
Names: TypeAlias = tuple[Any, ...] | None

_ONE_DIMENSIONAL = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
# Nested lists are searched this far for rows of unequal length; NumPy refuses later ones.
_ROWS_INSPECTED = 1000


def is_dask(data: Any) -> bool:
    """Say whether this is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and hasattr(type(data), "to_delayed")


def to_pandas(data: Any) -> Any:
    """Turn Polars and Arrow data and record arrays into pandas; leave anything else alone."""
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow":
        return data.to_pandas()
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return pd.DataFrame({name: _native(data[name]) for name in data.dtype.names})
    if library != "polars":
        return data
    if hasattr(data, "collect"):
        raise ValueError("A Polars LazyFrame holds no rows yet. Call its collect() first.")
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    return pd.Series(_from_polars(data), name=data.name or None)


def _from_polars(column: Any) -> Any:
    """Convert a column. Polars' own conversion, and so that of narwhals, needs Arrow."""
    values, kind = column.to_numpy(), type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(values)
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone).array
    return values


def _native(values: Array) -> Array:
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


def plain_column(values: Any) -> Column:
    """Return the array behind a column: in native byte order, a dictionary as a Categorical."""
    if isinstance(values.dtype, np.dtype):
        return _native(values.to_numpy() if isinstance(values, pd.Series) else np.asarray(values))
    array = values.array if isinstance(values, pd.Series | pd.Index) else values
    if isinstance(array.dtype, pd.ArrowDtype) and hasattr(array.dtype.pyarrow_dtype, "ordered"):
        return array.__arrow_array__().to_pandas().array
    return array


def as_table(data: Any, name: str = "X", allow_empty: bool = True) -> Table:
    """Return a DataFrame or a two-dimensional array, without converting its values."""
    if is_dask(data):
        raise ValueError(
            f"This method does not take a Dask collection as {name}. Apply it to each "
            "partition with map_partitions and a meta=, or call compute() first."
        )
    if isinstance(data, Mapping) and not sparse.issparse(data):
        raise ValueError(f"{name} must be an array or a frame. Wrap a dict in pandas.DataFrame.")
    data = to_pandas(data)
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    if isinstance(data, pd.DataFrame) and data.shape[1] and (allow_empty or len(data)):
        return data
    if isinstance(data, list | tuple):
        if len({np.shape(row) for row in data[:_ROWS_INSPECTED]}) > 1:
            raise ValueError(
                f"The rows of {name} differ in length. Fill each out, with NaN for a gap."
            )
        if np.asarray(data).dtype.kind == "U":
            data = np.array(data, dtype=object)  # Keeps the numbers beside a column of labels.
    if type(data) is np.ndarray and data.ndim == 2 and data.size and data.dtype.kind != "c":
        return _native(data)
    table: Array = check_array(
        np.asarray(data) if isinstance(data, pd.DataFrame) else data,
        dtype=None,
        ensure_all_finite=False,
        ensure_min_samples=0 if allow_empty else 1,
        input_name=name,
    )
    return _native(table)


def as_columns(data: Any, name: str) -> Table:
    """Return a table, taking one-dimensional data as a single column."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if np.isscalar(data) or isinstance(data, Mapping | set):
        raise ValueError(f"{name} must be an array or a column of values, not {data!r:.60}.")
    data = data.to_flat_index() if isinstance(data, pd.MultiIndex) else data
    if isinstance(data, _ONE_DIMENSIONAL):
        return (data if isinstance(data, pd.Series) else pd.Series(data)).to_frame()
    if not sparse.issparse(data):
        if isinstance(data, list | tuple) and (not len(data) or np.ndim(data[0]) == 0):
            return pd.Series(data).to_frame()
        data = data if isinstance(data, list | tuple | np.ndarray) else np.asarray(data)
        data = data[:, None] if isinstance(data, np.ndarray) and data.ndim == 1 else data
    return as_table(data, name)


def header(data: Any) -> Table:
    """Return a table with the columns of the data; of a Dask collection, an empty one."""
    if not is_dask(data):
        return as_columns(data, "y")
    if hasattr(data, "dtypes") and data.ndim == 2:
        empty = pd.DataFrame(dict(enumerate(pd.Series(dtype=kind) for kind in data.dtypes)))
        return empty.set_axis(data.columns, axis=1)
    if hasattr(data, "dtypes"):
        return pd.Series(dtype=data.dtype, name=data.name).to_frame()
    return np.empty((0, with_known_width(data).shape[1] if data.ndim == 2 else 1), data.dtype)


def with_known_width(data: Any) -> Any:
    """Count the columns of a Dask array whose selection of them has not been computed."""
    if hasattr(data, "rechunk") and data.ndim == 2 and np.isnan(data.shape[1]):
        return data.copy().compute_chunk_sizes()
    return data


def own_labels(index: pd.Index) -> Names:
    """Return the labels of an axis, unless they are only the positions 0, 1, ...."""
    labels = tuple(index.tolist())
    return None if labels == tuple(range(len(labels))) else labels


def names_of(table: Any) -> Names:
    """Return the column labels of a frame that has its own."""
    return own_labels(table.columns) if isinstance(table, pd.DataFrame) else None


def column_labels(table: Table) -> list[Any]:
    """Return the names of the columns, or their positions."""
    return (
        table.columns.tolist() if isinstance(table, pd.DataFrame) else list(range(table.shape[1]))
    )


def columns_of(table: Table, labels: Sequence[Any], wanted: Iterable[Any]) -> Columns:
    """Return the `wanted` columns of a table whose columns go by `labels`, with no copy."""
    positions = {label: position for position, label in enumerate(labels)}
    if isinstance(table, np.ndarray):
        return {label: table[:, positions[label]] for label in wanted}
    own = table.columns.tolist()
    return {label: plain_column(table[own[positions[label]]]) for label in wanted}


def select_rows(table: Table, kept: Array | None) -> Table:
    """Return the rows that are marked, or with None all of them."""
    if kept is None or isinstance(table, np.ndarray):
        return table if kept is None else table[kept]
    columns = [plain_column(column)[kept] for _, column in table.items()]
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(table.columns, axis=1)


def is_one_dimensional(data: Any) -> bool:
    """Say whether the data are a single column that has no second axis."""
    return len(data.shape if hasattr(data, "shape") else np.asarray(data).shape) == 1


def register(estimator: BaseEstimator, X: Any, *, reset: bool) -> Any:
    """Record or check the columns of X, and return it as a table or a Dask collection.

    Only a fit needs any rows.
    """
    if is_dask(X) and hasattr(X, "to_frame") and X.ndim == 1:
        X = X.to_frame()
    if is_dask(X) and X.ndim != 2:
        raise ValueError("X must have two dimensions: rows and columns.")
    X = with_known_width(X) if is_dask(X) else as_table(X, allow_empty=not reset)
    columns = header(X) if is_dask(X) else X
    check_distinct(columns, "X")
    names, state = names_of(columns), vars(estimator)
    if reset:  # As `validate_data` does, which would take a tenth of a small fit's time.
        state.update(n_features_in_=columns.shape[1], _labels=names)
        state.pop("feature_names_in_", None)
        if names is not None and all(type(each) is str for each in names):
            state["feature_names_in_"] = np.array(names, dtype=object)
    elif names != state["_labels"] or columns.shape[1] != state["n_features_in_"]:
        _compare_columns(estimator, columns, state["_labels"])
    return X


def _compare_columns(estimator: BaseEstimator, table: Table, fitted: Names) -> None:
    """Check columns whose labels are not those of the fit."""
    labels = column_labels(table)
    expected = list(fitted or range(len(labels)))
    is_frame = isinstance(table, pd.DataFrame)
    is_text = is_frame and all(type(each) is str for each in labels)
    if is_frame and fitted and not is_text and set(labels) == set(expected):
        raise ValueError(f"The columns of X must be in the order of the fit: {expected}.")
    # scikit-learn checks the number of columns, and their labels only if those are text.
    unlabelled = np.empty((0, len(labels)))
    validate_data(estimator, table if is_text else unlabelled, reset=False, skip_check_array=True)
    ignored = not is_text and not hasattr(estimator, "feature_names_in_")
    if ignored and names_of(table) and (fitted or set(labels) == set(expected)):
        warn(
            f"X has the {listing('column', labels)}, but the fit had the "
            f"{listing('column', expected)}. They are matched by position."
        )


def check_distinct(table: Table, name: str) -> None:
    """Refuse columns that share a label."""
    if isinstance(table, pd.DataFrame) and not table.columns.is_unique:
        repeated = list(table.columns[table.columns.duplicated()].unique())
        raise ValueError(f"{name} has more than one {listing('column', repeated)}. Rename them.")


def warn_of_index_order(name: str) -> None:
    """Say that an argument lists the rows of X in another order."""
    warn(
        f"X and {name} have the same index in different orders. Rows are matched by "
        f"position; to match them by index, pass {name}.loc[X.index]."
    )


def _check_aligned(X: Table, data: Any, n_rows: int, name: str) -> None:
    if len(X) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {len(X)} rows "
            f"and {name} has {n_rows}."
        )
    if isinstance(X, pd.DataFrame) and isinstance(data, pd.Series | pd.DataFrame):
        first, second = X.index, data.index
        if not first.equals(second) and first.isin(second).all() and second.isin(first).all():
            warn_of_index_order(name)


def companion(X: Table, data: Any, name: str) -> Table:
    """Return data that has a row for each row of X, as a table."""
    table = as_columns(data, name)
    _check_aligned(X, data, len(table), name)
    return table


def companion_column(X: Table, data: Any, name: str) -> Column:
    """Return data that has one value for each row of X."""
    column = as_column(data, name)
    _check_aligned(X, data, len(column), name)
    return column


def as_column(data: Any, name: str) -> Column:
    """Return data that must be a single column."""
    if isinstance(data, _ONE_DIMENSIONAL) or (type(data) is np.ndarray and data.ndim == 1):
        return plain_column(data)
    table = as_columns(data, name)
    if table.shape[1] != 1:
        raise ValueError(
            f"{name} should be a 1d array, or one column, but has {table.shape[1]} columns."
        )
    return plain_column(table.iloc[:, 0] if isinstance(table, pd.DataFrame) else table[:, 0])


def require_target(estimator: BaseEstimator, y: Any, meaning: str) -> None:
    """Refuse a missing y."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. "
            f"Pass {meaning}."
        )
