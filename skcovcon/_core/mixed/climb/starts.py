"""Where the climbs start, and the signs that a likelihood may have a second maximum."""

import numpy as np

from ...linalg import (
    RANK_TOLERANCE,
    Array,
    diagonal,
    diagonal_matrix,
    from_spectrum,
    generalized_inverse,
    is_singular,
    lower_factors,
    outer,
    symmetrize,
)
from ...outcome import NoMaximumError
from ...reduction import level_sums
from ..likelihood.data import MixedData, expected_squares, kronecker, residuals
from ..likelihood.parts import to_blocks
from ..likelihood.unbalanced import Unbalanced
from .objective import Objective

# With fewer degrees of freedom than this for a term, a second maximum is a real risk.
FEW_LEVELS = 25
# So it is if one level holds this share of the rows.
_DOMINANT = 0.25
# In simulations, second maxima needed levels whose sizes differ by more than this factor, or
# under ten rows. A design with up to ten times that many gets further starts anyway.
_UNEVEN, _FEW_ROWS = 5.0, 100
# Further starts give each random term this share of the whole variance: a large one, and none.
_EXTREMES = (3.0, 0.0)
# A slope starts with this share of the residual variance.
_SLOPE_SHARE = 0.25
# A start is rescaled until its residual keeps over half its size, which takes a step for each
# factor of about ten; each step keeps a trace of the last, to stay definite.
_SETTLED, _SETTLING_STEPS, _KEPT_SHARE = 0.5, 12, 1e-3
# A residual below this in the objective's units calls for new ones.
_OTHER_UNITS = 0.03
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


def first_start(data: MixedData, restricted: bool) -> tuple[Objective, Array]:
    """Return an objective in suitable units, and its main start (1, 1, terms, d, d)."""
    covariances = moment_estimates(data, data.least_squares())
    objective = Objective(data, restricted, covariances)
    start = _with_slopes(objective, objective.whiten_responses(covariances[None]))
    if isinstance(data, Unbalanced) and not data.plain:  # The table is then only a rough guide.
        moments = _slope_moments(objective)
        start = _settled(objective, objective.inside(start)) if moments is None else moments
        if diagonal(start[0, -1])[: data.n_responses].min() < _OTHER_UNITS:
            components = objective.color(start)
            objective = Objective(data, restricted, components)
            start = objective.whiten(components)
    return objective, objective.inside(start)[:, None]


def extreme_starts(objective: Objective, start: Array) -> Array:
    """Return starts (2, 1, terms, d, d) whose random terms are very large, and very small."""
    p = objective.data.n_responses
    shares = np.ones((len(_EXTREMES), start.shape[-3], 1, 1))
    shares[:, :-1, 0, 0] = np.array(_EXTREMES)[:, None]
    return objective.inside(_with_slopes(objective, shares * start[0, 0, :, :p, :p].sum(axis=0)))[
        :, None
    ]


def _with_slopes(objective: Objective, covariances: Array) -> Array:
    """Extend whitened covariances (starts, terms, p, p) of each term's first effect to all."""
    p, used = covariances.shape[-1], objective.entries.used
    if used.shape[1] == p:
        return covariances
    components = kronecker(np.eye(used.shape[1] // p), _SLOPE_SHARE * covariances[:, -1:]) * outer(
        used
    )
    components[..., :p, :p] = covariances
    return np.asarray(components)


def _settled(objective: Objective, components: Array) -> Array:
    """Multiply each component by its squares over its traces, until the residual is about right.

    Unlike scoring, that stays in the cone and finds a scale from far away.
    """
    padding, p = diagonal_matrix(~objective.entries.used), objective.data.n_responses
    for _ in range(_SETTLING_STEPS):
        at = objective.evaluate(np.zeros(1, dtype=int), components)
        factors = lower_factors(components + padding)[0]
        values, vectors = np.linalg.eigh(factors.mT @ (at.traces + padding) @ factors)
        if not (np.isfinite(at.deviance).all() and values.min() > 0):
            break
        maps = factors @ from_spectrum(values**-0.5, vectors) @ factors.mT
        before, rescaled = components, symmetrize(maps @ at.squares @ maps)
        if is_singular(rescaled[0, -1, :p, :p]):
            break
        # A term with fewer levels than effects has singular squares.
        components = rescaled + _KEPT_SHARE * before
        if (diagonal(components[0, -1])[:p] > _SETTLED * diagonal(before[0, -1])[:p]).all():
            break
    return components


def _slope_moments(objective: Objective) -> Array | None:
    """Return moment estimates (1, 2, d, d) for a lone term with slopes and many rows to a level.

    The scatter about each level's own regression gives the residual, and the products of the
    levels' totals ``Z' y`` then give the component.
    """
    data, (n_terms, order, _) = objective.data, objective.entries.shape
    if not isinstance(data, Unbalanced) or n_terms != 2 or not data.complete or data.related.any():
        return None
    records, p = data.records, data.n_responses
    (covariates,), (dof,), within = (
        records.covariates,
        records.within_dof,
        records.within[0, :, -p:],
    )
    if covariates is None or dof < data.n_rows / 2 or is_singular(within.T @ within):
        return None
    q, residual, n_levels = covariates.shape[1], within.T @ within / dof, data.layout.n_levels[0]
    products = outer(covariates, np.hstack([covariates, records.means[:, -p:]]))
    sums = level_sums(
        records.codes[:, 0], products.reshape(len(products), -1), records.counts, n_levels
    )
    sums = sums.reshape(n_levels, q, q + p)
    weights = 1 / np.trace(sums, axis1=1, axis2=2)  # Levels count equally, whatever their size.
    sizes, totals = (
        each.reshape(n_levels, -1) * weights[:, None] for each in np.split(sums, [q], axis=-1)
    )
    excess = totals.T @ totals - kronecker((weights @ sizes).reshape(q, q), residual)
    gains = to_blocks(sizes.T @ sizes, q).reshape(q * q, q * q)
    blocks = np.linalg.lstsq(gains, to_blocks(excess, p).reshape(q * q, p * p))[0]
    start = np.zeros((1, *objective.entries.shape))
    start[0, 0] = blocks.reshape(q, q, p, p).swapaxes(1, 2).reshape(order, order)
    start[0, 1, :p, :p] = residual
    return start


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
    pools = same[same.argmax(axis=1) == np.arange(len(same))].astype(float)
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
