"""Where the climbs start, and the signs that a likelihood may have a second maximum."""

import numpy as np

from ..linalg import RANK_TOLERANCE, Array, from_spectrum, generalized_inverse, is_singular, outer
from ..outcome import NoMaximumError
from ..reduction import level_sums
from .likelihood.data import MixedData, expected_squares, kronecker, residuals
from .likelihood.parts import to_blocks
from .likelihood.unbalanced import Unbalanced
from .objective import Objective

# With fewer degrees of freedom than this for a term, a second maximum is a real risk.
FEW_LEVELS = 25
# So it is if one level holds this share of the rows.
_DOMINANT = 0.25
# In simulations, second maxima needed levels whose sizes differ by more than this factor, or
# a handful of rows. Below this many rows further starts cost too little to be spared.
_UNEVEN, _FEW_ROWS = 5.0, 1000
# Further starts give each random term this share of the whole variance: a large one, and none.
_EXTREMES = (3.0, 0.0)
# A slope starts with this share of the residual variance.
_SLOPE_SHARE = 0.25
# Slopes of its own must raise a stratum's explained scatter by this share of what they leave.
_CONFLICT = 0.25


def moment_estimates(data: MixedData, coef: Array) -> Array:
    """Equate the mean squares of the residuals under `coef` to their expectations.

    The result is (..., terms, p, p), for the first effect of each term.
    """
    scatter = residuals(data, coef).scatter()
    if not data.complete:  # The gaps count as zeros.
        scatter = scatter * outer(np.sqrt(data.n_rows / data.n_values(restricted=False)))
    pooled = scatter.sum(axis=-3) / data.n_rows
    if data.related.any():  # The table may ignore the relationships, so share the variance out.
        scales = np.where(data.related, data.mean_relationships, 1.0)
        components = pooled[..., None, :, :] / (len(scales) * scales[:, None, None])
    else:
        squares = scatter / data.dof[:, None, None]
        weights = np.sqrt(data.dof) / data.loadings.sum(axis=1)
        solver = np.linalg.pinv(weights[:, None] * data.loadings) * weights
        components = expected_squares(solver, squares)
        pure = np.flatnonzero(~data.loadings[:, :-1].any(axis=1))
        residual = squares[..., pure[0], :, :] if len(pure) else pooled
        singular = is_singular(residual)[..., None, None]
        components[..., -1, :, :] = np.where(singular, pooled, residual)
        if not singular.any():
            return components
    if is_singular(components[..., -1, :, :]).any():
        raise NoMaximumError
    return np.asarray(components)


def residual_scale(data: MixedData, components: Array) -> Array:
    """Return a definite covariance like the residual's, for a whole stack of components."""
    p = data.n_responses
    blocks = components.reshape(-1, *components.shape[-3:])[..., :p, :p].mean(axis=0)
    if data.related.any():  # The residual itself may be singular.
        return np.asarray(blocks[-1] + np.tensordot(data.mean_relationships, blocks, 1))
    return np.asarray(blocks[-1])


def extremes(covariances: Array) -> Array:
    """Return starts (2, terms, p, p) in which the random terms are very large, and very small."""
    values, vectors = np.linalg.eigh(covariances)
    shares = np.ones((len(_EXTREMES), len(covariances)))
    shares[:, :-1] = np.array(_EXTREMES)[:, None]
    return np.asarray(
        shares[..., None, None] * from_spectrum(np.maximum(values, 0), vectors).sum(axis=0)
    )


