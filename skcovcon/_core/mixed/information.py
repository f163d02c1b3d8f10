"""The information on the components, and the errors that follow from it."""

import numpy as np
from scipy.linalg import null_space

from ..linalg import EPSILON, Array, symmetrize
from .climb.cone import ConePoint
from .climb.objective import Objective
from .climb.restriction import Restriction
from .climb.starts import residual_scale
from .likelihood.data import MixedData
from .likelihood.marginal import Inversion, Marginal
from .likelihood.unbalanced import Unbalanced

# The least step of the central differences, in standard errors: a relative error of 1e-9.
_LEAST_STEP = 3e-5
# With a reciprocal condition number below this, the information is singular but for the steps.
_SINGULAR = 1e-7
# With one below this, its weakest direction has fewer than six digits.
_COARSE = 1e-3
# The evaluations of one stack hold no more than this many entries of coefficients' covariances.
_STACK_ENTRIES = 5_000_000


class ConfoundedError(ValueError):
    """The information on the components is singular."""

    def __init__(
        self, message: str = "The design cannot tell the variance components apart."
    ) -> None:
        super().__init__(message)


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
        point = ConePoint(objective, np.zeros(1, dtype=int), whitened[None])
        if not np.isfinite(point.value[0]):
            raise ConfoundedError
        directions = point.directions[0]
        free = np.eye(entries.size)
        if restriction is not None:
            free = _null_space(restriction.slopes(components[None], directions[None])[0])
        if data.unidentified.any():
            # Of the changes that move only entries without data, none is made.
            sizes = np.linalg.norm(entries.pack(directions), axis=0)
            moves = (free.T @ entries.pack(directions) / sizes).T
            moves[np.linalg.norm(moves, axis=1) < _SINGULAR] = 0.0
            blind = entries.pack(data.unidentified)
            idle = _null_space(moves[~blind])
            free = free @ _null_space((moves[blind] @ idle).T @ moves[blind])
        steps = free.T * point.errors[0]
        hessians = _hessians(point, steps)
        values, vectors = np.linalg.eigh(hessians[0])
        if len(values) and values[0] < _COARSE * values[-1]:
            # The differences blur the weak directions, so take them again with longer steps.
            steps = (vectors / np.sqrt(np.maximum(values, _LEAST_STEP**2 * values[-1]))).T @ steps
            hessians = _hessians(point, steps)
        self.expected, self.observed = hessians
        basis = point.basis[0]
        self.directions = objective.color(basis @ entries.symmetric(steps) @ basis.mT)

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
        raise ConfoundedError


def _null_space(rows: Array) -> Array:
    """Return an orthonormal basis of what rows of any lengths take to zero."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    return np.asarray(null_space(rows[lengths > 0] / lengths[lengths > 0, None], _SINGULAR))


def _exact_hessians(point: ConePoint) -> Array | None:
    """Return the Hessians in the entries from one inverse, where evaluations are dear."""
    data, restricted = point.objective.data, point.objective.restricted
    if not (
        isinstance(data, Unbalanced) and isinstance(data.solver, Marginal) and data.solver.is_large
    ):
        return None
    inversion = Inversion(data.solver, data.responses, point.whitened, restricted)
    expected = inversion.expected_information(point.basis[0])
    average = inversion.evaluation(point.basis).information[0]
    return np.array([expected, 2 * average - expected])


def _hessians(point: ConePoint, steps: Array) -> Array:
    """Return the expected and the observed Hessian along rows of entries in the point's bases."""
    objective, basis, entries = point.objective, point.basis[0], point.objective.entries
    if (hessians := _exact_hessians(point)) is not None:
        return symmetrize(steps @ hessians @ steps.T)
    # The length balances truncation against rounding, which grows with the largest component.
    length = max(_LEAST_STEP, (EPSILON * point.condition[0] * objective.data.n_rows) ** (1 / 3))
    size = max(_STACK_ENTRIES // (2 * point.coef_covariance.size + 1), 1)
    slopes = np.zeros((2, len(steps), entries.size))
    for start in range(0, len(steps), size):
        changes = symmetrize(
            basis @ entries.symmetric(length * steps[start : start + size]) @ basis.mT
        )
        at = objective.data.evaluate(
            point.whitened + np.concatenate([changes, -changes]), objective.restricted
        )
        if not np.isfinite(at.deviance).all():
            raise ConfoundedError
        ahead, behind = np.split(
            entries.gradient(np.array([-at.traces, at.traces - at.squares]), basis), 2, axis=1
        )
        slopes[:, start : start + size] = (ahead - behind) / (2 * length)
    return symmetrize(slopes @ steps.T)
