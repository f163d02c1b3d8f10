"""Conditional independence: zeros in the inverse of the covariance."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from .._core.constrained.model import Restriction
from .._core.constrained.nonlinear.precision import Inverse
from .._core.constrained.structures import FIXED, Ties
from .._core.linalg import Array, Cholesky, correlation, diagonal
from .._core.quantities import Quantities
from .._core.special.graphical import fit_graphical
from ._base import NamedConstraint
from ._context import Context
from ._entries import marked_pairs


def _precision_zeros(name: str, zeros: Array, context: Context, named: Quantities) -> Restriction:
    """Return the restriction that the precision is zero where the symmetric mask is True."""
    if not zeros.any():
        return Restriction(name, "covariance", context.space.free("covariance"))
    labels = np.where(zeros, FIXED, context.pairs())
    ties, above = Ties(context.in_each_group(labels)), np.triu(zeros)

    def entries(means: Array, covariances: Array) -> Array:
        singular = ~(np.abs(np.linalg.slogdet(covariances)[1]) < np.inf)[..., None]
        usable = np.where(singular[..., None], np.eye(context.p), covariances)
        return np.where(singular, np.nan, np.linalg.inv(usable)[..., above])

    return Restriction(
        name,
        "covariance",
        Inverse(ties, context.shape),
        context.equations(name, entries),
        (named,) if len(named.names) else (),
        partial(fit_graphical, ties),
    )


def _pair_names(noun: str, edges: Array, context: Context) -> list[str]:
    labels, pairs = context.labels, np.argwhere(edges).tolist()
    return [f"{noun}[{labels[row]}, {labels[column]}]" for row, column in pairs]


class PrecisionZeros(NamedConstraint):
    """Some pairs of variables are independent given all the others: a concentration graph.

    The fit has a closed form if every cycle of four or more edges has a chord. A summary lists
    the partial correlations.

    Parameters
    ----------
    pairs : list of pairs of variables, or boolean array-like of shape (p, p)
        The pairs, or a matrix that is True at the zeros. One triangle is enough.

    References
    ----------
    Dempster, A. P. (1972). Covariance selection. Biometrics 28, 157-175.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import PrecisionZeros
    >>> sample = [[1.0, 0.5, 0.4], [0.5, 1.0, 0.6], [0.4, 0.6, 1.0]]
    >>> model = ConstrainedCovariance(PrecisionZeros([(0, 2)]), method="reml")
    >>> model.fit_moments(Moments(sample, n_samples=40)).covariance_[0].round(3)
    array([1. , 0.5, 0.3])
    """

    def __init__(self, pairs: Sequence[tuple[int | str, int | str]] | ArrayLike) -> None:
        self.pairs = pairs

    def _restrict(self, context: Context) -> Restriction:
        zeros = marked_pairs(self.pairs, context)
        if zeros.diagonal().any():
            raise ValueError(
                f"the precision of variable {zeros.diagonal().argmax()}, on the diagonal, cannot "
                "be zero in a positive definite matrix"
            )
        zeros = zeros | zeros.T
        edges = np.triu(~zeros, 1)

        def partial_correlations(covariances: Array) -> Array:
            return -correlation(Cholesky(covariances, strict=False).precision)[..., edges]

        names = _pair_names("partial correlation", edges, context)
        named = Quantities(names, partial_correlations, None, -1.0, 1.0, quadratic=False)
        return _precision_zeros(self._name, zeros, context, named)


class Antedependence(NamedConstraint):
    """Given the `order` variables just before it, each is independent of all earlier ones.

    The precision is then banded. Variances, and correlations up to that lag, are free; with
    ``order=1`` every other correlation is the product of those along the way, as in SAS's ANTE(1).

    Parameters
    ----------
    order : int, default=1
        The number of earlier variables that matter; 0 means independence.

    References
    ----------
    Gabriel, K. R. (1962). Ante-dependence analysis of an ordered set of variables. Annals of
    Mathematical Statistics 33, 201-212.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, datasets
    >>> from skcovcon.constraints import Antedependence
    >>> X = datasets.make_stationary(40, n_features=5)
    >>> ConstrainedCovariance(Antedependence()).fit(X).n_parameters_  # With the five means.
    14
    """

    def __init__(self, order: int = 1) -> None:
        self.order = order

    def _restrict(self, context: Context) -> Restriction:
        if isinstance(self.order, bool) or not isinstance(self.order, Integral) or self.order < 0:
            raise ValueError(f"order must be an integer of 0 or more, not {self.order!r}")
        zeros = context.lags() > self.order
        edges = np.triu(~zeros, 1)
        rows, columns = np.nonzero(edges)
        named = Quantities(
            _pair_names("correlation", edges, context),
            lambda each: each[..., rows, columns],
            lambda each: np.sqrt(diagonal(each)[..., rows] * diagonal(each)[..., columns]),
            lower=-1.0,
            upper=1.0,
            spent_dof=1.0,
        )
        return _precision_zeros(self._name, zeros, context, named)
