"""The base class of constraints, and the constraint given by any function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._core.constrained.model import Part, Restriction
from .._core.constrained.structures import Ties
from .._core.equations import examine, select
from .._core.linalg import Array, symmetrize
from ._context import Context

# A longer representation would not fit a line of a message.
_LONGEST_NAME = 90
# Moving the means by this many deviations shows whether an equation involves them.
_NUDGE = 0.01


class Constraint(BaseEstimator):
    """Base class of all constraints; subclass it to add your own.

    Override `equations`, and store each argument of ``__init__`` unchanged under its own
    name, as in a scikit-learn estimator. The constraint then clones, pickles, prints and
    takes part in a grid search. No derivative is needed.

    Attributes
    ----------
    across_groups : bool, default=False
        If False, `equations` gets one mean (p,) and one covariance (p, p), and holds in
        each group. If True, it gets all groups' means (k, p) and covariances (k, p, p).

    Examples
    --------
    >>> import numpy as np
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import Constraint
    >>> class TotalVariance(Constraint):
    ...     def __init__(self, total):
    ...         self.total = total
    ...
    ...     def equations(self, mean, covariance):
    ...         return np.trace(covariance) - self.total
    >>> moments = Moments([[2.0, 0.5], [0.5, 1.0]], n_samples=40)
    >>> model = ConstrainedCovariance(TotalVariance(4)).fit_moments(moments)
    >>> print(np.trace(model.covariance_).round(6))
    4.0
    """

    across_groups: bool = False

    def equations(self, mean: Array, covariance: Array) -> ArrayLike:
        """Return the values that must be zero.

        Parameters
        ----------
        mean : ndarray of shape (p,), or (k, p) across groups
            The mean.
        covariance : ndarray of shape (p, p), or (k, p, p) across groups
            The covariance.

        Returns
        -------
        array-like
            Any number of values, the same number on every call. They may be redundant.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define `equations`.")

    def __str__(self) -> str:
        """Return the representation on one short line, for messages."""
        matrices = any(isinstance(each, np.ndarray | pd.DataFrame) for each in vars(self).values())
        text = "" if matrices else " ".join(repr(self).split())
        return text if 0 < len(text) <= _LONGEST_NAME else f"{type(self).__name__}(...)"

    def _spans_groups(self, context: Context) -> bool:
        return self.across_groups

    def _jacobian(self, context: Context) -> Callable[[Array], Array] | None:
        return None

    def _restrict(self, context: Context) -> Restriction:
        """Say what the constraint means for these data."""
        name, stacked = str(self), self._spans_groups(context)
        function = flatten_function(name, self.equations, context, stacked)
        point, probes = context.neighborhood
        jacobian = self._jacobian(context)
        equations, informative = examine(name, function, point, probes, jacobian, stacked=True)
        equations = select(equations, informative)
        shifted = point.copy()
        shifted[context.space.span("mean")] += _NUDGE * probes[0, context.space.span("mean")]
        moved = not np.array_equal(equations.values(point), equations.values(shifted))
        part: Part = "mean" if moved else "covariance"
        return Restriction(name, part, equations=equations)


class NamedConstraint(Constraint):
    """A built-in constraint. Its name for messages is its class, which is cheap to print."""

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _ties(self, labels: Array, values: Array | float = 0.0) -> Restriction:
        return Restriction(self._name, "covariance", Ties(labels, values))


