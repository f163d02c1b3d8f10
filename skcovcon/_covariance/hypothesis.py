"""Fitting and testing under equality constraints, for one population or several groups."""

import re
from copy import deepcopy
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from .._core.constrained import maximum
from .._core.constrained.asymptotics import contains
from .._core.constrained.maximum import GaussianFit
from .._core.constrained.model import Model
from .._core.constrained.search import UnidentifiedError
from .._core.gaussian import Likelihood, Sample
from .._core.linalg import Array, outer
from .._core.outcome import InfeasibleError, NoMaximumError, Stopping, Verdict
from .._inference.calibration import Hypothesis, Request, calibrate
from .._inference.fingerprint import sample_fingerprint
from .._inference.resampling import Simulator, one_by_one, require_convergence
from .._inference.result import TestResult
from .._input.alerts import quote, warn
from .._input.parameters import check_option
from ..constraints import Constraint, ProportionalCovariances
from ..constraints._compile import Constraints, as_list, build_model, describe, infeasible
from ..constraints._context import Context
from . import constraint_tests as tests
from .gaussian import GaussianEstimator


def nan_advice(missing: str) -> str | None:
    """Return what to do about NaN under this `missing` option; None if it is allowed."""
    check_option(missing, "missing", ("raise", "ml"))
    advice = "Pass missing='ml' to use the likelihood of the observed values, or drop those rows."
    return None if missing == "ml" else advice


