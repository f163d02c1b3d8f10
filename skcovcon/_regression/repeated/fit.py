"""The fit of a regression of repeated measures."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from ..._core.constrained.asymptotics import Uncertainty
from ..._core.equations import Equations
from ..._core.gaussian import Data
from ..._core.linalg import Array, square_root
from ..._core.outcome import Refits, Stopping
from ..._core.penalty import Penalty
from ..._core.quantities import Quantities
from ..._core.repeated.likelihood import ProfiledLikelihood, RegressionSample
from ..._core.repeated.stand_in import n_predictors
from ..._core.repeated.subjects import SubjectResampler, Subjects
from ..._covariance.fits.constrained import CovarianceFit
from ..._covariance.fits.constraint_tests import constraint_hypothesis, fit_free
from ..._inference.calibration import Hypothesis
from ..._inference.delta import mixtures
from ..._inference.estimates import Estimates
from ..._inference.fingerprint import same_statistics
from ..._inference.fit import Description, Record
from ..._inference.intervals.mean_squares import MeanSquares
from ..._inference.intervals.parameters import all_entries
from ..._inference.means.model import MeanModel
from ..._inference.means.small_sample import CoefficientCovariance
from ..._inference.means.tables import coefficient_table
from ..._input.alerts import quote, silenced
from ...constraints import Constraint, EqualCovariances
from ...constraints._compile import Constraints, as_list, describe
from .covariance import ErrorData
from .data import LongData
from .maximum import maximize

# One evaluation of a stack of covariances holds about this many numbers in each of its arrays.
_STACK_ENTRIES = 1_000_000


@dataclass(frozen=True)
class RepeatedFit:
    """The point is the coefficients (r, q) on the user's scale, then the point of the `errors`."""

    data: LongData
    constraints: list[Constraint]
    covariances: Array
    record: Record

    @cached_property
    def errors(self) -> CovarianceFit:
        """The fit of the covariances alone, with the coefficients profiled out."""
        n_parameters = self.record.n_parameters - self._sample.design.shape[-1]
        means, record = (
            np.zeros(self.covariances.shape[:2]),
            self.record._replace(n_parameters=n_parameters),
        )
        return CovarianceFit(
            ErrorData.of(self.data), self.constraints, means, self.covariances, record
        )

    @property
    def _sample(self) -> RegressionSample:
        return self.data.regression.sample

    @cached_property
    def _likelihood(self) -> ProfiledLikelihood:
        return self._sample.at(self.covariances)

    @cached_property
    def coefficients(self) -> Array:
        """The (r, q) coefficients on the user's scale, the intercept first if there is one."""
        regression = self.data.regression
        if self.record.degenerate:
            return regression.least_squares
        return regression.coefficients(self._likelihood.coef)

    @property
    def point(self) -> Array:
        """The estimate."""
        return np.append(self.coefficients, self.errors.point)

    @property
    def on_bound(self) -> Array:
        """Marks the covariances of the groups that touch a bound."""
        return np.append(np.zeros(self.coefficients.size, dtype=bool), self.errors.on_bound)

    def _to_errors(self, points: Array) -> Array:
        return points[..., self.coefficients.size :]

    def _from_errors(self, points: Array) -> Array:
        """Return the points (b, n) with these errors' points, and the fitted coefficients."""
        return np.hstack([np.tile(self.coefficients.ravel(), (len(points), 1)), points])

    def _matrices(self, points: Array) -> Array:
        return self.errors.matrices(self._to_errors(points))

    def named(self, coefficients: Array, covariances: Array) -> Bunch:
        """Arrange coefficients (..., r, q) and covariances (..., k, p, p) as the attributes are."""
        data = self.data
        leading, slopes = np.split(coefficients, [int(data.coding.intercept)], axis=-2)
        intercept = leading.sum(axis=-2)
        named = Bunch(
            intercept=intercept[..., 0][()] if data.flat else intercept,
            coef=slopes[..., 0] if data.flat else slopes.mT,
        )
        if data.classes is None:
            named.covariance = covariances[..., 0, :, :]
        else:
            named.covariances = covariances
        return named

    def arguments(self, point: Array) -> tuple[Any, ...]:
        """Return a Bunch with the shapes of the attributes."""
        shape = (*point.shape[:-1], *self.coefficients.shape)
        coefficients = point[..., : self.coefficients.size].reshape(shape)
        return (self.named(coefficients, self._matrices(point)),)

    def coefficient_changes(self) -> Array:
        """Return how the point moves with each coefficient of the sample, as rows."""
        loadings = self.data.regression.loadings.T
        flat = loadings.reshape(len(loadings), self.coefficients.size)
        return np.pad(flat, ((0, 0), (0, len(self.errors.point))))

    def _coefficient_directions(self, covariance: Array) -> Array:
        """Return independent changes of the point, given the covariance of the sample's `coef`."""
        return np.asarray(square_root(covariance).T @ self.coefficient_changes())

    def probes(self) -> Array:
        """Return generic changes that keep the covariances positive definite."""
        probes = mixtures(self._coefficient_directions(self._likelihood.coef_covariance))
        probes[:, self.coefficients.size :] = self.errors.probes()
        return probes

    def propagate(self, function: Equations) -> Array:
        """Return the standard errors of a function's values, whose two parts are independent."""
        directions = self._coefficient_directions(self._likelihood.coef_covariance)
        of_errors = replace(
            function, function=lambda own: function.function(self._from_errors(own))
        )
        first = np.linalg.norm(function.slopes(self.point, directions), axis=1)
        return np.asarray(np.hypot(first, self.errors.propagate(of_errors)))

    def standard_errors(self, subjects: Subjects | None = None) -> Bunch:
        """Return the standard errors; given the training `subjects`, cluster-robust ones."""
        covariance = self._likelihood.coef_covariance
        if subjects is not None:
            count = len(subjects.group)
            influence = (
                subjects.scores(self.covariances, self.data.regression.loadings) @ covariance
            )
            covariance = influence.T @ influence * count / (count - 1)
        changes = self.data.regression.loadings @ square_root(covariance)
        return self.named(np.linalg.norm(changes, axis=-1).T, self.errors.errors()[1].copy())

    def _coef_covariances(self, covariances: Array) -> Array:
        size = max(_STACK_ENTRIES // self._sample.footprint, 1)
        parts = np.split(covariances, range(size, len(covariances), size))
        return np.concatenate([self._sample.at(each).coef_covariance for each in parts])

    @cached_property
    def mean_model(self) -> MeanModel:
        """The coefficients, and how their covariance depends on that of the errors."""
        data, errors = self.data, self.errors
        uncertainty = Uncertainty(
            errors.model(), self._sample, errors.point, self.record.is_stationary
        )
        directions = errors.matrices(uncertainty.directions())
        return MeanModel(
            data.coding,
            data.response_labels,
            self.coefficients,
            data.regression.predictors,
            data.regression.loadings,
            CoefficientCovariance(self._coef_covariances, self.covariances, directions),
        )

    @cached_property
    def _by_reml(self) -> "RepeatedFit":
        regression = self.data.regression._replace(sample=self._sample._replace(restricted=True))
        with silenced():
            data = replace(self.data, regression=regression)
            return fit_repeated(self.constraints, data, self.record.stopping)

    def unbiased(self) -> "RepeatedFit":
        """Return the fit by REML: this one, or a refit."""
        return self if self._sample.restricted else self._by_reml

    def draw(self, generator: np.random.Generator, points: Array) -> Data:
        """Return a stack of data with this design, from the covariances of points (b, n)."""
        return self.errors.draw(generator, self._to_errors(points))

    def refit(self, stack: Data | None, starts: Array, penalty: Penalty | None = None) -> Refits:
        """Fit the covariances of a stack of data, or of this fit's own, from points (b, n)."""
        penalty = penalty and penalty.through(self._from_errors)
        points, deviances = self.errors.refit(stack, self._to_errors(starts), penalty)
        return Refits(self._from_errors(points), deviances)

    def mean_squares(self) -> MeanSquares:
        """Return each group's covariance, as if no visit were missed."""
        table = self.errors.mean_squares()
        directions = np.pad(table.directions, ((0, 0), (self.coefficients.size, 0)))
        return table._replace(point=self.point, directions=directions, expected=self._matrices)

    def parameters(self) -> list[Quantities]:
        """Return the free parameters of the covariances."""
        return [each.through(self._to_errors) for each in self.errors.parameters()]

    def coefficient_table(self, level: float) -> pd.DataFrame:
        """Return Kenward and Roger's table of the coefficients."""
        return coefficient_table(self, level)

    def hypothesis(
        self, against: "RepeatedFit | None", statistic: str, read: Callable[[Array], Subjects]
    ) -> Hypothesis:
        """Pose the constraints as the null. `read` gives the subjects under some coefficients."""
        null = self if against is None else self._within(against)
        regression, errors = null.data.regression, null.errors

        def resampler() -> SubjectResampler:
            ml = regression.sample._replace(restricted=False)
            free = fit_free(errors, ml).covariances
            subjects = read(regression.coefficients(ml.at(free).coef))
            return SubjectResampler(
                subjects, regression.sample, regression.loadings, free, null.covariances
            )

        larger = None if against is None else against.errors
        hypothesis = constraint_hypothesis(errors, larger, statistic, resampler)
        assert hypothesis.size is not None
        (rows, dimension), k = hypothesis.size, int(n_predictors(regression.sample).max())
        # Each predictor beyond the mean costs REML a row, and biases ML as a variable does.
        extra = max(k - 1, 0)
        size = (rows - extra, dimension) if self._sample.restricted else (rows, dimension + extra)
        return hypothesis._replace(size=size)

    def _within(self, against: "RepeatedFit") -> "RepeatedFit":
        """Return this fit on the groups of a larger one, whose mean model must be the same."""
        self.record.fingerprint.check_comparable(
            against.record.fingerprint, "This model and against"
        )
        first, second = (
            (
                each.moments.counts.sum(),
                np.zeros(each.moments.shape[1]),
                each.moments.scatter.sum(0),
            )
            for each in (self._sample, against.data.regression.sample)
        )
        if not same_statistics(first, second):
            raise ValueError(
                "This model and against differ in their subjects, times or model for the mean, "
                "and test compares only covariances. Test terms with anova."
            )
        if self.data.classes is not None or against.data.classes is None:
            return self
        covariances = np.repeat(self.covariances, len(against.data.classes), axis=0)
        constraints = [*self.constraints, EqualCovariances()]
        return RepeatedFit(against.data, constraints, covariances, self.record)

    def estimates(self) -> dict[str, Estimates]:
        """Return the covariances and the coefficients."""
        data, named = self.data, self.named(self.coefficients, self.covariances)
        key, covariances = list(self.errors.estimates().items())[-1]
        responses, first = data.response_labels, int(data.coding.intercept)
        predictors = pd.Index(data.coding.names, dtype=object, tupleize_cols=False)
        rows = np.arange(self.coefficients.size).reshape(self.coefficients.T.shape)
        return {
            key: covariances._replace(source=all_entries(self._matrices, self.covariances.shape)),
            "intercept": Estimates(named.intercept, [responses], source=rows[:, :1]),
            "coef": Estimates(named.coef, [responses, predictors], source=rows[:, first:]),
        }

    def describe(self) -> Description:
        """Return the model in words, with its subjects and times."""
        data, moments = self.data, self._sample.moments
        title = f"linear regression of repeated measures, with {describe(self.constraints)}"
        sizes = {
            "Subjects": f"{moments.counts.sum():.10g}",
            "Times": str(len(data.times)),
            "Responses": str(data.n_responses),
            "Predictors": str(data.coding.width),
        }
        if data.roles.by is not None:
            title += f" for each level of {quote(data.roles.label('by'))}"
        if not moments.complete:
            sizes["Missing values"] = f"{moments.counts @ (~moments.observed).sum(axis=1):.10g}"
        return Description(title, sizes, [], self.errors.own_estimates)


def fit_repeated(
    constraints: Constraints, data: LongData, stopping: Stopping, order_doubt: str = ""
) -> RepeatedFit:
    """Maximise the likelihood, or say in the user's terms why that is impossible."""
    members, sample = deepcopy(as_list(constraints)), data.regression.sample
    best, degenerate = maximize(members, data, stopping, order_doubt)
    record = Record(
        "reml" if sample.restricted else "ml",
        stopping,
        best.verdict,
        data.regression.log_likelihood(best.deviance),
        best.n_parameters + sample.design.shape[-1],
        data.fingerprint(),
        degenerate,
    )
    return RepeatedFit(data, members, best.covariances, record)
