"""What stays the same during a climb."""

import numpy as np

from ...gaussian import Data, Sample
from ...linalg import (
    EPSILON,
    Array,
    Cholesky,
    is_singular,
)
from ...penalty import Penalty
from ...stacks import Stacked
from ..model import Model
from .jacobian import Jacobian
from .metric import JointMetric, MetricKind, fisher_metric
from .tangent import Linearization


class Problem(Stacked):
    """A model with its data. The objective is the deviance per row of the smallest group."""

    shared = ("counts", "weights")

    def __init__(
        self,
        model: Model,
        data: Data,
        metric_kind: MetricKind = "fast",
        penalty: Penalty | None = None,
    ) -> None:
        self.model, self.data, self.metric_kind, self.penalty = model, data, metric_kind, penalty
        sample = data.moments
        counts, weights = (
            sample.by_group(np.atleast_2d(each)[0]) for each in (sample.counts, sample.weights)
        )
        self.scale = 1 / float(counts.min())
        self.counts = self.scale * counts
        # A group of one row has no weight under REML, but its metric must stay finite.
        self.weights = np.maximum(self.scale * weights, EPSILON)
        self._jacobian: list[Jacobian] = []

    @property
    def sample(self) -> Sample:
        """The sizes and gaps of the data, with rough moments."""
        return self.data.moments

    def may_be_unbounded(self) -> Array:
        """Say whether the data leave room for a likelihood with no maximum."""
        sample = self.sample
        return np.asarray(not sample.complete or is_singular(sample.scatter).any(axis=-1))

    def jacobian(self, parameters: Array) -> Jacobian:
        """Return the derivative of the points, which for linear structures never changes."""
        if not (self.model.mean.linear and self.model.covariance.linear):
            return Jacobian(self.model, parameters)
        if not self._jacobian:
            self._jacobian.append(Jacobian(self.model, parameters))
        return self._jacobian[0]

    def metric(
        self, jacobian: Jacobian, cholesky: Cholesky, barrier: Array | None = None
    ) -> JointMetric:
        """Return the Fisher metric that complete data would give."""
        barrier = None if barrier is None else self.model.split(barrier)[1]
        return fisher_metric(
            jacobian, cholesky, self.counts, self.weights, self.metric_kind, barrier
        )

    def linearize(self, jacobian: Jacobian, points: Array, cholesky: Cholesky) -> Linearization:
        """Return the equations to first order."""
        arguments = (jacobian, cholesky, self.counts, self.weights)
        return Linearization(jacobian, points, cholesky, lambda: fisher_metric(*arguments, "dense"))
