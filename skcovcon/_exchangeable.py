"""Regression of several responses with block-exchangeable errors."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from ._base import LikelihoodEstimator, all_or_nothing
from ._core.components import ComponentFit, error_directions
from ._core.exchangeable import conditional_shifts, exact_fit, fit_exchangeable
from ._core.gaussian import log_likelihood
from ._core.linalg import Array
from ._core.outcome import NoMaximumError, Stopping
from ._core.reduction import Cells, reduce_cells
from ._core.regression import Regression, center
from ._core.strata import Strata
from ._inference.calibration import Hypothesis, Request, calibrate
from ._inference.delta import delta_result, propagate
from ._inference.fingerprint import check_same_rows, regression_fingerprint
from ._inference.regression_tests import CoefficientTest, sandwich_covariance
from ._inference.resampling import Simulator
from ._inference.result import TestResult
from ._inference.summary import Estimates
from ._input.alerts import listing, warn
from ._input.clusters import (
    CLUSTER,
    ClusteredRows,
    cluster_position,
    clustered_rows,
    exact_fit_reason,
    feature_positions,
    read_clusters,
    read_predictors,
    too_few_clusters,
    too_large_cluster,
)
from ._input.diagnosis import warn_if_collinear
from ._input.labels import encode, positions, warn_of_lookalikes
from ._input.moments import align
from ._input.parameters import check_option
from ._input.table import as_table, header, is_one_dimensional, names_of, register, require_target

_ONE_CLUSTER = (
    "all rows form one cluster (Arnold's model), so the covariance between clusters, and "
    "with it the error of the intercept, cannot be estimated"
)
_BOUNDED = (
    "The likelihood is unbounded, because few clusters have the largest size, and it has no "
    "interior maximum. The cross-covariance was kept positive semidefinite (PSD)."
)


class ExchangeableGLM(MultiOutputMixin, RegressorMixin, LikelihoodEstimator):
    """Linear regression of q responses, measured at exchangeable sites of each cluster.

    The errors of a row have one covariance, and any two rows of a cluster another, which
    may be negative. Clusters are independent, and may have any sizes.

    Parameters
    ----------
    cluster : str or int, default=None
        The column of X that holds the cluster id, and is then no predictor. The ids can
        also be passed to `fit` as `groups`. With neither, all rows form one cluster.
    method : {"ml", "reml", "ols"}, default="ml"
        The true maximum of the likelihood or of the restricted likelihood, or Opheim and
        Roy's closed form: least squares, then the covariances of its residuals.
    fit_intercept : bool, default=True
        Whether there is an intercept.
    tol : float, default=1e-8
        The fit stops when the next step is shorter than this many standard errors.
    max_iter : int, default=500
        The most iterations from any one start.
    verbose : bool, default=False
        Whether to print each iteration.

    Attributes
    ----------
    coef_ : ndarray of shape (q, r), or (r,) for a one-dimensional y
        The slopes; of minimum norm if the predictors are collinear.
    intercept_ : ndarray of shape (q,), or float
        The intercepts.
    covariance_ : ndarray of shape (q, q)
        The covariance of one row. NaN for a single cluster.
    cross_covariance_ : ndarray of shape (q, q)
        The covariance between two rows of a cluster. NaN for a single cluster.
    within_covariance_ : ndarray of shape (q, q)
        Their difference.
    log_likelihood_ : float
        The total log-likelihood, with constants; under REML the restricted one.
    n_parameters_ : int
        The number of free parameters, those of the means included.
    aic_, bic_ : float
        Information criteria; smaller is better.
    n_iter_ : int
        The number of iterations.
    converged_ : bool
        Whether the optimality conditions hold to `tol`.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they had any.

    See Also
    --------
    LownerOrderedREML : Several nested or crossed random terms.

    Notes
    -----
    For a single cluster, the likelihood is that of the contrasts between its rows.

    Examples
    --------
    >>> from skcovcon import ExchangeableGLM
    >>> from skcovcon.datasets import make_exchangeable
    >>> X, y = make_exchangeable(coef=[[2.0, 0.0], [-1.0, 0.0]], n_clusters=200, random_state=0)
    >>> model = ExchangeableGLM(cluster="cluster").fit(X, y)
    >>> model.coef_[:, 0].round()
    array([ 2., -1.])
    >>> model.test(["x0"]).pvalue < 0.001
    True
    """

    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        cluster: str | int | None = None,
        *,
        method: str = "ml",
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 500,
        verbose: bool = False,
    ) -> None:
        self.cluster = cluster
        self.method = method
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit to one row for each site, in any order.

        Parameters
        ----------
        X : array-like, DataFrame or Dask collection of shape (n_samples, n_features)
            The predictors, and the `cluster` column if there is one.
        y : array-like of shape (n_samples,) or (n_samples, q)
            The responses.
        groups : array-like of shape (n_samples,), default=None
            The cluster ids, if X does not hold them. Metadata routing requests them.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            stopping = self._begin()
            check_option(self.method, "method", ("ml", "reml", "ols"))
            check_option(self.fit_intercept, "fit_intercept", (False, True))
            require_target(self, y, "the responses")
            table = register(self, X, reset=True)
            position = cluster_position(self.cluster, self._columns)
            levels, cells = read_clusters(table, y, groups, position)
            warn_of_lookalikes(levels[CLUSTER], "the cluster id")
            self._state.update(
                position=position,
                responses=names_of(header(y)),
                q=header(y).shape[1],
                flat=is_one_dimensional(y),
                intercept=bool(self.fit_intercept),
                sizes=(len(cells.counts), float(cells.counts.min()), float(cells.counts.max())),
            )
            self._fit_cells(cells, stopping)
            if self._single:
                forgotten = "No cluster id was given; pass cluster= or groups=. " * (
                    position is None and groups is None
                )
                warn(f"{forgotten}Here {_ONE_CLUSTER}; covariance_ and cross_covariance_ are NaN.")
        return self

    def _fit_cells(self, cells: Cells, stopping: Stopping) -> None:
        (centered, centers), q = center(cells), self._state["q"]
        r, restricted = len(centers) - q, self.method == "reml"
        if self._single:  # Only the contrasts between its rows have a covariance to estimate.
            strata = Strata.within(cells, r)
        else:
            strata = (
                Strata.one_way(centered, r + 1) if self.fit_intercept else Strata.one_way(cells, r)
            )
        self._state.update(strata=strata.fields(), centers=centers)
        regression = self._regression()
        fit = self._solve(regression, stopping)
        self._state.update(
            coef=fit.coef, coef_covariance=fit.coef_covariance, components=fit.components
        )
        named = self._named(regression.coefficients(fit.coef), fit.components)
        self.intercept_, self.coef_ = named.intercept, named.coef
        self.covariance_, self.cross_covariance_ = named.covariance, named.cross_covariance
        self.within_covariance_ = named.within_covariance

        totals = centered.root()[1:, r + 1 :]
        fingerprint = regression_fingerprint(
            regression, restricted, cells.counts.sum(), centers[r:], totals.T @ totals
        )
        if self._single and not restricted:
            fingerprint = fingerprint._replace(mean_model=np.ones(2 + q))
        n_parameters = q * regression.rank + len(fit.components) * q * (q + 1) // 2
        self._record(
            regression.log_likelihood(fit.deviance, restricted),
            n_parameters,
            fit.convergence,
            fingerprint,
        )

    def _solve(self, regression: Regression[Strata], stopping: Stopping) -> ComponentFit:
        data, q = regression.data, regression.n_responses
        reason = exact_fit_reason(regression, list(self._state["responses"] or range(q)))
        warn_if_collinear(regression, "predictors")
        self._state["bounded"] = False
        if reason:
            self._state["degenerate"] = reason
            warn(f"The likelihood has no maximum, because {reason}. The fit is least squares.")
            return exact_fit(data)
        n_clusters, smallest, largest = self._state["sizes"]
        try:
            fit, self._state["bounded"] = fit_exchangeable(data, self.method, stopping)
        except NoMaximumError:
            raise too_few_clusters(n_clusters, q) from None
        if self._state["bounded"]:
            if smallest == largest:
                raise too_few_clusters(n_clusters, q)
            warn(_BOUNDED)
        return fit

    @property
    def _single(self) -> bool:
        return bool(self._state["sizes"][0] == 1)

    @property
    def _responses(self) -> pd.Index:
        return pd.Index(
            self._state["responses"] or [f"y{each}" for each in range(self._state["q"])]
        )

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

    def _means(self, predictors: Array) -> Array:
        """Return the (n, q) population means."""
        return np.asarray(predictors @ np.atleast_2d(self.coef_).T + self.intercept_)

    def _shaped(self, responses: Array) -> Array:
        return responses[:, 0] if self._state["flat"] else responses

    def _read(self, X: Any, y: Any, groups: Any) -> ClusteredRows:
        """Read rows for a fitted model, with named responses in the fitted order."""
        table = as_table(register(self, X, reset=False))
        require_target(self, y, "the responses")
        if not self._single and self._state["position"] is None and groups is None:
            raise ValueError("The model was fitted with groups=, so pass the cluster ids here too.")
        rows, q = clustered_rows(table, y, groups, self._state["position"]), self._state["q"]
        if rows.responses.shape[1] != q:
            raise ValueError(f"y has {rows.responses.shape[1]} columns, but had {q} in fitting.")
        order = align(names_of(header(y)), self._state["responses"], q, "y")
        return rows._replace(responses=rows.responses[:, order])

    def _residual_cells(self, X: Any, y: Any, groups: Any) -> tuple[Array, Cells]:
        """Return the clusters' labels, and the residuals reduced to them."""
        predictors, responses, clusters = self._read(X, y, groups)
        levels, codes = encode(clusters, CLUSTER)
        return levels, reduce_cells(responses - self._means(predictors), codes[:, None])

    def predict(self, X: ArrayLike) -> Array:
        """Predict the population mean, which does not depend on the cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in `fit`; the values of a `cluster` column are not used.

        Returns
        -------
        ndarray of shape (n_samples, q), or (n_samples,) for a one-dimensional y
            The predictions.
        """
        check_is_fitted(self)
        table = as_table(register(self, X, reset=False))
        return self._shaped(self._means(read_predictors(table, self._state["position"])))

    def predict_conditional(
        self,
        X: ArrayLike,
        X_observed: ArrayLike,
        y_observed: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        groups_observed: ArrayLike | None = None,
    ) -> Array:
        """Predict further sites, given the observed sites of their clusters.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The sites to predict. One whose cluster has no observed site gets `predict`.
        X_observed : array-like of shape (n_observed, n_features)
            The observed sites, which need not have been used in fitting.
        y_observed : array-like of shape (n_observed,) or (n_observed, q)
            Their responses.
        groups, groups_observed : array-like, default=None
            The cluster ids of the two sets of sites, if X does not hold them.

        Returns
        -------
        ndarray of shape (n_samples, q), or (n_samples,) for a one-dimensional y
            The conditional means.
        """
        self._check_regular()
        if self._single:
            raise ValueError(f"There is no conditional prediction, because {_ONE_CLUSTER}.")
        levels, cells = self._residual_cells(X_observed, y_observed, groups_observed)
        predictors, _, clusters = self._read(
            X, np.zeros((len(as_table(X)), self._state["q"])), groups
        )
        wanted, codes = encode(clusters, CLUSTER)
        known = positions(wanted, levels)[codes]
        try:
            shifts = conditional_shifts(
                cells.means[known], cells.counts[known] * (known >= 0), self._state["components"]
            )
        except np.linalg.LinAlgError:
            raise too_large_cluster() from None
        return self._shaped(self._means(predictors) + shifts)

    def log_likelihood(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> float:
        """Return the total Gaussian log-likelihood of clusters under the fitted model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The predictors, and the `cluster` column if there is one.
        y : array-like of shape (n_samples,) or (n_samples, q)
            The responses.
        groups : array-like of shape (n_samples,), default=None
            The cluster ids, if X does not hold them.

        Returns
        -------
        float
            The total, as in `log_likelihood_`. After a fit to a single cluster it is that
            of the contrasts within clusters.
        """
        self._check_regular()
        cells = self._residual_cells(X, y, groups)[1]
        strata = Strata.within(cells, 0) if self._single else Strata.one_way(cells, 0)
        try:
            deviance = strata.evaluate(self._state["components"], restricted=False).deviance
        except np.linalg.LinAlgError:
            raise too_large_cluster() from None
        return log_likelihood(deviance, strata.n_rows * self._state["q"])

    def _rows_again(
        self, regression: Regression[Strata], X: Any, y: Any, groups: Any
    ) -> tuple[Array, Array]:
        """Read the training rows once more, in the solver's form, with their clusters."""
        if self._single:
            raise ValueError(f"Robust inference compares clusters, but {_ONE_CLUSTER}.")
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
            raise ValueError(f"The intercept cannot be tested, because {_ONE_CLUSTER}.")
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
        sizes = {
            "Clusters": f"{n_clusters}, of {smallest:g}{f' to {largest:g}' * (largest > smallest)} rows",
            "Responses": str(self._state["q"]),
            "Predictors": str(len(self._predictors)),
        }
        notes = [f"Here {_ONE_CLUSTER}."] * self._single + [_BOUNDED] * self._state["bounded"]
        return "linear regression with block-exchangeable errors", sizes, notes
