"""Tests of equality constraints on means and covariances."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.constrained import maximum
from .._core.constrained.asymptotics import score_statistic, tangent_distance, wald_statistic
from .._core.constrained.maximum import GaussianFit
from .._core.constrained.model import Model
from .._core.gaussian import Sample, divergence
from .._core.linalg import Array, is_singular
from .._core.outcome import NoMaximumError, Stopping
from .._core.reduction import reduce_groups
from .._core.sampling import draw_sample, draw_scatter, match_covariance
from .._core.special.proportional import fit_proportional
from .._inference.resampling import Simulator, in_stacks, one_by_one, require_convergence
from .._input.groups import Rows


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

    def _refit(self, model: Model, sample: Sample, start: GaussianFit) -> GaussianFit:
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
            alternative = self._refit(self.alternative, sample, null)
        if self.statistic == "lr":
            return null.deviance - alternative.deviance
        arguments = (self.null, self.free, sample, self._point(alternative))
        wald = wald_statistic(*arguments, self.df) if self.alternative is self.free else None
        return tangent_distance(*arguments, self._point(null)) if wald is None else wald

    def refitted(self, sample: Sample, start: GaussianFit) -> float:
        """Return the statistic of a new sample, starting from the null's fit to the old."""
        loose = self._replace(stopping=self.stopping.for_draws())
        return loose.observed(sample, loose._refit(self.null, sample, start))


def bootstrap(comparison: Comparison, sample: Sample, null: GaussianFit) -> Simulator:
    """Draw sufficient statistics from the fitted null."""
    return one_by_one(
        lambda generator: comparison.refitted(
            draw_sample(generator, sample, null.means, null.covariances), null
        )
    )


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
