"""The search for the highest maximum of a constrained likelihood."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from .. import multistart
from ..equations import NotFiniteError
from ..gaussian import Data
from ..linalg import Array, correlation, diagonal, inner
from ..newton import minimize
from ..outcome import InfeasibleError, NoMaximumError, Progress, Stopping, Verdict
from .identification import check_identified
from .model import Model
from .starts import (
    FEW_VARIABLES,
    Target,
    feasible_starts,
    own_starts,
    positive_starts,
    targets,
    with_mirror_images,
)
from .steps.iterate import Iterate
from .steps.large import LargeIterate
from .steps.problem import Problem
from .steps.valley import ValleyIterate
from .structures import Curved

# Newton steps cost little more than scoring steps here, so they take over early.
_SCORING_RATE = 1e-4
# A climb that takes longer than this is probably in a curved valley.
_STRAIGHT_STEPS = 15
# So close to singular, rounding can make any gap look small.
_UNTRUSTED_CONDITION = 1e14
# A model with more covariance parameters than this climbs from one start at a time.
_LARGE_MODEL = 100
# The problems of one stack hold about this many numbers in their largest array (2 MB).
_STACK_ENTRIES = 250_000
# The arrays from which a metric is built exist only briefly, so they may be this many times larger.
_BRIEF_EXCESS = 8
# Climbs whose objectives agree to this have found the same maximum.
_SAME_HEIGHT = 1e-6
# Starts that agree to this share differ by rounding alone.
_SAME_START = 1e-12
# Data are plentiful if there are this many values for each covariance parameter.
_PLENTIFUL = 10
# A whitened misfit of this much for each row, half a deviation, may hide another maximum.
_MISFIT = 0.25
# Crossovers are tried for at most this many means, moving variables correlated above that.
_MOST_CROSSOVERS, _LINKED = 200, 0.7


def stack_size(data: Data, model: Model) -> int:
    """Return how many problems with these data to solve at once."""
    structure = model.covariance
    # The metric is built from whitened directions, unless the structure has a shorter way.
    brief = structure.size * (
        structure.size if isinstance(structure, Curved) else structure.n_entries
    )
    return max(_STACK_ENTRIES // max(data.footprint, brief // _BRIEF_EXCESS), 1)


def climb(iterate: Iterate, stopping: Stopping) -> tuple[Iterate, Progress]:
    """Find the maximum uphill of each point."""
    first = stopping._replace(max_iter=min(stopping.max_iter, _STRAIGHT_STEPS), accept_last=False)
    top, progress = minimize(LargeIterate.adopt(iterate), first, _SCORING_RATE)
    with np.errstate(all="ignore"):
        slow = ~progress.converged & np.isfinite(progress.gap)
        if slow.any():
            slow &= ~top.collapsed & (progress.n_iter < stopping.max_iter)
        if slow.any():
            curved = ValleyIterate(top.problem.take(slow), top.parameters[slow], top.origin[slow])
            rest = stopping._replace(max_iter=stopping.max_iter - int(progress.n_iter[slow].max()))
            curved, more = minimize(curved, rest, _SCORING_RATE)
            progress.converged[slow], progress.gap[slow] = more.converged, more.gap
            progress.n_iter[slow] += more.n_iter
            progress.left_saddle[slow] |= more.left_saddle
            parameters = top.parameters.copy()
            parameters[slow] = curved.parameters
            top = Iterate(top.problem, parameters, top.origin)
        trusted = top.condition < _UNTRUSTED_CONDITION
    converged = np.isfinite(top.value) if stopping.accept_last else progress.converged & trusted
    return top, progress._replace(converged=converged)


def search(problem: Problem, stopping: Stopping, identified: bool) -> tuple[Iterate, Verdict]:
    """Climb from one start, and from the others unless the first result is conclusive."""
    climbs, starts = _Climbs(problem, stopping, identified), targets(problem)
    size = problem.model.covariance.size
    width = 1 if size > _LARGE_MODEL else stack_size(problem.data, problem.model)
    climbs.add([next(starts)])
    settled, before = climbs.add_all(starts, width), np.inf
    own = own_starts(problem)
    while batch := list(islice(own, stack_size(problem.data, problem.model))):
        climbs.climb_from(Iterate(problem, np.array(batch)))
    while not settled and climbs.tops and (lowest := climbs.lowest()) < before - _SAME_HEIGHT:
        settled, before = climbs.add_all(_crossovers(problem, climbs), width), lowest
    return climbs.result()


class _Climbs:
    """The climbs on one data set so far, and the ways in which others failed."""

    def __init__(self, problem: Problem, stopping: Stopping, identified: bool) -> None:
        self.problem, self.stopping, self._identified = problem, stopping, identified
        self.tops: list[tuple[Iterate, int]] = []
        self.verdicts: list[Verdict] = []
        self.failures: list[ValueError] = []
        self._tried: list[Array] = []
        self._left_saddle = False

    def add_all(self, starts: Iterable[Target], width: int) -> bool:
        """Climb from `width` starts at a time; say whether that ended because it was enough."""
        starts = iter(starts)
        while not self._is_settled():
            if not (batch := list(islice(starts, width))):
                return False
            self.add(batch)
        return True

    def add(self, starts: list[Target]) -> None:
        """Climb from near some means and covariances."""
        self.climb_from(positive_starts(self.problem, *map(np.array, zip(*starts, strict=True))))

    def climb_from(self, iterate: Iterate) -> None:
        """Climb from those of the points that are new."""
        problem, model = self.problem, self.problem.model
        valid = np.flatnonzero(np.isfinite(iterate.value))
        if self._identified and valid.size and not self._tried:
            check_identified(iterate, valid[:1])
        new = np.array([self._is_new(each) for each in iterate.parameters])
        if not new.any():
            return
        iterate, failures = feasible_starts(iterate if new.all() else iterate.take(new))
        self.failures += failures
        top, progress = climb(with_mirror_images(iterate), self.stopping)
        self._left_saddle |= bool(progress.left_saddle.any())
        for row in np.flatnonzero(np.isfinite(top.value) & ~np.isnan(progress.gap)).tolist():
            if progress.converged[row] or not top.take(np.array([row])).collapsed[0]:
                self.tops.append((top, row))
                self.verdicts.append(progress.verdict(row))
            elif problem.sample.complete and (
                model.restricts("mean") or model.space.p > FEW_VARIABLES
            ):
                raise NoMaximumError
            else:
                # A collapse that only some starts find, or that rests on a few rows with
                # a rare pattern of gaps, leaves the interior maximum as the useful estimate.
                self.failures.append(NoMaximumError())

    def _is_new(self, parameters: Array) -> bool:
        if self._tried:
            tried = np.array(self._tried)
            if (np.abs(tried - parameters) <= _SAME_START * np.abs(tried)).all(axis=1).any():
                return False
        if np.isfinite(parameters).all():
            self._tried.append(parameters)
        return True

    def _top(self, index: int) -> Iterate:
        top, row = self.tops[index]
        return top if len(top.value) == 1 else top.take(np.array([row]))

    def _heights(self) -> tuple[Array, Array]:
        """Return each climb's objective, and its rounding error."""
        with np.errstate(all="ignore"):
            values, noise = np.array([(top.value[row], top.noise[row]) for top, row in self.tops]).T
        return values, noise

    def lowest(self) -> float:
        """Return the least objective so far."""
        return float(min(top.value[row] for top, row in self.tops))

    def best(self) -> tuple[Iterate, Verdict]:
        """Return the highest maximum, with its rivals."""
        if len(self.tops) == 1:
            return self._top(0), self.verdicts[0]
        (values, noise), space, scale = (
            self._heights(),
            self.problem.model.space,
            self.problem.scale,
        )
        points = np.array([space.pack(top.means[i], top.covariances[i]) for top, i in self.tops])
        units = space.units(space.unpack(points[values.argmin()])[1])
        arguments = (values / scale, points / units, self.verdicts, noise / scale)
        index, verdict = multistart.choose(*arguments, tol=self.stopping.tol)
        return self._top(index), verdict

    def result(self) -> tuple[Iterate, Verdict]:
        """Return the `best`, or raise the reason why there is none."""
        best = self.best() if self.tops else None
        if best is None or not (best[1].converged or best[1].n_iter >= self.stopping.max_iter):
            for equations in self.problem.model.equations:
                if equations.left_domain:
                    raise NotFiniteError(equations.name)
        if best is None:
            raise next(iter(self.failures), InfeasibleError("no start led to a solution"))
        collapsed = any(isinstance(each, NoMaximumError) for each in self.failures)
        return best[0], best[1]._replace(only_local=collapsed and self.problem.sample.complete)

    def _is_settled(self) -> bool:
        """Say whether further starts are pointless, or not worth their cost in a large model."""
        model, verdicts = self.problem.model, self.verdicts
        large = model.covariance.size > _LARGE_MODEL
        if large and sum(each.n_iter for each in verdicts) >= self.stopping.max_iter:
            return True
        if not (verdicts and all(each.converged for each in verdicts)):
            return False
        if len(self._tried) == 1:
            best = self.best()[0]
            interior = model.bounds is None or np.min(best.room()) > 0
            return bool(interior and not self._left_saddle and is_conclusive(best)[0])
        enough = 2 + model.space.k if model.restricts("mean") else 3
        if not large or len(verdicts) < enough:
            return False
        values, noise = self._heights()
        return bool((np.abs(values - values[0]) < _SAME_HEIGHT + noise).all())


