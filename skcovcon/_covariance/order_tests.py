"""Tests of a Löwner order among groups."""

from collections.abc import Callable

import numpy as np

from .._core.gaussian import deviance
from .._core.linalg import Array, Cholesky
from .._core.outcome import Stopping
from .._core.special.isotonic import Order, fit_isotonic
from .._inference.resampling import require_convergence
from .constraint_tests import against_free


def order_statistic(
    null: str, order: Order, weights: Array, stopping: Stopping
) -> Callable[[Array], Array]:
    """Return the likelihood ratio statistic as a function of stacks of scatter matrices."""

    def statistic(scatter: Array) -> Array:
        fit = fit_isotonic(scatter, weights, order, stopping)
        require_convergence(fit.verdict)
        if null == "ordered":
            return against_free(fit.matrices, scatter, weights)
        pooled = Cholesky(scatter.sum(axis=-3, keepdims=True) / weights.sum())
        ordered = Cholesky(pooled.whiten(fit.matrices))
        fitted = deviance(ordered, pooled.whiten(scatter), weights).sum(axis=-1)
        return np.asarray(weights.sum() * scatter.shape[-1] - fitted)

    return statistic
