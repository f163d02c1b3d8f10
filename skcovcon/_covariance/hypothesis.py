"""The test of an estimator's equality constraints."""

from typing import Any

from .._base import LikelihoodEstimator, fit_of
from .._inference.calibration import Request, run_test
from .._inference.result import TestResult
from .._input.table import as_table, register
from .fits.constrained import CovarianceFit
from .fits.constraint_tests import Resampler, constraint_hypothesis, null_resampler


class HypothesisMixin:
    """For an estimator that holds a `CovarianceFit` under equality constraints."""

    def test(
        self: Any,
        statistic: str = "lr",
        calibration: str = "auto",
        against: Any = None,
        n_resamples: int = 999,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
    ) -> TestResult:
        """Test the fitted model against the unrestricted one, or against a larger fit.

        Parameters
        ----------
        statistic : {"lr", "wald", "score"}, default="lr"
            The likelihood ratio, Wald's statistic at the sample moments, or the score.
        calibration : {"auto", "exact", "bootstrap", "chi2", "robust"}, default="auto"
            How the p-value is found. "auto" takes the exact law if there is one, as for Box's
            M, Mauchly's test and MANOVA; else chi-square where the sample is large enough for
            it; and otherwise the bootstrap. "robust" does not assume normality.
        against : fitted estimator, default=None
            A larger model, fitted to the same data by the same method.
        n_resamples : int, default=999
            The number of draws in the result's ``null_distribution``.
        random_state : int, Generator, RandomState or None, default=0
            The seed of the draws.
        n_jobs : int, default=None
            The number of joblib workers. It does not change the result.
        X : array-like of shape (n_samples, p), default=None
            The training rows, for "robust" only.
        y : array-like of shape (n_samples,), default=None
            Their group labels, if there are groups.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights, if the fit had any.

        Returns
        -------
        TestResult
            With ``statistic``, ``df``, ``pvalue`` and the ``calibration`` that was used.
        """
        fit: CovarianceFit = fit_of(self)
        if not (against is None or isinstance(against, HypothesisMixin)):
            raise ValueError(
                "against must be a fitted ConstrainedCovariance, MultiGroupCovariance or "
                f"ProportionalCovariance, not {type(against).__name__}."
            )
        larger = fit_of(against) if isinstance(against, LikelihoodEstimator) else None

        def resampler() -> Resampler:
            table = as_table(register(self, X, reset=False))
            return null_resampler(fit, fit.data.rows_again(table, y, sample_weight))

        request = Request(statistic, calibration, n_resamples, random_state, n_jobs, X)
        return run_test(
            fit, request, lambda: constraint_hypothesis(fit, larger, statistic, resampler)
        )
