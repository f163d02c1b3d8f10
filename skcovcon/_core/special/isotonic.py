"""Matrices under a Löwner order, by Calvin and Dykstra's dual algorithm.

Each pair in the order has a positive semidefinite multiplier, which moves scatter from
the smaller matrix to the larger. A cycle solves every pair exactly, given the others.
Leading axes of the matrices are independent problems. docs/models/ordered.md has the derivation.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..linalg import (
    EPSILON,
    Array,
    Cholesky,
    from_spectrum,
    inner,
    is_positive_definite,
    is_singular,
    symmetrize,
)
from ..outcome import NoMaximumError, Stopping, Verdict

# An eigenvalue of a variance component below this share of its mean square is zero.
BOUNDARY_TOLERANCE = 1e-8
# Most orders are solved within this many cycles, so momentum begins only then.
_PLAIN_CYCLES = 12
# A gap that has not improved for this many cycles may be down to rounding, of about that size.
_PATIENCE, _ROUNDING = 20, 100 * EPSILON


class Order:
    """A partial order on `size` matrices. Matrices on a cycle are equal, and form a node."""

    def __init__(self, size: int, pairs: Array) -> None:
        self._pairs, self.n_nodes, self.nodes = pairs, size, np.arange(size)
        if not self._arrange():
            self.n_nodes, self.nodes = self._components("strong")
            self._arrange()

    def _components(self, connection: str) -> tuple[int, Array]:
        size = len(self.nodes)
        graph = sparse.coo_array((np.ones(len(self._pairs)), tuple(self._pairs.T)), (size, size))
        count, labels = connected_components(graph, connection=connection)
        return int(count), labels

    def _arrange(self) -> bool:
        """Find the edges between nodes and each node's depth; say if there is no cycle."""
        edges = [(low, high) for low, high in self.nodes[self._pairs].tolist() if low != high]
        self.edges = np.array(list(dict.fromkeys(edges)), dtype=int).reshape(-1, 2)
        self.depths = np.zeros(self.n_nodes, dtype=int)
        for _ in range(self.n_nodes):
            before = self.depths.copy()
            np.maximum.at(self.depths, self.edges[:, 1], before[self.edges[:, 0]] + 1)
            if (before == self.depths).all():
                return True
        return False

    @property
    def n_separate(self) -> int:
        """The number of sets of matrices that no pair connects."""
        return self._components("weak")[0]

    def pool(self, values: Array, axis: int = 0) -> Array:
        """Sum over the matrices of each node."""
        if (self.nodes == np.arange(len(self.nodes))).all():
            return values
        membership = np.arange(self.n_nodes)[:, None] == self.nodes
        return np.moveaxis(np.tensordot(membership, values, (1, axis)), 0, axis)

    def upward(self) -> list[Array]:
        """Return the edges one at a time, from the bottom of the order to the top."""
        return list(np.argsort(self.depths[self.edges[:, 1]], kind="stable")[:, None])

    def matchings(self) -> list[Array]:
        """Split the edges into sets that share no node, and so can be solved together."""
        sets: list[tuple[list[int], set[int]]] = []
        for (edge,) in self.upward():
            ends = set(self.edges[edge])
            if all(ends & used for _, used in sets):
                sets.append(([], set()))
            members, used = next(each for each in sets if not ends & each[1])
            members.append(edge)
            used |= ends
        return [np.array(members) for members, _ in sets]


class IsotonicMaximum(NamedTuple):
    """Ordered matrices (..., k, p, p), and the difference across each edge of the order.

    The differences (..., edges, p, p) have exactly the `ranks` (..., edges).
    """

    matrices: Array
    differences: Array
    ranks: Array
    verdict: Verdict


class _Certificate(NamedTuple):
    feasible: Array  # The matrices, raised just enough to obey the order.
    gap: Array  # Their loss minus the dual bound, free of scale.
    dual: Array
    rounding: float


