"""Maximum likelihood under equality constraints."""

from typing import NamedTuple

import numpy as np

from ..gaussian import Likelihood, Sample
from ..linalg import Array, is_singular
from ..outcome import NoMaximumError, Stopping, Verdict
from .iterate import Problem
from .model import Model, Restriction, assemble
from .projection import closed_form, has_closed_form
from .search import UnidentifiedError, search
from .structures import FIXED, Ties


class GaussianFit(NamedTuple):
    """Fitted means (k, p) and covariances (k, p, p)."""

    means: Array
    covariances: Array
    deviance: float
    n_parameters: int
    verdict: Verdict


def fit(
    model: Model, sample: Sample, stopping: Stopping, start: Array | None = None
) -> GaussianFit:
    """Maximise the likelihood, from several starts or from the feasible point `start`."""
    if sample.complete and has_closed_form(model):
        return _closed_form(model, sample)
    if model.each_group is not None:
        return _fit_separately(model, model.each_group, sample, stopping, start)
    problem = Problem(model, sample)
    best, verdict = search(problem, stopping, start)
    # Proportional means have spare parameters, which only the root tells from the others.
    n_parameters = model.mean.size if model.mean.linear else best.root.mean.width
    n_parameters += model.covariance.size
    n_parameters -= 0 if best.tangent is None else len(best.tangent.rows)
    result = GaussianFit(
        *model.space.unpack(model.snap(best.point)),
        best.likelihood.deviance,
        n_parameters,
        verdict._replace(violation=best.violation),
    )
    bounded = np.array([i for each in model.restrictions for i in each.nonnegative], dtype=int)
    negative = bounded[result.covariances.ravel()[bounded] < 0]
    if negative.size:
        return fit(_with_zeros(model, negative), sample, stopping)._replace(
            n_parameters=n_parameters
        )
    return result


def _closed_form(model: Model, sample: Sample) -> GaussianFit:
    means, covariances = closed_form(model, sample)
    if is_singular(covariances).any():
        raise NoMaximumError
    deviance = Likelihood(sample, means, covariances).deviance
    size = model.mean.size + model.covariance.size
    return GaussianFit(means, covariances, deviance, size, Verdict())


def _fit_separately(
    model: Model, single: Model, sample: Sample, stopping: Stopping, start: Array | None
) -> GaussianFit:
    starts: list[Array | None] = [None] * model.space.k
    if start is not None:
        means, covariances = model.space.unpack(start)
        starts = list(single.space.pack(means[:, None], covariances[:, None]))
    fits = []
    for group, each in enumerate(starts):
        try:
            fits.append(fit(single, sample.select(group), stopping, each))
        except UnidentifiedError as error:
            raise UnidentifiedError(group, *error.entry[1:]) from None
    reports = [each.verdict for each in fits]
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
