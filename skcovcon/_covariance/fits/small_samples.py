"""What small-sample intervals need of a fit of means and covariances."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..._core.constrained.asymptotics import Uncertainty
from ..._core.constrained.maximum import is_complete_sample
from ..._core.constrained.model import Model
from ..._core.constrained.structures import FIXED, Ties
from ..._core.gaussian import Data, Sample
from ..._core.linalg import Array, Cholesky, diagonal, outer
from ..._core.outcome import check_size
from ..._inference.means.small_sample import CoefficientCovariance

# More parameters than this get no intervals. If a constraint names some, only those count.
_MOST_LISTED = 300
# More named ones do get them if parameters x groups x variables cubed is below this: two seconds.
_MOST_WORK = 700_000_000
# Their directions may hold this many numbers (400 MB), which takes some seconds to work through.
_MOST_ENTRIES = 50_000_000
# A fit with a maximum has rows to spare, even where the count of its rarest pair shows none.
_MOST_SPENT = 2 / 3


def has_free_means(model: Model) -> bool:
    """Say whether nothing ties the means to each other or to the covariances."""
    return not model.restricts("mean")


def has_idle_means(model: Model, data: Data) -> bool:
    """Say whether the means are the sample's, and independent of the covariances."""
    return is_complete_sample(data) and has_free_means(model)


def centered(model: Model, data: Data) -> tuple[Model, Sample]:
    """Return the problem that is left when idle means are taken out."""
    zero, sample = Ties(np.full(model.mean.n_entries, FIXED)), data.moments
    return replace(model, mean=zero), sample._replace(means=np.zeros_like(sample.means))


def less_fitted_means(sample: Sample, means: Array, shares: Array) -> Sample:
    """Return the sample in which each group has lost the share of its rows that its mean used.

    The scatter about the `means` stays as it is. With free means and no gaps this is REML.
    """
    lost = sample.counts * shares[sample.group]
    if (lost >= sample.counts).any():
        raise ValueError("A group has no rows to spare beyond its mean.")
    offsets = sample.offsets(means)
    scatter = sample.scatter + outer(lost[:, None] * offsets, offsets)
    return sample._replace(counts=sample.counts - lost, scatter=scatter)


def covariance_directions(model: Model, data: Data, point: Array) -> Array:
    """Return independent changes of the point whose squares sum to the covariances' covariance."""
    size, (k, p) = model.covariance.size, model.space
    named = sum(len(own.names) for each in model.restrictions for own in each.parameters)
    if not named or size * k * p**3 > _MOST_WORK:
        check_size(named or size, _MOST_LISTED, "covariance parameters to list", "")
    check_size(size * len(point), _MOST_ENTRIES, "derivatives of covariances", "")
    if has_idle_means(model, data):
        model, data = centered(model, data)
    return Uncertainty(model, data, point).directions()


def gap_inflation(model: Model, dof: Array) -> float:
    """Return by how much the information understates the variance that gaps add.

    A missing value is in effect predicted by a regression on the other variables, from the `dof`
    (k,) rows with the rarest pair. The residual variance is then biased by the share of them
    that the regressors spend, and its noise calls for about the same factor again.
    """
    # Each group's last variable has p - 1 in an unrestricted matrix, and none in a tight pattern.
    regressors = 2 * model.covariance.size / model.space.p - 2 * len(dof)
    spent = np.clip(regressors / max(dof.sum(), 1), 0, _MOST_SPENT)
    return float((1 - spent) ** -2)


def restricted_mean_errors(
    model: Model, sample: Sample, covariances: Array, directions: Array
) -> tuple[Array, Array]:
    """Return Kenward and Roger's errors and degrees of freedom for means in a linear model."""
    design = model.mean.matrix(model.mean.slopes(np.zeros(model.mean.size))).toarray()
    by_group = design.reshape(*model.space, -1)

    def mean_covariance(stack: Array) -> Array:
        precision = sample.likelihood(np.zeros(model.space), stack).precision
        totals = sample.by_group(sample.counts[:, None, None] * precision, -3)
        return Cholesky((by_group.mT @ totals @ by_group).sum(axis=-3), strict=False).precision

    changes = model.space.unpack(directions)[1]
    return CoefficientCovariance(mean_covariance, covariances, changes).t_errors(design)


def t_table(means: Array, errors: Array, dof: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """Return the means with their t intervals."""
    means, errors, dof = means.ravel(), errors.ravel(), dof.ravel()
    reach = special.stdtrit(dof, (1 + level) / 2) * errors
    columns = {"estimate": means, "standard_error": errors, "df": dof}
    return pd.DataFrame(columns | {"lower": means - reach, "upper": means + reach}, index)


def variance_dof(covariances: Array, errors: Array) -> Array:
    """Return Satterthwaite's degrees of freedom of each variance; infinite if it is known."""
    with np.errstate(divide="ignore"):
        return np.asarray(2 * (diagonal(covariances) / diagonal(errors)) ** 2)
