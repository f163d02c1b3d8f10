"""The delta method and Wald intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from .._core.equations import Equations, examine
from .._core.linalg import Array
from .._input.alerts import warn
from .._input.parameters import check_confidence

BOUNDARY_NOTE = "An estimate is on the boundary, where the Wald interval does not apply"


def wald_interval(estimate: Array, standard_error: Array, level: float) -> tuple[Array, Array]:
    """Return the ends of the normal interval."""
    reach = special.ndtri((1 + check_confidence(level)) / 2) * standard_error
    return estimate - reach, estimate + reach


def differentiable(function: Callable[[Array], Any], point: Array, probes: Array) -> Equations:
    """Wrap the `fun` of ``delta_method``, given as a function of a flat point."""
    value = function(point)
    try:
        valid = np.asarray(value).dtype.kind in "iuf"
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(
            "The fun of delta_method must return a number or one array of numbers, "
            f"not {value!r:.60}."
        )
    return examine("The fun of delta_method", lambda x: np.ravel(function(x)), point, probes)[0]


def delta_result(
    estimate: Any, errors: Array, level: float, on_boundary: Array | bool = False
) -> Bunch:
    """Return what ``delta_method`` does; `on_boundary` marks the values that it affects."""
    estimate = np.asarray(estimate, dtype=float)
    standard_error = errors.reshape(estimate.shape)
    affected = np.broadcast_to(on_boundary, errors.shape).reshape(estimate.shape)
    ends = np.where(affected, np.nan, wald_interval(estimate, standard_error, level))
    note = f"{BOUNDARY_NOTE}, so the interval is NaN." if affected.any() else ""
    if note:
        warn(note)
    return Bunch(
        estimate=estimate[()],
        standard_error=standard_error[()],
        confidence_interval=(ends[0], ends[1]),
        note=note,
    )


def propagate(
    function: Callable[[Array], Any], point: Array, directions: Array
) -> tuple[Array, Equations]:
    """Return a function's standard errors, from independent changes of the point."""
    mixtures = np.random.default_rng(0).standard_normal((4, len(directions)))
    equations = differentiable(function, point, mixtures @ directions / len(directions) ** 0.5)
    return np.linalg.norm(equations.slopes(point, directions), axis=1), equations