class HypothesisEstimator(GaussianEstimator):
    """An estimator whose model is a list of equality constraints."""

    def _listed(self) -> dict[str, Constraint]:
        """Return the members of a list of constraints, under the names that a search uses."""
        members = getattr(self, "constraints", None)
        members = members if isinstance(members, list | tuple) else []
        return {
            f"constraints__{i}": each
            for i, each in enumerate(members)
            if isinstance(each, Constraint)
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; those in a list are named like ``constraints__0__bandwidth``."""
        params: dict[str, Any] = BaseEstimator.get_params(self, deep)
        for prefix, member in self._listed().items() if deep else ():
            params |= {
                f"{prefix}__{name}": value
                for name, value in BaseEstimator.get_params(member).items()
            }
        return params

    def set_params(self, **params: Any) -> Self:
        """Set the parameters, under the names that `get_params` gives, and return self."""
        listed = {
            key: params.pop(key) for key in list(params) if re.match(r"constraints__\d+__", key)
        }
        BaseEstimator.set_params(self, **params)
        for key, value in listed.items():
            _, position, name = key.split("__", 2)
            if f"constraints__{position}" not in self._listed():
                raise ValueError(f"Invalid parameter {key!r}: constraints has no such member.")
            BaseEstimator.set_params(self._listed()[f"constraints__{position}"], **{name: value})
        return self

    def _build(self, constraints: list[Constraint], centered: bool | None = None) -> Model:
        context = Context(self._sample, self._labels, grouped=self._classes is not None)
        return build_model(
            constraints, context, self._state["centered"] if centered is None else centered
        )

    def _model(self) -> Model:
        return self._build(self._state["constraints"])

    def _fit_constraints(
        self, constraints: Constraints, sample: Sample, stopping: Stopping
    ) -> GaussianFit:
        """Fit and record the stored sample. `NoMaximumError` is left to the caller."""
        members = self._state["constraints"] = deepcopy(as_list(constraints))
        model = self._model()
        for member, restriction in zip(members, model.restrictions, strict=False):
            if restriction.part == "mean" and sample.restricted:
                raise ValueError(
                    f"REML is the likelihood with the means removed, so it cannot fit {member}, "
                    "which involves the means. Use method='ml'."
                )
            if restriction.part == "mean" and not (
                self._state["has_means"] or self._state["centered"]
            ):
                raise ValueError(
                    f"{member} involves the means, but the Moments have no mean. Pass mean=."
                )
        try:
            fit = maximum.fit(model, sample, stopping)
        except InfeasibleError as error:
            raise infeasible(members, error) from None
        except UnidentifiedError as error:
            raise self._never_together(error) from None
        if fit.verdict.only_local:
            warn(
                "The estimate is the highest local maximum. Elsewhere the likelihood is unbounded, "
                f"toward a singular matrix, because {self._singularity()}."
            )
        self._record(
            sample.log_likelihood(fit.deviance),
            fit.n_parameters,
            fit.verdict,
            sample_fingerprint(sample),
        )
        return fit

    def _never_together(self, error: UnidentifiedError) -> ValueError:
        group, first, second = error.entry
        if self._sample.complete:
            return self._no_maximum(np.array([group]))
        if first == second:
            return self._all_missing(np.arange(self.n_features_in_) == first, self._in_group(group))
        return ValueError(
            f"The columns {quote(self._columns[first])} and {quote(self._columns[second])} are "
            f"never observed in the same row{self._in_group(group)}, so their covariance cannot "
            "be estimated freely. Drop one, or use a constraint that determines it."
        )

    def _as_fit(self) -> GaussianFit:
        means, covariances = self._moments()
        deviance = Likelihood(self._sample, means, covariances).deviance
        return GaussianFit(means, covariances, deviance, self.n_parameters_, Verdict())

    def _fit_free(self, free: Model, sample: Sample) -> GaussianFit:
        try:
            fit = maximum.fit(free, sample, self._stopping)
        except NoMaximumError:
            raise self._refuse_singular_alternative() from None
        except UnidentifiedError as error:
            raise self._never_together(error) from None
        require_convergence(fit.verdict)
        if sample.complete and (sample.dof + self._state["centered"] < sample.shape[1]).any():
            raise ValueError(
                "There are too few rows to test: "
                f"{sample.counts.min():g} cannot give a covariance of "
                f"rank {sample.shape[1]}. Check n_samples, or that sample_weight counts rows."
            )
        return fit

    def _larger_model(self, against: Any) -> Model:
        """Return the model of `against`, if this one is nested in it."""
        if not isinstance(against, HypothesisEstimator):
            raise ValueError(
                "against must be a fitted ConstrainedCovariance, MultiGroupCovariance or "
                f"ProportionalCovariance, not {type(against).__name__}."
            )
        against._check_testable()
        self._fingerprint.check_comparable(against._fingerprint, "This model and against")
        if not self._has_sample(against._sample):
            raise ValueError(
                "This model and against were fitted to different data: their groups differ."
            )
        model = against._model()
        if against.n_parameters_ < self.n_parameters_ or not contains(
            model, self._sample, self._point
        ):
            raise ValueError(
                f"This model ({self.n_parameters_} parameters) is not nested in against "
                f"({against.n_parameters_} parameters): it does not meet "
                f"{describe(against._state['constraints'])}. Call test on the smaller model, or "
                "use compare for models that are not nested."
            )
        return model

    def test(
        self,
        statistic: str = "lr",
        calibration: str = "auto",
        against: "HypothesisEstimator | None" = None,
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
            How the p-value is found. "auto" takes chi-square where the sample is large
            enough for it, and otherwise the bootstrap. "robust" does not assume normality.
        against : fitted estimator, default=None
            A larger model, fitted to the same data by the same method.
        n_resamples : int, default=999
            The number of draws for "bootstrap" and "robust".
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
        request = Request(statistic, calibration, n_resamples, random_state, n_jobs)
        request.check(X)
        self._check_testable()
        sample, constraints, null = self._sample, self._state["constraints"], self._as_fit()
        larger = None if against is None else self._larger_model(against)
        free = self._build([], (against or self)._state["centered"])
        alternative = self._fit_free(free, sample) if against is None else against._as_fit()
        df = alternative.n_parameters - null.n_parameters
        unrestricted = against is None or not against._state["constraints"]
        larger = free if unrestricted or larger is None else larger
        comparison = tests.Comparison(self._model(), larger, free, statistic, self._stopping, df)
        # Proportionality alone has a solver that takes a whole stack of draws at once.
        proportional = [type(each) for each in constraints] == [ProportionalCovariances]
        stacked = proportional and sample.complete and statistic == "lr" and unrestricted
        federer = tests.proportionality_statistic(sample.weights, self._stopping)

        def bootstrap() -> Simulator:
            if stacked:
                return tests.stacked_bootstrap(federer, sample, null.covariances)
            return tests.bootstrap(comparison, sample, null)

        def robust() -> Simulator:
            source = self._fit_free(free, sample._replace(restricted=False))
            resample = tests.row_resampler(
                self._rows_again(X, y, sample_weight), sample, source[:2], null[:2]
            )
            if stacked:
                return tests.stacked_resampling(federer, resample, null.covariances.size)
            return one_by_one(lambda generator: comparison.refitted(resample(generator), null))

        other = (
            "the unrestricted model" if against is None else describe(against._state["constraints"])
        )
        observed = (
            federer(sample.scatter) if stacked else comparison.observed(sample, null, alternative)
        )
        hypothesis = Hypothesis(
            f"{describe(constraints)} against {other}",
            float(observed),
            df,
            "the law of this statistic has no closed form under a general constraint",
            (_fewest_rows(sample), sample.shape[1]),
            bootstrap,
            robust,
        )
        return calibrate(hypothesis, request)


def _fewest_rows(sample: Sample) -> float:
    """Return the least number of rows in which a group has a pair of variables."""
    together: Array = sample.by_group(sample.counts[:, None, None] * outer(sample.observed))
    return float(np.min(together))
