"""Regression of repeated measures, with any constraint as the covariance of a subject's visits."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ..._base import all_or_nothing, fit_of
from ..._core.gaussian import log_likelihood
from ..._core.linalg import Array
from ..._core.repeated.subjects import Subjects
from ..._inference.calibration import Request, run_test
from ..._inference.result import TestResult
from ..._input.alerts import warn
from ..._input.designs.clusters import ClusterColumns, cluster_position
from ..._input.designs.long import Roles
from ..._input.designs.visits import read_long
from ..._input.parameters import check_option
from ..._input.table import Table, is_one_dimensional, require_target, to_pandas
from ...constraints._compile import Constraints, as_list
from ..regressor import ClusterRegressor
from .data import LongData
from .fit import RepeatedFit, fit_repeated


class RepeatedMeasuresGLM(ClusterRegressor[RepeatedFit]):
    """Linear regression of long data, in which a subject's visits have a structured covariance.

    This is the mixed model for repeated measures (MMRM) of clinical trials. Subjects are
    independent and may miss any visits, which is valid if they are missing at random.

    Parameters
    ----------
    constraints : Constraint, str, list of those, or None, default=None
        The structure of the covariance, as in `ConstrainedCovariance`; None leaves it free.
        Its variables are the `times_`, or with q responses the (time, response) pairs, time
        first. Lags count positions in `times_`; for distances use ``AR1(times=...)``.
    subject : str or int, default=None
        The column of X that holds the subject id, and is then no predictor. The ids can also
        be passed to `fit` as `groups`. With neither, each row is its own subject.
    time : str or int, default=None
        The column of X that holds the visit. Numbers and dates are sorted, a Categorical keeps
        its order, and text is put in natural order. Without it, a subject's rows are its
        visits in order. There may be up to 500 distinct times.
    formula : str, default=None
        The model for the mean, as the right-hand side of a formula such as
        ``"base + arm * C(visit)"``. By default every column but `subject` is a main effect.
    by : str or int, default=None
        A column of X, constant within subjects, whose levels each get a covariance of their
        own. A constraint, an `Equation` too, holds in each level, unless it compares groups.
        There may be up to 200 levels.
    method : {"reml", "ml"}, default="reml"
        The likelihood.
    missing : {"raise", "ml"}, default="raise"
        With "ml", NaN in y is a missed visit, as an absent row always is. That holds for
        either `method`.
    fit_intercept : bool, default=True
        Whether there is an intercept.
    tol : float, default=1e-8
        The fit stops when the next step, relative to the covariance, is shorter than this.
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
    coef_names_ : ndarray of shape (r,)
        The names of the slopes, such as "base" or "arm[TRT]:C(visit)[2]".
    times_ : ndarray of shape (n_times,)
        The times at which a response was observed, in order.
    covariance_ : ndarray of shape (n_times * q, n_times * q)
        The covariance of a subject's errors. Only without `by`.
    classes_ : ndarray of shape (k,)
        The sorted levels of `by`. Only with it.
    covariances_ : ndarray of shape (k, n_times * q, n_times * q)
        Their covariances. Only with `by`.
    log_likelihood_ : float
        The total log-likelihood, with constants; under REML the restricted one, as SAS and
        nlme define it.
    n_parameters_ : int
        The number of free parameters, those of the mean included.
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
    ConstrainedCovariance : The same structures for wide data with no predictors.
    LownerOrderedREML : Random effects, and random slopes in time.

    References
    ----------
    Jennrich, R. I. and Schluchter, M. D. (1986). Unbalanced repeated-measures models with
    structured covariance matrices. Biometrics 42, 805-820.

    Examples
    --------
    >>> from skcovcon import RepeatedMeasuresGLM
    >>> from skcovcon.datasets import make_trial
    >>> X, y = make_trial(400, effect=2.0)
    >>> formula = "base + arm * C(week)"
    >>> model = RepeatedMeasuresGLM("ar1", subject="id", time="week", formula=formula).fit(X, y)
    >>> table = model.marginal_means(["arm", "week"], versus={"arm": "control"})
    >>> table.loc[("treated", 4), "estimate"].round().item()
    2.0
    """

    _fit_type = RepeatedFit
    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        constraints: Constraints = None,
        *,
        subject: str | int | None = None,
        time: str | int | None = None,
        formula: str | None = None,
        by: str | int | None = None,
        method: str = "reml",
        missing: str = "raise",
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 500,
        verbose: bool = False,
    ) -> None:
        self.constraints = constraints
        self.subject = subject
        self.time = time
        self.formula = formula
        self.by = by
        self.method = method
        self.missing = missing
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit to one row for each subject and time, in any order if there is a `time`.

        Parameters
        ----------
        X : array-like, DataFrame or Dask collection of shape (n_samples, n_features)
            The predictors, and the columns that `subject`, `time` and `by` name.
        y : array-like of shape (n_samples,) or (n_samples, q)
            The responses.
        groups : array-like of shape (n_samples,), default=None
            The subject ids, if X does not hold them. Metadata routing requests them.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            stopping, constraints = self._begin(), as_list(self.constraints)
            check_option(self.method, "method", ("reml", "ml"))
            table, layout, plan = self._plan(X, y, "subject")
            roles, has_ids = self._roles(layout), layout.position is not None or groups is not None
            if not has_ids:
                warn(
                    "No subject id was given, so each row is its own subject. Pass subject= or "
                    "groups=."
                )
            reading = read_long(table, y, groups, roles, plan)
            options = {"roles": roles, "has_ids": has_ids, "flat": is_one_dimensional(y)}
            data = LongData.of(reading, self.method == "reml", **options)
            self._show(fit_repeated(constraints, data, stopping, reading.order_doubt))
        return self

    def _roles(self, layout: ClusterColumns) -> Roles:
        time = cluster_position(self.time, self._columns, "time")
        by = cluster_position(self.by, self._columns, "by")
        named = [each for each in (layout.position, time, by) if each is not None]
        if len(set(named)) < len(named):
            raise ValueError("subject, time and by must name different columns.")
        return Roles(layout, time, by)

    def _show(self, fit: RepeatedFit) -> None:
        self._hold(fit)
        for name in ("covariance_", "covariances_", "classes_"):  # An earlier fit may have others.
            vars(self).pop(name, None)
        named = fit.named(fit.coefficients.copy(), fit.covariances.copy())
        self.intercept_, self.coef_ = named.intercept, named.coef
        self.coef_names_ = np.fromiter(fit.data.coding.names, object)
        self.times_ = fit.data.times.copy()
        if fit.data.classes is None:
            self.covariance_ = named.covariance
        else:
            self.classes_, self.covariances_ = fit.data.classes.copy(), named.covariances

    def _long_table(self, X: Any) -> Table:
        """Return further rows, which unlike those of `predict` need their subjects and times."""
        X = to_pandas(X)
        fit_of(self).data.roles.check_present(X)
        return self._table(X)

    def predict_conditional(
        self,
        X: ArrayLike,
        X_observed: ArrayLike,
        y_observed: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        groups_observed: ArrayLike | None = None,
    ) -> Array:
        """Predict visits, given the observed visits of their subjects.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The visits to predict, at any of the `times_`; with no `time`, those that follow
            the observed ones. A subject with no observed visit gets `predict`.
        X_observed : array-like of shape (n_observed, n_features)
            The observed visits, which need not have been used in fitting.
        y_observed : array-like of shape (n_observed,) or (n_observed, q)
            Their responses.
        groups, groups_observed : array-like, default=None
            The subject ids of the two sets of rows, if X does not hold them.

        Returns
        -------
        ndarray of shape (n_samples, q), or (n_samples,) for a one-dimensional y
            The conditional means.
        """
        fit, table = fit_of(self), self._long_table(X)
        fit.record.check_bounded()
        require_target(self, y_observed, "the observed responses")
        given = self._long_table(X_observed), y_observed, groups_observed
        errors = fit.data.expected_errors(
            (table, groups), given, (fit.coefficients, fit.covariances)
        )
        return self._shaped(self._means(self._design(table)) + errors)

    def log_likelihood(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> float:
        """Return the total Gaussian log-likelihood of subjects under the fitted model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : array-like of shape (n_samples,) or (n_samples, q)
            The responses.
        groups : array-like of shape (n_samples,), default=None
            The subject ids, if X does not hold them.

        Returns
        -------
        float
            The total; for the training rows of an ML fit, `log_likelihood_`.
        """
        fit = fit_of(self)
        fit.record.check_bounded()
        require_target(self, y, "the responses")
        subjects = fit.data.subjects(self._long_table(X), y, groups, fit.coefficients)
        n_values = int(np.count_nonzero(~np.isnan(subjects.residuals)))
        return log_likelihood(subjects.deviance(fit.covariances), n_values)

    def standard_errors(
        self, *, robust: bool = False, X: Any = None, y: Any = None, groups: Any = None
    ) -> Bunch:
        """Return the large-sample standard errors of the estimates.

        Parameters
        ----------
        robust : bool, default=False
            If True, those of the coefficients are cluster-robust: they hold for any
            covariance, given many subjects. They need the training rows, and carry the factor
            G / (G - 1) for G subjects.
        X, y, groups : array-like, default=None
            The arguments of `fit`, for ``robust=True`` only.

        Returns
        -------
        Bunch
            ``intercept``, ``coef``, and ``covariance`` or ``covariances``, shaped like the
            attributes.
        """
        self._check_errors(robust, X)
        fit = self._fit
        subjects = self._again(X, y, groups, fit.data, fit.coefficients) if robust else None
        return fit.standard_errors(subjects)

    def _again(self, X: Any, y: Any, groups: Any, data: LongData, coefficients: Array) -> Subjects:
        require_target(self, y, "the responses")
        return data.subjects_again(self._long_table(X), y, groups, coefficients)

    def test(
        self,
        statistic: str = "lr",
        calibration: str = "auto",
        against: Any = None,
        n_resamples: int = 999,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        X: Any = None,
        y: Any = None,
        groups: Any = None,
    ) -> TestResult:
        """Test the covariance structure against the unstructured one, or against a larger fit.

        To test the model for the mean, use `anova` or `contrast`.

        Parameters
        ----------
        statistic : {"lr", "wald", "score"}, default="lr"
            The likelihood ratio, Wald's statistic, or the score.
        calibration : {"auto", "exact", "bootstrap", "chi2", "robust"}, default="auto"
            As in `ConstrainedCovariance.test`. An exact law needs complete data, and predictors
            that are constant within subjects with a coefficient for each time. "robust"
            resamples whole subjects.
        against : RepeatedMeasuresGLM, default=None
            A larger model, with the same data, formula and method. It may add `by`.
        n_resamples : int, default=999
            The number of draws in the result's ``null_distribution``.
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
        fit = fit_of(self)
        if not (against is None or isinstance(against, RepeatedMeasuresGLM)):
            raise ValueError(
                f"against must be a fitted RepeatedMeasuresGLM, not {type(against).__name__}."
            )
        larger = None if against is None else fit_of(against)
        read = partial(self._again, X, y, groups, (larger or fit).data)
        request = Request(statistic, calibration, n_resamples, random_state, n_jobs, X)
        return run_test(fit, request, lambda: fit.hypothesis(larger, statistic, read))
