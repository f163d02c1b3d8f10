"""Maximum likelihood for variance components. The predictors must be orthonormal."""

import numpy as np

from ..linalg import Array, is_singular, outer
from ..outcome import NoMaximumError, Stopping
from ..penalty import Penalty
from .anova import Anova
from .likelihood.data import MixedData, expected_squares, kronecker, residuals
from .likelihood.strata import Strata
from .objective import Objective
from .restriction import Restriction
from .search import ComponentMaximum, Search

# With fewer degrees of freedom than this for a term, a second maximum is a real risk.
FEW_LEVELS = 25
# Further starts give each random term this share of the whole variance: a large one, and none.
_EXTREMES = (3.0, 0.0)
# A slope starts with this share of the residual variance.
_SLOPE_SHARE = 0.25


def exact_table(data: MixedData, restricted: bool) -> Anova | None:
    """Return the table of mean squares, if they carry the whole likelihood."""
    if isinstance(data, Strata) and not data.related.any() and data.separable:
        return Anova(data.loadings, data.weights(restricted))
    return None


def fit_components(
    data: MixedData,
    restricted: bool,
    stopping: Stopping,
    start: Array | None = None,
    restriction: Restriction | None = None,
    penalty: Penalty | None = None,
) -> ComponentMaximum:
    """Fit positive semidefinite components, by the Löwner order where that is exact.

    Given a `start`, or a stack of them, only the maximum uphill of it is found. A `penalty`
    is on the flat components.
    """
    stack = data.stack if start is None else data.stack or start.shape[:-3]
    table = None if restriction or penalty or stack != data.stack else exact_table(data, restricted)
    if isinstance(data, Strata) and table is not None and table.ordered:
        return fit_table(data, table, restricted, True, stopping)
    if start is None:
        covariances = moment_estimates(data, data.least_squares())
        objective = Objective(data, restricted, residual_scale(data, covariances), penalty=penalty)
        starts = [objective.whiten_responses(covariances)]
        if table is None and (restriction or objective.n_levels.min() < FEW_LEVELS):
            starts += _extremes(starts[0])
        whitened = _with_slopes(objective, np.array(starts))
    else:
        objective = Objective(data, restricted, residual_scale(data, start), penalty=penalty)
        whitened = objective.whiten(start)[None]
    search = Search(objective, stack, stopping, restriction)
    search.climb(
        search.everything,
        objective.inside(whitened).reshape(len(whitened), -1, *data.entries.shape),
    )
    return search.best()


def residual_scale(data: MixedData, components: Array) -> Array:
    """Return a definite covariance like the residual's, for a whole stack of components."""
    p = data.n_responses
    blocks = components.reshape(-1, *components.shape[-3:])[..., :p, :p].mean(axis=0)
    if data.related.any():  # The residual itself may be singular.
        return np.asarray(
            blocks[-1] + blocks[data.related].sum(axis=0) / data.loadings[:, data.related].mean()
        )
    return np.asarray(blocks[-1])


def _extremes(covariances: Array) -> list[Array]:
    """Return starts in which the random terms are very large, and very small."""
    values, vectors = np.linalg.eigh(covariances)
    whole = (vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT).sum(axis=-3, keepdims=True)
    shares = np.ones((len(_EXTREMES), covariances.shape[-3]))
    shares[:, :-1] = np.array(_EXTREMES)[:, None]
    return [each[:, None, None] * whole for each in shares]


def _with_slopes(objective: Objective, covariances: Array) -> Array:
    """Extend whitened covariances (..., terms, p, p) of each term's first effect to all."""
    p, used = covariances.shape[-1], objective.entries.used
    if used.shape[1] == p:
        return covariances
    components = kronecker(
        np.eye(used.shape[1] // p), _SLOPE_SHARE * covariances[..., -1:, :, :]
    ) * outer(used)
    components[..., :p, :p] = covariances
    return np.asarray(components)


def fit_table(
    data: Strata, table: Anova, restricted: bool, bounded: bool, stopping: Stopping
) -> ComponentMaximum:
    """Fit from the mean squares of separable strata."""
    fit = table.fit(data.separation.residual, bounded, stopping)
    covariance = data.kronecker_sum(expected_squares(data.loadings, fit.components))
    deviance, verdict = fit.deviance, fit.verdict
    if not data.stack:
        verdict = verdict._replace(
            bounds=tuple(np.flatnonzero(fit.ranks < data.n_responses).tolist())
        )
    elif not verdict.converged:
        deviance = np.full(data.stack, np.nan)
    return ComponentMaximum(
        fit.components, fit.ranks, data.least_squares(), covariance, deviance, verdict
    )


def moment_estimates(data: MixedData, coef: Array) -> Array:
    """Equate the mean squares of the residuals under `coef` to their expectations.

    The result is (..., terms, p, p), for the first effect of each term.
    """
    scatter = residuals(data, coef).scatter()
    if not data.complete:  # The gaps count as zeros.
        scatter = scatter * outer(np.sqrt(data.n_rows / data.n_values(restricted=False)))
    pooled = scatter.sum(axis=-3) / data.n_rows
    if data.related.any():  # The table ignores the relationships, so split the variance evenly.
        sizes = (
            data.dof @ data.loadings / data.dof.sum()
            if isinstance(data, Strata)
            else np.ones(len(data.related))
        )
        components = pooled[..., None, :, :] / (len(sizes) * sizes[:, None, None])
    else:
        squares = scatter / data.dof[:, None, None]
        weights = np.sqrt(data.dof) / data.loadings.sum(axis=1)
        components = expected_squares(
            np.linalg.pinv(weights[:, None] * data.loadings) * weights, squares
        )
        pure = np.flatnonzero(~data.loadings[:, :-1].any(axis=1))
        components[..., -1, :, :] = squares[..., pure[0], :, :] if len(pure) else pooled
        singular = is_singular(components[..., -1, :, :])
        if not singular.any():
            return components
        components[..., -1, :, :] = np.where(
            singular[..., None, None], pooled, components[..., -1, :, :]
        )
    if is_singular(components[..., -1, :, :]).any():
        raise NoMaximumError
    return np.asarray(components)
