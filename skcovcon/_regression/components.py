"""Multivariate variance components that are never negative."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import all_or_nothing
from .._core.gaussian import log_likelihood
from .._core.mixed.components import fit_components
from .._core.mixed.data import MixedData
from .._core.mixed.elimination import Elimination, Solution
from .._core.mixed.regression import Regression, center
from .._core.outcome import NoMaximumError, Stopping
from .._core.reduction import Cells
from .._inference.fingerprint import regression_fingerprint
from .._input.design import check_not_confounded, checked_design, read_design
from .._input.diagnosis import check_components_exist, no_maximum, warn_if_collinear
from .._input.formula import RESIDUAL, design_frame, parse_formula
from .._input.mean_squares import read_mean_squares
from .._input.parameters import check_option
from .._input.table import header, register, require_target
from .components_fit import ComponentInference


class LownerOrderedREML(ComponentInference):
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
        are "f0", "f1", ...
    fixed : list of str, default=None
        Columns of y that are fixed effects. Numbers are covariates; anything else is a
        factor, coded against its first sorted level. There is always an intercept.
    method : {"reml", "ml"}, default="reml"
        The likelihood.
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
        The component of each term, ending in "residual".
    ranks_ : dict of str to int
        Their ranks. A rank below p means that the estimate is on the boundary.
    covariance_ : ndarray of shape (p, p)
        Their sum: the covariance of one row.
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

    _needs_y = True

    def __init__(
        self,
        terms: str | Sequence[str] = "crossed",
        *,
        fixed: Sequence[str | int] | None = None,
        method: str = "reml",
        tol: float = 1e-9,
        max_iter: int = 2000,
        verbose: bool = False,
    ) -> None:
        self.terms = terms
        self.fixed = fixed
        self.method = method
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
            require_target(self, y, "the factors of the design")
            table = register(self, X, reset=True)
            formula = parse_formula(design_frame(header(y)), self.terms, self.fixed)
            design, formula = checked_design(
                read_design(table, y, formula), formula, isinstance(self.terms, str)
            )
            cells, centers = center(design.cells)
            self._state.update(
                formula=formula._asdict(),
                cells=cells._asdict(),
                centers=centers,
                levels=design.levels,
                members=design.members,
            )
            self.coef_names_ = np.array(design.predictors, dtype=object)
            regression = self._regression()
            check_not_confounded(cells, regression.basis.combinations, list(formula.terms))
            warn_if_collinear(regression, design.predictors, "fixed effects")
            self._solve(regression, [*formula.terms, RESIDUAL], stopping)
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
            if self.method != "reml" or self.fixed:
                raise ValueError(
                    "Mean squares hold no information on the mean, so they allow only "
                    "method='reml' and no fixed effects."
                )
            strata, terms, names = read_mean_squares(mean_squares, dof, expected)
            self._register_names(names, strata.roots.shape[-1] - 1)
            self._state["strata"] = strata.fields()
            self.coef_names_ = np.array([], dtype=object)
            self._solve(self._regression(), terms, stopping)
        return self

    def _solve(
        self, regression: Regression[MixedData], terms: list[str], stopping: Stopping
    ) -> None:
        data, p, restricted = regression.data, regression.n_responses, self.method == "reml"
        check_components_exist(regression, self._columns)
        try:
            fit = fit_components(data, restricted, stopping)
        except NoMaximumError:
            raise no_maximum(
                "there are too few rows for these terms, which fit the responses or a combination "
                "of them exactly. Drop a term or a response"
            ) from None
        self.variance_components_ = dict(zip(terms, fit.components, strict=True))
        self.ranks_ = dict(zip(terms, fit.ranks.tolist(), strict=True))
        self.covariance_ = fit.components.sum(axis=0)
        coefficients = regression.coefficients(fit.coef)
        self.location_, self.coef_ = coefficients[0], coefficients[1:].T
        self._state["coef_covariance"] = fit.coef_covariance
        mean = self._state["centers"][-p:] if "centers" in self._state else np.zeros(p)
        self._record(
            regression.log_likelihood(fit.deviance, restricted),
            p * regression.rank + len(terms) * p * (p + 1) // 2,
            fit.verdict,
            regression_fingerprint(
                regression, restricted, data.n_rows, mean, regression.total_scatter()
            ),
        )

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
        check_is_fitted(self)
        table = register(self, X, reset=False)
        require_target(self, y, "the factors of the design")
        cells = read_design(
            table, y, self._formula("score"), sample_weight, self._state["levels"]
        ).cells
        cells = cells.transformed(np.vstack([-self.coef_.T, np.eye(self.n_features_in_)]))
        data = Elimination(cells._replace(means=cells.means - self.location_), 0)
        deviance = data.evaluate(self._components, restricted=False).deviance
        return log_likelihood(deviance, data.n_rows * self.n_features_in_) / data.n_rows

    def random_effects(self, term: str) -> pd.DataFrame:
        """Return the best linear unbiased predictions (BLUPs) of a term's effects.

        Parameters
        ----------
        term : str
            A random term.

        Returns
        -------
        DataFrame of shape (n_levels, p)
            Indexed by the term's levels; an interaction has a MultiIndex.
        """
        position = self._position(term, random=True)
        factors = self._formula("random_effects").terms[term]
        regression = Regression(
            Elimination(Cells(**self._state["cells"]), 1 + len(self.coef_names_)), None
        )
        effects = Solution(regression.data, self._components, restricted=False).effects(position)
        codes = self._state["members"][term].T
        labels = [self._state["levels"][name][at] for name, at in zip(factors, codes, strict=True)]
        index = pd.MultiIndex.from_arrays(labels, names=factors)
        return pd.DataFrame(
            effects, index if len(factors) > 1 else index.get_level_values(0), self._variables
        )
