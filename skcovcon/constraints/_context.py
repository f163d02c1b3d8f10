"""The data that a constraint is applied to, and the tools for stating its meaning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._core.constrained.model import Space
from .._core.constrained.starts import regular_moments
from .._core.constrained.structures import FIXED
from .._core.equations import Equations
from .._core.gaussian import Sample
from .._core.linalg import Array, Cholesky
from .._input.labels import warn_if_misordered
from .._input.names import find_column, in_order, positions_of
from .._input.parameters import is_position
from .._input.table import names_of

# A point this far from the sample has none of its accidental zeros or ties.
_ASIDE = 0.003


@dataclass(frozen=True)
class Context:
    """A sample with its column names. `grouped` is False for a single population."""

    sample: Sample
    names: Sequence[Any] | None
    grouped: bool
    # Whether an `Equation` takes each group's matrix in turn, rather than all at once.
    one_group_at_a_time: bool = False
    # How the constraints have relied on the order of the columns: by "lags" or by "positions".
    reliance: set[str] = field(default_factory=set)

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

    @property
    def labels(self) -> Sequence[Any]:
        """The variables as a summary names them."""
        return self.names or [f"x{position}" for position in range(self.p)]

    def lags(self) -> Array:
        """Return each entry's distance from the diagonal."""
        self.reliance.add("lags")
        return np.asarray(np.abs(np.subtract.outer(np.arange(self.p), np.arange(self.p))))

    def off_diagonal(self) -> Array:
        """Mark the entries that are not variances."""
        return ~np.eye(self.p, dtype=bool)

    def warn_if_misordered(self) -> None:
        """Warn if the constraints relied on an order of numbered columns that looks accidental."""
        names = self.names or ()
        # Whoever gives positions has seen the order, unless the names were merely sorted as text.
        if "lags" in self.reliance or (self.reliance and list(names) == sorted(names, key=str)):
            warn_if_misordered(
                names, "The constraint follows the columns' order; reorder them if that is wrong."
            )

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
        return self.space.pack(means, covariances) + _ASIDE * probes[0], probes[1:]

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return positions_of(self.names)

    def position(self, variable: Any) -> int:
        """Return the position of a variable. An integer is a position if it can be one."""
        position = find_column(variable, self._positions, self.p)
        if is_position(variable, self.p):
            self.reliance.add("positions")
        if position is not None:
            return position
        if isinstance(variable, Integral):
            raise ValueError(f"position {variable} is out of range for n_features={self.p}")
        if self.names is None:
            raise ValueError(
                f"it names the column {variable!r}, but the data reached it with no column names. "
                "Use positions, or a DataFrame if no other estimator strips its names on the way"
            )
        raise ValueError(f"there is no column {variable!r} among {list(self.names)}")

    def square(self, matrix: Any, dtype: type) -> Array:
        """Return a (p, p) array, aligning a frame that is labelled by column names."""
        matrix = in_order(matrix, self.names, "The constraint's matrix")
        if names_of(matrix) is None:
            self.reliance.add("positions")
        array: Array = np.asarray(matrix, dtype=dtype)
        if array.shape != (self.p, self.p):
            raise ValueError(
                f"its matrix has shape {array.shape}, but the data have n_features={self.p}"
            )
        return array
