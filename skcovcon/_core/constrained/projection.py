"""The models whose maximum is an average of the sample's entries.

Ties that the identity meets, and that hold for the square of any matrix that meets them, form
a Jordan algebra: the precision then obeys the same ties, and the likelihood equations are
linear. Sphericity, independence, compound symmetry, circular and block-exchangeable matrices and
equal covariances are of this kind.
"""

import numpy as np

from ..gaussian import Sample
from ..linalg import Array, generic, outer, times
from .model import Model
from .structures import FIXED, Ties, look_up

# Sums of the same products in another order agree to this share of the largest.
_ROUNDING = 1e-10


def holds_identity(ties: Ties, p: int) -> bool:
    """Say whether the identity and its multiples meet ties among (k, p, p) covariances."""
    variances = ties.labels.reshape(-1, p * p)[:, :: p + 1].ravel()
    if variances.min() == FIXED or ties.values.any():
        return False
    tied = np.bincount(ties.labels + 1)[variances + 1]
    return bool((tied == np.bincount(variances)[variances]).all())


def has_closed_form(model: Model) -> bool:
    """Say whether `closed_form` is the maximum for complete data."""
    mean, covariance, (k, p) = model.mean, model.covariance, model.space
    if model.equations or not (isinstance(mean, Ties) and isinstance(covariance, Ties)):
        return False
    if not holds_identity(covariance, p):
        return False
    fixed_or_free = mean.size in (0, k * p)
    unrestricted = covariance.size == k * p * (p + 1) // 2
    if fixed_or_free and unrestricted:
        return True
    numbers = np.abs(generic(covariance.size + mean.size))
    member = look_up(numbers[: covariance.size], covariance.labels, 0.0).reshape(k, p, p)
    if not (unrestricted or _begins_well(covariance, member[0, :2] @ member[0])):
        return False
    shift = look_up(numbers[covariance.size :], mean.labels, 0.0).reshape(k, p)
    # Least squares is best only if the covariances map the mean model into itself.
    return (unrestricted or _meets(covariance, member @ member)) and (
        fixed_or_free or _meets(mean, times(member, shift))
    )


def _begins_well(ties: Ties, values: Array) -> bool:
    """Say whether the first few entries meet the ties, which is quick and fails for most."""
    labels, flat = ties.labels[: values.size], values.ravel()
    last = np.zeros(ties.size + 1)
    last[labels] = flat
    last[FIXED] = 0.0
    return bool(np.abs(flat - last[labels]).max() <= _ROUNDING * flat.max())


def _meets(ties: Ties, values: Array) -> bool:
    """Say whether values are equal where they are tied, and zero where they are fixed."""
    flat = values.ravel()
    misfit = flat - np.where(ties.labels == FIXED, 0.0, flat[ties.leaders])
    return bool(np.abs(misfit).max() <= _ROUNDING * flat.max())


def _average(ties: Ties, totals: Array, weights: Array) -> Array:
    """Pool (..., k, m) `totals` over each label, and divide by the groups' (..., k) weights."""
    flat = totals.reshape(-1, len(ties.labels))
    slots = (np.arange(len(flat))[:, None] * (ties.size + 1) + ties.labels + 1).ravel()
    sums = np.bincount(slots, flat.ravel())
    divisors = np.bincount(slots, np.broadcast_to(weights[..., None], totals.shape).ravel())
    averages = (sums / np.where(divisors > 0, divisors, 1.0))[slots].reshape(flat.shape)
    return np.where(ties.labels == FIXED, ties.values, averages).reshape(totals.shape)


def closed_form(model: Model, sample: Sample) -> tuple[Array, Array]:
    """Return the fitted means and covariances, which may be singular, of a stack of samples."""
    assert isinstance(model.mean, Ties)
    assert isinstance(model.covariance, Ties)
    means, scatter = sample.means.copy(), sample.scatter
    if model.mean.size < len(model.mean.labels):
        means = _average(model.mean, sample.counts[..., None] * means, sample.counts)
        offsets = sample.means - means
        scatter = scatter + sample.counts[..., None, None] * outer(offsets)
    flat = scatter.reshape(*scatter.shape[:-2], -1)
    return means, _average(model.covariance, flat, sample.weights).reshape(scatter.shape)