def whole_starts(objective: Objective, covariances: Array) -> Array:
    """Make whitened starts of covariances (starts, terms, p, p) of each term's first effect."""
    p, used = covariances.shape[-1], objective.entries.used
    components = covariances = objective.whiten_responses(covariances)
    if used.shape[1] > p:
        slopes = kronecker(np.eye(used.shape[1] // p), _SLOPE_SHARE * covariances[:, -1:])
        components = slopes * outer(used)
        components[..., :p, :p] = covariances
    return objective.inside(components)[:, None]


def first_start(objective: Objective, covariances: Array) -> Array:
    """Return the main start (1, 1, terms, d, d), from the `moment_estimates`.

    A lone term with slopes has better ones: the scatter about each level's own regression gives
    the residual, and the products of the levels' totals ``Z' y`` then give the component.
    """
    data, (n_terms, order, _) = objective.data, objective.entries.shape
    if not (
        isinstance(data, Unbalanced) and n_terms == 2 and data.complete and not data.related.any()
    ):
        return whole_starts(objective, covariances[None])
    records, p = data.records, data.n_responses
    (covariates,), (dof,) = records.covariates, records.within_dof
    within = records.within[0, :, -p:]
    if covariates is None or dof < data.n_rows / 2 or is_singular(within.T @ within):
        return whole_starts(objective, covariances[None])
    q, residual = covariates.shape[1], within.T @ within / dof
    products = outer(covariates, np.hstack([covariates, records.means[:, -p:]])).reshape(
        len(covariates), -1
    )
    sums = level_sums(records.codes[:, 0], products, records.counts, data.layout.n_levels[0])
    sizes, totals = np.split(sums.reshape(len(sums), q, q + p), [q], axis=-1)
    # Levels count equally, whatever their size.
    weights = 1 / np.trace(sizes, axis1=1, axis2=2)
    sizes, totals = (
        sizes * weights[:, None, None],
        totals.reshape(len(sums), order) * weights[:, None],
    )
    excess = totals.T @ totals - kronecker(np.tensordot(weights, sizes, 1), residual)
    gains = (sizes.reshape(len(sums), -1).T @ sizes.reshape(len(sums), -1)).reshape((q,) * 4)
    blocks = np.linalg.lstsq(
        gains.swapaxes(1, 2).reshape(q * q, -1), to_blocks(excess, p).reshape(q * q, -1)
    )[0]
    start = np.zeros(objective.entries.shape)
    start[0], start[1, :p, :p] = (
        blocks.reshape(q, q, p, p).swapaxes(1, 2).reshape(order, order),
        residual,
    )
    return objective.inside(start[None, None])


def has_few_uneven_levels(data: MixedData) -> bool:
    """Say whether some term has so few levels, so unequally informed, as to allow two peaks."""
    few = data.dof @ (data.loadings > 0) < FEW_LEVELS
    if data.n_rows < _FEW_ROWS or not data.plain:
        uneven = np.ones_like(few)
    else:
        uneven = data.largest_levels > _UNEVEN * data.smallest_levels
    dominated = (data.largest_levels > _DOMINANT * data.n_rows) & ~data.related
    return bool(((few | dominated) & uneven).any())


def slopes_conflict(data: MixedData, coef: Array) -> bool:
    """Say whether some strata would fit so much better with slopes of their own as to hold a peak.

    With ``n`` degrees of freedom they pull on a slope with at most ``n / s``, where ``s`` is
    their residual spread in its units. At a distance ``d``, strata with ``m`` pull back with at
    least ``m / d``. So a second peak needs odds ``(d / s) ** 2`` of about ``(m / n) ** 2``.
    """
    r, p = coef.shape
    if data.related.any() or not r:
        return False
    matrix = np.eye(r + p)
    matrix[:r, r:] = -coef
    scatter = data.transformed(matrix, 0).scatter()
    # Strata that bear on the same terms are pooled.
    kinds = np.packbits(data.loadings > 0, axis=1)
    same = (kinds[:, None] == kinds).all(axis=-1)
    pools = same[np.unique(same.argmax(axis=1))].astype(float)
    scatter, dof = expected_squares(pools, scatter), pools @ data.dof
    values, vectors = np.linalg.eigh(scatter[:, :r, :r])
    live = values > RANK_TOLERANCE
    explained = vectors.mT @ scatter[:, :r, r:] / np.sqrt(np.where(live, values, np.inf))[..., None]
    explained = explained.mT @ explained
    # A stratum that its predictors use up has no say, and the grand mean's is one.
    active = np.flatnonzero(live.any(axis=1) & (dof > live.sum(axis=1)))
    if len(active) < 2:
        return False
    left = generalized_inverse(scatter[active, r:, r:] - explained[active])
    odds = (left * explained[active]).sum(axis=(1, 2))
    others = np.where(np.eye(len(active), dtype=bool), np.inf, dof[active]).min(axis=1)
    return bool((odds > _CONFLICT * np.maximum(others / dof[active], 1.0) ** 2).any())
