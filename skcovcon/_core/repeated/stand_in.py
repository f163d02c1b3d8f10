"""A complete sample whose draws stand in for those of a large trial with many patterns of gaps.

Simulation only corrects a large-sample law by a term of order 1 / n, which involves the variables
three at a time. A complete sample with as many subjects as the rarest three have together errs at
least as much, so its correction is a cautious one, and its draws cost a hundredth.
"""

import numpy as np

from ..gaussian import Sample
from ..linalg import RANK_TOLERANCE, Array
from .likelihood import RegressionSample

# A thousand refits of a design with this many entries take a few seconds.
_COSTLY = 10_000
# With p variables and g groups, p ** 2 * g ** 0.5 degrees of freedom, and at least this many, leave
# a likelihood ratio off by 0.2 standard deviations. The stand-in overstates only part of that.
_LEAST_DOF = 40


def complete_stand_in(sample: RegressionSample) -> Sample | None:
    """Return the stand-in, of mean zero; or None if the trial's own draws are cheap or needed."""
    if sample.footprint < _COSTLY:
        return None
    (k, p), ranks = sample.moments.shape, n_predictors(sample)
    bias = 0 if sample.restricted else ranks**2  # Of ML, which ignores the predictors.
    needed = ranks + np.maximum((p**2 + bias) * k**0.5, _LEAST_DOF)
    if (sample.moments.by_group(sample.moments.counts) < needed).any():
        return None
    counts = np.array([_rarest_three(sample.moments.select(group)) for group in range(k)])
    if (counts < needed).any():
        return None
    dof = counts - ranks
    # A sample's own mean, known to be zero, carries one of the degrees of freedom.
    sizes = dof if sample.restricted else counts, dof - 1
    observed = np.ones((k, p), dtype=bool)
    return Sample(np.arange(k), observed, *sizes, np.zeros((k, p)), np.zeros((k, p, p)))


def n_predictors(sample: RegressionSample) -> Array:
    """Return, for each group, the most independent predictors that any one variable has."""
    (k, p), n = sample.moments.shape, sample.design.shape[-1]
    ranks = np.zeros(k, dtype=int)
    for group in range(k if n else 0):
        own = sample.design[sample.moments.group[sample.cell] == group].swapaxes(0, 1)
        squares = np.linalg.svd(own.reshape(p, -1, n), compute_uv=False) ** 2
        ranks[group] = (squares > RANK_TOLERANCE).sum(axis=1).max()  # The design is orthonormal.
    return ranks


def _rarest_three(sample: Sample) -> float:
    observed = sample.observed.astype(float)
    return float(min(((sample.counts * each * observed.T) @ observed).min() for each in observed.T))
