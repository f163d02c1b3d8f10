"""Tests of equality constraints on means and covariances."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.constrained import maximum
from ..._core.constrained.asymptotics import (
    contains,
    score_statistic,
    tangent_distance,
    wald_statistic,
)
from ..._core.constrained.maximum import GaussianFit
from ..._core.constrained.model import Model
from ..._core.constrained.search import UnidentifiedError
from ..._core.gaussian import Likelihood, Sample, divergence
from ..._core.linalg import Array, is_singular
from ..._core.outcome import NoMaximumError, Stopping
from ..._core.reduction import reduce_groups
from ..._core.sampling import draw_sample, draw_scatter, match_covariance
from ..._core.special.proportional import fit_proportional
from ..._inference.calibration import Hypothesis
from ..._inference.exact.classical import exact_law
from ..._inference.resampling import Simulator, in_stacks, one_by_one, require_convergence
from ..._input.groups import Rows
from ...constraints import ProportionalCovariances
from ...constraints._compile import describe
from .constrained import CovarianceFit, model_of
from .data import GroupData


class Comparison(NamedTuple):
    """A statistic of the `null` model within the `alternative`; `free` restricts nothing."""

    null: Model
    alternative: Model
    free: Model
    statistic: str
    stopping: Stopping
    df: int

    def _point(self, fit: GaussianFit) -> Array:
        return self.null.space.pack(fit.means, fit.covariances)

    def refit(self, model: Model, sample: Sample, start: GaussianFit) -> GaussianFit:
        """Fit from a warm start, and from all starts if that fails."""
        fit = maximum.fit(model, sample, self.stopping, self._point(start))
        if not fit.verdict.converged:
            fit = maximum.fit(model, sample, self.stopping)
        require_convergence(fit.verdict)
        return fit

    def observed(
        self, sample: Sample, null: GaussianFit, alternative: GaussianFit | None = None
    ) -> float:
        """Return the statistic, given the null's fit and perhaps the alternative's."""
        if self.statistic == "score":
            return score_statistic(self.alternative, sample, self._point(null))
        if alternative is None or alternative.deviance > null.deviance:
            alternative = self.refit(self.alternative, sample, null)
        if self.statistic == "lr":
            return null.deviance - alternative.deviance
        arguments = (self.null, self.free, sample, self._point(alternative))
        wald = wald_statistic(*arguments, self.df) if self.alternative is self.free else None
        return tangent_distance(*arguments, self._point(null)) if wald is None else wald

    def refitted(self, sample: Sample, start: GaussianFit) -> float:
        """Return the statistic of a new sample, starting from the null's fit to the old."""
        loose = self._replace(stopping=self.stopping.for_draws())
        return loose.observed(sample, loose.refit(self.null, sample, start))


def constraint_hypothesis(
    fit: CovarianceFit, against: CovarianceFit | None, statistic: str, rows: Callable[[], Rows]
) -> Hypothesis:
    """Pose a fit's constraints as the null, within a larger fit or the unrestricted model."""
    data, stopping, model, null = fit.data, fit.record.stopping, fit.model(), _maximum(fit)
    sample, regular = data.sample, fit.record.is_regular
    larger = free = model_of([], (against or fit).data)
    if against is None:
        alternative, other = _fit_free(free, data, sample, stopping), "the unrestricted model"
    else:
        alternative, other = _maximum(against), describe(against.constraints)
        larger = against.model() if against.constraints else free
        _check_nested(fit, against, model, larger, statistic)
        regular = regular and against.record.is_regular and not _touches_bound(fit, larger)
    df = alternative.n_parameters - null.n_parameters
    comparison = Comparison(model, larger, free, statistic, stopping, df)
    # Proportionality alone has a solver that takes a whole stack of draws at once.
    proportional = [type(each) for each in fit.constraints] == [ProportionalCovariances]
    stacked = proportional and sample.complete and statistic == "lr" and larger is free
    federer = proportionality_statistic(sample.weights, stopping)

    def bootstrap() -> Simulator:
        if stacked:
            return stacked_bootstrap(federer, sample, null.covariances)
        return one_by_one(
            lambda generator: comparison.refitted(draw_sample(generator, sample, *null[:2]), null)
        )

    def robust() -> Simulator:
        source = _fit_free(free, data, sample._replace(restricted=False), stopping)
        resample = row_resampler(rows(), sample, source[:2], null[:2])
        if stacked:
            return stacked_resampling(federer, resample, null.covariances.size)
        return one_by_one(lambda generator: comparison.refitted(resample(generator), null))

    observed = float(
        federer(sample.scatter) if stacked else comparison.observed(sample, null, alternative)
    )
    return Hypothesis(
        f"{describe(fit.constraints)} against {other}",
        observed,
        df,
        partial(exact_law, model, larger, sample, fit.point, observed)
        if statistic == "lr"
        else "only statistic='lr' has an exact law",
        (float(data.together(sample.counts).min()), sample.shape[1]),
        bootstrap,
        robust,
        regular,
    )


