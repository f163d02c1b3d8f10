"""What all estimators share: all-or-nothing fitting, labelled frames, and inference."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from ._core.outcome import Stopping, Verdict
from ._inference.delta import delta_method
from ._inference.estimates import Estimates
from ._inference.fit import Fit
from ._inference.intervals.functions import confidence_interval
from ._inference.report import summarize
from ._inference.summary import Summary
from ._input.alerts import warn
from ._input.parameters import check_confidence, check_option, read_stopping
from ._input.table import Names, register
from ._stored import restored, stored

FitT = TypeVar("FitT", bound=Fit)


@contextmanager
def all_or_nothing(estimator: BaseEstimator) -> Iterator[None]:
    """Put an estimator back as it was if its fit fails."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before)
        raise


def warn_unless_converged(name: str, verdict: Verdict, stopping: Stopping) -> None:
    """Warn of an early stop, with the remaining gap and violation."""
    if not verdict.converged:
        advice = (
            "Raise max_iter"
            if verdict.n_iter >= stopping.max_iter
            else "No step improves the fit; raise tol"
        )
        warn(
            f"{name} did not converge by iteration {verdict.n_iter}: the optimality gap is "
            f"{verdict.gap:.2e} (tol={stopping.tol:g}), and the remaining constraint "
            f"violation is {verdict.violation:.2e}. {advice}.",
            ConvergenceWarning,
        )


class LabelledEstimator(BaseEstimator):
    """An estimator whose fitted arrays can be had with their labels."""

    n_features_in_: int
    _labels: Names

    def _estimates(self) -> dict[str, Estimates]:
        """Return the fitted arrays by name, the main one last."""
        raise NotImplementedError

    @property
    def _columns(self) -> list[Any]:
        """The columns of X as messages name them."""
        return list(self._labels or range(self.n_features_in_))

    def _register_names(self, names: Names, p: int) -> None:
        register(self, pd.DataFrame(np.zeros((1, p)), columns=names), reset=True)

    def to_frame(self, name: str | None = None) -> pd.DataFrame:
        """Return a fitted array as a labelled DataFrame.

        Parameters
        ----------
        name : str, default=None
            A fitted attribute, such as ``"precision"`` or ``"means_"``. By default it is
            the fitted covariance, covariances, variance components or coefficients.

        Returns
        -------
        DataFrame
            A copy of the array. A stack of matrices has the group or term as the outer
            level of its index, so ``.loc[label]`` gives one matrix.
        """
        check_is_fitted(self)
        estimates = self._estimates()
        key = list(estimates)[-1] if name is None else name.removesuffix("_")
        if key not in estimates:
            raise ValueError(f"name must be one of {list(estimates)}, not {name!r}.")
        return estimates[key].to_frame(key)


