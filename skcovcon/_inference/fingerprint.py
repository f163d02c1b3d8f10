"""What a fit remembers of its data, to tell whether other data are the same."""

from typing import Any, NamedTuple

import numpy as np

from .._core.gaussian import Sample
from .._core.linalg import EPSILON, Array, outer, standard_deviations
from .._core.mixed.likelihood.records import Records
from .._core.mixed.regression import Regression
from .._core.reduction import level_sums

OTHER_ROWS = "These rows, or their labels, are not the data that the estimator was fitted to."
# Sums of the same rows in another order, or in parts, agree to far more digits than this.
_SAME = 1e-8


def same_statistics(first: tuple[Any, Array, Array], second: tuple[Any, Array, Array]) -> bool:
    """Say whether two sets of counts, means (..., p) and scatter (..., p, p) agree to rounding."""
    if list(map(np.shape, first)) != list(map(np.shape, second)):
        return False
    counts, means, scatter = first
    lengths = standard_deviations(scatter.reshape(-1, *scatter.shape[-2:]).sum(axis=0))
    units = lengths / np.sqrt(np.sum(counts))
    tolerance = _SAME + 50 * EPSILON * np.abs(means / units).max()
    return bool(
        np.allclose(counts, second[0], rtol=_SAME, atol=0)
        and (np.abs(means - second[1]) <= tolerance * units).all()
        and (np.abs(scatter - second[2]) <= tolerance * outer(lengths)).all()
    )


def design_statistics(cells: Records, centers: Array) -> tuple[float, Array, Array]:
    """Return the size, the `centers`, and the scatter in all and between each term's levels.

    They depend neither on the levels' labels nor on how far the rows were reduced.
    """
    root, means = cells.root()[:, -len(centers) :], cells.means[:, -len(centers) :]
    scatter = [root.T @ root]
    for codes, covariates, related in zip(
        cells.codes.T, cells.covariates, cells.relationships, strict=True
    ):
        for covariate in np.ones((1, len(codes))) if covariates is None else covariates.T:
            sizes = np.bincount(codes, cells.counts * covariate**2)
            totals = level_sums(codes, means, cells.counts * covariate, len(sizes))
            totals /= np.sqrt(np.where(sizes > 0, sizes, 1.0))[:, None]
            scatter.append(totals.T @ (totals if related is None else related @ totals))
    return cells.counts.sum(), centers, np.array(scatter)


class Fingerprint(NamedTuple):
    """The responses' size, mean and scatter, and the part that a likelihood leaves out."""

    n_rows: float
    mean: Array
    scatter: Array
    # For a likelihood of contrasts, as under REML: the rank and log determinant of the
    # mean model, and its residual sums of squares. Empty for a full likelihood.
    mean_model: Array

    def check_comparable(self, other: "Fingerprint", subject: str) -> None:
        """Refuse likelihoods that are not densities of the same thing."""
        if not same_statistics(self[:3], other[:3]):
            raise ValueError(
                f"{subject} were fitted to different data, so they cannot be compared."
            )
        if bool(self.mean_model.size) != bool(other.mean_model.size):
            raise ValueError(
                f"{subject} cannot be compared: only one has a likelihood of contrasts, as under "
                "REML or for a single cluster. Fit both with method='ml', and the same clusters."
            )
        if not np.allclose(self.mean_model, other.mean_model, rtol=1e-6, atol=0):
            raise ValueError(
                f"{subject} are REML fits with different mean models, so their likelihoods cannot "
                "be compared. Fit both with method='ml'."
            )


def mean_model_figures(rank: float, log_determinant: float, residual: Array) -> Array:
    """Return the `Fingerprint.mean_model` of a design, given its residual scatter."""
    return np.concatenate([[rank, np.exp(log_determinant / max(rank, 1))], residual.diagonal()])


def sample_fingerprint(sample: Sample) -> Fingerprint:
    """Return the fingerprint of groups of rows. That of the data ignores the grouping."""
    present = sample.counts[:, None] * sample.observed
    mean = (present * sample.means).sum(axis=0) / present.sum(axis=0)
    scatter = sample.spread(np.tile(mean, (sample.shape[0], 1))).sum(axis=0)
    model = np.zeros(0)
    if sample.restricted:
        rank = (sample.counts - sample.dof).sum()
        model = mean_model_figures(rank, np.log(sample.counts).sum(), sample.scatter.sum(axis=0))
    return Fingerprint(float(sample.counts.sum()), mean, scatter, model)


def regression_fingerprint(
    regression: Regression[Any], restricted: bool, n_rows: float, mean: Array, scatter: Array
) -> Fingerprint:
    """Return the fingerprint of responses with this size, mean and scatter."""
    residual = regression.residual_scatter()
    model = mean_model_figures(regression.rank, regression.basis.log_determinant, residual)
    return Fingerprint(n_rows, mean, scatter, model if restricted else np.zeros(0))
