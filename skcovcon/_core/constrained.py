"""Maximum likelihood under equality constraints: the search for the highest maximum."""

from typing import NamedTuple

import numpy as np

from .equations import NotFiniteError
from .gaussian import Likelihood, Sample
from .graph import GraphIterate
from .iterate import Iterate, Problem
from .linalg import Array, inner, is_singular, outer, with_data
from .model import Model, Restriction, assemble
from .newton import minimize
from .outcome import Convergence, InfeasibleError, NoMaximumError, Stopping
from .starts import feasible_start, positive_start, targets
from .structures import FIXED, Ties
from .valley import ValleyIterate

# Newton steps cost little more than scoring steps here, so they take over early.
_SCORING_RATE = 0.02
# A climb that takes longer than this is probably in a curved valley.
_STRAIGHT_STEPS = 15


class GaussianFit(NamedTuple):
    """Fitted means (k, p) and covariances (k, p, p)."""

    means: Array
    covariances: Array
    deviance: float
    n_parameters: int
    convergence: Convergence


class UnidentifiedError(ValueError):
    """Gaps in the data leave a parameter without information."""

    def __init__(self, group: int, first: int, second: int) -> None:
        super().__init__(f"Variables {first} and {second} are never observed together.")
        self.entry = (group, first, second)


def fit(
    model: Model, sample: Sample, stopping: Stopping, start: Array | None = None
) -> GaussianFit:
    """Maximise the likelihood, from several starts or from the feasible point `start`."""
    only_known_means = model.mean.size == 0 and len(model.restrictions) == 1
    if sample.complete and (only_known_means or not model.restrictions):
        return _closed_form(model, sample)
    if model.each_group is not None:
        return _fit_separately(model, model.each_group, sample, stopping, start)
    problem = Problem(model, sample)
    best, convergence = _search(problem, stopping, start)
    # Proportional means have spare parameters, which only the root tells from the others.
    n_parameters = model.mean.size if model.mean.linear else best.root.mean.width
    n_parameters += model.covariance.size
    n_parameters -= 0 if best.tangent is None else len(best.tangent.rows)
    result = GaussianFit(
        *model.space.unpack(model.snap(best.point)),
        best.likelihood.deviance,
        n_parameters,
        convergence._replace(violation=best.violation),
    )
    bounded = np.array([i for each in model.restrictions for i in each.nonnegative], dtype=int)
    negative = bounded[result.covariances.ravel()[bounded] < 0]
    if negative.size:
        return fit(_with_zeros(model, negative), sample, stopping)._replace(
            n_parameters=n_parameters
        )
    return result


def _closed_form(model: Model, sample: Sample) -> GaussianFit:
    means = (
        sample.means if model.mean.size else model.mean.entries(np.zeros(0)).reshape(model.space)
    )
    covariances = sample.covariances(means)
    if is_singular(covariances).any():
        raise NoMaximumError
    deviance = Likelihood(sample, means, covariances).deviance
    size = model.mean.size + model.covariance.size
    return GaussianFit(means.copy(), covariances, deviance, size, Convergence())


def _fit_separately(
    model: Model, single: Model, sample: Sample, stopping: Stopping, start: Array | None
) -> GaussianFit:
    starts: list[Array | None] = [None] * model.space.k
    if start is not None:
        means, covariances = model.space.unpack(start)
        starts = list(single.space.pack(means[:, None], covariances[:, None]))
    fits = [fit(single, sample.select(group), stopping, each) for group, each in enumerate(starts)]
    reports = [each.convergence for each in fits]
    return GaussianFit(
        np.concatenate([each.means for each in fits]),
        np.concatenate([each.covariances for each in fits]),
        sum(each.deviance for each in fits),
        sum(each.n_parameters for each in fits),
        min(reports, key=lambda report: (report.converged, not report.only_local, -report.n_iter)),
    )


def _with_zeros(model: Model, positions: Array) -> Model:
    pairs = model.space.pairs()
    zeros = Ties(np.where(np.isin(pairs, pairs.ravel()[positions]), FIXED, pairs))
    restrictions = [*model.restrictions, Restriction("a bound", "covariance", zeros)]
    return assemble(model.space, restrictions)


