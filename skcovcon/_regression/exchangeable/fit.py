"""The fit of a regression with block-exchangeable errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from sklearn.utils import Bunch

from ..._core.equations import Equations
from ..._core.linalg import Array
from ..._core.mixed.components import fit_components
from ..._core.mixed.exchangeable import exact_fit, fit_exchangeable
from ..._core.mixed.information import Information
from ..._core.mixed.likelihood.data import MixedData, expected_squares, n_entries, residuals
from ..._core.mixed.likelihood.records import Records
from ..._core.mixed.likelihood.strata import Strata
from ..._core.mixed.regression import Regression
from ..._core.outcome import NoMaximumError, Refits, Stopping
from ..._core.penalty import Penalty
from ..._core.quantities import Quantities
from ..._inference.calibration import Hypothesis
from ..._inference.delta import mixtures
from ..._inference.estimates import Estimates, axis_labels
from ..._inference.fingerprint import regression_fingerprint
from ..._inference.fit import Description, Record
from ..._inference.intervals.mean_squares import MeanSquares
from ..._inference.intervals.parameters import (
    all_entries,
    correlations,
    entry_name,
    free_parameters,
    variances,
)
from ..._inference.means.model import MeanModel
from ..._inference.means.tables import coefficient_table
from ..._inference.resampling import Simulator
from ..._input.alerts import listing, silenced, warn
from ..._input.designs.checks import warn_if_confounded
from ..._input.designs.clusters import ClusteredRows, exact_fit_reason, too_few_clusters
from ..._input.diagnosis import no_maximum, warn_if_collinear, warn_of_gaps
from ..mean_model import mixed_mean_model
from ..mean_squares import mixed_mean_squares
from .data import ONE_CLUSTER, ClusterData
from .tests import CoefficientTest, sandwich_covariance

_TERMS = ["between-cluster", "within-cluster"]
_BOUNDED = (
    "The likelihood is unbounded, because few clusters have the largest size, and it has no "
    "interior maximum. The cross-covariance was kept positive semidefinite (PSD)."
)


@dataclass(frozen=True)
class ClusterFit:
    """The point is the coefficients on the user's scale, then the components.

    Those are the cross-covariance, which a single cluster lacks, and the within covariance.
    """

    data: ClusterData
    coef: Array  # Of the orthonormal predictors.
    coef_covariance: Array
    components: Array
    record: Record

    @property
    def _regression(self) -> Regression[Strata]:
        return self.data.regression

    @cached_property
    def coefficients(self) -> Array:
        """The (n_fixed, q) coefficients on the user's scale."""
        return self._regression.coefficients(self.coef)

    @property
    def point(self) -> Array:
        """The estimate."""
        return np.append(self.coefficients, self.components)

    @property
    def on_bound(self) -> Array:
        """Marks the cross-covariance, if it had to be kept semidefinite."""
        marks = np.zeros(self.components.shape, dtype=bool)
        marks[0] = bool(self.record.verdict.bounds)
        return np.append(np.zeros(self.coefficients.size, dtype=bool), marks)

    def named(self, coefficients: Array, components: Array) -> Bunch:
        """Arrange coefficients (..., n_fixed, q) and components as the attributes are."""
        data, r = self.data, self.data.n_predictors
        leading, slopes = np.split(coefficients, [coefficients.shape[-2] - r], axis=-2)
        intercept = leading.sum(axis=-2)
        if data.single and data.intercept:
            intercept = data.centers[r:] - data.centers[:r] @ slopes
        within = components[..., -1, :, :]
        cross = np.nan * within if data.single else components[..., 0, :, :]
        return Bunch(
            intercept=intercept[..., 0][()] if data.flat else intercept,
            coef=slopes[..., 0] if data.flat else slopes.mT,
            covariance=cross + within,
            cross_covariance=cross,
            within_covariance=within,
        )

    def _estimable(self, coefficients: Array, components: Array) -> Bunch:
        """As `named`, with NaN for an intercept whose error cannot be estimated."""
        named = self.named(coefficients, components)
        if self.data.single and self.data.intercept:
            named.intercept = named.intercept * np.nan
        return named

    def matrices(self, points: Array) -> Array:
        """Return the components (..., terms, q, q) of points."""
        entries = points[..., self.coefficients.size :]
        return entries.reshape(*points.shape[:-1], *self.components.shape)

    def arguments(self, point: Array) -> tuple[Any, ...]:
        """Return a Bunch with the shapes of the attributes."""
        coefficients = point[..., : self.coefficients.size]
        shape = (*point.shape[:-1], *self.coefficients.shape)
        return (self._estimable(coefficients.reshape(shape), self.matrices(point)),)

    def _block(self, name: str) -> Callable[[Array], Array]:
        return lambda points: self.arguments(points)[0][name][:, None]

    def _changes(self, coef_covariance: Array) -> tuple[Array, Array]:
        """Return independent changes of the coefficients, and of the components."""
        regression, restricted = self._regression, self.record.method == "reml"
        components = Information(regression.data, self.components, restricted).error_directions()
        return regression.error_directions(coef_covariance), components

    @cached_property
    def _error_directions(self) -> Array:
        changes = self._changes(self.coef_covariance)
        flat = (each.reshape(len(each), math.prod(each.shape[1:])) for each in changes)
        return np.asarray(block_diag(*flat))

    @cached_property
    def mean_model(self) -> MeanModel:
        """The coefficients, and how their covariance depends on the components."""
        data, regression, method = self.data, self._regression, self.record.method
        strata, coefficients = regression.data, self.coefficients
        if data.single and data.intercept:
            intercept = self.named(coefficients, self.components).intercept
            coefficients = np.vstack([intercept, coefficients])

        def sandwich(components: Array) -> Array:
            return strata.kronecker_sum(expected_squares(strata.loadings, components))

        fitted = residuals(strata, self.coef) if method == "ols" else strata
        information = Information(fitted, self.components, restricted=method == "reml")
        return mixed_mean_model(
            regression,
            data.coding,
            axis_labels(data.responses, data.n_responses, "y"),
            coefficients,
            self.components,
            information.error_directions(observed=self.record.is_stationary),
            sandwich if method == "ols" else None,
        )

    @cached_property
    def _by_reml(self) -> "ClusterFit":
        with silenced():
            return fit_clusters(self.data, "reml", self.record.stopping)

    def unbiased(self) -> "ClusterFit":
        """Return the fit by REML: this one, or a refit."""
        return self if self.record.method == "reml" else self._by_reml

    @cached_property
    def _mean_squares(self) -> MeanSquares:
        directions = self._error_directions[len(self.coef_covariance) :]
        fitted = self._regression.data, self.record.method == "reml", self.point, directions
        return mixed_mean_squares(*fitted, self.matrices, bounded=False)

    def mean_squares(self) -> MeanSquares:
        """Return the table of the contrasts within clusters, and of the means of each size."""
        return self._mean_squares

    def _with_coefficients(self, components: Array) -> Array:
        """Return the points with these (b, ...) components, and the fitted coefficients."""
        coefficients = np.tile(self.coefficients.ravel(), (len(components), 1))
        return np.hstack([coefficients, components.reshape(len(components), -1)])

    def draw(self, generator: np.random.Generator, points: Array) -> MixedData:
        """Return a stack of data with these clusters, from the covariances of points (b, n)."""
        return self._regression.data.draw(generator, self.matrices(points), len(points))

    def refit(
        self, stack: MixedData | None, starts: Array, penalty: Penalty | None = None
    ) -> Refits:
        """Fit the covariances of a stack of data, or of this fit's own, from points (b, n)."""
        data, stopping = stack or self._regression.data, self.record.refitting(stack, penalty)
        penalty = penalty and penalty.through(self._with_coefficients)
        if self.record.verdict.bounds:
            restricted = self.record.method == "reml"
            best = fit_components(data, restricted, stopping, self.matrices(starts), None, penalty)
        else:
            best = fit_exchangeable(
                data, self.record.method, stopping, self.matrices(starts), penalty
            ).fit
        return Refits(self._with_coefficients(best.components), best.deviance)

    def parameters(self) -> list[Quantities]:
        """Return a row's variances and correlations, and those between rows of a cluster."""
        responses = axis_labels(self.data.responses, self.data.n_responses, "y")
        at = self.point, self.mean_squares().directions, (), responses
        if self.data.single:
            within = free_parameters(self._block("within_covariance"), *at)
            return [each._replace(names=[f"within {n}" for n in each.names]) for each in within]
        total, cross = self._block("covariance"), self._block("cross_covariance")
        rows, columns = np.triu_indices(len(responses))
        pairs = 0 * rows, rows, columns
        between = correlations(total, pairs, np.where(rows == columns, 0.0, 1.0))._replace(
            names=[
                f"intraclass correlation{entry_name(responses, *pair)}"
                for pair in zip(rows.tolist(), columns.tolist(), strict=True)
            ],
            numerator=variances(cross, pairs).numerator,
        )
        return [*free_parameters(total, *at), between]

    def coefficient_table(self, level: float) -> pd.DataFrame:
        """Return Kenward and Roger's table of the coefficients."""
        return coefficient_table(self, level)

    def coefficient_changes(self) -> Array:
        """Return how the point moves with each coefficient of the orthonormal predictors."""
        changes = np.kron(self._regression.predictors.loadings.T, np.eye(self.coef.shape[1]))
        return np.pad(changes, ((0, 0), (0, self.components.size)))

    def probes(self) -> Array:
        """Return generic changes of about one standard error."""
        return mixtures(self._error_directions)

    def propagate(self, function: Equations) -> Array:
        """Return the standard errors of a function's values."""
        slopes = function.slopes(self.point, self._error_directions)
        return np.asarray(np.linalg.norm(slopes, axis=1))

    def standard_errors(self, rows: ClusteredRows | None = None) -> Bunch:
        """Return the standard errors; given the training `rows`, cluster-robust ones."""
        covariance = self.coef_covariance
        if rows is not None:
            fit = self.coef, self.coef_covariance, self.components
            weighted = self.record.method != "ols"
            covariance = sandwich_covariance(*self.data.rows_again(rows), *fit, weighted=weighted)
        changes = self._estimable(*self._changes(covariance))
        return Bunch(**{name: np.linalg.norm(each, axis=0) for name, each in changes.items()})

    def hypothesis(
        self, features: Array | None, statistic: str, rows: Callable[[], ClusteredRows]
    ) -> Hypothesis:
        """Pose the null of zero slopes for these predictors, or with None a zero intercept."""
        data, record, q = self.data, self.record, self.data.n_responses
        regression = data.regression
        if features is None:
            words, (strata, kept, tested) = "a zero intercept", regression.without_intercept()
        else:
            words = f"zero slopes for {listing('predictor', list(data.predictors[features]))}"
            first = regression.raw.n_fixed - data.n_predictors
            strata, kept, tested = regression.without_predictors(first + features)
        test = CoefficientTest(strata, kept, tested, record.method, statistic, record.stopping)
        observed = float(test.statistic()) if tested.size else 0.0

        def robust() -> Simulator:
            values, clusters = data.rows_again(rows())
            if features is None:
                values[:, -q:] += data.centers[-q:]
            return test.robust(Records.of_rows(values, strata.n_fixed, clusters[:, None]))

        return Hypothesis(
            f"{words} against the full model",
            observed,
            q * tested.shape[1],
            test.exact(observed),
            (strata.n_rows if data.single else data.sizes[0], q + regression.rank),
            test.bootstrap,
            robust,
            record.is_regular,
        )

    def estimates(self) -> dict[str, Estimates]:
        """Return the three covariance blocks and the coefficients."""
        data, named = self.data, self.named(self.coefficients, self.components)
        responses = axis_labels(data.responses, data.n_responses, "y")
        square, bounded = [responses, responses], bool(self.record.verdict.bounds)
        first = 1 if data.intercept else 0
        rows = np.arange(len(responses) * (first + data.n_predictors)).reshape(len(responses), -1)

        def block(name: str, on_boundary: bool) -> Estimates:
            entries = all_entries(self._block(name), (1, *self.components.shape[1:]))
            if name == "cross_covariance":
                entries = entries._replace(lower=-np.inf)
            return Estimates(named[name], square, False, True, on_boundary, source=entries)

        return {
            "covariance": block("covariance", bounded),
            "cross_covariance": block("cross_covariance", bounded),
            "within_covariance": block("within_covariance", False),
            "intercept": Estimates(named.intercept, [responses], source=rows[:, :1]),
            "coef": Estimates(named.coef, [responses, data.predictors], source=rows[:, first:]),
        }

    def describe(self) -> Description:
        """Return the model in words, with its clusters."""
        n_clusters, smallest, largest = self.data.sizes
        rows = f"{smallest:g} to {largest:g}" if largest > smallest else f"{smallest:g}"
        sizes = {
            "Clusters": f"{n_clusters}, of {rows} rows",
            "Responses": str(self.data.n_responses),
            "Predictors": str(self.data.n_predictors),
        }
        if self.data.records is not None:
            sizes["Missing values"] = f"{self.data.records.n_gaps:g}"
        notes = [f"Here {ONE_CLUSTER}."] if self.data.single else []
        if self.record.verdict.bounds:
            notes.append(_BOUNDED)
        return Description("linear regression with block-exchangeable errors", sizes, notes)


