"""Tables of numbers, however they are stored."""

import contextlib
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .._core.linalg import Array
from .alerts import listing, marked_columns, quote, warn

Table: TypeAlias = pd.DataFrame | Array
Names: TypeAlias = tuple[Any, ...] | None

_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+([eE][-+]?\d+)?\s*")


def is_dask(data: Any) -> bool:
    """Say whether this is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and hasattr(data, "to_delayed")


def to_pandas(data: Any) -> Any:
    """Turn Polars and Arrow data into pandas, and leave anything else alone."""
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow":
        return data.to_pandas()
    if library != "polars":
        return data
    if hasattr(data, "collect"):
        raise ValueError("A Polars LazyFrame holds no rows yet. Call its collect() first.")
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: to_pandas(column) for column in data.get_columns()})
    values = data.to_numpy()
    if type(data.dtype).__name__ == "Enum":
        values = pd.Categorical(values, data.dtype.categories.to_list(), ordered=True)
    return pd.Series(values, name=data.name or None)


def as_table(data: Any, name: str = "X", allow_empty: bool = False) -> Table:
    """Return a DataFrame or a two-dimensional array, without converting its values."""
    if is_dask(data):
        raise ValueError(
            f"This method does not take a Dask collection as {name}. Apply it to each "
            "partition with map_partitions, or call compute() first."
        )
    data = to_pandas(data)
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    if isinstance(data, pd.DataFrame) and (data.size or allow_empty):
        return data
    if isinstance(data, list | tuple) and len({np.shape(row) for row in data[:1000]}) > 1:
        raise ValueError(f"The rows of {name} differ in length. Fill each out, with NaN for a gap.")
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
    data = to_pandas(data)
    if np.isscalar(data) or isinstance(data, Mapping | set):
        raise ValueError(f"{name} must be an array or a column of values, not {data!r:.60}.")
    data = data.to_flat_index() if isinstance(data, pd.MultiIndex) else data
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


def own_labels(index: pd.Index) -> Names:
    """Return the labels of an axis, unless they are only the positions 0, 1, ...."""
    labels = tuple(index.tolist())
    return None if labels == tuple(range(len(labels))) else labels


def names_of(table: Any) -> Names:
    """Return the column labels of a frame that has its own."""
    return own_labels(table.columns) if isinstance(table, pd.DataFrame) else None


def are_text(names: Names) -> bool:
    """Say whether these are what scikit-learn calls feature names."""
    return names is not None and all(type(each) is str for each in names)


def is_one_dimensional(data: Any) -> bool:
    """Say whether the data are a single column that has no second axis."""
    return len(data.shape if hasattr(data, "shape") else np.asarray(data).shape) == 1


def register(estimator: BaseEstimator, X: Any, *, reset: bool) -> Any:
    """Record or check the columns of X, and return it as a table or a Dask collection."""
    if is_dask(X) and X.ndim != 2:
        raise ValueError("X must have two dimensions: rows and columns.")
    X = X if is_dask(X) else as_table(X)
    columns = header(X) if is_dask(X) else X
    check_distinct(columns, "X")
    names, state = names_of(columns), vars(estimator)
    if reset and are_text(names):  # As below, which would take a tenth of a small fit's time.
        state.update(
            feature_names_in_=np.array(names, dtype=object), n_features_in_=columns.shape[1]
        )
    else:
        validate_data(estimator, columns, reset=reset, skip_check_array=True)
    # scikit-learn ignores labels that are not text, such as the ages that `pivot` gives.
    if reset:
        state["_labels"] = names
    elif (
        names
        and state["_labels"]
        and names != state["_labels"]
        and set(names) == set(state["_labels"])
    ):
        raise ValueError(
            f"The columns of X must be in the order of the fit: {list(state['_labels'])}."
        )
    return X


def check_distinct(table: Table, name: str) -> None:
    """Refuse columns that share a label."""
    if isinstance(table, pd.DataFrame) and table.columns.has_duplicates:
        repeated = list(table.columns[table.columns.duplicated()].unique())
        raise ValueError(f"{name} has more than one {listing('column', repeated)}. Rename them.")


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
    if column.dtype.kind in "cmM" or infer_dtype(column) in (
        "date",
        "datetime",
        "period",
        "interval",
    ):
        kind = (
            "Complex data not supported"
            if column.dtype.kind == "c"
            else "It holds dates or intervals"
        )
        raise ValueError(
            f"{subject} is not numeric. {kind}; convert it to real numbers or drop it."
        )
    values = np.where(column.isna(), np.nan, column.to_numpy(dtype=object))
    try:
        with contextlib.suppress(ValueError):
            return values.astype(float)
        values[[isinstance(each, str) and not each.strip() for each in values]] = np.nan  # Blanks.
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


def as_weights(sample_weight: Any, X: Table) -> Array | None:
    """Return frequency weights, one for each row of X, or None if none are given."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(X), sample_weight)
    weights = finite_numbers(companion(X, sample_weight, "sample_weight"), "sample_weight")
    if weights.shape[1] != 1:
        raise ValueError(f"sample_weight must be one column, but has shape {weights.shape}.")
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
