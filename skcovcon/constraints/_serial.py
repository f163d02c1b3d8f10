"""Serial correlation: what a variable inherits from those just before it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.constrained.model import Restriction
from .._core.constrained.products import Power, Products, Term
from .._core.constrained.structures import FIXED
from .._core.linalg import Array, diagonal
from .._core.quantities import Quantities
from .._input.alerts import listing
from .._input.names import read_vector
from ._base import NamedConstraint
from ._context import Context
from ._stationary import check_flag, correlations

# A lag that is this close to a whole number, relative to its size, is one but for rounding.
_WHOLE = 1e-9


class _Lags(NamedTuple):
    """The correlation at each pair is the nearest pair's size to a power, signed where `odd`."""

    exponents: Array
    odd: Array | None  # None if the times are not whole, so that no sign is possible.

    @classmethod
    def between(cls, times: Array) -> "_Lags":
        """Return the lags in units of the smallest gap."""
        gaps = np.diff(np.sort(times))
        if not gaps.all():
            raise ValueError("times must be distinct")
        distances = np.abs(np.subtract.outer(times, times))
        lags = distances / gaps.min()
        whole = np.abs(lags - lags.round()) <= _WHOLE * lags
        lags = np.where(whole, lags.round(), lags)
        if whole.all():
            return cls(lags, lags % 2 == 1)
        if (np.abs(gaps - gaps.round()) > _WHOLE * gaps).any() or gaps.max() > 1 / _WHOLE:
            return cls(lags, None)
        unit = np.gcd.reduce(gaps.round().astype(int))
        return cls(lags, (distances / unit).round() % 2 == 1)

    @property
    def smooth(self) -> bool:
        """Whether the correlations are a polynomial in the nearest, which so may change sign."""
        return not (self.exponents % 1).any()

    def power(self, labels: Array) -> Power:
        """Return the correlations, as a function of that parameter."""
        if self.smooth:
            return Power(labels, self.exponents)
        mirrored = self.odd is not None
        return Power(labels, self.exponents, self.odd, limits=(0.0, np.inf), mirrored=mirrored)

    def estimate(self, scaled: Array) -> Array:
        """Return the (..., 1, 1) parameter, from correlation matrices."""
        nearest = scaled[..., self.exponents == 1].mean(axis=-1)[..., None, None]
        if self.odd is None or self.odd[self.exponents == 1].all():
            return np.asarray(nearest)
        signed = scaled[..., self.exponents == self.exponents[self.odd].min()].mean(axis=-1)
        return np.asarray(np.copysign(np.maximum(nearest, 0.0), signed[..., None, None]))

    def coefficient(self, times: Array | None, heterogeneous: bool) -> Quantities:
        """Return the correlation at the shortest lag that shows its sign, named by that lag."""
        signed = self.exponents > 0 if self.odd is None else self.odd
        row, column = np.argwhere(self.exponents == self.exponents[signed].min())[0]
        lag = 1.0 if times is None else abs(times[row] - times[column])
        return Quantities(
            ["correlation" if lag == 1 else f"correlation[lag {lag:g}]"],
            lambda each: each[..., row, column, None],
            lambda each: np.sqrt(each[..., row, row, None] * each[..., column, column, None]),
            lower=0.0 if self.odd is None else -1.0,
            upper=1.0,
            spent_dof=1.0 if heterogeneous else 0.0,
        )

    def misfit(self, scaled: Array) -> Array:
        """Return each correlation minus what the first nearest pair implies."""
        row, column = np.argwhere(self.exponents == 1)[0]
        others = np.triu(self.exponents > 0)
        others[row, column] = False
        base = scaled[..., row, column, None]
        own_sign = np.where(base.real < 0, -1.0, 1.0)
        sign, odd = own_sign, self.exponents % 2 != 0 if self.odd is None else self.odd
        if not odd[row, column]:
            first = np.argwhere(self.exponents == self.exponents[odd].min())[0]
            sign = np.where(scaled[..., first[0], first[1], None].real < 0, -1.0, 1.0)
        implied = np.where(odd[others], sign, 1.0) * (own_sign * base) ** self.exponents[others]
        return np.asarray(scaled[..., others] - implied)


class AR1(NamedConstraint):
    """First-order autoregression: the correlation is a coefficient to the power of the lag.

    Parameters
    ----------
    heterogeneous : bool, default=False
        If True, the variances are free rather than equal.
    times : array-like of shape (p,) or dict, default=None
        The distinct times of the variables, in any unit; by default they are equally
        spaced. A dict goes by the variables' labels, and may have others too. The coefficient
        may be negative only if the gaps between the times are whole numbers, or whole
        multiples of the smallest.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import AR1
    >>> sample = [[1.0, 0.5, 0.125], [0.5, 1.0, 0.25], [0.125, 0.25, 1.0]]
    >>> model = ConstrainedCovariance(AR1(times=[0, 1, 3]), method="reml")
    >>> model.fit_moments(Moments(sample, n_samples=40)).covariance_[0].round(3)
    array([1.   , 0.5  , 0.125])
    """

    def __init__(self, heterogeneous: bool = False, times: ArrayLike | None = None) -> None:
        self.heterogeneous = heterogeneous
        self.times = times

    def _times(self, context: Context) -> Array:
        if self.times is None:
            context.reliance.add("lags")
            return np.arange(context.p, dtype=float)
        given: Any = self.times
        spare = isinstance(given, pd.Series) and len(given) != context.p
        if context.names and (spare or isinstance(given, Mapping)):
            # Labelled times may list more than these data have, as a fold may lack a visit.
            if absent := [name for name in context.names if name not in given]:
                raise ValueError(f"times lacks the {listing('label', absent)}")
            given = {name: given[name] for name in context.names}
        times = read_vector(given, context.names or range(context.p), context.p, "times")[0]
        if not isinstance(self.times, Mapping | pd.Series) and (np.diff(times) > 0).all():
            context.reliance.add("lags")
        return times

    def _restrict(self, context: Context) -> Restriction:
        heterogeneous, times = check_flag(self.heterogeneous, "heterogeneous"), self._times(context)
        k, p, _ = context.shape
        if p == 1:
            return self._ties(context.space.pairs())
        lags = _Lags.between(times)

        def differences(means: Array, covariances: Array) -> Array:
            variances = diagonal(covariances)
            unequal = [] if heterogeneous else [variances[..., 1:] - variances[..., :1]]
            return np.concatenate([*unequal, lags.misfit(correlations(covariances))], axis=-1)

        def split(covariances: Array) -> list[Array]:
            variances = diagonal(covariances)[..., None]
            scales = [np.sqrt(variances), np.sqrt(variances).mT] if heterogeneous else [variances]
            return [*scales, lags.estimate(correlations(covariances))]

        if heterogeneous:
            rows = k + np.arange(k * p).reshape(k, p, 1)
            scales = [Power(rows, positive=True), Power(rows.mT)]
        else:
            scales = [Power(k + np.arange(k)[:, None, None])]
        serial = lags.power(context.in_each_group(np.where(lags.exponents > 0, 0, FIXED)))
        structure = Products(context.shape, [Term([*scales, serial])], split)
        equations = context.equations(self._name, differences)
        coefficient = lags.coefficient(None if self.times is None else times, heterogeneous)
        return Restriction(self._name, "covariance", structure, equations, (coefficient,))
