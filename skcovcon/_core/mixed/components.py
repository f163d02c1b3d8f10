"""Maximum likelihood for variance components. The predictors must be orthonormal."""

import numpy as np

from ..linalg import Array
from ..outcome import Stopping, Verdict
from ..penalty import Penalty
from .anova import Anova
from .climb.cone import ConePoint
from .climb.objective import Objective
from .climb.restriction import Restriction
from .climb.search import ComponentMaximum, Search
from .climb.starts import (
    extreme_starts,
    first_start,
    has_few_uneven_levels,
    slopes_conflict,
)
from .likelihood.data import MixedData, expected_squares
from .likelihood.strata import Strata

# Past a saddle, a start lies this share of the way to the maximum, on the other side.
_MIRRORED = 0.3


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

    Given a `start`, or a stack of them, only the maximum uphill of it is found. A stack
    of data needs one, and so does a `penalty` on the flat components.
    """
    stack = data.stack if start is None else data.stack or start.shape[:-3]
    table = None if restriction or penalty or stack != data.stack else exact_table(data, restricted)
    if isinstance(data, Strata) and table is not None and table.ordered:
        return fit_table(data, table, restricted, True, stopping)
    if start is not None:
        objective = Objective(data, restricted, start, penalty=penalty)
        search = Search(objective, stack, stopping, restriction)
        starts = objective.inside(objective.whiten(start))
        search.climb(search.everything, starts.reshape(1, -1, *data.entries.shape))
        return search.best()

    objective, starts = first_start(data, restricted)
    search = Search(objective, stack, stopping, restriction)
    curved = restriction is not None and not restriction.linear
    if thorough := curved or (table is None and has_few_uneven_levels(data)):
        starts = np.vstack([starts, extreme_starts(objective, starts)])
    # Symmetric gaps make a saddle between two equal maxima, which only the check reveals.
    search.climb(
        search.everything, starts, nudged=not thorough and bool(data.complete or data.related.any())
    )
    best = search.best()
    if search.met_saddle:
        mirrored = starts[:1] - _MIRRORED * (objective.whiten(best.components) - starts[:1])
        search.climb(search.everything, objective.inside(mirrored))
    elif not thorough and table is None and data.n_fixed > 1 and slopes_conflict(data, best.coef):
        search.climb(search.everything, extreme_starts(objective, starts))
    else:
        return best
    return search.best()


def known_maximum(data: MixedData, restricted: bool, components: Array) -> ComponentMaximum:
    """Return the coefficients and the deviance at components that were fitted before."""
    objective = Objective(data, restricted, components)
    point = ConePoint(objective, np.zeros(1, dtype=int), objective.whiten(components)[None])
    fitted = point.cleaned()[1][0], point.coef[0], point.coef_covariance[0], point.deviance[0]
    return ComponentMaximum(components, *fitted, Verdict())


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
