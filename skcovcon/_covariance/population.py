"""The methods of `sklearn.covariance` estimators, for those of a single population."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.gaussian import Likelihood, Sample
from .._core.linalg import Array, Cholesky, generalized_inverse
from .._inference.estimates import Estimates, axis_labels
from .._input.groups import read_groups
from .._input.names import in_order
from .._input.numbers import finite_numbers
from .._input.parameters import check_option
from .._input.table import Names, as_table, register


def mean_log_likelihood(sample: Sample, means: Array, covariances: Array) -> float:
    """Return the log-likelihood per row of held-out rows."""
    deviance = Likelihood(sample, means, covariances).deviance
    return sample.log_likelihood(deviance) / float(sample.counts.sum())


class PopulationMixin:
    """For an estimator of one mean and one covariance."""

    _labels: Names

    def _new_rows(self: Any, X: Any) -> Any:
        """Check the columns of rows that are to be measured."""
        check_is_fitted(self)
        return register(self, X, reset=False)

    def _nan_advice(self) -> str | None:
        return "Drop or impute those rows."

    def _store(self, location: Array, covariance: Array, *, singular: bool = False) -> None:
        self.location_, self.covariance_ = location.copy(), covariance.copy()
        self._singular = singular
        self.precision_ = (
            generalized_inverse(covariance) if singular else Cholesky(covariance).precision
        )

    def _estimates(self) -> dict[str, Estimates]:
        variables = axis_labels(self._labels, len(self.location_), "x")
        return {
            "location": Estimates(self.location_, [variables]),
            "precision": Estimates(self.precision_, [variables] * 2, symmetric=True),
            "covariance": Estimates(self.covariance_, [variables] * 2, symmetric=True),
        }

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean Gaussian log-likelihood of rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, p)
            The rows. With ``missing="ml"``, each counts by its observed values.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights.

        Returns
        -------
        float
            The log-likelihood per row; minus infinity if the covariance is singular.
        """
        sample = read_groups(self._new_rows(X), None, sample_weight, self._nan_advice()).sample
        if self._singular:
            return -np.inf
        return mean_log_likelihood(sample, self.location_[None], self.covariance_[None])

    def mahalanobis(self, X: ArrayLike) -> Array:
        """Return the squared Mahalanobis distances of rows from the location.

        Parameters
        ----------
        X : array-like of shape (n_samples, p)
            Complete rows.

        Returns
        -------
        ndarray of shape (n_samples,)
            The squared distances.
        """
        deviations = finite_numbers(as_table(self._new_rows(X))) - self.location_
        return np.asarray(np.einsum("ij,ij->i", deviations @ self.precision_, deviations))

    def error_norm(
        self,
        comp_cov: ArrayLike,
        norm: str = "frobenius",
        scaling: bool = True,
        squared: bool = True,
    ) -> float:
        """Return the distance between the fitted covariance and another.

        Parameters
        ----------
        comp_cov : array-like of shape (p, p)
            The other covariance.
        norm : {"frobenius", "spectral"}, default="frobenius"
            The matrix norm of the difference.
        scaling : bool, default=True
            Whether the squared norm is divided by p.
        squared : bool, default=True
            Whether the result is squared.

        Returns
        -------
        float
            The error.
        """
        check_is_fitted(self)
        check_option(norm, "norm", ("frobenius", "spectral"))
        other = finite_numbers(
            as_table(in_order(comp_cov, self._labels, "comp_cov"), "comp_cov"), "comp_cov"
        )
        if other.shape != self.covariance_.shape:
            raise ValueError(f"comp_cov has shape {other.shape}, not {self.covariance_.shape}.")
        error = np.linalg.norm(other - self.covariance_, 2 if norm == "spectral" else None) ** 2
        error /= len(other) if scaling else 1
        return float(error if squared else np.sqrt(error))

    def get_precision(self) -> Array:
        """Return the inverse of the covariance.

        Returns
        -------
        ndarray of shape (p, p)
            The attribute `precision_`.
        """
        check_is_fitted(self)
        return self.precision_
