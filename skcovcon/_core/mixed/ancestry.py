"""Additive relationships from a pedigree, without their dense matrix.

An individual's breeding value is half of each parent's plus an independent part, whose variance
``D`` is smaller the more inbred the parents are. With ``P`` holding those halves and
``T = (I - P)^-1``, the relationships are ``A = T D T'``. A product with ``A`` therefore takes one
sweep up the generations and one down (Colleau 2002).
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..linalg import Array, symmetrize

UNKNOWN = -1

# Columns of A are computed in pieces of this many values.
_PIECE = 2_000_000
# With fewer individuals than this in a generation, stepping through them in Python costs more
# than a sparse solver's slower loop.
_NARROW = 20


def generations(parents: Array) -> Array:
    """Return the length of each individual's longest line of known ancestors.

    It is `UNKNOWN` for one that descends from itself, and for its descendants.
    """
    children: list[list[int]] = [[] for _ in parents]
    for child, slot in np.argwhere(parents != UNKNOWN).tolist():
        children[parents[child, slot]].append(child)
    waiting = (parents != UNKNOWN).sum(axis=1).tolist()
    depths = [UNKNOWN if count else 0 for count in waiting]
    ready = [each for each, count in enumerate(waiting) if not count]
    for parent in ready:  # Breadth first, so a child's last parent is its deepest.
        for child in children[parent]:
            waiting[child] -= 1
            if not waiting[child]:
                depths[child] = depths[parent] + 1
                ready.append(child)
    return np.array(depths, dtype=int)


class Ancestry:
    """The individuals that are `kept`, with their ancestors, in order of generation.

    `parents` (n, 2) holds positions, or `UNKNOWN`. Methods take and give such positions.
    """

    def __init__(self, parents: Array, depths: Array, kept: Array | None = None) -> None:
        members = np.arange(len(parents)) if kept is None else _with_ancestors(parents, kept)
        self._members = members[np.argsort(depths[members], kind="stable")]
        self._rank = np.full(len(parents) + 1, UNKNOWN)  # The last is that of an unknown parent.
        self._rank[self._members] = np.arange(n := len(members))
        self._parents = self._rank[parents[self._members]]
        self._ends = np.cumsum([0, *np.bincount(depths[members])]).tolist()
        children, slots = np.nonzero(self._parents != UNKNOWN)
        links = np.full(len(children), 0.5), (children, self._parents[children, slots])
        self._halves = sparse.csr_array(links, (n, n))

    @cached_property
    def _steps(self) -> list[tuple[slice, Any, Any]]:
        """Each generation, with its rows of ``P`` and of the transpose."""
        upward = self._halves.T.tocsr()
        spans = (slice(*each) for each in pairwise(self._ends))
        return [(span, self._halves[span], upward[span]) for span in spans]

    @cached_property
    def _solver(self) -> Any:
        matrix = sparse.csc_array(sparse.eye_array(len(self._members)) - self._halves)
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)

    def _times(self, columns: Array, variances: Array, n_generations: int | None = None) -> Array:
        """Overwrite `columns` with their product by ``A``, within the first generations."""
        if len(self._members) < _NARROW * len(self._ends):
            solve = self._solver.solve
            return np.asarray(solve(variances[:, None] * solve(columns, "T")))
        steps = self._steps[:n_generations]
        for span, _, upward in reversed(steps):
            columns[span] += upward @ columns
        for span, downward, _ in steps:
            columns[span] *= variances[span, None]
            columns[span] += downward @ columns
        return columns

    def _columns(self, ranks: Array, variances: Array, n_generations: int | None = None) -> Array:
        units = np.zeros((len(self._members), len(ranks)))
        units[ranks, np.arange(len(ranks))] = 1.0
        return self._times(units, variances, n_generations)

    def _pieces(self, count: int) -> list[slice]:
        size = max(_PIECE // len(self._members), 1)
        return [slice(start, start + size) for start in range(0, count, size)]

    def families(self, among: Array) -> Array:
        """Number the groups of individuals that descent connects, and return those of some."""
        return np.asarray(connected_components(self._halves)[1][self._rank[among]])

    def inbreeding(self) -> Array:
        """Return half the relationship of each one's parents; zero for those not kept."""
        # An unknown parent passes on nothing, as if its coefficient were -1.
        own, variances = np.append(np.zeros(len(self._members)), -1.0), np.zeros(len(self._members))
        for generation, (start, stop) in enumerate(pairwise(self._ends)):
            parents = self._parents[start:stop]
            variances[start:stop] = _mendelian(own[parents])
            children = np.flatnonzero((parents != UNKNOWN).all(axis=1))
            # One column of A serves all the offspring of a sire, or of a dam if they are fewer.
            sides = [np.unique(each, return_inverse=True) for each in parents[children].T]
            side = int(np.argmin([len(each[0]) for each in sides]))
            (distinct, which), mates = sides[side], parents[children, 1 - side]
            for piece in self._pieces(len(distinct)):
                columns = self._columns(distinct[piece], variances, generation)
                at = (piece.start <= which) & (which < piece.stop)
                own[start + children[at]] = columns[mates[at], which[at] - piece.start] / 2
        return np.asarray(np.maximum(own[self._rank[:-1]], 0.0))

    def _variances(self, inbreeding: Array) -> Array:
        return _mendelian(np.append(inbreeding[self._members], -1.0)[self._parents])

    def relationships(self, among: Array, inbreeding: Array) -> Array:
        """Return the dense relationships of some individuals, given the coefficients."""
        ranks, variances = self._rank[among], self._variances(inbreeding)
        matrix = np.empty((len(among), len(among)))
        for piece in self._pieces(len(among)):
            matrix[piece] = self._columns(ranks[piece], variances)[ranks].T
        return symmetrize(matrix)

    def relate(self, among: Array, inbreeding: Array, values: Array) -> Array:
        """Return ``A[:, among] @ values``. Only the ancestors' `inbreeding` matters."""
        columns = np.zeros((len(self._members), values.shape[1]))
        columns[self._rank[among]] = values
        return np.asarray(self._times(columns, self._variances(inbreeding))[self._rank[:-1]])


def _mendelian(inbreeding: Array) -> Array:
    """Return the variance of an individual's own part, from its parents' coefficients (n, 2)."""
    return np.asarray(0.5 - inbreeding.sum(axis=1) / 4)


def _with_ancestors(parents: Array, kept: Array) -> Array:
    marked = np.zeros(len(parents) + 1, dtype=bool)
    marked[UNKNOWN] = True
    while len(kept):
        marked[kept] = True
        kept = np.unique(parents[kept])
        kept = kept[~marked[kept]]
    return np.flatnonzero(marked[:-1])
