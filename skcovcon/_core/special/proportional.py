"""Proportional covariance matrices, by Newton's method on the log scales.

With the common matrix profiled out the deviance is convex in the log scales, so the
maximum is unique. Leading axes of the arguments are independent problems.
docs/models/proportional.md has the derivation.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import Array, Cholesky, diagonal, diagonal_matrix, is_singular, outer, symmetrize
from ..outcome import NoMaximumError, Stopping, Verdict

# A log scale that moves this far from its moment estimate is running away.
_RUNAWAY = 25.0
# This keeps the Hessian invertible where a runaway scale has no curvature left.
_RIDGE = 1e-13


class ProportionalMaximum(NamedTuple):
    """Scales (..., k), the first of them 1, and covariances (..., k, p, p)."""

    scales: Array
    covariances: Array
    verdict: Verdict


def fit_proportional(scatter: Array, weights: Array, stopping: Stopping) -> ProportionalMaximum:
    """Fit scatter matrices (..., k, p, p) with divisors `weights` (k,)."""
    k, p = scatter.shape[-3:-1]
    shares = weights / weights.sum()
    variances = diagonal(scatter)
    pooled = variances.sum(axis=-2, keepdims=True)
    if (weights <= 0).any() or (pooled <= 0).any() or not variances.any(axis=-1).all():
        raise NoMaximumError
    sizes = (variances / pooled).sum(axis=-1) / weights
    balanced = scatter / sizes[..., None, None]
    total = balanced.sum(axis=-3, keepdims=True)
    if is_singular(total).any():
        raise NoMaximumError
    # Whitening once keeps the rounding of an ill-conditioned matrix out of the iteration.
    whitened = Cholesky(total).whiten(balanced)

    logs = np.zeros(sizes.shape)
    for iteration in range(1, stopping.max_iter + 1):
        scaled = whitened * np.exp(-logs)[..., None, None]
        try:
            parts = Cholesky(scaled.sum(axis=-3, keepdims=True)).whiten(scaled)
        except np.linalg.LinAlgError:
            raise NoMaximumError from None
        traces, flat = diagonal(parts).sum(axis=-1), parts.reshape(*sizes.shape, p * p)
        # The last two terms pin the common factor of the scales, which is arbitrary.
        hessian = diagonal_matrix(traces) - flat @ flat.mT + outer(shares) + _RIDGE * np.eye(k)
        step = np.linalg.solve(hessian, (traces - p * shares)[..., None])[..., 0]
        width = np.maximum(np.ptp(step, axis=-1, keepdims=True), np.finfo(float).tiny)
        # The third derivative is at most `width` times the second, so this always descends.
        logs += step * np.log1p(width) / width
        if np.ptp(logs, axis=-1).max() > _RUNAWAY:
            raise NoMaximumError
        gap = float(width.max())
        stopping.log(iteration, gap)
        if gap <= stopping.tol:
            break

    scales = sizes * np.exp(logs)
    scales /= scales[..., :1]
    first = (scatter / scales[..., None, None]).sum(axis=-3, keepdims=True) / weights.sum()
    verdict = Verdict(gap <= stopping.tol, iteration, gap)
    return ProportionalMaximum(scales, scales[..., None, None] * symmetrize(first), verdict)


def proportional_variances(
    scales: Array, covariances: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the asymptotic variances of the scales and of the covariances."""
    p, total = covariances.shape[-1], weights.sum()
    of_scales = scales**2 * 2 / p * (1 / weights + 1 / weights[0])
    of_scales[0] = 0.0
    of_size = 2 / p * (1 / weights - 1 / total)[:, None, None]
    of_shape = (outer(diagonal(covariances)) + covariances**2) / total
    return of_scales, of_shape + of_size * covariances**2
