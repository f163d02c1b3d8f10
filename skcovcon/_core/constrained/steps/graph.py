"""The fast path for a sparse pattern of zeros: Newton-CG on the nonzero entries alone."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ...gaussian import Sample
from ...linalg import Array, sum_by_label, with_data
from ..structures import Ties
from .iterate import Iterate

# Beyond this the approximate preconditioner needs too many steps, and the exact one is used.
_WORST_CONDITION = 100.0
# The path pays from this many variables on, if at most this share of the pairs are edges.
_FEWEST_VARIABLES, _MOST_EDGES = 31, 0.25
# From this many variables on, a sparse matrix multiplies faster than a dense one.
_SPARSE_VARIABLES = 91


class Graph:
    """The nonzero entries of one population's covariance, each pair with its own parameter."""

    def __init__(self, ties: Ties, p: int) -> None:
        (self.positions, self.labels), self.size, self.p = ties.pattern, ties.size, p
        self._rows, self._columns = np.divmod(self.positions, p)
        self.multiplicity = np.bincount(self.labels)
        alone = np.where(self._rows == self._columns, 1, 2)
        self.untied = bool((self.multiplicity[self.labels] == alone).all())

    @cached_property
    def _template(self) -> sparse.csr_array:
        pointers = np.searchsorted(self._rows, np.arange(self.p + 1))
        return sparse.csr_array((np.ones(len(self._rows)), self._columns, pointers), (self.p,) * 2)

    def times(self, parameters: Array, matrices: Array) -> Array:
        """Multiply (b, p, p) matrices on the left by the symmetric ones with these entries."""
        entries = parameters.take(self.labels, axis=1)
        if self.p < _SPARSE_VARIABLES:
            left = np.zeros((len(entries), self.p**2))
            left[:, self.positions] = entries
            return np.asarray(left.reshape(matrices.shape) @ matrices)
        pairs = zip(entries, matrices, strict=True)
        products = [with_data(self._template, values) @ right for values, right in pairs]
        return np.asarray(products[0][None] if len(products) == 1 else products)

    def gather(self, matrices: Array) -> Array:
        """Sum the matrices' entries onto their parameters."""
        entries = matrices.reshape(len(matrices), -1).take(self.positions, axis=1)
        return sum_by_label(self.labels, entries, self.size)


class GraphIterate(Iterate):
    """An iterate of a covariance graph whose means are not parameters."""

    graph: Graph

    @classmethod
    def adopt(cls, iterate: Iterate) -> Iterate:
        """Return the iterate on the fast path if it qualifies, and else as it is."""
        model, problem = iterate.model, iterate.problem
        (k, p), ties = model.space, model.covariance
        sparse = p >= _FEWEST_VARIABLES and p < ties.size < _MOST_EDGES * p * p / 2
        plain = k == 1 and not (model.equations or model.mean.size or problem.penalty)
        complete = isinstance(problem.data, Sample) and problem.sample.complete
        if not (sparse and plain and complete and isinstance(ties, Ties)):
            return iterate
        graph = Graph(ties, p)
        if not graph.untied or ties.values.any():
            return iterate
        adopted = cls.__new__(cls)
        vars(adopted).update(vars(iterate), graph=graph)
        return adopted

    def at(self, parameters: Array) -> Self:
        """Return the iterate with other parameters."""
        iterate = super().at(parameters)
        iterate.graph = self.graph
        return iterate

    @cached_property
    def _free_gradient(self) -> Array:
        return self.problem.scale * self.graph.gather(self._moment_gradient[1])

    def precondition(self, gradient: Array) -> Array:
        """Apply the inverse information of free entries, which bounds the true one above."""
        if self.cholesky.condition > _WORST_CONDITION:
            return super().precondition(gradient)
        graph = self.graph
        half = graph.times(gradient / graph.multiplicity, self.covariances[:, 0])
        product = graph.gather(graph.times(self.parameters, half))
        return np.asarray(product / (graph.multiplicity * self.problem.weights[0]))

    def _product(self, step: Array, right: Array) -> Array:
        half = self.graph.times(step, right[:, 0])
        return self.graph.gather(self.cholesky.precision[:, 0] @ half)

    def information(self, step: Array) -> Array:
        """Multiply by the expected Hessian."""
        return np.asarray(self.problem.weights[0] * self._product(step, self.cholesky.precision))

    def hessian(self, step: Array) -> Array:
        """Multiply by the observed Hessian."""
        return self.problem.scale * self._product(step, self.likelihood.curvature)
