"""Arguments that are labelled by variable, put in the order of the data's columns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .table import Names, as_columns, finite_numbers, names_of, own_labels


def align(
    names: Sequence[Any] | None, wanted: Sequence[Any] | None, size: int, subject: str
) -> Array:
    """Return the order that puts variables called `names` into the order `wanted`.

    If either has no names, or only one has text for names, they are matched by position.
    """
    if names is None or wanted is None or isinstance(names[0], str) != isinstance(wanted[0], str):
        return np.arange(size)
    if Counter(names) != Counter(wanted) or len(set(names)) < len(names):
        raise ValueError(
            f"{subject} has the variables {list(names)}, but {list(wanted)} are expected."
        )
    return np.array([list(names).index(name) for name in wanted])


def read_vector(
    vector: Any, names: Sequence[Any] | None, size: int, subject: str
) -> tuple[Array, Names]:
    """Return one number for each variable, and the variables' names if either has any."""
    vector = pd.Series(vector) if isinstance(vector, Mapping) else vector
    table = as_columns(np.atleast_1d(vector) if np.isscalar(vector) else vector, subject)
    table = table.T if len(table) == 1 and size > 1 else table
    values = finite_numbers(table, subject).ravel()
    if table.shape != (size, 1):
        raise ValueError(
            f"{subject} has {len(values)} values in shape {table.shape}, but needs {size} in a row."
        )
    own = own_labels(table.index) if isinstance(table, pd.DataFrame) else None
    return values[align(own, names, size, subject)], own if names is None else tuple(names)


def in_order(matrix: Any, names: Sequence[Any] | None, subject: str) -> Any:
    """Return a square frame with rows and columns in the order of `names`; else as it is."""
    if not isinstance(matrix, pd.DataFrame) or matrix.shape[0] != matrix.shape[1]:
        return matrix
    columns = align(names_of(matrix), names, len(matrix), subject)
    own = own_labels(matrix.index)
    rows = (
        columns
        if own is None
        else align(own, names, len(matrix), f"The index of {subject.lower()}")
    )
    return matrix.iloc[rows, columns]
