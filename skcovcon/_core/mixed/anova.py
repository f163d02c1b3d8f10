"""Variance components straight from independent mean squares, where that is exact."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..gaussian import deviance
from ..linalg import Array, Cholesky, is_singular
from ..outcome import NoMaximumError, Stopping, Verdict
from ..special.isotonic import Order, fit_isotonic
from .likelihood.data import expected_squares

# A table's coefficients are ratios of counts, so a share this small of them is an exact zero.
_ROUNDING = 1e-9


class AnovaFit(NamedTuple):
    """Components (..., terms, p, p), with their ranks and the deviance (...)."""

    components: Array
    ranks: Array
    deviance: Array
    verdict: Verdict


class Anova:
    """A table of expected mean squares, as a map from mean squares to components."""

    def __init__(self, loadings: Array, weights: Array) -> None:
        # Pool strata with the same expectation, and drop those that have no weight.
        same = (loadings[:, None] == loadings).all(axis=-1) & (weights > 0)
        first = np.flatnonzero((same.argmax(axis=1) == np.arange(len(weights))) & (weights > 0))
        self.membership: Array = same[first].astype(float)
        self.loadings: Array = loadings[first]
        self.weights: Array = self.membership @ weights
        n_strata, n_terms = self.loadings.shape
        self.solvable = bool(n_strata == n_terms == np.linalg.matrix_rank(self.loadings))
        self._contrasts = np.linalg.inv(self.loadings) if self.solvable else np.zeros((n_terms, 0))
        largest = np.abs(self._contrasts).max(axis=1, keepdims=True, initial=0)
        self._contrasts[np.abs(self._contrasts) < _ROUNDING * largest] = 0.0

    def pair(self, term: int) -> tuple[int, int] | None:
        """Return the smaller and larger stratum, if a term is the difference of two."""
        contrast = self._contrasts[term]
        if np.count_nonzero(contrast) != 2 or abs(contrast.sum()) > _ROUNDING * contrast.max():
            return None
        return int(contrast.argmin()), int(contrast.argmax())

    @cached_property
    def ordered(self) -> bool:
        """Whether components are semidefinite exactly when the mean squares obey an order."""
        pairs = [self.pair(term) for term in range(len(self._contrasts) - 1)]
        return self.solvable and None not in pairs and np.count_nonzero(self._contrasts[-1]) == 1

    def fit(self, scatter: Array, bounded: bool, stopping: Stopping) -> AnovaFit:
        """Fit scatter (..., strata, p, p). A `bounded` fit needs an `ordered` table."""
        scatter = expected_squares(self.membership, scatter)
        squares, verdict = scatter / self.weights[:, None, None], Verdict()
        ranks = np.full(squares.shape[:-2], squares.shape[-1])
        if bounded and len(self.weights) > 1:
            pairs = np.array([self.pair(term) for term in range(len(self.weights) - 1)])
            ordered = fit_isotonic(scatter, self.weights, Order(len(self.weights), pairs), stopping)
            components = expected_squares(self._contrasts, ordered.matrices)
            components[..., :-1, :, :] = (
                ordered.differences * self._contrasts[:-1].max(axis=1)[:, None, None]
            )
            ranks[..., :-1], verdict = ordered.ranks, ordered.verdict
            squares = expected_squares(self.loadings, components)
        elif is_singular(squares).any():
            raise NoMaximumError
        else:
            components = expected_squares(self._contrasts, squares)
        total = deviance(Cholesky(squares), scatter, self.weights).sum(axis=-1)
        return AnovaFit(components, ranks, total, verdict)
