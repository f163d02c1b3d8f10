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
    is_positive_definite,
    norm,
    outer,
)
from ..outcome import InfeasibleError
from .iterate import COLLAPSE, Iterate, Problem
from .tangent import Tangent

# No step toward feasibility shrinks any variance to less than this share of itself.
_KEEP = 0.3
# No more groups than this get a start of their own.
_MOST_GROUPS = 12
_NOT_DEFINITE = "they allow no positive definite covariance matrix"


def positive_variances(covariances: Array) -> Array:
    """Return the (k, p) variances, borrowing from other groups or columns for a zero."""
    variances = diagonal(covariances)
    pooled = variances.mean(axis=0)
    pooled = np.where(pooled > 0, pooled, pooled.max() or 1.0)
    return np.where(variances > 0, variances, pooled)


def regular_moments(sample: Sample) -> tuple[Array, Array]:
    """Return means and safely positive definite covariances near the sample's."""
    means = sample.available_means()
    covariances = sample.covariances(means)
    return means, 0.9 * covariances + 0.1 * diagonal_matrix(positive_variances(covariances))


def targets(problem: Problem) -> Iterator[tuple[Array, Array]]:
    """Yield means and covariances to start near, the sample's own first.

    The set does not depend on the order of the groups.
    """
    model, sample = problem.model, problem.sample

    def about(means: Array) -> tuple[Array, Array]:
        if model.restricts("mean"):
            located = model.mean.locate(means.ravel(), np.ones(means.size))
            means = model.mean.entries(located).reshape(means.shape)
        return means, sample.covariances(means)

    means, covariances = about(sample.available_means())
    yield means, covariances
    if model.restricts("mean"):
        yield from map(about, _rival_means(problem))
    if model.restricts("covariance") or model.equations:
        yield from ((means, each) for each in _rival_covariances(problem, covariances))


def _rival_means(problem: Problem) -> Iterator[Array]:
    model, (k, p) = problem.model, problem.model.space
    means, covariances = regular_moments(problem.sample)
    variances = diagonal(covariances)
    # A group that gets its own mean keeps a small covariance, and so holds on to it.
    # Large and tight groups gain the most by that.
    gains = problem.counts * np.log1p((means.var(axis=0) + variances.mean(axis=0)) / variances).sum(
        axis=1
    )
    for mean in means[np.argsort(-gains)[:_MOST_GROUPS]] if k > 1 else ():
        yield np.tile(mean, (k, 1))
        if not model.mean.linear and mean.any():
            yield np.outer(means @ mean / (mean @ mean), mean)
    # An equation of the means may have no slope at the sample's, as at zero.
    for signs in (np.ones(p), -np.ones(p), (-1.0) ** np.arange(p)) if model.equations else ():
        yield means + signs * np.sqrt(variances) / 2


def _rival_covariances(problem: Problem, covariances: Array) -> Iterator[Array]:
    k, p = problem.model.space
    variances = positive_variances(covariances)
    yield diagonal_matrix(variances)
    yield diagonal_matrix(np.full((k, p), variances.mean()))
    for covariance in covariances if 1 < k <= _MOST_GROUPS else ():
        yield np.tile(covariance, (k, 1, 1))
    if p <= 50:
        # Maxima multiply when the sample is singular, and small problems are cheap.
        count = 12 if p <= 12 and problem.sample.complete and problem.may_be_unbounded else 2
        generic = np.random.default_rng(0).standard_normal((count, p, 2))
        alternating = outer((-1.0) ** np.arange(p))
        for pattern in (np.ones((p, p)), alternating, *correlation(generic @ generic.mT)):
            yield (0.8 * pattern + 0.2 * np.eye(p)) * outer(np.sqrt(variances))


def positive_start(problem: Problem, means: Array, covariances: Array) -> Iterate:
    """Return a positive definite point of the parametrisation, near the given moments."""
    model = problem.model
    ridge = diagonal_matrix(positive_variances(covariances))
    best = None
    # Beginning close to a singular target reveals a mean that makes the likelihood unbounded.
    close = not diagonal(covariances).all() or (
        model.restricts("mean") and problem.may_be_unbounded
    )
    for share in (1e-6 * close, 0.1, 0.5, 1.0):
        parameters = model.locate(
            model.space.pack(means, covariances + share * (ridge - covariances))
        )
        try:
            trial = Iterate(problem, parameters)
        except np.linalg.LinAlgError:
            continue
        if trial.factor.condition < 100 * model.space.p and best is None and share == 0:
            return trial
        if best is not None and trial.value >= best.value:
            break
        if trial.factor.condition < COLLAPSE:
            best = trial
    return best or Iterate(problem, _remove_ridge(problem, parameters, ridge))


