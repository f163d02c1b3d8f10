"""Best linear unbiased predictions of a term's effects, and their errors.

For a component ``C`` and relationships ``K``, the predictions are ``(K x C) Z' P y``. Their error
variance is ``K x C`` less ``(K x C) Z' P Z (K x C)``, which allows for the estimated coefficients.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..linalg import Array, diagonal
from ..reduction import Cells
from .climb.objective import Objective
from .likelihood.data import expected_squares
from .likelihood.elimination import Elimination, Solution
from .likelihood.marginal import Inversion
from .likelihood.strata import Strata
from .likelihood.unbalanced import Unbalanced, is_spectral

# Columns are related to all the levels in pieces of this many entries.
_PIECE = 4_000_000


class Relatives(NamedTuple):
    """All the levels of a related term, with records or without."""

    relate: Callable[[Array], Array]  # Multiplies (levels with records, c) by K[:, with records].
    diagonal: Callable[[], Array]  # Gives that of K, which only the errors need.


class Prediction:
    """The predictions for one `term` of data with orthonormal predictors.

    Without `relatives`, they are for the levels that have records. They are multiplied by any
    `coloring`.
    """

    def __init__(
        self,
        data: Unbalanced,
        components: Array,
        term: int,
        relatives: Relatives | None = None,
        coloring: Array | None = None,
    ) -> None:
        relationship, order = data.records.relationships[term], data.entries.orders[term]
        if relatives is None and relationship is None:
            relatives = Relatives(np.asarray, partial(np.ones, data.layout.n_levels[term]))
        elif relatives is None and relationship is not None:
            relatives = Relatives(relationship.__matmul__, relationship.diagonal)
        assert relatives is not None
        coloring = np.eye(order) if coloring is None else coloring[:order, :order]
        self._relatives, self._gain = relatives, coloring @ components[term, :order, :order]
        self._variances = np.vecdot(self._gain, coloring)
        self._term, self._related = term, relationship is not None
        self._solution: Solution | Inversion | _Spectral
        if is_spectral(data.records, data.n_fixed):
            self._solution = _Spectral(data, components)
        elif isinstance(data.solver, Elimination):
            self._solution = Solution(data.solver, data.responses, components[None])
        else:
            self._solution = Inversion(
                data.solver, data.responses, components[None], restricted=True
            )

    @classmethod
    def of(
        cls, data: Unbalanced, components: Array, term: int, relatives: Relatives | None = None
    ) -> Self:
        """Solve in the optimiser's units, where no response or slope is lost beside another."""
        objective = Objective(data, True, components)
        assert isinstance(objective.data, Unbalanced)
        whitened = objective.whiten(components)
        return cls(objective.data, whitened, term, relatives, objective.coloring[term])

    def effects(self) -> Array:
        """Return the predictions (levels, order)."""
        return np.asarray(self._relatives.relate(self._solution.scores(self._term)) @ self._gain.T)

    def errors(self) -> Array:
        """Return the roots of the predictions' error variances."""
        solution, gain, own = self._solution, self._gain, self._relatives.diagonal()
        if isinstance(solution, _Spectral):
            explained = solution.explained(gain, self._relatives, len(own))
        elif isinstance(solution, Inversion):
            explained = self._explained(solution.precision_factors(self._term), len(own))
        elif self._related:
            explained = self._explained([(1.0, solution.precision_factor(self._term))], len(own))
        else:
            explained = diagonal(gain @ solution.level_precisions(self._term) @ gain.T)
        prior = own[:, None] * self._variances
        return np.asarray(np.sqrt(np.maximum(prior - explained, 0.0)))

    def _explained(self, factors: Iterable[tuple[float, Array]], n_levels: int) -> Array:
        total = np.zeros((n_levels, len(self._gain)))
        size = max(_PIECE // total.size, 1)
        for sign, factor in factors:
            for start in range(0, factor.shape[-1], size):
                piece = self._gain @ factor[..., start : start + size]
                related = self._relatives.relate(piece.reshape(len(piece), -1)).reshape(
                    *total.shape, -1
                )
                total += sign * np.vecdot(related, related)
        return total


class _Spectral:
    """The solution for one related term, in the eigenvectors of its relationships."""

    def __init__(self, data: Unbalanced, components: Array) -> None:
        codes, counts, means, within, *_, (relationship,) = data.records
        assert relationship is not None
        strata, self._vectors = Strata.spectral(
            Cells(codes, counts, means, within[0]), relationship, data.n_fixed
        )
        at, own = strata.evaluate(components, restricted=True), slice(len(relationship))
        self._coef_covariance = at.coef_covariance
        self._precision = np.linalg.inv(
            expected_squares(strata.restricted_loadings[own], components)
        )
        self._predictors, responses = np.split(strata.roots[own], [data.n_fixed], axis=-1)
        self._weighted = ((responses - self._predictors @ at.coef) @ self._precision)[:, 0]

    def scores(self, term: int) -> Array:
        """Return ``Z' P y``."""
        return np.asarray(self._vectors @ self._weighted)

    def explained(self, gain: Array, relatives: Relatives, n_levels: int) -> Array:
        """Return the variances of the predictions."""
        gains, n = gain @ self._precision, len(self._vectors)
        known, size = diagonal(gains @ gain.T), max(_PIECE // n_levels, 1)
        total = sum(
            relatives.relate(self._vectors[:, start : start + size]) ** 2
            @ known[start : start + size]
            for start in range(0, n, size)
        )
        links = (gains[:, :, None, :] * self._predictors[..., None]).reshape(n, -1)
        fixed = relatives.relate(self._vectors @ links).reshape(
            -1, len(gain), len(self._coef_covariance)
        )
        return np.asarray(total - np.vecdot(fixed @ self._coef_covariance, fixed))
