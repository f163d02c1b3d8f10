"""Maximum likelihood under equality constraints: of one data set, or of a stack of draws."""

from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple, TypeGuard

import numpy as np

from .. import multistart
from ..gaussian import Data, Sample
from ..linalg import Array, Cholesky, is_singular
from ..outcome import NoMaximumError, Progress, Refits, Stopping, UnidentifiedError, Verdict
from ..penalty import Penalty
from ..stacks import Stacked
from .identification import unseen_entries
from .model import Model
from .projection import closed_form, has_closed_form
from .search import climb, is_conclusive, search, stack_size
from .starts import feasible_starts, own_starts, positive_starts, targets, with_mirror_images
from .steps.iterate import COLLAPSE, Iterate
from .steps.metric import DenseMetric
from .steps.problem import Problem
from .structures import FIXED, Ties

# A parameter this near a limit, in natural units, is on it: the default gap resolves no more.
_ON_BOUND = 1e-7


class GaussianMaximum(NamedTuple):
    """Fitted means (k, p) and covariances (k, p, p)."""

    means: Array
    covariances: Array
    deviance: float
    n_parameters: int
    verdict: Verdict


def is_complete_sample(data: Data) -> TypeGuard[Sample]:
    """Say whether the data are plain groups of rows with no gaps."""
    return isinstance(data, Sample) and data.complete


def fit(model: Model, data: Data, stopping: Stopping, identified: bool = True) -> GaussianMaximum:
    """Maximise the likelihood, from as many starts as the data call for.

    A parameter on which there are no data is an error if the model must be `identified`.
    """
    if direct := _direct_maximum(model, data, stopping):
        means, covariances, progress = direct
        if not np.isfinite(covariances).all() or _is_singular(covariances):
            raise NoMaximumError
        deviance = data.likelihood(means, covariances).deviance
        size = model.mean.size + model.covariance.size
        return GaussianMaximum(means, covariances, deviance, size, progress.verdict())
    if model.each_group is not None and isinstance(data, Sample):
        return _fit_separately(model.each_group, data, stopping, identified)
    problem, offsets = _pose(model, data)
    best, verdict = search(problem, stopping, identified)
    parameters = best.clipped(best.parameters, _ON_BOUND)
    means, covariances = best.model.moments(parameters[0])
    n_parameters = model.mean.size + model.covariance.size
    if not model.mean.linear:  # It has spare parameters, which the metric holds still.
        assert isinstance(best.metric.mean, DenseMetric)
        n_parameters += int(best.metric.mean.ranks()[0]) - model.mean.size
    if model.equations:
        n_parameters -= int(best.linearization.ranks()[0])
        point = model.snap(model.space.pack(means, covariances))
        means, covariances = model.space.unpack(point)
    verdict = verdict._replace(violation=float(best.violation[0]), bounds=touched_bounds(best))
    return GaussianMaximum(
        means + offsets, covariances, best.likelihood.deviance, n_parameters, verdict
    )


def _direct_maximum(
    model: Model, data: Data, stopping: Stopping
) -> tuple[Array, Array, Progress] | None:
    """Return the fitted means and covariances, if a closed form or a solver of its own applies."""
    if not is_complete_sample(data):
        return None
    if has_closed_form(model):
        return *closed_form(model, data), Progress.closed_form(1)
    own = [each.maximum for each in model.restrictions if each.part == "covariance"]
    plain_means = model.mean.size == 0 or not model.restricts("mean")
    if model.space.k > 1 or model.equations or not plain_means or len(own) != 1 or own[0] is None:
        return None
    means = data.means + 0.0
    if model.mean.size == 0:
        means[...] = model.mean.entries(np.zeros(0))
    covariances = data.covariances(means)
    result = own[0](covariances.reshape(-1, *covariances.shape[-2:]), stopping)
    return result and (means, result[0].reshape(covariances.shape), result[1])


def _is_singular(covariances: Array) -> bool:
    """Apply the rank rule, unless the variance inflation already shows that it is far away."""
    cholesky, p = Cholesky(covariances, strict=False), covariances.shape[-1]
    clear = np.isfinite(cholesky.log_determinant).all() and cholesky.condition * p * p < COLLAPSE
    return not clear and bool(is_singular(covariances).any())


def fit_unrestricted(free: Model, data: Data, stopping: Stopping) -> GaussianMaximum:
    """Fit the largest identified model: free means and covariances, wherever there are data.

    The covariance of two variables that are never seen together is left at some value that
    keeps the matrix positive definite, and is not counted.
    """
    if is_complete_sample(data):
        return fit(free, data, stopping)
    best = fit(free, data, stopping, identified=False)
    means, covariances = unseen_entries(data.moments)
    n_unseen = np.count_nonzero(np.triu(covariances))
    n_unseen += np.count_nonzero(means) if free.mean.size else 0
    return best._replace(n_parameters=best.n_parameters - int(n_unseen))


def touched_bounds(iterate: Iterate) -> tuple[int, ...]:
    """Return a flat position in the covariances for each parameter on a limit, in one problem."""
    model = iterate.model
    if model.bounds is None:
        return ()
    parameters = iterate.clipped(iterate.parameters, _ON_BOUND)[0, model.bounds.parameters]
    lower, upper = model.bounds.around(parameters)
    held = (parameters == lower) | (parameters == upper)
    return tuple(np.unique(model.bounds.positions[held]).tolist())


@lru_cache(maxsize=16)
def _zeros(n_entries: int) -> Ties:
    return Ties(np.full(n_entries, FIXED))


