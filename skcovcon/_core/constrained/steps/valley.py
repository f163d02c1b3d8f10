"""Steps that follow the curved valleys of an ill-conditioned, badly fitting model.

If the fit is nearly singular, turning its thin direction is a tiny change of a regression
coefficient but a parabola in the covariance, and straight steps must crawl. So a step is
taken as a shear of the Cholesky factor, and then projected back onto the model.
"""

from typing import Self

import numpy as np

from ...linalg import Array, Cholesky, diagonal, diagonal_matrix, symmetrize, times
from ...stacks import cached
from .iterate import Iterate
from .tangent import Tangent

# After a curved step, this many scoring steps take the covariance back to the valley's floor.
_SLIDES = 2
# A projection on a flat model needs one step and one to refine it; on a curved one, a few more.
_FLAT_PROJECTIONS, _CURVED_PROJECTIONS = 2, 6
# A projection is done when its step is this short, since the next would be its square.
_PROJECTED = 1e-3


def _triangle(matrices: Array) -> Array:
    return np.asarray(np.tril(matrices) - diagonal_matrix(diagonal(matrices)) / 2)


class ValleyIterate(Iterate):
    """An iterate whose steps curve. They cost more, and agree with straight ones at first."""

    @cached
    def _frame(self) -> tuple[Array, Array]:
        """A square root of the covariance and its inverse, with the emptiest directions first.

        Regressing on a direction in which the data hardly vary costs no likelihood.
        """
        sample, cholesky = self.problem.sample, self.cholesky
        vectors = np.linalg.eigh(cholesky.whiten(sample.by_group(sample.scatter, -3)))[1]
        return cholesky.lower @ vectors, vectors.mT @ cholesky.whitener

    def _shear(self, step: Array) -> tuple[Array, Array]:
        """Return the step's change of the means, and of the square root in its own frame."""
        shift, stretch = self.model.space.unpack(self.jacobian.forward(step))
        inverse = self._frame[1]
        return shift, _triangle(inverse @ stretch @ inverse.mT)

    def _weighed(self, change: Array, cholesky: Cholesky) -> tuple[Array, Array]:
        """Multiply a change of the points by the information at some covariances."""
        shift, stretch = self.model.space.unpack(change)
        means = 2 * self.problem.counts[:, None] * times(cholesky.precision, shift)
        covariances = cholesky.whitener.mT @ cholesky.whiten(stretch) @ cholesky.whitener
        return means, self.problem.weights[:, None, None] * covariances

    @cached
    def _tangential(self) -> tuple[Array, Array]:
        """The part of the objective's gradient that lies along the model."""
        return self._weighed(self.jacobian.forward(self.precondition(self.gradient)), self.cholesky)

    @property
    def _curved_gradient(self) -> tuple[Array, Array]:
        # Projection removes the model's own curvature along itself.
        pairs = zip(self._moment_gradient, self._tangential, strict=True)
        means, covariances = (whole - along / self.problem.scale for whole, along in pairs)
        return means, covariances

    def hessian(self, step: Array) -> Array:
        """Multiply by the Hessian along the curved steps."""
        root, inverse = self._frame
        shift, shear = self._shear(step)
        slope = root.mT @ self._tangential[1] @ root
        curvature = inverse.mT @ symmetrize(_triangle(2 * slope @ shear)) @ inverse
        extra = self.jacobian.gradient(np.zeros_like(shift), curvature)
        return np.asarray(super().hessian(step) + self._along_model(extra))

    def moved(self, step: Array) -> Self:
        """Take a curved step, then let the covariance slide back to the valley's floor."""
        trial = super().moved(self._projected(step) - self.parameters)
        sliding = np.isfinite(trial.value)
        for _ in range(_SLIDES):
            sliding &= ~trial.collapsed & (np.abs(trial.value - self.value) > self.noise)
            if not sliding.any():
                break
            some = trial if sliding.all() else trial.take(sliding)
            slope = some.gradient.copy()
            slope[:, : self.model.mean.size] = 0.0
            settled = super(ValleyIterate, some).moved(-some.precondition(slope))
            lower = settled.value < some.value
            sliding[sliding] = lower
            if lower.any():
                trial = trial.updated(sliding, settled if lower.all() else settled.take(lower))
        return trial

    def _projected(self, step: Array) -> Array:
        """Shear the covariance, then find the parameters of the nearest point of the model."""
        shift, shear = self._shear(step)
        root = self._frame[0] @ (np.eye(shift.shape[-1]) + shear)
        cholesky = Cholesky(root @ root.mT, strict=False)
        target = self.model.space.pack(self.means + shift, cholesky.matrices)
        valid: Array = np.isfinite(cholesky.log_determinant.sum(axis=1))
        parameters, going = self.clipped(self.parameters + step), valid.copy()
        previous = np.full(len(step), np.inf)
        for _ in range(_FLAT_PROJECTIONS if self.model.linear else _CURVED_PROJECTIONS):
            jacobian, points = self.problem.jacobian(parameters), self.model.point(parameters)
            metric = self.problem.metric(jacobian, cholesky, self.barrier)
            whitened = metric.whiten(jacobian.gradient(*self._weighed(target - points, cholesky)))
            if self.tangent is not None:
                tangent = Tangent(metric, self.linearization, self.linearization.independent())
                residuals = self.linearization.at(points)
                whitened = tangent.flatten(whitened) + tangent.correction(residuals)
            length = np.linalg.norm(whitened, axis=1)
            going &= length < previous
            parameters[going] = self.clipped(parameters + metric.step(whitened))[going]
            going, previous = going & (length >= _PROJECTED), length
            if not going.any():
                break
        return np.where(valid[:, None], parameters, np.nan)
