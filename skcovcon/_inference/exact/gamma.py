"""The law of a likelihood ratio whose moments are ratios of gamma functions.

docs/pvalues.md derives it. Wilks' lambda, Box's M and Mauchly's W are special cases.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..._core.linalg import EPSILON, Array

# Three terms of Stirling's series are exact to rounding beyond this modulus.
_STIRLING_FROM = 60
# The integrand decays along rays at angles between pi / 4 and pi / 2. On the middle one the
# trapezoidal rule errs by about exp(-2 pi (pi / 8) / step): 1e-13 for a p-value, and 1e-9 for
# the table behind the draws.
_ANGLE = 3 * np.pi / 8
_FINE_STEP, _COARSE_STEP = 0.08, 0.12
# That table spans all but this much of each tail.
_TABLE_TAIL = 1e-5


class Residuals(NamedTuple):
    """The residual variances of a model that is a sequence of regressions.

    Its least deviance is ``sum(weights * log(squares / weights))`` plus a constant, for
    independent sums of `squares` that are chi-square on `dof` degrees of freedom.
    """

    weights: Array
    dof: Array


class Wilks(NamedTuple):
    """The variable ``-weight * log(lambda)`` for `dimension` responses."""

    weight: float
    dimension: int
    error_dof: float
    hypothesis_dof: int


def _beyond_stirling(z: Array, shift: Array) -> Array:
    """Return ``loggamma(z + shift)`` less the terms that grow with `z`, without cancellation."""
    y = z + shift
    inverse = 1 / y
    remainder = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    near = np.abs(y) < _STIRLING_FROM
    small = y[near]
    remainder[near] = (
        special.loggamma(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    )
    return np.asarray(remainder + (y - 0.5) * special.log1p(shift / z))


class GammaLaw:
    """The law of the `null` model's least deviance minus the `alternative` model's.

    The difference must be independent of the null's deviance. Its moment generating
    function is then the ratio of theirs.
    """

    def __init__(self, null: Residuals, alternative: Residuals) -> None:
        pairs = np.concatenate([each.weights + 1j * each.dof for each in (null, alternative)])
        distinct, members = np.unique(pairs, return_inverse=True)
        powers = np.bincount(members, np.repeat([-1, 1], [len(null.dof), len(alternative.dof)]))
        distinct, self._powers = distinct[powers != 0], powers[powers != 0]
        self._weights, self._shapes = distinct.real, distinct.imag / 2
        self._shifts = self._shapes - self._weights / 2
        self._at_zero = _beyond_stirling(self._weights / 2 + 0j, self._shifts)
        self._pole = float((self._shapes / self._weights).min())
        self.mean = self._slope(0.0)
        self.variance = float(self._powers @ (self._weights**2 * special.zeta(2, self._shapes)))

    @classmethod
    def of_wilks(cls, parts: Sequence[Wilks]) -> "GammaLaw":
        """Return the law of a sum of independent `parts`."""
        rows = [
            (part.weight, part.error_dof - index, part.hypothesis_dof)
            for part in parts
            for index in range(part.dimension)
        ]
        weights, dof, tested = np.array(rows, dtype=float).T
        return cls(Residuals(weights, dof + tested), Residuals(weights, dof))

    def _cumulants(self, s: Array) -> Array:
        """Return the log of the moment generating function: chi-square's, and a correction."""
        u = 1 - 2 * s
        corrections = _beyond_stirling(u[:, None] * self._weights / 2, self._shifts) - self._at_zero
        half_df = self._powers @ (0.5 - self._shifts)
        return np.asarray(corrections @ self._powers - half_df * np.log(u))

    def _slope(self, s: float) -> float:
        """Return the derivative of the cumulants at a real point below the pole."""
        y = self._shapes - self._weights * s
        far = (0.5 + (1 / 12 - 1 / (120 * y**2)) / y) / y
        excess = np.where(y < _STIRLING_FROM, np.log(y) - special.digamma(y), far)
        if s < 0.5:  # The weights add up to zero, so log(1 - 2 s) drops out.
            logs = np.log1p(np.maximum(self._shifts / (self._weights * (0.5 - s)), EPSILON - 1))
        else:
            logs = np.log(2 * y / self._weights)
        return float(self._powers @ (self._weights * (excess - logs)))

    def _invert(self, statistics: Array, start: float, step: float) -> Array:
        """Return upper tails, by integrating along a ray from the real point `start`."""
        nearest = min(abs(start), self._pole - start, self.variance**-0.5) / 2
        farthest = 200 / statistics.min() + 10 * (abs(start) + self._pole)
        # The nodes thin out doubly exponentially toward the start, and geometrically beyond it.
        v = np.arange(-3.5, np.log(farthest / nearest), step)
        ray = nearest * np.exp(v - np.exp(-v) + 1j * _ANGLE)
        s = start + ray
        integrand = np.exp(self._cumulants(s) - statistics[:, None] * s)
        integral = step / np.pi * (integrand @ (ray * (1 + np.exp(-v)) / s)).imag
        return np.asarray(integral if start > 0 else 1 + integral)

    def tail(self, statistic: float) -> float:
        """Return the chance of exceeding `statistic`.

        The ray starts at the saddle point, where the integrand does not oscillate, so even
        tiny tails keep their relative accuracy.
        """
        if statistic <= 0:
            return 1.0

        def excess(s: float) -> float:
            return self._slope(s) - statistic - 1 / s

        low, high = 1e-12 * self._pole, (1 - 1e-12) * self._pole
        if statistic <= self.mean:
            low, high = -low, 2 * -self._pole
            while excess(high) > 0:
                high *= 4
        elif excess(high) < 0:  # The tail is far below the smallest float.
            return 0.0
        saddle = optimize.brentq(excess, low, high, rtol=1e-13, xtol=1e-300, disp=False)
        return float(np.clip(self._invert(np.array([statistic]), saddle, _FINE_STEP)[0], 0, 1))

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        """Draw statistics, by interpolating a table of quantiles against normal scores."""
        shape, scale = self.mean**2 / self.variance, self.variance / self.mean
        lowest, highest = scale * special.gammaincinv(shape, [_TABLE_TAIL, 1 - _TABLE_TAIL])
        highest = max(highest, self.mean - np.log(_TABLE_TAIL) / self._pole)
        # The cube root of a gamma variable is almost normal, so this grid is almost straight.
        roots = np.linspace(np.cbrt(lowest), np.cbrt(highest), 48)
        lower, start = roots**3 < self.mean, 2 * self.variance**-0.5
        tails = np.concatenate(
            [
                self._invert(roots[lower] ** 3, -start, _COARSE_STEP),
                self._invert(roots[~lower] ** 3, min(start, self._pole / 2), _COARSE_STEP),
            ]
        )
        scores = -special.ndtri(np.clip(tails, _TABLE_TAIL / 100, 1 - _TABLE_TAIL / 100))
        return np.asarray(np.interp(generator.standard_normal(count), scores, roots) ** 3)