def fit_clusters(data: ClusterData, method: str, stopping: Stopping) -> ClusterFit:
    """Maximise the likelihood, or say in the user's terms why that is impossible."""
    regression, q, restricted = data.regression, data.n_responses, method == "reml"
    if method == "ols" and data.records is not None:
        raise ValueError("Missing responses need a likelihood. Use method='ml' or 'reml'.")
    degenerate = exact_fit_reason(regression, data.layout.responses)
    if degenerate and data.records is not None:
        raise no_maximum(degenerate)
    warn_if_collinear(regression, data.coding.names, "predictors")
    warn_of_gaps(regression, _TERMS, data.layout.responses)
    n_clusters, smallest, largest = data.sizes
    if degenerate:
        warn(f"The likelihood has no maximum, because {degenerate}. The fit is least squares.")
        best = exact_fit(regression.data)
    else:
        try:
            best, bounded = fit_exchangeable(regression.data, method, stopping)
        except NoMaximumError:
            raise too_few_clusters(n_clusters, q) from None
        if bounded and smallest == largest:
            raise too_few_clusters(n_clusters, q)
        if bounded:
            warn(_BOUNDED)
        best = best.completed(regression.data.unidentified, regression.data.entries.orders)
        warn_if_confounded(regression.data, best, _TERMS, restricted)

    fingerprint = regression_fingerprint(
        regression, restricted, data.n_rows, data.centers[-q:], data.scatter
    )
    if data.single and not restricted:
        fingerprint = fingerprint._replace(mean_model=np.ones(2 + q))
    record = Record(
        method,
        stopping,
        best.verdict,
        regression.log_likelihood(best.deviance, restricted),
        regression.n_coefficients + int(n_entries(regression.data).sum()),
        fingerprint,
        degenerate or "",
    )
    return ClusterFit(data, best.coef, best.coef_covariance, best.components, record)
