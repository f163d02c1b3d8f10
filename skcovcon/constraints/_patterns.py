"""Patterns that follow from the order of the variables alone."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.constrained.model import Restriction
from .._core.constrained.structures import FIXED, Factor, Products
from .._core.linalg import Array, diagonal, outer
from .._input.names import read_vector
from ._base import NamedConstraint
from ._context import Context


def correlations(covariances: Array) -> Array:
    """Return correlations, in a way that also serves complex arguments."""
    return np.asarray(covariances / outer(np.sqrt(diagonal(covariances))))


def scaled_correlations(context: Context, labels: Array, powers: Array | None = None) -> Products:
    """Return free deviations times correlations that share the (k, p, p) `labels`.

    With `powers`, a correlation is its parameter to that power.
    """
    k, p, _ = context.shape
    rows = labels.max(initial=0) + 1 + np.arange(k * p).reshape(k, p, 1)

    def split(covariances: Array) -> list[Array]:
        deviations = np.sqrt(diagonal(covariances))[..., None]
        return [deviations, deviations.mT, _base_correlation(covariances, powers)]

    factors = [Factor(rows, positive=True), Factor(rows.mT), Factor(labels, powers)]
    return Products(context.shape, [factors], split)


def _base_correlation(covariances: Array, powers: Array | None) -> Array:
    if powers is None:
        return correlations(covariances)
    return np.asarray(correlations(covariances)[:, powers == 1].mean(axis=1)[:, None, None])


def check_flag(value: object, name: str) -> bool:
    """Return a parameter that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


class Diagonal(NamedConstraint):
    """All variables are uncorrelated.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import Diagonal
    >>> moments = Moments([[2.0, 0.5], [0.5, 1.0]], n_samples=40, ddof=0)
    >>> ConstrainedCovariance(Diagonal()).fit_moments(moments).covariance_
    array([[2., 0.],
           [0., 1.]])
    """

    def _restrict(self, context: Context) -> Restriction:
        return self._ties(
            context.in_each_group(np.where(context.off_diagonal(), FIXED, np.arange(context.p)))
        )


class Spherical(NamedConstraint):
    """All variables are uncorrelated and have the same variance.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import Spherical
    >>> moments = Moments([[2.0, 0.5], [0.5, 1.0]], n_samples=40, ddof=0)
    >>> ConstrainedCovariance(Spherical()).fit_moments(moments).covariance_
    array([[1.5, 0. ],
           [0. , 1.5]])
    """

    def _restrict(self, context: Context) -> Restriction:
        return self._ties(context.in_each_group(np.where(context.off_diagonal(), FIXED, 0)))


class Circular(NamedConstraint):
    """The variables lie on a circle, and a covariance depends only on the distance.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import Circular
    >>> X = np.random.default_rng(0).normal(size=(50, 5))
    >>> covariance = ConstrainedCovariance(Circular()).fit(X).covariance_
    >>> print(covariance[0, 1] == covariance[0, 4])
    True
    """

    def _restrict(self, context: Context) -> Restriction:
        lags = context.lags()
        return self._ties(context.in_each_group(np.minimum(lags, context.p - lags)))


class _ByLag(NamedConstraint):
    """Ties among covariances or, if heterogeneous, among correlations."""

    def __init__(self, heterogeneous: bool = False) -> None:
        self.heterogeneous = heterogeneous

    def _tie_by(self, classes: Array, context: Context) -> Restriction:
        """Tie the entries of each class; class 0 is the diagonal, and class c holds (0, c)."""
        if not check_flag(self.heterogeneous, "heterogeneous"):
            return self._ties(context.in_each_group(classes))
        followers = np.triu(classes > 0)
        followers[0] &= classes[0] != np.arange(context.p)
        rows, columns = np.nonzero(followers)

        def differences(means: Array, covariances: Array) -> Array:
            scaled = correlations(covariances)
            return np.asarray(scaled[..., rows, columns] - scaled[..., 0, classes[rows, columns]])

        structure = scaled_correlations(context, context.in_each_group(classes - 1))
        return Restriction(
            self._name, "covariance", structure, context.equations(self._name, differences)
        )


