"""The fit of means and covariances under equality constraints."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from ..._core.constrained import maximum
from ..._core.constrained.asymptotics import Uncertainty
from ..._core.constrained.model import Model, Space
from ..._core.constrained.search import UnidentifiedError
from ..._core.equations import Equations
from ..._core.gaussian import Sample
from ..._core.linalg import Array, Cholesky, diagonal, outer
from ..._core.outcome import InfeasibleError, NoMaximumError, Refits, Stopping, Verdict
from ..._core.penalty import Penalty
from ..._core.sampling import draw_sample
from ..._inference.estimates import Estimates
from ..._inference.fit import Description, Record
from ..._input.alerts import warn
from ...constraints import Constraint
from ...constraints._compile import Constraints, as_list, build_model, describe, infeasible
from ...constraints._context import Context
from .data import GroupData

# A residual with less than this share of its sample entry's variance is zero by design.
_FITTED_EXACTLY = 1e-6


def model_of(constraints: list[Constraint], data: GroupData, *, check: bool = False) -> Model:
    """Apply constraints to the data; with `check`, warn if its columns seem out of order."""
    context = Context(data.sample, data.names, grouped=data.classes is not None)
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
        """Rebuild the model. It holds closures, and for many variables large arrays."""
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
        return (means[0], covariances[0]) if self.data.classes is None else (means, covariances)

    def probes(self) -> Array:
        """Return generic changes that keep the covariances positive definite."""
        return self.space.probes(Cholesky(self.covariances))

    def draw(self, generator: np.random.Generator, points: Array) -> Sample:
        """Return a stack of samples like this fit's, one from each of the points (b, n)."""
        return draw_sample(generator, self.data.sample, *self.space.unpack(points))

    def refit(self, stack: Sample | None, starts: Array, penalty: Penalty | None = None) -> Refits:
        """Fit a stack of samples, or this fit's own, from points (b, n)."""
        sample = self.data.sample if stack is None else stack
        return maximum.refit(
            self.model(), sample, starts, self.record.stopping.for_draws(), penalty
        )

    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self.model(), self.data.sample, self.point)

    def propagate(self, function: Equations) -> Array:
        """Return the standard errors of a function's values."""
        return self._uncertainty().propagate(function)

    def standard_errors(self) -> Bunch:
        """Return the standard errors of the means and covariances."""
        errors = self.arguments(self._uncertainty().standard_errors())
        return Bunch(**dict(zip(self.estimates(), errors, strict=True)))

    def estimates(self) -> dict[str, Estimates]:
        """Return the means and covariances with their labels."""
        data, bounded = self.data, self.bounded_groups
        means, covariances = self.arguments(self.point)
        grouped = data.classes is not None
        axes = [data.groups, data.variables] if grouped else [data.variables]
        return {
            "means" if grouped else "location": Estimates(
                means, axes, grouped, estimated=data.has_means
            ),
            "covariances" if grouped else "covariance": Estimates(
                covariances, [*axes, axes[-1]], grouped, symmetric=True, on_boundary=bounded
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
        return Description(self.title(), self.data.sizes(), notes)

    def unrestricted(self) -> tuple[Array, Array]:
        """Return the sample's means and covariances, with the fit's divisor."""
        if self.data.sample.complete:
            return _sample_moments(self.data)
        free = model_of([], self.data)
        best = maximum.refit(free, self.data.sample, self.point[None], self.record.stopping)
        return self.space.unpack(best.points[0])

    def standardized_residuals(self, covariances: Array) -> Array:
        """Return sample `covariances` minus fitted ones over their error; NaN if that is zero."""
        fitted, together = self.covariances, self.data.together(self.data.sample.weights)
        variances = (outer(diagonal(fitted)) + fitted**2) / np.where(together > 0, together, np.nan)
        if self.data.sample.complete:  # With gaps, what the fit absorbs is known only roughly.
            left = variances - list(self.standard_errors().values())[-1] ** 2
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
