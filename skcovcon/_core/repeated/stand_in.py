"""A complete sample whose draws stand in for those of a large trial with many patterns of gaps.

Simulation only corrects a large-sample law by a term of order 1 / n: a sum over the variables taken
three at a time, each with the n subjects who have all three. A complete sample whose size is the
harmonic mean of those has about the same correction, and its draws cost a hundredth.
"""

import numpy as np

from ..gaussian import Sample
from ..linalg import RANK_TOLERANCE, Array
from .likelihood import RegressionSample

# A thousand refits of a design with this many entries take a few seconds.
_COSTLY = 10_000
# With p variables, p ** 2 / 2 degrees of freedom and at least this many leave a likelihood ratio
# off by a third of a standard deviation at most, of which the stand-in misses little.
_LEAST_DOF = 40


def complete_stand_in(sample: RegressionSample) -> Sample | None:
    """Return the stand-in, of mean zero; or None if the trial's own draws are cheap or needed."""
    if sample.footprint < _COSTLY:
        return None
    (k, p), ranks = sample.moments.shape, n_predictors(sample)
    bias = 0 if sample.restricted else ranks**2  # Of ML, which ignores the predictors.
    needed = np.maximum(p**2 / 2 + bias, _LEAST_DOF)
    if (sample.moments.by_group(sample.moments.counts) < needed).any():
        return None
    rarest, counts = np.transpose([_triples(sample.moments.select(each)) for each in range(k)])
    dof = counts - ranks
    # The groups' errors add up, while the standard deviation grows with the root of their number.
    if (rarest - ranks < needed).any() or (dof < needed * k**0.5).any():
        return None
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


def _triples(sample: Sample) -> tuple[float, float]:
    """Count the subjects who have any three variables: the least, and the harmonic mean."""
    observed, rarest, reciprocals = sample.observed.astype(float), np.inf, []
    for each in observed.T:
        counts = (sample.counts * each * observed.T) @ observed
        rarest = min(rarest, counts.min())
        reciprocals.append((1 / np.maximum(counts, 1)).mean())
    return rarest, float(np.round(1 / np.mean(reciprocals)))
