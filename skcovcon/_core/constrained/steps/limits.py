"""Limits on parameters, kept by Coleman and Li's scaling.

Arrays are (b, m). `units` holds each parameter's natural step, in which room is measured.
"""

import numpy as np

from ...linalg import EPSILON, Array
from ..structures import Bounds

# A parameter this near its limit is on it, and its barrier is as if it were that near.
ON_LIMIT, _TOUCHING = 1e-12, 1e-20

Room = tuple[Array, Array]


def room(bounds: Bounds, parameters: Array, units: Array) -> Room:
    """Return how far each parameter may fall and rise."""
    below, above = np.full((2, *parameters.shape), np.inf)
    values = parameters[:, bounds.parameters]
    lower, upper = bounds.around(values)
    below[:, bounds.parameters] = values - lower
    above[:, bounds.parameters] = upper - values
    return below / units, above / units


def only_touched(room: Room) -> Room:
    """Disregard every limit that its parameter is not on."""
    below, above = (np.where(each > ON_LIMIT, np.inf, each) for each in room)
    return below, above


def barrier(gradient: Array, room: Room, units: Array) -> Array:
    """Return the gradient over the distance to the limit that it drives toward.

    With that added curvature, Newton's step reaches a limit quadratically but never crosses it.
    """
    ahead = np.maximum(np.where(gradient > 0, *room), _TOUCHING)
    return np.asarray(np.abs(gradient) / (ahead * units))


def holding(gradient: Array, room: Room, units: Array) -> Array:
    """Return the `barrier` as if each gradient drove toward the nearer limit."""
    nearer = np.minimum(*room)
    return barrier(np.abs(gradient) + EPSILON / units, (nearer, nearer), units)


def clipped(
    bounds: Bounds, parameters: Array, before: Array, units: Array, margins: Array
) -> Array:
    """Put on its limit any parameter beyond it or within the `margins`; signs are as `before`."""
    columns, result = bounds.parameters, parameters.copy()
    lower, upper = bounds.around(before[:, columns])
    # A parameter that barely moves the point has a huge natural step, but is not thereby near.
    near = margins * np.minimum(units[:, columns], upper - lower)
    values = np.where(parameters[:, columns] < lower + near, lower, parameters[:, columns])
    result[:, columns] = np.where(values > upper - near, upper, values)
    return result