def _pose(model: Model, data: Data, penalty: Penalty | None = None) -> tuple[Problem, Array]:
    """Return the problem, and what to add to its means.

    Free means of complete data are the sample's whatever the covariances, so they are removed.
    """
    if is_complete_sample(data) and not (model.restricts("mean") or model.equations or penalty):
        zero = _zeros(model.mean.n_entries)
        centered = data._replace(means=np.zeros_like(data.means))
        return Problem(replace(model, mean=zero), centered), data.means
    return Problem(model, data, penalty=penalty), np.zeros(model.space)


def _fit_separately(
    single: Model, sample: Sample, stopping: Stopping, identified: bool
) -> GaussianMaximum:
    (k, p), fits = sample.shape, []
    for group in range(k):
        try:
            fits.append(fit(single, sample.select(group), stopping, identified))
        except UnidentifiedError as error:
            raise UnidentifiedError(group, *error.entry[1:]) from None
    verdicts = [each.verdict for each in fits]
    worst = min(verdicts, key=lambda each: (each.converged, -each.n_iter))
    return GaussianMaximum(
        np.concatenate([each.means for each in fits]),
        np.concatenate([each.covariances for each in fits]),
        sum(each.deviance for each in fits),
        sum(each.n_parameters for each in fits),
        worst._replace(
            only_local=any(each.only_local for each in verdicts),
            bounds=tuple(g * p * p + at for g, each in enumerate(verdicts) for at in each.bounds),
            rivals=tuple(sorted(excess for each in verdicts for excess in each.rivals)),
        ),
    )


def refit(
    model: Model,
    data: Data,
    starts: Array,
    stopping: Stopping,
    penalty: Penalty | None = None,
    thorough: bool = False,
) -> Refits:
    """Maximise the likelihood of a stack of data, or of one data set, from points (b, n).

    Problems that fail are tried again from the starts of a first fit. If `thorough`, so are
    those whose maximum would not satisfy a first fit.
    """
    space = model.space
    if penalty is None and (direct := _direct_maximum(model, data, stopping)):
        means, covariances, progress = direct
        with np.errstate(all="ignore"):
            likelihood = data.likelihood(means, covariances)
            regular = (likelihood.cholesky.inflation < COLLAPSE).all(axis=-1) & progress.converged
            regular &= np.isfinite(likelihood.deviances)
        deviances = np.where(regular, likelihood.deviances, np.nan)
        points = np.broadcast_to(space.pack(means, covariances), starts.shape).copy()
        return Refits(points, deviances + np.zeros(len(starts)))
    if penalty is None and model.each_group is not None and isinstance(data, Sample):
        single, parts = model.each_group, []
        own = single.space.pack(*(each.swapaxes(0, 1)[:, :, None] for each in space.unpack(starts)))
        for group in range(space.k):
            parts.append(refit(single, data.select(group), own[group], stopping, None, thorough))
        means, covariances = single.space.unpack(np.stack([each.points for each in parts], axis=1))
        points = space.pack(means[:, :, 0], covariances[:, :, 0])
        return Refits(points, np.sum([each.deviances for each in parts], axis=0))

    problem, offsets = _pose(model, data, penalty)
    common = bool((starts == starts[0]).all())
    located = problem.model.locate(starts[:1] if common else starts)
    start = Iterate(problem, np.repeat(located, len(starts), axis=0) if common else located)
    if common:
        start.share_metric()
    best = _climb_from(feasible_starts(start)[0], stopping)
    again = np.isinf(best.objective)
    if thorough:
        with np.errstate(all="ignore"):
            again |= ~is_conclusive(Iterate(problem, best.parameters)) | model.covariance.multimodal
    if again.any():
        further = _climb_further(problem.take(again), best.take(again), stopping)
        best = best.updated(again, further)
    means, covariances = problem.model.moments(best.parameters)
    deviances = np.where(np.isinf(best.objective), np.nan, best.deviances)
    return Refits(space.pack(means + offsets, covariances), deviances)


class _Tops(Stacked):
    """Where climbs ended. The objective, on the deviance's scale, is infinite if one failed."""

    def __init__(self, top: Iterate, converged: Array) -> None:
        self.parameters, self.deviances = top.parameters, top.likelihood.deviances
        self.objective = np.where(converged, top.value / top.problem.scale, np.inf)

    def highest(self, count: int) -> "_Tops":
        """Return the best for each of `count` problems, whose climbs come in rounds."""
        objective = self.objective.reshape(-1, count)
        return self.take(
            multistart.highest(objective, np.isfinite(objective)) * count + np.arange(count)
        )


def _climb_from(start: Iterate, stopping: Stopping) -> _Tops:
    top, progress = climb(with_mirror_images(start), stopping)
    return _Tops(top, progress.converged).highest(len(start.value))


def _climb_further(problem: Problem, best: _Tops, stopping: Stopping) -> _Tops:
    """Climb from every start of a first fit, several rounds of them in one stack."""
    count, starts = len(best.objective), targets(problem)
    rounds = max(stack_size(problem.data, problem.model) // count, 1)
    shape = (count, *problem.model.space)
    while batch := list(islice(starts, rounds)):
        means = np.concatenate([np.broadcast_to(each, shape) for each, _ in batch])
        covariances = np.concatenate(
            [np.broadcast_to(each, (*shape, shape[-1])) for _, each in batch]
        )
        repeated = problem.take(np.tile(np.arange(count), len(batch)))
        start = feasible_starts(positive_starts(repeated, means, covariances))[0]
        best = best.join([_climb_from(start, stopping)]).highest(count)
    own = own_starts(problem)
    while more := [np.broadcast_to(each, best.parameters.shape) for each in islice(own, rounds)]:
        repeated = problem.take(np.tile(np.arange(count), len(more)))
        start = feasible_starts(Iterate(repeated, np.concatenate(more)))[0]
        best = best.join([_climb_from(start, stopping)]).highest(count)
    return best
