"""Large-sample theory of a constrained fit: variances, and Wald and score statistics.

Complete data use the expected information. Data with gaps use the observed information,
which stays valid when values are missing at random. The statistics take stacks of points.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..equations import Equations
from ..gaussian import Data
from ..linalg import RANK_TOLERANCE, Array, Cholesky, symmetrize
from ..outcome import MAX_ORDER
from .maximum import is_complete_sample, touched_bounds
from .model import Model, assemble
from .nesting import reproduces
from .steps.iterate import Iterate
from .steps.metric import DenseMetric, Metric, basis_steps
from .steps.problem import Problem
from .steps.tangent import Tangent
from .structures import Ties

# A direction with less than this share of the complete data's information has none.
_NO_INFORMATION = 1e-9
# Equations replace a large pattern if they number less than this share of its parameters.
_FEW_EQUATIONS = 0.1


def _exact_problem(model: Model, data: Data) -> Problem:
    """Work in the constraint space when it is much smaller than the parameter space."""
    size = model.covariance.size
    few_equations = model.space.n_free - model.mean.size - size < _FEW_EQUATIONS * size
    if isinstance(model.covariance, Ties) and size > MAX_ORDER // 4 and few_equations:
        model = assemble(model.space, model.restrictions, use="none")
    return Problem(model, data, "exact" if is_complete_sample(data) else "dense")


def _iterate_at(model: Model, data: Data, points: Array) -> Iterate:
    problem = _exact_problem(model, data)
    return Iterate(problem, problem.model.locate(points))


def _metric_of(basis: Array, multiply: Callable[[Array], Array]) -> DenseMetric:
    """Return the metric of a Hessian on the span of (b, r, m) steps, where it is positive."""
    products = np.zeros_like(basis)
    for row in range(basis.shape[1]):
        products[:, row] = multiply(basis[:, row])
    values, vectors = np.linalg.eigh(np.nan_to_num(symmetrize(products @ basis.mT)))
    scales = np.where(values > _NO_INFORMATION, values, np.inf) ** -0.5
    return DenseMetric(basis.mT @ vectors * scales[:, None])


def _tangent_basis(iterate: Iterate) -> Array:
    """Return steps that span the model's tangent plane, orthonormal or zero."""
    if iterate.tangent is None:
        return basis_steps(iterate.metric, len(iterate.value))
    normals = iterate.tangent.normals
    whitened = np.linalg.qr(normals, mode="complete")[0].mT
    whitened[np.arange(normals.shape[1]) < iterate.linearization.ranks()[:, None]] = 0.0
    return iterate.metric.step(whitened)


class Uncertainty:
    """The asymptotic covariance of a fit: Strydom and Crowther's equation 3.

    A complete sample uses the expected information. Other data use the `observed` one if they
    have gaps and the point touches no bound, unless told otherwise.
    """

    def __init__(
        self, model: Model, data: Data, point: Array, observed: bool | None = None
    ) -> None:
        self._iterate = _iterate_at(model, data, point[None])
        found = model.space.pack(model.space.unpack(point[None])[0], self._iterate.covariances)
        if model.covariance.multimodal and not reproduces(found, point, model):
            raise ValueError("The fitted covariances do not determine this model's parameters.")
        self._complete = is_complete_sample(data)
        if observed is None:
            observed = not (data.moments.complete or touched_bounds(self._iterate))
        self._observed = observed
        if self._complete or not self._observed:  # The expected information exists on a bound too.
            self._iterate.barrier = None
        # The objective is twice the negative log-likelihood, times the scale.
        self._unit = 2 * self._iterate.problem.scale

    @cached_property
    def _dense(self) -> DenseMetric:
        """The metric on the tangent plane: observed if need be and if it is definite."""
        iterate = self._iterate
        basis = _tangent_basis(iterate)
        if self._complete:
            return DenseMetric(basis.mT)
        sizes = np.abs(basis[0] / iterate.natural_steps).max(axis=1, initial=0)
        basis = basis[:, sizes > 0]
        hessians = [iterate.hessian] if self._observed else []
        for multiply in (*hessians, iterate.information):
            metric = _metric_of(basis, multiply)
            if metric.ranks()[0] == basis.shape[1]:
                return metric
        raise ValueError("The observed cells do not determine every parameter of this model.")

    def _entry_variances(self, metric: DenseMetric) -> Array:
        jacobian, (first, second) = (
            self._iterate.jacobian,
            self._iterate.model.split(metric.matrix.mT),
        )
        return np.concatenate(
            [
                DenseMetric(first.mT).variances(jacobian.mean),
                DenseMetric(second.mT).variances(jacobian.covariance),
            ]
        )

    def standard_errors(self) -> Array:
        """Return the standard error of each entry of the point."""
        iterate = self._iterate
        if self._complete:
            metric, jacobian = iterate.metric, iterate.jacobian
            parts = (
                metric.mean.variances(jacobian.mean),
                metric.covariance.variances(jacobian.covariance),
            )
            variances = free = np.concatenate(parts)
            if iterate.tangent is not None:
                normals = DenseMetric(metric.step(iterate.tangent.normals.mT).mT)
                variances = free - self._entry_variances(normals)
                variances[variances < RANK_TOLERANCE * free] = 0.0
        else:
            variances = self._entry_variances(self._dense)
        return iterate.model.snap(np.sqrt(self._unit * variances), fixed=0.0)

    def directions(self) -> Array:
        """Return independent changes (r, n) of the point whose squares sum to its covariance."""
        steps = self._dense.matrix.mT
        if self._complete:  # The metric of free covariances has redundant coordinates.
            units = self._iterate.natural_steps[:, None]
            _, lengths, axes = np.linalg.svd(steps / units, full_matrices=False)
            steps = (lengths[..., None] * axes * units)[
                :, lengths[0] > RANK_TOLERANCE * lengths.max(initial=0)
            ]
        return np.asarray(np.sqrt(self._unit) * self._iterate.jacobian.forward(steps)[0])

    def propagate(self, function: Equations) -> Array:
        """Return the standard errors of a function's values, by the delta method."""
        iterate, steps = self._iterate, self._iterate.natural_steps
        slopes = function.slopes(iterate.points[0], iterate.jacobian.directions(steps)[0])
        metric: Metric = iterate.metric if self._complete else self._dense
        whitened = metric.whiten((slopes / steps)[None])
        if self._complete and iterate.tangent is not None:
            whitened = iterate.tangent.flatten(whitened)
        return np.asarray(np.sqrt(self._unit) * np.linalg.norm(whitened[0], axis=1))


