"""Projection on a convex cone in the metric of an information matrix."""

from collections.abc import Callable

import numpy as np

from ...linalg import Array

# A projection stops when no step is longer than this, in standard errors.
_TOLERANCE, _MAX_STEPS = 1e-4, 2000


def nearest(targets: Array, information: Array, clipped: Callable[[Array], Array]) -> Array:
    """Project by accelerated gradient steps, given the projection in the plain metric."""
    least, most = np.abs(np.linalg.eigvalsh(information)[[0, -1]])
    momentum = (np.sqrt(most) - np.sqrt(least)) / (np.sqrt(most) + np.sqrt(least))
    ahead = points = clipped(targets)
    for _ in range(_MAX_STEPS):
        previous, points = points, clipped(ahead - (ahead - targets) @ information / most)
        if np.abs(points - ahead).max() * most < _TOLERANCE * np.sqrt(least):
            break
        ahead = points + momentum * (points - previous)
    return points
