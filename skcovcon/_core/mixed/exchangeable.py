"""Regression with block-exchangeable errors: one-way strata with a free cross-covariance.

The components are the cross-covariance and the within-cluster covariance; a single
cluster has only the second. The predictors must be orthonormal.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import Array, Cholesky, inner, is_positive_definite, symmetrize
from ..outcome import NoMaximumError, Stopping, Verdict
from .components import (
    ComponentFit,
    climb,
    exact_table,
    fit_components,
    fit_table,
    highest,
    inside,
    moment_estimates,
)
from .cone import Objective
from .data import expected_squares, least_squares, residuals
from .strata import Strata


class ExchangeableFit(NamedTuple):
    """A fit, and whether the cross-covariance had to be kept positive semidefinite."""

    fit: ComponentFit
    bounded: bool = False


def fit_exchangeable(
    data: Strata, method: str, stopping: Stopping, start: Array | None = None
) -> ExchangeableFit:
    """Fit by ``"ml"``, ``"reml"`` or ``"ols"``, from several starts or from `start`."""
    if method == "ols":
        coef = least_squares(data)[0]
        fit, bounded = fit_exchangeable(residuals(data, coef), "ml", stopping, start)
        sandwich = data.kronecker_sum(expected_squares(data.loadings, fit.components))
        return ExchangeableFit(fit._replace(coef=coef, coef_covariance=sandwich), bounded)

    restricted = method == "reml"
    table = exact_table(data, restricted)
    if table is not None and table.solvable:
        return ExchangeableFit(fit_table(data, table, restricted, False, stopping))

    # Only the largest clusters can collapse: the others lie between them and the residual.
    largest = data.loadings[:, 0] == data.loadings[:, 0].max()
    collapsible = largest & (data.weights(restricted=True) < data.roots.shape[-1] - data.n_fixed)
    objective = Objective(data, restricted, bounded=False, collapsible=collapsible)
    first = moment_estimates(data, least_squares(data)[0]) if start is None else start
    fits = _climb_each(objective, [first], stopping)
    if not fits or (start is None and _slopes_conflict(data, fits[0])):
        rivals = [moment_estimates(data, coef) for coef in _one_sided_slopes(data)]
        fits += _climb_each(objective, rivals, stopping)
    if start is None and len(data.dof) > 2 and data.dof[data.loadings[:, 0] > 0].sum() < 25:
        # A few unequal clusters can have a second peak, at either extreme of the correlation.
        within = first[-1]
        extremes = (-0.9 / data.loadings[:, 0].max(), 3.0)
        fits += _climb_each(
            objective._replace(radius=0.2),
            [np.array([each * within, within]) for each in extremes],
            stopping,
        )
    if not fits:
        bounded_fit = fit_components(data, restricted, stopping)
        # Short steps, so as not to leap over a shallow maximum on the way to the collapse.
        fits = _climb_each(objective._replace(radius=0.2), [bounded_fit.components], stopping)
        if not fits:
            verdict = bounded_fit.verdict._replace(bounds=(0,))
            return ExchangeableFit(bounded_fit._replace(verdict=verdict), bounded=True)
    return ExchangeableFit(highest(fits))


def exact_fit(data: Strata) -> ComponentFit:
    """Return least squares with the moments of its singular residuals."""
    coef = least_squares(data)[0]
    squares = residuals(data, coef).scatter() / data.dof[:, None, None]
    components = expected_squares(np.linalg.pinv(data.loadings), squares)
    return ComponentFit(components, np.zeros(0), coef, np.zeros(0), -np.inf, Verdict())


def _climb_each(
    objective: Objective, starts: list[Array], stopping: Stopping
) -> list[ComponentFit]:
    """Return the interior maxima uphill of the starts, passing over any unbounded climb."""
    fits = []
    for start in starts:
        squares = expected_squares(objective.data.loadings, start)
        safe = is_positive_definite(squares - 1e-10 * start[-1])
        start = start if safe else inside(objective.data, start)
        try:
            fits.append(climb(objective, _alternate(objective, start, stopping.tol), stopping))
        except (NoMaximumError, np.linalg.LinAlgError):
            continue
    return fits


def _alternate(objective: Objective, components: Array, tol: float) -> Array:
    """Improve a start by alternating the slopes with the two closed-form covariance blocks.

    That takes equal clusters. With many of them it all but converges, at a fraction of the
    cost of Newton steps; it stops as soon as it slows down.
    """
    data, previous = objective.data, np.inf
    if len(data.dof) != len(components):
        return components
    contrasts = np.linalg.inv(data.loadings)
    for _ in range(10):
        at = data.evaluate(components, objective.restricted)
        squares = expected_squares(data.loadings, components)
        slopes = expected_squares(contrasts.T, at.squares - at.traces) @ squares
        gap = float(np.sqrt(abs(inner(slopes, slopes.mT) @ (1 / data.dof))))
        squares = squares + symmetrize(squares @ slopes) / data.dof[:, None, None]
        if gap > 0.1 * previous or not is_positive_definite(squares):
            break
        components = expected_squares(contrasts, squares)
        if np.isfinite(previous) and gap**2 < 0.3 * tol * previous:
            break
        previous = gap
    return components


def _slopes_conflict(data: Strata, fit: ComponentFit) -> bool:
    """Say whether a stratum would fit much better with slopes of its own.

    The likelihood can then peak near the between-cluster and the within-cluster slopes.
    """
    strata = Cholesky(expected_squares(data.loadings, fit.components))
    parts = data.separation
    missed = (parts.explained - parts.design @ fit.coef) @ strata.whitener.mT
    between = data.loadings[:, 0] > 0
    return any(
        (missed[side] ** 2).sum() > 0.25 * data.dof[side].sum() for side in (between, ~between)
    )


def _one_sided_slopes(data: Strata) -> list[Array]:
    """Return the coefficients that favour the between strata, and the within stratum."""
    between, r = data.loadings[:, 0] > 0, data.n_fixed
    slopes = []
    for side in (between, ~between):
        products = np.tensordot(np.where(side, 1.0, 1e-8), data.products, 1)
        slopes.append(np.linalg.solve(products[:, :r], products[:, r:]))
    return slopes


def precision_weighted(deviations: Array, means: Array, sizes: Array, components: Array) -> Array:
    """Multiply residuals by their cluster's inverse covariance.

    Each row is given as its deviation from its cluster's mean, that mean, and the size.
    """
    distinct, which = np.unique(sizes, return_inverse=True)
    between = Cholesky(components[1] + distinct[:, None, None] * components[0]).precision
    weighted = deviations @ Cholesky(components[1]).precision
    for index, precision in enumerate(between):
        weighted[which == index] += means[which == index] @ precision
    return np.asarray(weighted)


def conditional_shifts(means: Array, sizes: Array, components: Array) -> Array:
    """Return the expected error of one more row of each cluster, given its mean residual.

    Raises `numpy.linalg.LinAlgError` if the model allows no cluster that large.
    """
    Cholesky(components[1] + (sizes.max() + 1) * components[0])
    weighted = precision_weighted(0 * means, means, sizes, components)
    return np.asarray(sizes[:, None] * weighted @ components[0])
