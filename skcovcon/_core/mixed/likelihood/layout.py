"""How the random terms of a design relate: nesting, balance and expected mean squares."""

from functools import cached_property

import numpy as np

from ...linalg import Array
from ...reduction import level_sums

# One misplaced row among a billion moves a mean of unit values by more than this.
_EXACT = 1e-11


class Layout:
    """The terms whose levels are the columns of `codes`, in cells with these `counts`."""

    def __init__(self, codes: Array, counts: Array) -> None:
        self.codes, self.counts = codes, counts
        self.n_levels = codes.max(axis=0, initial=0) + 1
        self.terms = range(codes.shape[1])
        self.sizes = [np.bincount(column, counts) for column in codes.T]
        # nested[s, t]: each level of s lies within one level of t.
        self.nested = np.eye(len(self.terms), dtype=bool)
        for fine in self.terms:
            coarser = np.flatnonzero(self.n_levels <= self.n_levels[fine])
            others = codes[:, coarser[coarser != fine]]
            parents = np.zeros((self.n_levels[fine], others.shape[1]), dtype=codes.dtype)
            parents[codes[:, fine]] = others
            self.nested[fine, coarser[coarser != fine]] = (parents[codes[:, fine]] == others).all(
                axis=0
            )
        self.coarse_to_fine = np.argsort(self.n_levels, kind="stable")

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
    def unevenness(self) -> Array:
        """The coefficient of variation of each term's level sizes."""
        return np.array([sizes.std() / sizes.mean() for sizes in self.sizes])

    @cached_property
    def balanced(self) -> bool:
        """Whether the table is exact: equal sizes, and terms that cross completely."""
        if any(np.ptp(sizes) > 0 for sizes in self.sizes):
            return False
        if (self.nested | self.nested.T).all():
            return True
        # Two terms cross completely if averaging over both is averaging over what they share.
        generic = np.random.default_rng(0).random((len(self.counts), 1))
        grand = np.full_like(generic, self.counts @ generic / self.counts.sum())
        averages = np.hstack([*(self._averages(term, generic) for term in self.terms), grand])
        for term in self.terms:
            common = np.where(self.nested[term] & self.nested[:term], self.n_levels, 0)
            shared = np.where(common.any(axis=1), common.argmax(axis=1), -1)
            if (
                term
                and np.abs(self._averages(term, averages[:, :term]) - averages[:, shared]).max()
                > _EXACT
            ):
                return False
        return True

    def _averages(self, term: int, values: Array) -> Array:
        """Replace the cells' values by their means at the levels of a term."""
        codes, sizes = self.codes[:, term], self.sizes[term]
        return np.asarray(level_sums(codes, values, self.counts, len(sizes)) / sizes[:, None])[
            codes
        ]

    def sweep(self, means: Array) -> list[Array]:
        """Split cell means into rows for each stratum of the table, coarse terms first."""
        total = self.counts.sum()
        grand = self.counts @ means / total
        remainder = means - grand
        rows = [means[:0]] * len(self.terms)
        for term in self.coarse_to_fine:
            codes, sizes = self.codes[:, term], self.sizes[term][:, None]
            effects = level_sums(codes, remainder, self.counts, len(sizes)) / sizes
            remainder -= effects.take(codes, axis=0)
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
