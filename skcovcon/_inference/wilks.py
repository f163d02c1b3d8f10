"""The exact law of Wilks' lambda, in any dimension."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._core.linalg import Array


class Wilks(NamedTuple):
    """The variable ``-weight * log(lambda)`` for `dimension` responses."""

    weight: float
    dimension: int
    error_dof: float
    hypothesis_dof: int


def _log_gamma_ratio(z: Array, b: Array) -> Array:
    """Return ``log(gamma(z) / gamma(z + b))``; by Stirling where subtracting would cancel."""
    far = np.abs(z) > 2000 + 4 * b
    series = b - b * np.log(z) - (z + b - 0.5) * special.log1p(b / z) + b / (12 * z * (z + b))
    return np.asarray(np.where(far, series, special.loggamma(z) - special.loggamma(z + b)))


def wilks_tail(statistic: float, parts: Sequence[Wilks]) -> float:
    """Return the chance that a sum of independent `parts` exceeds `statistic`.

    Lambda is a product of beta variables, so the sum has a known moment generating
    function. It is inverted along a ray from the saddle point, where the integrand does
    not oscillate; even tiny tails so keep their relative accuracy.
    """
    if statistic <= 0:
        return 1.0
    rows = [
        (part.weight, (part.error_dof - index) / 2, part.hypothesis_dof / 2)
        for part in parts
        for index in range(part.dimension)
    ]
    weights, a, b = np.array(rows).T

    def exponent(s: Array) -> Array:
        moments = _log_gamma_ratio(a - weights * s[..., None], b) - _log_gamma_ratio(a + 0j, b)
        return np.asarray(moments.sum(axis=-1) - s * statistic)

    def slope(s: float) -> float:
        shifted = a - weights * s
        return float(weights @ (special.digamma(shifted + b) - special.digamma(shifted)))

    pole = (a / weights).min()
    upper = statistic > slope(0.0)
    bracket = (
        (1e-12 * pole, (1 - 1e-15) * pole)
        if upper
        else (-2 * (b.sum() + len(b) + 1) / statistic, -1e-12 * pole)
    )
    saddle = optimize.brentq(
        lambda s: slope(s) - statistic - 1 / s, *bracket, rtol=1e-10, xtol=1e-300
    )

    step, nearest = 0.05, min(abs(saddle), pole - saddle)
    farthest = 200 / statistic + 10 * ((a + b) / weights).max() + 10 * abs(saddle)
    ray = np.exp(np.arange(np.log(nearest) - 36, np.log(farthest), step) + 1j * np.pi / 3)
    integral = step / np.pi * (np.exp(exponent(saddle + ray)) * ray / (saddle + ray)).sum().imag
    return float(np.clip(integral if upper else 1 + integral, 0.0, 1.0))
