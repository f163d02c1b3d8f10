"""The confidence interval of any smooth function of the parameters."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from ..._core.linalg import Array, norm, square_root
from ..._core.outcome import TooLargeError
from ..._core.quantities import expansion
from ..._input.alerts import warn
from ..._input.parameters import check_confidence, check_count, check_option
from ..delta import delta_method, differentiable
from ..fit import Fit
from ..means.model import MeanFit
from ..resampling import seeded
from .profile import profile_interval

# With p variables and at least 40 + 10 p ** 2 degrees of freedom in every mean square, the
# signed root is off by under 0.2 standard deviations, which costs under 0.5% of coverage.
_LEAST_DOF, _DOF_PER_ENTRY = 40, 10
# An output whose standard error is below this share of it is fixed by the model.
_CONSTANT = 1e-13
# Trial points lie this far along the fit's probes, which keeps them valid.
_TRIAL_STEP = 0.01
# Fewer draws at an end than this cannot tell its correction from noise.
_LEAST_DRAWS = 19
# Refits of this many entries in all take a few seconds. A larger model gets fewer draws by
# default, down to the number with which the coverage was measured.
_MOST_DRAWN, _FEW_RESAMPLES = 100_000, 100
# The search for an extreme on the coefficients' confidence region, which is rarely curved.
_MOST_TURNS = 30
_SETTLED = 1e-5
_CHECKS_ALONG_THE_WAY = 32

Function = Callable[[Array], Array]


def confidence_interval(
    fit: Fit,
    fun: Callable[..., Any],
    level: float,
    calibration: str,
    n_resamples: int,
    random_state: Any,
) -> Bunch:
    """Return the estimate of a user's function with its interval."""
    check_option(calibration, "calibration", ("auto", "profile", "bootstrap", "wald"))
    level, n_resamples = check_confidence(level), check_count(n_resamples, "n_resamples")
    if calibration == "wald":
        result = delta_method(fit, fun, level)
        lower, upper = result.confidence_interval
        return Bunch(estimate=result.estimate, lower=lower, upper=upper, calibration="wald")

    fit.record.check_maximum()
    estimate, equations = differentiable(fit, fun, "confidence_interval")
    base: Fit = fit.unbiased() if isinstance(fit, MeanFit) else fit
    base.record.check_maximum()
    held = np.zeros(len(base.point), dtype=bool)
    if isinstance(base, MeanFit):
        held |= base.coefficient_changes().any(axis=0)
    if calibration == "auto":
        affordable = max(_MOST_DRAWN // int(np.count_nonzero(~held)), _FEW_RESAMPLES)
        n_resamples = min(n_resamples, affordable)
    if calibration == "bootstrap":
        n_draws = _enough(n_resamples, int(np.ceil(2 / (1 - level))) - 1, "n_resamples")
    elif calibration == "auto" and _is_large_sample(base):
        n_draws = 0
    else:
        n_draws = _enough(n_resamples, 2 * _LEAST_DRAWS, "n_resamples") // 2

    function = _stacked(base, fun, equations.function)
    center = function(base.point[None])[0]
    ends = np.array([center, center])

    def of_covariances(points: Array) -> Array:
        return function(np.where(held, base.point, points))

    errors = base.propagate(replace(equations, function=of_covariances))
    moving = np.flatnonzero(errors > _CONSTANT * np.abs(center))
    if len(moving):
        # Outputs that are the same, as in a symmetric matrix, share their draws.
        _, first, which = np.unique((center + 1j * errors)[moving], True, True)
        distinct = moving[first]
        found = profile_interval(
            base,
            lambda points: of_covariances(points)[:, distinct],
            errors[distinct],
            level,
            seeded(random_state),
            n_draws,
            empirical=calibration == "bootstrap",
        )
        ends[:, moving] = found[:, which]
    if isinstance(base, MeanFit) and held.any():
        # The coefficients are independent of the covariances, so the two reaches add in squares.
        reach = _coefficient_reach(base, function, level)
        combined = center + np.hypot(ends - center, reach) * [[-1.0], [1.0]]
        ends = np.where(reach > 0, combined, ends)
    if fit.record.verdict.bounds:
        ends = np.array(
            [np.minimum(ends[0], estimate.ravel()), np.maximum(ends[1], estimate.ravel())]
        )

    if doubts := fit.record.doubts():
        warn(" ".join(doubts))
    lower, upper = (each.reshape(estimate.shape)[()] for each in ends)
    used = "bootstrap" if calibration == "bootstrap" else "profile"
    return Bunch(estimate=estimate[()], lower=lower, upper=upper, calibration=used)


def _stacked(fit: Fit, fun: Callable[..., Any], one_by_one: Function) -> Function:
    """Return a user's function of stacked points, in one call if it happens to allow that.

    Most functions only index and do arithmetic, and so take arrays with a last axis of points.
    """

    def points_last(argument: Any) -> Any:
        if isinstance(argument, dict):
            return type(argument)(**{key: points_last(each) for key, each in argument.items()})
        return np.moveaxis(argument, 0, -1)

    def at_once(points: Array) -> Array:
        values = np.asarray(fun(*map(points_last, fit.arguments(points.copy()))))
        return values.reshape(-1, len(points)).T

    # Two sizes, since one could equal a dimension of the arguments by chance.
    trials = fit.point + _TRIAL_STEP * fit.probes()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            for points in (trials, trials[1:]):
                found, expected = at_once(points), one_by_one(points)
                if found.shape != expected.shape or not np.allclose(found, expected, 1e-12, 0):
                    return one_by_one
    except Exception:  # Single points worked, so it only rejects the extra axis.
        return one_by_one
    return lambda points: at_once(points) if len(points) > len(trials) else one_by_one(points)


def _enough(count: int, least: int, name: str) -> int:
    if count < least:
        raise ValueError(f"This interval needs {name}={least} or more, not {count}.")
    return count


def _is_large_sample(fit: Fit) -> bool:
    try:
        table = fit.mean_squares()
    except TooLargeError:
        return False
    p = table.expected(table.point).shape[-1]
    return bool(table.dof.min() >= _LEAST_DOF + _DOF_PER_ENTRY * p**2)


def _coefficient_reach(fit: MeanFit, function: Function, level: float) -> Array:
    """Return how far (2, m) the outputs move over the coefficients' confidence region.

    Its radius is Kenward and Roger's for each output's own gradient, so a linear function gets
    the interval of ``contrast``.
    """
    covariance, changes = fit.mean_model.covariance, fit.coefficient_changes()
    directions = square_root(covariance.matrix).T @ changes
    center, slopes = expansion(function, fit.point, directions)
    sizes = np.sqrt(covariance.matrix.diagonal())
    gradients = expansion(function, fit.point, sizes[:, None] * changes)[1] / sizes
    errors, dof = covariance.t_errors(gradients)
    reach = np.zeros((2, len(center)))
    for output in np.flatnonzero(slopes.any(axis=1)):
        adjustment = errors[output] / np.linalg.norm(slopes[output])
        axes = special.stdtrit(dof[output], (1 + level) / 2) * adjustment * directions
        for side, sign in enumerate((-1.0, 1.0)):
            weights = sign * np.eye(len(center))[output]
            reach[side, output] = _greatest_rise(function, weights, fit.point, axes)
    # Beyond a pole the function comes back from the other side.
    return np.where(np.isinf(reach).any(axis=0), np.inf, reach)


def _greatest_rise(function: Function, weights: Array, point: Array, axes: Array) -> float:
    """Return the most that a combination of outputs rises over an ellipsoid with these axes."""
    heading = np.zeros(len(axes))
    for _ in range(_MOST_TURNS):
        gradient = weights @ expansion(function, point + heading @ axes, axes)[1]
        previous, heading = heading, heading + gradient / norm(gradient)
        heading /= norm(heading)
        if not norm(heading - previous) > _SETTLED:
            break
    shares = np.linspace(0, 1, _CHECKS_ALONG_THE_WAY)[:, None]
    with np.errstate(all="ignore"):
        values = function(point + shares * (heading @ axes)) @ weights
    # A fall on the way is a pole, as when the denominator of a ratio may be zero.
    return float(values[-1] - values[0]) if (np.diff(values) >= 0).all() else np.inf
