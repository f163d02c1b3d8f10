"""One extra equation in soft form, for the points of a profile likelihood.

Whatever value ``f`` takes at the minimum of ``deviance + stiffness * (f - target) ** 2``, no
point with that value has a lower deviance. So the minimum lies exactly on the profile, and a
target outside the parameter space only leads to its boundary.
"""

from collections.abc import Callable

import numpy as np

from .linalg import Array
from .stacks import Stacked

# Forward differences of this many standard errors keep about five digits of a slope.
_STEP = 1e-5


class Penalty(Stacked):
    """For each problem a target and a stiffness, for the output `which` of a function.

    A solver adds `value` to its deviance. With ``slope = stiffness ** 0.5 * gradient of f``, the
    gradient gains ``2 * residual * slope`` and the information ``2 * outer(slope)``.
    """

    def __init__(
        self, function: Callable[[Array], Array], which: Array, targets: Array, stiffness: Array
    ) -> None:
        self.function = function  # From points (m, n) to outputs (m, outputs); NaN off its domain.
        self.which, self.targets, self.stiffness = which, targets, stiffness

    def through(self, to_points: Callable[[Array], Array]) -> "Penalty":
        """Return the same penalty on a solver's own coordinates, given their map to points."""
        function = self.function
        return Penalty(
            lambda own: function(to_points(own)), self.which, self.targets, self.stiffness
        )

    def residuals(self, points: Array) -> Array:
        """Return ``stiffness ** 0.5 * (f - target)`` at points (b, ..., n)."""
        with np.errstate(all="ignore"):
            outputs = self.function(points.reshape(-1, points.shape[-1]))
        by_problem = outputs.reshape(len(points), -1, outputs.shape[-1])
        values = by_problem[np.arange(len(points)), :, self.which]
        scaled = np.sqrt(self.stiffness)[:, None] * (values - self.targets[:, None])
        return np.asarray(scaled.reshape(points.shape[:-1]))

    def value(self, points: Array) -> Array:
        """Return the penalty at points (b, n); infinite where the function is not finite."""
        squares = self.residuals(points) ** 2
        return np.where(np.isnan(squares), np.inf, squares)

    def slopes(self, points: Array, directions: Array) -> Array:
        """Return the residuals' slopes along (b, m, n) changes of about one standard error."""
        ahead = self.residuals(points[:, None] + _STEP * directions)
        return np.asarray((ahead - self.residuals(points)[:, None]) / _STEP)
