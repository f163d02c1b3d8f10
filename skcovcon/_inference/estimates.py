"""Fitted arrays with the labels of their axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.linalg import Array

LEVELS = ["parameter", "group", "row", "column"]


def axis_labels(labels: Sequence[Any] | None, size: int, prefix: str) -> pd.Index:
    """Return the user's labels, or numbered ones."""
    return pd.Index(labels or [f"{prefix}{each}" for each in range(size)], tupleize_cols=False)


class Estimates(NamedTuple):
    """One fitted array with the labels of its axes."""

    values: Array
    axes: Sequence[pd.Index]
    stacked: bool = False  # The first axis runs over groups or terms.
    symmetric: bool = False  # The last two hold covariance matrices.
    on_boundary: Array | bool = False  # For each item of the first axis.
    estimated: bool = True  # False for the zeros that stand in for an unknown mean.

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    def to_frame(self, name: str) -> pd.DataFrame:
        """Return the array as a frame, whose rows are all axes but the last."""
        values = np.array(self.values).reshape(self._shape)
        if values.ndim == 1:
            return pd.DataFrame({name: values}, index=self.axes[0])
        index = pd.MultiIndex.from_product(self.axes[:-1]) if values.ndim > 2 else self.axes[0]
        return pd.DataFrame(values.reshape(len(index), len(self.axes[-1])), index, self.axes[-1])

    def to_rows(self, name: str, errors: Array | float) -> pd.DataFrame:
        """Return one row for each distinct entry, with its labels and standard error."""
        shown = np.ones(self._shape, dtype=bool)
        where = np.nonzero(np.triu(shown) if self.symmetric else shown)
        labels = [
            np.asarray(axis, dtype=object)[at] for axis, at in zip(self.axes, where, strict=True)
        ]
        padded = [name, *labels, "", ""] if self.stacked else [name, "", *labels, ""]
        estimate, error = (
            np.broadcast_to(each, np.shape(self.values)).reshape(self._shape)[where]
            for each in (self.values, errors)
        )
        on_boundary = np.broadcast_to(self.on_boundary, self._shape[:1])[where[0]]
        columns = {"estimate": estimate, "standard_error": error, "on_boundary": on_boundary}
        return pd.DataFrame(dict(zip(LEVELS, padded, strict=False)) | columns)
