"""Summaries as input: `Moments`, and the checks on any typed-in covariance matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.linalg import Array, correlation, outer, standard_deviations, symmetrize
from .._core.reduction import check_cells, merge_groups
from .alerts import quote
from .groups import Grouped, concatenate, population, read_groups
from .labels import encode
from .names import align, in_order, read_vector
from .numbers import DROP_OR_IMPUTE, as_numbers
from .parameters import check_columns
from .table import Names, as_table, check_distinct, header, is_dask, names_of, own_labels

# The two triangles of a typed matrix may differ by this much, relative to its correlations:
# the rounding of single precision, or of seven printed digits.
ASYMMETRY = 1e-6
# Rounding in double precision leaves the eigenvalues of a singular correlation matrix far
# above minus this share of the largest.
_NEGATIVITY = 1e-10


def read_covariance(matrix: Any, subject: str, semidefinite: bool = True) -> tuple[Array, Names]:
    """Return a symmetric matrix, and a frame's labels. One triangle may be NaN."""
    matrix = np.reshape(matrix, (1, 1)) if np.isscalar(matrix) else matrix
    table = as_table(matrix, subject, allow_empty=False)
    check_distinct(table, subject)
    check_columns(table.shape[1])
    names = tuple(table.columns.tolist()) if isinstance(table, pd.DataFrame) else None
    values = as_numbers(in_order(table, names, subject), subject)
    if values.shape[0] != values.shape[1]:
        raise ValueError(f"{subject} must be a square matrix, but has shape {values.shape}.")
    values = symmetric_matrix(values, range(len(values)) if names is None else names, subject)
    if semidefinite:
        eigenvalues = np.linalg.eigvalsh(correlation(values))
        hollow = (values.diagonal() <= 0) & values.any(axis=0)
        if hollow.any() or eigenvalues[0] < -_NEGATIVITY * eigenvalues[-1]:
            raise ValueError(
                f"{subject} is not positive semidefinite (PSD): as a correlation matrix it has "
                f"the eigenvalue {eigenvalues[0]:.3g}. Look for a typing error, or for rounding "
                "that is too coarse."
            )
    return values, names


def symmetric_matrix(values: Array, labels: Any, subject: str, rounding: float = 0.0) -> Array:
    """Return a symmetric copy of a square matrix, in which one triangle may be NaN."""

    def entry(flags: Array) -> str:
        row, column = np.argwhere(flags)[0]
        return f"({quote(labels[row])}, {quote(labels[column])})"

    if not np.isfinite(values).all():
        values = np.where(np.isnan(values), values.T, values)
        if not np.isfinite(values).all():
            raise ValueError(
                f"{subject} has NaN or inf at {entry(~np.isfinite(values))}. Give every entry of "
                "at least one triangle."
            )
    mirrored = values.T.copy()
    if np.array_equal(values, mirrored):
        return mirrored
    units = np.maximum(outer(standard_deviations(np.abs(values))), np.abs(values))
    lopsided = np.abs(values - mirrored) > ASYMMETRY * units + rounding
    if lopsided.any():
        raise ValueError(
            f"{subject} is not symmetric at {entry(lopsided)}. Correct it, or give one triangle "
            "and leave the other NaN."
        )
    return symmetrize(values)


def read_covariances(matrices: Mapping[str, Any], semidefinite: bool = True) -> tuple[Array, Names]:
    """Stack matrices, keyed by how to name them in a message, in one order of variables."""
    read = {
        subject: read_covariance(each, subject, semidefinite) for subject, each in matrices.items()
    }
    names = _common_names({subject: (len(each[0]), each[1]) for subject, each in read.items()})
    orders = [align(own, names, len(values), subject) for subject, (values, own) in read.items()]
    return np.array(
        [each[0][np.ix_(o, o)] for each, o in zip(read.values(), orders, strict=True)]
    ), _own(names)


