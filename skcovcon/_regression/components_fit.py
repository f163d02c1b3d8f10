"""The fit of variance components."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._core.equations import Equations
from .._core.linalg import Array, diagonal
from .._core.mixed.components import fit_components
from .._core.mixed.information import Information
from .._core.mixed.likelihood.data import MixedData
from .._core.mixed.likelihood.records import Records
from .._core.mixed.likelihood.unbalanced import Unbalanced
from .._core.mixed.prediction import Prediction
from .._core.mixed.regression import Regression
from .._core.outcome import NoMaximumError, Refits, Stopping
from .._core.penalty import Penalty
from .._core.quantities import Quantities
from .._inference.calibration import Hypothesis
from .._inference.delta import mixtures
from .._inference.estimates import Estimates, axis_labels
from .._inference.fingerprint import regression_fingerprint
from .._inference.fit import Description, Record
from .._inference.intervals.closed_form import quantity_table
from .._inference.intervals.mean_squares import MeanSquares
from .._inference.intervals.parameters import all_entries, correlations, free_parameters
from .._inference.means.model import MeanModel
from .._inference.means.tables import coefficient_table
from .._inference.resampling import Simulator
from .._input.alerts import listing, quote, silenced
from .._input.designs.design import check_not_confounded
from .._input.diagnosis import check_components_exist, no_maximum, warn_if_collinear
from .components_data import DesignData
from .components_tests import ComponentTest, Nesting
from .mean_model import mixed_mean_model
from .mean_squares import mixed_mean_squares


@dataclass(frozen=True)
class ComponentsFit:
    """Components (terms, p, p), which are the point, and coefficients (1 + predictors, p)."""

    data: DesignData
    components: Array
    ranks: Array
    coefficients: Array
    coef_covariance: Array  # Of the coefficients of the orthonormal predictors.
    record: Record

    @property
    def _restricted(self) -> bool:
        return self.record.method == "reml"

    @property
    def _deficient(self) -> Array:
        return np.asarray(self.ranks < self.components.shape[-1])

    @cached_property
    def variables(self) -> pd.Index:
        """The labels of the responses."""
        return axis_labels(self.data.names, self.components.shape[-1], "x")

    @property
    def point(self) -> Array:
        """The estimate."""
        return self.components.ravel()

    @property
    def on_bound(self) -> Array:
        """Marks the components of deficient rank."""
        return np.repeat(self._deficient, self.components[0].size)

    def position(self, term: str, *, random: bool) -> int:
        """Return the position of a term, which may have to be a `random` one."""
        terms = self.data.terms[:-1] if random else self.data.terms
        if term not in terms:
            raise ValueError(
                f"Unknown term {quote(term)}: choose among the {listing('term', terms)}."
            )
        return terms.index(term)

    def arguments(self, point: Array) -> tuple[Any, ...]:
        """Return the components by term."""
        by_term = np.moveaxis(self.matrices(point), -3, 0)
        return (dict(zip(self.data.terms, by_term, strict=True)),)

    def matrices(self, points: Array) -> Array:
        """Return the components (..., terms, p, p) of points."""
        return points.reshape(*points.shape[:-1], *self.components.shape)

    def _total(self, points: Array) -> Array:
        return np.asarray(self.matrices(points).sum(axis=-3, keepdims=True))

    @cached_property
    def _regression(self) -> Regression[MixedData]:
        return self.data.regression()

    @cached_property
    def _information(self) -> Information:
        return Information(self._regression.data, self.components, self._restricted)

    @cached_property
    def _error_directions(self) -> Array:
        """Independent changes of the components, whose squares sum to their covariance."""
        return self._information.error_directions()

    @cached_property
    def mean_model(self) -> MeanModel:
        """The fixed effects, and how their covariance depends on the components."""
        coding = self.data.coding
        directions = self._information.error_directions(observed=self.record.is_stationary)
        estimates = self.variables, self.coefficients, self.components
        return mixed_mean_model(self._regression, coding, *estimates, directions)

    @cached_property
    def _by_reml(self) -> "ComponentsFit":
        with silenced():
            return fit_design(self.data, "reml", self.record.stopping)

    def unbiased(self) -> "ComponentsFit":
        """Return the fit by REML: this one, or a refit."""
        return self if self._restricted else self._by_reml

    @cached_property
    def _mean_squares(self) -> MeanSquares:
        directions = self._error_directions.reshape(-1, self.components.size)
        fitted = self._regression.data, self._restricted, self.point, directions
        return mixed_mean_squares(*fitted, self.matrices, bounded=bool(self._deficient.any()))

    def mean_squares(self) -> MeanSquares:
        """Return the analysis-of-variance table, which is approximate if it is unbalanced."""
        return self._mean_squares

    def draw(self, generator: np.random.Generator, points: Array) -> MixedData:
        """Return a stack of data with this design, one from each of the points (b, n)."""
        return self._regression.data.draw(generator, self.matrices(points), len(points))

    def refit(
        self, stack: MixedData | None, starts: Array, penalty: Penalty | None = None
    ) -> Refits:
        """Fit a stack of data, or this fit's own, from points (b, n)."""
        data, stopping = stack or self._regression.data, self.record.refitting(penalty)
        best = fit_components(
            data, self._restricted, stopping, self.matrices(starts), None, penalty
        )
        return Refits(best.components.reshape(starts.shape), best.deviance)

    def _of_term(self, position: int) -> Callable[[Array], Array]:
        return lambda points: self.matrices(points)[:, position, None]

    def parameters(self) -> list[Quantities]:
        """Return the free variances and covariances of each term."""
        at = self.point, self.mean_squares().directions, (), self.variables
        return [
            each._replace(names=[f"{term}: {name}" for name in each.names])
            for position, term in enumerate(self.data.terms)
            for each in free_parameters(self._of_term(position), *at, definite=False)
        ]

    def coefficient_table(self, level: float) -> pd.DataFrame:
        """Return Kenward and Roger's table of the fixed effects."""
        return coefficient_table(self, level)

    def coefficient_changes(self) -> Array:
        """Return no rows, since the point holds no coefficients."""
        return np.zeros((0, self.components.size))

    def probes(self) -> Array:
        """Return generic changes of about one standard error."""
        return mixtures(self._error_directions.reshape(-1, self.components.size))

    def propagate(self, function: Equations) -> Array:
        """Return the standard errors of a function's values."""
        directions = self._error_directions.reshape(-1, self.components.size)
        return np.asarray(np.linalg.norm(function.slopes(self.point, directions), axis=1))

    def standard_errors(self) -> Bunch:
        """Return the standard errors; mean squares give none of the fixed effects."""
        directions, errors = self._error_directions, Bunch()
        if self.data.design is not None:
            changes = self._regression.error_directions(self.coef_covariance)
            fixed = np.linalg.norm(changes, axis=0)
            errors.update(location=fixed[0], coef=fixed[1:].T)
        (errors.variance_components,) = self.arguments(np.linalg.norm(directions, axis=0).ravel())
        errors.covariance = np.linalg.norm(directions.sum(axis=1), axis=0)
        return errors

    def variance_ratio(self, term: str, level: float | None) -> pd.DataFrame:
        """Return a term's share of each response's variance."""
        own = self._of_term(self.position(term, random=False))
        shares = Quantities(
            (),
            lambda points: diagonal(own(points))[:, 0],
            lambda points: diagonal(self._total(points))[:, 0],
            lower=0.0,
            upper=1.0,
        )
        return quantity_table(self, shares, self.variables, level)

    def correlations(self, term: str, level: float) -> pd.DataFrame:
        """Return the correlation of each pair of responses in a term's component."""
        own, variables = self._of_term(self.position(term, random=False)), self.variables
        rows, columns = np.triu_indices(len(variables), 1)
        if not len(rows):
            raise ValueError("There is a single response, so there are no correlations.")
        labels = [variables[rows].to_flat_index(), variables[columns].to_flat_index()]
        index = pd.MultiIndex.from_arrays(labels, names=["row", "column"])
        return quantity_table(self, correlations(own, (0 * rows, rows, columns)), index, level)

    def random_effects(self, term: str) -> pd.DataFrame:
        """Return the best linear unbiased predictions of a term's effects."""
        position = self.position(term, random=True)
        design = self.data.of_rows("random_effects")
        r = len(self.coefficients)
        regression = Regression(Unbalanced(Records.of(design.cells, r), r), None)
        effects = Prediction(regression.data, self.components, position).effects()
        factors, codes = design.random.terms[term], design.members[term].T
        labels = [design.levels[name][at] for name, at in zip(factors, codes, strict=True)]
        index = pd.MultiIndex.from_arrays(labels, names=factors)
        return pd.DataFrame(
            effects, index if len(factors) > 1 else index.get_level_values(0), self.variables
        )

    def hypothesis(self, term: str, rows: Callable[[], tuple[Array, Array]]) -> Hypothesis:
        """Pose the null that a term's component is zero."""
        position, p = self.position(term, random=True), self.components.shape[-1]
        regression = self._regression
        kept = np.arange(len(self.components))[:, None] != position
        test = ComponentTest(regression.data, Nesting(kept), self._restricted, self.record.stopping)

        def robust() -> Simulator:
            values, codes = rows()
            return test.robust(
                Records.of_rows(regression.standardized(values), regression.rank, codes)
            )

        return Hypothesis(
            f"a zero component for {quote(term)} against a positive semidefinite one",
            2
            * (
                self.record.log_likelihood
                - regression.log_likelihood(test.null.deviance, self._restricted)
            ),
            p * (p + 1) // 2,
            test.exact(),
            None,
            test.bootstrap,
            robust,
        )

    def estimates(self) -> dict[str, Estimates]:
        """Return the fixed effects, the total covariance and the components."""
        variables, terms = self.variables, pd.Index(self.data.terms, name="term")
        predictors = pd.Index(self.data.predictors, dtype=object)
        rows = np.arange(self.coefficients.size).reshape(self.coefficients.T.shape)
        known, square = self.data.design is not None, [variables, variables]
        total = all_entries(self._total, (1, *self.components.shape[1:]))
        entries = all_entries(self.matrices, self.components.shape)
        return {
            "location": Estimates(
                self.coefficients[0], [variables], estimated=known, source=rows[:, 0]
            ),
            "coef": Estimates(
                self.coefficients[1:].T,
                [variables, predictors],
                estimated=known,
                source=rows[:, 1:],
            ),
            "covariance": Estimates(
                self._total(self.point)[0], square, symmetric=True, source=total
            ),
            "variance_components": Estimates(
                self.components, [terms, *square], True, True, self._deficient, source=entries
            ),
        }

    def describe(self) -> Description:
        """Return the model in words, with its levels and any deficient ranks."""
        data, p = self.data, self.components.shape[-1]
        title = f"variance components of {' + '.join(map(str, data.terms))}"
        if data.predictors:
            title += f", with fixed effects of {', '.join(data.coding.terms)}"
        sizes = {"Responses": str(p)}
        if data.design is not None:
            members = data.design.members.items()
            sizes["Levels"] = ", ".join(f"{term} ({len(each)})" for term, each in members)
        notes = [
            f"The component of {quote(term)} has rank {rank} of {p}."
            for term, rank in zip(data.terms, self.ranks, strict=True)
            if rank < p
        ]
        return Description(title, sizes, notes)


def fit_design(data: DesignData, method: str, stopping: Stopping) -> ComponentsFit:
    """Maximise the likelihood, or say in the user's terms why that is impossible."""
    regression, restricted = data.regression(), method == "reml"
    p = regression.n_responses
    if data.design is not None:
        check_not_confounded(data.design.cells, regression.basis.combinations, data.terms[:-1])
        warn_if_collinear(regression, data.predictors, "fixed effects")
    check_components_exist(regression, list(data.names or range(p)))
    try:
        best = fit_components(regression.data, restricted, stopping)
    except NoMaximumError:
        raise no_maximum(
            "there are too few rows for these terms, which fit the responses or a combination "
            "of them exactly. Drop a term or a response"
        ) from None
    mean = np.zeros(p) if data.centers is None else data.centers[-p:]
    record = Record(
        method,
        stopping,
        best.verdict,
        regression.log_likelihood(best.deviance, restricted),
        p * regression.rank + len(data.terms) * p * (p + 1) // 2,
        regression_fingerprint(
            regression, restricted, regression.data.n_rows, mean, regression.total_scatter()
        ),
    )
    coefficients = regression.coefficients(best.coef)
    return ComponentsFit(
        data, best.components, best.ranks, coefficients, best.coef_covariance, record
    )
