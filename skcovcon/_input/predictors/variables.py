"""A covariate or a factor: its values for some rows, and its columns in a design."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..alerts import listing, quote
from ..numbers import DROP_OR_IMPUTE, check_finite
from ..table import Column, Columns, as_column
from .expressions import evaluate


class Variable(NamedTuple):
    """A covariate or a factor: a column, or an expression in columns."""

    columns: list[Any]
    levels: Array | None = None  # Of a factor, in order.
    code: str = ""  # The expression, if it is one.
    states: tuple[dict[str, Any], ...] = ()  # The constants of its transforms.
    contrasts: Array | None = None  # (levels, columns); None is treatment coding.
    suffixes: tuple[str, ...] = ("",)  # In the names of a covariate's columns, or of contrasts.

    @property
    def width(self) -> int:
        """The number of its columns; for a factor, beside an intercept."""
        if self.levels is None or self.contrasts is not None:
            return len(self.suffixes)
        return len(self.levels) - 1

    def size(self, reduced: bool) -> int:
        """Return the number of its columns in a product."""
        return self.width if reduced or self.levels is None else len(self.levels)

    def labels(self, reduced: bool) -> Sequence[str]:
        """Return the suffixes of those columns."""
        if self.levels is None or (reduced and self.contrasts is not None):
            return self.suffixes
        return [f"[{level}]" for level in (self.levels[1:] if reduced else self.levels)]

    def block(self, values: Array, reduced: bool) -> Array:
        """Code numbers; or a factor's codes (n,), or weights on its levels (n, levels)."""
        if self.levels is None:
            return values[:, None] if values.ndim == 1 else values
        if reduced and self.contrasts is not None:
            return self.contrasts[values] if values.ndim == 1 else values @ self.contrasts
        kept = np.arange(1 if reduced else 0, len(self.levels))
        return values[:, kept] if values.ndim == 2 else (values[:, None] == kept).astype(float)


def describe(name: Any, variable: Variable, argument: str) -> str:
    """Return what messages call a variable."""
    if variable.code:
        return f"The formula's {name}"
    return f"Column {quote(variable.columns[0])} of {argument}"


def operands(variable: Variable, columns: Columns, argument: str) -> dict[str, pd.Series]:
    """Return the columns of an expression, complete, and their numbers in double precision."""
    series = {}
    for label in variable.columns:
        column = pd.Series(columns[label]).infer_objects()
        if column.isna().any():
            check_finite(np.array([np.nan]), [label], argument, DROP_OR_IMPUTE)
        if column.dtype.kind in "iuf":  # Narrow integers would overflow.
            column = column.astype(float)
        series[str(label)] = column.astype(bool) if column.dtype.kind == "b" else column
    return series


def compute(
    name: Any, variable: Variable, columns: Columns, states: list[dict[str, Any]], argument: str
) -> Column:
    """Return the values of a variable, before any coding."""
    if not variable.code:
        return columns[variable.columns[0]]
    series = operands(variable, columns, argument)
    try:
        result = evaluate(variable.code, series, states)
    except Exception as error:  # It is the user's code.
        raise failure(name, series, error) from error
    values = as_values(result)
    n_rows = len(next(iter(series.values())))
    if values.ndim not in (1, 2) or len(values) != n_rows:
        raise ValueError(f"The formula's {name} does not give a value for each row.")
    if values.dtype.kind == "c" or (values.dtype.kind == "f" and not np.isfinite(values).all()):
        raise ValueError(
            f"The formula's {name} is NaN, infinite or complex in some rows. Drop those rows, or "
            "choose a transform that is defined for them."
        )
    return values


def failure(name: Any, series: Mapping[str, pd.Series], error: Exception) -> ValueError:
    """Return the error for an expression that raised one."""
    text = [label for label, column in series.items() if column.dtype.kind == "O"]
    hint = f" It uses the {listing('column', text)} of text or categories." if text else ""
    if isinstance(error, NameError):
        hint = " A formula knows the columns, np, and transforms such as C(x) for a factor."
    return ValueError(
        f"The formula's {name} cannot be computed: {type(error).__name__}: {error}.{hint}"
    )


def as_values(result: Any) -> Column:
    """Return what an expression gave as a column, or as a matrix."""
    result = getattr(result, "__wrapped__", result)  # formulaic wraps what its transforms give.
    if isinstance(result, dict):
        return np.column_stack(list(result.values()))
    return as_column(result, "") if isinstance(result, pd.Series) else np.asarray(result)
