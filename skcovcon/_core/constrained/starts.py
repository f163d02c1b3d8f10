"""Deterministic starting points that are positive definite and meet the constraints."""

from collections.abc import Iterator

import numpy as np

from ..gaussian import Sample
from ..linalg import (
    Array,
    Cholesky,
    correlation,
    diagonal,
    diagonal_matrix,
    generic,
    is_positive_definite,
    norm,
    outer,
)
from ..outcome import InfeasibleError
from .steps.iterate import COLLAPSE, Iterate
from .steps.problem import Problem
from .steps.tangent import Tangent

# No step toward feasibility shrinks any variance to less than this share of itself.
_KEEP = 0.3
# No more groups than this get a start of their own.
_MOST_GROUPS = 12
# Up to this many variables, climbs are cheap enough to try correlated starts as well.
FEW_VARIABLES = 50
# Maxima multiply when the sample is singular, so up to this many variables get as many
# generic starts. Other samples get two.
_SINGULAR_STARTS = 12
# A correlated start has this share of a singular pattern, and the rest is independent.
_PATTERN_SHARE = 0.8
# The shares by which a target is shrunk toward its diagonal, until that no longer helps.
_SHRINKAGES = (0.1, 0.5, 1.0)
# Beginning this close to a singular target reveals a mean that makes the likelihood unbounded.
_CLOSE = 1e-6
# A start needs no shrinking if its variance inflation is below this, for each variable.
_WELL_CONDITIONED = 100
# Each round removes up to 70% of a ridge or a violation, so these outlast the digits of a float.
_RIDGE_ROUNDS, _FEASIBILITY_ROUNDS, _HALVINGS = 150, 300, 40
# Equations whose slope is below this share are ignored at first; the share falls to the second.
_MOST_CAUTION, _LEAST_CAUTION = 0.3, 1e-6
# It falls by this factor after a failure. A step succeeds if that share of its promise comes true.
_BOLDER, _ARMIJO = 5, 0.1
# A search for feasibility that shrank a variance by this factor is stuck at a singular matrix.
_SQUEEZED = 1e6
_NOT_DEFINITE = "they allow no positive definite covariance matrix"

Target = tuple[Array, Array]


def positive_variances(covariances: Array) -> Array:
    """Return the (..., k, p) variances, borrowing from other groups or columns for a zero."""
    variances = diagonal(covariances)
    if variances.min() > 0:
        return variances
    pooled = variances.mean(axis=-2, keepdims=True)
    largest = pooled.max(axis=-1, keepdims=True)
    pooled = np.where(pooled > 0, pooled, np.where(largest > 0, largest, 1.0))
    return np.where(variances > 0, variances, pooled)


def regular_moments(sample: Sample) -> Target:
    """Return means and safely positive definite covariances near the sample's."""
    means = sample.available_means()
    return means, _regular(sample.covariances(means))


def _regular(covariances: Array) -> Array:
    ridge, share = diagonal_matrix(positive_variances(covariances)), _SHRINKAGES[0]
    return np.asarray((1 - share) * covariances + share * ridge)


def targets(problem: Problem) -> Iterator[Target]:
    """Yield means and covariances to start near, the sample's own first.

    The set does not depend on the order of the groups. A stack of samples gets stacks.
    """
    model, sample = problem.model, problem.sample

    def about(means: Array) -> Target:
        if model.restricts("mean"):
            flat = means.reshape(*means.shape[:-2], -1)
            located = model.mean.locate(flat, np.ones_like(flat))
            means = model.mean.entries(located).reshape(means.shape)
        return means, sample.covariances(means)

    means, covariances = about(sample.available_means())
    yield means, covariances
    if model.restricts("mean") and model.mean.size:
        yield from map(about, _rival_means(problem))
    if model.covariance.multimodal:
        return
    if model.restricts("covariance") or model.equations:
        yield from ((means, each) for each in rival_covariances(problem, covariances))
    elif not sample.complete:  # Gaps can leave the sign of a correlation open.
        yield from ((means, each) for each in correlated(covariances, 0))


def own_starts(problem: Problem) -> Iterator[Array]:
    """Yield the parameters that a multimodal structure offers as starts, in place of targets."""
    model = problem.model
    if not model.covariance.multimodal:
        return
    means, covariances = next(targets(problem))
    cholesky = Cholesky(covariances, strict=False)
    unusable = np.isinf(cholesky.log_determinant) | (cholesky.inflation > _SQUEEZED)
    covariances = np.where(unusable[..., None, None], _regular(covariances), covariances)
    flat = means.reshape(*means.shape[:-2], -1)
    located = model.mean.locate(flat, np.ones_like(flat))
    for each in model.covariance.rivals(covariances.reshape(*flat.shape[:-1], -1)):
        yield np.concatenate([located, each], axis=-1)