def _search(
    problem: Problem, stopping: Stopping, start: Array | None
) -> tuple[Iterate, Convergence]:
    """Climb from one start, and from the others unless the first result is conclusive."""
    model = problem.model
    if start is not None:
        return _climb(feasible_start(Iterate(problem, model.locate(start))), stopping)
    runs: list[tuple[Iterate, Convergence]] = []
    failures: list[ValueError] = []
    tried: list[Array] = []
    for means, covariances in targets(problem):
        try:
            iterate = positive_start(problem, means, covariances)
            if any(np.allclose(iterate.parameters, each, rtol=1e-6, atol=0) for each in tried):
                continue
            if not tried:
                _check_identified(iterate)
            tried.append(iterate.parameters)
            runs.append(_climb(feasible_start(iterate), stopping))
        except (InfeasibleError, NotFiniteError) as failure:
            failures.append(failure)
        except NoMaximumError as failure:
            # A collapse that only some starts find, or that rests on a few rows with
            # a rare pattern of gaps, leaves the interior maximum as the useful estimate.
            if problem.sample.complete and (model.restricts("mean") or model.space.p > 50):
                raise
            failures.append(failure)
        else:
            if len(runs) == 1 and runs[0][1].converged and _is_conclusive(runs[0][0]):
                break
    # An unfinished run wins only if it is clearly higher than every finished one.
    runs.sort(key=lambda run: run[0].value + (0 if run[1].converged else 1e-6 + run[0].noise))
    if not runs or not runs[0][1].converged:
        stalled = not runs or runs[0][1].n_iter < stopping.max_iter
        for equations in model.equations:
            if equations.left_domain and stalled:
                raise NotFiniteError(equations.name)
    if not runs:
        raise failures[0]
    unbounded = problem.sample.complete and any(
        isinstance(each, NoMaximumError) for each in failures
    )
    return runs[0][0], runs[0][1]._replace(only_local=unbounded)


def _climb(iterate: Iterate, stopping: Stopping) -> tuple[Iterate, Convergence]:
    first = stopping._replace(max_iter=min(stopping.max_iter, _STRAIGHT_STEPS))
    with np.errstate(over="ignore", invalid="ignore"):  # A wild trial step is just rejected.
        iterate, convergence = minimize(GraphIterate.adopt(iterate), first, _SCORING_RATE)
        spent = convergence.n_iter
        if not (convergence.converged or iterate.collapsed or spent == stopping.max_iter):
            curved: Iterate = ValleyIterate(iterate.problem, iterate.parameters, iterate.origin)
            rest = stopping._replace(max_iter=stopping.max_iter - spent)
            iterate, convergence = minimize(curved, rest, _SCORING_RATE)
            convergence = convergence._replace(n_iter=spent + convergence.n_iter)
    if iterate.collapsed and not convergence.converged:
        raise NoMaximumError
    return iterate, convergence


def _is_conclusive(iterate: Iterate) -> bool:
    """Say whether the data are plentiful and fit as well as sampling error allows.

    Rival maxima arise from few rows or from a false model, and both show here.
    """
    sample, p = iterate.problem.sample, iterate.model.space.p
    likelihood, weights = iterate.likelihood, np.maximum(sample.weights, 1.0)
    off_center = inner(likelihood.factor.precision, likelihood.spread - sample.scatter)
    misfit = sample.by_group(inner(likelihood.misfit, likelihood.misfit) / weights + 2 * off_center)
    allowed = sample.by_group(2.0 * p * (p + 3) + 0.25 * weights)
    plentiful = sample.counts.sum() * p >= 10 * iterate.model.covariance.size
    # A group whose mean is a standard deviation off may prefer a maximum of its own.
    centered = sample.by_group(off_center) <= 0.25 * sample.by_group(sample.counts)
    return bool(plentiful and (misfit <= allowed).all() and centered.all())


def _check_identified(iterate: Iterate) -> None:
    """Refuse a parameter that touches only pairs of variables never observed together."""
    sample, space = iterate.problem.sample, iterate.model.space
    if sample.complete:
        return
    together = sample.by_group(outer(sample.observed).astype(float)) > 0
    seen = space.pack(np.einsum("gii->gi", together), together)
    touched = with_data(iterate.jacobian.matrix, np.abs(iterate.jacobian.matrix.data))
    blind = seen @ touched == 0
    if iterate.model.equations:
        blind &= ~iterate.linearization.gradients(iterate.linearization.slopes).any(axis=0)
    lost = space.unpack(touched @ blind)
    if lost[1].any():
        raise UnidentifiedError(*np.argwhere(lost[1])[0])
    if lost[0].any():
        group, variable = np.argwhere(lost[0])[0]
        raise UnidentifiedError(group, variable, variable)
