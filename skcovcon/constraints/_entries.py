"""Linear patterns that are spelled out entry by entry."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.constrained.model import Restriction
from .._core.constrained.structures import FIXED, Span
from .._core.linalg import RANK_TOLERANCE, Array, Cholesky, diagonal, symmetrize
from .._core.outcome import MAX_ENTRIES, Progress, Stopping, check_size
from .._core.quantities import Quantities
from .._input.table import to_pandas
from ._base import NamedConstraint
from ._context import Context

# A matrix is symmetric if it is so to this share of an entry, or that of the largest.
_OWN_ROUNDING, _SHARED_ROUNDING = 1e-9, 1e-14


class ZeroPattern(NamedConstraint):
    """Zeros at the entries that `_zeros` marks, and no other restriction."""

    def _zeros(self, context: Context) -> Array:
        raise NotImplementedError

    def _restrict(self, context: Context) -> Restriction:
        zeros = self._zeros(context)
        return self._ties(context.in_each_group(np.where(zeros | zeros.T, FIXED, context.pairs())))


class Banded(ZeroPattern):
    """Variables more than `bandwidth` columns apart are uncorrelated.

    Parameters
    ----------
    bandwidth : int
        The number of free diagonals on each side of the main one; 0 means diagonal.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import Banded
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> ConstrainedCovariance(Banded(1)).fit(X).covariance_[0, 2:]
    array([0., 0.])
    """

    def __init__(self, bandwidth: int) -> None:
        self.bandwidth = bandwidth

    def _zeros(self, context: Context) -> Array:
        if not isinstance(self.bandwidth, Integral) or self.bandwidth < 0:
            raise ValueError(f"bandwidth must be an integer of 0 or more, not {self.bandwidth!r}")
        if self.bandwidth == 0:
            return context.off_diagonal()
        return np.asarray(context.lags() > self.bandwidth)


def marked_pairs(pairs: Any, context: Context) -> Array:
    """Return a list of pairs of variables, or a matrix of booleans, as a (p, p) mask."""
    pairs = list(pairs) if isinstance(pairs, set | frozenset) else pairs
    listed = pairs if isinstance(pairs, np.ndarray) else np.asarray(pairs, dtype=object)
    if listed.ndim == 3:  # The labels of a MultiIndex are themselves tuples.
        labels = (tuple(each) for pair in listed for each in pair)
        listed = np.fromiter(labels, object).reshape(listed.shape[:2])
    if listed.size and isinstance(listed.flat[0], bool | np.bool_):
        zeros = context.square(pairs, bool)
    elif listed.size and (listed.ndim != 2 or listed.shape[1] != 2):
        raise ValueError("it needs a list of pairs, like [(0, 2)], or a matrix of booleans")
    else:
        zeros = np.zeros((context.p, context.p), dtype=bool)
        for first, second in listed.reshape(-1, 2):
            zeros[context.position(first), context.position(second)] = True
    return zeros


class Zeros(ZeroPattern):
    """Some pairs of variables are uncorrelated: a covariance graph.

    Parameters
    ----------
    pairs : list of pairs of variables, or boolean array-like of shape (p, p)
        The pairs, or a matrix that is True at the zeros. One triangle is enough.

    References
    ----------
    Chaudhuri, S., Drton, M. and Richardson, T. S. (2007). Estimation of a covariance matrix with
    zeros. Biometrika 94, 199-216.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import Zeros
    >>> from skcovcon.datasets import load_yeast
    >>> yeast = load_yeast()
    >>> model = ConstrainedCovariance(Zeros(yeast.few_zeros)).fit_moments(yeast.moments)
    >>> model.covariance_[0, :4].round(3)
    array([ 0.156,  0.038,  0.   , -0.076])
    """

    def __init__(self, pairs: Sequence[tuple[int | str, int | str]] | ArrayLike) -> None:
        self.pairs = pairs

    def _zeros(self, context: Context) -> Array:
        zeros = marked_pairs(self.pairs, context)
        if zeros.diagonal().any():
            raise ValueError(
                f"the variance of variable {zeros.diagonal().argmax()}, on the diagonal, cannot "
                "be zero in a positive definite matrix"
            )
        return zeros


class Pattern(NamedConstraint):
    """A matrix that says of each covariance whether it is tied, fixed or free.

    Parameters
    ----------
    labels : array-like of shape (p, p)
        Entries with equal strings are tied, numbers are fixed, and None (or NaN) is free.
        One triangle is enough. With several groups, strings tie entries within each group.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import Pattern
    >>> moments = Moments([[2.0, 0.5], [0.5, 1.0]], n_samples=40)
    >>> model = ConstrainedCovariance(Pattern([["a", 0.25], [0.25, "a"]]))
    >>> model.fit_moments(moments).covariance_.round(2)
    array([[1.38, 0.25],
           [0.25, 1.38]])
    """

    def __init__(self, labels: ArrayLike | Sequence[Sequence[str | float | None]]) -> None:
        self.labels = labels

    def _restrict(self, context: Context) -> Restriction:
        entries = context.square(self.labels, object)
        given = ~pd.isna(entries)
        entries = np.where(given, entries, np.where(given.T, entries.T, np.array(None)))
        if (entries != entries.T).any():
            row, column = np.argwhere(entries != entries.T)[0]
            raise ValueError(f"its matrix is not symmetric at ({row}, {column})")
        labels, values = context.pairs().copy(), np.zeros(entries.shape)
        leaders: dict[str, int] = {}
        _check_strings(to_pandas(self.labels), entries)
        for row, column in np.argwhere(given | given.T):
            entry = entries[row, column]
            if isinstance(entry, str):
                labels[row, column] = leaders.setdefault(entry, labels[row, column])
            elif (
                isinstance(entry, Real)
                and not isinstance(entry, bool)
                and np.isfinite(float(entry))
            ):
                labels[row, column], values[row, column] = FIXED, entry
            else:
                raise ValueError(f"an entry must be a string, a number or None, not {entry!r}")
        return self._ties(context.in_each_group(labels), values)


def _check_strings(labels: Any, entries: Array) -> None:
    """Refuse strings that NumPy or a CSV reader has probably made of numbers or blanks."""
    strings = {each for each in entries.flat if isinstance(each, str)}
    if not all(each.strip() for each in strings):
        raise ValueError("a blank string would tie its entries. Use None for a free entry")
    numbers = {each for each in strings if pd.notna(pd.to_numeric(each, errors="coerce"))}
    coerced = isinstance(labels, pd.DataFrame) or (
        isinstance(labels, np.ndarray) and labels.dtype.kind == "U"
    )
    if coerced and numbers and numbers != strings:
        raise ValueError(
            f"its container turned the number {min(numbers)} into a string, which would tie it "
            "rather than fix it. Pass nested lists, with numbers as numbers"
        )


class LinearPattern(NamedConstraint):
    """The covariance is a linear combination of known matrices.

    Parameters
    ----------
    basis : array-like of shape (m, p, p)
        Symmetric matrices. They need not be independent or positive semidefinite.

    References
    ----------
    Anderson, T. W. (1973). Asymptotically efficient estimation of covariance matrices with linear
    structure. Annals of Statistics 1, 135-141.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovcon import ConstrainedCovariance, Moments
    >>> from skcovcon.constraints import LinearPattern
    >>> moments = Moments([[2.0, 0.5], [0.5, 1.0]], n_samples=40, ddof=0)
    >>> model = ConstrainedCovariance(LinearPattern([np.eye(2), np.ones((2, 2))]))
    >>> model.fit_moments(moments).covariance_.round(3)
    array([[1.5, 0.5],
           [0.5, 1.5]])
    """

    def __init__(self, basis: ArrayLike | Sequence[ArrayLike]) -> None:
        self.basis = basis

    def _restrict(self, context: Context) -> Restriction:
        matrices: Any = self.basis
        basis = np.array([context.square(each, float) for each in matrices])
        if not basis.any() or not np.isfinite(basis).all():
            raise ValueError("its basis must hold finite matrices, not all zero")
        lopsided = ~np.isclose(
            basis,
            basis.mT,
            rtol=_OWN_ROUNDING,
            atol=_SHARED_ROUNDING * np.abs(basis).max(axis=(1, 2), keepdims=True),
        )
        if lopsided.any():
            raise ValueError(f"matrix {np.argwhere(lopsided)[0, 0]} of its basis is not symmetric")
        columns = symmetrize(basis).reshape(len(basis), -1).T
        return Restriction(self._name, "covariance", Span(columns, context.space.k))


class HuynhFeldt(NamedConstraint):
    """The difference of any two variables has the same variance.

    This is the sphericity that the F tests of a repeated-measures ANOVA assume, and its test is
    Mauchly's. It is weaker than `CompoundSymmetry` and `Spherical`: the variances are free.

    References
    ----------
    Huynh, H. and Feldt, L. S. (1970). Conditions under which mean square ratios in repeated
    measurements designs have exact F-distributions. Journal of the American Statistical
    Association 65, 1582-1589.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, datasets
    >>> from skcovcon.constraints import HuynhFeldt
    >>> X = datasets.make_stationary(30, n_features=4)
    >>> result = ConstrainedCovariance(HuynhFeldt()).fit(X).test()
    >>> result.df, result.calibration
    (5, 'exact')
    """

    def _restrict(self, context: Context) -> Restriction:
        (k, p, _), units = context.shape, np.eye(context.p)
        if p < 3:
            return self._ties(context.space.pairs())
        check_size(p**3, MAX_ENTRIES // 4, "derivatives of covariances", "Use fewer variables")
        basis = np.concatenate([units[None], units[:, None] + units[:, :, None]])
        structure = Span(basis.reshape(p + 1, -1).T, k)
        named = Quantities(["variance of a difference"], _difference_variance, lower=0.0)
        return Restriction(self._name, "covariance", structure, None, (named,), _fit_huynh_feldt)


def _difference_variance(covariances: Array) -> Array:
    """Return the (..., 1) mean variance of the difference of two variables."""
    p = covariances.shape[-1]
    traces, totals = diagonal(covariances).sum(axis=-1), covariances.sum(axis=(-2, -1))
    return np.asarray(2 * (traces - totals / p)[..., None] / (p - 1))


def _fit_huynh_feldt(covariances: Array, stopping: Stopping) -> tuple[Array, Progress]:
    """Make the contrasts spherical, and keep the regression of the average on them."""
    cholesky = Cholesky(covariances, strict=False)
    weights = cholesky.precision.sum(axis=-1)[:, None]
    total = weights.sum(axis=-1, keepdims=True)
    contrasts = np.eye(covariances.shape[-1]) - weights / total
    fitted = 1 / total + _difference_variance(covariances)[..., None] / 2 * contrasts @ contrasts.mT
    singular = np.isinf(cholesky.log_determinant) | (cholesky.inflation > 1 / RANK_TOLERANCE)
    fitted = np.where(singular[:, None, None], np.nan, symmetrize(fitted))
    return fitted, Progress.closed_form(len(fitted))