class CompoundSymmetry(_ByLag):
    """All variances are equal, and so are all covariances, which may be negative.

    Parameters
    ----------
    heterogeneous : bool, default=False
        If True, only the correlations are equal and the variances are free.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import CompoundSymmetry
    >>> moments = Moments([[2.0, -0.5], [-0.5, 1.0]], n_samples=40, ddof=0)
    >>> ConstrainedCovariance(CompoundSymmetry()).fit_moments(moments).covariance_
    array([[ 1.5, -0.5],
           [-0.5,  1.5]])
    """

    def _restrict(self, context: Context) -> Restriction:
        return self._tie_by(context.off_diagonal().astype(int), context)


class Toeplitz(_ByLag):
    """A covariance depends only on how many columns apart the two variables are.

    Parameters
    ----------
    heterogeneous : bool, default=False
        If True, this holds for the correlations and the variances are free.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import Toeplitz
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> covariance = ConstrainedCovariance(Toeplitz()).fit(X).covariance_
    >>> print(covariance[0, 1] == covariance[2, 3])
    True
    """

    def _restrict(self, context: Context) -> Restriction:
        return self._tie_by(context.lags(), context)


class AR1(NamedConstraint):
    """First-order autoregression: the correlation is a coefficient to the power of the lag.

    Parameters
    ----------
    heterogeneous : bool, default=False
        If True, the variances are free rather than equal.
    times : array-like of shape (p,), default=None
        The distinct times of the variables, in any unit; by default they are equally
        spaced. Lags count the smallest gap. The coefficient may be negative only if every
        lag is then a whole number.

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

    def _lags(self, context: Context) -> Array:
        if self.times is None:
            return context.lags().astype(float)
        times = read_vector(self.times, context.names or range(context.p), context.p, "times")[0]
        if not isinstance(self.times, Mapping | pd.Series) and (np.diff(times) > 0).all():
            context.reliance.add("lags")
        smallest = np.diff(np.sort(times)).min(initial=np.inf)
        if smallest == 0:
            raise ValueError("times must be distinct")
        lags = np.abs(np.subtract.outer(times, times)) / smallest
        whole = np.isclose(lags, lags.round(), rtol=1e-9, atol=0)
        return np.asarray(np.where(whole, lags.round(), lags))

    def _restrict(self, context: Context) -> Restriction:
        heterogeneous, lags = check_flag(self.heterogeneous, "heterogeneous"), self._lags(context)
        k, p, _ = context.shape
        if p == 1:
            return self._ties(context.space.pairs())
        nearest = tuple(np.argwhere(lags == 1)[0])
        others = np.triu(lags > 0)
        others[nearest] = False

        def differences(means: Array, covariances: Array) -> Array:
            scaled, variances = correlations(covariances), diagonal(covariances)
            base = scaled[..., nearest[0], nearest[1], None]
            sign = np.where(base.real < 0, -1.0, 1.0)
            powers = np.where(lags[others] % 2 == 0, 1.0, sign) * (sign * base) ** lags[others]
            unequal = variances[..., p if heterogeneous else 1 :] - variances[..., :1]
            return np.concatenate([unequal, scaled[..., others] - powers], axis=-1)

        def split(covariances: Array) -> list[Array]:
            variance = diagonal(covariances).mean(axis=-1)[:, None, None]
            return [variance, _base_correlation(covariances, lags)]

        labels = context.in_each_group(np.where(lags > 0, 0, FIXED))
        if heterogeneous:
            structure = scaled_correlations(context, labels, lags)
        else:
            variance = Factor(k + np.arange(k)[:, None, None])
            structure = Products(context.shape, [[variance, Factor(labels, lags)]], split)
        positions = np.arange(k) * p * p + nearest[0] * p + nearest[1]
        nonnegative = tuple(positions) if (lags % 1).any() else ()
        equations = context.equations(self._name, differences)
        return Restriction(self._name, "covariance", structure, equations, nonnegative)
