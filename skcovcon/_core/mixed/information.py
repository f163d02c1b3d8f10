"""The information on the components, and the errors that follow from it."""

import numpy as np
from scipy.linalg import null_space

from ..linalg import EPSILON, Array, symmetrize
from .components import residual_scale
from .cone import ConePoint
from .likelihood.data import MixedData
from .objective import Objective
from .restriction import Restriction

# The least step of the central differences, in standard errors: a relative error of 1e-9.
_LEAST_STEP = 3e-5
# With a reciprocal condition number below this, the information is singular but for the steps.
_SINGULAR = 1e-7
# The evaluations of one stack hold no more than this many entries of coefficients' covariances.
_STACK_ENTRIES = 5_000_000
_CONFOUNDED = "The design cannot tell the variance components apart."


class Information:
    """The Hessians of the deviance at some components, for data with orthonormal predictors.

    They are taken along `directions` (k, terms, d, d): changes of the components of about one
    standard error each, which keep to the `restriction` and leave out what no data bear on.
    The gradient is traces - squares. The expected Hessian is minus the derivative of the
    traces, and both Hessians exist on the boundary too.
    """

    def __init__(
        self,
        data: MixedData,
        components: Array,
        restricted: bool,
        restriction: Restriction | None = None,
    ) -> None:
        objective = Objective(data, restricted, residual_scale(data, components))
        entries, whitened = objective.entries, objective.whiten(components)
        self.point = point = ConePoint(objective, np.zeros(1, dtype=int), whitened[None])
        if not np.isfinite(point.value[0]):
            raise ValueError(_CONFOUNDED)
        basis, errors = point.basis[0], point.errors[0]
        changes = symmetrize(basis @ entries.symmetric(np.diag(errors)) @ basis.mT)
        self.directions = objective.color(changes)

        # The step balances truncation against rounding, which grows with the largest component.
        step = max(_LEAST_STEP, (EPSILON * point.condition[0] * data.n_rows) ** (1 / 3))
        size = max(_STACK_ENTRIES // (2 * point.coef_covariance.size + 1), 1)
        slopes = []
        for start in range(0, len(changes), size):
            own = step * changes[start : start + size]
            at = objective.data.evaluate(whitened + np.concatenate([own, -own]), restricted)
            gradients = entries.gradient(np.array([-at.traces, at.traces - at.squares]), basis)
            slopes.append(
                (gradients[:, : len(own)] - gradients[:, len(own) :]) * errors / (2 * step)
            )
        self.expected, self.observed = symmetrize(np.concatenate(slopes, axis=1))

        flat = self.directions.reshape(len(changes), -1)
        held = [flat[:, np.tril(data.unidentified).ravel()].T]
        if restriction is not None:
            held.append(restriction.slopes(components[None], self.directions[None])[0])
        rows = np.vstack(held)
        lengths = np.linalg.norm(rows, axis=1)
        if lengths.any():
            free = null_space(rows[lengths > 0] / lengths[lengths > 0, None], _SINGULAR)
            self.directions = np.tensordot(free.T, self.directions, 1)
            self.expected, self.observed = (
                free.T @ each @ free for each in (self.expected, self.observed)
            )

    def error_directions(self, observed: bool = False) -> Array:
        """Return independent changes (m, terms, d, d) whose squares sum to the covariance.

        That is the inverse of the expected information, or of the `observed` one if it is
        positive definite.
        """
        for hessian in (self.observed, self.expected) if observed else (self.expected,):
            values, vectors = np.linalg.eigh(hessian)
            if not len(values) or values[0] > _SINGULAR * values[-1]:
                return np.asarray(
                    np.tensordot((vectors * np.sqrt(2 / values)).T, self.directions, 1)
                )
        raise ValueError(_CONFOUNDED)
