"""Chordal graphs of conditional independence, which are sequences of regressions too.

Two nested chordal graphs differ by edges that can be removed one at a time, each by the test of
one regression coefficient. So their likelihood ratio has the same law at every point of the null.
"""

import numpy as np

from ..._core.constrained.model import Model
from ..._core.constrained.nonlinear.precision import Inverse
from ..._core.constrained.structures import FIXED, Ties
from ..._core.gaussian import Sample
from ..._core.linalg import Array
from ..._core.special.graphical import earlier_neighbours
from .gamma import Residuals


def has_precision_zeros(model: Model) -> bool:
    """Say whether any of a model's restrictions is on the precision."""
    return any(isinstance(each.structure, Inverse) for each in model.restrictions)


def graph_regressions(model: Model, sample: Sample) -> Residuals | None:
    """Return the residual variances of a chordal graph that is the same in all groups, or None.

    The groups' covariances may be equal or unrelated, and the means known or free.
    """
    (k, p), graph = model.space, _graph(model)
    if graph is None or model.mean.size not in (0, k * p):
        return None
    edges, shared = graph
    if (families := earlier_neighbours(edges)) is None:
        return None
    weights, dof = sample.weights, sample.dof if model.mean.size else sample.dof + 1
    if shared:
        weights, dof = weights.sum(keepdims=True), dof.sum(keepdims=True)
    n_slopes = np.array([len(each) - 1 for each in families])
    return Residuals(np.repeat(weights, p), (dof[:, None] - n_slopes).ravel())


def _graph(model: Model) -> tuple[Array, bool] | None:
    """Return the (p, p) edges, and whether the groups share a covariance, if that is all."""
    k, p = model.space
    ties = model.ties.get("covariance") or model.space.free("covariance")
    labels = ties.labels.reshape(k, p, p)
    edges, shared = labels[0] != FIXED, bool((labels == labels[0]).all())
    # Zero covariances are zeros of the precision only if they split the variables into blocks.
    blocks = edges.argmax(axis=1)
    if ties.values.any() or ((labels != FIXED) != (blocks[:, None] == blocks)).any():
        return None
    if ties.size != np.count_nonzero(np.triu(edges)) * (1 if shared else k):
        return None
    for restriction in model.restrictions:
        if isinstance(restriction.structure, Inverse):
            edges &= restriction.structure.ties.labels[: p * p].reshape(p, p) != FIXED
        elif not isinstance(restriction.structure, Ties):
            return None
    return edges, shared
