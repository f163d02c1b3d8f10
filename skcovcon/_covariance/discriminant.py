"""The Gaussian classifier, on any estimator of the groups' covariances."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from .._base import all_or_nothing, fit_of
from .._core.gaussian import row_deviances
from .._core.linalg import Array
from .._input.alerts import warn
from .._input.labels import encode, lookup
from .._input.numbers import as_numbers, check_finite, read_weights
from .._input.partitions import NO_ROWS
from .._input.table import (
    Table,
    as_table,
    column_labels,
    companion_column,
    is_one_dimensional,
    register,
    require_target,
    select_rows,
)
from .fits.data import nan_advice
from .grouped import GroupEstimator
from .proportional import ProportionalCovariance


class StructuredDiscriminantAnalysis(ClassifierMixin, BaseEstimator):
    """Discriminant analysis whose class covariances obey a hypothesis.

    Equal covariances give linear discriminant analysis, and no constraint gives quadratic.
    Proportional or patterned covariances lie between the two.

    Parameters
    ----------
    estimator : estimator, default=None
        A `MultiGroupCovariance`, `ProportionalCovariance` or `OrderedCovariance`. None is
        ``ProportionalCovariance()``. With ``missing="ml"``, rows with gaps are fitted and
        classified by their observed values.
    priors : array-like of shape (k,), default=None
        The class probabilities: in the order of `classes_`, or a Series or dict by class.
        None uses their frequencies.

    Attributes
    ----------
    classes_ : ndarray of shape (k,)
        The sorted labels.
    estimator_ : estimator
        The fitted means and covariances.
    priors_ : ndarray of shape (k,)
        The class probabilities.
    n_features_in_ : int
        The number of variables, p.
    feature_names_in_ : ndarray of shape (p,)
        Their names, if they had any.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skcovcon import StructuredDiscriminantAnalysis
    >>> X, y = load_iris(return_X_y=True)
    >>> StructuredDiscriminantAnalysis().fit(X, y).predict(X[[0, 50, 100]])
    array([0, 1, 2])
    """

    def __init__(
        self, estimator: GroupEstimator[Any] | None = None, *, priors: ArrayLike | None = None
    ) -> None:
        self.estimator = estimator
        self.priors = priors

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the classes' means and covariances.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, p)
            The rows.
        y : array-like of shape (n_samples,)
            Their classes.

        Returns
        -------
        self
            The fitted classifier.
        """
        with all_or_nothing(self):
            if not isinstance(self.estimator, GroupEstimator | None):
                raise ValueError(
                    "estimator must be a MultiGroupCovariance, ProportionalCovariance or "
                    f"OrderedCovariance, not {self.estimator!r}."
                )
            require_target(self, y, "the class of each row")
            table = as_table(register(self, X, reset=True))
            labels = companion_column(table, y, "y")
            if not is_one_dimensional(y):
                warn(
                    "A column-vector y was passed when a 1d array was expected.",
                    DataConversionWarning,
                )
            if labels.dtype.kind == "f" and (encode(labels, "y").levels % 1).any():
                raise ValueError("Unknown label type: continuous. y must hold class labels.")
            estimator = (
                ProportionalCovariance() if self.estimator is None else clone(self.estimator)
            )
            self.estimator_ = estimator.fit(table, labels)
            self.classes_ = self.estimator_.classes_
            if len(self.classes_) < 2:
                raise ValueError("y has only one class; a classifier needs two or more.")
            self.priors_ = self._priors()
        return self

    def _priors(self) -> Array:
        sample = fit_of(self.estimator_).data.sample
        counts = sample.by_group(sample.counts)
        if self.priors is None:
            return np.asarray(counts / counts.sum())
        given: Any = pd.Series(self.priors) if isinstance(self.priors, Mapping) else self.priors
        priors = np.array(given, dtype=float)
        if isinstance(given, pd.Series) and len(given) == len(counts):
            priors[lookup(given.index, self.classes_, "priors")] = given
        if priors.shape != counts.shape or (priors < 0).any() or not np.isclose(priors.sum(), 1):
            raise ValueError(
                f"priors must be {len(counts)} probabilities that sum to 1, not {self.priors!r}."
            )
        return priors

    def predict_log_proba(self, X: ArrayLike) -> Array:
        """Return the log of each class's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n_samples, p)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, k)
            The log-probabilities, in the order of `classes_`.
        """
        check_is_fitted(self)
        return self._log_posteriors(as_table(register(self, X, reset=False)))

    def _log_posteriors(self, table: Table) -> Array:
        rows, model = as_numbers(table), self.estimator_
        check_finite(rows, column_labels(table), "X", nan_advice(fit_of(model).data.missing))
        joint = (
            special.xlogy(1, self.priors_)
            - row_deviances(rows, model.means_, model.covariances_) / 2
        )
        return np.asarray(special.log_softmax(joint, axis=1))

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return each class's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n_samples, p)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, k)
            The probabilities, in the order of `classes_`.
        """
        return np.asarray(np.exp(self.predict_log_proba(X)))

    def predict(self, X: ArrayLike) -> Array:
        """Return the most probable class.

        Parameters
        ----------
        X : array-like of shape (n_samples, p)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples,)
            The labels.
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy.

        Parameters
        ----------
        X : array-like of shape (n_samples, p)
            The rows.
        y : array-like of shape (n_samples,)
            Their classes, which must have been seen in fitting.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the rows.

        Returns
        -------
        float
            The share of rows that are classified correctly.
        """
        check_is_fitted(self)
        table = as_table(register(self, X, reset=False))
        require_target(self, y, "the class of each row")
        labels, (weights, kept) = (
            companion_column(table, y, "y"),
            read_weights(sample_weight, table),
        )
        levels, codes = encode(labels if kept is None else labels[kept], "y")
        if not len(codes):
            raise ValueError(NO_ROWS)
        predicted = self._log_posteriors(select_rows(table, kept)).argmax(axis=1)
        return float(
            np.average(lookup(levels, self.classes_, "y")[codes] == predicted, weights=weights)
        )

    def __sklearn_tags__(self) -> Tags:
        """Allow NaN if the estimator does."""
        tags: Tags = super().__sklearn_tags__()  # type: ignore[no-untyped-call]
        if isinstance(self.estimator, GroupEstimator):
            tags.input_tags.allow_nan = get_tags(self.estimator).input_tags.allow_nan
        return tags