def _crossovers(problem: Problem, climbs: _Climbs) -> Iterator[Target]:
    """Yield the best common mean so far, with a few variables moved to one group's means.

    When a pattern leaves variables independent, each may side with a different group.
    """
    model, sample, (k, p) = problem.model, problem.sample, problem.model.space
    tied = "mean" in model.ties and model.mean.size and model.restricts("covariance")
    if not (tied and 1 < k <= _MOST_CROSSOVERS / p):
        return
    own, best = sample.available_means(), climbs.best()[0]
    distant = np.abs(best.means[0] - own) > np.sqrt(diagonal(sample.covariances(own)))
    linked = np.abs(correlation(best.covariances[0])).max(axis=0) > _LINKED
    for variables in np.unique(np.vstack([np.eye(p, dtype=bool), linked]), axis=0):
        if (groups := distant[:, variables].any(axis=1)).any():
            means = np.where(variables, own[groups, None], best.means)
            covariances = sample.covariances(means)
            # A start that is worse by more than one for each row seldom climbs higher.
            hopeful = positive_starts(problem, means, covariances).value < best.value + 1
            yield from zip(means[hopeful], covariances[hopeful], strict=True)


def is_conclusive(iterate: Iterate) -> Array:
    """Say whether the data are plentiful and fit as well as sampling error allows.

    Rival maxima arise from few rows or from a false model, and both show here.
    """
    model, likelihood, sample = iterate.model, iterate.likelihood, iterate.problem.sample
    p, weights = model.space.p, np.maximum(sample.weights, 1.0)
    counts = sample.by_group(sample.counts, -1)
    if counts.sum(axis=-1).min() * p < _PLENTIFUL * model.covariance.size:
        return np.zeros(len(iterate.value), dtype=bool)
    off_center = sample.counts * likelihood.distances
    misfit = inner(likelihood.misfit, likelihood.misfit) / weights + 2 * off_center
    # Under the model a cell's misfit averages p (p + 3); twice that is allowed.
    allowed = 2.0 * p * (p + 3) + _MISFIT * weights
    fits = sample.by_group(misfit - allowed, -1) <= 0
    # A group whose mean is far off may prefer a maximum of its own.
    centered = sample.by_group(off_center, -1) <= _MISFIT * counts
    return np.asarray((fits & centered).all(axis=-1))
