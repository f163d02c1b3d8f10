"""The data that a constraint is applied to, and the tools for stating its meaning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._core.equations import Equations
from .._core.gaussian import Sample
from .._core.linalg import Array, Cholesky
from .._core.model import Space
from .._core.starts import regular_moments
from .._core.structures import FIXED


@dataclass(frozen=True)
class Context:
    """A sample with its column names. `grouped` is False for a single population."""

    sample: Sample
    names: Sequence[str] | None
    grouped: bool

    @property
    def space(self) -> Space:
        """The numbers of groups and variables."""
        return Space(*self.sample.shape)

    @property
    def p(self) -> int:
        """The number of variables."""
        return self.space.p

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the covariances."""
        return self.space.k, self.p, self.p

    def lags(self) -> Array:
        """Return each entry's distance from the diagonal."""
        return np.asarray(np.abs(np.subtract.outer(np.arange(self.p), np.arange(self.p))))

    def pairs(self) -> Array:
        """Return (p, p) labels that are distinct but for symmetry."""
        return np.asarray(Space(1, self.p).pairs()[0])

    def in_each_group(self, labels: Array, first: int = 0) -> Array:
        """Give each group its own copy of (p, p) labels, numbered from `first`."""
        offsets = first + (labels.max(initial=0) + 1) * np.arange(self.space.k)[:, None, None]
        return np.where(labels == FIXED, FIXED, labels + offsets)

    def equations(self, name: str, function: Callable[[Array, Array], Array]) -> Equations:
        """Wrap an analytic function of stacked means (b, k, p) and covariances (b, k, p, p)."""
        space = self.space
        return Equations(name, lambda x: function(*space.unpack(x)).reshape(len(x), -1))

    @cached_property
    def neighborhood(self) -> tuple[Array, Array]:
        """A generic point near the sample, and directions that keep it positive definite."""
        means, covariances = regular_moments(self.sample)
        probes = self.space.probes(Cholesky(covariances), count=5)
        return self.space.pack(means, covariances) + 0.003 * probes[0], probes[1:]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names or ())}

    def position(self, variable: Any) -> int:
        """Return the position of a variable given by name or by position."""
        if isinstance(variable, str):
            if self.names is None:
                raise ValueError(
                    f"it names the column {variable!r}, but the data have no column names. "
                    "Pass a DataFrame, or use positions"
                )
            if variable not in self._positions:
                raise ValueError(f"there is no column {variable!r} among {list(self.names)}")
            return self._positions[variable]
        if isinstance(variable, bool) or not isinstance(variable, Integral):
            raise ValueError(f"a variable must be a column name or a position, not {variable!r}")
        if not 0 <= int(variable) < self.p:
            raise ValueError(f"position {variable} is out of range for n_features={self.p}")
        return int(variable)

    def square(self, matrix: Any, dtype: type) -> Array:
        """Return a (p, p) array, aligning a frame that is labelled by column names."""
        labelled = isinstance(matrix, pd.DataFrame) and all(
            isinstance(each, str) for each in matrix
        )
        if labelled and self.names is not None and matrix.shape == (self.p, self.p):
            order = np.argsort([self.position(name) for name in matrix.columns])
            rows = order
            if all(isinstance(each, str) for each in matrix.index):
                rows = np.argsort([self.position(name) for name in matrix.index])
            matrix = matrix.iloc[rows, order]
        array: Array = np.asarray(matrix, dtype=dtype)
        if array.shape != (self.p, self.p):
            raise ValueError(
                f"its matrix has shape {array.shape}, but the data have n_features={self.p}"
            )
        return array
