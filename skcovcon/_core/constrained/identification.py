"""Which parameters the gaps in the data leave without information."""

import numpy as np

from ..equations import dense
from ..gaussian import Sample
from ..linalg import Array, diagonal, generic, is_negligible, outer
from ..outcome import UnidentifiedError
from .steps.iterate import Iterate
from .structures import Curved

# A step of this many natural units is generic, and keeps most covariances positive definite.
_ASIDE = 0.02


def unseen_entries(sample: Sample) -> tuple[Array, Array]:
    """Mark the means (k, p) and covariances (k, p, p) on which there are no data."""
    together = sample.by_group(sample.weights[:, None, None] * outer(sample.observed))
    if sample.restricted and not sample.complete:  # A variable's one value goes to its mean.
        together = together * outer(diagonal(together) > 1)
    return sample.by_group(np.where(sample.observed, 1, 0)) == 0, together == 0


def _check_rank(start: Iterate, unseen: Array) -> None:
    """Refuse a model that can move the `unseen` entries while it keeps the others."""
    model, iterate = start.model, start
    # The start may be special, as with a loading of zero, so the rank is taken a little aside.
    aside = start.natural_steps * generic(1, start.parameters.shape[1]) * _ASIDE
    if np.isfinite((trial := start.at(start.clipped(start.parameters + aside))).value[0]):
        iterate = trial
    rows = dense(iterate.jacobian.directions(iterate.natural_steps)[0])
    rows = rows / model.space.units(iterate.covariances)
    kept = np.hstack(
        [rows[:, ~unseen], *(start.linearization.slopes.mT if model.equations else ())]
    )
    values, vectors = np.linalg.eigh(kept @ kept.T)
    moves = np.abs(vectors[:, is_negligible(values)].T @ rows).max(axis=0, initial=0)
    if moves.max() > _ASIDE**2:
        position = int(moves.argmax()) - model.mean.n_entries
        first, *pair = map(int, np.unravel_index(position, (*model.space, model.space.p)))
        raise UnidentifiedError(first, *sorted(pair))


def check_identified(starts: Iterate, row: Array) -> None:
    """Refuse a parameter that touches only entries on which there are no data."""
    sample, model = starts.problem.sample, starts.model
    if sample.complete and sample.weights.all():
        return
    unseen = model.space.pack(*unseen_entries(sample))
    if not unseen.any():
        return
    iterate, middle = starts.take(row), model.mean.n_entries
    if isinstance(model.covariance, Curved) and not unseen[:middle].any():
        _check_rank(iterate, unseen)
        return
    entries, parameters = (
        np.concatenate([first, second + offset])
        for first, second, offset in zip(
            model.mean.pattern, model.covariance.pattern, (middle, model.mean.size), strict=True
        )
    )
    blind = np.ones(iterate.parameters.shape[1], dtype=bool)
    blind[parameters[~unseen[entries]]] = False
    if model.equations:
        blind &= ~iterate.linearization.gradients(iterate.linearization.slopes)[0].any(axis=0)
    if (lost := entries[blind[parameters]]).size and lost[0] < middle:
        group, variable = divmod(int(lost[0]), model.space.p)
        raise UnidentifiedError(group, variable, variable)
    if lost.size:
        groups, rows, columns = np.unravel_index(lost - middle, (*model.space, model.space.p))
        first = np.argmax(rows == columns)  # A lost variance explains its covariances.
        raise UnidentifiedError(int(groups[first]), int(rows[first]), int(columns[first]))
