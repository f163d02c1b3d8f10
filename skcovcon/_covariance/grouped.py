"""What the estimators of several groups share."""

from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from .._base import LikelihoodEstimator, all_or_nothing, fit_of
from .._core.outcome import Stopping
from .._input.diagnosis import no_maximum
from .._input.groups import Grouped, read_groups
from .._input.labels import lookup, warn_of_lookalikes
from .._input.moments import Moments, read_summaries
from .._input.table import register, require_target
from .fits.constrained import CovarianceFit
from .fits.data import GroupData, nan_advice
from .population import mean_log_likelihood

FitT = TypeVar("FitT", bound=CovarianceFit)


class GroupEstimator(LikelihoodEstimator[FitT]):
    """An estimator of a mean and a covariance for each group."""

    method: str

    def _missing(self) -> str | None:
        """Return the `missing` option, if there is one."""
        return None

    def _has_free_means(self) -> bool:
        """Say whether each group is sure to have a mean of its own."""
        return True

    def _solve(self, data: GroupData, stopping: Stopping, y: Any) -> FitT:
        """Fit the data, whose labels came as `y` unless they are summaries."""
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
            groups = read_groups(
                register(self, X, reset=True), y, None, nan_advice(self._missing()), kurtosis=True
            )
            self._fit_groups(groups, stopping, y, has_means=True)
        return self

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
            self._fit_groups(groups, stopping, None, has_means=has_means)
        return self

    def _fit_groups(self, groups: Grouped, stopping: Stopping, y: Any, *, has_means: bool) -> None:
        k, n_rows = len(groups.classes), groups.sample.counts.sum()
        if 1 < k == n_rows and self._has_free_means():
            raise no_maximum(
                f"there are too few rows: each of the {k:,} groups has a single row. The labels "
                "should name groups, not rows"
            )
        warn_of_lookalikes(groups.classes, "y")
        data = GroupData.checked(
            self.method,
            groups,
            names=self._labels,
            classes=groups.classes,
            missing=self._missing(),
            has_means=has_means,
        )
        fit = self._solve(data, stopping, y)
        self._hold(fit)
        self.classes_ = groups.classes
        self.means_, self.covariances_ = fit.means.copy(), fit.covariances.copy()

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
        data, table = fit_of(self).data, register(self, X, reset=False)
        require_target(self, y, "the group label of each row")
        classes, sample, _ = read_groups(table, y, sample_weight, nan_advice(data.missing))
        data.warn_if_no_means()
        groups = lookup(classes, self.classes_, "y")
        return mean_log_likelihood(sample, self.means_[groups], self.covariances_[groups])