def score_statistic(alternative: Model, data: Data, points: Array) -> Array:
    """Return the score statistic of the null's fitted `points` within `alternative`.

    A slope that points beyond a bound of the alternative does not count.
    """
    iterate = _iterate_at(alternative, data, points)
    if is_complete_sample(data):
        squared = np.vecdot(iterate.gradient, iterate.precondition(iterate.gradient))
    else:
        whitened = _metric_of(_tangent_basis(iterate), iterate.information).whiten(iterate.gradient)
        squared = np.vecdot(whitened, whitened)
    return np.asarray(squared / (2 * iterate.problem.scale))


def wald_statistic(model: Model, free: Model, data: Data, points: Array, df: int) -> Array:
    """Return Strydom and Crowther's equation 4, at the `free` fits `points`.

    It is the squared distance to the model with its equations linearised there. Equations
    that are redundant only where they hold look independent at the sample; the statistic
    then has the wrong rank, and is NaN. So it is if there are no such equations.
    """
    if not model.has_equations:
        return np.full(len(points), np.nan)
    problem = _exact_problem(assemble(model.space, model.restrictions, use="linear"), data)
    flat = problem.model
    n_linear = free.mean.size + free.covariance.size - flat.mean.size - flat.covariance.size
    return _distance(problem, free, points, points, df - n_linear)


def tangent_distance(model: Model, free: Model, data: Data, points: Array, fitted: Array) -> Array:
    """Return the squared distance from `points` to the model's tangent plane at its fits.

    For linear constraints this is Wald's statistic. For others it is asymptotically the
    same, and does not depend on how they are written.
    """
    return _distance(_exact_problem(model, data), free, points, fitted, np.inf)


def _distance(
    problem: Problem, free: Model, points: Array, anchors: Array, most_equations: float
) -> Array:
    """Measure, by the information at `points`, to the model as linearised at `anchors`."""
    model, complete = problem.model, is_complete_sample(problem.data)
    center = Iterate(Problem(free, problem.data), free.locate(points))
    information = center.likelihood.information if complete else center.likelihood.hessian

    def weigh(change: Array) -> tuple[Array, Array]:
        shift, stretch = model.space.unpack(change)
        means, covariances = information(shift if free.mean.size else None, stretch)
        means = np.zeros_like(shift) if means is None else means
        return problem.scale * means, problem.scale * covariances

    parameters = model.locate(anchors)
    jacobian = problem.jacobian(parameters)
    metric: Metric = problem.metric(jacobian, center.cholesky)
    if not complete:
        metric = _metric_of(
            basis_steps(metric, len(points)),
            lambda step: jacobian.gradient(*weigh(jacobian.forward(step))),
        )
    change = model.point(parameters) - points
    for _ in range(2):  # The second pass refines the first when the matrix is ill-conditioned.
        change -= jacobian.forward(metric.step(metric.whiten(jacobian.gradient(*weigh(change)))))
    squared = np.vecdot(change, model.space.pack(*weigh(change)))

    if model.equations:
        cholesky = Cholesky(model.space.unpack(anchors)[1], strict=False)
        linearization = problem.linearize(jacobian, anchors, cholesky)
        offsets = (points - anchors + change)[:, None]
        drift = [each.stacked_slopes(anchors, offsets)[..., 0] for each in model.equations]
        residuals = linearization.residuals + np.concatenate(drift, axis=1) / linearization.scales
        with np.errstate(all="ignore"):
            tangent = Tangent(metric, linearization, linearization.independent())
            correction = tangent.correction(residuals)
        squared += np.vecdot(correction, correction)
        squared[linearization.ranks() > most_equations] = np.nan
    return np.asarray(squared / (2 * problem.scale))
