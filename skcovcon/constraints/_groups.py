"""Relations between the groups of `MultiGroupCovariance`."""

import numpy as np

from .._core.constrained.model import Restriction
from .._core.constrained.nonlinear.products import Power, Products, Term
from .._core.constrained.structures import FIXED, Ties
from .._core.linalg import Array
from ._base import NamedConstraint
from ._blocks import disproportion, relative_sizes
from ._context import Context
from ._stationary import check_flag, correlations, scaled_correlations


class EqualMeans(NamedConstraint):
    """All groups have the same mean. Alone, this is the Behrens-Fisher problem.

    Examples
    --------
    >>> from skcovcon import MultiGroupCovariance
    >>> from skcovcon.constraints import EqualMeans
    >>> from skcovcon.datasets import load_electricity
    >>> model = MultiGroupCovariance(EqualMeans()).fit_moments(load_electricity().moments)
    >>> print((model.means_[0] == model.means_[1]).all())
    True
    """

    across_groups = True

    def _restrict(self, context: Context) -> Restriction:
        return Restriction(self._name, "mean", Ties(np.tile(np.arange(context.p), context.space.k)))


class EqualCovariances(NamedConstraint):
    """All groups have the same covariance matrix.

    References
    ----------
    Box, G. E. P. (1949). A general distribution theory for a class of likelihood criteria.
    Biometrika 36, 317-346.

    Examples
    --------
    >>> from skcovcon import MultiGroupCovariance
    >>> from skcovcon.constraints import EqualCovariances, EqualMeans
    >>> from skcovcon.datasets import load_electricity
    >>> model = MultiGroupCovariance([EqualMeans(), EqualCovariances()])
    >>> model.fit_moments(load_electricity().moments).covariances_[:, 0, 0].round(2)
    array([12114.41, 12114.41])
    """

    across_groups = True

    def _restrict(self, context: Context) -> Restriction:
        return self._ties(np.broadcast_to(context.pairs(), context.shape))


class ProportionalCovariances(NamedConstraint):
    """The groups' covariance matrices are multiples of one another.

    With no other constraint, `ProportionalCovariance` fits the same model faster.

    References
    ----------
    Federer, W. T. (1951). Testing proportionality of covariance matrices. Annals of Mathematical
    Statistics 22, 102-106.

    Examples
    --------
    >>> from skcovcon import MultiGroupCovariance
    >>> from skcovcon.constraints import ProportionalCovariances
    >>> from skcovcon.datasets import load_electricity
    >>> model = MultiGroupCovariance(ProportionalCovariances())
    >>> first, second = model.fit_moments(load_electricity().moments).covariances_
    >>> (second / first).round(3)
    array([[0.467, 0.467],
           [0.467, 0.467]])
    """

    across_groups = True

    def _restrict(self, context: Context) -> Restriction:
        def split(covariances: Array) -> list[Array]:
            return [relative_sizes(covariances), covariances / relative_sizes(covariances)]

        k = context.space.k
        powers = [Power(np.arange(k)[:, None, None] - 1), Power(k + context.pairs())]
        equations = context.equations(
            self._name, lambda means, covariances: disproportion(covariances)
        )
        return Restriction(
            self._name, "covariance", Products(context.shape, [Term(powers)], split), equations
        )


class EqualCorrelations(NamedConstraint):
    """All groups have the same correlation matrix; their variances are free.

    References
    ----------
    Manly, B. F. J. and Rayner, J. C. W. (1987). The comparison of sample covariance matrices using
    likelihood ratio tests. Biometrika 74, 841-847.

    Examples
    --------
    >>> from skcovcon import MultiGroupCovariance
    >>> from skcovcon.constraints import EqualCorrelations
    >>> from skcovcon.datasets import load_electricity
    >>> model = MultiGroupCovariance(EqualCorrelations())
    >>> c = model.fit_moments(load_electricity().moments).covariances_
    >>> (c[:, 0, 1] / (c[:, 0, 0] * c[:, 1, 1]) ** 0.5).round(4)
    array([0.8416, 0.8416])
    """

    across_groups = True

    def _restrict(self, context: Context) -> Restriction:
        above = np.triu(context.off_diagonal())

        def differences(means: Array, covariances: Array) -> Array:
            scaled = correlations(covariances)[..., above]
            return np.asarray(scaled[:, :1] - scaled[:, 1:])

        structure = scaled_correlations(context, np.where(above | above.T, context.pairs(), FIXED))
        return Restriction(
            self._name, "covariance", structure, context.equations(self._name, differences)
        )


class ProportionalMeans(NamedConstraint):
    """The groups' means are multiples of one profile.

    Parameters
    ----------
    offset : bool, default=False
        If True, each group also adds a constant of its own to every variable.

    Examples
    --------
    >>> from skcovcon import MultiGroupCovariance
    >>> from skcovcon.constraints import ProportionalMeans
    >>> from skcovcon.datasets import load_electricity
    >>> model = MultiGroupCovariance(ProportionalMeans())
    >>> first, second = model.fit_moments(load_electricity().moments).means_
    >>> (second / first).round(2)
    array([0.64, 0.64])
    """

    across_groups = True

    def __init__(self, offset: bool = False) -> None:
        self.offset = offset

    def _restrict(self, context: Context) -> Restriction:
        offset, (k, p) = check_flag(self.offset, "offset"), context.space
        if k == 1 or p < (3 if offset else 2):
            return Restriction(self._name, "mean", context.space.free("mean"))

        def split(means: Array) -> list[Array]:
            levels = [means.mean(axis=-1, keepdims=True)] if offset else []
            left, values, right = np.linalg.svd(means - sum(levels), full_matrices=False)
            return [left[..., :1], values[..., :1, None] * right[..., :1, :], *levels]

        def differences(means: Array, covariances: Array) -> Array:
            if offset:
                means = means[..., 1:] - means[..., :1]
            profile = means.mean(axis=1, keepdims=True) if offset else means[:, :1]
            return np.asarray((means - means[..., :1] / profile[..., :1] * profile)[:, 1:, 1:])

        groups = np.arange(k)[:, None]
        terms = [Term([Power(groups), Power(k + np.arange(p))])]
        if offset:
            terms.append(Term([Power(k + p + groups)]))
        structure = Products((k, p), terms, split)
        return Restriction(
            self._name, "mean", structure, context.equations(self._name, differences)
        )
