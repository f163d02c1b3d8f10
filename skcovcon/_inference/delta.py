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
from .fit import Fit

BOUNDARY_NOTE = "An estimate is on the boundary, where the Wald interval does not apply"


def wald_interval(estimate: Array, standard_error: Array, level: float) -> tuple[Array, Array]:
    """Return the ends of the normal interval."""
    reach = special.ndtri((1 + check_confidence(level)) / 2) * standard_error
    return estimate - reach, estimate + reach


def mixtures(directions: Array) -> Array:
    """Return a few generic combinations of independent changes, of the same size."""
    weights = np.random.default_rng(0).standard_normal((4, len(directions)))
    return np.asarray(weights @ directions / len(directions) ** 0.5)


def differentiable(fit: Fit, fun: Callable[..., Any], caller: str) -> tuple[Array, Equations]:
    """Return a user's function at the estimate, and as a function of the fit's points."""
    value, name = fun(*fit.arguments(fit.point.copy())), f"The fun of {caller}"
    try:
        valid = np.asarray(value).dtype.kind in "iuf"
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(f"{name} must return a number or one array of numbers, not {value!r:.60}.")

    def function(point: Array) -> Array:
        try:
            return np.ravel(fun(*fit.arguments(point.copy())))
        except (np.linalg.LinAlgError, ZeroDivisionError):  # A trial point may be singular.
            return np.full(np.size(value), np.nan)

    return np.asarray(value, dtype=float), examine(name, function, fit.point, fit.probes())[0]


def delta_method(fit: Fit, fun: Callable[..., Any], level: float) -> Bunch:
    """Return a function of the parameters with its standard error, interval and any doubts."""
    fit.record.check_bounded()
    estimate, function = differentiable(fit, fun, "delta_method")
    errors = fit.propagate(function).reshape(estimate.shape)
    ends, notes = np.array(wald_interval(estimate, errors, level)), fit.record.doubts()
    if fit.on_bound.any():
        held_back = function.slopes(fit.point, fit.probes() * fit.on_bound).any(axis=1)
        ends = np.where(held_back.reshape(estimate.shape), np.nan, ends)
        if held_back.any():
            notes.append(f"{BOUNDARY_NOTE}, so the interval is NaN.")
    if notes:
        warn(" ".join(notes))
    return Bunch(
        estimate=estimate[()],
        standard_error=errors[()],
        confidence_interval=(ends[0], ends[1]),
        note=" ".join(notes),
    )
