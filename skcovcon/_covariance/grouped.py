"""What the estimators of several groups share."""

from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import all_or_nothing
from .._core.gaussian import Sample
from .._core.linalg import Array
from .._core.outcome import Stopping
from .._inference.summary import Estimates
from .._input.groups import Grouped, read_groups
from .._input.labels import lookup, warn_of_lookalikes
from .._input.moments import Moments, read_summaries
from .._input.table import register, require_target
from .gaussian import GaussianEstimator
from .population import mean_log_likelihood


class GroupEstimator(GaussianEstimator):
    """An estimator of a mean and a covariance for each group."""

    _needs_y = True

    def _solve(self, sample: Sample, stopping: Stopping) -> tuple[Array, Array]:
        """Fit and record the sample; return the means and the covariances."""
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to rows.

        Parameters
        ----------
        X : array-like, DataFrame or Dask collection of shape (n_samples, p)
            The rows.
        y : array-like of shape (n_samples,)
            The label of each row's group.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            stopping = self._begin()
            require_target(self, y, "the group label of each row")
            groups = read_groups(register(self, X, reset=True), y, None, self._nan_advice())
            self._note_labels(y)
            self._fit_groups(groups, stopping, has_means=True)
        return self

    def _note_labels(self, y: Any) -> None:
        """Remember anything about the labels, beyond their values, that the fit needs."""

    def fit_moments(self, moments: dict[Any, Moments]) -> Self:
        """Fit to a summary of each group.

        Parameters
        ----------
        moments : dict of label to Moments
            The summaries. Named variables may be listed in any order in each.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            stopping = self._begin()
            groups, names, has_means = read_summaries(moments)
            self._register_names(names, groups.sample.shape[1])
            self._fit_groups(groups, stopping, has_means=has_means)
        return self

    def _fit_groups(self, groups: Grouped, stopping: Stopping, *, has_means: bool) -> None:
        self.classes_ = groups.classes
        warn_of_lookalikes(self.classes_, "y")
        means, covariances = self._solve(self._keep(groups.sample, has_means=has_means), stopping)
        self.means_, self.covariances_ = means.copy(), covariances.copy()

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean Gaussian log-likelihood of rows, each under its own group.

        Parameters
        ----------
        X : array-like of shape (n_samples, p)
            The rows.
        y : array-like of shape (n_samples,)
            Their labels, which must have been seen in fitting.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights.

        Returns
        -------
        float
            The log-likelihood per row.
        """
        check_is_fitted(self)
        table = register(self, X, reset=False)
        require_target(self, y, "the group label of each row")
        classes, sample = read_groups(table, y, sample_weight, self._nan_advice())
        self._warn_if_no_means()
        groups = lookup(classes, self.classes_, "y")
        return mean_log_likelihood(sample, self.means_[groups], self.covariances_[groups])

    def _moments(self) -> tuple[Array, Array]:
        return self.means_, self.covariances_

    def _estimates(self) -> dict[str, Estimates]:
        groups, variables = (
            pd.Index(self.classes_, name="group", tupleize_cols=False),
            self._variables,
        )
        return {
            "means": Estimates(self.means_, [groups, variables], stacked=True),
            "covariances": Estimates(
                self.covariances_, [groups, variables, variables], True, True, self._on_boundary
            ),
        }
