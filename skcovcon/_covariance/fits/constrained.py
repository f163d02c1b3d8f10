"""The fit of means and covariances under equality constraints."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from ..._core.constrained import maximum
from ..._core.constrained.asymptotics import Uncertainty
from ..._core.constrained.model import Model, Space
from ..._core.equations import Equations
from ..._core.gaussian import Data
from ..._core.linalg import Array, Cholesky, diagonal, outer
from ..._core.outcome import (
    InfeasibleError,
    NoMaximumError,
    Refits,
    Stopping,
    TooLargeError,
    UnidentifiedError,
    Verdict,
)
from ..._core.penalty import Penalty
from ..._core.quantities import Quantities
from ..._inference.estimates import Estimates
from ..._inference.fit import Description, Record
from ..._inference.intervals.mean_squares import MeanSquares
from ..._inference.intervals.parameters import all_entries, free_parameters, own_estimates
from ..._input.alerts import silenced, warn
from ...constraints import Constraint
from ...constraints._compile import Constraints, as_list, build_model, describe, infeasible
from . import small_samples
from .data import GroupData

# A residual with less than this share of its sample entry's variance is zero by design.
_FITTED_EXACTLY = 1e-6


def model_of(constraints: list[Constraint], data: GroupData, *, check: bool = False) -> Model:
    """Apply constraints to the data; with `check`, warn if its columns seem out of order."""
    context = data.context()
    model = build_model(constraints, context, data.centered)
    if check:
        context.warn_if_misordered()
    return model


@dataclass(frozen=True)
class CovarianceFit:
    """Means (k, p) and covariances (k, p, p). The point is the one of `Space`."""

    data: GroupData
    constraints: list[Constraint]
    means: Array
    covariances: Array
    record: Record

    def model(self) -> Model:
        """Return the model."""
        return self._model

    @cached_property
    def _model(self) -> Model:
        with silenced():
            return model_of(self.constraints, self.data)

    @property
    def space(self) -> Space:
        """The numbers of groups and variables."""
        return Space(*self.means.shape)

    @property
    def point(self) -> Array:
        """The estimate."""
        return self.space.pack(self.means, self.covariances)

    @property
    def bounded_groups(self) -> Array:
        """Marks the groups whose covariance touches a bound."""
        positions = np.array(self.record.verdict.bounds, dtype=int)
        return np.isin(np.arange(self.space.k), positions // self.space.p**2)

    @property
    def on_bound(self) -> Array:
        """Marks the covariances of the `bounded_groups`."""
        marks = np.broadcast_to(self.bounded_groups[:, None, None], self.covariances.shape)
        return self.space.pack(np.zeros(self.space, dtype=bool), marks)

    def arguments(self, point: Array) -> tuple[Any, ...]:
        """Return the means and covariances; for one population, without the axis of groups."""
        means, covariances = self.space.unpack(point)
        if self.data.classes is None:
            return means[..., 0, :], covariances[..., 0, :, :]
        return means, covariances

    def probes(self) -> Array:
        """Return generic changes that keep the covariances positive definite."""
        return self.space.probes(Cholesky(self.covariances))

    def draw(self, generator: np.random.Generator, points: Array) -> Data:
        """Return a stack of samples like this fit's, one from each of the points (b, n)."""
        return self.data.draw(generator, *self.space.unpack(points))

    def refit(self, stack: Data | None, starts: Array, penalty: Penalty | None = None) -> Refits:
        """Fit a stack of samples, or this fit's own, from points (b, n)."""
        data = self.data.statistics if stack is None else stack
        model, stopping = self.model(), self.record.refitting(stack, penalty)
        if penalty and small_samples.has_idle_means(model, data) and self._ignores_means(penalty):
            # They stay the sample's, so the solver is spared them.
            best = maximum.refit(*small_samples.centered(model, data), starts, stopping, penalty)
            return best._replace(
                points=self.space.pack(self.space.unpack(starts)[0], self.matrices(best.points))
            )
        return maximum.refit(model, data, starts, stopping, penalty)

    def _ignores_means(self, penalty: Penalty) -> bool:
        elsewhere = np.array([np.zeros(self.space), self.space.unpack(self.probes()[0])[0]])
        points = self.space.pack(elsewhere, np.array([self.covariances] * 2))
        with np.errstate(all="ignore"):
            return bool((penalty.function(points) == penalty.function(self.point[None])).all())

    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self.model(), self.data.statistics, self.point)

    def propagate(self, function: Equations) -> Array:
        """Return the standard errors of a function's values."""
        return self._uncertainty().propagate(function)

    @cached_property
    def _errors(self) -> Array:
        return self._uncertainty().standard_errors()

    def standard_errors(self) -> Bunch:
        """Return the standard errors of the means and covariances."""
        errors = self.arguments(self._errors.copy())
        return Bunch(**dict(zip(self.estimates(), errors, strict=True)))

    def matrices(self, points: Array) -> Array:
        """Return the covariances (..., k, p, p) of points."""
        return self.space.unpack(points)[1]

    @cached_property
    def _unbiased(self) -> Self:
        model, sample = self.model(), self.data.sample
        if small_samples.has_free_means(model):
            sample = sample._replace(restricted=True)
        elif not (sample.restricted or self.data.centered):
            shares = self.space.unpack(self._errors)[0] ** 2 / diagonal(self.covariances)
            sample = small_samples.less_fitted_means(sample, self.means, shares.mean(axis=1))
        best = maximum.refit(model, sample, self.point[None], self.record.stopping)
        if np.isnan(best.deviances[0]):
            raise ValueError("That has no maximum for these data.")
        means, covariances = self.space.unpack(best.points[0])
        data = replace(self.data, sample=sample)
        return replace(self, data=data, means=means, covariances=covariances)

    def unbiased(self) -> Self:
        """Return the fit whose covariances allow for the estimated means."""
        return self if self.data.sample.restricted or self.data.centered else self._unbiased

    @cached_property
    def _directions(self) -> Array:
        return small_samples.covariance_directions(self.model(), self.data.statistics, self.point)

    def mean_squares(self) -> MeanSquares:
        """Return each group's covariance, as if no value were missing."""
        return self._mean_squares

    @cached_property
    def _mean_squares(self) -> MeanSquares:
        sample = self.data.sample
        dof = sample.by_group(sample.weights)
        table = MeanSquares(self.point, self._directions, self.matrices, dof)
        if sample.complete:
            return table
        for_mean = 1 if sample.restricted else 0
        rarest = self.data.together(sample.weights).min(axis=(1, 2))
        inflation = small_samples.gap_inflation(self.model(), rarest - for_mean)
        return table._replace(dof=dof - for_mean, gap_inflation=inflation)

    def _own_parameters(self) -> tuple[list[Quantities], Any]:
        """Return the parameters that the constraints name, and the groups' labels."""
        own = [each for restriction in self.model().restrictions for each in restriction.parameters]
        return own, () if self.data.classes is None else self.data.groups

    def parameters(self) -> list[Quantities]:
        """Return the free parameters of the covariances."""
        own, groups = self._own_parameters()
        labels = groups, self.data.variables
        return free_parameters(self.matrices, self.point, self._directions, *labels, own)

    def own_estimates(self) -> dict[str, float]:
        """Return the values of the parameters that the constraints name."""
        own, groups = self._own_parameters()
        return own_estimates(own, self.covariances, groups)

    def errors(self) -> tuple[Array, Array]:
        """Return the large-sample errors of the means (k, p), and of the covariances."""
        return self.space.unpack(self._errors)

    def coefficient_table(self, level: float) -> pd.DataFrame:
        """Return the means with t intervals, whose errors come from the unbiased covariances."""
        data, unbiased, model = self.data, self.unbiased(), self.model()
        covariances = unbiased.covariances
        errors = self.errors()[0] * np.sqrt(diagonal(covariances) / diagonal(self.covariances))
        dof = small_samples.variance_dof(covariances, unbiased.errors()[1])
        linear = model.mean.linear and model.mean.size and not model.equations
        if linear and not small_samples.has_free_means(model):
            with suppress(TooLargeError):  # The plain t intervals remain.
                errors, dof = small_samples.restricted_mean_errors(
                    model, data.sample, covariances, unbiased.mean_squares().directions
                )
        index = data.variables
        if data.classes is not None:
            index = pd.MultiIndex.from_product([data.groups, data.variables])
        return small_samples.t_table(unbiased.means, errors, dof, index, level)

    def estimates(self) -> dict[str, Estimates]:
        """Return the means and covariances with their labels."""
        data, bounded = self.data, self.bounded_groups
        means, covariances = self.arguments(self.point)
        grouped = data.classes is not None
        axes = [data.groups, data.variables] if grouped else [data.variables]
        rows, entries = np.arange(means.size), all_entries(self.matrices, self.covariances.shape)
        return {
            "means" if grouped else "location": Estimates(
                means, axes, grouped, estimated=data.has_means, source=rows
            ),
            "covariances" if grouped else "covariance": Estimates(
                covariances, [*axes, axes[-1]], grouped, True, bounded, source=entries
            ),
        }

    def title(self) -> str:
        """Return the model in words."""
        subject = "one population" if self.data.classes is None else "groups"
        mean = ", and mean zero" if self.data.centered else ""
        return f"{subject} with {describe(self.constraints)}{mean}"

    def describe(self) -> Description:
        """Return the model in words, with its sizes."""
        notes = [] if self.data.has_means else ["The summary had no mean, so none is estimated."]
        return Description(self.title(), self.data.sizes(), notes, self.own_estimates)

    def unrestricted(self) -> tuple[Array, Array]:
        """Return the sample's means and covariances, with the fit's divisor."""
        if maximum.is_complete_sample(self.data.statistics):
            return _sample_moments(self.data)
        free = model_of([], self.data)
        best = maximum.refit(free, self.data.statistics, self.point[None], self.record.stopping)
        return self.space.unpack(best.points[0])

    def standardized_residuals(self, covariances: Array) -> Array:
        """Return sample `covariances` minus fitted ones over their error; NaN if that is zero."""
        fitted, together = self.covariances, self.data.together(self.data.sample.weights)
        variances = (outer(diagonal(fitted)) + fitted**2) / np.where(together > 0, together, np.nan)
        if self.data.sample.complete:  # With gaps, what the fit absorbs is known only roughly.
            left = variances - self.errors()[1] ** 2
            variances = np.where(left > _FITTED_EXACTLY * variances, left, np.nan)
        return np.asarray((covariances - fitted) / np.sqrt(variances))


