"""Tests of equality constraints on means and covariances."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._core.constrained import maximum
from ..._core.constrained.comparison import Comparison
from ..._core.constrained.model import Model
from ..._core.constrained.nesting import contains, is_nested, is_on_bound
from ..._core.gaussian import Sample, divergence
from ..._core.linalg import Array, is_singular
from ..._core.outcome import NoMaximumError, Stopping, Verdict
from ..._core.sampling import RowResampler, draw_scatter
from ..._core.special.proportional import fit_proportional
from ..._inference.calibration import Hypothesis
from ..._inference.exact.classical import exact_law
from ..._inference.resampling import Simulator, in_stacks, require_convergence
from ..._input.groups import Rows
from ...constraints import ProportionalCovariances
from ...constraints._compile import describe
from .constrained import CovarianceFit, model_of
from .data import GroupData


def constraint_hypothesis(
    fit: CovarianceFit, against: CovarianceFit | None, statistic: str, rows: Callable[[], Rows]
) -> Hypothesis:
    """Pose a fit's constraints as the null, within a larger fit or the unrestricted model."""
    data, stopping, model = fit.data, fit.record.stopping, fit.model()
    sample, regular = data.sample, fit.record.is_regular
    larger = free = model_of([], (against or fit).data)
    if against is None:
        best, other = _fit_free(free, data, sample, stopping), "the unrestricted model"
        alternative, n_parameters = free.space.pack(best.means, best.covariances), best.n_parameters
    else:
        alternative, n_parameters = against.point, against.record.n_parameters
        larger = against.model() if against.constraints else free
        other = describe(against.constraints)
        _check_nested(fit, against, model, larger, statistic)
        regular = (
            regular and against.record.is_regular and not is_on_bound(larger, sample, fit.point)
        )
    df = n_parameters - fit.record.n_parameters
    comparison = Comparison(model, larger, free, statistic, stopping, df)
    # Proportionality alone has a faster solver of its own.
    proportional = [type(each) for each in fit.constraints] == [ProportionalCovariances]
    special = proportional and sample.complete and statistic == "lr" and larger is free
    federer = proportionality_statistic(sample.weights, stopping)
    observed = float(
        federer(sample.scatter) if special else comparison.observed(sample, fit.point, alternative)
    )
    require_convergence(Verdict(converged=not np.isnan(observed)))

    def simulator(draw: Callable[[np.random.Generator, int], Sample]) -> Simulator:
        def statistics(generator: np.random.Generator, count: int) -> Array:
            return comparison.drawn(draw(generator, count), count, fit.point, observed)

        return Simulator(statistics, comparison.stack_size(sample))

    def bootstrap() -> Simulator:
        if special:
            return stacked_bootstrap(federer, sample, fit.covariances)
        return simulator(
            lambda generator, count: fit.draw(generator, np.tile(fit.point, (count, 1)))
        )

    def robust() -> Simulator:
        source = _fit_free(free, data, sample._replace(restricted=False), stopping)
        resampler = row_resampler(rows(), sample, source[:2], (fit.means, fit.covariances))
        return stacked_resampling(federer, resampler) if special else simulator(resampler.draw)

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
        kurtosis=data.kurtosis.excess if _misled_by_tails(fit, model, alternative) else 0.0,
    )


def _misled_by_tails(fit: CovarianceFit, model: Model, alternative: Array) -> bool:
    """Say whether the rows have heavy tails, and the null forbids the larger fit's covariances."""
    if not fit.data.kurtosis.is_heavy:
        return False
    hybrid = model.space.pack(fit.means, model.space.unpack(alternative)[1])
    return not contains(model, fit.data.sample, hybrid[None])


def _fit_free(
    free: Model, data: GroupData, sample: Sample, stopping: Stopping
) -> maximum.GaussianMaximum:
    try:
        best = maximum.fit_unrestricted(free, sample, stopping)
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


def stacked_resampling(statistic: Callable[[Array], Array], resampler: RowResampler) -> Simulator:
    """Stack the scatter matrices of resampled rows."""
    return in_stacks(
        lambda generator, count: resampler.draw(generator, count).scatter,
        statistic,
        resampler.like.scatter.size,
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
