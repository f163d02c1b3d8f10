"""Equations that the components must meet, each on one term's matrix."""

from typing import NamedTuple, Self

import numpy as np

from ...equations import Equations
from ...linalg import Array


class Restriction(NamedTuple):
    """For some terms, the order of the component and equations on its flat entries."""

    by_term: dict[int, tuple[int, Equations]]

    @property
    def linear(self) -> bool:
        """Whether all the equations are."""
        return all(equations.linear for _, equations in self.by_term.values())

    def _own(self, components: Array) -> list[tuple[Equations, Array]]:
        return [
            (
                equations,
                components[..., term, :order, :order].reshape(*components.shape[:-3], order**2),
            )
            for term, (order, equations) in self.by_term.items()
        ]

    def values(self, components: Array) -> Array:
        """Return the equations' values (b, m) at components (b, terms, d, d)."""
        return np.hstack([equations.function(flat) for equations, flat in self._own(components)])

    def slopes(self, components: Array, directions: Array) -> Array:
        """Return their derivatives (b, m, k) along directions (b, k, terms, d, d)."""
        slopes = []
        for (equations, points), (_, changes) in zip(
            self._own(components), self._own(directions), strict=True
        ):
            if equations.linear:
                ends = equations.function(
                    np.vstack([0 * points[:1], changes.reshape(-1, points.shape[1])])
                )
                slopes.append((ends[1:] - ends[0]).reshape(*changes.shape[:2], -1).mT)
                continue
            moving = changes.any(axis=(0, 2))
            own = np.array(
                [equations.slopes(*each) for each in zip(points, changes[:, moving], strict=True)]
            )
            slopes.append(np.zeros((*own.shape[:2], changes.shape[1])))
            slopes[-1][..., moving] = own
        return np.concatenate(slopes, axis=1)

    def among(self, terms: Array) -> Self | None:
        """Return the restriction of a model that has only the marked terms, if any is left."""
        kept = {int(terms[:term].sum()): each for term, each in self.by_term.items() if terms[term]}
        return type(self)(kept) if kept else None


class SoftRestriction(NamedTuple):
    """A restriction that adds ``stiffness * (values / units + shifts) ** 2`` to the deviance."""

    restriction: Restriction
    units: Array  # (m,), about the standard errors of the values
    stiffness: float
