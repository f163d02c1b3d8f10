"""The fit of proportional covariances, which has a solver and standard errors of its own."""

import numpy as np
from sklearn.utils import Bunch

from ..._core.gaussian import Likelihood
from ..._core.linalg import Array, diagonal
from ..._core.outcome import NoMaximumError, Stopping
from ..._core.special import proportional
from ..._inference.estimates import Estimates
from ...constraints import ProportionalCovariances
from .constrained import CovarianceFit
from .data import GroupData


class ProportionalCovarianceFit(CovarianceFit):
    """Covariances that are multiples of the first group's."""

    @property
    def scales(self) -> Array:
        """The multiples."""
        return np.asarray(self.covariances[:, 0, 0] / self.covariances[0, 0, 0])

    def standard_errors(self) -> Bunch:
        """Return the standard errors in closed form."""
        sample = self.data.sample
        scales, covariances = proportional.proportional_variances(
            self.scales, self.covariances, sample.weights
        )
        return Bunch(
            scales=np.sqrt(scales),
            covariance=np.sqrt(covariances[0]),
            means=np.sqrt(diagonal(self.covariances) / sample.counts[:, None]),
            covariances=np.sqrt(covariances),
        )

    def estimates(self) -> dict[str, Estimates]:
        """Return the scales and the first covariance, then the means and covariances."""
        return {
            "scales": Estimates(self.scales, [self.data.groups], stacked=True),
            "covariance": Estimates(self.covariances[0], [self.data.variables] * 2, symmetric=True),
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
