"""Arguments that name variables, or are labelled by them, matched to the data's columns."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .alerts import listing, warn
from .numbers import finite_numbers
from .parameters import is_position
from .table import Names, as_columns, own_labels, to_pandas


def find_column(key: Any, positions: Mapping[Any, int], size: int) -> int | None:
    """Return the position that a key means, given those of the labels; None if it has none.

    An integer is a position if it can be one.
    """
    labelled = positions.get(key) if isinstance(key, Hashable) else None
    if not is_position(key, size):
        return labelled
    if labelled not in (None, key):
        warn(
            f"{key} is taken as a position, although it also labels the column at position "
            f"{labelled}. To use labels, make them text: rename(columns=str), or astype(str) "
            "for a column of times."
        )
    return int(key)


def positions_of(labels: Sequence[Any] | None) -> dict[Any, int]:
    """Return the position of each label."""
    return {label: position for position, label in enumerate(labels or ())}


def _are_positions(labels: Sequence[Any]) -> bool:
    return list(labels) == list(range(len(labels)))


def _matching(names: Sequence[Any], wanted: Sequence[Any]) -> Array | None:
    """Return the order that turns one list of labels into the other, if there is one."""
    # A file keeps the labels 8, 10 as numbers in its first column, and as text in its header.
    for own, other in ((names, wanted), (list(map(str, names)), list(map(str, wanted)))):
        if Counter(own) == Counter(other) and len(set(own)) == len(own):
            positions = positions_of(own)
            return np.array([positions[name] for name in other])
    return None


def align(
    names: Sequence[Any] | None, wanted: Sequence[Any] | None, size: int, subject: str
) -> Array:
    """Return the order that puts variables called `names` into the order `wanted`.

    None stands for no labels, and is matched by position. The labels 0, 1, ... may be mere
    positions, so they are matched as labels only to a reordering of themselves.
    """
    if names is None or wanted is None or list(names) == list(wanted):
        return np.arange(size)
    order = _matching(names, wanted)
    if _are_positions(names) or _are_positions(wanted):
        if order is not None and not _are_positions(order.tolist()):
            warn(
                f"{subject} has the {listing('variable', names)}, where the order is "
                f"{list(wanted)}. Those integers are matched as labels, not as positions."
            )
    elif order is None:
        difference = f"{subject} has the variables {list(names)}, but {list(wanted)} are expected"
        if isinstance(names[0], str) == isinstance(wanted[0], str):
            raise ValueError(f"{difference}.")
        warn(f"{difference}. They are matched by position.")
    return np.arange(size) if order is None else order


def read_vector(
    vector: Any, names: Sequence[Any] | None, size: int, subject: str
) -> tuple[Array, Names]:
    """Return one number for each variable, and the variables' names if either has any."""
    vector = pd.Series(vector) if isinstance(vector, Mapping) else vector
    table = as_columns(np.atleast_1d(vector) if np.isscalar(vector) else vector, subject)
    is_row = len(table) == 1 and size > 1
    table = table.T if is_row else table
    values = finite_numbers(table, subject).ravel()
    if table.shape != (size, 1):
        raise ValueError(
            f"{subject} has {len(values)} values in shape {table.shape}, but needs {size} in a row."
        )
    indexed = isinstance(vector, pd.Series | pd.DataFrame) or is_row
    own = tuple(table.index) if indexed and isinstance(table, pd.DataFrame) else None
    values = values[align(own, names, size, subject)]
    return values, own if names is None or (_are_positions(names) and _is_new(own)) else tuple(
        names
    )


def _is_new(labels: Names) -> bool:
    """Say whether labels are anything but the positions, in some order."""
    return labels is not None and set(labels) != set(range(len(labels)))


def in_order(matrix: Any, names: Sequence[Any] | None, subject: str) -> Any:
    """Return a square frame with rows and columns in the order of `names`; else as it is.

    Rows that are not labelled like the columns are in the order of the columns.
    """
    matrix = to_pandas(matrix)
    if not isinstance(matrix, pd.DataFrame) or matrix.shape[0] != matrix.shape[1]:
        return matrix
    size, labels, index = len(matrix), matrix.columns.tolist(), own_labels(matrix.index)
    names = names or range(size)
    if index is not None and _are_positions(labels) and _is_new(index):
        labels = list(index)
    columns = align(labels, names, size, subject)
    rows = None if index is None else _matching(index, labels)
    if rows is None and index and isinstance(index[0], str) == isinstance(labels[0], str):
        rows = align(index, labels, size, f"The index of {subject.lower()}")
    if index is None and not _are_positions(labels) and not _is_new(tuple(labels)):
        warn(
            f"{subject} has the columns {labels} and the rows 0, 1, .... Its rows are taken to be "
            "in the order of its columns; if they are not, use .loc to put them so."
        )
    return matrix.iloc[columns if rows is None else rows[columns], columns]
