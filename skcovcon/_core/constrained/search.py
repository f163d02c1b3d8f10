"""The search for the highest maximum of a constrained likelihood."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ..equations import NotFiniteError
from ..linalg import Array, correlation, diagonal, inner, outer, with_data
from ..newton_single import minimize
from ..outcome import InfeasibleError, NoMaximumError, Stopping, Verdict
from .graph import GraphIterate
from .iterate import Iterate, Problem
from .starts import feasible_start, positive_start, targets
from .valley import ValleyIterate

# Newton steps cost little more than scoring steps here, so they take over early.
_SCORING_RATE = 0.02
# A climb that takes longer than this is probably in a curved valley.
_STRAIGHT_STEPS = 15


class UnidentifiedError(ValueError):
    """Gaps in the data, or a group of one row under REML, leave a parameter without information."""

    def __init__(self, group: int, first: int, second: int) -> None:
        super().__init__(f"Variables {first} and {second} are never observed together.")
        self.entry = (group, first, second)


Run = tuple[Iterate, Verdict]


def _loss(run: Run) -> float:
    """Rank runs; an unfinished one wins only if it is clearly higher than every finished one."""
    iterate, verdict = run
    return iterate.value + (0 if verdict.converged else 1e-6 + iterate.noise)


def search(problem: Problem, stopping: Stopping, start: Array | None) -> Run:
    """Climb from one start, and from the others unless the first result is conclusive."""
    model = problem.model
    if start is not None:
        return _climb(feasible_start(Iterate(problem, model.locate(start))), stopping)
    runs: list[Run] = []
    failures: list[ValueError] = []
    tried: list[Array] = []
    for means, covariances in chain(targets(problem), _crossovers(problem, runs)):
        try:
            iterate = positive_start(problem, means, covariances)
            if any(np.allclose(iterate.parameters, each, rtol=1e-12, atol=0) for each in tried):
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
            if _is_settled(runs, stopping):
                break
    best = min(runs, key=_loss, default=None)
    if best is None or not (best[1].converged or best[1].n_iter == stopping.max_iter):
        for equations in model.equations:
            if equations.left_domain:
                raise NotFiniteError(equations.name)
    if best is None:
        raise failures[0]
    collapsed = any(isinstance(each, NoMaximumError) for each in failures)
    return best[0], best[1]._replace(only_local=collapsed and problem.sample.complete)


def _crossovers(problem: Problem, runs: list[Run]) -> Iterator[tuple[Array, Array]]:
    """Yield the best common mean so far, with a few variables moved to one group's means.

    When a pattern leaves variables independent, each may side with a different group.
    """
    model, sample = problem.model, problem.sample
    k, p = model.space
    if k == 1 or k * p > 200 or "mean" not in model.ties or not model.restricts("covariance"):
        return
    own = sample.available_means()
    deviations = np.sqrt(diagonal(sample.covariances(own)))
    before = np.inf
    while runs and (best := min(runs, key=_loss)[0]).value < before - 1e-6:
        before = best.value
        linked = np.abs(correlation(best.covariances)).max(axis=0) > 0.7
        for variables in np.unique(np.vstack([np.eye(p, dtype=bool), linked]), axis=0):
            for group in range(k):
                if (np.abs(best.means[group] - own[group]) > deviations[group])[variables].any():
                    means = np.where(variables, own[group], best.means)
                    covariances = sample.covariances(means)
                    if positive_start(problem, means, covariances).value < best.value + 1:
                        yield means, covariances


def _climb(iterate: Iterate, stopping: Stopping) -> Run:
    first = stopping._replace(max_iter=min(stopping.max_iter, _STRAIGHT_STEPS))
    with np.errstate(over="ignore", invalid="ignore"):  # A wild trial step is just rejected.
        iterate, verdict = minimize(GraphIterate.adopt(iterate), first, _SCORING_RATE)
        spent = verdict.n_iter
        if not (verdict.converged or iterate.collapsed or spent == stopping.max_iter):
            curved: Iterate = ValleyIterate(iterate.problem, iterate.parameters, iterate.origin)
            rest = stopping._replace(max_iter=stopping.max_iter - spent)
            iterate, verdict = minimize(curved, rest, _SCORING_RATE)
            verdict = verdict._replace(n_iter=spent + verdict.n_iter)
    if iterate.collapsed and not verdict.converged:
        raise NoMaximumError
    # So close to singular, rounding can make any gap look small.
    trusted = iterate.factor.condition < 1e14
    return iterate, verdict._replace(converged=verdict.converged and trusted)


def _is_settled(runs: list[Run], stopping: Stopping) -> bool:
    """Say whether further starts are pointless, or not worth their cost in a large model."""
    first, model = runs[0][0], runs[0][0].model
    large = model.covariance.size > 100
    if large and sum(report.n_iter for _, report in runs) >= stopping.max_iter:
        return True
    if not all(
        report.converged and abs(each.value - first.value) < 1e-6 + each.noise
        for each, report in runs
    ):
        return False
    if len(runs) == 1:
        return _is_conclusive(first)
    enough = max(3, 2 + model.space.k * model.restricts("mean"))
    return large and len(runs) >= enough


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
    """Refuse a parameter that touches only entries on which there are no data."""
    sample, space = iterate.problem.sample, iterate.model.space
    if sample.complete and sample.weights.all():
        return
    together = sample.by_group(sample.weights[:, None, None] * outer(sample.observed)) > 0
    seen = space.pack(sample.by_group(sample.observed.astype(int)) > 0, together)
    touched = with_data(iterate.jacobian.matrix, np.abs(iterate.jacobian.matrix.data))
    blind = seen @ touched == 0
    if iterate.model.equations:
        blind &= ~iterate.linearization.gradients(iterate.linearization.slopes).any(axis=0)
    lost = space.unpack(touched @ blind)
    if lost[0].any():
        group, variable = np.argwhere(lost[0])[0]
        raise UnidentifiedError(group, variable, variable)
    if lost[1].any():
        raise UnidentifiedError(*np.argwhere(lost[1])[0])