def _remove_ridge(problem: Problem, parameters: Array, ridge: Array) -> Array:
    """Find a positive definite member by adding a ridge, then trading it for parameters.

    Each round removes as much of the ridge as it safely can, then steps toward the
    interior. If no member exists, the matrix is squeezed to singularity instead.
    """
    model = problem.model

    def covariances() -> Array:
        return model.space.unpack(model.point(parameters))[1]

    lowest = np.linalg.eigvalsh(Cholesky(ridge).whiten(covariances())).min()
    ridge = ridge * 2 * max(1.0, -lowest)
    for _ in range(150):
        padded = covariances() + ridge
        if not is_positive_definite(padded) or Cholesky(padded).condition > COLLAPSE:
            break
        step, length = _imitate(problem, parameters, padded, ridge, removed=ridge)
        parameters, ridge = parameters + length * step, (1 - length) * ridge
        if length == 1:
            return parameters
        padded = covariances() + ridge
        step, length = _imitate(problem, parameters, padded, padded, removed=0 * ridge)
        parameters = parameters + length / 2 * step
    raise InfeasibleError(_NOT_DEFINITE)


def _imitate(
    problem: Problem, parameters: Array, covariances: Array, wanted: Array, removed: Array
) -> tuple[Array, float]:
    """Return the step that best adds `wanted`, and the share that is safe if `removed` goes."""
    space, factor = problem.model.space, Cholesky(covariances)
    jacobian = problem.model.jacobian(parameters)
    root = problem.root(jacobian, factor)
    weighted = problem.weights[:, None, None] * (factor.precision @ wanted @ factor.precision)
    step = root.apply(root.pull(jacobian.transposed @ space.pack(np.zeros(space), weighted)))
    change = space.unpack(jacobian.matrix @ step)[1] - removed
    shrinkage = -float(np.linalg.eigvalsh(factor.whiten(change)).min())
    return step, (1 - _KEEP) / max(shrinkage, 1 - _KEEP)


def feasible_start(iterate: Iterate) -> Iterate:
    """Move onto the equations by damped Gauss-Newton steps in the Fisher metric.

    Redundant equations look independent, with small slopes, until they hold. So weak
    combinations are ignored at first, and taken up only when the strong ones are met.
    """
    if not iterate.model.equations:
        return iterate
    caution = 0.3
    for _ in range(300):
        linearization, violation = iterate.linearization, iterate.violation
        if iterate.factor.condition > COLLAPSE or not np.isfinite(violation):
            break
        if violation <= iterate.slack:
            polished = iterate.moved(0 * iterate.parameters) or iterate
            return Iterate(iterate.problem, polished.parameters)
        size = norm(linearization.residuals)
        combinations = linearization.independent(caution * min(np.sqrt(size), 1.0))
        moved = None
        if norm(combinations @ linearization.residuals) > 0.3 * size or caution < 1e-6:
            moved = _approach(iterate, combinations)
        if moved is None and caution < 1e-6:
            if iterate.shrinkage > 1e6:
                break
            raise InfeasibleError(
                "they contradict each other, or no search led to a solution "
                f"(relative violation {violation:.3g})"
            )
        caution = caution / 5 if moved is None else min(2 * caution, 0.3)
        iterate = moved or iterate
    raise InfeasibleError(_NOT_DEFINITE)


def _approach(iterate: Iterate, combinations: Array) -> Iterate | None:
    """Take the longest safe fraction of a Gauss-Newton step that reduces the violation."""
    linearization = iterate.linearization
    tangent = Tangent(iterate.root, linearization, combinations)
    step = iterate.root.apply(tangent.correction(linearization.residuals))
    size = norm(linearization.residuals)
    promised = norm(combinations @ linearization.residuals) ** 2 / size
    if promised < 1e-6 * size:
        return None
    for length in 0.5 ** np.arange(40):
        parameters = iterate.parameters + length * step
        point = iterate.model.point(parameters)
        covariances = iterate.model.space.unpack(point)[1]
        if (
            is_positive_definite(covariances - _KEEP * iterate.covariances)
            and norm(linearization.at(point)) < size - 0.1 * length * promised
        ):
            return iterate.at(parameters)
    return None
