"""Multivariate variance components that are never negative."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from ..._base import all_or_nothing, fit_of
from ..._core.gaussian import log_likelihood
from ..._core.linalg import Array
from ..._core.mixed.climb.objective import evaluate
from ..._core.mixed.likelihood.data import stacked_root
from ..._core.mixed.likelihood.records import Records
from ..._core.mixed.likelihood.unbalanced import arrange
from ..._core.mixed.regression import center
from ..._core.outcome import Stopping
from ..._inference.calibration import Request, run_test
from ..._inference.result import TestResult
from ..._input.designs.checks import checked_design
from ..._input.designs.design import read_design
from ..._input.designs.mean_squares import read_mean_squares
from ..._input.designs.pedigree import Pedigree
from ..._input.designs.terms import RESIDUAL
from ..._input.diagnosis import check_enough_rows
from ..._input.parameters import check_confidence, check_option
from ..._input.table import as_table, register, require_target
from ...constraints._compile import Constraints
from ..base import MeanModelEstimator
from .constraints import read_constraints
from .data import DesignData
from .fit import ComponentsFit, fit_design


class LownerOrderedREML(MeanModelEstimator[ComponentsFit]):
    """Variance components of several responses, each one positive semidefinite.

    Balanced designs are solved by Calvin and Dykstra's algorithm on the mean squares. Any
    other design gets the same exact likelihood, by block elimination.

    Parameters
    ----------
    terms : {"crossed", "nested", "factorial"} or list of str, default="crossed"
        The random terms, made of the columns of y that are not in `fixed`. "crossed" makes
        each a main effect. "nested" turns columns a, b into "a" and "a:b". "factorial"
        takes all interactions. A list such as ``["block", "block:gen"]`` may use any
        column. A shorthand drops a last term that equals the residual. Unnamed columns
        are "f0", "f1", ... A term such as ``"1 + days | subject"`` has random slopes; left
        of the bar is a formula.
    fixed : str or list of str, default=None
        The fixed effects, beside an intercept: the right-hand side of a formula in the
        columns of y, such as ``"age + sex * C(year)"``. In a list of columns, numbers are
        covariates, and anything else is a factor coded against its first sorted level.
    relationships : dict of str to DataFrame or Pedigree, default=None
        For any term, the matrix K such that its effects have covariance
        ``numpy.kron(K, component)``. A DataFrame is labelled by level, and may be singular
        or only one triangle. Levels without records get predicted effects too.
    constraints : dict of str to constraint, default=None
        For any term, or "residual", what its component must obey: a constraint, a shorthand
        such as "diagonal", or a list. Linear patterns (zeros, ties, blocks) and `Equation` apply.
    method : {"reml", "ml"}, default="reml"
        The likelihood.
    missing : {"raise", "ml"}, default="raise"
        With "ml", NaN in X is a value missing at random, and every observed value is used,
        under ML or REML.
    tol : float, default=1e-9
        The scale-free duality gap at which a balanced fit stops. Other fits stop when the
        next step is shorter than this many standard errors.
    max_iter : int, default=2000
        The most iterations.
    verbose : bool, default=False
        Whether to print each iteration.

    Attributes
    ----------
    variance_components_ : dict of str to ndarray of shape (p, p)
        The component of each term, ending in "residual". That of a term with q effects has
        order q * p: by effect, then by response.
    ranks_ : dict of str to int
        Their ranks. A rank below the order means that the estimate is on the boundary.
    covariance_ : ndarray of shape (p, p)
        Their sum: the covariance of one row, where the slopes' covariates are zero.
    location_ : ndarray of shape (p,)
        The intercept; zeros after `fit_mean_squares`.
    coef_ : ndarray of shape (p, r)
        The other fixed effects.
    coef_names_ : ndarray of shape (r,)
        Their names, such as "age" or "sex[male]".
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
    ExchangeableGLM : One level of clusters, whose correlation may be negative.

    Examples
    --------
    >>> from skcovcon import LownerOrderedREML
    >>> from skcovcon.datasets import load_patient_care
    >>> table = load_patient_care()
    >>> model = LownerOrderedREML().fit_mean_squares(table.mean_squares, table.dof, table.expected)
    >>> model.ranks_
    {'stratum': 1, 'hospital': 2, 'residual': 2}
    >>> model.variance_components_["stratum"].round(1)
    array([[512.2, 343.2],
           [343.2, 230. ]])
    """

    _fit_type = ComponentsFit

    def __init__(
        self,
        terms: str | Sequence[str] = "crossed",
        *,
        fixed: Sequence[str | int] | str | None = None,
        relationships: Mapping[str, pd.DataFrame | Pedigree] | None = None,
        constraints: Mapping[str, Constraints] | None = None,
        method: str = "reml",
        missing: str = "raise",
        tol: float = 1e-9,
        max_iter: int = 2000,
        verbose: bool = False,
    ) -> None:
        self.terms = terms
        self.fixed = fixed
        self.relationships = relationships
        self.constraints = constraints
        self.method = method
        self.missing = missing
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to rows.

        Parameters
        ----------
        X : array-like, DataFrame or Dask collection of shape (n_samples, p)
            The responses.
        y : array-like of shape (n_samples,) or (n_samples, n_columns)
            The design: the factors, and any fixed effects.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            stopping = self._begin()
            check_option(self.method, "method", ("reml", "ml"))
            check_option(self.missing, "missing", ("raise", "ml"))
            require_target(self, y, "the factors of the design")
            table = register(self, X, reset=True)
            arguments = self.terms, self.fixed, self.relationships, self.missing
            design = read_design(table, y, self._columns, *arguments)
            design = checked_design(design, shorthand=isinstance(self.terms, str))
            check_enough_rows(design.cells.counts.sum() - 1, self.n_features_in_)
            cells, centers = center(design.cells)
            design, terms = design._replace(cells=cells), [*design.members, RESIDUAL]
            self._solve(DesignData(self._labels, terms, design, centers), stopping)
        return self

    def fit_mean_squares(
        self,
        mean_squares: Mapping[str, ArrayLike],
        dof: Mapping[str, float],
        expected: Mapping[str, Mapping[str, float]],
    ) -> Self:
        """Fit by REML to the analysis-of-variance table of a balanced design.

        Parameters
        ----------
        mean_squares : dict of str to array-like of shape (p, p)
            The mean square of each term, and of "residual".
        dof : dict of str to int
            Their degrees of freedom.
        expected : dict of str to dict of str to float
            Each expected mean square, as the coefficients of the components in it, such
            as ``{"a": {"a": 4, "residual": 1}, "residual": {"residual": 1}}``.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            stopping = self._begin()
            if self.method != "reml" or self.fixed or self.relationships:
                raise ValueError(
                    "Mean squares hold no information on the mean or the levels, so they allow "
                    "only method='reml', and no fixed effects or relationships."
                )
            strata, terms, names = read_mean_squares(mean_squares, dof, expected)
            self._register_names(names, strata.roots.shape[-1] - 1)
            self._solve(DesignData(self._labels, terms, strata=strata), stopping)
        return self

    def _solve(self, data: DesignData, stopping: Stopping) -> None:
        data = replace(data, constraints=read_constraints(self.constraints, data.terms))
        fit = fit_design(data, self.method, stopping)
        self._hold(fit)
        (self.variance_components_,) = fit.arguments(fit.point.copy())
        self.ranks_ = dict(zip(data.terms, fit.ranks.tolist(), strict=True))
        self.covariance_ = data.at_zero(fit.components).sum(axis=0)
        self.location_, self.coef_ = fit.coefficients[0].copy(), fit.coefficients[1:].T.copy()
        self.coef_names_ = np.array(data.predictors, dtype=object)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the joint Gaussian log-likelihood of rows, divided by their number.

        The random effects are integrated out, so the rows may have any levels, seen in
        fitting or not; rows that share a level are correlated.

        Parameters
        ----------
        X : array-like of shape (n_samples, p)
            The responses.
        y : array-like of shape (n_samples,) or (n_samples, n_columns)
            The design.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights: a weight of 2 counts a row twice.

        Returns
        -------
        float
            The log-likelihood per row.
        """
        fit, table = fit_of(self), register(self, X, reset=False)
        require_target(self, y, "the factors of the design")
        cells = fit.data.of_rows("score").read(table, y, sample_weight).cells
        cells = cells.transformed(np.vstack([-self.coef_.T, np.eye(self.n_features_in_)]))
        data = arrange(
            cells.with_columns(cells.means - self.location_, stacked_root(cells.within)), 0
        )
        deviance = float(evaluate(data, fit.components, restricted=False).deviance)
        return log_likelihood(deviance, data.n_values(restricted=False).sum()) / data.n_rows

    def random_effects(self, term: str) -> pd.DataFrame:
        """Return the best linear unbiased predictions (BLUPs) of a term's effects.

        Parameters
        ----------
        term : str
            A random term.

        Returns
        -------
        DataFrame of shape (n_levels, p), or (n_levels, q * p) with slopes
            Indexed by the term's levels, which include relatives without records. An
            interaction has a MultiIndex, and so have the columns of a term with slopes.
        """
        return fit_of(self).predicted(term).effects()

    def prediction_errors(self, term: str) -> pd.DataFrame:
        """Return the root of the error variance of each prediction in `random_effects`.

        It allows for the estimated fixed effects, and takes the components as known.

        Parameters
        ----------
        term : str
            A random term.

        Returns
        -------
        DataFrame
            In the shape of `random_effects`.

        Examples
        --------
        >>> from skcovcon import LownerOrderedREML, datasets
        >>> model = LownerOrderedREML("nested").fit(*datasets.make_variance_components())
        >>> model.prediction_errors("a").shape == model.random_effects("a").shape
        True
        """
        return fit_of(self).predicted(term).errors()

    def predict_responses(self, y: ArrayLike) -> Array:
        """Return the fixed effects plus the predicted random ones, for rows of a design.

        Parameters
        ----------
        y : array-like of shape (n_samples,) or (n_samples, n_columns)
            The design, as in `fit`. A level of a random term that is neither in the fitted
            rows nor in the term's relationships has effect zero.

        Returns
        -------
        ndarray of shape (n_samples, p)
            The fitted values.

        Examples
        --------
        >>> from skcovcon import LownerOrderedREML, datasets
        >>> X, design = datasets.make_variance_components()
        >>> LownerOrderedREML("nested").fit(X, design).predict_responses(design[:3]).shape
        (3, 2)
        """
        return fit_of(self).predict_responses(y)

    def variance_ratio(self, term: str, confidence_level: float | None = None) -> pd.DataFrame:
        """Return a term's share of each response's variance: a heritability or an ICC.

        Parameters
        ----------
        term : str
            A term, or "residual".
        confidence_level : float, default=None
            The coverage of a small-sample interval, which is exact in a balanced one-way design.

        Returns
        -------
        DataFrame of shape (p, 2) or (p, 4)
            The ``estimate`` and its ``standard_error``, indexed by response; given a level,
            also ``lower`` and ``upper``.

        Examples
        --------
        >>> from skcovcon import LownerOrderedREML, datasets
        >>> model = LownerOrderedREML("nested").fit(*datasets.make_variance_components())
        >>> list(model.variance_ratio("a", confidence_level=0.95))
        ['estimate', 'standard_error', 'lower', 'upper']
        """
        level = None if confidence_level is None else check_confidence(confidence_level)
        return fit_of(self).variance_ratio(term, level)

    def correlations(self, term: str, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the correlations within a term's component, such as genetic correlations.

        Parameters
        ----------
        term : str
            A term, or "residual".
        confidence_level : float, default=0.95
            The coverage of the small-sample intervals.

        Returns
        -------
        DataFrame of shape (p * (p - 1) / 2, 4)
            ``estimate``, ``standard_error``, ``lower`` and ``upper``, indexed by pair. Where a
            variance is zero the estimate is NaN, with a warning.

        Examples
        --------
        >>> from skcovcon import LownerOrderedREML, datasets
        >>> model = LownerOrderedREML("nested").fit(*datasets.make_variance_components())
        >>> list(model.correlations("a").index)
        [('y0', 'y1')]
        """
        return fit_of(self).correlations(term, check_confidence(confidence_level))

    def test(
        self,
        term: str | None = None,
        statistic: str = "lr",
        calibration: str = "auto",
        n_resamples: int = 999,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        against: "LownerOrderedREML | None" = None,
        X: Any = None,
        y: Any = None,
    ) -> TestResult:
        """Test that a term's component is zero, or this model against a larger one.

        A null with a zero variance lies on the boundary, where chi-square is refused.

        Parameters
        ----------
        term : str, default=None
            A random term. Give either this or `against`.
        statistic : {"lr"}, default="lr"
            The likelihood ratio.
        calibration : {"auto", "exact", "chibar", "chi2", "bootstrap", "robust"}, default="auto"
            "exact" is the F test, for one response in a balanced design. "auto" takes it if
            it can. With many levels it takes the large-sample law: chi-bar-square for a zero
            variance, and chi-square for other constraints. Otherwise it takes the bootstrap.
            "robust" does not assume normality.
        n_resamples : int, default=999
            The number of draws for "bootstrap" and "robust".
        random_state : int, Generator, RandomState or None, default=0
            The seed of the draws.
        n_jobs : int, default=None
            The number of joblib workers. It does not change the result.
        against : LownerOrderedREML, default=None
            A fit to the same rows, with the same fixed effects and method, that has more
            terms, more slopes or fewer constraints.
        X : array-like of shape (n_samples, p), default=None
            The training responses, for "robust" only.
        y : array-like of shape (n_samples,) or (n_samples, n_columns), default=None
            Their design.

        Returns
        -------
        TestResult
            With ``statistic``, ``pvalue`` and ``calibration``. Its ``df`` counts the
            parameters that the null removes; on the boundary it sets no chi-square law.
        """
        fit = fit_of(self)
        if (term is None) == (against is None):
            raise ValueError("Give either the term to test, or a larger model as against=.")
        if not (against is None or isinstance(against, LownerOrderedREML)):
            raise ValueError(
                f"against must be a fitted LownerOrderedREML, not {type(against).__name__}."
            )
        larger = fit if against is None else fit_of(against)

        def rows() -> Records:
            require_target(self, y, "the factors of the design")
            return larger.data.rows_again(as_table(register(self, X, reset=False)), y)

        request = Request(statistic, calibration, n_resamples, random_state, n_jobs, X)
        if term is not None:
            return run_test(fit, request, lambda: fit.hypothesis(term, rows), boundary=True)
        check_option(statistic, "statistic", ("lr",))
        boundary = bool(larger.data.orders.sum() > fit.data.orders.sum())
        return run_test(fit, request, lambda: larger.hypothesis_of(fit, rows), boundary=boundary)

    def __sklearn_tags__(self) -> Tags:
        """Allow NaN in X if it stands for a missing response."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "ml"
        return tags