class Loss(Protocol):
    """What distinguishes the likelihood from least squares."""

    def frame(self, matrices: Array) -> Cholesky:
        """Return the coordinates in which a pair that pools to `matrices` is diagonalised."""

    def check(self, smallest: Array) -> None:
        """Raise if the matrices at the bottom of the order allow no solution."""

    def admits(self, matrices: Array) -> bool:
        """Say whether the loss is finite at these matrices."""

    def certify(self, order: Order, matrices: Array, excess: Array, weights: Array) -> _Certificate:
        """Bound the distance to the optimum; `excess` is the data's scatter minus ours."""


class LikelihoodLoss:
    """Minus the Wishart log-likelihood."""

    def frame(self, matrices: Array) -> Cholesky:
        """Whiten by the matrices."""
        return Cholesky(matrices)

    def check(self, smallest: Array) -> None:
        """Raise if a smallest matrix is singular."""
        if is_singular(smallest).any():
            raise NoMaximumError

    def admits(self, matrices: Array) -> bool:
        """Require positive definite matrices."""
        return is_positive_definite(matrices)

    def certify(self, order: Order, matrices: Array, excess: Array, weights: Array) -> _Certificate:
        """Measure the gap per variable and degree of freedom of the smallest sample."""
        p, (low, high) = matrices.shape[-1], order.edges.T
        cholesky = Cholesky(matrices)
        whitener = cholesky.whitener[..., high, :, :]
        breach = whitener @ (matrices[..., low, :, :] - matrices[..., high, :, :]) @ whitener.mT
        worst = np.linalg.eigvalsh(breach).max(axis=(-2, -1), initial=0.0)
        logs = np.log1p(worst)[..., None] * order.depths
        traces = inner(cholesky.precision, excess)
        gap = (p * weights * (logs + np.expm1(-logs)) + traces * np.exp(-logs)).sum(axis=-1)
        scale = p * weights.min()
        rounding = _ROUNDING * cholesky.condition * weights.sum() / weights.min()
        feasible = matrices * np.exp(logs)[..., None, None]
        return _Certificate(
            feasible, np.abs(gap) / scale, cholesky.log_determinant @ weights / scale, rounding
        )


class SquaresLoss:
    """The weighted sum of squared differences: Calvin and Dykstra's equation 4.1."""

    def frame(self, matrices: Array) -> Cholesky:
        """Change only the overall scale, since the loss depends on the coordinates."""
        size = np.sqrt(inner(matrices, matrices))[..., None, None]
        return Cholesky(np.where(size > 0, size, 1.0) * np.eye(matrices.shape[-1]))

    def check(self, smallest: Array) -> None:
        """Accept anything: a projection always exists."""

    def admits(self, matrices: Array) -> bool:
        """Accept anything."""
        return True

    def certify(self, order: Order, matrices: Array, excess: Array, weights: Array) -> _Certificate:
        """Measure the gap against the squared size of the matrices."""
        low, high = order.edges.T
        breach = matrices[..., low, :, :] - matrices[..., high, :, :]
        worst = np.linalg.eigvalsh(breach).max(axis=(-2, -1), initial=0.0)
        lift = (worst[..., None] * order.depths)[..., None, None] * np.eye(matrices.shape[-1])
        gap = inner(lift, lift) @ weights - 2 * inner(matrices + lift, excess).sum(axis=-1)
        size = inner(matrices, matrices) @ weights
        scale = np.where(size > 0, size, 1.0) * weights.min() / weights.sum()
        rounding = _ROUNDING * weights.sum() / weights.min()
        return _Certificate(matrices + lift, np.abs(gap) / scale, -size / weights.sum(), rounding)


