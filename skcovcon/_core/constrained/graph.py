"""The fast path for a sparse pattern of zeros: Newton-CG on the nonzero entries alone."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg import Array, with_data
from .iterate import Iterate
from .structures import FIXED, Ties

# Beyond this the approximate preconditioner needs too many steps, and the exact one is used.
_WORST_CONDITION = 100.0


class Graph:
    """The nonzero entries of one population's covariance, each pair with its own parameter."""

    def __init__(self, ties: Ties, p: int) -> None:
        self.positions = np.flatnonzero(ties.labels != FIXED)
        self.labels = ties.labels[self.positions]
        rows, columns = np.divmod(self.positions, p)
        self.multiplicity = np.bincount(self.labels)
        self.untied = bool((self.multiplicity[self.labels] == 2 - (rows == columns)).all())
        stored = (np.ones(len(rows)), columns, np.searchsorted(rows, np.arange(p + 1)))
        self._template = sparse.csr_array(stored, shape=(p, p))

    def matrix(self, parameters: Array) -> Any:
        """Return the symmetric matrix with these entries, sparse if that multiplies faster."""
        if self._template.shape[0] > 90:
            return with_data(self._template, parameters[self.labels])
        matrix = np.zeros(self._template.shape)
        matrix.put(self.positions, parameters[self.labels])
        return matrix

    def gather(self, matrix: Array) -> Array:
        """Sum a matrix's entries onto their parameters."""
        return np.bincount(self.labels, matrix.take(self.positions))


class GraphIterate(Iterate):
    """An iterate of a covariance graph. The free means stay at the sample's throughout."""

    graph: Graph

    @classmethod
    def adopt(cls, iterate: Iterate) -> Iterate:
        """Return the iterate on the fast path if it qualifies, and else as it is."""
        model, sample = iterate.model, iterate.problem.sample
        (k, p), ties = model.space, model.covariance
        plain = k == 1 and sample.complete and not model.equations and not model.restricts("mean")
        if not (plain and isinstance(ties, Ties) and 30 < p < ties.size < p * p / 8):
            return iterate
        graph = Graph(ties, p)
        if not graph.untied or ties.values.any() or not np.array_equal(iterate.means, sample.means):
            return iterate
        adopted = cls.__new__(cls)
        vars(adopted).update(vars(iterate), graph=graph)
        return adopted

    def at(self, parameters: Array) -> Iterate | None:
        """Return the iterate with other parameters, or None if it is not positive definite."""
        iterate = super().at(parameters)
        if isinstance(iterate, GraphIterate):
            iterate.graph = self.graph
        return iterate

    def _padded(self, values: Array) -> Array:
        return np.concatenate([np.zeros(self.model.mean.size), values])

    @cached_property
    def _sparse_covariance(self) -> Any:
        return self.graph.matrix(self.model.split(self.parameters)[1])

    def precondition(self, gradient: Array) -> Array:
        """Apply the inverse information of free entries, which bounds the true one above."""
        if self.factor.condition > _WORST_CONDITION:
            return super().precondition(gradient)
        graph = self.graph
        half = (
            graph.matrix(self.model.split(gradient)[1] / graph.multiplicity) @ self.covariances[0]
        )
        product = graph.gather(self._sparse_covariance @ half)
        return self._padded(product / graph.multiplicity / self.problem.weights[0])

    def _product(self, step: Array, right: Array) -> Array:
        half = self.graph.matrix(self.model.split(step)[1]) @ right
        return self._padded(self.graph.gather(self.factor.precision[0] @ half))

    def information(self, step: Array) -> Array:
        """Multiply by the expected Hessian."""
        return np.asarray(self.problem.weights[0] * self._product(step, self.factor.precision[0]))

    def hessian(self, step: Array) -> Array:
        """Multiply by the observed Hessian."""
        return self.problem.scale * self._product(step, self.likelihood.bend[0])