def _maximum(fit: CovarianceFit) -> GaussianFit:
    deviance = Likelihood(fit.data.sample, fit.means, fit.covariances).deviance
    record = fit.record
    return GaussianFit(fit.means, fit.covariances, deviance, record.n_parameters, record.verdict)


def _fit_free(free: Model, data: GroupData, sample: Sample, stopping: Stopping) -> GaussianFit:
    try:
        best = maximum.fit(free, sample, stopping)
    except NoMaximumError:
        raise data.no_unrestricted_maximum() from None
    except UnidentifiedError as error:
        raise data.unidentified(*error.entry) from None
    require_convergence(best.verdict)
    dof = sample.dof + 1 if data.centered else sample.dof
    if sample.complete and (dof < sample.shape[1]).any():
        raise ValueError(
            f"There are too few rows to test: {sample.counts.min():g} cannot give a covariance of "
            f"rank {sample.shape[1]}. Check n_samples, or that sample_weight counts rows."
        )
    return best


def _check_nested(
    fit: CovarianceFit, against: CovarianceFit, model: Model, larger: Model, statistic: str
) -> None:
    """Refuse a larger fit that the statistic cannot compare with this one."""
    against.record.check_maximum()
    fit.record.fingerprint.check_comparable(against.record.fingerprint, "This model and against")
    if not fit.data.has_sample(against.data.sample):
        raise ValueError(
            "This model and against were fitted to different data: their groups differ."
        )
    few, many = fit.record.n_parameters, against.record.n_parameters
    if many < few or not contains(larger, fit.data.sample, fit.point):
        raise ValueError(
            f"This model ({few} parameters) is not nested in against ({many} parameters): it "
            f"does not meet {describe(against.constraints)}. Call test on the smaller model, or "
            "use compare for models that are not nested."
        )
    if statistic == "score" and against.record.verdict.bounds:
        raise ValueError(
            "A parameter of against is on its boundary, and the score would count the slope that "
            "points beyond it. Use statistic='lr'."
        )


def _touches_bound(fit: CovarianceFit, larger: Model) -> bool:
    """Say whether the null lies on the boundary of the larger model."""
    positions = [position for each in larger.restrictions for position in each.nonnegative]
    return not fit.covariances.ravel()[positions].all()


def row_resampler(
    rows: Rows, sample: Sample, free: tuple[Array, Array], null: tuple[Array, Array]
) -> Callable[[np.random.Generator], Sample]:
    """Move the rows from the `free` moments to the `null` ones, and resample each group."""
    values, codes = rows.values.copy(), rows.groups.codes
    present = ~np.isnan(values)
    for group, observed in zip(sample.group, sample.observed, strict=True):
        cell = np.ix_((codes == group) & (present == observed).all(axis=1), observed)
        source, target = (each[1][group][np.ix_(observed, observed)] for each in (free, null))
        moved = match_covariance(values[cell] - free[0][group, observed], source, target)
        values[cell] = null[0][group, observed] + moved
    weights = np.ones(len(values)) if rows.weights is None else rows.weights
    members = [np.flatnonzero(codes == group) for group in range(sample.shape[0])]

    def resample(generator: np.random.Generator) -> Sample:
        counts = np.zeros(len(values))
        for each in members:
            total = weights[each].sum()
            counts[each] = generator.multinomial(round(total), weights[each] / total)
        drawn = reduce_groups(values[counts > 0], codes[counts > 0], counts[counts > 0])
        return drawn._replace(restricted=sample.restricted)

    return resample


def stacked_bootstrap(
    statistic: Callable[[Array], Array], sample: Sample, covariances: Array
) -> Simulator:
    """Draw stacks of scatter matrices, for a statistic that depends on nothing else."""
    return in_stacks(
        lambda generator, count: draw_scatter(generator, covariances, sample.dof, (count,)),
        statistic,
        covariances.size,
    )


def stacked_resampling(
    statistic: Callable[[Array], Array],
    resample: Callable[[np.random.Generator], Sample],
    size: int,
) -> Simulator:
    """Stack the scatter matrices of resampled rows."""
    return in_stacks(
        lambda generator, count: np.array([resample(generator).scatter for _ in range(count)]),
        statistic,
        size,
    )


def against_free(fitted: Array, scatter: Array, weights: Array) -> Array:
    """Return the likelihood ratio statistic of `fitted` against unrestricted covariances."""
    if is_singular(scatter).any():
        raise NoMaximumError
    return divergence(fitted, scatter / weights[:, None, None], weights)


def proportionality_statistic(weights: Array, stopping: Stopping) -> Callable[[Array], Array]:
    """Return Federer's statistic as a function of stacks of scatter matrices."""

    def statistic(scatter: Array) -> Array:
        fit = fit_proportional(scatter, weights, stopping)
        require_convergence(fit.verdict)
        return against_free(fit.covariances, scatter, weights)

    return statistic
