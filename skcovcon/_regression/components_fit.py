"""Standard errors, tests and summaries of fitted variance components."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._base import LikelihoodEstimator
from .._core.linalg import Array, diagonal
from .._core.mixed.components import error_directions
from .._core.mixed.data import MixedData
from .._core.mixed.elimination import arrange
from .._core.mixed.regression import Regression
from .._core.mixed.strata import Strata
from .._core.reduction import Cells
from .._inference.calibration import Hypothesis, Request, calibrate
from .._inference.delta import delta_result, propagate
from .._inference.fingerprint import check_same_rows
from .._inference.resampling import Simulator
from .._inference.result import TestResult
from .._inference.summary import Estimates
from .._input.alerts import listing, quote
from .._input.design import read_design_rows
from .._input.formula import Formula
from .._input.table import as_table, register, require_target
from .components_tests import ComponentTest


class ComponentInference(LikelihoodEstimator):
    """What `LownerOrderedREML` infers from its fitted state."""

    variance_components_: dict[str, Array]
    ranks_: dict[str, int]
    covariance_: Array
    location_: Array
    coef_: Array
    coef_names_: Array

    def _regression(self) -> Regression[MixedData]:
        if "strata" in self._state:
            return Regression(Strata(**self._state["strata"]), np.zeros(self.n_features_in_))
        data = arrange(Cells(**self._state["cells"]), 1 + len(self.coef_names_))
        return Regression(data, self._state["centers"])

    @property
    def _components(self) -> Array:
        return np.array(list(self.variance_components_.values()))

    @property
    def _deficient(self) -> Array:
        return np.array([rank < self.n_features_in_ for rank in self.ranks_.values()])

    def _position(self, term: str, *, random: bool) -> int:
        check_is_fitted(self)
        terms = list(self.variance_components_)[: -1 if random else None]
        if term not in terms:
            raise ValueError(
                f"Unknown term {quote(term)}: choose among the {listing('term', terms)}."
            )
        return terms.index(term)

    def _formula(self, purpose: str) -> Formula:
        if "formula" not in self._state:
            raise ValueError(f"{purpose} needs a fit to rows; mean squares hold no design or mean.")
        return Formula(**self._state["formula"])

    def _error_directions(self, regression: Regression[MixedData]) -> Array:
        return error_directions(regression.data, self._components, self._state["method"] == "reml")

    def standard_errors(self) -> Bunch:
        """Return the large-sample standard errors, from the expected information.

        For a component on the boundary they are only a guide to size.

        Returns
        -------
        Bunch
            ``location`` (p,), ``coef`` (p, r), ``variance_components`` (a dict by term of
            (p, p) arrays) and ``covariance`` (p, p). After `fit_mean_squares` there is no
            ``location`` or ``coef``.
        """
        self._check_regular()
        regression = self._regression()
        directions, errors = self._error_directions(regression), Bunch()
        if "cells" in self._state:
            fixed = np.linalg.norm(
                regression.error_directions(self._state["coef_covariance"]), axis=0
            )
            errors.update(location=fixed[0], coef=fixed[1:].T)
        errors.variance_components = dict(
            zip(self.ranks_, np.linalg.norm(directions, axis=0), strict=True)
        )
        errors.covariance = np.linalg.norm(directions.sum(axis=1), axis=0)
        return errors

    def delta_method(
        self, fun: Callable[[dict[str, Array]], ArrayLike], confidence_level: float = 0.95
    ) -> Bunch:
        """Estimate a smooth function of the components, with its standard error.

        Parameters
        ----------
        fun : callable
            It gets a dict like `variance_components_`, and returns a number or an array.
        confidence_level : float, default=0.95
            The coverage of the Wald interval.

        Returns
        -------
        Bunch
            ``estimate`` and ``standard_error``, in the shape that `fun` returns;
            ``confidence_interval``, a pair of those; and a ``note``. A value that depends
            on a component on the boundary has a NaN interval, and the note says so.
        """
        self._check_regular()
        components, directions = self._components, self._error_directions(self._regression())

        def function(flat: Array) -> ArrayLike:
            return fun(dict(zip(self.ranks_, flat.reshape(components.shape).copy(), strict=True)))

        point = components.ravel()
        errors, equations = propagate(function, point, directions.reshape(len(directions), -1))
        at_boundary = (
            np.tensordot(np.cos(np.arange(len(directions))), directions, 1)
            * self._deficient[:, None, None]
        )
        affected = equations.slopes(point, at_boundary.reshape(1, -1))[:, 0] != 0
        return delta_result(function(point), errors, confidence_level, affected)

    def variance_ratio(self, term: str) -> pd.DataFrame:
        """Return a term's share of each response's variance: its intraclass correlation.

        Parameters
        ----------
        term : str
            A term, or "residual".

        Returns
        -------
        DataFrame of shape (p, 2)
            The ``estimate`` and its ``standard_error``, indexed by response.
        """
        position = self._position(term, random=False)
        total = diagonal(self.covariance_)
        share = diagonal(self._components[position]) / total
        changes = diagonal(self._error_directions(self._regression()))
        errors = np.linalg.norm(changes[:, position] - share * changes.sum(axis=1), axis=0) / total
        return pd.DataFrame({"estimate": share, "standard_error": errors}, self._variables)

    def test(
        self,
        term: str,
        statistic: str = "lr",
        calibration: str = "auto",
        n_resamples: int = 999,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        X: Any = None,
        y: Any = None,
    ) -> TestResult:
        """Test that a term's component is zero.

        The null lies on the boundary, so chi-square does not apply, and is refused.

        Parameters
        ----------
        term : str
            A random term.
        statistic : {"lr"}, default="lr"
            The likelihood ratio.
        calibration : {"auto", "exact", "bootstrap", "robust"}, default="auto"
            "exact" is the F test, for one response in a balanced design. "auto" takes it
            if it can, and otherwise the bootstrap. "robust" does not assume normality.
        n_resamples : int, default=999
            The number of draws for "bootstrap" and "robust".
        random_state : int, Generator, RandomState or None, default=0
            The seed of the draws.
        n_jobs : int, default=None
            The number of joblib workers. It does not change the result.
        X : array-like of shape (n_samples, p), default=None
            The training responses, for "robust" only.
        y : array-like of shape (n_samples,) or (n_samples, n_columns), default=None
            Their design.

        Returns
        -------
        TestResult
            With ``statistic``, ``pvalue`` and ``calibration``. Its ``df`` counts the
            component's entries, and sets no chi-square law.
        """
        request = Request(statistic, calibration, n_resamples, random_state, n_jobs)
        request.check(X, boundary=True)
        position, p = self._position(term, random=True), self.n_features_in_
        self._check_testable()
        regression = self._regression()
        test = ComponentTest(
            regression.data, position, self._state["method"] == "reml", self._stopping
        )

        def robust() -> Simulator:
            table, formula = (
                as_table(register(self, X, reset=False)),
                self._formula("calibration='robust'"),
            )
            require_target(self, y, "the factors of the design")
            values, codes = read_design_rows(table, y, formula, self._state["levels"])
            rows = regression.standardized(values)
            check_same_rows(regression.data, rows, codes, self._components)
            return test.robust(rows, codes)

        hypothesis = Hypothesis(
            f"a zero component for {quote(term)} against a positive semidefinite one",
            test.statistic,
            p * (p + 1) // 2,
            test.exact(),
            None,
            test.bootstrap,
            robust,
        )
        return calibrate(hypothesis, request)

    def _estimates(self) -> dict[str, Estimates]:
        variables, terms = self._variables, pd.Index(list(self.ranks_), name="term")
        return {
            "location": Estimates(self.location_, [variables]),
            "coef": Estimates(self.coef_, [variables, pd.Index(self.coef_names_)]),
            "covariance": Estimates(self.covariance_, [variables] * 2, symmetric=True),
            "variance_components": Estimates(
                self._components, [terms, variables, variables], True, True, self._deficient
            ),
        }

    def _describe(self) -> tuple[str, dict[str, str], list[str]]:
        p, members = self.n_features_in_, self._state.get("members", {})
        title = f"variance components of {' + '.join(map(str, self.ranks_))}"
        if len(self.coef_names_):
            title += f", with fixed effects of {', '.join(self._state['formula']['fixed'])}"
        sizes = {"Responses": str(p)}
        if members:
            sizes["Levels"] = ", ".join(f"{term} ({len(each)})" for term, each in members.items())
        notes = [
            f"The component of {quote(t)} has rank {r} of {p}."
            for t, r in self.ranks_.items()
            if r < p
        ]
        return title, sizes, notes
