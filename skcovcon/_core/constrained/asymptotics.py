"""Large-sample theory of a constrained fit: variances, and Wald and score statistics.

Complete data use the expected information. Data with gaps use the observed information,
which stays valid when values are missing at random.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..equations import Equations
from ..gaussian import Sample
from ..linalg import RANK_TOLERANCE, Array, Cholesky, norm, symmetrize
from ..outcome import MAX_ORDER
from .iterate import Iterate, Problem
from .metric import DenseRoot, Root
from .model import Model, assemble
from .structures import Ties
from .tangent import Tangent


def _exact_problem(model: Model, sample: Sample) -> Problem:
    """Work in the constraint space when it is much smaller than the parameter space."""
    size = model.covariance.size
    few_equations = model.space.n_free - model.mean.size - size < size / 10
    if isinstance(model.covariance, Ties) and size > MAX_ORDER // 4 and few_equations:
        model = assemble(model.space, model.restrictions, use="none")
    return Problem(model, sample, "exact" if sample.complete else "dense")


def _iterate_at(model: Model, sample: Sample, point: Array) -> Iterate:
    problem = _exact_problem(model, sample)
    return Iterate(problem, problem.model.locate(point))


def _refined(basis: Array, multiply: Callable[[Array], Array], jacobian: sparse.csr_array) -> Root:
    """Return the inverse root of a Hessian on the span of the rows of `basis`."""
    hessian = symmetrize(np.array([multiply(row) for row in basis]).reshape(basis.shape) @ basis.T)
    if np.linalg.eigvalsh(hessian).min(initial=1.0) <= 1e3 * RANK_TOLERANCE:
        raise ValueError("The observed cells do not determine every parameter of this model.")
    return DenseRoot((Cholesky(hessian).whitener @ basis).T, jacobian)


def _tangent_basis(iterate: Iterate) -> Array:
    whitened = np.eye(iterate.root.width)
    if iterate.tangent is not None:
        normals = iterate.tangent.normals
        whitened = np.linalg.qr(normals, mode="complete")[0][:, normals.shape[1] :].T
    return iterate.root.apply(whitened)


class Uncertainty:
    """The asymptotic covariance of a fit: Strydom and Crowther's equation 3."""

    def __init__(self, model: Model, sample: Sample, point: Array) -> None:
        self._iterate = iterate = _iterate_at(model, sample, point)
        self._root: Root = iterate.root
        self._tangent = iterate.tangent
        if not sample.complete:
            self._root = _refined(_tangent_basis(iterate), iterate.hessian, iterate.jacobian.matrix)
            self._tangent = None

    def standard_errors(self) -> Array:
        """Return the standard error of each entry of the point."""
        iterate = self._iterate
        variances = free = self._root.variances()
        if self._tangent is not None:
            normals = self._root.apply(self._tangent.normals.T).T
            variances = free - DenseRoot(normals, iterate.jacobian.matrix).variances()
            variances[variances < RANK_TOLERANCE * free] = 0.0
        return iterate.model.snap(np.sqrt(2 * iterate.problem.scale * variances), fixed=0.0)

    def propagate(self, function: Equations) -> Array:
        """Return the standard errors of a function's values, by the delta method."""
        iterate = self._iterate
        steps = iterate.jacobian.steps(iterate.model.space.units(iterate.covariances))
        gradients = function.slopes(iterate.point, iterate.jacobian.directions(steps)) / steps
        whitened = self._root.pull(gradients)
        if self._tangent is not None:
            whitened = self._tangent.flatten(whitened)
        return np.asarray(np.sqrt(2 * iterate.problem.scale) * np.linalg.norm(whitened, axis=1))


def score_statistic(alternative: Model, sample: Sample, point: Array) -> float:
    """Return the score statistic of the null's fitted `point` within `alternative`."""
    iterate = _iterate_at(alternative, sample, point)
    if sample.complete:
        squared = float(iterate.gradient @ iterate.precondition(iterate.gradient))
    else:
        root = _refined(_tangent_basis(iterate), iterate.information, iterate.jacobian.matrix)
        squared = norm(root.pull(iterate.gradient)) ** 2
    return float(squared / (2 * iterate.problem.scale))


def wald_statistic(
    model: Model, free: Model, sample: Sample, point: Array, df: int
) -> float | None:
    """Return Strydom and Crowther's equation 4, at the `free` fit `point`.

    It is the squared distance to the model with its equations linearised there. Equations
    that are redundant only where they hold look independent at the sample; the statistic
    then has the wrong rank, and None is returned.
    """
    problem = _exact_problem(assemble(model.space, model.restrictions, use="linear"), sample)
    flat = problem.model
    n_linear = free.mean.size + free.covariance.size - flat.mean.size - flat.covariance.size
    return _distance(problem, free, point, point, df - n_linear)


def tangent_distance(
    model: Model, free: Model, sample: Sample, point: Array, fitted: Array
) -> float:
    """Return the squared distance from `point` to the model's tangent plane at its fit.

    For linear constraints this is Wald's statistic. For others it is asymptotically the
    same, and does not depend on how they are written.
    """
    distance = _distance(_exact_problem(model, sample), free, point, fitted, np.inf)
    assert distance is not None
    return distance


def _distance(
    problem: Problem, free: Model, point: Array, anchor: Array, most_equations: float
) -> float | None:
    """Measure, by the information at `point`, to the model as linearised at `anchor`."""
    model, sample = problem.model, problem.sample
    center = Iterate(Problem(free, sample), free.locate(point))
    metric = center.likelihood.information if sample.complete else center.likelihood.hessian

    def weigh(change: Array) -> Array:
        return problem.scale * model.space.pack(*metric(*model.space.unpack(change)))

    parameters = model.locate(anchor)
    jacobian = model.jacobian(parameters)
    root: Root = problem.root(jacobian, center.factor)
    if not sample.complete:
        root = _refined(
            root.apply(np.eye(root.width)),
            lambda step: jacobian.transposed @ weigh(jacobian.matrix @ step),
            jacobian.matrix,
        )
    change = model.point(parameters) - point
    for _ in range(2):  # The second pass refines the first when the matrix is ill-conditioned.
        change -= jacobian.matrix @ root.apply(root.pull(jacobian.transposed @ weigh(change)))
    squared = change @ weigh(change)

    if model.equations:
        linearization = problem.linearize(jacobian, anchor, Cholesky(model.space.unpack(anchor)[1]))
        if len(linearization.independent()) > most_equations:
            return None
        offset = (point - anchor + change)[None]
        drift = np.concatenate([each.slopes(anchor, offset)[:, 0] for each in model.equations])
        residuals = linearization.residuals + drift / linearization.scales
        squared += (
            norm(Tangent(root, linearization, linearization.independent()).correction(residuals))
            ** 2
        )
    return float(squared / (2 * problem.scale))


def contains(model: Model, sample: Sample, point: Array) -> bool:
    """Say whether a point meets a model's constraints."""
    units = model.space.units(model.space.unpack(point)[1])
    parameters = model.locate(point)
    if (np.abs(model.point(parameters) - point) > 1e-6 * units + 1e-13 * np.abs(point)).any():
        return False
    iterate = Iterate(Problem(model, sample), parameters)
    return iterate.violation <= 1e-6 + iterate.slack
