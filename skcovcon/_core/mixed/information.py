"""The information on the components, and the errors that follow from it."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from ..linalg import EPSILON, Array, diagonal, outer, symmetrize
from .climb.cone import ConePoint
from .climb.objective import Objective
from .climb.restriction import Restriction
from .likelihood.data import MixedData
from .likelihood.marginal import Inversion, Marginal
from .likelihood.unbalanced import Unbalanced

# The least step of the central differences, in standard errors: a relative error of 1e-9.
_LEAST_STEP = 3e-5
# With a reciprocal condition number below this, the information is singular but for the steps.
_SINGULAR = 1e-7
# With one below this, its weakest direction has fewer than six digits.
_COARSE = 1e-3
# With centred relationships and no residual the mean has no variance; rounding leaves it this share
# of the rows' at most.
_NO_VARIANCE = 1e-12
# Taken again, every direction has about unit information; below this share it is rounding.
_IDLE = 1e-4
# The evaluations of one stack hold no more than this many entries of coefficients' covariances.
_STACK_ENTRIES = 5_000_000
_CONFOUNDED = (
    "The design cannot tell the variance components apart, so they have no standard errors. "
    "Drop a term or a slope, or constrain a component."
)


class ConfoundedError(ValueError):
    """The information on the components is singular."""

    def __init__(self, message: str = _CONFOUNDED) -> None:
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
        objective = Objective(data, restricted, components)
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
        exact = _exact_hessians(point)

        def along(steps: Array) -> Array:
            return (
                _differenced(point, steps) if exact is None else symmetrize(steps @ exact @ steps.T)
            )

        hessians = along(steps)
        values, vectors = np.linalg.eigh(hessians[0])
        if len(values) and values[0] < _COARSE * values[-1]:
            # The differences blur the weak directions, so take them again with longer steps.
            steps = (vectors / np.sqrt(np.maximum(values, _LEAST_STEP**2 * values[-1]))).T @ steps
            hessians = along(steps)
        self.expected, self.observed = hessians
        self._expected_spectrum = np.linalg.eigh(self.expected)
        basis = point.basis[0]
        self.directions = objective.color(basis @ entries.symmetric(steps) @ basis.mT)
        self._moves = entries.lower(steps / point.errors[0])

    def confounded(self) -> Array:
        """Mark the terms that can change together and leave the rows' covariance as it is."""
        values, vectors = self._expected_spectrum
        idle = vectors[:, values <= _IDLE * values.max(initial=0)]
        sizes = (np.tensordot(idle.T, self._moves, 1) ** 2).sum(axis=(0, 2, 3))
        return np.asarray(sizes > _COARSE * sizes.max())

    def error_directions(self, observed: bool = False) -> Array:
        """Return independent changes (m, terms, d, d) whose squares sum to the covariance.

        That is the inverse of the expected information, or of the `observed` one if it is
        positive definite.
        """
        if self.confounded().any():
            raise ConfoundedError
        values, vectors = np.linalg.eigh(self.observed) if observed else self._expected_spectrum
        if observed and not (values > _SINGULAR * values.max(initial=0)).all():
            values, vectors = self._expected_spectrum
        return np.asarray(np.tensordot((vectors * np.sqrt(2 / values)).T, self.directions, 1))


def coef_covariance_near(data: MixedData, components: Array) -> Callable[[Array], Array]:
    """Return the coefficients' covariance as a function of a stack of nearby components.

    It is exact to second order at least, and NaN outside the model.
    """
    objective = Objective(data, True, components)

    def exact(whitened: Array) -> Array:
        at = objective.data.evaluate(whitened, restricted=True)
        return np.where(np.isfinite(at.deviance)[:, None, None], at.coef_covariance, np.nan)

    inversion = _inversion(objective, objective.whiten(components)[None])
    function = exact if inversion is None else inversion.coef_covariance_expansion()

    def covariance(near: Array) -> Array:
        whitened = function(objective.whiten(near))
        varies = np.abs(diagonal(whitened)) > _NO_VARIANCE
        return objective.color_coef_covariance(whitened * outer(varies))

    return covariance


def _inversion(objective: Objective, whitened: Array) -> Inversion | None:
    """Return the one inverse that gives all derivatives, where evaluations are dear."""
    data = objective.data
    if isinstance(data, Unbalanced) and isinstance(data.solver, Marginal) and data.solver.is_large:
        return Inversion(data.solver, data.responses, whitened, objective.restricted)
    return None


def _null_space(rows: Array) -> Array:
    """Return an orthonormal basis of what rows of any lengths take to zero."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    return np.asarray(null_space(rows[lengths > 0] / lengths[lengths > 0, None], _SINGULAR))


def _exact_hessians(point: ConePoint) -> Array | None:
    """Return the Hessians in the entries from one inverse, if that is the cheaper way."""
    if (inversion := _inversion(point.objective, point.whitened)) is None:
        return None
    expected = inversion.expected_information(point.basis[0])
    average = inversion.evaluation(point.basis).information[0]
    return np.array([expected, 2 * average - expected])


def _differenced(point: ConePoint, steps: Array) -> Array:
    """Return the expected and the observed Hessian along rows of entries in the point's bases."""
    objective, basis, entries = point.objective, point.basis[0], point.objective.entries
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
