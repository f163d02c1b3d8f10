"""The fit of variance components."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from ..._core.equations import Equations
from ..._core.linalg import Array, diagonal
from ..._core.mixed.components import fit_components
from ..._core.mixed.information import Information
from ..._core.mixed.likelihood.data import MixedData, n_entries
from ..._core.mixed.likelihood.records import Records
from ..._core.mixed.regression import Regression
from ..._core.outcome import InfeasibleError, NoMaximumError, Refits, Stopping
from ..._core.penalty import Penalty
from ..._core.quantities import Quantities
from ..._inference.calibration import Hypothesis
from ..._inference.delta import mixtures
from ..._inference.estimates import Estimates
from ..._inference.fingerprint import regression_fingerprint
from ..._inference.fit import Description, Record
from ..._inference.intervals.closed_form import quantity_table
from ..._inference.intervals.mean_squares import MeanSquares
from ..._inference.intervals.parameters import all_entries, correlations, free_parameters
from ..._inference.means.model import MeanModel
from ..._inference.means.tables import coefficient_table
from ..._input.alerts import listing, quote, silenced
from ..._input.designs.checks import check_not_confounded, warn_if_confounded
from ..._input.diagnosis import check_components_exist, no_maximum, warn_if_collinear, warn_of_gaps
from ..mean_model import mixed_mean_model
from ..mean_squares import mixed_mean_squares
from .constraints import restriction_of, snapped
from .data import DesignData
from .effects import TermEffects
from .nesting import Nesting, within, without_term
from .tests import ComponentTest

# Two fits of one model agree in their log-likelihoods to far more digits than this.
_SAME_LIKELIHOOD = 1e-5


@dataclass(frozen=True)
class ComponentsFit:
    """Components, which are the point, and coefficients (1 + predictors, p).

    The components are one array (terms, d, d), each in its leading block and zero outside it.
    """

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
        return np.asarray(self.ranks < self.data.orders)

    @cached_property
    def variables(self) -> pd.Index:
        """The labels of the responses."""
        return self.data.variables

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
        terms = enumerate(self.data.terms)
        return ({term: self._of_term(at, point)[..., 0, :, :] for at, term in terms},)

    def matrices(self, points: Array) -> Array:
        """Return the components (..., terms, d, d) of points."""
        return points.reshape(*points.shape[:-1], *self.components.shape)

    def _of_term(self, position: int, points: Array) -> Array:
        order = self.data.orders[position]
        return self.matrices(points)[..., position, None, :order, :order]

    def _at_zero(self, points: Array) -> Array:
        return self.data.at_zero(self.matrices(points))

    def _total(self, points: Array) -> Array:
        return np.asarray(self._at_zero(points).sum(axis=-3, keepdims=True))

    def _tabulated(self, points: Array) -> Array:
        return self.data.tabulated(self.matrices(points))

    @cached_property
    def _regression(self) -> Regression[MixedData]:
        return self.data.regression()

    @cached_property
    def _information(self) -> Information:
        return Information(
            self._regression.data,
            self.components,
            self._restricted,
            restriction_of(self.data.term_constraints),
        )

    @cached_property
    def _error_directions(self) -> Array:
        """Independent changes of the components, whose squares sum to their covariance."""
        return snapped(self.data.term_constraints, self._information.error_directions(), 0.0)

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
        data, stopping = stack or self._regression.data, self.record.refitting(stack, penalty)
        restriction = restriction_of(self.data.term_constraints)
        best = fit_components(
            data, self._restricted, stopping, self.matrices(starts), restriction, penalty
        )
        return Refits(best.components.reshape(starts.shape), best.deviance)

    def parameters(self) -> list[Quantities]:
        """Return the free variances and covariances of each term."""
        at = self.point, self.mean_squares().directions, ()
        return [
            each._replace(names=[f"{term}: {name}" for name in each.names])
            for position, term in enumerate(self.data.terms)
            for each in free_parameters(
                partial(self._of_term, position), *at, self.data.labels(position), definite=False
            )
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
        errors.covariance = np.linalg.norm(self.data.at_zero(directions).sum(axis=1), axis=0)
        return errors

    def variance_ratio(self, term: str, level: float | None) -> pd.DataFrame:
        """Return a term's share of each response's variance."""
        position = self.position(term, random=False)
        shares = Quantities(
            (),
            lambda points: diagonal(self._at_zero(points))[:, position],
            lambda points: diagonal(self._total(points))[:, 0],
            lower=0.0,
            upper=1.0,
        )
        return quantity_table(self, shares, self.variables, level)

    def correlations(self, term: str, level: float) -> pd.DataFrame:
        """Return the correlation of each pair of responses, or effects on them, in a component."""
        position = self.position(term, random=False)
        own = partial(self._of_term, position)
        variables = pd.Index(self.data.labels(position), tupleize_cols=False)
        rows, columns = np.triu_indices(len(variables), 1)
        if not len(rows):
            raise ValueError("There is a single response, so there are no correlations.")
        labels = [variables[rows].to_flat_index(), variables[columns].to_flat_index()]
        index = pd.MultiIndex.from_arrays(labels, names=["row", "column"])
        return quantity_table(self, correlations(own, (0 * rows, rows, columns)), index, level)

    @cached_property
    def _predictions(self) -> Callable[[int], TermEffects]:
        """Keeps each term's solution, which can cost as much as the fit."""
        return cache(partial(TermEffects, self.data, self.components))

    def predicted(self, term: str) -> TermEffects:
        """Return the predictions of a random term's effects."""
        return self._predictions(self.position(term, random=True))

    def predict_responses(self, y: Any) -> Array:
        """Return the fitted values of a design."""
        predictors, terms = self.data.of_rows("predict_responses").read_labels(y)
        random = sum(self.predicted(term).at(*rows) for term, rows in terms.items())
        return np.asarray(self.coefficients[0] + predictors @ self.coefficients[1:] + random)

    def hypothesis(self, term: str, rows: Callable[[], Records]) -> Hypothesis:
        """Pose the null that a term's component is zero."""
        position = self.position(term, random=True)
        words = f"a zero component for {quote(term)} against a positive semidefinite one"
        df = int(_n_free(self.data, self._regression.data, self.components)[position])
        return self._hypothesis(self._test(without_term(self.data, position)), words, df, rows)

    def hypothesis_of(self, null: "ComponentsFit", rows: Callable[[], Records]) -> Hypothesis:
        """Pose another fit as the null, within this one."""
        self.record.check_maximum()
        null.record.fingerprint.check_comparable(self.record.fingerprint, "The two models")
        test = self._test(*within(null.data, null.components, self.data))
        again = self._regression.log_likelihood(test.null.deviance, self._restricted)
        if abs(again - null.record.log_likelihood) > _SAME_LIKELIHOOD:
            raise ValueError(
                "The models are not nested: they differ in their fixed effects, levels or "
                "relationships. Only the components may differ; test fixed effects with anova()."
            )
        words = f"{null.data.in_words()} against {self.data.in_words()}"
        df = self.record.n_parameters - null.record.n_parameters
        hypothesis = self._hypothesis(test, words, df, rows)
        if test.on_boundary:
            return hypothesis
        regular = self.record.is_regular and null.record.is_regular
        return hypothesis._replace(size=test.size(), regular=regular)

    def _test(self, nesting: Nesting, fitted: Array | None = None) -> ComponentTest:
        data, stopping = self._regression.data, self.record.stopping
        return ComponentTest(data, nesting, self._restricted, stopping, fitted)

    def _hypothesis(
        self, test: ComponentTest, words: str, df: int, rows: Callable[[], Records]
    ) -> Hypothesis:
        null = self._regression.log_likelihood(test.null.deviance, self._restricted)
        statistic = 2 * (self.record.log_likelihood - null)
        laws = test.exact(), None, test.bootstrap, lambda: test.robust(rows())
        return Hypothesis(words, statistic, df, *laws, chibar=test.chibar(statistic))

    def estimates(self) -> dict[str, Estimates]:
        """Return the fixed effects, the total covariance and the components."""
        variables, terms = self.variables, pd.Index(self.data.terms, name="term")
        predictors = pd.Index(self.data.predictors, dtype=object)
        rows = np.arange(self.coefficients.size).reshape(self.coefficients.T.shape)
        known, square = self.data.design is not None, [variables, variables]
        labels, places = self.data.table_layout
        table = self._tabulated(self.point)
        total = all_entries(self._total, (1, len(variables), len(variables)))
        entries = all_entries(self._tabulated, table.shape)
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
                table,
                [terms, labels, labels],
                True,
                True,
                self._deficient,
                source=entries,
                places=places,
                linear=True,
            ),
        }

    def describe(self) -> Description:
        """Return the model in words, with its levels and any deficient ranks."""
        data = self.data
        title = f"variance components of {data.in_words()}"
        if data.predictors:
            title += f", with fixed effects of {', '.join(data.coding.terms)}"
        sizes = {"Responses": str(data.n_responses)}
        if data.design is not None:
            sizes |= data.design.sizes()
        notes = [
            f"The component of {quote(term)} has rank {rank} of {order}."
            for term, rank, order in zip(data.terms, self.ranks, data.orders, strict=True)
            if rank < order
        ]
        notes += [
            f"Some responses never meet in {quote(term)}, so their covariance is no estimate."
            for term, marks in zip(data.terms, self._regression.data.unidentified, strict=True)
            if marks.any()
        ]
        return Description(title, sizes, notes)


