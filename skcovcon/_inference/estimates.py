"""Fitted arrays with the labels of their axes."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .._core.quantities import Quantities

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
    # What the flattened values are: functions of the point, or rows of the coefficient table.
    source: Quantities | Array | None = None
    # For a stack of matrices with labels of their own: where each one's are, among them all.
    places: Sequence[Array] | None = None
    linear: bool = False  # In the parameters, so that a bound cannot hide an entry's slope.

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    def filled(self, matrices: Iterable[Array], elsewhere: Any) -> Array:
        """Return one matrix for each item of the stack, in its `places`."""
        if self.places is None:
            return np.array(list(matrices))
        stack = np.full(self._shape, elsewhere)
        for layer, at, matrix in zip(stack, self.places, matrices, strict=True):
            layer[np.ix_(at, at)] = matrix
        return stack

    @property
    def _present(self) -> Array:
        if self.places is None:
            return np.ones(self._shape, dtype=bool)
        return self.filled([np.array(True)] * len(self.places), False)

    def to_frame(self, name: str) -> pd.DataFrame:
        """Return the array as a frame, whose rows are all axes but the last."""
        values = np.array(self.values).reshape(self._shape)
        if values.ndim == 1:
            return pd.DataFrame({name: values}, index=self.axes[0])
        index = pd.MultiIndex.from_product(self.axes[:-1]) if values.ndim > 2 else self.axes[0]
        shape = len(index), len(self.axes[-1])
        frame = pd.DataFrame(values.reshape(shape), index, self.axes[-1])
        if self._present.all():
            return frame
        return frame.where(self._present.reshape(shape)).dropna(how="all")

    @property
    def distinct(self) -> Array:
        """The flat positions of the entries, less those that symmetry repeats."""
        shown = self._present
        return np.flatnonzero(np.triu(shown) if self.symmetric else shown)

    @property
    def marks(self) -> Array:
        """Says which of the `distinct` entries are on the boundary."""
        first = np.unravel_index(self.distinct, self._shape)[0]
        return np.asarray(np.broadcast_to(self.on_boundary, self._shape[:1])[first])

    def to_rows(self, name: str, errors: Array | float) -> list[Array]:
        """Return the `LEVELS`, the estimate and the standard error of each distinct entry."""
        at = self.distinct
        labels = [
            np.asarray(axis, dtype=object)[where]
            for axis, where in zip(self.axes, np.unravel_index(at, self._shape), strict=True)
        ]
        names, blank = (np.full(len(at), each, dtype=object) for each in (name, ""))
        padded = [names, *labels, blank, blank] if self.stacked else [names, blank, *labels, blank]
        errors = np.broadcast_to(errors, np.shape(self.values))
        return [*padded[: len(LEVELS)], np.ravel(self.values)[at], errors.ravel()[at]]
