"""Low rank plus diagonal: ``loadings @ loadings.T + diag(uniquenesses)`` in each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...linalg import (
    RANK_TOLERANCE,
    Array,
    Cholesky,
    diagonal,
    diagonal_matrix,
    generic,
    outer,
    standard_deviations,
    symmetrize,
    times,
)
from ...outcome import Progress, Stopping
from ...stacks import Stacked
from ..structures import Bounds, Curved

# The profile has settled when its scoring step is this short. For a member of the model, scoring
# converges quadratically; for another matrix it may only give a start.
_SETTLED, _MAX_ROUNDS = 1e-10, 40
# From this many variables on, an eigendecomposition costs more than many power steps.
_MANY_VARIABLES = 40
# At most this many power steps improve a start, and that many find the leading variables.
_POWER_ROUNDS, _LEADER_ROUNDS = 50, 6
# A uniqueness below this share of its variance is all but zero.
_TINY = 1e-3
# In a power step it keeps at least this share of itself, so that it stays positive.
_FASTEST_FALL = 0.1
# Beside a variable that is a factor of its own, the others start at this share of their limit.
_OTHERS_SHARE = 0.9
# A divergence below this is rounding.
_REPRODUCED = 1e-13
# A factor keeps at least this share of its direction's variance, since at zero it has no slope.
_WEAKEST = 1e-14
# Factors whose strengths differ by less than this are equal, as two with no uniqueness are.
_EQUALLY_STRONG = 1e-10
# If the last factor is this many times stronger than the next, no other maximum is likely.
_CLEAR_GAP = 3.0
# Rival starts put each of this many variables on a factor of its own, and as many are generic.
# With many variables there are fewer.
_RIVALS, _COSTLY_RIVALS = 12, 3
# The relative rounding error of a divergence, and the ridge that lets a singular step be solved.
_ROUNDING, _RIDGE = 1e-14, 1e-12


class _Profile(Stacked):
    """Jöreskog's divergence of correlation matrices (b, p, p), with the loadings profiled out.

    With `whitener` W, the eigenvalues of ``W @ diag(uniquenesses) @ W.T`` are the shares of
    variance that are unique. The factors absorb the smallest, and the others should be 1.
    """

    def __init__(self, whitener: Array, uniquenesses: Array, n_factors: int) -> None:
        self._whitener, self._n_factors = whitener, n_factors
        self.uniquenesses = uniquenesses
        self.shares, self.vectors = np.linalg.eigh((whitener * uniquenesses[:, None]) @ whitener.mT)
        absorbed = (np.arange(whitener.shape[-1]) < n_factors) & (self.shares < 1)
        left = np.where(absorbed, 1.0, np.maximum(self.shares, _WEAKEST))
        self.divergence = (1 / left - 1 + np.log(left)).sum(axis=1)
        scaled = whitener.mT @ self.vectors * np.where(absorbed, 0.0, left**-0.5)[:, None]
        gradient = np.vecdot(scaled**2, (1 - 1 / left)[:, None])
        free = (uniquenesses > 0) | (gradient < 0)
        information = (scaled @ scaled.mT) ** 2 * outer(free)
        information += diagonal_matrix(np.where(free, _RIDGE * diagonal(information) + _WEAKEST, 1))
        self.step = -np.linalg.solve(information, np.where(free, gradient, 0.0)[..., None])[..., 0]
        self.gap = np.sqrt(np.abs(np.vecdot(gradient, self.step)))

    def is_clear(self) -> Array:
        """Say whether the factors stand out, and no uniqueness is zero."""
        last, following = self.shares[:, self._n_factors - 1], self.shares[:, self._n_factors]
        return np.asarray((_CLEAR_GAP * last < following) & (self.uniquenesses.min(axis=1) > 0))

    def descended(self) -> "_Profile":
        """Return the profile after scoring steps, each shortened until it does not ascend."""
        profile, lengths = self, np.ones(len(self.gap))
        for _ in range(_MAX_ROUNDS):
            if not (going := profile.gap * lengths > _SETTLED).any():
                break
            old = profile if going.all() else profile.take(going)
            moved = np.clip(old.uniquenesses + lengths[going, None] * old.step, 0.0, 1.0)
            new = _Profile(old._whitener, moved, self._n_factors)
            # Where rounding hides the gain, a shorter next step shows it.
            slack = _ROUNDING * self.shares.shape[1] * (1 + old.divergence)
            gain = old.divergence - new.divergence
            kept = (gain > slack) | ((gain > -slack) & (new.gap < old.gap))
            lengths[going] = np.where(kept, 1.0, lengths[going] / 4)
            going[going] = kept
            if kept.any():
                profile = profile.updated(going, new if kept.all() else new.take(kept))
        return profile


def _rival_shares(inflation: Array) -> Array:
    """Return starts (s, ..., p) with one much explained variable at zero, and generic ones."""
    ranks, p = np.argsort(np.argsort(-inflation)), inflation.shape[-1]
    count = _RIVALS if p < _MANY_VARIABLES else _COSTLY_RIVALS
    starts = [np.where(ranks == rank, 0.0, _OTHERS_SHARE) for rank in range(min(p, count))]
    starts += [np.ones(ranks.shape) / (1 + each**2) for each in generic(count, p)]
    return np.array(starts)


def _best_of_rivals(profile: _Profile, cholesky: Cholesky, n_factors: int) -> _Profile:
    """Try other starts wherever the matrix may be a member that the first has missed."""
    missed = (profile.divergence > _REPRODUCED) & ~profile.is_clear()
    if not missed.any():
        return profile
    inflation, count = diagonal(cholesky.precision)[missed], np.count_nonzero(missed)
    starts = _rival_shares(inflation) / inflation
    whitener = np.tile(cholesky.whitener[missed], (len(starts), 1, 1))
    others = _Profile(whitener, np.concatenate(starts), n_factors).descended()
    others = profile.take(missed).join([others])
    best = others.divergence.reshape(-1, count).argmin(axis=0)
    return profile.updated(missed, others.take(best * count + np.arange(count)))


def _iterated_axes(correlations: Array, uniquenesses: Array, n_factors: int) -> Array:
    """Improve uniquenesses by Lawley's iteration, with power steps for its eigenvectors.

    For many variables and clear factors that all but converges, at a fraction of the cost.
    """
    basis = correlations @ generic(correlations.shape[-1], n_factors)
    for _ in range(_POWER_ROUNDS):
        roots = np.sqrt(uniquenesses)[..., None]
        basis = np.linalg.qr(correlations @ (basis / roots) / roots)[0]
        values, vectors = np.linalg.eigh((basis / roots).mT @ correlations @ (basis / roots))
        common = times((roots * basis @ vectors) ** 2, np.maximum(values - 1, 0.0))
        before, uniquenesses = uniquenesses, np.maximum(1 - common, uniquenesses * _FASTEST_FALL)
        if np.abs(uniquenesses / before - 1).sum() < _SETTLED or uniquenesses.min() < _TINY:
            break
    return uniquenesses


class Solution(NamedTuple):
    """Canonical loadings (..., p, n_factors), strongest first, and uniquenesses (..., p)."""

    loadings: Array
    uniquenesses: Array
    gap: Array
    clear: Array  # Whether the factors stand out and no uniqueness is zero.


def solve(covariances: Array, n_factors: int, starts: Array | None = None) -> Solution:
    """Fit (..., p, p) matrices by maximum likelihood, from one start; NaN if one is singular.

    `starts` are the uniquenesses' shares of their upper limits.
    """
    shape, p = covariances.shape[:-1], covariances.shape[-1]
    deviations = standard_deviations(covariances).reshape(-1, p)
    cholesky = Cholesky(covariances.reshape(-1, p, p) / outer(deviations), strict=False)
    singular = np.isinf(cholesky.log_determinant)
    shares = 1 - n_factors / (2 * p) if starts is None else starts.reshape(-1, p)
    uniquenesses = shares / np.vecdot(cholesky.whitener.mT, cholesky.whitener.mT)
    with np.errstate(all="ignore"):
        if p >= _MANY_VARIABLES and starts is None and not singular.any():
            uniquenesses = _iterated_axes(cholesky.matrices, uniquenesses, n_factors)
        profile = _Profile(cholesky.whitener, uniquenesses, n_factors).descended()
        if starts is None and p < _MANY_VARIABLES:
            profile = _best_of_rivals(profile, cholesky, n_factors)
    strengths = np.sqrt(np.maximum(1 - profile.shares[:, None, :n_factors], _WEAKEST))
    loadings = cholesky.lower @ profile.vectors[..., :n_factors] * strengths
    loadings *= np.where(loadings.sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    uniquenesses = np.where(
        np.abs(profile.uniquenesses) < RANK_TOLERANCE, 0.0, profile.uniquenesses
    )
    deviations = np.where(singular[:, None], np.nan, deviations)
    return Solution(
        (loadings * deviations[..., None]).reshape(*shape, n_factors),
        (uniquenesses * deviations**2).reshape(shape),
        profile.gap,
        profile.is_clear() & ~singular,
    )


def solve_nearby(covariances: Array, n_factors: int) -> tuple[Array, Array]:
    """Return the loadings and uniquenesses of the first of (b, k, p, p) members of the model.

    Those of the others follow to first order, which is all that a standard error needs.
    """
    deviations = standard_deviations(covariances[0])
    first = covariances[0] / outer(deviations)
    changes = covariances / outer(deviations) - first
    loadings, uniquenesses = solve(first, n_factors)[:2]
    precision = Cholesky(first).precision
    strengths = diagonal(loadings.mT @ precision @ loadings)[:, None]
    scores = precision @ loadings / strengths
    # This matrix annuls the loadings, so it leaves only the change of the uniquenesses.
    unique = precision - scores * strengths @ scores.mT
    moved = times(np.linalg.pinv(unique**2, hermitian=True), np.vecdot(unique @ changes, unique))
    common = changes @ scores - moved[..., None] * scores
    inner = scores.mT @ common
    # The factors turn so as to stay uncorrelated given the variables. Equal ones need not.
    apart = strengths.mT - strengths
    turn = strengths * (strengths.mT * (scores.mT @ changes @ scores) - inner)
    turn = np.divide(turn, apart, out=inner / 2, where=np.abs(apart) > _EQUALLY_STRONG)
    loadings = loadings + common - loadings @ turn.mT
    return loadings * deviations[..., None], (uniquenesses + moved) * deviations**2


def fit_clear_factors(
    n_factors: int, covariances: Array, stopping: Stopping
) -> tuple[Array, Progress] | None:
    """Return the fit of many variables whose factors stand out, and None for any other."""
    if covariances.shape[-1] < _MANY_VARIABLES:
        return None
    loadings, uniquenesses, gap, clear = solve(covariances, n_factors)
    if not (clear & (gap <= stopping.tol)).all():
        return None
    fitted = symmetrize(loadings @ loadings.mT) + diagonal_matrix(uniquenesses)
    return fitted, Progress.closed_form(len(gap))._replace(gap=gap)


class Factors(Curved):
    """Each group's parameters are its free loadings, row by row, and then its uniquenesses.

    Rotations are fixed by zeros: the variable that leads factor j has no loading on later ones.
    The leaders are chosen from (k, p, p) `typical` covariances, so that they tell factors apart.
    """

    multimodal = True

    def __init__(self, typical: Array, n_factors: int) -> None:
        k, p, _ = typical.shape
        self._shape, self._n_factors = (k, p, p), n_factors
        correlations = typical / outer(standard_deviations(typical))
        leading = generic(p, n_factors)
        for _ in range(_LEADER_ROUNDS):
            leading = np.linalg.qr(correlations @ leading)[0]
        pivots = [linalg.qr(each.T, mode="r", pivoting=True)[1] for each in leading]
        self._leaders = np.array(pivots)[:, :n_factors]
        free = np.ones((k, p, n_factors + 1), dtype=bool)
        free[np.arange(k)[:, None], self._leaders, :n_factors] = np.tri(n_factors, dtype=bool)
        # Parameters are held as (k, p, n_factors + 1): a row of loadings, then a uniqueness.
        self._free = np.flatnonzero(free)
        self.size, self.n_entries = len(self._free), k * p * p
        unique = np.flatnonzero(self._free % (n_factors + 1) == n_factors)
        variances = (p * p * np.arange(k)[:, None] + (p + 1) * np.arange(p)).ravel()
        zeros = np.zeros(k * p)
        self.bounds = Bounds(unique, zeros, zeros + np.inf, zeros > 0, variances)

    def _unpack(self, parameters: Array) -> tuple[Array, Array]:
        (k, p, _), batch = self._shape, parameters.shape[:-1]
        table = np.zeros((*batch, k * p * (self._n_factors + 1)), parameters.dtype)
        table[..., self._free] = parameters
        table = table.reshape(*batch, k, p, -1)
        return table[..., :-1], table[..., -1]

    def _pack(self, loadings: Array, uniquenesses: Array) -> Array:
        table = np.concatenate([loadings, uniquenesses[..., None]], axis=-1)
        return table.reshape(*table.shape[:-3], -1).take(self._free, axis=-1)

    def _matrices(self, entries: Array) -> Array:
        return entries.reshape(*entries.shape[:-1], *self._shape)

    def entries(self, parameters: Array) -> Array:
        """Return the covariances."""
        loadings, uniquenesses = self._unpack(parameters)
        covariances = symmetrize(loadings @ loadings.mT) + diagonal_matrix(uniquenesses)
        return np.asarray(covariances.reshape(*parameters.shape[:-1], -1))

    def forward(self, parameters: Array, steps: Array) -> Array:
        """Apply the product rule."""
        loadings, (change, unique) = self._unpack(parameters[:, None])[0], self._unpack(steps)
        half = change @ loadings.mT
        return np.asarray((half + half.mT + diagonal_matrix(unique)).reshape(*half.shape[:2], -1))

    def backward(self, parameters: Array, gradients: Array) -> Array:
        """Return the transpose of that."""
        loadings, matrices = self._unpack(parameters[:, None])[0], self._matrices(gradients)
        return self._pack(matrices @ loadings + matrices.mT @ loadings, diagonal(matrices))

    def squares(self, parameters: Array, weights: Array) -> Array:
        """Return the weights of a variance's root for a loading, and its own for a uniqueness."""
        own = diagonal(self._matrices(weights))
        return self._pack(np.sqrt(own)[..., None] * np.ones(self._n_factors), own)

    def information(self, parameters: Array, cholesky: Cholesky, weights: Array) -> Array:
        """Use that every direction is ``e_i @ v.T`` plus its transpose, for some vector v."""
        (k, p, _), width, precision = self._shape, self._n_factors + 1, cholesky.precision
        loadings = self._unpack(parameters)[0]
        vectors = np.concatenate([loadings, np.broadcast_to(np.eye(p) / 2, precision.shape)], -1)
        crossed = precision @ vectors
        gram = vectors.mT @ crossed
        groups, rows, columns = np.unravel_index(self._free, (k, p, width))
        columns = np.where(columns == self._n_factors, columns + rows, columns)
        information = np.zeros((len(parameters), self.size, self.size))
        for group, span in enumerate(np.split(np.arange(self.size), k)):
            i, v = rows[span], columns[span]
            block = precision[:, group].take(i, 1).take(i, 2) * gram[:, group].take(v, 1).take(v, 2)
            cross = crossed[:, group].take(i, 1).take(v, 2)
            block += cross * cross.mT
            own = slice(span[0], span[-1] + 1)
            information[:, own, own] = 2 * weights[groups[span[0]]] * block
        return information

    def _rotated(self, loadings: Array, uniquenesses: Array) -> Array:
        """Return the parameters, after the rotation that makes the zeros."""
        leading = loadings[..., np.arange(self._shape[0])[:, None], self._leaders, :]
        return self._pack(loadings @ np.linalg.qr(leading.mT)[0], uniquenesses)

    def locate(self, entries: Array, units: Array) -> Array:
        """Fit by maximum likelihood, from one start."""
        return self._rotated(*solve(self._matrices(entries), self._n_factors)[:2])

    def rivals(self, entries: Array) -> Iterator[Array]:
        """Unless the factors stand out, start from single variables and from generic points."""
        covariances, p, n_factors = self._matrices(entries), self._shape[1], self._n_factors
        precision = Cholesky(covariances).precision
        strengths = 1 / np.linalg.eigvalsh(precision / outer(np.sqrt(diagonal(precision))))
        if (strengths[..., n_factors - 1] > _CLEAR_GAP * strengths[..., n_factors]).all():
            return
        starts = _rival_shares(diagonal(precision) * diagonal(covariances))
        # Small problems are solved as one stack.
        for some in np.split(starts, 1 if p < _MANY_VARIABLES else len(starts)):
            repeated = np.broadcast_to(covariances, (len(some), *covariances.shape))
            yield from self._rotated(*solve(repeated, n_factors, some)[:2])
