"""Tables of numbers, however they are stored."""

import re
import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .._core.linalg import Array
from .alerts import listing, marked_columns, quote, warn

Table: TypeAlias = pd.DataFrame | Array
Names: TypeAlias = tuple[str, ...] | None

_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+([eE][-+]?\d+)?\s*")


def is_dask(data: Any) -> bool:
    """Say whether this is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and hasattr(data, "to_delayed")


def from_polars(data: Any) -> Any:
    """Turn a Polars frame or series into pandas, and leave anything else alone."""
    if type(data).__module__.partition(".")[0] != "polars":
        return data
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data.get_columns()})
    return pd.Series(data.to_numpy(), name=data.name or None)


def as_table(data: Any, name: str = "X", allow_empty: bool = False) -> Table:
    """Return a DataFrame or a two-dimensional array, without converting its values."""
    if is_dask(data):
        raise ValueError(
            f"This method does not take a Dask collection as {name}. Apply it to each "
            "partition with map_partitions, or call compute() first."
        )
    data = from_polars(data)
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, pd.DataFrame) and (data.size or allow_empty):
        return data
    if isinstance(data, list | tuple) and np.asarray(data).dtype.kind == "U":
        data = np.array(data, dtype=object)  # Keeps the numbers beside a column of labels.
    if type(data) is np.ndarray and data.ndim == 2 and data.size and data.dtype.kind != "c":
        return data
    table: Array = check_array(
        np.asarray(data) if isinstance(data, pd.DataFrame) else data,
        dtype=None,
        ensure_all_finite=False,
        ensure_min_samples=0 if allow_empty else 1,
        input_name=name,
    )
    return table


def as_columns(data: Any, name: str) -> Table:
    """Return a table, taking one-dimensional data as a single column."""
    data = from_polars(data)
    if isinstance(data, pd.Series | pd.Index | pd.Categorical | pd.api.extensions.ExtensionArray):
        return pd.Series(data).to_frame()
    if not sparse.issparse(data) and not isinstance(data, pd.DataFrame):
        if isinstance(data, list | tuple) and len(data) and np.ndim(data[0]) == 0:
            return pd.Series(data).to_frame()
        data = data if isinstance(data, list | tuple | np.ndarray) else np.asarray(data)
        data = data[:, None] if isinstance(data, np.ndarray) and data.ndim == 1 else data
    return as_table(data, name, allow_empty=True)


def header(data: Any) -> Table:
    """Return a table with the columns of the data; of a Dask collection, an empty one."""
    if not is_dask(data):
        return as_columns(data, "y")
    if hasattr(data, "dtypes") and data.ndim == 2:
        return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in data.dtypes.items()})
    if hasattr(data, "dtypes"):
        return pd.Series(dtype=data.dtype, name=data.name).to_frame()
    return np.empty((0, data.shape[1] if data.ndim == 2 else 1), dtype=data.dtype)


def names_of(table: Any) -> Names:
    """Return the column names of a frame, if they are all strings."""
    names = tuple(table.columns.tolist()) if isinstance(table, pd.DataFrame) else (None,)
    return tuple(map(str, names)) if all(isinstance(each, str) for each in names) else None


def is_one_dimensional(data: Any) -> bool:
    """Say whether the data are a single column that has no second axis."""
    return len(data.shape if hasattr(data, "shape") else np.asarray(data).shape) == 1


def register(estimator: BaseEstimator, X: Any, *, reset: bool) -> Any:
    """Record or check the columns of X, and return it as a table or a Dask collection."""
    if is_dask(X) and X.ndim != 2:
        raise ValueError("X must have two dimensions: rows and columns.")
    X = X if is_dask(X) else as_table(X)
    if isinstance(X, pd.DataFrame) and X.columns.has_duplicates:
        repeated = list(X.columns[X.columns.duplicated()].unique())
        raise ValueError(f"X has more than one {listing('column', repeated)}. Rename them.")
    names = names_of(X) if reset else None
    if names:  # The same as below, which would take a tenth of the time of a small fit.
        vars(estimator).update(
            feature_names_in_=np.array(names, dtype=object), n_features_in_=len(names)
        )
        return X
    validate_data(estimator, header(X) if is_dask(X) else X, reset=reset, skip_check_array=True)
    return X


def column_labels(table: Table) -> list[Any]:
    """Return the names of the columns, or their positions."""
    return (
        table.columns.tolist() if isinstance(table, pd.DataFrame) else list(range(table.shape[1]))
    )


def is_plain(table: Table) -> bool:
    """Say whether every column is a NumPy array of numbers."""
    kinds = set(table.dtypes.tolist()) if isinstance(table, pd.DataFrame) else {table.dtype}
    return all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)


def as_numbers(table: Table, name: str = "X", labels: Sequence[Any] | None = None) -> Array:
    """Return a table as 64-bit floats, with NaN for a missing value."""
    if isinstance(table, np.ndarray):
        if is_plain(table):
            return table.astype(float, copy=False)
        table = pd.DataFrame(table, columns=labels)
    if is_plain(table):
        return np.asarray(table.to_numpy(dtype=float))
    numbers = np.empty(table.shape, order="F")
    for position, (label, column) in enumerate(table.items()):
        numbers[:, position] = _column_numbers(column, f"Column {quote(label)} of {name}")
    return numbers


def _column_numbers(column: pd.Series, subject: str) -> Array:
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "cmM":
        kind = (
            "Complex data not supported" if column.dtype.kind == "c" else "It holds dates or times"
        )
        raise ValueError(
            f"{subject} is not numeric. {kind}; convert it to real numbers or drop it."
        )
    values = np.where(column.isna(), np.nan, column.to_numpy(dtype=object))
    try:
        return values.astype(float)
    except TypeError as error:
        raise TypeError(f"{subject} holds something that is not a number: {error}") from None
    except ValueError:
        text = next(each for each in values if not _is_number(each))
    advice = "Convert it to numbers, with NaN for a missing value, or drop the column."
    if _DECIMAL_COMMA.fullmatch(str(text)):
        advice = (
            "That looks like a decimal comma: read the file with decimal=',' (or, if it "
            "separates thousands, with thousands=',')."
        )
    raise ValueError(f"{subject} holds the text {quote(text)}, which is not a number. {advice}")


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def check_finite(numbers: Array, labels: Sequence[Any], name: str, nan_advice: str | None) -> None:
    """Refuse infinity, and also NaN unless `nan_advice` is None."""
    if np.isfinite(numbers).all():
        return
    for test, what, advice in (
        (np.isinf, "infinity (inf)", "Correct or drop those rows."),
        (np.isnan, "missing values (NaN)", nan_advice),
    ):
        affected = np.asarray(test(numbers).any(axis=0))
        if affected.any() and advice is not None:
            raise ValueError(
                f"{name} contains {what} in {marked_columns(labels, affected)}. {advice}"
            )


def finite_numbers(table: Table, name: str = "X", labels: Sequence[Any] | None = None) -> Array:
    """Return a table as floats, refusing NaN and infinity."""
    numbers = as_numbers(table, name, labels)
    check_finite(numbers, labels or column_labels(table), name, "Drop or impute those rows.")
    return numbers


def as_weights(sample_weight: Any, n_rows: int) -> Array:
    """Return frequency weights, one for each row."""
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = finite_numbers(as_columns(sample_weight, "sample_weight"), "sample_weight")
    if weights.shape != (n_rows, 1):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows.")
    if (weights < 0).any():
        raise ValueError("sample_weight counts rows, so it cannot be negative.")
    return weights[:, 0]


def check_aligned(X: Table, other: Table, name: str) -> None:
    """Refuse a different number of rows, and warn of the same index in another order."""
    if len(X) != len(other):
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {len(X)} rows "
            f"and {name} has {len(other)}."
        )
    if not (isinstance(X, pd.DataFrame) and isinstance(other, pd.DataFrame)):
        return
    first, second = X.index, other.index
    if not first.equals(second) and first.isin(second).all() and second.isin(first).all():
        warn(
            f"X and {name} have the same index in different orders. Rows are matched by "
            f"position; to match them by index, pass {name}.loc[X.index]."
        )


def companion(X: Table, data: Any, name: str) -> Table:
    """Return data that has a row for each row of X, as a table."""
    table = as_columns(data, name)
    # A list gets a default index on the way, which says nothing about its order.
    indexed = isinstance(data, pd.Series | pd.DataFrame)
    check_aligned(X, table if indexed else np.empty((len(table), 0)), name)
    return table


def require_target(estimator: BaseEstimator, y: Any, meaning: str) -> None:
    """Refuse a missing y."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. "
            f"Pass {meaning}."
        )
