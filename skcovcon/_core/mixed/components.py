"""Maximum likelihood for variance components. The predictors must be orthonormal."""

from typing import NamedTuple

import numpy as np

from ..linalg import EPSILON, Array, Cholesky, from_spectrum, is_singular, symmetrize
from ..newton_single import minimize
from ..outcome import NoMaximumError, Stopping, Verdict
from .anova import Anova
from .cone import ConePoint, Frame, Objective
from .data import MixedData, expected_squares, least_squares, residuals, with_responses
from .strata import Strata

# A Newton step costs several evaluations here, so scoring lasts while it does well.
_SCORING_RATE = 0.25
# With fewer degrees of freedom than this for a term, a second maximum is a real risk.
_FEW_LEVELS = 25


class ComponentFit(NamedTuple):
    """Fitted components (terms, p, p) with their ranks, and coefficients (n_fixed, p)."""

    components: Array
    ranks: Array
    coef: Array
    coef_covariance: Array
    deviance: float
    verdict: Verdict


def exact_table(data: MixedData, restricted: bool) -> Anova | None:
    """Return the table of mean squares, if they carry the whole likelihood."""
    if isinstance(data, Strata) and data.separable:
        return Anova(data.loadings, data.weights(restricted))
    return None


def fit_components(
    data: MixedData, restricted: bool, stopping: Stopping, start: Array | None = None
) -> ComponentFit:
    """Fit positive semidefinite components, by the Löwner order where that is exact."""
    table = exact_table(data, restricted)
    if isinstance(data, Strata) and table is not None and table.ordered:
        return fit_table(data, table, restricted, True, stopping)
    objective = Objective(data, restricted, bounded=True)
    if start is not None:
        return climb(objective, inside(data, start), stopping)
    start = moment_estimates(data, least_squares(data)[0])
    fits = [climb(objective, inside(data, start), stopping)]
    if table is None and _fewest_levels(data) < _FEW_LEVELS:
        spread = fits[0].components.sum(axis=0)
        for share in (3.0, 0.0):
            rival = np.concatenate([np.tile(share * spread, (len(start) - 1, 1, 1)), [spread]])
            fits.append(climb(objective, inside(data, rival), stopping))
    return highest(fits)


def _fewest_levels(data: MixedData) -> float:
    """Return the least number of degrees of freedom that bear on any one term."""
    return float((data.dof @ (data.loadings > 0)).min())


def highest(fits: list[ComponentFit]) -> ComponentFit:
    """Return the best fit; a later or unfinished one must be better beyond rounding."""
    losses = [fit.deviance + 1e-6 * (not fit.verdict.converged) for fit in fits]
    return fits[int(np.argmax(np.array(losses) <= min(losses) + 1e-8))]


def fit_table(
    data: Strata, table: Anova, restricted: bool, bounded: bool, stopping: Stopping
) -> ComponentFit:
    """Fit from the mean squares of separable strata."""
    fit = table.fit(data.separation.residual, bounded, stopping)
    covariance = data.kronecker_sum(expected_squares(data.loadings, fit.components))
    coef = least_squares(data)[0]
    verdict = fit.verdict._replace(bounds=_deficient(fit.ranks, coef.shape[1]))
    return ComponentFit(fit.components, fit.ranks, coef, covariance, float(fit.deviance), verdict)


def moment_estimates(data: MixedData, coef: Array) -> Array:
    """Equate the mean squares of the residuals under `coef` to their expectations."""
    scatter = residuals(data, coef).scatter()
    squares = scatter / data.dof[:, None, None]
    weights = np.sqrt(data.dof) / data.loadings.sum(axis=1)
    components = expected_squares(
        np.linalg.pinv(weights[:, None] * data.loadings) * weights, squares
    )
    pure = np.flatnonzero(~data.loadings[:, :-1].any(axis=1))
    for residual in (*squares[pure], scatter.sum(axis=0) / data.n_rows):
        if not is_singular(residual):
            components[-1] = residual
            return components
    raise NoMaximumError


