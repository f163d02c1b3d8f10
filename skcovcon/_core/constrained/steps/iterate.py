"""Points of a constrained model, as the optimiser sees them.

docs/models/constrained.md derives what is computed here.
"""

from typing import Any, Self

import numpy as np

from ...equations import dense
from ...gaussian import Change, Likelihood
from ...linalg import (
    EPSILON,
    Array,
    Cholesky,
    diagonal,
    generic,
    inner,
    lower_factors,
    times,
)
from ...stacks import Stacked, cached
from ..structures import Curved
from . import limits
from .jacobian import Jacobian
from .metric import DenseMetric, JointMetric
from .problem import Problem
from .tangent import Linearization, Tangent

# A variance given the other variables that shrinks by this factor is taken to vanish.
COLLAPSE = 1e11
# A metric serves on while the covariance stays within this divergence, so within 40%.
_DRIFT = 0.1
# For a curved model it does so only below this variance inflation.
_STEADY = 30.0
# Equations are differenced over this distance, the cube root of the rounding error.
_REACH = 1e-5
# A return to the equations goes on while it cuts the violation to this share, and this often.
_CONTRACTION, _MAX_RETURNS = 0.7, 60
# The relative violation that rounding may leave in an equation of well-scaled entries.
_SLACK = 1e-12
# No gap above this is put down to rounding.
COARSEST_RESOLUTION = 1e-4
# Bounds on the roundings that add up in a violation, in the objective, and in the gap.
_VIOLATION_ROUNDING, VALUE_ROUNDING, GAP_ROUNDING = 20 * EPSILON, 10 * EPSILON, 30 * EPSILON
# Sharp equations bend within about this many whitened units.
_SHARP_UNITS = 10