def _own(labels: Names) -> Names:
    return None if labels is None else own_labels(pd.Index(labels, tupleize_cols=False))


def _labelled(matrix: Array, names: Names) -> Any:
    labels = None if names is None else pd.Index(names, tupleize_cols=False)
    return matrix if labels is None else pd.DataFrame(matrix, labels, labels)


def _common_names(variables: Mapping[str, tuple[int, Names]]) -> Names:
    (first, (size, _)), *others = variables.items()
    for subject, (other, _) in others:
        if other != size:
            raise ValueError(
                f"{subject} has {other} variables, but {first[0].lower()}{first[1:]} has {size}."
            )
    labelled = [names for _, names in variables.values() if names is not None]
    return next(filter(_own, labelled), next(iter(labelled), None))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Moments:
    """A frozen summary of rows: all that a Gaussian fit needs to know of them.

    Summaries of disjoint rows merge exactly, with ``+`` or ``sum``.

    Parameters
    ----------
    covariance : array-like or DataFrame of shape (p, p)
        The sample covariance, with divisor ``n_samples - ddof``. A DataFrame gives the
        feature names. One triangle may be NaN.
    n_samples : int
        The number of rows.
    mean : array-like or Series of shape (p,), default=None
        The sample mean. Without it a fit reports zeros as its mean, and refuses
        constraints that involve the mean.
    ddof : int, default=1
        0 for the maximum-likelihood divisor, 1 for the unbiased one, and g for a matrix
        pooled within g groups.

    Attributes
    ----------
    feature_names : tuple or None
        The names of the variables.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovcon import Moments
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> merged = Moments.from_data(X[:30]) + Moments.from_data(X[30:])
    >>> merged.n_samples, np.allclose(merged.covariance, np.cov(X.T))
    (100, True)
    """

    covariance: Array
    n_samples: float
    mean: Array | None
    ddof: int
    feature_names: Names

    def __init__(
        self, covariance: ArrayLike, n_samples: float, mean: ArrayLike | None = None, ddof: int = 1
    ) -> None:
        matrix, names = read_covariance(covariance, "The covariance")
        if not isinstance(ddof, Real) or ddof < 0 or ddof % 1:
            raise ValueError(f"ddof must be an integer of 0 or more, not {ddof!r}.")
        if not isinstance(n_samples, Real) or not ddof < n_samples < np.inf:
            raise ValueError(
                f"n_samples must be a number greater than ddof={ddof}, not {n_samples!r}."
            )
        vector = None
        if mean is not None:
            vector, names = read_vector(mean, names, len(matrix), "The mean")
        count = float(n_samples) if n_samples % 1 else int(float(n_samples))
        self.__setstate__(
            {
                "covariance": matrix,
                "n_samples": count,
                "mean": vector,
                "ddof": int(ddof),
                "feature_names": _own(names),
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Set the fields, and make the arrays read-only."""
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value = value.copy()
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    @classmethod
    def from_data(cls, X: ArrayLike) -> Self:
        """Summarise rows.

        Parameters
        ----------
        X : array-like, DataFrame or Dask collection of shape (n_samples, p)
            Complete rows.

        Returns
        -------
        Moments
            The summary, with ``ddof=1``; a single row has ``ddof=0``.
        """
        table = X if is_dask(X) else as_table(X)
        check_distinct(header(table), "X")
        sample = read_groups(table, None, None, DROP_OR_IMPUTE).sample
        return cls._from_scatter(
            sample.counts[0], sample.means[0], sample.scatter[0], names_of(header(table)), 1
        )

    @classmethod
    def _from_scatter(
        cls, count: float, mean: Array, scatter: Array, names: Names, ddof: int
    ) -> Self:
        ddof = ddof if count > ddof else 0
        return cls(_labelled(scatter / (count - ddof), names), count, mean, ddof)

    @classmethod
    def from_correlation(
        cls,
        correlation: ArrayLike,
        std: ArrayLike,
        n_samples: float,
        mean: ArrayLike | None = None,
        ddof: int = 1,
    ) -> Self:
        """Build a summary from correlations and standard deviations.

        Parameters
        ----------
        correlation : array-like or DataFrame of shape (p, p)
            The correlations, with ones on the diagonal. One triangle may be NaN.
        std : array-like or Series of shape (p,)
            The standard deviations, with divisor ``n_samples - ddof``.
        n_samples : int
            The number of rows.
        mean : array-like or Series of shape (p,), default=None
            The sample mean.
        ddof : int, default=1
            As in `Moments`.

        Returns
        -------
        Moments
            The summary.
        """
        matrix, names = read_covariance(correlation, "The correlation")
        if not np.allclose(matrix.diagonal(), 1, rtol=ASYMMETRY, atol=0):
            raise ValueError("The correlation must have ones on its diagonal.")
        deviations, names = read_vector(std, names, len(matrix), "std")
        if (deviations < 0).any():
            raise ValueError("std cannot be negative.")
        return cls(_labelled(matrix * outer(deviations), names), n_samples, mean, ddof)

    def __add__(self, other: object) -> Self:
        """Return the summary of both sets of rows together."""
        if isinstance(other, int) and other == 0:
            return self
        if not isinstance(other, Moments):
            return NotImplemented
        if self.mean is None or other.mean is None or max(self.ddof, other.ddof) > 1:
            raise ValueError(
                "Moments merge exactly only if each has its mean, and none is pooled (ddof > 1)."
            )
        (_, sample, _), names, _ = read_summaries({1: self, 2: other}, "Summand")
        merged = merge_groups(sample._replace(group=0 * sample.group))
        ddof = max(self.ddof, other.ddof)
        return self._from_scatter(merged.counts[0], merged.means[0], merged.scatter[0], names, ddof)

    __radd__ = __add__

    def __eq__(self, other: object) -> bool:
        """Compare every field exactly."""
        return isinstance(other, Moments) and all(
            np.array_equal(value, vars(other)[name]) for name, value in vars(self).items()
        )

    def __hash__(self) -> int:
        """Hash the fields that are not arrays."""
        return hash((self.n_samples, self.ddof, self.feature_names))

    def __repr__(self) -> str:
        """Give the sizes."""
        mean = "no mean" if self.mean is None else "with mean"
        size = f"{self.n_samples} rows x {len(self.covariance)} variables"
        return f"<Moments of {size}, ddof={self.ddof}, {mean}>"


def read_summaries(summaries: Any, noun: str = "Group") -> tuple[Grouped, Names, bool]:
    """Stack the summaries of groups; also return the names, and whether all have means."""
    valid = isinstance(summaries, Mapping) and all(
        isinstance(each, Moments) for each in summaries.values()
    )
    if not valid or not summaries:
        raise ValueError("fit_moments takes a Moments; for groups, a dict {label: Moments}.")
    classes, codes = encode(pd.Series(list(summaries)), "The summaries")
    given = list(summaries.items())
    ordered = [given[position] for position in np.argsort(codes)]
    subjects = {f"{noun} {quote(label)}": each for label, each in ordered}
    names = _common_names(
        {key: (len(each.covariance), each.feature_names) for key, each in subjects.items()}
    )
    p, samples = len(ordered[0][1].covariance), []
    check_columns(p)
    check_cells(len(subjects), p)
    for subject, each in subjects.items():
        order = align(each.feature_names or range(p), names, p, subject)
        mean = np.zeros(len(order)) if each.mean is None else each.mean[order]
        scatter = each.covariance[np.ix_(order, order)] * (each.n_samples - each.ddof)
        dof = max(each.n_samples - max(each.ddof, 1), 0)
        samples.append(population(each.n_samples, dof, mean, scatter).sample)
    sample = concatenate(samples, np.arange(len(samples)))
    return Grouped(classes, sample), names, all(each.mean is not None for each in subjects.values())
