"""A point of a constrained model, as the optimiser sees it."""

from functools import cached_property

import numpy as np

from ..gaussian import Likelihood, Sample
from ..linalg import EPSILON, Array, Cholesky, diagonal, inner, is_singular, norm
from .metric import JointRoot, RootKind, information_root
from .model import Jacobian, Model
from .tangent import Linearization, Tangent

# A variance given the other variables that shrinks by this factor is taken to vanish.
COLLAPSE = 1e11
# A root serves on while the covariance stays within this divergence, so within 40%.
_DRIFT = 0.1


class Problem:
    """A model with its data. The objective is the deviance per row of the smallest group."""

    def __init__(self, model: Model, sample: Sample, root_kind: RootKind = "fast") -> None:
        self.model, self.sample, self.root_kind = model, sample, root_kind
        counts = sample.by_group(sample.counts)
        self.scale = 1 / float(counts.min())
        self.counts = self.scale * counts
        # A group of one row has no weight under REML, but its metric must stay finite.
        self.weights = np.maximum(self.scale * sample.by_group(sample.weights), EPSILON)

    @cached_property
    def may_be_unbounded(self) -> bool:
        """Whether the data leave room for a likelihood with no maximum."""
        return not self.sample.complete or bool(is_singular(self.sample.scatter).any())

    def root(self, jacobian: Jacobian, factor: Cholesky) -> JointRoot:
        """Return the root of the inverse information that complete data would give."""
        return information_root(
            self.model, jacobian, factor, self.counts, self.weights, self.root_kind
        )

    def linearize(self, jacobian: Jacobian, point: Array, factor: Cholesky) -> Linearization:
        """Return the equations to first order."""
        arguments = (self.model, jacobian, factor, self.counts, self.weights)
        return Linearization(
            self.model, jacobian, point, factor, lambda: information_root(*arguments, "dense")
        )


