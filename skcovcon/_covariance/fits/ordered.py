"""The fit of covariances under a Löwner order, and its two tests."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.constrained.model import Model, Restriction, assemble
from ..._core.constrained.structures import Ties
from ..._core.gaussian import Likelihood, deviance
from ..._core.linalg import Array, Cholesky, is_singular
from ..._core.outcome import NoMaximumError, Stopping
from ..._core.special.isotonic import Order, fit_isotonic
from ..._inference.calibration import Hypothesis
from ..._inference.resampling import Simulator, require_convergence
from ..._input.alerts import quote
from ..._input.groups import Rows
from . import constraint_tests as tests
from .constrained import CovarianceFit
from .data import GroupData


@dataclass(frozen=True)
class OrderedCovarianceFit(CovarianceFit):
    """Covariances in the order of the (smaller, larger) `pairs` of groups."""

    pairs: Array

    @property
    def order(self) -> Order:
        """The partial order."""
        return Order(self.space.k, self.pairs)

    def model(self) -> Model:
        """Return what the order implies in the interior: groups on a cycle are equal."""
        cycles = Ties(self.space.pairs()[self.order.nodes])
        return assemble(self.space, [Restriction("the cycles", "covariance", cycles)])

    @property
    def bounded_groups(self) -> Array:
        """Marks every group if any pair is active, since pooling spreads along the order."""
        return np.full(self.space.k, bool(self.record.verdict.bounds))

    def unbiased(self) -> Self:
        """Return the fit of unordered matrices by REML, whose intervals are exact."""
        return self._unbiased if self.record.verdict.bounds else super().unbiased()

    def _order_in_words(self) -> str:
        pairs = np.asarray(self.data.classes)[self.pairs]
        return ", ".join(f"{quote(low)} <= {quote(high)}" for low, high in pairs) or "of no pair"

    def title(self) -> str:
        """Return the model in words."""
        return f"groups with covariances in the order {self._order_in_words()}"

    def _statistic(self, null: str, scatter: Array) -> Array:
        """Return the likelihood ratio statistic of stacks of scatter matrices."""
        weights = self.data.sample.weights
        best = fit_isotonic(scatter, weights, self.order, self.record.stopping)
        require_convergence(best.verdict)
        if null == "ordered":
            return tests.against_free(best.matrices, scatter, weights)
        pooled = Cholesky(scatter.sum(axis=-3, keepdims=True) / weights.sum())
        ordered = Cholesky(pooled.whiten(best.matrices))
        fitted = deviance(ordered, pooled.whiten(scatter), weights).sum(axis=-1)
        return np.asarray(weights.sum() * scatter.shape[-1] - fitted)

    def hypothesis(self, null: str, rows: Callable[[], Rows]) -> Hypothesis:
        """Pose the null "ordered" or "equal"; both are simulated with equal covariances."""
        sample, order, (k, p) = self.data.sample, self.order, self.space
        singular = is_singular(sample.scatter).any()
        if null == "ordered" and singular:
            raise self.data.no_unrestricted_maximum()
        equal = np.tile(sample.scatter.sum(axis=0) / sample.weights.sum(), (k, 1, 1))

        def statistic(scatter: Array) -> Array:
            return self._statistic(null, scatter)

        def robust() -> Simulator:
            if singular:
                raise self.data.no_unrestricted_maximum()
            free = sample.means, sample.scatter / sample.counts[:, None, None]
            resample = tests.row_resampler(rows(), sample, free, (sample.means, equal))
            return tests.stacked_resampling(statistic, resample)

        words = f"the order {self._order_in_words()}"
        if null == "equal":
            words, n_matrices = f"equal covariances against {words}", order.n_nodes - 1
        else:
            words, n_matrices = f"{words} against the unrestricted model", k - order.n_separate
        return Hypothesis(
            words,
            float(statistic(sample.scatter)),
            n_matrices * p * (p + 1) // 2,
            "the law of this statistic on the boundary has no closed form",
            None,
            lambda: tests.stacked_bootstrap(statistic, sample, equal),
            robust,
            kurtosis=self.data.kurtosis.excess if self.data.kurtosis.is_heavy else 0.0,
        )


def fit_ordered(
    pairs: Array, data: GroupData, method: str, stopping: Stopping
) -> OrderedCovarianceFit:
    """Maximise the likelihood."""
    sample, (k, p) = data.sample, data.sample.shape
    order = Order(k, pairs)
    empty = order.pool(sample.weights)[order.nodes] == 0
    if empty.any():
        raise data.no_maximum(np.flatnonzero(empty))
    try:
        best = fit_isotonic(sample.scatter, sample.weights, order, stopping)
    except NoMaximumError:
        raise data.no_maximum(np.flatnonzero(order.depths[order.nodes] == 0)) from None
    total = Likelihood(sample, sample.means, best.matrices).deviance
    n_parameters = k * p + order.n_nodes * p * (p + 1) // 2
    record = data.record(method, stopping, best.verdict, total, n_parameters)
    return OrderedCovarianceFit(data, [], sample.means, best.matrices, record, pairs)