def _n_free(data: DesignData, arranged: MixedData, components: Array) -> Array:
    """Count each component's free parameters."""
    counts = n_entries(arranged)
    for at, constraint in data.term_constraints.items():
        own = (at, slice(data.orders[at]), slice(data.orders[at]))
        counts[at] = constraint.n_free(components[own], arranged.unidentified[own])
    return counts


def fit_design(data: DesignData, method: str, stopping: Stopping) -> ComponentsFit:
    """Maximise the likelihood, or say in the user's terms why that is impossible."""
    regression, restricted = data.regression(), method == "reml"
    p = regression.n_responses
    if data.design is not None:
        check_not_confounded(data.design, regression.basis.combinations)
        warn_if_collinear(regression, data.predictors, "fixed effects")
    check_components_exist(regression, list(data.names or range(p)))
    warn_of_gaps(regression, data.terms, list(data.names or range(p)))
    constraints, restriction = data.term_constraints, restriction_of(data.term_constraints)
    try:
        best = fit_components(regression.data, restricted, stopping, None, restriction)
    except InfeasibleError:
        raise ValueError(
            f"The constraints of {data.in_words()} cannot be met: no positive semidefinite "
            "components were found that obey them and leave the rows' covariance definite."
        ) from None
    except NoMaximumError:
        if regression.data.related.any() and not restricted:
            raise no_maximum(
                "it grows without bound as the residual vanishes, which under ML a centred or "
                "singular relationship matrix allows. Try method='reml', or drop a term"
            ) from None
        raise no_maximum(
            "there are too few rows for these terms, which fit the responses or a combination "
            "of them exactly; or the responses are collinear where they meet. Drop a term or a "
            "response"
        ) from None
    undetermined = regression.data.unidentified.copy()
    for position in constraints:
        undetermined[position] = False
    best = best.completed(undetermined, data.orders)
    best = best._replace(components=snapped(constraints, best.components))
    warn_if_confounded(regression.data, best, data.terms, restricted, restriction)
    mean = np.zeros(p) if data.centers is None else data.centers[-p:]
    record = Record(
        method,
        stopping,
        best.verdict,
        regression.log_likelihood(best.deviance, restricted),
        regression.n_coefficients + int(_n_free(data, regression.data, best.components).sum()),
        regression_fingerprint(
            regression, restricted, regression.data.n_rows, mean, regression.total_scatter()
        ),
    )
    coefficients = regression.coefficients(best.coef)
    return ComponentsFit(
        data, best.components, best.ranks, coefficients, best.coef_covariance, record
    )