def _sample_moments(data: GroupData) -> tuple[Array, Array]:
    means = np.zeros(data.sample.shape) if data.centered else data.sample.means
    return means, data.sample.covariances(means)


def fit_constrained(
    constraints: Constraints, data: GroupData, method: str, stopping: Stopping
) -> CovarianceFit:
    """Maximise the likelihood, or say in the user's terms why that is impossible."""
    members, sample = deepcopy(as_list(constraints)), data.sample
    model = model_of(members, data, check=True)
    for member, restriction in zip(members, model.restrictions, strict=False):
        if restriction.part == "mean" and sample.restricted:
            raise ValueError(
                f"REML is the likelihood with the means removed, so it cannot fit {member}, "
                "which involves the means. Use method='ml'."
            )
        if restriction.part == "mean" and not (data.has_means or data.centered):
            raise ValueError(
                f"{member} involves the means, but the Moments have no mean. Pass mean=."
            )
    try:
        best = maximum.fit(model, sample, stopping)
    except InfeasibleError as error:
        raise infeasible(members, error) from None
    except UnidentifiedError as error:
        raise data.unidentified(*error.entry) from None
    except NoMaximumError:
        if members or data.classes is not None or not (sample.complete and sample.weights.all()):
            raise data.no_maximum() from None
        return _singular_fit(data, model, method, stopping)
    if best.verdict.only_local:
        warn(
            "The estimate is the highest local maximum. Elsewhere the likelihood is unbounded, "
            f"toward a singular matrix, because {data.singularity()}."
        )
    record = data.record(method, stopping, best.verdict, best.deviance, best.n_parameters)
    return CovarianceFit(data, members, best.means, best.covariances, record)


def _singular_fit(data: GroupData, free: Model, method: str, stopping: Stopping) -> CovarianceFit:
    """Return the sample matrix, as `EmpiricalCovariance` does."""
    reason = f"the sample covariance is singular: {data.singularity()}"
    warn(f"The likelihood has no maximum, and the sample matrix is returned, because {reason}.")
    size = free.mean.size + free.covariance.size
    record = data.record(method, stopping, Verdict(), -np.inf, size)._replace(degenerate=reason)
    return CovarianceFit(data, [], *_sample_moments(data), record)