def _rival_means(problem: Problem) -> Iterator[Array]:
    model, (k, p) = problem.model, problem.model.space
    means, covariances = regular_moments(problem.sample)
    variances = diagonal(covariances)
    # A group that gets its own mean keeps a small covariance, and so holds on to it.
    # Large and tight groups gain the most by that.
    spread = means.var(axis=-2, keepdims=True) + variances.mean(axis=-2, keepdims=True)
    gains = problem.counts * np.log1p(spread / variances).sum(axis=-1)
    ranked = np.take_along_axis(means, np.argsort(-gains)[..., None], axis=-2)
    for rank in range(min(k, _MOST_GROUPS)) if k > 1 else ():
        mean = ranked[..., rank : rank + 1, :]
        yield np.repeat(mean, k, axis=-2)
        if not model.mean.linear and mean.any(axis=-1).all():
            yield means @ mean.mT / (mean @ mean.mT) * mean
    # An equation of the means may have no slope at the sample's, as at zero.
    for signs in (np.ones(p), -np.ones(p), (-1.0) ** np.arange(p)) if model.equations else ():
        yield means + signs * np.sqrt(variances) / 2


def rival_covariances(problem: Problem, covariances: Array) -> Iterator[Array]:
    """Yield covariances of about this size: diagonal, spherical, one group's, and correlated."""
    k, p = problem.model.space
    variances = positive_variances(covariances)
    yield diagonal_matrix(variances)
    yield diagonal_matrix(variances.mean(axis=(-2, -1), keepdims=True) * np.ones((k, p)))
    for group in range(k) if 1 < k <= _MOST_GROUPS else ():
        yield np.repeat(covariances[..., group : group + 1, :, :], k, axis=-3)
    small = p <= _SINGULAR_STARTS and problem.sample.complete
    singular = small and problem.may_be_unbounded().any()
    yield from correlated(covariances, _SINGULAR_STARTS if singular else 2)


def correlated(covariances: Array, n_generic: int) -> Iterator[Array]:
    """Yield these variances with strong correlations: positive, alternating, and generic."""
    p = covariances.shape[-1]
    if p <= FEW_VARIABLES:
        scales, loadings = outer(np.sqrt(positive_variances(covariances))), generic(n_generic, p, 2)
        alternating = outer((-1.0) ** np.arange(p))
        for pattern in (np.ones((p, p)), alternating, *correlation(loadings @ loadings.mT)):
            yield (_PATTERN_SHARE * pattern + (1 - _PATTERN_SHARE) * np.eye(p)) * scales


def positive_starts(problem: Problem, means: Array, covariances: Array) -> Iterate:
    """Return positive definite points of the parametrisation, near a stack of moments.

    The value is infinite where none is found.
    """
    model = problem.model

    def ridge() -> Array:
        return diagonal_matrix(positive_variances(covariances))

    def shrunk(share: Array | float) -> Iterate:
        near = (
            covariances + share * (ridge() - covariances)
            if np.count_nonzero(share)
            else covariances
        )
        with np.errstate(all="ignore"):
            return Iterate(problem, model.locate(model.space.pack(means, near)))

    close = diagonal(covariances).min(axis=(1, 2)) <= 0
    if model.restricts("mean"):
        close = close | problem.may_be_unbounded()
    best = shrunk(np.where(close, _CLOSE, 0.0)[:, None, None, None])
    found = np.isfinite(best.value) & (best.condition < COLLAPSE)
    searching = close | ~found | (best.condition >= _WELL_CONDITIONED * model.space.p)
    for share in _SHRINKAGES:
        if not searching.any():
            return best
        trial = shrunk(share)
        valid = np.isfinite(trial.value)
        searching &= ~(found & valid & (trial.value >= best.value))
        better = searching & valid & (trial.condition < COLLAPSE)
        if better.any():
            best, found = best.updated(better, trial.take(better)), found | better
    if found.all():
        return best
    parameters = best.parameters.copy()
    for row in np.flatnonzero(~found)[:, None]:
        parameters[row] = _remove_ridge(problem, trial.parameters[row], ridge()[row])
    return Iterate(problem, parameters)


def _remove_ridge(problem: Problem, parameters: Array, ridge: Array) -> Array:
    """Find a positive definite member by adding a ridge, then trading it for parameters.

    Each round removes as much of the ridge as it safely can, then steps toward the
    interior. If no member exists, the matrix is squeezed to singularity, and NaN is returned.
    """

    def covariances() -> Array:
        return problem.model.moments(parameters)[1]

    if not np.isfinite(covariances()).all():
        return np.full_like(parameters, np.nan)
    lowest = np.linalg.eigvalsh(Cholesky(ridge).whiten(covariances())).min()
    ridge = ridge * 2 * max(1.0, -lowest)
    for _ in range(_RIDGE_ROUNDS):
        padded = covariances() + ridge
        if not is_positive_definite(padded) or Cholesky(padded).condition > COLLAPSE:
            break
        step, length = _imitate(problem, parameters, padded, ridge, removed=ridge)
        parameters, ridge = parameters + length * step, (1 - length) * ridge
        if length == 1:
            return parameters
        padded = covariances() + ridge
        if not is_positive_definite(padded):
            break
        step, length = _imitate(problem, parameters, padded, padded, removed=0 * ridge)
        parameters = parameters + length / 2 * step
    return np.full_like(parameters, np.nan)


