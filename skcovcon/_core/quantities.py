"""Functions of the parameters that are reported with an interval."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .linalg import Array

# Central differences over this many standard errors keep about eight digits of a slope.
_STEP = 1e-4


class Quantities(NamedTuple):
    """Smooth functions of one kind, each from a stack of points (b, n) to values (b, m).

    A variance or a covariance has only a `numerator`. A correlation, a share or a scale is a
    ratio of two such things. Anything else, such as a loading, is not `quadratic`.
    They are used only through `expansion`, so beyond the first point first order is enough.
    """

    names: Sequence[str]
    numerator: Callable[[Array], Array]
    denominator: Callable[[Array], Array] | None = None
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    # The degrees of freedom that a nonlinear denominator costs: 1 for Pearson's correlation.
    spent_dof: Array | float = 0.0
    quadratic: bool = True  # Whether both parts are estimated as sums of squares are.

    def values(self, points: Array) -> Array:
        """Return the values; NaN where a denominator vanishes."""
        if self.denominator is None:
            return self.numerator(points)
        with np.errstate(all="ignore"):
            return np.asarray(self.numerator(points) / self.denominator(points))

    def through(self, to_points: Callable[[Array], Array]) -> "Quantities":
        """Return the same functions of other coordinates, given their map to points."""
        numerator, denominator = self.numerator, self.denominator
        return self._replace(
            numerator=lambda own: numerator(to_points(own)),
            denominator=None if denominator is None else lambda own: denominator(to_points(own)),
        )

    def select(self, kept: Array, names: Sequence[str] = ()) -> "Quantities":
        """Keep the functions at these positions, under new names."""
        numerator, denominator = self.numerator, self.denominator
        lower, upper, spent_dof = (
            each[kept] if isinstance(each, np.ndarray) else each
            for each in (self.lower, self.upper, self.spent_dof)
        )
        return Quantities(
            names,
            lambda points: numerator(points)[:, kept],
            None if denominator is None else lambda points: denominator(points)[:, kept],
            lower,
            upper,
            spent_dof,
            self.quadratic,
        )


def expansion(
    function: Callable[[Array], Array], point: Array, directions: Array
) -> tuple[Array, Array]:
    """Return a function's values (m,), and its slopes (m, r) along r standard-sized changes."""
    steps = _STEP * directions
    with np.errstate(all="ignore"):
        values = function(point + np.vstack([np.zeros_like(point), steps, -steps]))
        ahead, behind = np.split(values[1:], 2)
        return values[0], (ahead - behind).T / (2 * _STEP)