def inside(data: MixedData, components: Array) -> Array:
    """Raise the random terms to be safely positive definite."""
    residual = Cholesky(components[-1])
    values, vectors = np.linalg.eigh(residual.whiten(components[:-1]))
    floor = 0.05 / data.loadings[:, :-1].max(axis=0)[:, None]
    raised = from_spectrum(np.maximum(values, floor), residual.lower @ vectors)
    return np.concatenate([raised, components[-1:]])


def _ascend(point: ConePoint, stopping: Stopping) -> tuple[ConePoint, Verdict]:
    """Run Newton's method, again whenever it has stopped on the wrong part of the boundary."""
    spent = 0
    while True:
        remaining = stopping._replace(max_iter=stopping.max_iter - spent)
        point, verdict = minimize(point, remaining, _SCORING_RATE, point.objective.radius)
        spent = min(spent + verdict.n_iter, stopping.max_iter)
        inward = point.released() if verdict.converged else None
        if inward is None:
            return point, verdict._replace(n_iter=spent)
        point = inward


def climb(objective: Objective, start: Array, stopping: Stopping) -> ComponentFit:
    """Find the maximum that lies uphill of `start`."""
    data, residual = objective.data, Cholesky(start[-1])
    rough = least_squares(data)[0]
    whitened = objective._replace(data=with_responses(data, rough, residual.whitener))
    try:
        top, verdict = _ascend(ConePoint(whitened, symmetrize(residual.whiten(start))), stopping)
    except np.linalg.LinAlgError:  # The start was valid, so rounding has taken over.
        raise NoMaximumError from None
    if (top.collapsed or top.condition > 1e10) and not verdict.converged:
        raise NoMaximumError
    components, ranks = top.cleaned()
    coloring = np.kron(np.eye(data.n_fixed), residual.lower)
    dof = data.n_rows - data.n_fixed if objective.restricted else data.n_rows
    return ComponentFit(
        residual.color(components),
        ranks,
        rough + top.evaluation.coef @ residual.lower.T,
        coloring @ top.evaluation.coef_covariance @ coloring.T,
        top.value + dof * float(residual.log_determinant),
        verdict._replace(bounds=_deficient(ranks, len(residual.lower))),
    )


def _deficient(ranks: Array, p: int) -> tuple[int, ...]:
    return tuple(np.flatnonzero(ranks < p).tolist())


def error_directions(data: MixedData, components: Array, restricted: bool) -> Array:
    """Return independent changes (m, terms, p, p) whose squares sum to the covariance.

    The expected information is minus the derivative of the gradient's trace part. It is
    taken along semidefinite directions, so it exists on the boundary too.
    """
    residual = Cholesky(components[-1])
    data = with_responses(data, least_squares(data)[0], residual.whitener)
    components = symmetrize(residual.whiten(components))
    frame = Frame(data, components)
    # Row (i, j) has the coordinates of (e_i + e_j)(e_i + e_j)', and row (i, i) of e_i e_i'.
    ends = np.eye(frame.p, dtype=bool)[frame.rows] | np.eye(frame.p, dtype=bool)[frame.columns]
    directions = np.kron(np.eye(len(components)), ends[:, frame.rows] & ends[:, frame.columns])

    def traces(coordinates: Array) -> Array:
        return frame.rotate(
            data.evaluate(components + frame.change(coordinates), restricted).traces
        )

    # The step balances truncation against rounding, which grows with the largest component.
    step = max(1e-4, (EPSILON * frame.strata.matrices.max() * data.n_rows) ** (1 / 3))
    center = traces(0 * directions[0])
    slopes = [3 * center - 4 * traces(step * each) + traces(2 * step * each) for each in directions]
    information = symmetrize(np.linalg.solve(directions, np.array(slopes) / (2 * step)))
    values, vectors = np.linalg.eigh(information)
    if values[0] < 1e-7 * values[-1]:
        raise ValueError("The design cannot tell the variance components apart.")
    return residual.color(frame.change((vectors * np.sqrt(2 / values)).T))
