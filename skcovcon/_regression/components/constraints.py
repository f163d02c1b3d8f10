"""Constraints on variance components, as equations for the solver."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..._core.constrained import maximum
from ..._core.constrained.model import Model, assemble
from ..._core.equations import Equations
from ..._core.gaussian import Sample
from ..._core.linalg import Array, Cholesky, generic, outer, standard_deviations, symmetrize
from ..._core.mixed.climb.restriction import Restriction
from ..._core.outcome import Stopping
from ..._input.alerts import listing, quote
from ...constraints._base import Constraint
from ...constraints._compile import as_list, build_model, describe
from ...constraints._context import Context

# A matrix meets its equations if they are this near zero, in their natural units.
_NEAR = 1e-6
# The rows of the made-up sample to which a constraint is applied; any number will do.
_ROWS = 1000.0


def read_constraints(constraints: Any, terms: list[str]) -> dict[str, list[Constraint]]:
    """Return a list of constraints for each term that has any."""
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping):
        raise ValueError(
            "constraints must be a dict by term, such as {'residual': 'diagonal'}, but is "
            f"{constraints!r}."
        )
    if unknown := [term for term in constraints if term not in terms]:
        raise ValueError(
            f"constraints names {quote(unknown[0])}, but there are the {listing('term', terms)}."
        )
    return {term: deepcopy(own) for term in terms if (own := as_list(constraints.get(term)))}


@dataclass(frozen=True)
class TermConstraint:
    """The `constraints` on one term's component, which is of about the size of `typical`."""

    term: str
    constraints: list[Constraint]
    labels: list[Any]
    typical: Array

    def _sample(self, covariance: Array) -> Sample:
        counts, p = np.array([_ROWS]), len(covariance)
        seen, means = np.ones((1, p), dtype=bool), np.zeros((1, p))
        return Sample(np.zeros(1, dtype=int), seen, counts, counts, means, _ROWS * covariance[None])

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{describe(self.constraints)} cannot be kept on the component of {quote(self.term)}: "
            f"{reason}."
        )

    @cached_property
    def _model(self) -> Model:
        context = Context(self._sample(self.typical), self.labels, grouped=False)
        try:
            model = build_model(self.constraints, context, centered=False)
        except ValueError as error:
            raise ValueError(f"In the constraints on {quote(self.term)}: {error}") from None
        context.warn_if_misordered()
        if model.restricts("mean"):
            raise self._refusal("it involves the mean, which a component does not have")
        if any(each.structure and not each.structure.linear for each in model.restrictions):
            raise self._refusal(
                "a component may be singular, where that pattern is not smooth. Use linear "
                "patterns, such as zeros, ties and blocks, or an Equation"
            )
        return model

    def _snap(self, matrix: Array, fixed: float | None = None) -> Array:
        point = np.append(np.zeros(len(matrix)), matrix)
        return self._model.snap(point, fixed)[len(matrix) :].reshape(matrix.shape)

    @cached_property
    def _absent(self) -> Array:
        """Marks the covariances of variables whose variance is known to be zero.

        The cone would make them zero too, but only as fast as the root of that variance.
        """
        return ~outer(self._snap(self.typical).diagonal() != 0)

    @cached_property
    def equations(self) -> Equations:
        """The equations, on the flat component."""
        parts = assemble(self._model.space, self._model.restrictions, use="none").equations
        order, implied = len(self.typical), np.tril(self._absent, -1).ravel()

        def function(flat: Array) -> Array:
            points = np.hstack([np.zeros((len(flat), order)), flat])
            return np.hstack([flat[:, implied], *(each.function(points) for each in parts)])

        linear, analytic = all(each.linear for each in parts), all(each.analytic for each in parts)
        return Equations(describe(self.constraints), function, None, analytic, linear)

    def _slopes(self, component: Array) -> Array:
        """Return the equations' slopes along changes of each entry by its natural size."""
        rows, columns = np.tril_indices(len(component))
        scale, units = standard_deviations(self.typical), np.eye(len(component))
        changes = symmetrize(outer(units[rows], units[columns])) * outer(scale)
        return self.equations.slopes(component.ravel(), changes.reshape(len(rows), -1))

    def n_free(self, component: Array, unidentified: Array) -> int:
        """Count the parameters that the constraints leave and the data bear on, at their fit."""
        slopes = self._slopes(component if component.any() else self.members[0])
        lengths = np.linalg.norm(slopes, axis=1)
        free = np.eye(slopes.shape[1])
        if lengths.any():
            free = null_space(slopes[lengths > 0] / lengths[lengths > 0, None], _NEAR)
        seen = free[~unidentified[np.tril_indices(len(component))]]
        return int(np.linalg.matrix_rank(seen, _NEAR)) if seen.size else 0

    def holds(self, component: Array) -> bool:
        """Say whether a matrix meets the constraints."""
        values = self.equations.values(component.ravel())
        units = np.linalg.norm(self._slopes(self.typical), axis=1)
        return bool((np.abs(values) <= _NEAR * units).all())

    @cached_property
    def members(self) -> Array:
        """A few generic matrices that meet the constraints."""
        order, lower = len(self.typical), Cholesky(self.typical).lower
        factors = lower @ generic(2, order, 3 * order) / np.sqrt(3 * order)
        samples = map(self._sample, factors @ factors.mT)
        return np.array(
            [maximum.fit(self._model, each, Stopping()).covariances[0] for each in samples]
        )

    def snapped(self, matrix: Array, fixed: float | None = None) -> Array:
        """Make tied entries identical, and give known ones their value, or `fixed`."""
        exact = self._snap(matrix, fixed)
        return np.where(self._absent | (exact == 0), 0.0, exact)  # Never -0.


def restriction_of(constraints: Mapping[int, TermConstraint]) -> Restriction | None:
    """Return the constraints, given by the positions of their terms, as the solver takes them."""
    by_term = {
        position: (len(each.typical), each.equations)
        for position, each in constraints.items()
        if each.equations.values(each.typical.ravel()).size
    }
    return Restriction(by_term) if by_term else None


def snapped(
    constraints: Mapping[int, TermConstraint], components: Array, fixed: float | None = None
) -> Array:
    """Make the ties and known entries of components (..., terms, d, d) exact."""
    exact = components.copy()
    for position, each in constraints.items():
        own = exact[..., position, : len(each.typical), : len(each.typical)]
        for at in np.ndindex(own.shape[:-2]):
            own[at] = each.snapped(own[at], fixed)
    return exact
