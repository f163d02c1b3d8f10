"""Whether one model lies within another."""

import numpy as np

from ..gaussian import Data
from ..linalg import EPSILON, Array, generic
from .maximum import touched_bounds
from .model import Model
from .starts import correlated, feasible_starts, positive_starts, with_mirror_images
from .steps.iterate import Iterate
from .steps.problem import Problem

# A point is in a model if it is this near, in natural units.
_NEAR = 1e-6
# Averaging large means may cost them this share.
_ROUNDING = 500 * EPSILON
# Steps to generic members. The first keeps a covariance definite; equations may need less.
_LENGTHS = (0.3, 0.03)


def reproduces(found: Array, points: Array, model: Model) -> bool:
    """Say whether the points `found` in a model are these, but for the rounding of large means."""
    units = model.space.units(model.space.unpack(points)[1])
    return bool((np.abs(found - points) <= _NEAR * units + _ROUNDING * np.abs(points)).all())


def contains(model: Model, data: Data, points: Array) -> bool:
    """Say whether all points (b, n) meet a model's constraints."""
    parameters = model.locate(points)
    if not reproduces(model.point(parameters), points, model):
        return False
    if not model.equations:
        return True
    iterate = Iterate(Problem(model, data), parameters)
    return bool((iterate.violation <= _NEAR + iterate.slack).all())


def is_nested(smaller: Model, larger: Model, data: Data, point: Array) -> bool:
    """Say whether the larger model holds the smaller one, which was fitted at `point`.

    The fit alone proves nothing: a correlation may happen to be zero. So the members with
    strong correlations of either sign are tried too, and generic ones around each. A larger
    model's limits may cut off the negative ones, as a random intercept does in compound symmetry.
    That is allowed, as long as the fit remains.
    """
    if not larger.restrictions:
        return True
    problem, (means, covariances) = Problem(smaller, data), smaller.space.unpack(point)
    fit = Iterate(problem, smaller.locate(point[None]))
    if not (others := list(correlated(covariances, 0))):
        return _contains_surroundings(larger, with_mirror_images(fit))
    starts = positive_starts(problem, np.array([means] * len(others)), np.array(others))
    strong = feasible_starts(starts)[0]
    if _contains_surroundings(larger, with_mirror_images(fit.join([strong]))):
        return True
    if larger.bounds is None or not np.isfinite(strong.value[0]):
        return False
    positive = strong.take(np.array([0]))
    return contains(larger, data, point[None]) and _contains_surroundings(larger, positive)


def _contains_surroundings(larger: Model, members: Iterate) -> bool:
    """Say whether a model holds these members of another, and generic ones around each."""
    data = members.problem.data
    members = Iterate(members.problem, members.parameters[np.isfinite(members.value)])
    members.barrier = None
    points = [members.points]
    with np.errstate(all="ignore"):
        count, width = len(members.value), members.metric.width
        whitened = generic(count, width) / np.sqrt(2 * width)
        step = members.metric.step(
            members.tangent.flatten(whitened) if members.tangent else whitened
        )
        for sign in (1, -1):
            for length in _LENGTHS:
                moved = members.moved(sign * length * step)
                points.append(moved.points[np.isfinite(moved.value)])
                if np.isfinite(moved.value).all():
                    break
    return all(contains(larger, data, each) for each in points if len(each))


def is_on_bound(model: Model, data: Data, point: Array) -> bool:
    """Say whether a member of a model has a parameter on one of its limits."""
    if model.bounds is None:
        return False
    return bool(touched_bounds(Iterate(Problem(model, data), model.locate(point[None]))))
