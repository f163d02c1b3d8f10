"""The sample covariance, shrunk toward a structured fit."""

from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from .._base import LabelledEstimator, all_or_nothing
from .._core.linalg import Array, is_positive_definite, is_singular
from .._core.reduction import row_moments
from .._core.special.shrinkage import LEAST_WEIGHT, Fold, best_weight
from .._inference.estimates import axis_labels
from .._input.alerts import warn
from .._input.diagnosis import singularity
from .._input.names import align
from .._input.numbers import finite_numbers
from .._input.parameters import check_columns
from .._input.table import as_table, register
from .constrained import ConstrainedCovariance
from .population import PopulationMixin


class StructuredShrinkage(PopulationMixin, LabelledEstimator):
    """A weighted mean of the sample covariance and a structured estimate.

    It suits a structure that is nearly true, and works with more columns than rows.

    Parameters
    ----------
    target : covariance estimator, default=None
        Any estimator with a `covariance_`, such as ``ConstrainedCovariance("ar1")``.
        Wrap a fitted one in ``FrozenEstimator`` to shrink toward its matrix as it is.
        None is ``ConstrainedCovariance("diagonal")``.
    shrinkage : float or "cv", default="cv"
        The target's weight, from 0 to 1. "cv" maximises the held-out likelihood, fitting
        the target once for each fold.
    cv : int, cross-validation splitter or iterable of splits, default=5
        The folds for "cv". A number gives consecutive folds, at most one for each row.

    Attributes
    ----------
    location_ : ndarray of shape (p,)
        The sample mean.
    covariance_ : ndarray of shape (p, p)
        ``(1 - shrinkage_) * sample + shrinkage_ * target_.covariance_``, where the sample
        covariance has divisor n.
    precision_ : ndarray of shape (p, p)
        Its inverse.
    shrinkage_ : float
        The weight that was used.
    target_ : estimator
        The target, fitted to all rows.
    n_features_in_ : int
        The number of variables, p.
    feature_names_in_ : ndarray of shape (p,)
        Their names, if they had any.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, StructuredShrinkage
    >>> from skcovcon.datasets import make_stationary
    >>> X = make_stationary(n_samples=20, n_features=30, random_state=0)
    >>> StructuredShrinkage(ConstrainedCovariance("ar1")).fit(X).shrinkage_ > 0.9
    True
    """

    def __init__(self, target: Any = None, *, shrinkage: float | str = "cv", cv: Any = 5) -> None:
        self.target = target
        self.shrinkage = shrinkage
        self.cv = cv

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Fit to rows.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, p)
            The rows.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            weight = self.shrinkage
            if weight != "cv" and not (isinstance(weight, Real) and 0 <= float(weight) <= 1):
                raise ValueError(f"shrinkage must be 'cv' or a number from 0 to 1, not {weight!r}.")
            table = as_table(register(self, X, reset=True))
            check_columns(self.n_features_in_)
            rows = finite_numbers(table)
            self.target_ = self._fit_target(rows)
            matrix = self._matrix_of(self.target_)
            self.shrinkage_ = best_weight(self._folds(rows)) if weight == "cv" else float(weight)
            count, mean, scatter = row_moments(rows)
            covariance = (1 - self.shrinkage_) * scatter / count + self.shrinkage_ * matrix
            if self.shrinkage_ < LEAST_WEIGHT and is_singular(covariance):
                reason = singularity(covariance, count - 1, self._columns)
                raise ValueError(
                    f"shrinkage={self.shrinkage_:g} leaves the covariance singular: {reason}."
                )
            if weight == "cv" and self.shrinkage_ == LEAST_WEIGHT:
                warn(
                    "The held-out likelihood grows without bound as the shrinkage falls, "
                    "so it was set to "
                    f"{LEAST_WEIGHT:g}. Columns are collinear or constant, or rows are repeated."
                )
            self._store(mean, covariance)
        return self

    def _fit_target(self, rows: Array) -> Any:
        given = self.target is not None
        if given and (
            not hasattr(self.target, "fit") or get_tags(self.target).target_tags.required
        ):
            raise ValueError(
                f"target must be an estimator of one covariance, not {self.target!r}. "
                "Wrap a constraint in ConstrainedCovariance."
            )
        target = ConstrainedCovariance("diagonal") if self.target is None else clone(self.target)
        labelled = rows if self._labels is None else pd.DataFrame(rows, columns=self._labels)
        if isinstance(target, FrozenEstimator):
            return target.fit(labelled, None)  # It needs a y, which another target may not take.
        target.fit(labelled)
        return target

    def _matrix_of(self, target: Any) -> Array:
        """Return a target's covariance. A frozen one may have had its columns in another order."""
        if not hasattr(target, "covariance_") or not is_positive_definite(target.covariance_):
            raise ValueError(f"The target {target!r} gave no positive definite covariance_.")
        matrix, p = np.asarray(target.covariance_), self.n_features_in_
        if len(matrix) != p:
            raise ValueError(f"The target has {len(matrix)} variables, but X has {p}.")
        names = getattr(target, "feature_names_in_", None)
        if names is None and hasattr(target, "to_frame"):
            names = target.to_frame("covariance").columns
            names = None if list(names) == list(axis_labels(None, p, "x")) else names
        order = align(None if names is None else list(names), self._labels, p, "The target")
        return np.asarray(matrix[np.ix_(order, order)])

    def _folds(self, rows: Array) -> list[Fold]:
        from sklearn.model_selection import check_cv  # Slow to import, and needed only here.

        if len(rows) < 3:
            raise ValueError(f"shrinkage='cv' needs 3 rows or more, but n_samples={len(rows)}.")
        splitter = check_cv(
            min(int(self.cv), len(rows)) if isinstance(self.cv, Integral) else self.cv
        )
        folds = []
        for number, (train, test) in enumerate(splitter.split(rows)):
            try:
                target = self._matrix_of(self._fit_target(rows[train]))
            except ValueError as error:
                raise ValueError(
                    f"The target cannot be fitted to the training rows of fold {number}; use "
                    f"other folds or a fixed shrinkage. {error}"
                ) from error
            count, mean, scatter = row_moments(rows[train])
            deviations = rows[test] - mean
            folds.append(
                Fold.of(target, scatter / count, deviations.T @ deviations, len(deviations))
            )
        if not folds:
            raise ValueError("cv gave no splits; a generator of them can be used only once.")
        return folds
