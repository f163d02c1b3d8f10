"""Directions that the data must reveal: common factors, and shared principal components."""

from functools import partial
from numbers import Integral

import numpy as np

from .._core.constrained.model import Restriction
from .._core.constrained.nonlinear.axes import CommonAxes
from .._core.constrained.nonlinear.factors import Factors, fit_clear_factors, solve_nearby
from .._core.constrained.starts import regular_moments
from .._core.constrained.structures import FIXED
from .._core.linalg import Array, diagonal
from .._core.quantities import Quantities
from ._base import NamedConstraint
from ._context import Context


def _check_count(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise ValueError(f"{name} must be an integer of 0 or more, not {value!r}")
    return int(value)


class Factor(NamedConstraint):
    """The covariance is ``loadings @ loadings.T`` plus a diagonal matrix of uniquenesses.

    Parameters are counted net of rotations. A uniqueness may be zero, and the fit is then on
    its boundary. A summary lists the uniquenesses, and the loadings in the usual unrotated
    form: strongest factor first, in the units of the variables.

    Parameters
    ----------
    n_factors : int
        The number of common factors. It must leave no more parameters than a free matrix has.

    References
    ----------
    Jöreskog, K. G. (1967). Some contributions to maximum likelihood factor analysis.
    Psychometrika 32, 443-482.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, datasets
    >>> from skcovcon.constraints import Factor
    >>> X = datasets.make_stationary(100, n_features=6)
    >>> ConstrainedCovariance(Factor(2)).fit(X).test(n_resamples=19).df
    4
    """

    def __init__(self, n_factors: int) -> None:
        self.n_factors = n_factors

    def _restrict(self, context: Context) -> Restriction:
        n_factors, p = _check_count(self.n_factors, "n_factors"), context.p
        most = max(each for each in range(p) if (p - each) ** 2 >= p + each)
        if n_factors > most:
            raise ValueError(f"n_features={p} can identify at most n_factors={most}")
        if n_factors == 0:
            labels = np.where(context.off_diagonal(), FIXED, np.arange(p))
            return self._ties(context.in_each_group(labels))
        structure = Factors(regular_moments(context.sample)[1], n_factors)

        def loadings(covariances: Array) -> Array:
            table = solve_nearby(covariances, n_factors)[0].mT
            return table.reshape(*table.shape[:-2], -1)

        named = (
            Quantities(
                [f"uniqueness[{label}]" for label in context.labels],
                lambda each: solve_nearby(each, n_factors)[1],
                lower=0.0,
            ),
            Quantities(
                [f"loading[{each}, {j + 1}]" for j in range(n_factors) for each in context.labels],
                loadings,
                quadratic=False,
            ),
        )
        maximum = partial(fit_clear_factors, n_factors)
        return Restriction(self._name, "covariance", structure, None, named, maximum)


class CommonPrincipalComponents(NamedConstraint):
    """The groups' covariance matrices share eigenvectors, each with its own eigenvalues.

    Like any principal components, these depend on the units of the variables. A summary lists
    the shared axes, by decreasing variance, and each group's eigenvalues along them.

    Parameters
    ----------
    n_components : int, default=None
        How many eigenvectors are shared, by default all. They are those that fit best, which
        need not be the ones with the largest variances.

    References
    ----------
    Flury, B. (1988). Common Principal Components and Related Multivariate Models. Wiley.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skcovcon import MultiGroupCovariance
    >>> from skcovcon.constraints import CommonPrincipalComponents
    >>> model = MultiGroupCovariance(CommonPrincipalComponents(), method="reml")
    >>> result = model.fit(*load_iris(return_X_y=True)).test(n_resamples=19)
    >>> round(result.statistic, 2), result.df
    (63.91, 12)
    """

    across_groups = True

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def _restrict(self, context: Context) -> Restriction:
        k, p, _ = context.shape
        shared = p if self.n_components is None else _check_count(self.n_components, "n_components")
        if shared > p:
            raise ValueError(f"n_components must be at most n_features={p}")
        if k == 1 or p == 1 or shared == 0:
            return Restriction(self._name, "covariance", context.space.free("covariance"))
        shared = p if shared == p - 1 else shared  # The last axis is what the others leave.
        structure = CommonAxes(context.shape, shared)

        def components(covariances: Array) -> tuple[Array, Array]:
            axes = structure.common_axes(covariances)[:, None]
            variances = diagonal(axes.mT @ covariances @ axes)
            order = np.argsort(-variances.sum(axis=1, keepdims=True), axis=-1)
            axes = np.take_along_axis(axes, order[:, :, None], axis=-1)
            axes = axes * np.where((axes**3).sum(axis=-2, keepdims=True) < 0, -1.0, 1.0)
            flat = np.repeat(axes.mT.reshape(len(axes), 1, -1), k, axis=1)
            return flat, np.take_along_axis(variances, order, axis=-1)

        numbers = range(1, shared + 1)
        names = [f"axis[{label}, {j}]" for j in numbers for label in context.labels]
        named = (
            Quantities(names, lambda each: components(each)[0], None, -1.0, 1.0, quadratic=False),
            Quantities(
                [f"eigenvalue[{j}]" for j in numbers], lambda each: components(each)[1], lower=0.0
            ),
        )
        return Restriction(self._name, "covariance", structure, parameters=named)
