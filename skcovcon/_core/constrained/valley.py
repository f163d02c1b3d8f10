"""Steps that follow the curved valleys of an ill-conditioned, badly fitting model.

If the fit is nearly singular, turning its thin direction is a tiny change of a regression
coefficient but a parabola in the covariance, and straight steps must crawl. So a step is
taken as a shear of the Cholesky factor, and then projected back onto the model.
"""

from functools import cached_property

import numpy as np

from ..linalg import Array, Cholesky, diagonal, diagonal_matrix, norm, symmetrize, times
from .iterate import Iterate
from .tangent import Tangent


class ValleyIterate(Iterate):
    """An iterate whose steps curve. They cost more, and agree with straight ones at first."""

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        """A root of the covariance and its inverse, with the emptiest directions first.

        Regressing on a direction in which the data hardly vary costs no likelihood.
        """
        sample = self.problem.sample
        vectors = np.linalg.eigh(self.factor.whiten(sample.by_group(sample.scatter)))[1]
        return self.factor.lower @ vectors, vectors.mT @ self.factor.whitener

    def _triangle(self, matrices: Array) -> Array:
        return np.asarray(np.tril(matrices) - diagonal_matrix(diagonal(matrices)) / 2)

    def _shear(self, step: Array) -> tuple[Array, Array]:
        """Return the step's change of the means, and of the root in its own frame."""
        shift, stretch = self.model.space.unpack(self.jacobian.matrix @ step)
        inverse = self._frame[1]
        return shift, self._triangle(inverse @ stretch @ inverse.mT)

    def _weighed(self, change: Array, factor: Cholesky) -> Array:
        """Multiply a change of the point by the information at a covariance."""
        shift, stretch = self.model.space.unpack(change)
        means = 2 * self.problem.counts[:, None] * times(factor.precision, shift)
        covariances = factor.whitener.mT @ factor.whiten(stretch) @ factor.whitener
        return self.model.space.pack(means, self.problem.weights[:, None, None] * covariances)

    @cached_property
    def _tangential(self) -> Array:
        """The part of the likelihood's gradient that lies along the model."""
        return self._weighed(self.jacobian.matrix @ self.precondition(self.gradient), self.factor)

    @cached_property
    def _bending_gradient(self) -> Array:
        # Projection removes the model's own curvature along itself.
        return np.asarray(self._entry_gradient - self._tangential)

    def hessian(self, step: Array) -> Array:
        """Multiply by the Hessian along the curved steps."""
        root, inverse = self._frame
        shift, shear = self._shear(step)
        slope = root.mT @ self.model.space.unpack(self._tangential)[1] @ root
        bend = inverse.mT @ symmetrize(self._triangle(2 * slope @ shear)) @ inverse
        extra = self.jacobian.transposed @ self.model.space.pack(0 * shift, bend)
        return np.asarray(super().hessian(step) + self._along_model(extra))

    def moved(self, step: Array) -> Iterate | None:
        """Take a curved step, then let the covariance slide back to the valley's floor."""
        trial = self._sheared(step)
        for _ in range(2):
            if trial is None or trial.collapsed or abs(trial.value - self.value) <= self.noise:
                break
            slope = trial.gradient * (np.arange(len(step)) >= self.model.mean.size)
            settled = Iterate.moved(trial, -trial.precondition(slope))
            if settled is None or settled.value >= trial.value:
                break
            trial = settled
        return trial

    def _sheared(self, step: Array) -> Iterate | None:
        """Shear the covariance, then find the nearest point of the model."""
        shift, shear = self._shear(step)
        root = self._frame[0] @ (np.eye(shift.shape[-1]) + shear)
        covariances = root @ root.mT
        target = self.model.space.pack(self.means + shift, covariances)
        try:
            factor = Cholesky(covariances)
        except np.linalg.LinAlgError:
            return None
        parameters, previous = self.parameters + step, np.inf
        for _ in range(2 if self.model.linear else 6):
            jacobian, point = self.model.jacobian(parameters), self.model.point(parameters)
            metric = self.problem.root(jacobian, factor)
            whitened = metric.pull(jacobian.transposed @ self._weighed(target - point, factor))
            if self.tangent is not None:
                tangent = Tangent(metric, self.linearization, self.linearization.independent())
                whitened = tangent.flatten(whitened) + tangent.correction(
                    self.linearization.at(point)
                )
            if not norm(whitened) < previous:
                break
            parameters, previous = parameters + metric.apply(whitened), norm(whitened)
            if previous < 1e-3:
                break
        return super().moved(parameters - self.parameters)