class _Dual:
    """The multipliers, and the matrices that they imply."""

    def __init__(self, scatter: Array, weights: Array, order: Order, loss: Loss) -> None:
        self.scatter, self.weights, self.order, self.loss = scatter, weights, order, loss
        shape = (*scatter.shape[:-3], len(order.edges), *scatter.shape[-2:])
        self.multipliers = np.zeros(shape)
        nodes = np.arange(order.n_nodes)[:, None]
        self._incidence = np.select([nodes == end for end in order.edges.T], [1.0, -1.0])

    def excess(self, multipliers: Array) -> Array:
        """Return the scatter that each node gives away."""
        flat = multipliers.reshape(*multipliers.shape[:-2], self.scatter.shape[-1] ** 2)
        return np.asarray((self._incidence @ flat).reshape(self.scatter.shape))

    def differences(self, totals: Array, edges: Array) -> tuple[Array, Array]:
        """Diagonalise each pair's difference, as it would be without its own multiplier.

        Negative eigenvalues break the order and must be pooled; positive ones remain.
        """
        low, high = self.order.edges[edges].T
        n_low, n_high = self.weights[low, None, None], self.weights[high, None, None]
        own = self.multipliers[..., edges, :, :]
        lower, upper = totals[..., low, :, :] + own, totals[..., high, :, :] - own
        frame = self.loss.frame((lower + upper) / (n_low + n_high))
        values, vectors = np.linalg.eigh(frame.whiten(upper / n_high - lower / n_low))
        return values, frame.lower @ vectors

    def cycle(self, start: Array, batches: list[Array]) -> None:
        """Solve each pair in turn, beginning from the multipliers `start`."""
        self.multipliers = start.copy()
        totals = self.scatter - self.excess(start)
        for edges in batches:
            low, high = self.order.edges[edges].T
            values, directions = self.differences(totals, edges)
            spread = (1 / self.weights[low] + 1 / self.weights[high])[:, None]
            new = from_spectrum(np.maximum(-values, 0) / spread, directions)
            change = new - self.multipliers[..., edges, :, :]
            totals[..., low, :, :] -= change
            totals[..., high, :, :] += change
            self.multipliers[..., edges, :, :] = new


def fit_isotonic(
    scatter: Array, weights: Array, order: Order, stopping: Stopping, loss: Loss | None = None
) -> IsotonicMaximum:
    """Order the matrices ``scatter / weights``, until the duality gap is below `tol`."""
    loss = loss or LikelihoodLoss()
    scatter, weights = order.pool(scatter, -3), order.pool(weights)
    divisors = weights[:, None, None]
    smallest = (scatter / divisors)[..., order.depths == 0, :, :]
    loss.check(smallest)
    outer_frame = loss.frame(smallest.mean(axis=-3, keepdims=True))
    dual = _Dual(symmetrize(outer_frame.whiten(scatter)), weights, order, loss)

    # Going upward first makes every matrix definite, even if only the smallest were.
    start, batches, matchings = dual.multipliers, order.upward(), order.matchings()
    streak = np.zeros(scatter.shape[:-3])
    bound, best, stalled = streak - np.inf, np.inf, 0
    for iteration in range(1, stopping.max_iter + 1):
        before = dual.multipliers
        dual.cycle(start, batches)
        excess = dual.excess(dual.multipliers)
        matrices = (dual.scatter - excess) / divisors
        certificate = loss.certify(order, matrices, excess, weights)
        gap = float(certificate.gap.max())
        stopping.log(iteration, gap)
        best, stalled = (gap, 0) if gap < best else (best, stalled + 1)
        converged = gap <= stopping.tol or (stalled > _PATIENCE and gap <= certificate.rounding)
        if converged:
            break
        # Nesterov's momentum, restarted when it overshoots, speeds up long chains.
        motion = dual.multipliers - before
        overshot = inner(start - dual.multipliers, motion).sum(axis=-1) > 0
        overshot |= certificate.dual < bound - certificate.rounding
        streak = np.where(overshot | (iteration < _PLAIN_CYCLES), 0, streak + 1)
        start = dual.multipliers + (streak / (streak + 3))[..., None, None, None] * motion
        if streak.any() and not loss.admits(dual.scatter - dual.excess(start)):
            start, streak = dual.multipliers, 0 * streak
        bound, batches = certificate.dual, matchings

    adjustment = outer_frame.color(certificate.feasible - dual.scatter / divisors)
    slack, directions = dual.differences(dual.scatter - excess, np.arange(len(order.edges)))
    slack = np.where(slack > BOUNDARY_TOLERANCE, slack, 0.0)
    ranks = np.count_nonzero(slack, axis=-1)
    active = np.nonzero(ranks < scatter.shape[-1])[-1]
    return IsotonicMaximum(
        (scatter / divisors + adjustment)[..., order.nodes, :, :],
        from_spectrum(slack, outer_frame.lower @ directions),
        ranks,
        Verdict(converged, iteration, gap, bounds=tuple(np.unique(active).tolist())),
    )
