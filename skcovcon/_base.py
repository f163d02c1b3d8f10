"""What all estimators share: all-or-nothing fitting, fit figures, summaries and frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from ._core.outcome import Stopping, TooLargeError, Verdict
from ._inference.delta import BOUNDARY_NOTE
from ._inference.fingerprint import Fingerprint
from ._inference.summary import Estimates, Summary, axis_labels
from ._input.alerts import warn
from ._input.parameters import check_confidence, read_stopping
from ._input.table import Names, register

# The layout of `_state` in a pickle. A change needs a migration in `__setstate__`.
STATE_FORMAT = 1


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
    _needs_y = False

    def __sklearn_tags__(self) -> Tags:
        """Declare whether y is required and whether NaN is allowed."""
        tags: Tags = super().__sklearn_tags__()  # type: ignore[no-untyped-call]
        tags.target_tags.required = self._needs_y
        tags.input_tags.allow_nan = getattr(self, "missing", None) == "ml"
        return tags

    def _estimates(self) -> dict[str, Estimates]:
        """Return the fitted arrays by name, the main one last."""
        raise NotImplementedError

    @property
    def _columns(self) -> list[Any]:
        """The columns of X as messages name them."""
        return list(self._labels or range(self.n_features_in_))

    @property
    def _variables(self) -> pd.Index:
        """The columns of X as frames label them."""
        return axis_labels(self._labels, self.n_features_in_, "x")

    def _warn_if_no_means(self) -> None:
        if not getattr(self, "_state", {}).get("has_means", True):
            warn(
                "The Moments had no mean, so rows are measured from zero. Centre them, "
                "or pass mean=."
            )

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


class LikelihoodEstimator(LabelledEstimator):
    """An estimator that maximises a likelihood.

    All private fitted state is in `_state`, as arrays and plain containers, so that a
    pickle does not depend on the classes of the core.
    """

    method: str
    tol: float
    max_iter: int
    verbose: bool
    _state: dict[str, Any]

    def _begin(self) -> Stopping:
        """Start a new state, and return the stopping rule."""
        stopping = read_stopping(self.tol, self.max_iter, self.verbose)
        self._state = {
            "format": STATE_FORMAT,
            "method": self.method,
            "tol": stopping.tol,
            "max_iter": stopping.max_iter,
        }
        return stopping

    @property
    def _stopping(self) -> Stopping:
        return Stopping(self._state["tol"], self._state["max_iter"])

    @property
    def _fingerprint(self) -> Fingerprint:
        return Fingerprint(**self._state["fingerprint"])

    def _record(
        self,
        log_likelihood: float,
        n_parameters: int,
        verdict: Verdict,
        fingerprint: Fingerprint,
    ) -> None:
        self._state["fingerprint"] = fingerprint._asdict()
        self.log_likelihood_ = float(log_likelihood)
        self.n_parameters_ = int(n_parameters)
        self.aic_ = 2 * self.n_parameters_ - 2 * self.log_likelihood_
        self.bic_ = (
            float(np.log(fingerprint.n_rows)) * self.n_parameters_ - 2 * self.log_likelihood_
        )
        self.n_iter_ = int(verdict.n_iter)
        self.converged_ = bool(verdict.converged)
        warn_unless_converged(type(self).__name__, verdict, self._stopping)

    def _check_regular(self) -> None:
        """Refuse inference from a fit whose likelihood is unbounded."""
        check_is_fitted(self)
        if "degenerate" in self._state:
            raise ValueError(
                f"There are no tests or standard errors, because {self._state['degenerate']}."
            )

    def _check_testable(self) -> None:
        self._check_regular()
        if not self.converged_:
            raise ValueError(
                "The fit did not converge, so a test would be wrong. Raise max_iter and fit again."
            )

    def standard_errors(self) -> Bunch:
        """Return the standard errors of the fitted arrays."""
        raise NotImplementedError

    def _describe(self) -> tuple[str, dict[str, str], list[str]]:
        """Return the model in words, its sizes, and notes on this fit."""
        raise NotImplementedError

    def _errors_to_show(self, notes: list[str]) -> dict[str, Any]:
        """Return the standard errors as arrays; if there are none, NaN, and note why."""
        errors: dict[str, Any] = dict.fromkeys(self._estimates(), np.nan)
        try:
            if "degenerate" in self._state:
                notes.append(f"There are no standard errors, because {self._state['degenerate']}.")
            else:
                errors = self.standard_errors()
        except TooLargeError as error:
            notes.append(f"There are no standard errors. {error}")
        hidden = (
            {"precision"}
            if self._state.get("has_means", True)
            else {"precision", "location", "means"}
        )
        return {
            name: np.array(list(each.values())) if isinstance(each, dict) else each
            for name, each in errors.items()
            if name not in hidden
        }

    def summary(self, confidence_level: float = 0.95) -> Summary:
        """Report the model, its fit, and the estimates with standard errors and intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage of the Wald intervals.

        Returns
        -------
        Summary
            It prints as text and renders in a notebook; ``to_frame()`` gives the estimates.
        """
        check_is_fitted(self)
        level = check_confidence(confidence_level)
        title, sizes, notes = self._describe()
        estimates = self._estimates()
        errors = self._errors_to_show(notes)
        rows = pd.concat(
            [estimates[name].to_rows(name, each, level) for name, each in errors.items()]
        )

        if any(np.any(each.on_boundary) for each in estimates.values()):
            notes.append(f"{BOUNDARY_NOTE}; its standard error is only a guide.")
        if not self.converged_:
            notes.append(
                "The fit did not converge, so these are not the maximum-likelihood estimates."
            )
        notes.append(f"The intervals are large-sample {100 * level:g}% Wald confidence intervals.")
        likelihood = "Log-likelihood"
        if self._fingerprint.mean_model.size:
            reml = self._state["method"] == "reml"
            likelihood = "Restricted log-likelihood" if reml else "Log-likelihood of contrasts"
        facts = {
            "Method": self._state["method"].upper(),
            "Rows": f"{self._fingerprint.n_rows:.10g}",
            **sizes,
            "Parameters": str(self.n_parameters_),
            likelihood: f"{self.log_likelihood_:.3f}",
            "AIC, BIC": f"{self.aic_:.3f}, {self.bic_:.3f}",
            "Iterations": f"{self.n_iter_} ({'' if self.converged_ else 'not '}converged)",
        }
        return Summary(f"{type(self).__name__}: {title}", facts, notes, rows)