class Iterate:
    """Parameters of a problem, with everything that can be computed there, on demand.

    Raises `numpy.linalg.LinAlgError` if a covariance is not positive definite.
    """

    def __init__(self, problem: Problem, parameters: Array, origin: Array | None = None) -> None:
        self.problem, self.model, self.parameters = problem, problem.model, parameters
        self.point = self.model.point(parameters)
        self.means, self.covariances = self.model.space.unpack(self.point)
        self.likelihood = Likelihood(problem.sample, self.means, self.covariances)
        complete = problem.sample.complete
        self.factor = self.likelihood.factor if complete else Cholesky(self.covariances)
        self.value = problem.scale * self.likelihood.deviance
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("The covariance is not finite.")
        self._anchor: tuple[Cholesky, JointRoot] | None = None
        # The variances at the start, against which a collapse is measured.
        self.origin = diagonal(self.covariances).copy() if origin is None else origin

    @cached_property
    def jacobian(self) -> Jacobian:
        """The derivative of the point."""
        return self.model.jacobian(self.parameters)

    @cached_property
    def root(self) -> JointRoot:
        """The root of the inverse information, or of that at a covariance close by."""
        if self._anchor is not None:
            factor, root = self._anchor
            drift = inner(
                factor.precision - self.factor.precision, self.covariances - factor.matrices
            )
            if drift.max() < _DRIFT:
                return root
        root = self.problem.root(self.jacobian, self.factor)
        self._anchor = (self.factor, root) if self.model.linear else None
        return root

    @cached_property
    def linearization(self) -> Linearization:
        """The equations to first order."""
        return self.problem.linearize(self.jacobian, self.point, self.factor)

    @cached_property
    def tangent(self) -> Tangent | None:
        """The projections onto the equations, if there are any."""
        if not self.model.equations:
            return None
        return Tangent(self.root, self.linearization, self.linearization.independent())

    @property
    def violation(self) -> float:
        """The largest relative violation of an equation."""
        residuals = self.linearization.residuals if self.model.equations else np.zeros(0)
        return float(np.abs(residuals).max(initial=0))

    @cached_property
    def slack(self) -> float:
        """The violation that rounding alone may cause."""
        offset = np.abs(
            self.means / np.sqrt(np.maximum(self.origin, diagonal(self.covariances)))
        ).max()
        return float(1e-12 + 20 * EPSILON * offset)

    @cached_property
    def _entry_gradient(self) -> Array:
        gradient = self.model.space.pack(*self.likelihood.gradient())
        gradient *= self.problem.scale
        return gradient

    @cached_property
    def _lagrangian(self) -> tuple[Array, Array]:
        gradient = self.jacobian.transposed @ self._entry_gradient
        return (gradient, np.zeros(0)) if self.tangent is None else self.tangent.reduce(gradient)

    @property
    def gradient(self) -> Array:
        """The gradient along the model."""
        return self._lagrangian[0]

    @cached_property
    def noise(self) -> float:
        """The rounding error of the objective."""
        factor, sample = self.likelihood.factor, self.problem.sample
        terms = inner(np.abs(factor.precision), np.abs(self.likelihood.spread))
        terms = terms + sample.weights * (np.abs(factor.log_determinant) + factor.condition)
        shift = np.abs(self._entry_gradient) @ np.abs(self.point)
        return float(10 * EPSILON * (self.problem.scale * terms.sum() + shift))

    @property
    def resolution(self) -> float:
        """The optimality gap that the rounding of the parameters may leave."""
        precision = max((each.precision for each in self.model.equations), default=EPSILON)
        offset = np.abs(self.means * np.sqrt(diagonal(self.factor.precision))).max()
        size = np.sqrt(self.problem.weights.sum() * self.model.space.p)
        size += self.problem.scale * norm(self.likelihood.misfit)
        return float(min(30 * size * (precision * self.factor.condition + EPSILON * offset), 1e-4))

    @property
    def shrinkage(self) -> float:
        """The most that a variance, given the others, has fallen below its own or its first."""
        variances = np.maximum(self.origin, diagonal(self.covariances))
        return float((variances * diagonal(self.factor.precision)).max())

    @property
    def collapsed(self) -> bool:
        """Whether a covariance has become singular in pursuit of singular data."""
        return self.shrinkage > COLLAPSE and self.problem.may_be_unbounded

    def precondition(self, gradient: Array) -> Array:
        """Return the scoring step for a gradient, along the model."""
        whitened = self.root.pull(gradient)
        return self.root.apply(whitened if self.tangent is None else self.tangent.flatten(whitened))

    def _pull_back(self, change: tuple[Array, Array]) -> Array:
        pulled = self.problem.scale * (self.jacobian.transposed @ self.model.space.pack(*change))
        return np.asarray(pulled)

    def _along_model(self, product: Array) -> Array:
        return product if self.tangent is None else self.tangent.reduce(product)[0]

    def information(self, step: Array) -> Array:
        """Multiply by the expected Hessian."""
        change = self.model.space.unpack(self.jacobian.matrix @ step)
        return self._along_model(self._pull_back(self.likelihood.information(*change)))

    def hessian(self, step: Array) -> Array:
        """Multiply by the Hessian of the Lagrangian."""
        motion = self.jacobian.matrix @ step
        product = self._pull_back(self.likelihood.hessian(*self.model.space.unpack(motion)))
        if not self.model.linear:
            reach = 1e-5 / (self._length(motion) or 1.0)
            ahead, behind = (self._bent(self.parameters + h * step) for h in (reach, -reach))
            product = product + (ahead - behind) / (2 * reach)
        return self._along_model(product)

    def _length(self, motion: Array) -> float:
        """Measure a change of the point on the scale at which the model bends."""
        length = norm(motion / self.model.space.units(self.covariances))
        if self.tangent is not None and self.linearization.sharp:
            return max(length, 0.1 * norm(self.factor.whiten(self.model.space.unpack(motion)[1])))
        return length

    @cached_property
    def _bending_gradient(self) -> Array:
        return self._entry_gradient

    def _bent(self, parameters: Array) -> Array:
        """Return the Lagrangian's gradient nearby, with the likelihood's slope held fixed."""
        jacobian = self.model.jacobian(parameters)
        gradient: Array = jacobian.transposed @ self._bending_gradient
        if self.tangent is not None:
            point, multipliers = self.model.point(parameters), self._lagrangian[1]
            gradient += self.linearization.gradient_nearby(jacobian, point, multipliers)
        return gradient

    def moved(self, step: Array) -> "Iterate | None":
        """Take a step and return to the equations, or give None if that is impossible."""
        parameters = self._restored(self.parameters + step)
        return None if parameters is None else self.at(parameters)

    def at(self, parameters: Array) -> "Iterate | None":
        """Return the iterate with other parameters, or None if it is not positive definite."""
        try:
            iterate = type(self)(self.problem, parameters, self.origin)
        except np.linalg.LinAlgError:
            return None
        iterate._anchor = self._anchor
        return iterate

    def _restored(self, parameters: Array) -> Array | None:
        """Run Strydom and Crowther's inner iteration, with this point's derivatives."""
        if self.tangent is None:
            return parameters
        best, least = parameters, np.inf
        for _ in range(60):
            residuals = self.linearization.at(self.model.point(parameters))
            size = np.abs(residuals).max(initial=0)
            if not size < 0.7 * least:
                break
            best, least = parameters, size
            if size <= EPSILON:
                break
            parameters = parameters + self.root.apply(self.tangent.correction(residuals))
        return best if least <= self.slack else None
