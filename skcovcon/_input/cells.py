"""Rows with columns of labels, reduced to the cells of their design."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.linalg import Array
from .._core.outcome import MAX_COLUMNS, check_size
from .._core.reduction import Cells, reduce_cells
from .labels import Labels, encode, unite


class LabelledCells(NamedTuple):
    """Cells, with the levels of each factor under its name for messages."""

    levels: dict[str, Array]
    cells: Cells


def label_cells(
    values: Array, factors: Mapping[str, Any], weights: Array | None
) -> LabelledCells | None:
    """Reduce rows to a cell for each combination of the factors; None if no row counts."""
    check_size(values.shape[1], MAX_COLUMNS, "columns", "Use fewer columns.")
    kept = slice(None) if weights is None else weights > 0
    values = values[kept]
    if not len(values):
        return None
    encoded = {name: encode(column[kept], name) for name, column in factors.items()}
    codes = np.column_stack([each.codes for each in encoded.values()])
    cells = reduce_cells(values, codes, None if weights is None else weights[kept])
    return LabelledCells({name: each.levels for name, each in encoded.items()}, cells)


def merge_cells(parts: list[LabelledCells]) -> LabelledCells:
    """Merge the cells of several sets of rows."""
    united = {
        name: unite([Labels(part.levels[name], part.cells.codes[:, index]) for part in parts], name)
        for index, name in enumerate(parts[0].levels)
    }
    _, counts, means, within = map(
        np.concatenate, zip(*(part.cells for part in parts), strict=True)
    )
    codes = np.column_stack([each.codes for each in united.values()])
    levels = {name: each.levels for name, each in united.items()}
    return LabelledCells(levels, reduce_cells(means, codes, counts, within))
