"""Columns as numbers, and what to say when they are not."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._core.linalg import Array
from .alerts import marked_columns, quote
from .table import Column, Table, column_labels, companion_column, plain_column

DROP_OR_IMPUTE = "Drop or impute those rows."
USE_GAPS = "Pass missing='ml' to use the likelihood of the observed values, or drop those rows."

# Up to this many values, converting a frame to see its type costs less than asking its columns.
_SMALL = 10_000
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+([eE][-+]?\d+)?\s*")


def as_numbers(table: Table, name: str = "X", labels: Sequence[Any] | None = None) -> Array:
    """Return a table as 64-bit floats, with NaN for a missing value."""
    if isinstance(table, np.ndarray) or table.size <= _SMALL or _is_plain(table):
        values = table if isinstance(table, np.ndarray) else table.to_numpy()
        if values.dtype.kind in "biuf":
            return np.asarray(values, dtype=float)
    columns = table.T if isinstance(table, np.ndarray) else (each for _, each in table.items())
    numbers = np.empty(table.shape, order="F")
    for label, column, out in zip(labels or column_labels(table), columns, numbers.T, strict=True):
        out[:] = column_numbers(plain_column(column), f"Column {quote(label)} of {name}")
    return numbers


def _is_plain(frame: pd.DataFrame) -> bool:
    kinds = set(frame.dtypes.tolist())
    return all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in kinds)


def column_numbers(column: Column, subject: str) -> Array:
    """Return one column as 64-bit floats, with NaN for a missing value or for blank text."""
    if column.dtype.kind in "biuf":
        if isinstance(column, np.ndarray):
            return column.astype(float, copy=False)
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind == "c":
        raise ValueError(f"{subject} is not real. Complex data not supported; convert or drop it.")
    if column.dtype.kind in "mM" or infer_dtype(column) in (
        "date",
        "datetime",
        "period",
        "interval",
    ):
        raise ValueError(
            f"{subject} is not numeric. It holds dates or intervals; convert it to real numbers "
            "or drop it."
        )
    values = np.where(pd.isna(column), np.nan, np.asarray(column, dtype=object))
    try:
        numbers = spelled_numbers(values)
    except TypeError as error:
        raise TypeError(f"{subject} holds something that is not a number: {error}") from None
    if numbers is None:
        text = next(each for each in values if not (is_number(each) or is_blank(each)))
        raise ValueError(
            f"{subject} holds the text {quote(text)}, which is not a number. {repair(text)}"
        )
    return numbers


def spelled_numbers(values: Array) -> Array | None:
    """Return objects as floats, blank text as NaN; or None if some text is not a number."""
    try:
        numbers = values.astype(float)
    except ValueError:
        blank = np.array([is_blank(each) for each in values])
        return spelled_numbers(np.where(blank, np.nan, values)) if blank.any() else None
    # Python reads "2020_01" as 202001, but in a table that is a label.
    return None if "_" in "".join([each for each in values if isinstance(each, str)]) else numbers


def is_blank(value: Any) -> bool:
    """Say whether this is text with nothing in it."""
    return isinstance(value, str) and not value.strip()


def is_number(value: Any) -> bool:
    """Say whether this is a number, or text that spells one."""
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return not (isinstance(value, str) and "_" in value)


def repair(text: Any) -> str:
    """Say what to do about a cell that should be a number."""
    if _DECIMAL_COMMA.fullmatch(str(text)):
        return (
            "That looks like a decimal comma: read the file with decimal=',' (or, if it "
            "separates thousands, with thousands=',')."
        )
    return "Convert it to numbers, with NaN for a missing value, or drop the column."


def check_finite(numbers: Array, labels: Sequence[Any], name: str, nan_advice: str | None) -> None:
    """Refuse infinity, and also NaN unless `nan_advice` is None."""
    if np.isfinite(numbers).all():
        return
    for test, what, advice in (
        (np.isinf, "infinity (inf)", "Correct or drop those rows."),
        (np.isnan, "missing values (NaN)", nan_advice),
    ):
        affected = np.atleast_1d(test(numbers).any(axis=0))
        if affected.any() and advice is not None:
            raise ValueError(
                f"{name} contains {what} in {marked_columns(labels, affected)}. {advice}"
            )


def finite_numbers(table: Table, name: str = "X", labels: Sequence[Any] | None = None) -> Array:
    """Return a table as floats, refusing NaN and infinity."""
    numbers = as_numbers(table, name, labels)
    if not np.isfinite(numbers).all():
        check_finite(numbers, labels or column_labels(table), name, DROP_OR_IMPUTE)
    return numbers


def read_weights(sample_weight: Any, X: Table) -> tuple[Array | None, Array | None]:
    """Return the frequency weights that are positive, and which rows have them.

    Either is None if it would change nothing. Nothing is to be read from the other rows.
    """
    if sample_weight is None:
        return None, None
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(X), sample_weight)
    weights = column_numbers(companion_column(X, sample_weight, "sample_weight"), "sample_weight")
    if not np.isfinite(weights).all():
        raise ValueError("sample_weight contains missing values (NaN) or infinity (inf).")
    if (weights < 0).any():
        raise ValueError("sample_weight counts rows, so it cannot be negative.")
    return (weights, None) if weights.all() else (weights[weights > 0], weights > 0)
