"""Tests of equality constraints on means and covariances."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..._core.constrained import maximum
from ..._core.constrained.comparison import Comparison
from ..._core.constrained.model import Model
from ..._core.constrained.nesting import contains, is_nested, is_on_bound
from ..._core.gaussian import Data, Sample, divergence
from ..._core.linalg import Array, is_singular
from ..._core.outcome import NoMaximumError, Stopping, Verdict
from ..._core.sampling import RowResampler, draw_scatter
from ..._core.special.proportional import fit_proportional
from ..._inference.calibration import Hypothesis, KnownLaw
from ..._inference.exact.classical import exact_law
from ..._inference.resampling import Simulator, in_stacks, require_convergence
from ..._input.groups import Rows
from ...constraints import ProportionalCovariances
from ...constraints._compile import describe
from .constrained import CovarianceFit, model_of


class Resampler(Protocol):
    """Draws from the rows, moved so that the null holds."""

    @property
    def like(self) -> Data:
        """Data of the size of one draw."""

    def draw(self, generator: np.random.Generator, count: int) -> Data:
        """Return a stack of draws."""


def constraint_hypothesis(
    fit: CovarianceFit,
    against: CovarianceFit | None,
    statistic: str,
    resampler: Callable[[], Resampler],
) -> Hypothesis:
    """Pose a fit's constraints as the null, within a larger fit or the unrestricted model."""
    data, stopping, model = fit.data, fit.record.stopping, fit.model()
    sample, statistics, regular = data.sample, data.statistics, fit.record.is_regular
    larger = free = model_of([], (against or fit).data)
    if against is None:
        best, other = fit_free(fit, statistics), "the unrestricted model"
        alternative, n_parameters = free.space.pack(best.means, best.covariances), best.n_parameters
    else:
        alternative, n_parameters = against.point, against.record.n_parameters
        larger = against.model() if against.constraints else free
        other = describe(against.constraints)
        _check_nested(fit, against, model, larger, statistic)
        regular = (
            regular and against.record.is_regular and not is_on_bound(larger, statistics, fit.point)
        )
    df = n_parameters - fit.record.n_parameters
    comparison = Comparison(model, larger, free, statistic, stopping, df)
    classical = maximum.is_complete_sample(statistics)
    # Proportionality alone has a faster solver of its own.
    proportional = [type(each) for each in fit.constraints] == [ProportionalCovariances]
    special = (
        proportional and classical and not data.centered and statistic == "lr" and larger is free
    )
    federer = proportionality_statistic(sample.weights, stopping)
    observed = float(
        federer(sample.scatter)
        if special
        else comparison.observed(statistics, fit.point, alternative)
    )
    require_convergence(Verdict(converged=not np.isnan(observed)))

    def simulator(draw: Callable[[np.random.Generator, int], Data], like: Data) -> Simulator:
        def drawn(generator: np.random.Generator, count: int) -> Array:
            return comparison.drawn(draw(generator, count), count, fit.point, observed)

        return Simulator(drawn, comparison.stack_size(like))

    def bootstrap() -> Simulator:
        if special:
            return stacked_bootstrap(federer, sample, fit.covariances)
        return simulator(
            lambda generator, count: fit.draw(generator, np.tile(fit.point, (count, 1))),
            data.simulated,
        )

    def robust() -> Simulator:
        rows = resampler()
        return stacked_resampling(federer, rows) if special else simulator(rows.draw, rows.like)

    def exact() -> KnownLaw | str:
        if statistic != "lr":
            return "only statistic='lr' has an exact law"
        if sample.complete and not classical:
            return "the predictors are not the same, with coefficients of their own, at each time"
        return exact_law(model, larger, sample, fit.point, observed)

    return Hypothesis(
        f"{describe(fit.constraints)} against {other}",
        observed,
        df,
        exact,
        (float(data.together(sample.counts).min()), sample.shape[1]),
        bootstrap,
        robust,
        regular,
        kurtosis=data.kurtosis.excess if _misled_by_tails(fit, model, alternative) else 0.0,
    )


def _misled_by_tails(fit: CovarianceFit, model: Model, alternative: Array) -> bool:
    """Say whether the rows have heavy tails, and the null forbids the larger fit's covariances."""
    if not fit.data.kurtosis.is_heavy:
        return False
    hybrid = model.space.pack(fit.means, model.space.unpack(alternative)[1])
    return not contains(model, fit.data.sample, hybrid[None])


def fit_free(fit: CovarianceFit, statistics: Data) -> maximum.GaussianMaximum:
    """Fit the unrestricted model to some form of a fit's data."""
    data, sample = fit.data, fit.data.sample
    try:
        best = maximum.fit_unrestricted(model_of([], data), statistics, fit.record.stopping)
    except NoMaximumError:
        raise data.no_unrestricted_maximum() from None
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
    if many < few or not is_nested(model, larger, fit.data.sample, fit.point):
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


def null_resampler(fit: CovarianceFit, rows: Rows) -> RowResampler:
    """Move the rows from their own moments to those of a fit."""
    sample = fit.data.sample
    source = fit_free(fit, sample._replace(restricted=False))
    return row_resampler(rows, sample, source[:2], (fit.means, fit.covariances))


def row_resampler(
    rows: Rows, sample: Sample, free: tuple[Array, Array], null: tuple[Array, Array]
) -> RowResampler:
    """Move the rows from the `free` moments to the `null` ones, to resample each group."""
    weights = np.ones(len(rows.values)) if rows.weights is None else rows.weights
    return RowResampler(rows.values, rows.groups.codes, weights, sample, free, null)


def stacked_bootstrap(
    statistic: Callable[[Array], Array], sample: Sample, covariances: Array
) -> Simulator:
    """Draw stacks of scatter matrices, for a statistic that depends on nothing else."""
    return in_stacks(
        lambda generator, count: draw_scatter(generator, covariances, sample.dof, (count,)),
        statistic,
        covariances.size,
    )


def stacked_resampling(statistic: Callable[[Array], Array], resampler: Resampler) -> Simulator:
    """Stack the scatter matrices of resampled rows."""
    return in_stacks(
        lambda generator, count: resampler.draw(generator, count).moments.scatter,
        statistic,
        resampler.like.footprint,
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
