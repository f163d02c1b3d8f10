"""Patterns that follow from the order of the variables alone."""

import numpy as np

from .._core.constrained.model import Restriction
from .._core.constrained.nonlinear.products import Power, Products, Term
from .._core.constrained.structures import FIXED
from .._core.linalg import Array, diagonal, outer
from ._base import NamedConstraint
from ._context import Context


def correlations(covariances: Array) -> Array:
    """Return correlations, in a way that also serves complex arguments."""
    return np.asarray(covariances / outer(np.sqrt(diagonal(covariances))))


def scaled_correlations(context: Context, labels: Array) -> Products:
    """Return free deviations times correlations that share the (k, p, p) `labels`."""
    k, p, _ = context.shape
    rows = labels.max(initial=0) + 1 + np.arange(k * p).reshape(k, p, 1)

    def split(covariances: Array) -> list[Array]:
        deviations = np.sqrt(diagonal(covariances))[..., None]
        return [deviations, deviations.mT, correlations(covariances)]

    powers = [Power(rows, positive=True), Power(rows.mT), Power(labels)]
    return Products(context.shape, [Term(powers)], split)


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

    This is not what Mauchly's test checks in a repeated-measures ANOVA. That asks the same of the
    contrasts between the variables only, and is the test of `HuynhFeldt`.

    References
    ----------
    Mauchly, J. W. (1940). Significance test for sphericity of a normal n-variate distribution.
    Annals of Mathematical Statistics 11, 204-209.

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

    References
    ----------
    Olkin, I. and Press, S. J. (1969). Testing and estimation for a circular stationary model.
    Annals of Mathematical Statistics 40, 1358-1373.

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

    References
    ----------
    Wilks, S. S. (1946). Sample criteria for testing equality of means, equality of variances, and
    equality of covariances in a normal multivariate distribution. Annals of Mathematical Statistics
    17, 257-281.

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

    References
    ----------
    Burg, J. P., Luenberger, D. G. and Wenger, D. L. (1982). Estimation of structured covariance
    matrices. Proceedings of the IEEE 70, 963-974.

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