def flatten_function(
    name: str, function: Callable[[Array, Array], Any], context: Context, stacked: bool
) -> Callable[[Array], Array]:
    """Turn a user's function of means and covariances into one of points (b, n), with checks."""
    space = context.space
    lengths: list[int] = []

    def call(means: Array, covariances: Array) -> Any:
        try:
            return (
                function(means, covariances) if stacked else list(map(function, means, covariances))
            )
        except np.linalg.LinAlgError:  # A trial point need not be positive definite.
            if not lengths:
                raise
            return np.full(lengths[0], np.nan)

    def flattened(points: Array) -> Array:
        results = list(map(call, *space.unpack(points.copy())))
        try:
            values = np.asarray(results).reshape(len(points), -1)
            found = {values.shape[1]}
        except ValueError:
            results = [_as_vector(each) for each in results]
            found = {len(each) for each in results}
            values = np.array(results if len(found) == 1 else [])
        if values.dtype.kind not in ("iufc" if np.iscomplexobj(points) else "iuf"):
            raise ValueError(f"{name} must return real numbers, but returned {values[0]!r}.")
        if not lengths:
            lengths.append(min(found))
        if others := found - {lengths[0]}:
            raise ValueError(
                f"{name} changed its length from {lengths[0]} to {min(others)} values. "
                "It must return the same number of values on every call."
            )
        return values.astype(points.dtype, copy=False)

    return flattened


def _as_vector(values: Any) -> Array:
    """Flatten numbers, arrays, and lists that mix the two."""
    try:
        return np.asarray(values).ravel()
    except ValueError:
        return np.concatenate([_as_vector(each) for each in values])


class Equation(Constraint):
    """Any equations, linear or not, in the mean and the covariance.

    Parameters
    ----------
    fun : callable
        ``fun(mean, covariance)`` returns the values that must be zero, given arrays of
        shape (p,) and (p, p). In `MultiGroupCovariance` they have shapes (k, p) and
        (k, p, p), in the order of `classes_`. It must be smooth. To differentiate it
        exactly it is tried on complex arrays; if it does not support them, differences
        are used. Use a module-level function if the estimator is to be pickled.
    jac : callable, default=None
        ``jac(mean, covariance)`` returns a pair: the derivatives of the m values with
        respect to the mean, of shape ``(m, *mean.shape)``, and to each entry of the
        covariance, of shape ``(m, *covariance.shape)``. It only saves time.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import Equation
    >>> from skcovcon.datasets import load_height_weight
    >>> law = Equation(lambda mean, covariance: 7 * covariance[0, 0] ** 2 - covariance[1, 1])
    >>> ConstrainedCovariance(law).fit_moments(load_height_weight().moments).covariance_.round(2)
    array([[  14.03,  123.77],
           [ 123.77, 1377.89]])
    """

    def __init__(
        self,
        fun: Callable[[Array, Array], ArrayLike],
        jac: Callable[[Array, Array], tuple[ArrayLike, ArrayLike]] | None = None,
    ) -> None:
        self.fun = fun
        self.jac = jac

    def equations(self, mean: Array, covariance: Array) -> ArrayLike:
        """Return ``fun(mean, covariance)``; see `Constraint.equations`."""
        return self.fun(mean, covariance)

    def __str__(self) -> str:
        """Name the function."""
        return f"Equation({getattr(self.fun, '__name__', type(self.fun).__name__)})"

    def _spans_groups(self, context: Context) -> bool:
        return context.grouped and not context.one_group_at_a_time

    def _jacobian(self, context: Context) -> Callable[[Array], Array] | None:
        if not callable(self.fun) or not (self.jac is None or callable(self.jac)):
            raise ValueError(
                "The fun and jac of an Equation must be functions of (mean, covariance)."
            )
        jac, space = self.jac, context.space
        if jac is None or (context.grouped and context.one_group_at_a_time):
            return None

        def jacobian(point: Array) -> Array:
            means, covariances = space.unpack(point.copy())
            slopes = jac(means, covariances) if context.grouped else jac(means[0], covariances[0])
            try:
                first, second = (np.asarray(each, dtype=float) for each in slopes)
                second = symmetrize(second.reshape(-1, *covariances.shape))
                return space.pack(first.reshape(len(second), *means.shape), second)
            except (TypeError, ValueError):
                raise ValueError(
                    f"The jac of {self} must return a pair of arrays, of shapes "
                    "(m, *mean.shape) and (m, *covariance.shape)."
                ) from None

        return jacobian
