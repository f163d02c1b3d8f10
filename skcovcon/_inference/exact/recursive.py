"""Recognising a linear model as a sequence of regressions, which gives its ratio a known law.

In a suitable basis the coordinates fall into ordered *steps*. Those of one step share a
residual variance, and are regressed on earlier steps and on the mean model. docs/pvalues.md
explains why the classical hypotheses are of this kind.
"""

from typing import NamedTuple

import numpy as np

from ..._core.gaussian import Sample
from ..._core.linalg import Array, diagonal, diagonal_matrix
from .flat import TOLERANCE, Flat, Subspace
from .gamma import Residuals

# Eigenvalues this close, relative to the largest, are equal. Ties and zeros are known exactly,
# and may have thousands of distinct eigenvalues; other models are small, but less precise.
_EXACT_GAP, _INEXACT_GAP = 1e-12, 1e-7
# Counting coefficients by ranks takes p ** 4 operations, or a second at this many variables.
_MOST_VARIABLES_FOR_RANKS = 200


class Steps(NamedTuple):
    """The `axes` (k, p, p) of each group as columns, and the step (k, p) that each is in."""

    axes: Array
    step: Array

    @property
    def earlier(self) -> Array:
        """Whether the axis of the column is in an earlier step than that of the row."""
        return np.asarray(self.step[:, None, :] < self.step[:, :, None])

    def rotate(self, matrices: Array) -> Array:
        """Express matrices on the axes."""
        return np.asarray(self.axes.mT @ matrices @ self.axes)

    def total(self, values: Array) -> Array:
        """Sum values, given for each axis or each group, over each step."""
        return np.bincount(self.step.ravel(), np.broadcast_to(values, self.step.shape).ravel())


def regressions(model: Flat, sample: Sample, within: Flat | None = None) -> Residuals | None:
    """Return the residual variances of a model, or None if it is no sequence of regressions.

    With `within`, its regressions must also map that larger model onto itself, so that the
    likelihood ratio of the two has the same law at every point of the null.
    """
    (k, p), generator = sample.shape, np.random.default_rng(0)
    if model.means.dimension == k * p and model.covariances.dimension == k * p * (p + 1) // 2:
        return Residuals(np.repeat(sample.weights, p), (sample.dof[:, None] - np.arange(p)).ravel())
    models = [model] if within is None else [model, within]
    steps = _find_steps(models, generator)
    if steps is None or not _acts_on(steps, models, generator):
        return None
    n_slopes = _count_slopes(steps, model.covariances, generator)
    if n_slopes is None:
        return None
    dof = steps.total(sample.dof[:, None]) - n_slopes
    if model.means.dimension < k * p:
        fitted = diagonal(steps.rotate(model.means.squares()))
        dof += steps.total(1 - fitted).round()
    return Residuals(steps.total(sample.weights[:, None]), dof)


def _clusters(values: Array, gap: float) -> Array:
    """Number the distinct values in ascending order."""
    order = np.argsort(values, axis=None)
    jumps = np.diff(values.ravel()[order]) > gap * np.abs(values).max()
    numbers = np.zeros(values.size, dtype=int)
    numbers[order[1:]] = np.cumsum(jumps)
    return numbers.reshape(values.shape)


def _needs_no_order(models: list[Flat], member: Array, generator: np.random.Generator) -> bool:
    """Say whether the covariances are a Jordan algebra, for which every order of steps serves."""
    return all(_maps_onto_itself(member, each, generator) for each in models)


def _maps_onto_itself(matrices: Array, model: Flat, generator: np.random.Generator) -> bool:
    """Say whether a model is unchanged by ``x -> expm(matrices) @ x``."""
    (k, p, _), means, covariances = matrices.shape, model.means, model.covariances
    if 0 < means.dimension < k * p and not means.contains(matrices @ means.generic(generator)):
        return False
    if covariances.dimension == k * p * (p + 1) // 2:
        return True
    product = matrices @ covariances.generic(generator)
    return covariances.contains(product + product.mT)


def _find_steps(models: list[Flat], generator: np.random.Generator) -> Steps | None:
    """Propose steps: the eigenspaces of a generic covariance, in an order that might work."""
    covariances = models[0].covariances
    member = covariances.generic(generator)
    exact = not isinstance(covariances.basis, np.ndarray) and not len(covariances.normals)
    if _needs_no_order(models, member, generator):
        values, axes = np.linalg.eigh(member)
        return Steps(axes, _clusters(values, _EXACT_GAP if exact else _INEXACT_GAP))
    # A direction comes later the more of the models' parameters involve it.
    freedom = covariances.squares()
    if not covariances.contains(freedom):
        return None
    others = [models[0].means, *(part for each in models[1:] for part in each)]
    freedom += covariances.project(np.sum([each.squares() for each in others], axis=0))
    values, axes = np.linalg.eigh(freedom)
    coarse = Steps(axes, _clusters(values, TOLERANCE))
    blocks = np.where(coarse.earlier | coarse.earlier.mT, 0.0, coarse.rotate(member))
    spacing = 3 * np.abs(blocks).sum(axis=-1).max()
    values, turns = np.linalg.eigh(blocks + diagonal_matrix(spacing * coarse.step))
    return Steps(axes @ turns, _clusters(values, _INEXACT_GAP))


def _acts_on(steps: Steps, models: list[Flat], generator: np.random.Generator) -> bool:
    """Check the steps: rescaling each, and adding earlier ones to it, must keep the models."""
    slopes = steps.rotate(models[0].covariances.generic(generator)) * steps.earlier
    scales = generator.standard_normal(steps.step.max() + 1)[steps.step]
    triangular = steps.axes @ (slopes + diagonal_matrix(scales)) @ steps.axes.mT
    return all(_maps_onto_itself(triangular, each, generator) for each in models)


def _count_slopes(
    steps: Steps, covariances: Subspace, generator: np.random.Generator
) -> Array | None:
    """Return each step's number of coefficients on earlier steps, if they add up to the model."""
    p = covariances.shape[1]
    group, axis = np.divmod(np.unique(steps.step, return_index=True)[1], p)
    n_steps, earlier = len(group), steps.earlier[group, axis]

    def slopes(count: int) -> Array:
        """Return (steps, count, p) generic coefficients of one axis in each step."""
        members = (steps.rotate(covariances.generic(generator)) for _ in range(count))
        return np.stack([each[group, axis] * earlier for each in members], axis=1)

    # Usually there is one coefficient for each earlier step that is involved at all.
    later, column = np.nonzero(np.abs(slopes(2)).max(axis=1) > TOLERANCE)
    pairs = np.unique(later * n_steps + steps.step[group[later], column])
    counts = np.bincount(pairs // n_steps, minlength=n_steps)
    if n_steps + counts.sum() < covariances.dimension and p <= _MOST_VARIABLES_FOR_RANKS:
        counts = np.linalg.matrix_rank(slopes(p + 2), tol=TOLERANCE * p)
    return counts if n_steps + counts.sum() == covariances.dimension else None
