"""Checks on arguments that are not data."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from .._core.outcome import MAX_COLUMNS, Stopping, check_size


def check_option(value: Any, name: str, options: tuple[Any, ...]) -> None:
    """Refuse a value that is not one of the options."""
    if not isinstance(value, str | int | np.bool_) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def is_position(value: Any, size: int, *, from_end: bool = False) -> bool:
    """Say whether a value is a valid position among `size` columns."""
    integer = isinstance(value, Integral) and not isinstance(value, bool)
    return integer and (-size if from_end else 0) <= int(value) < size


def check_count(value: Any, name: str) -> int:
    """Return a value that must be a positive integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be an integer of 1 or more, not {value!r}.")
    return int(value)


def check_columns(count: int) -> None:
    """Refuse too many columns, before any work is done on them."""
    check_size(count, MAX_COLUMNS, "columns", "Use fewer columns.")


def check_confidence(level: Any) -> float:
    """Return a confidence level."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"confidence_level must lie between 0 and 1, not {level!r}.")
    return float(level)


def read_stopping(tol: Any, max_iter: Any, verbose: Any = False) -> Stopping:
    """Return the stopping rule."""
    if not isinstance(tol, Real) or not 0 < float(tol) < np.inf:
        raise ValueError(f"tol must be a positive number, not {tol!r}.")
    return Stopping(float(tol), check_count(max_iter, "max_iter"), bool(verbose))
