"""Serial correlation: what a variable inherits from those just before it."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.constrained.model import Restriction
from .._core.constrained.nonlinear.products import Power, Products, Term
from .._core.constrained.nonlinear.sums import Sum
from .._core.constrained.structures import FIXED
from .._core.linalg import Array, diagonal, outer, standard_deviations
from .._core.quantities import Quantities
from .._input.alerts import listing
from .._input.names import read_vector
from ._base import NamedConstraint
from ._context import Context
from ._stationary import check_flag, correlations

# A lag that is this close to a whole number, relative to its size, is one but for rounding.
_WHOLE = 1e-9
_EXTRAS = ("intercept", "nugget")
# Guesses of the correlation, and of the intercept's and the nugget's shares of the variance.
# The first few are far apart, since they are also the rival starts.
_SHAPES = [
    *[(0.5, 0.2, 0.2), (0.9, 0.1, 0.5), (0.2, 0.5, 0.05), (-0.5, 0.3, 0.1), (0.8, 0.6, 0.2)],
    (-0.9, 0.1, 0.7),
    *product((-0.9, -0.5, -0.1, 0.3, 0.7, 0.97), (0.02, 0.5, 0.85), (0.02, 0.12)),
]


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

    def power(self, labels: Array, largest: float = np.inf) -> Power:
        """Return the correlations, as a function of that parameter."""
        if self.smooth:
            return Power(labels, self.exponents, limits=(-1.0, 1.0) if largest == 1 else None)
        mirrored = self.odd is not None
        return Power(labels, self.exponents, self.odd, limits=(0.0, largest), mirrored=mirrored)

    def estimate(self, scaled: Array) -> Array:
        """Return the (..., 1, 1) parameter, from correlation matrices."""
        nearest = scaled[..., self.exponents == 1].mean(axis=-1)[..., None, None]
        if self.odd is None or self.odd[self.exponents == 1].all():
            return np.asarray(nearest)
        signed = scaled[..., self.exponents == self.exponents[self.odd].min()].mean(axis=-1)
        return np.asarray(np.copysign(np.maximum(nearest, 0.0), signed[..., None, None]))

    def _telling(self, times: Array | None) -> tuple[int, int, str]:
        """Return the nearest pair that shows the correlation's sign, and a name for that."""
        signed = self.exponents > 0 if self.odd is None else self.odd
        row, column = np.argwhere(self.exponents == self.exponents[signed].min())[0]
        lag = 1.0 if times is None else abs(times[row] - times[column])
        return row, column, "correlation" if lag == 1 else f"correlation[lag {lag:g}]"

    def coefficient(self, times: Array | None, heterogeneous: bool) -> Quantities:
        """Return the correlation at the shortest lag that shows its sign, named by that lag."""
        row, column, name = self._telling(times)
        return Quantities(
            [name],
            lambda each: each[..., row, column, None],
            lambda each: np.sqrt(each[..., row, row, None] * each[..., column, column, None]),
            lower=0.0 if self.odd is None else -1.0,
            upper=1.0,
            spent_dof=1.0 if heterogeneous else 0.0,
        )

    def parts(
        self, times: Array | None, structure: Sum, extras: list[str]
    ) -> tuple[Quantities, Quantities]:
        """Return that correlation within the serial part of a sum, and the other parts' sizes."""
        row, column, name = self._telling(times)

        def parameters(covariances: Array) -> Array:
            units, batch = outer(standard_deviations(covariances)), covariances.shape[:-3]
            entries, units = covariances.reshape(*batch, -1), units.reshape(*batch, -1)
            return structure.locate(entries, units, True).reshape(*covariances.shape[:-2], -1)

        def serial(covariances: Array) -> Array:
            nearest = parameters(covariances)[..., :1]
            return np.asarray(np.copysign(np.abs(nearest) ** self.exponents[row, column], nearest))

        lowest = 0.0 if self.odd is None else -1.0
        return (
            Quantities([name], serial, None, lowest, 1.0, quadratic=False),
            Quantities(extras, lambda each: parameters(each)[..., -len(extras) :], lower=0.0),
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
    times : array-like of shape (p,) or mapping, default=None
        The distinct times of the variables, in any unit; by default they are equally
        spaced. The coefficient may be negative only if the gaps between them are whole
        numbers, or whole multiples of the smallest. A mapping from column name to time may
        have more keys than there are columns.
    intercept : bool, default=False
        If True, a constant that is not negative is added to every entry: a random intercept.
    nugget : bool, default=False
        If True, a variance that is not negative is added to the diagonal: independent noise.

    References
    ----------
    Diggle, P. J. (1988). An approach to the analysis of repeated measurements. Biometrics 44,
    959-971.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import AR1
    >>> sample = [[1.0, 0.5, 0.125], [0.5, 1.0, 0.25], [0.125, 0.25, 1.0]]
    >>> model = ConstrainedCovariance(AR1(times=[0, 1, 3]), method="reml")
    >>> model.fit_moments(Moments(sample, n_samples=40)).covariance_[0].round(3)
    array([1.   , 0.5  , 0.125])
    """

    # Objects that were pickled before these arguments existed lack them.
    intercept = nugget = False

    def __init__(
        self,
        heterogeneous: bool = False,
        times: ArrayLike | Mapping[Any, float] | None = None,
        *,
        intercept: bool = False,
        nugget: bool = False,
    ) -> None:
        self.heterogeneous = heterogeneous
        self.times = times
        self.intercept = intercept
        self.nugget = nugget

    def _times(self, context: Context) -> Array:
        given, names = self.times, context.names or range(context.p)
        if given is None:
            context.reliance.add("lags")
            return np.arange(context.p, dtype=float)
        labelled = isinstance(given, Mapping | pd.Series)
        by_name = isinstance(given, Mapping) and context.names
        if isinstance(given, Mapping | pd.Series) and (by_name or len(given) != context.p):
            # Labelled times may list more than these data have, as a fold may lack a visit.
            if absent := [name for name in names if name not in given]:
                raise ValueError(f"times lacks the {listing('label', absent)}")
            given = {name: given[name] for name in names}
        times = read_vector(given, names, context.p, "times")[0]
        if not labelled and (np.diff(times) > 0).all():
            context.reliance.add("lags")
        return times

    def _with_extras(self, context: Context, times: Array, extras: list[str]) -> Restriction:
        """Return the sum of the serial part, a constant and independent noise."""
        (k, p, _), heterogeneous = context.shape, self.heterogeneous
        lags = _Lags.between(times) if p > 1 else None
        n_scales = p if heterogeneous else 1
        n_distinct = (
            p * (p + 1) // 2 if heterogeneous or not lags else len(np.unique(lags.exponents))
        )
        if lags is None or n_distinct < 1 + n_scales + len(extras):
            raise ValueError(
                f"{p} variables at these times are too few to tell its "
                f"{1 + n_scales + len(extras)} parameters apart"
            )
        nonnegative, last = (0.0, np.inf), np.array(n_scales + len(extras))
        if heterogeneous:
            rows = 1 + np.arange(p)[:, None]
            scales = [Power(rows, limits=nonnegative), Power(rows.T)]
        else:
            scales = [Power(np.array(1), limits=nonnegative)]
        terms = [Term([lags.power(np.where(lags.exponents > 0, 0, FIXED), 1.0), *scales])]
        if self.intercept:
            terms.append(Term([Power(np.array(1 + n_scales), limits=nonnegative)]))
        if self.nugget:
            noise = Power(np.where(context.off_diagonal(), FIXED, last), limits=nonnegative)
            terms.append(Term([noise], np.eye(p)))
        shapes = np.array(_SHAPES if lags.odd is not None else [s for s in _SHAPES if s[0] > 0])
        shares = shapes[:, 1:][:, [bool(self.intercept), bool(self.nugget)]]

        def guess(entries: Array) -> Array:
            variances = np.abs(entries[..., None, :: p + 1])
            sizes = shares * variances.min(axis=-1, keepdims=True)
            serial = variances - sizes.sum(axis=-1, keepdims=True)
            own = np.sqrt(serial) if heterogeneous else serial.mean(axis=-1, keepdims=True)
            nearest = np.broadcast_to(shapes[:, :1], (*own.shape[:-1], 1))
            return np.concatenate([nearest, own, sizes], axis=-1)

        structure = Sum(Products((p, p), terms), k, guess)
        parts = lags.parts(None if self.times is None else times, structure, extras)
        return Restriction(self._name, "covariance", structure, parameters=parts)

    def _restrict(self, context: Context) -> Restriction:
        heterogeneous, times = check_flag(self.heterogeneous, "heterogeneous"), self._times(context)
        k, p, _ = context.shape
        if extras := [name for name in _EXTRAS if check_flag(getattr(self, name), name)]:
            return self._with_extras(context, times, extras)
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