class LikelihoodEstimator(LabelledEstimator, Generic[FitT]):
    """An estimator that reads its input, and holds the one `Fit` that inference works on."""

    tol: float
    max_iter: int
    verbose: bool
    _fit: FitT
    _fit_type: ClassVar[type]
    _needs_y = True

    def __sklearn_tags__(self) -> Tags:
        """Declare whether y is required."""
        tags: Tags = super().__sklearn_tags__()  # type: ignore[no-untyped-call]
        tags.target_tags.required = self._needs_y
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes, with the fit as arrays and plain containers."""
        return stored(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes that this or an earlier release stored."""
        vars(self).update(restored(type(self), state, self._fit_type))

    def _begin(self) -> Stopping:
        """Check the arguments before any data are read, and return the stopping rule."""
        return read_stopping(self.tol, self.max_iter, self.verbose)

    def _hold(self, fit: FitT) -> None:
        """Keep a fit, and show its figures."""
        self._fit, record = fit, fit.record
        self.log_likelihood_ = float(record.log_likelihood)
        self.n_parameters_ = int(record.n_parameters)
        self.aic_, self.bic_ = float(record.aic), float(record.bic)
        self.n_iter_, self.converged_ = int(record.verdict.n_iter), bool(record.verdict.converged)
        warn_unless_converged(type(self).__name__, record.verdict, record.stopping)

    def _estimates(self) -> dict[str, Estimates]:
        return self._fit.estimates()

    def standard_errors(self) -> Bunch:
        """Return the large-sample standard errors of the estimates.

        They come from the expected information at the estimate; with missing values, from
        the observed information. Fixed entries have 0, and tied entries share theirs. For an
        estimate on a boundary they are only a guide to size.

        Returns
        -------
        Bunch
            Keyed like the fitted arrays, without the underscore, and in the same shapes.
        """
        fit_of(self).record.check_bounded()
        return self._fit.standard_errors()

    def delta_method(self, fun: Callable[..., ArrayLike], confidence_level: float = 0.95) -> Bunch:
        """Estimate a smooth function of the parameters, with its standard error.

        Parameters
        ----------
        fun : callable
            It returns a number or an array. What it gets depends on the estimator:

            - one population: a mean (p,) and a covariance (p, p);
            - groups: means (k, p) and covariances (k, p, p), in the order of `classes_`;
            - `LownerOrderedREML`: a dict like `variance_components_`;
            - `ExchangeableGLM`: a Bunch of ``intercept``, ``coef``, ``covariance``,
              ``cross_covariance`` and ``within_covariance``;
            - `RepeatedMeasuresGLM`: a Bunch of ``intercept``, ``coef``, and ``covariance`` or
              ``covariances``.
        confidence_level : float, default=0.95
            The coverage of the Wald interval.

        Returns
        -------
        Bunch
            ``estimate`` and ``standard_error``, in the shape that `fun` returns;
            ``confidence_interval``, a pair of those; and a ``note``, also given as a warning,
            if the fit did not converge, has a close rival, or is on a boundary. A value that
            depends on an estimate on the boundary has a NaN interval.
        """
        return delta_method(fit_of(self), fun, confidence_level)

    def confidence_interval(
        self,
        fun: Callable[..., ArrayLike],
        confidence_level: float = 0.95,
        calibration: str = "auto",
        n_resamples: int = 999,
        random_state: Any = 0,
    ) -> Bunch:
        """Estimate a smooth function of the parameters, with a small-sample interval.

        Parameters
        ----------
        fun : callable
            As in `delta_method`. Each value that it returns costs refits of its own.
        confidence_level : float, default=0.95
            The coverage of the interval.
        calibration : {"auto", "profile", "bootstrap", "wald"}, default="auto"
            "profile" is the profile likelihood, corrected by the simulated mean and spread of
            its signed root; "bootstrap" takes that root's simulated quantiles instead. "auto"
            is "profile", with no draws if the sample is large, and fewer if the model is.
            "wald" is `delta_method`.
        n_resamples : int, default=999
            The number of draws for each value; for "bootstrap", at each end.
        random_state : int, Generator, RandomState or None, default=0
            The seed of the draws.

        Returns
        -------
        Bunch
            ``estimate``, ``lower`` and ``upper``, in the shape that `fun` returns, and the
            ``calibration`` that was used.

        References
        ----------
        DiCiccio, T. J., Martin, M. A. and Stern, S. E. (2001). Simple and accurate one-sided
        inference from signed roots of likelihood ratios. Canadian Journal of Statistics 29, 67-76.

        Examples
        --------
        >>> from skcovcon import ConstrainedCovariance, Moments
        >>> model = ConstrainedCovariance().fit_moments(Moments([[1.0, 0.8], [0.8, 1.0]], 12))
        >>> result = model.confidence_interval(lambda m, s: s[0, 1] / (s[0, 0] * s[1, 1]) ** 0.5)
        >>> print(f"{result.estimate:.1f} ({result.lower:.1f}, {result.upper:.1f})")
        0.8 (0.4, 0.9)
        """
        options = confidence_level, calibration, n_resamples, random_state
        return confidence_interval(fit_of(self), fun, *options)

    def summary(self, confidence_level: float = 0.95, intervals: str = "auto") -> Summary:
        """Report the model, its fit, and the estimates with standard errors and intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage of the intervals.
        intervals : {"auto", "wald"}, default="auto"
            "auto" gives small-sample intervals that stay in the parameter space and allow for
            the bias of ML. "wald" gives the estimate plus or minus a multiple of its error.

        Returns
        -------
        Summary
            It prints as text and renders in a notebook. Its ``parameters`` are the model's own
            by name, and ``to_frame()`` gives every fitted entry.

        References
        ----------
        Ting, N., Burdick, R. K., Graybill, F. A., Jeyaratnam, S. and Lu, T.-F. C. (1990).
        Confidence intervals on linear combinations of variance components that are unrestricted
        in sign. Journal of Statistical Computation and Simulation 35, 135-143.
        """
        check_option(intervals, "intervals", ("auto", "wald"))
        fit, level = fit_of(self), check_confidence(confidence_level)
        return summarize(fit, type(self).__name__, level, small_sample=intervals == "auto")


def fit_of(estimator: LikelihoodEstimator[FitT]) -> FitT:
    """Return the fit that an estimator holds: all that other code may know of it."""
    check_is_fitted(estimator)
    return estimator._fit