def _imitate(
    problem: Problem, parameters: Array, covariances: Array, wanted: Array, removed: Array
) -> tuple[Array, float]:
    """Return the step that best adds `wanted`, and the share that is safe if `removed` goes."""
    cholesky, jacobian = Cholesky(covariances), problem.jacobian(parameters)
    metric = problem.metric(jacobian, cholesky)
    weighted = problem.weights[:, None, None] * (cholesky.precision @ wanted @ cholesky.precision)
    step = metric.step(metric.whiten(jacobian.gradient(np.zeros(wanted.shape[:-1]), weighted)))
    change = jacobian.change(step)[1] - removed
    shrinkage = -float(np.linalg.eigvalsh(cholesky.whiten(change)).min())
    return step, (1 - _KEEP) / max(shrinkage, 1 - _KEEP)


def feasible_starts(iterate: Iterate) -> tuple[Iterate, list[InfeasibleError]]:
    """Move points onto the equations. Those that fail get an infinite value, and an error."""
    valid = np.isfinite(iterate.value)
    failures = [] if valid.all() else [InfeasibleError(_NOT_DEFINITE)]
    if not (iterate.model.equations and valid.any()):
        return iterate, failures
    parameters, rows = iterate.parameters.copy(), np.flatnonzero(valid)
    definite = iterate if valid.all() else iterate.take(valid)
    with np.errstate(all="ignore"):
        pending = np.flatnonzero(~(definite.violation <= definite.slack))
        for row in pending[:, None]:
            try:
                parameters[rows[row]] = _meet_equations(definite.take(row))
            except InfeasibleError as failure:
                parameters[rows[row]] = np.nan
                failures.append(failure)
    return Iterate(iterate.problem, parameters) if pending.size else iterate, failures


def with_mirror_images(iterate: Iterate) -> Iterate:
    """Follow the points by those with the other sign of parameters that cannot change theirs."""
    bounds = iterate.model.bounds
    if bounds is None or not bounds.mirrored.any():
        return iterate
    images = iterate.parameters.copy()
    images[:, bounds.parameters[bounds.mirrored]] *= -1
    return iterate.join([feasible_starts(Iterate(iterate.problem, images))[0]])


def _meet_equations(iterate: Iterate) -> Array:
    """Return one problem's parameters after damped Gauss-Newton steps in the Fisher metric.

    Redundant equations look independent, with small slopes, until they hold. So weak
    combinations are ignored at first, and taken up only when the strong ones are met.
    """
    caution = _MOST_CAUTION
    for _ in range(_FEASIBILITY_ROUNDS):
        linearization, violation = iterate.linearization, iterate.violation[0]
        if iterate.condition[0] > COLLAPSE or not np.isfinite(violation):
            break
        if violation <= iterate.slack[0]:
            polished = iterate.moved(np.zeros_like(iterate.parameters))
            return (polished if np.isfinite(polished.value[0]) else iterate).parameters
        size = norm(linearization.residuals)
        combinations = linearization.independent(caution * min(np.sqrt(size), 1.0))
        addressed = norm(combinations @ linearization.residuals[0]) > _MOST_CAUTION * size
        last_resort = caution < _LEAST_CAUTION
        moved = _approach(iterate, combinations) if addressed or last_resort else None
        if moved is None and last_resort:
            if iterate.shrinkage[0] > _SQUEEZED:
                break
            raise InfeasibleError(
                "they contradict each other, or no search led to a solution "
                f"(relative violation {violation:.3g})"
            )
        caution = caution / _BOLDER if moved is None else min(2 * caution, _MOST_CAUTION)
        iterate = moved or iterate
    raise InfeasibleError(_NOT_DEFINITE)


def _approach(iterate: Iterate, combinations: Array) -> Iterate | None:
    """Take the longest safe fraction of a Gauss-Newton step that reduces the violation."""
    linearization, model = iterate.linearization, iterate.model
    size = norm(linearization.residuals)
    promised = norm(combinations @ linearization.residuals[0]) ** 2 / size
    if promised < _LEAST_CAUTION * size:
        return None
    metric = iterate.metric
    if model.bounds is not None:  # The likelihood's slope must not hold a parameter here.
        metric = iterate.problem.metric(iterate.jacobian, iterate.cholesky)
    tangent = Tangent(metric, linearization, combinations)
    step = metric.step(tangent.correction(linearization.residuals))
    for length in 0.5 ** np.arange(_HALVINGS):
        parameters = iterate.clipped(iterate.parameters + length * step)
        points = model.point(parameters)
        safe = is_positive_definite(model.space.unpack(points)[1] - _KEEP * iterate.covariances)
        if safe and norm(linearization.at(points)) < size - _ARMIJO * length * promised:
            return iterate.at(parameters)
    return None
