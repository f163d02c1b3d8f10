"""The fast path for one large matrix of zeros and ties: Newton-CG on the free entries alone."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from ...gaussian import Sample
from ...linalg import Array, diagonal, outer, sum_by_label, with_data
from ...stacks import Stacked, cached
from ..structures import Ties
from .iterate import Iterate

# Beyond this variance inflation the shortcuts cost more steps than they save.
WELL_CONDITIONED = 100.0
# A pattern is a sparse graph if it has no ties, and at most this share of the pairs are edges.
_MOST_EDGES = 0.25
# The path pays from this many variables on: for a sparse graph, and for any other pattern.
# From the second on, a sparse graph also multiplies faster as a sparse matrix.
_LARGE_GRAPH, _LARGE_PATTERN = 31, 91
# In single precision this absorbs any entry below 1e-10.
_FLUSH = 2.0**-10


class FreeEntries:
    """The entries of one covariance matrix that are not fixed."""

    def __init__(self, ties: Ties, p: int) -> None:
        (self.positions, self.labels), self.size, self.p = ties.pattern, ties.size, p
        self.multiplicity = np.bincount(self.labels)
        few = p < ties.size < _MOST_EDGES * p * p / 2 and not ties.values.any()
        untied = len(self.labels) == 2 * ties.size - p and self.multiplicity.max() <= 2
        self.is_graph = bool(few and untied)
        self._everywhere = len(self.positions) == p * p

    @cached
    def _template(self) -> sparse.csr_array:
        rows, columns = np.divmod(self.positions, self.p)
        pointers = np.searchsorted(rows, np.arange(self.p + 1))
        return sparse.csr_array((np.ones(len(rows)), columns, pointers), (self.p, self.p))

    def matrices(self, entries: Array) -> Any:
        """Return the matrices with these free entries: an array, or a list of sparse ones."""
        if self.is_graph and self.p >= _LARGE_PATTERN:
            return [with_data(self._template, each) for each in entries]
        return self.dense(entries)

    def dense(self, entries: Array) -> Array:
        """Return the (b, p, p) matrices with these free entries."""
        if self._everywhere:
            return entries.reshape(-1, self.p, self.p)
        matrices = np.zeros((len(entries), self.p**2), entries.dtype)
        matrices[:, self.positions] = entries
        return matrices.reshape(-1, self.p, self.p)

    def of(self, matrices: Array) -> Array:
        """Return the free entries of matrices."""
        flat = matrices.reshape(len(matrices), -1)
        return flat if self._everywhere else flat.take(self.positions, axis=1)

    def sums(self, matrices: Array) -> Array:
        """Sum the free entries of matrices onto their parameters."""
        return sum_by_label(self.labels, self.of(matrices), self.size)

    def between(
        self, left: Any, parameters: Array, right: Array, units: Array | None = None
    ) -> Array:
        """Sum ``left @ V @ right`` onto the parameters, where V is the pattern with these.

        The free entries are multiplied by any `units`, on the way in and on the way out.
        """
        if len(parameters) == 1 and self.p < _LARGE_PATTERN and right.dtype == float:
            # For one small matrix the calls below would cost more than the arithmetic.
            pattern = np.zeros(self.p**2)
            pattern[self.positions] = parameters[0][self.labels]
            product = left[0] @ (pattern.reshape(self.p, -1) @ right[0])
            return np.bincount(self.labels, product.take(self.positions))[None]
        entries = parameters.take(self.labels, axis=1)
        entries = (entries if units is None else entries * units).astype(right.dtype, copy=False)
        entries = self.of(_product(left, _product(self.matrices(entries), right)))
        return sum_by_label(self.labels, entries if units is None else entries * units, self.size)


class LargeIterate(Iterate):
    """An iterate of one complete population whose means are not parameters."""

    free: FreeEntries

    @classmethod
    def adopt(cls, iterate: Iterate) -> Iterate:
        """Return the iterate on the fast path if it qualifies, and else as it is."""
        model, problem = iterate.model, iterate.problem
        (k, p), ties = model.space, model.covariance
        if p < _LARGE_GRAPH or k > 1 or model.equations or model.mean.size or problem.penalty:
            return iterate
        complete = isinstance(problem.data, Sample) and problem.sample.complete
        if not (complete and isinstance(ties, Ties) and ties.size):
            return iterate
        free = FreeEntries(ties, p)
        if not free.is_graph and p < _LARGE_PATTERN:
            return iterate
        adopted = cls.__new__(cls)
        vars(adopted).update(vars(iterate), free=free)
        return adopted

    def at(self, parameters: Array) -> Self:
        """Return the iterate with other parameters."""
        iterate = super().at(parameters)
        iterate.free = self.free
        return iterate

    @cached
    def _free_gradient(self) -> Array:
        return self.problem.scale * self.free.sums(self._moment_gradient[1])

    @cached
    def _products(self) -> "_Products | None":
        return None if self.cholesky.condition > WELL_CONDITIONED else _Products(self)

    @cached
    def _shares(self) -> Array:
        shares = 1 / (self.free.multiplicity * np.sqrt(self.problem.weights[0]))
        return np.asarray(shares * np.ones((len(self.value), 1)))

    def precondition(self, gradient: Array) -> Array:
        """For a graph, apply the inverse information of a free matrix, which is no less."""
        if not self.free.is_graph or (products := self._products) is None:
            return super().precondition(gradient)
        return np.asarray(products.with_covariance(gradient * self._shares) * self._shares)

    def information(self, step: Array) -> Array:
        """Multiply by the expected Hessian."""
        if (products := self._products) is None:
            return super().information(step)
        return np.asarray(
            self.problem.weights[0] * products.with_precision(step, products.precision)
        )

    def hessian(self, step: Array) -> Array:
        """Multiply by the observed Hessian."""
        if (products := self._products) is None:
            return super().hessian(step)
        return products.with_precision(step, products.curvature)


class _Products(Stacked):
    """The products of a pattern with a well-conditioned iterate's matrices, on either side.

    They serve only to choose a step, for which five digits do. So large matrices are freed of
    their units and held in single precision, which halves the cost.
    """

    def __init__(self, iterate: LargeIterate) -> None:
        self._free, self._covariance = iterate.free, iterate.covariances[:, 0]
        self.precision = iterate.cholesky.precision[:, 0]
        self.curvature = iterate.problem.scale * iterate.likelihood.curvature[:, 0]
        self._units: Array | None = None
        self._inverse_units: Array | None = None
        if self._free.p >= _LARGE_PATTERN:
            scales = outer(np.sqrt(diagonal(self._covariance)))
            self._units, self._covariance = (
                self._free.of(scales),
                single(self._covariance / scales),
            )
            self._inverse_units = 1 / self._units
            self.precision = single(self.precision * scales)
            self.curvature = single(self.curvature * scales)

    @cached
    def _graph(self) -> Any:
        return self._free.matrices(self._free.of(self._covariance))

    def with_covariance(self, parameters: Array) -> Array:
        """Sum ``covariance @ V @ covariance`` onto the parameters; V is the pattern with these."""
        return self._free.between(self._graph, parameters, self._covariance, self._units)

    def with_precision(self, parameters: Array, right: Array) -> Array:
        """Sum ``precision @ V @ right`` onto the parameters; V is the pattern with these."""
        return self._free.between(self.precision, parameters, right, self._inverse_units)


def single(matrices: Array) -> Array:
    """Return matrices that are free of units in single precision."""
    rounded = matrices.astype(np.float32)
    rounded += _FLUSH  # This zeroes what is negligible, whose underflow would be slow.
    rounded -= _FLUSH
    return rounded


def _product(left: Any, right: Array) -> Array:
    """Multiply stacks of matrices, the left one perhaps a list of sparse ones."""
    if isinstance(left, np.ndarray):
        return np.asarray(left @ right)
    products = [first @ second for first, second in zip(left, right, strict=True)]
    return np.asarray(products[0][None] if len(products) == 1 else products)
