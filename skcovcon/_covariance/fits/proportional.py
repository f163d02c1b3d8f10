"""The fit of proportional covariances, which has a solver and standard errors of its own."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from sklearn.utils import Bunch

from ..._core.gaussian import Data, Likelihood
from ..._core.linalg import Array, diagonal
from ..._core.outcome import NoMaximumError, Refits, Stopping
from ..._core.penalty import Penalty
from ..._core.quantities import Quantities
from ..._core.special import proportional
from ..._inference.estimates import Estimates
from ..._inference.intervals.parameters import all_entries
from ...constraints import ProportionalCovariances
from .constrained import CovarianceFit
from .data import GroupData


class ProportionalCovarianceFit(CovarianceFit):
    """Covariances that are multiples of the first group's."""

    @property
    def scales(self) -> Array:
        """The multiples."""
        return np.asarray(self.covariances[:, 0, 0] / self.covariances[0, 0, 0])

    def _variances(self) -> tuple[Array, Array]:
        weights = self.data.sample.weights
        return proportional.proportional_variances(self.scales, self.covariances, weights)

    def errors(self) -> tuple[Array, Array]:
        """Return the errors of the means and of the covariances, in closed form."""
        of_means = diagonal(self.covariances) / self.data.sample.counts[:, None]
        return np.sqrt(of_means), np.sqrt(self._variances()[1])

    def standard_errors(self) -> Bunch:
        """Return those of the scales and the first covariance too."""
        (means, covariances), scales = self.errors(), np.sqrt(self._variances()[0])
        return Bunch(scales=scales, covariance=covariances[0], means=means, covariances=covariances)

    @cached_property
    def _unbiased(self) -> "ProportionalCovarianceFit":
        data = replace(self.data, sample=self.data.sample._replace(restricted=True))
        return fit_proportional(data, "reml", self.record.stopping)

    def refit(self, stack: Data | None, starts: Array, penalty: Penalty | None = None) -> Refits:
        """Fit by the special solver, unless there is a penalty or a draw defeats it."""
        if stack is not None and penalty is None:
            sample, stopping = stack.moments, self.record.stopping.for_draws()
            with suppress(NoMaximumError):
                best = proportional.fit_proportional(sample.scatter, sample.weights, stopping)
                if best.verdict.converged:
                    deviances = Likelihood(sample, sample.means, best.covariances).deviances
                    return Refits(self.space.pack(sample.means, best.covariances), deviances)
        return super().refit(stack, starts, penalty)

    def estimates(self) -> dict[str, Estimates]:
        """Return the scales and the first covariance, then the means and covariances."""
        first, square = np.zeros(self.space.k, dtype=int), [self.data.variables] * 2
        scales = Quantities(
            (),
            lambda points: self.matrices(points)[:, :, 0, 0],
            lambda points: self.matrices(points)[:, first, 0, 0],
            lower=0.0,
        )
        entries = all_entries(self.matrices, (1, self.space.p, self.space.p))
        return {
            "scales": Estimates(self.scales, [self.data.groups], stacked=True, source=scales),
            "covariance": Estimates(self.covariances[0], square, symmetric=True, source=entries),
            **super().estimates(),
        }

    def title(self) -> str:
        """Return the model in words."""
        return "groups with proportional covariance matrices"


def fit_proportional(data: GroupData, method: str, stopping: Stopping) -> ProportionalCovarianceFit:
    """Maximise the likelihood."""
    sample, (k, p) = data.sample, data.sample.shape
    try:
        best = proportional.fit_proportional(sample.scatter, sample.weights, stopping)
    except NoMaximumError:
        raise data.no_maximum() from None
    deviance = Likelihood(sample, sample.means, best.covariances).deviance
    n_parameters = k * p + p * (p + 1) // 2 + k - 1
    record = data.record(method, stopping, best.verdict, deviance, n_parameters)
    return ProportionalCovarianceFit(
        data, [ProportionalCovariances()], sample.means, best.covariances, record
    )