class Iterate(Stacked):
    """Parameters (b, m) of a problem, with everything that can be computed there, on demand.

    `origin` holds the variances at the start, against which a collapse is measured.
    """

    def __init__(self, problem: Problem, parameters: Array, origin: Array | None = None) -> None:
        self.problem, self.model, self.parameters = problem, problem.model, parameters
        with np.errstate(all="ignore"):
            self.means, covariances = self.model.moments(parameters)
            self.likelihood = problem.data.likelihood(self.means, covariances)
            self.value = problem.scale * self.likelihood.deviances
        self._joint = None if problem.sample.complete else Cholesky(covariances, strict=False)
        if self._joint is not None:
            self.value[np.isinf(self._joint.log_determinant).any(axis=-1)] = np.inf
        if problem.penalty is not None and (valid := np.isfinite(self.value)).any():
            self.value[valid] += problem.scale * problem.penalty.take(valid).value(
                self.points[valid]
            )
        self.origin = diagonal(covariances).copy() if origin is None else origin

    @property
    def cholesky(self) -> Cholesky:
        """The factorisation of the covariances."""
        return self._joint or self.likelihood.cholesky

    @property
    def covariances(self) -> Array:
        """The covariances (b, k, p, p)."""
        return self.cholesky.matrices

    @property
    def points(self) -> Array:
        """The means and covariances, flattened."""
        return self.model.space.pack(self.means, self.covariances)

    @cached
    def jacobian(self) -> Jacobian:
        """The derivative of the points."""
        return self.problem.jacobian(self.parameters)

    @cached
    def natural_steps(self) -> Array:
        """The change of each parameter that moves its point by about one unit."""
        return self.jacobian.natural_steps(self.model.space.units(self.covariances))

    @cached
    def _anchor(self) -> tuple[Array, Array, JointMetric] | None:
        """The covariances and precisions of an earlier iterate, and its metric."""
        return None

    @cached
    def metric(self) -> JointMetric:
        """The Fisher metric here, or at a covariance close by."""
        covariances, precision = self.covariances, self.cholesky.precision
        if self._anchor is not None:
            drift = inner(self._anchor[1] - precision, covariances - self._anchor[0])
            if drift.max() < _DRIFT:
                return self._anchor[2]
        metric = self.problem.metric(self.jacobian, self.cholesky, self.barrier)
        self._anchor = (covariances, precision, metric) if self._can_lend(metric) else None
        return metric

    def share_metric(self) -> None:
        """Compute the metric only once, given that all problems have the same parameters."""
        first = np.zeros(len(self.value), dtype=int)
        if len(first) > 1 and np.isfinite(self.value[0]):
            alone = self.take(first[:1])
            if alone.model.bounds is None and alone._can_lend(alone.metric):
                self._anchor = (self.covariances, self.cholesky.precision, alone.metric.take(first))

    def _can_lend(self, metric: JointMetric) -> bool:
        """Say whether the metric changes only with the covariances, and holds nothing still."""
        model, part = self.model, metric.covariance
        if model.linear:
            return True
        smooth = model.mean.linear and not model.equations and model.bounds is None
        # Near a singular matrix, a slight turn of the model is a large one in the metric.
        smooth = smooth and self.cholesky.condition < _STEADY
        return smooth and isinstance(part, DenseMetric) and bool(part.ranks().min() == part.width)

    @cached
    def linearization(self) -> Linearization:
        """The equations to first order."""
        return self.problem.linearize(self.jacobian, self.points, self.cholesky)

    @cached
    def tangent(self) -> Tangent | None:
        """The projections onto the equations, if there are any."""
        if not self.model.equations:
            return None
        return Tangent(self.metric, self.linearization, self.linearization.independent())

    @property
    def violation(self) -> Array:
        """The largest relative violation of an equation."""
        if not self.model.equations:
            return np.zeros(len(self.value))
        return np.asarray(np.abs(self.linearization.residuals).max(axis=1, initial=0))

    @property
    def slack(self) -> Array:
        """The violation that rounding alone may cause."""
        deviations = np.sqrt(np.maximum(self.origin, diagonal(self.covariances)))
        return np.asarray(
            _SLACK + _VIOLATION_ROUNDING * np.abs(self.means / deviations).max(axis=(1, 2))
        )

    @cached
    def _moment_gradient(self) -> tuple[Array, Array]:
        """The deviance's gradient with respect to the means and the covariances."""
        means, covariances = self.likelihood.gradient()
        assert means is not None
        return means, covariances

    @cached
    def _penalty_slope(self) -> Array:
        assert self.problem.penalty is not None
        steps = self.natural_steps * np.sqrt(self.problem.scale)
        directions = np.array([dense(each) for each in self.jacobian.directions(steps)])
        return np.asarray(self.problem.penalty.slopes(self.points, directions) / steps)

    @cached
    def _free_gradient(self) -> Array:
        """The objective's gradient, regardless of equations and bounds."""
        gradient, penalty = self.jacobian.gradient(*self._moment_gradient), self.problem.penalty
        if penalty is not None:
            gradient += 2 * penalty.residuals(self.points)[:, None] * self._penalty_slope
        return self.problem.scale * gradient

    def room(self) -> tuple[Array, Array]:
        """Return how far each parameter may fall and rise, in natural units."""
        assert self.model.bounds is not None
        return limits.room(self.model.bounds, self.parameters, self.natural_steps)

    @cached
    def barrier(self) -> Array | None:
        """The curvature that keeps steps within the limits; for inference, those touched."""
        if self.model.bounds is None:
            return None
        room, gradient = self.room(), self._free_gradient
        if self.problem.metric_kind != "fast":
            room = limits.only_touched(room)
        if self.model.equations:  # Their multipliers are found with the near limits held.
            held = limits.holding(gradient, room, self.natural_steps)
            metric = self.problem.metric(self.jacobian, self.cholesky, held)
            combinations = self.linearization.independent()
            gradient = Tangent(metric, self.linearization, combinations).reduce(gradient)[0]
        return limits.barrier(gradient, room, self.natural_steps)

    @cached
    def _lagrangian(self) -> tuple[Array, Array]:
        """The Lagrangian's gradient, and the multipliers of the equations."""
        assert self.tangent is not None
        undefined = np.isnan(self.violation)[:, None]
        return self.tangent.reduce(np.where(undefined, np.nan, self._free_gradient))

    @cached
    def gradient(self) -> Array:
        """The gradient along the model."""
        gradient = self._lagrangian[0] if self.model.equations else self._free_gradient
        if self.model.bounds is None:
            return gradient
        return np.where(np.where(gradient > 0, *self.room()) == 0, 0.0, gradient)

    @cached
    def noise(self) -> Array:
        """The rounding error of the objective."""
        cholesky, (means, covariances) = self.likelihood.cholesky, self._moment_gradient
        terms = inner(np.abs(cholesky.precision), np.abs(self.likelihood.spread))
        logs = np.abs(cholesky.log_determinant) + self.likelihood.inflation[:, None]
        entries = np.vecdot(np.abs(means), np.abs(self.means))
        entries += inner(np.abs(covariances), np.abs(self.covariances))
        total = (terms + self.problem.sample.weights * logs).sum(axis=1) + entries.sum(axis=1)
        return np.asarray(VALUE_ROUNDING * self.problem.scale * total)

    @property
    def condition(self) -> Array:
        """The largest variance inflation in any group."""
        return np.asarray(self.cholesky.inflation.max(axis=1))

    @property
    def resolution(self) -> Array:
        """The optimality gap that the rounding of the parameters may leave."""
        if self.problem.penalty is not None:  # Its slopes are forward differences.
            return np.full(len(self.value), COARSEST_RESOLUTION)
        precision = max((each.precision for each in self.model.equations), default=EPSILON)
        offset = np.abs(self.means * np.sqrt(diagonal(self.cholesky.precision))).max(axis=(1, 2))
        misfit = np.sqrt(inner(self.likelihood.misfit, self.likelihood.misfit).sum(axis=1))
        size = (
            np.sqrt(self.problem.weights.sum() * self.model.space.p) + self.problem.scale * misfit
        )
        condition = np.maximum(self.condition, self.likelihood.inflation)
        rounding = GAP_ROUNDING * size * (precision / EPSILON * condition + offset)
        return np.asarray(np.minimum(rounding, COARSEST_RESOLUTION))

    @property
    def shrinkage(self) -> Array:
        """The most that a variance, given the others, has fallen below its own or its first."""
        variances = np.maximum(self.origin, diagonal(self.covariances))
        return np.asarray(np.maximum.reduce(variances * diagonal(self.cholesky.precision), (1, 2)))

    @property
    def collapsed(self) -> Array:
        """Whether a covariance has become singular in pursuit of singular data."""
        shrunk = self.shrinkage > min(COLLAPSE, self.model.covariance.worst_inflation)
        return shrunk & self.problem.may_be_unbounded() if np.count_nonzero(shrunk) else shrunk

    @property
    def probe(self) -> Array:
        """A gradient from generic data, or zero if the deviance is plainly convex here."""
        model, problem, whitener = self.model, self.problem, self.cholesky.whitener
        doubtful: Any = np.ones(len(self.value), dtype=bool)
        if model.linear and not model.mean.size and type(self.likelihood) is Likelihood:
            doubtful = np.isinf(lower_factors(self.likelihood.curvature)[1].sum(axis=1))
        if not doubtful.any():
            return np.zeros_like(self.parameters)
        means, covariances = model.space.unpack(generic(model.space.span("covariance").stop))
        probe = self.jacobian.gradient(
            times(whitener.mT, np.sqrt(2 * problem.counts)[:, None] * means),
            whitener.mT @ (np.sqrt(problem.weights)[:, None, None] * covariances) @ whitener,
        )
        return np.where(doubtful[:, None], self._along_model(probe), 0.0)

    def precondition(self, gradient: Array) -> Array:
        """Return the scoring step for a gradient, along the model."""
        whitened, tangent = self.metric.whiten(gradient), self.tangent
        return self.metric.step(whitened if tangent is None else tangent.flatten(whitened))

    def _along_model(self, product: Array) -> Array:
        return product if self.tangent is None else self.tangent.reduce(product)[0]

    def _objective_product(self, step: Array, of_deviance: Change) -> Array:
        product = self.jacobian.gradient(*of_deviance)
        if self.problem.penalty is not None:
            product += 2 * np.vecdot(self._penalty_slope, step)[:, None] * self._penalty_slope
        product *= self.problem.scale
        return product if self.barrier is None else product + self.barrier * step

    def information(self, step: Array) -> Array:
        """Multiply by the expected Hessian."""
        change = self.likelihood.information(*self.jacobian.change(step))
        return self._along_model(self._objective_product(step, change))

    def hessian(self, step: Array) -> Array:
        """Multiply by the Hessian of the Lagrangian."""
        change = self.likelihood.hessian(*self.jacobian.change(step))
        product = self._objective_product(step, change)
        if self.model.linear:
            return self._along_model(product)
        model, curved = self.model, isinstance(self.model.covariance, Curved)
        if not (model.mean.linear and (model.covariance.linear or curved)):
            product += times(self._structure_curvature, step)
        if isinstance(model.covariance, Curved):
            gradient = self.problem.scale * self._curved_gradient[1].reshape(len(step), -1)
            own, along = model.split(self.parameters)[1], model.split(step)[1]
            product[:, model.mean.size :] += model.covariance.curvature_times(own, gradient, along)
        if self.model.equations:
            product += self._equation_curvature(step)
        return self._along_model(product)

    @property
    def _curved_gradient(self) -> tuple[Array, Array]:
        """The gradient on which the curvature of the structures acts."""
        return self._moment_gradient

    @cached
    def _structure_curvature(self) -> Array:
        (count, size), middle = self.parameters.shape, self.model.mean.size
        curvature = np.zeros((count, size, size))
        parts = (self.model.structures, (slice(middle), slice(middle, size)), self._curved_gradient)
        for structure, span, gradient in zip(*parts, strict=True):
            if not (structure.linear or isinstance(structure, Curved)):
                flat = self.problem.scale * gradient.reshape(count, -1)
                curvature[:, span, span] = structure.curvature(self.parameters[:, span], flat)
        return curvature

    def _equation_curvature(self, step: Array) -> Array:
        """Difference the equations' part of the Lagrangian's gradient along the step."""
        space, motion = self.model.space, self.jacobian.forward(step)
        length = np.linalg.norm(motion / space.units(self.covariances), axis=1)
        if self.linearization.sharp:
            whitened = self.cholesky.whiten(space.unpack(motion)[1])
            length = np.maximum(
                length, np.sqrt(inner(whitened, whitened).sum(axis=1)) / _SHARP_UNITS
            )
        reach = _REACH / np.where(length > 0, length, 1.0)[:, None]
        ahead, behind = (
            self.linearization.gradient_nearby(
                self.problem.jacobian(nearby), self.model.point(nearby), self._lagrangian[1]
            )
            for nearby in (self.parameters + reach * step, self.parameters - reach * step)
        )
        return np.asarray((ahead - behind) / (2 * reach))

    def moved(self, step: Array) -> Self:
        """Take steps and return to the equations; the value is infinite if that is impossible."""
        parameters = self.clipped(self.parameters + step)
        return self.at(parameters if self.tangent is None else self._restored(parameters))

    def at(self, parameters: Array) -> Self:
        """Return the iterate with other parameters."""
        iterate = type(self)(self.problem, parameters, self.origin)
        iterate._anchor = self._anchor
        return iterate

    def clipped(self, parameters: Array, margin: float = limits.ON_LIMIT) -> Array:
        """Put on its limit any parameter that is beyond it, or within a natural `margin`."""
        if self.model.bounds is None:
            return parameters
        margins = (
            margin / self.condition[:, None]
        )  # A thin direction feels a change that much more.
        return limits.clipped(
            self.model.bounds, parameters, self.parameters, self.natural_steps, margins
        )

    def _restored(self, parameters: Array) -> Array:
        """Run Strydom and Crowther's inner iteration, with this point's derivatives."""
        assert self.tangent is not None
        best, least = parameters.copy(), np.full(len(parameters), np.inf)
        residuals, going = np.zeros_like(self.linearization.residuals), np.isfinite(self.value)
        for _ in range(_MAX_RETURNS):
            residuals[going] = self.linearization.at(self.model.point(parameters[going]), going)
            size = np.abs(residuals).max(axis=1, initial=0)
            going &= size < _CONTRACTION * least
            best[going], least[going] = parameters[going], size[going]
            going &= size > EPSILON
            if not going.any():
                break
            correction = self.metric.step(self.tangent.correction(residuals))
            parameters = self.clipped(parameters + correction)
        return np.where((least <= self.slack)[:, None], best, np.nan)
