"""How the random terms of a design relate: nesting, balance and expected mean squares."""

from functools import cached_property
from itertools import combinations

import numpy as np

from ...linalg import Array
from ...reduction import combine_codes, level_sums


class Layout:
    """The terms whose levels are the columns of `codes`, in cells with these `counts`."""

    def __init__(self, codes: Array, counts: Array) -> None:
        self.codes, self.counts = codes, counts
        self.n_levels = codes.max(axis=0, initial=0) + 1
        self.terms = range(codes.shape[1])
        self.sizes = [np.bincount(column, counts) for column in codes.T]
        # nested[s, t]: each level of s lies within one level of t.
        self.nested = np.zeros((len(self.terms),) * 2, dtype=bool)
        for fine in self.terms:
            for coarse in self.terms:
                parents = self.parents(fine, coarse)[codes[:, fine]]
                self.nested[fine, coarse] = np.array_equal(parents, codes[:, coarse])
        self.coarse_to_fine = np.argsort(self.n_levels, kind="stable")

    def parents(self, fine: int, coarse: int) -> Array:
        """Return a level of `coarse` that each level of `fine` meets."""
        parents = np.zeros(self.n_levels[fine], dtype=int)
        parents[self.codes[:, fine]] = self.codes[:, coarse]
        return parents

    @cached_property
    def loadings(self) -> Array:
        """Expected mean squares of the terms, the residual and the mean, as if balanced."""
        sizes = self.counts.sum() / self.n_levels
        rows = np.vstack([self.nested.T * sizes, np.zeros_like(sizes), sizes])
        return np.column_stack([rows, np.ones(len(rows))])

    @cached_property
    def dof(self) -> Array:
        """Degrees of freedom of the terms, the residual and the mean, as if balanced."""
        dof = np.zeros(len(self.terms))
        for term in self.coarse_to_fine:
            dof[term] = self.n_levels[term] - 1 - self.nested[term] @ dof
        return np.append(dof, [self.counts.sum() - 1 - dof.sum(), 1.0])

    @cached_property
    def balanced(self) -> bool:
        """Whether the table is exact: equal sizes, and terms that cross completely."""
        if any(np.ptp(sizes) > 0 for sizes in self.sizes):
            return False
        for first, second in combinations(self.terms, 2):
            shared = self.n_levels[self.nested[first] & self.nested[second]].max(initial=1)
            pairs = np.bincount(combine_codes(self.codes[:, [first, second]])[0], self.counts)
            if len(pairs) * shared != self.n_levels[first] * self.n_levels[second] or np.ptp(pairs):
                return False
        return True

    def sweep(self, means: Array) -> list[Array]:
        """Split cell means into rows for each stratum of the table, coarse terms first."""
        total = self.counts.sum()
        grand = self.counts @ means / total
        remainder = means - grand
        rows = [means[:0]] * len(self.terms)
        for term in self.coarse_to_fine:
            codes, sizes = self.codes[:, term], self.sizes[term][:, None]
            effects = level_sums(codes, remainder, self.counts, len(sizes)) / sizes
            remainder = remainder - effects[codes]
            rows[term] = np.sqrt(sizes) * effects
        return [*rows, np.sqrt(self.counts)[:, None] * remainder, np.sqrt(total) * grand[None]]

    def chain(self, eligible: Array) -> list[int]:
        """Return the nested `eligible` terms, finest first, that have the most levels in all."""
        chains: list[list[int]] = []
        for term in self.coarse_to_fine[eligible[self.coarse_to_fine]].tolist():
            above = [chain for chain in chains if self.nested[term, chain[0]]]
            chains.append([term, *max(above, key=self._total_levels, default=[])])
        return max(chains, key=self._total_levels, default=[])

    def _total_levels(self, terms: list[int]) -> int:
        return int(self.n_levels[terms].sum())
