"""Standard errors, tests and summaries of a fitted block-exchangeable regression."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._base import LikelihoodEstimator
from .._core.linalg import Array
from .._core.mixed.components import error_directions
from .._core.mixed.regression import Regression
from .._core.mixed.strata import Strata
from .._inference.calibration import Hypothesis, Request, calibrate
from .._inference.delta import delta_result, propagate
from .._inference.fingerprint import check_same_rows
from .._inference.resampling import Simulator
from .._inference.result import TestResult
from .._inference.summary import Estimates, axis_labels
from .._input.alerts import listing
from .._input.clusters import (
    CLUSTER,
    ClusteredRows,
    clustered_rows,
    feature_positions,
)
from .._input.labels import encode
from .._input.names import align
from .._input.table import as_table, header, names_of, register, require_target
from .exchangeable_tests import CoefficientTest, sandwich_covariance

ONE_CLUSTER = (
    "all rows form one cluster (Arnold's model), so the covariance between clusters, and "
    "with it the error of the intercept, cannot be estimated"
)
BOUNDED = (
    "The likelihood is unbounded, because few clusters have the largest size, and it has no "
    "interior maximum. The cross-covariance was kept positive semidefinite (PSD)."
)


class RegressionInference(LikelihoodEstimator):
    """What `ExchangeableGLM` infers from its fitted state."""

    coef_: Array
    intercept_: Array
    covariance_: Array
    cross_covariance_: Array
    within_covariance_: Array

    @property
    def _single(self) -> bool:
        return bool(self._state["sizes"][0] == 1)

    @property
    def _responses(self) -> pd.Index:
        return axis_labels(self._state["responses"], self._state["q"], "y")

    @property
    def _predictors(self) -> pd.Index:
        position = self._state["position"]
        return self._variables if position is None else self._variables.delete(position)

    def _regression(self) -> Regression[Strata]:
        centered = self._state["intercept"] and not self._single
        return Regression(
            Strata(**self._state["strata"]), self._state["centers"] if centered else None
        )

    def _named(self, coefficients: Array, components: Array) -> Bunch:
        """Arrange coefficients (..., n_fixed, q) and components as the attributes are."""
        centers, q = self._state["centers"], self._state["q"]
        r = len(centers) - q
        leading, slopes = np.split(coefficients, [coefficients.shape[-2] - r], axis=-2)
        intercept = leading.sum(axis=-2)
        if self._single and self._state["intercept"]:
            intercept = centers[r:] - centers[:r] @ slopes
        within = components[..., -1, :, :]
        cross = np.nan * within if self._single else components[..., 0, :, :]
        return Bunch(
            intercept=intercept[..., 0][()] if self._state["flat"] else intercept,
            coef=slopes[..., 0] if self._state["flat"] else slopes.mT,
            covariance=cross + within,
            cross_covariance=cross,
            within_covariance=within,
        )

    def _read(self, X: Any, y: Any, groups: Any) -> ClusteredRows:
        """Read rows for a fitted model, with named responses in the fitted order."""
        table = as_table(register(self, X, reset=False))
        require_target(self, y, "the responses")
        if not self._single and self._state["position"] is None and groups is None:
            raise ValueError("The model was fitted with groups=, so pass the cluster ids here too.")
        rows = clustered_rows(table, y, groups, self._state["position"])
        return rows._replace(responses=self._in_fitted_order(rows.responses, y))

    def _in_fitted_order(self, responses: Array, y: Any) -> Array:
        q = self._state["q"]
        if responses.shape[1] != q:
            raise ValueError(f"y has {responses.shape[1]} columns, but had {q} in fitting.")
        names = names_of(header(y)) if q > 1 else None
        return responses[:, align(names, self._state["responses"], q, "y")]

    def _rows_again(
        self, regression: Regression[Strata], X: Any, y: Any, groups: Any
    ) -> tuple[Array, Array]:
        """Read the training rows once more, in the solver's form, with their clusters."""
        if self._single:
            raise ValueError(f"Robust inference compares clusters, but {ONE_CLUSTER}.")
        predictors, responses, clusters = self._read(X, y, groups)
        rows, codes = (
            regression.standardized(np.hstack([predictors, responses])),
            encode(clusters, CLUSTER).codes,
        )
        check_same_rows(regression.data, rows, codes[:, None], self._state["components"])
        return rows, codes

    def _error_directions(
        self, regression: Regression[Strata], coef_covariance: Array
    ) -> tuple[Array, Array]:
        """Return independent changes of the coefficients, and of the components."""
        restricted = self._state["method"] == "reml"
        components = error_directions(regression.data, self._state["components"], restricted)
        return regression.error_directions(coef_covariance), components

    def standard_errors(
        self, *, robust: bool = False, X: Any = None, y: Any = None, groups: Any = None
    ) -> Bunch:
        """Return the large-sample standard errors of the estimates.

        Parameters
        ----------
        robust : bool, default=False
            If True, those of the coefficients are cluster-robust: they hold for any
            covariance within clusters, given many clusters. They need the training rows.
        X, y, groups : array-like, default=None
            The arguments of `fit`, for ``robust=True`` only.

        Returns
        -------
        Bunch
            ``intercept``, ``coef``, ``covariance``, ``cross_covariance`` and
            ``within_covariance``, shaped like the attributes. What a single cluster cannot
            estimate is NaN.
        """
        self._check_regular()
        if robust != (X is not None):
            raise ValueError(
                "robust=True needs the training rows, as X= and y=; nothing else does."
            )
        regression, covariance = self._regression(), self._state["coef_covariance"]
        if robust:
            fit = (self._state[name] for name in ("coef", "coef_covariance", "components"))
            rows = self._rows_again(regression, X, y, groups)
            covariance = sandwich_covariance(*rows, *fit, weighted=self._state["method"] != "ols")
        changes = self._named(*self._error_directions(regression, covariance))
        errors = Bunch(**{name: np.linalg.norm(each, axis=0) for name, each in changes.items()})
        if self._single and self._state["intercept"]:
            errors.intercept = errors.intercept * np.nan
        return errors

    def delta_method(
        self, fun: Callable[[Bunch], ArrayLike], confidence_level: float = 0.95
    ) -> Bunch:
        """Estimate a smooth function of the parameters, with its standard error.

        Parameters
        ----------
        fun : callable
            It gets a Bunch of ``intercept``, ``coef``, ``covariance``, ``cross_covariance``
            and ``within_covariance``, and returns a number or an array.
        confidence_level : float, default=0.95
            The coverage of the Wald interval.

        Returns
        -------
        Bunch
            ``estimate`` and ``standard_error``, in the shape that `fun` returns;
            ``confidence_interval``, a pair of those; and a ``note``, which says so if the
            fit is on a boundary, where the interval is NaN.
        """
        self._check_regular()
        regression, components = self._regression(), self._state["components"]
        coefficients = regression.coefficients(self._state["coef"])

        def function(flat: Array) -> ArrayLike:
            first, second = np.split(flat.copy(), [coefficients.size])
            named = self._named(first.reshape(coefficients.shape), second.reshape(components.shape))
            if self._single and self._state["intercept"]:
                named.intercept = named.intercept * np.nan
            return fun(named)

        point = np.concatenate([coefficients.ravel(), components.ravel()])
        changes = self._error_directions(regression, self._state["coef_covariance"])
        directions = block_diag(
            *(each.reshape(len(each), math.prod(each.shape[1:])) for each in changes)
        )
        errors = propagate(function, point, directions)[0]
        return delta_result(function(point), errors, confidence_level, self._state["bounded"])

    def test(
        self,
        features: Sequence[str | int] | str | int | None = None,
        statistic: str = "lr",
        calibration: str = "auto",
        n_resamples: int = 999,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        X: Any = None,
        y: Any = None,
        groups: Any = None,
    ) -> TestResult:
        """Test that the slopes of some predictors, or of all, are zero for every response.

        Parameters
        ----------
        features : list of str or int, default=None
            Names or positions of columns of X. None means all predictors.
        statistic : {"lr", "wald", "score"}, default="lr"
            The likelihood ratio and the score refit by ML, whatever the `method`.
        calibration : {"auto", "exact", "bootstrap", "chi2", "robust"}, default="auto"
            "exact" is Wilks' lambda, for equal clusters whose predictors vary purely
            between or purely within them. "auto" takes it if it can, then chi-square if
            there are enough clusters, and otherwise the bootstrap. "robust" flips the
            signs of whole clusters, and does not assume normality.
        n_resamples : int, default=999
            The number of draws for "bootstrap" and "robust".
        random_state : int, Generator, RandomState or None, default=0
            The seed of the draws.
        n_jobs : int, default=None
            The number of joblib workers. It does not change the result.
        X, y, groups : array-like, default=None
            The arguments of `fit`, for "robust" only.

        Returns
        -------
        TestResult
            With ``statistic``, ``df``, ``pvalue`` and the ``calibration`` that was used.
        """
        check_is_fitted(self)
        tested = feature_positions(features, list(self._predictors), list(self._variables))
        request = Request(statistic, calibration, n_resamples, random_state, n_jobs)
        return self._test(tested, request, X, y, groups)

    def test_intercept(
        self,
        statistic: str = "lr",
        calibration: str = "auto",
        n_resamples: int = 999,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        X: Any = None,
        y: Any = None,
        groups: Any = None,
    ) -> TestResult:
        """Test that the intercept is zero for every response, refitting the slopes.

        Parameters
        ----------
        statistic, calibration, n_resamples, random_state, n_jobs, X, y, groups
            As in `test`.

        Returns
        -------
        TestResult
            With ``statistic``, ``df``, ``pvalue`` and the ``calibration`` that was used.
        """
        check_is_fitted(self)
        if not self._state["intercept"]:
            raise ValueError("There is no intercept to test: the fit had fit_intercept=False.")
        if self._single:
            raise ValueError(f"The intercept cannot be tested, because {ONE_CLUSTER}.")
        return self._test(
            None, Request(statistic, calibration, n_resamples, random_state, n_jobs), X, y, groups
        )

    def _test(
        self, features: Array | None, request: Request, X: Any, y: Any, groups: Any
    ) -> TestResult:
        """Test the predictors at these positions, or with None the intercept."""
        request.check(X)
        self._check_testable()
        regression, q = self._regression(), self._state["q"]
        if features is None:
            words, (data, kept, tested) = "a zero intercept", regression.without_intercept()
        else:
            words = f"zero slopes for {listing('predictor', list(self._predictors[features]))}"
            data, kept, tested = regression.without_predictors(
                features + (regression.centers is not None)
            )
        test = CoefficientTest(
            data, kept, tested, self._state["method"], request.statistic, self._stopping
        )
        statistic = test.statistic() if tested.size else 0.0

        def robust() -> Simulator:
            rows, clusters = self._rows_again(regression, X, y, groups)
            rows[:, -q:] += self._state["centers"][-q:] * (features is None)
            return test.robust(rows, clusters)

        hypothesis = Hypothesis(
            f"{words} against the full model",
            statistic,
            q * tested.shape[1],
            test.exact(statistic),
            (data.n_rows if self._single else self._state["sizes"][0], q + regression.rank),
            test.bootstrap,
            robust,
        )
        return calibrate(hypothesis, request)

    def _estimates(self) -> dict[str, Estimates]:
        responses, bounded = self._responses, self._state["bounded"]
        square = [responses, responses]
        return {
            "covariance": Estimates(self.covariance_, square, symmetric=True, on_boundary=bounded),
            "cross_covariance": Estimates(
                self.cross_covariance_, square, symmetric=True, on_boundary=bounded
            ),
            "within_covariance": Estimates(self.within_covariance_, square, symmetric=True),
            "intercept": Estimates(self.intercept_, [responses]),
            "coef": Estimates(self.coef_, [responses, self._predictors]),
        }

    def _describe(self) -> tuple[str, dict[str, str], list[str]]:
        n_clusters, smallest, largest = self._state["sizes"]
        rows = f"{smallest:g}" + f" to {largest:g}" * (largest > smallest)
        sizes = {
            "Clusters": f"{n_clusters}, of {rows} rows",
            "Responses": str(self._state["q"]),
            "Predictors": str(len(self._predictors)),
        }
        notes = [f"Here {ONE_CLUSTER}."] * self._single + [BOUNDED] * self._state["bounded"]
        return "linear regression with block-exchangeable errors", sizes, notes
