"""The deviance as the optimiser sees it: in units where the residual is about the identity."""

import copy
from typing import Self

import numpy as np

from ...linalg import (
    Array,
    Cholesky,
    diagonal,
    diagonal_matrix,
    from_spectrum,
    is_positive_definite,
    symmetrize,
)
from ...penalty import Penalty
from ..likelihood.data import Evaluation, MixedData, kronecker, with_responses
from .restriction import SoftRestriction

# A start has at least this share of the residual variance of a level's mean in each direction.
_LEAST_SHARE = 0.05


def _residual_scale(data: MixedData, components: Array) -> Array:
    """Return a definite covariance like the residual's, for a whole stack of components."""
    p = data.n_responses
    blocks = components.reshape(-1, *components.shape[-3:])[..., :p, :p].mean(axis=0)
    if data.related.any():  # The residual itself may be singular.
        return np.asarray(blocks[-1] + np.tensordot(data.mean_relationships, blocks, 1))
    return np.asarray(blocks[-1])


class Objective:
    """The deviance of `data` with orthonormal predictors, whose responses are whitened.

    Its units are set by rough `components`. If `bounded`, the random terms' components are
    positive semidefinite. A `collapsible` likelihood is unbounded, so a climb toward a singular
    covariance is given up early. A `penalty` on the flat components is added to each problem.
    """

    def __init__(
        self,
        data: MixedData,
        restricted: bool,
        components: Array,
        bounded: bool = True,
        collapsible: bool = False,
        penalty: Penalty | None = None,
    ) -> None:
        self.restricted, self.collapsible, self.entries = restricted, collapsible, data.entries
        self.penalty = penalty
        self.restriction: SoftRestriction | None = None
        covariance = _residual_scale(data, components)
        # Responses with gaps cannot be mixed, only scaled.
        scale = Cholesky(covariance if data.complete else diagonal_matrix(diagonal(covariance)))
        self._lower, self._rough = scale.lower, data.least_squares()
        self.data, effects = with_responses(data, self._rough, scale.whitener).standardized()
        self.coloring = kronecker(effects, scale.lower)
        inverses = 1 / effects if effects.shape[-1] == 1 else np.linalg.inv(effects)
        self.whitening = kronecker(inverses, scale.whitener)
        self.offset = float(2 * data.n_values(restricted) @ np.log(diagonal(scale.lower)))
        # The degrees of freedom that bear on each term.
        self.n_levels: Array = data.dof @ (data.loadings > 0)
        self.bounded: Array = np.full(len(self.n_levels), bounded)
        # The rows' covariance can be definite though the residual's is not.
        self.bounded[-1] = data.related.any() or data.unidentified[-1].any()

    def under(self, restriction: SoftRestriction) -> Self:
        """Return the objective with a restriction added."""
        restricted = copy.copy(self)
        restricted.restriction = restriction
        return restricted

    def evaluate(
        self, problems: Array, components: Array, basis: Array | None = None
    ) -> Evaluation:
        """Evaluate whitened components, each for its problem of the data's stack."""
        data = self.data
        if data.stack and not np.array_equal(problems, range(data.stack[0])):
            data = data.take(problems)
        return data.evaluate(components, self.restricted, basis)

    def whiten(self, components: Array) -> Array:
        """Put components in the optimiser's units."""
        return symmetrize(self.whitening @ components @ self.whitening.mT)

    def whiten_responses(self, covariances: Array) -> Array:
        """Put covariances (..., p, p) of the responses in the optimiser's units."""
        whitener = self.whitening[-1, : len(self._lower), : len(self._lower)]
        return symmetrize(whitener @ covariances @ whitener.T)

    def color(self, components: Array) -> Array:
        """Undo `whiten`."""
        return symmetrize(self.coloring @ components @ self.coloring.mT)

    def color_coef(self, problems: Array | slice, coef: Array) -> Array:
        """Return coefficients in the data's own units."""
        return np.asarray(
            (self._rough[problems] if self.data.stack else self._rough) + coef @ self._lower.T
        )

    def color_coef_covariance(self, covariance: Array) -> Array:
        """Return the coefficients' covariance in the data's own units."""
        (*stack, size, _), p = covariance.shape, len(self._lower)
        half = (covariance.reshape(-1, p) @ self._lower.T).reshape(*stack, size, size)
        return symmetrize((half.mT.reshape(-1, p) @ self._lower.T).reshape(*stack, size, size))

    def is_interior(self, components: Array) -> bool:
        """Say whether no bounded component is as small as `inside` allows."""
        if not self.bounded.any():
            return True
        floors = 2 * _LEAST_SHARE / self.data.loadings.max(axis=0)[:, None]
        margins = components - diagonal_matrix(np.where(self.entries.used, floors, -1.0))
        return is_positive_definite(margins[:, self.bounded])

    def inside(self, components: Array) -> Array:
        """Raise whitened components that are, or may be, bounded to be safely definite."""
        values, vectors = self.entries.spectrum(components)
        floors = _LEAST_SHARE / self.data.loadings.max(axis=0)
        if not self.bounded[-1]:
            floors[-1] = -np.inf
        return from_spectrum(np.maximum(values, floors[:, None]) * self.entries.used, vectors)


def evaluate(data: MixedData, components: Array, restricted: bool) -> Evaluation:
    """Do as `data.evaluate`, which loses a response or a slope on a scale far below another's."""
    objective = Objective(data, restricted, components)
    at, whitening = (
        objective.data.evaluate(objective.whiten(components), restricted),
        objective.whitening,
    )
    return at._replace(
        deviance=at.deviance + objective.offset,
        traces=whitening.mT @ at.traces @ whitening,
        squares=whitening.mT @ at.squares @ whitening,
        coef=objective.color_coef(slice(None), at.coef),
        coef_covariance=objective.color_coef_covariance(at.coef_covariance),
    )
