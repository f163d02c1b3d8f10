"""Regression with block-exchangeable errors: one random term, whose component is free.

The components are the cross-covariance and the within-cluster covariance; a single cluster
has only the second. The predictors must be orthonormal. The derivation is under "Algorithm"
in docs/models/exchangeable.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..linalg import Array, Cholesky, outer
from ..outcome import Stopping, Verdict
from ..penalty import Penalty
from ..reduction import combine_codes, level_sums
from .climb.objective import Objective
from .climb.search import ComponentMaximum, Search
from .climb.starts import FEW_LEVELS, first_start, moment_estimates, slopes_conflict
from .components import exact_table, fit_components, fit_table
from .likelihood.data import MixedData, expected_squares, residuals
from .likelihood.strata import Strata

# Steps this short do not leap over a shallow maximum on the way to a collapse.
_SHORT_STEP = 0.2
# Starts at the extremes of the correlation: this share of the least cross-covariance that
# the largest cluster allows, and this multiple of the within-cluster covariance.
_NEGATIVE, _POSITIVE = 0.9, 3.0
# The weight of the other side's strata, enough only for slopes that one side lacks.
_OTHER_SIDE = 1e-8
# A start's mean squares must exceed this share of the within-cluster covariance.
_SAFE = 1e-10


class ExchangeableMaximum(NamedTuple):
    """A fit, and whether (...) the cross-covariance had to be kept positive semidefinite."""

    fit: ComponentMaximum
    bounded: Array


def fit_exchangeable(
    data: MixedData,
    method: str,
    stopping: Stopping,
    start: Array | None = None,
    penalty: Penalty | None = None,
) -> ExchangeableMaximum:
    """Fit by ``"ml"``, ``"reml"`` or ``"ols"``, from several starts or from `start`."""
    if method == "ols":
        assert isinstance(data, Strata)
        coef = data.least_squares()
        fit, bounded = fit_exchangeable(residuals(data, coef), "ml", stopping, start, penalty)
        sandwich = data.kronecker_sum(expected_squares(data.loadings, fit.components))
        coef = np.broadcast_to(coef, (*bounded.shape, *coef.shape[-2:])).copy()
        return ExchangeableMaximum(fit._replace(coef=coef, coef_covariance=sandwich), bounded)

    stack = data.stack if start is None else data.stack or start.shape[:-3]
    restricted, bounded = method == "reml", np.zeros(stack, dtype=bool)
    table = None if penalty or stack != data.stack else exact_table(data, restricted)
    if isinstance(data, Strata) and table is not None and table.solvable:
        return ExchangeableMaximum(fit_table(data, table, restricted, False, stopping), bounded)
    first = _first_start(data, restricted) if start is None else start
    objective = Objective(data, restricted, first, False, _is_collapsible(data), penalty)
    search = Search(objective, stack, stopping)
    _climb(search, data, first, thorough=start is None)
    lacking = search.lacking()
    if not len(lacking):
        return ExchangeableMaximum(search.best(), bounded)

    # A stack has been given a start, since it is drawn from a fit.
    again = np.broadcast_to(first, (*stack, *data.entries.shape))[lacking] if stack else None
    own = penalty and penalty.take(lacking)
    semidefinite = fit_components(data.take(lacking), restricted, stopping, again, penalty=own)
    starts = search.objective.whiten(semidefinite.components).reshape(1, -1, *data.entries.shape)
    search.climb(lacking, starts, _SHORT_STEP)
    bounded.reshape(-1)[search.lacking()] = True
    if not stack:
        verdict = semidefinite.verdict._replace(bounds=(0,))
        return ExchangeableMaximum(
            semidefinite._replace(verdict=verdict) if bounded else search.best(), bounded
        )
    fit = search.best()
    for name in ("components", "ranks", "coef", "coef_covariance", "deviance"):
        getattr(fit, name)[bounded] = getattr(semidefinite, name)[bounded[lacking]]
    return ExchangeableMaximum(fit, bounded)


def _first_start(data: MixedData, restricted: bool) -> Array:
    if data.complete:
        return moment_estimates(data, data.least_squares())
    objective, start = first_start(data, restricted)
    return objective.color(start[0, 0])


def _is_collapsible(data: MixedData) -> bool:
    """Say whether the largest clusters may be too few to keep their mean square definite.

    No others can collapse, since they lie between the largest and the residual.
    """
    if not isinstance(data, Strata):
        return True
    largest = data.loadings[:, 0] == data.largest_levels[0]
    return bool(data.weights(restricted=True)[largest].sum() < data.n_responses)


def _climb(search: Search, data: MixedData, first: Array, thorough: bool) -> None:
    """Climb from the `first` start, and from others wherever there may be a higher maximum."""
    search.climb(search.everything, _valid(search.objective, first[None]), nudged=thorough)
    doubtful = search.lacking()
    if isinstance(data, Strata):
        if (
            thorough
            and not len(doubtful)
            and (search.met_saddle or slopes_conflict(data, search.first_coef))
        ):
            doubtful = search.everything
        if len(doubtful):
            own = data.take(doubtful)
            starts = np.array([moment_estimates(own, coef) for coef in _one_sided_slopes(own)])
            search.climb(doubtful, _valid(search.objective, starts))
    few = len(data.dof) > 2 and search.objective.n_levels[0] < FEW_LEVELS
    if thorough and (few or not data.complete):
        # A few unequal clusters can have a second peak, at either extreme of the correlation.
        shares = np.array([[-_NEGATIVE / data.largest_levels[0], 1.0], [_POSITIVE, 1.0]])
        within = first.reshape(-1, *first.shape[-3:])[:, -1:]
        starts = search.objective.whiten(shares[:, None, :, None, None] * within)
        search.climb(search.everything, starts, _SHORT_STEP if few else np.inf)


def _valid(objective: Objective, starts: Array) -> Array:
    """Whiten starts (starts, ..., terms, p, p), and raise those that leave the model."""
    starts = objective.whiten(starts).reshape(len(starts), -1, *objective.entries.shape)
    largest = objective.data.largest_levels[0] * starts[:, :, 0] + (1 - _SAFE) * starts[:, :, -1]
    unsafe = np.isinf(Cholesky(largest, strict=False).log_determinant)
    return (
        np.where(unsafe[..., None, None, None], objective.inside(starts), starts)
        if unsafe.any()
        else starts
    )


def exact_fit(data: MixedData) -> ComponentMaximum:
    """Return least squares with the moments of its singular residuals."""
    coef = data.least_squares()
    squares = residuals(data, coef).scatter() / data.dof[:, None, None]
    components = expected_squares(np.linalg.pinv(data.loadings), squares)
    return ComponentMaximum(
        components, np.zeros(0), coef, np.zeros(0), np.array(-np.inf), Verdict()
    )


def _one_sided_slopes(data: Strata) -> list[Array]:
    """Return the coefficients that favour the between strata, and the within stratum."""
    between, r = data.loadings[:, 0] > 0, data.n_fixed
    slopes = []
    for side in (between, ~between):
        products = (np.where(side, 1.0, _OTHER_SIDE)[:, None, None] * data.products).sum(axis=-3)
        slopes.append(np.linalg.solve(products[..., :r], products[..., r:]))
    return slopes


class ClusterResiduals:
    """Residuals (n, q) of rows in numbered clusters, with NaN for a gap.

    With ``W_i`` the inverse within-cluster covariance of what row ``i`` has, and ``B`` the
    cross-covariance, a cluster's expected shared error is ``(I + B sum W_i)^-1 B sum W_i r_i``.
    That holds for an indefinite ``B`` too.
    """

    def __init__(self, values: Array, clusters: Array, components: Array) -> None:
        self._values, self._clusters, self._components = np.nan_to_num(values), clusters, components
        (n, q), count, cross = values.shape, clusters.max() + 1, components[0]
        pattern, examples = combine_codes(np.packbits(np.isnan(values), axis=1))
        self._members = np.split(np.argsort(pattern), np.cumsum(np.bincount(pattern))[:-1])
        seen = outer(~np.isnan(values[examples]))
        self._precisions = np.linalg.inv(np.where(seen, components[1], np.eye(q))) * seen
        rows = sparse.csr_array((np.ones(n), (clusters, pattern)), (count, len(examples)))
        self._information = (rows @ self._precisions.reshape(-1, q * q)).reshape(count, q, q)
        totals = level_sums(clusters, self._weighted(self._values), np.ones(n), count) @ cross
        self._shared = np.linalg.solve(np.eye(q) + cross @ self._information, totals[..., None])[
            ..., 0
        ]

    def _weighted(self, values: Array) -> Array:
        weighted = np.empty_like(values)
        for members, precision in zip(self._members, self._precisions, strict=True):
            weighted[members] = values[members] @ precision
        return weighted

    def precision_weighted(self) -> Array:
        """Multiply the residuals by their cluster's inverse covariance; a gap gets zero."""
        return self._weighted(self._values - self._shared[self._clusters])

    def expected_errors(self, clusters: Array) -> Array:
        """Return the expected error of one more row of some clusters.

        Raises `numpy.linalg.LinAlgError` if the model allows no cluster that large.
        """
        cross, within = self._components
        larger = self._information[np.unique(clusters)] + Cholesky(within).precision
        Cholesky(Cholesky(larger).precision + cross)
        return np.asarray(self._shared[clusters])
