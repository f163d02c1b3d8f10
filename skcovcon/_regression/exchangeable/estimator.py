"""Regression of several responses with block-exchangeable errors."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ..._base import all_or_nothing, fit_of
from ..._core.gaussian import log_likelihood
from ..._core.linalg import Array
from ..._core.mixed.climb.objective import evaluate
from ..._core.mixed.exchangeable import ClusterResiduals
from ..._core.mixed.likelihood.strata import Strata
from ..._core.mixed.likelihood.unbalanced import arrange
from ..._core.reduction import Cells
from ..._inference.calibration import Request, run_test
from ..._inference.result import TestResult
from ..._input.alerts import warn
from ..._input.designs.clusters import (
    CLUSTER,
    ClusteredRows,
    read_clusters,
    too_large_cluster,
)
from ..._input.labels import Labels, encode, positions
from ..._input.parameters import check_option
from ..._input.table import (
    is_one_dimensional,
    require_target,
)
from ..regressor import ClusterRegressor
from .data import ONE_CLUSTER, ClusterData, by_cluster
from .fit import ClusterFit, fit_clusters


class ExchangeableGLM(ClusterRegressor[ClusterFit]):
    """Linear regression of q responses, measured at exchangeable sites of each cluster.

    The errors of a row have one covariance, and any two rows of a cluster another, which
    may be negative. Clusters are independent, and may have any sizes.

    Parameters
    ----------
    cluster : str or int, default=None
        The column of X that holds the cluster id, and is then no predictor. The ids can
        also be passed to `fit` as `groups`. With neither, all rows form one cluster.
    formula : str, default=None
        The predictors, as the right-hand side of a formula in the columns of X, such as
        ``"age + arm * C(visit)"``; other columns are ignored. With None, each column is a
        main effect. Numbers are covariates; text and categoricals are factors.
    method : {"ml", "reml", "ols"}, default="ml"
        The true maximum of the likelihood or of the restricted likelihood, or Opheim and
        Roy's closed form: least squares, then the covariances of its residuals.
    fit_intercept : bool, default=True
        Whether there is an intercept.
    missing : {"raise", "ml"}, default="raise"
        With "ml", NaN in y is a value missing at random, and every observed value is used,
        under ML or REML.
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
    coef_names_ : ndarray of shape (r,)
        Their names, such as "age" or "arm[treated]".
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
    feature_names_in_ : ndarray of shape (n_features,)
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

    _fit_type = ClusterFit
    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        cluster: str | int | None = None,
        *,
        formula: str | None = None,
        method: str = "ml",
        fit_intercept: bool = True,
        missing: str = "raise",
        tol: float = 1e-8,
        max_iter: int = 500,
        verbose: bool = False,
    ) -> None:
        self.cluster = cluster
        self.formula = formula
        self.method = method
        self.fit_intercept = fit_intercept
        self.missing = missing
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
            table, layout, plan = self._plan(X, y, "cluster")
            coding, records = read_clusters(table, y, groups, layout, plan)
            data = ClusterData.of(records, coding, layout, is_one_dimensional(y))
            fit = fit_clusters(data, self.method, stopping)
            self._hold(fit)
            named = fit.named(fit.coefficients.copy(), fit.components.copy())
            self.intercept_, self.coef_ = named.intercept, named.coef
            self.coef_names_ = np.fromiter(coding.names, object)
            self.covariance_, self.cross_covariance_ = named.covariance, named.cross_covariance
            self.within_covariance_ = named.within_covariance
            if data.single:
                given = layout.position is not None or groups is not None
                hint = "" if given else "No cluster id was given; pass cluster= or groups=. "
                warn(f"{hint}Here {ONE_CLUSTER}; covariance_ and cross_covariance_ are NaN.")
        return self

    def _read(self, X: Any, y: Any, groups: Any) -> ClusteredRows:
        table = self._table(X)
        require_target(self, y, "the responses")
        return self._fit.data.read(table, y, groups)

    def _residuals(self, X: Any, y: Any, groups: Any) -> tuple[Array, Labels]:
        """Return the residuals, with NaN for a gap, and their clusters."""
        predictors, responses, clusters = self._read(X, y, groups)
        return responses - self._means(predictors), encode(clusters, CLUSTER)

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
        fit = fit_of(self)
        fit.record.check_bounded()
        if fit.data.single:
            raise ValueError(f"There is no conditional prediction, because {ONE_CLUSTER}.")
        residuals, (levels, observed) = self._residuals(X_observed, y_observed, groups_observed)
        table = self._table(X)
        predictors = self._design(table)
        wanted, codes = encode(fit.data.clusters(table, groups), CLUSTER)
        if len(wanted) and isinstance(wanted[0], str) != isinstance(levels[0], str):
            raise ValueError(
                "The cluster ids are text in one set of sites but not in the other. Use one type."
            )
        known, shifts = positions(wanted, levels)[codes], np.zeros((len(table), residuals.shape[1]))
        try:
            clusters = ClusterResiduals(residuals, observed, fit.components)
            shifts[known >= 0] = clusters.expected_errors(known[known >= 0])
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
        fit = fit_of(self)
        fit.record.check_bounded()
        residuals, (_, clusters) = self._residuals(X, y, groups)
        cells = by_cluster(residuals, 0, clusters)
        if fit.data.single and not cells.complete:
            raise ValueError(f"Missing responses need clusters, but {ONE_CLUSTER}.")
        data = (
            Strata.within(Cells(*cells[:3], cells.within[0]), 0)
            if fit.data.single
            else arrange(cells, 0)
        )
        deviance = float(evaluate(data, fit.components, restricted=False).deviance)
        if np.isinf(deviance):
            raise too_large_cluster()
        return log_likelihood(deviance, data.n_values(restricted=False).sum())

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
        self._check_errors(robust, X)
        fit = self._fit
        return fit.standard_errors(self._read(X, y, groups) if robust else None)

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
            Names or positions of columns of X, each with every term that it enters; or names
            of terms or coefficients. None means all predictors.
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
        data = fit_of(self).data
        tested = data.coding.positions(features, data.layout.columns)
        request = Request(statistic, calibration, n_resamples, random_state, n_jobs, X)
        return self._test(tested, request, y, groups)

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
        data = fit_of(self).data
        if not data.intercept:
            raise ValueError("There is no intercept to test: the fit had fit_intercept=False.")
        if data.single:
            raise ValueError(f"The intercept cannot be tested, because {ONE_CLUSTER}.")
        request = Request(statistic, calibration, n_resamples, random_state, n_jobs, X)
        return self._test(None, request, y, groups)

    def _test(self, features: Array | None, request: Request, y: Any, groups: Any) -> TestResult:
        fit, rows = self._fit, partial(self._read, request.X, y, groups)
        return run_test(fit, request, lambda: fit.hypothesis(features, request.statistic, rows))
