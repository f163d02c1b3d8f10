"""What a fitted estimator remembers of its data, to tell whether two fits are comparable."""

from typing import Any, NamedTuple

import numpy as np

from .._core.gaussian import Sample
from .._core.linalg import Array, outer, standard_deviations
from .._core.mixed.data import MixedData
from .._core.mixed.elimination import arrange
from .._core.mixed.regression import Regression
from .._core.reduction import reduce_cells

OTHER_ROWS = "These rows, or their labels, are not the data that the estimator was fitted to."


class Fingerprint(NamedTuple):
    """The responses' size, mean and scatter, and the part that a likelihood leaves out."""

    n_rows: float
    mean: Array
    scatter: Array
    # For a likelihood of contrasts, as under REML: the rank and log determinant of the
    # mean model, and its residual sums of squares. Empty for a full likelihood.
    mean_model: Array

    def same_data(self, other: "Fingerprint") -> bool:
        """Say whether the responses agree, to within rounding."""
        if self.scatter.shape != other.scatter.shape or not np.isclose(
            self.n_rows, other.n_rows, rtol=1e-12
        ):
            return False
        lengths = standard_deviations(self.scatter)
        units = lengths / np.sqrt(self.n_rows)
        tolerance = 1e-8 + 1e-14 * np.abs(self.mean / units).max()
        means = np.abs(self.mean - other.mean) <= tolerance * units
        return bool(
            means.all()
            and (np.abs(self.scatter - other.scatter) <= tolerance * outer(lengths)).all()
        )

    def check_comparable(self, other: "Fingerprint", subject: str) -> None:
        """Refuse likelihoods that are not densities of the same thing."""
        if not self.same_data(other):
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


def _mean_model(rank: float, log_determinant: float, residual: Array) -> Array:
    return np.concatenate([[rank, np.exp(log_determinant / max(rank, 1))], residual.diagonal()])


def sample_fingerprint(sample: Sample) -> Fingerprint:
    """Return the fingerprint of groups of rows. That of the data ignores the grouping."""
    present = sample.counts[:, None] * sample.observed
    mean = (present * sample.means).sum(axis=0) / present.sum(axis=0)
    scatter = sample.spread(np.tile(mean, (sample.shape[0], 1))).sum(axis=0)
    model = np.zeros(0)
    if sample.restricted:
        rank = (sample.counts - sample.dof).sum()
        model = _mean_model(rank, np.log(sample.counts).sum(), sample.scatter.sum(axis=0))
    return Fingerprint(float(sample.counts.sum()), mean, scatter, model)


def regression_fingerprint(
    regression: Regression[Any], restricted: bool, n_rows: float, mean: Array, scatter: Array
) -> Fingerprint:
    """Return the fingerprint of responses with this size, mean and scatter."""
    residual = regression.residual_scatter()
    model = _mean_model(regression.rank, regression.basis.log_determinant, residual)
    return Fingerprint(n_rows, mean, scatter, model if restricted else np.zeros(0))


def check_same_rows(data: MixedData, rows: Array, codes: Array, components: Array) -> None:
    """Refuse rows, passed again, that do not have the likelihood of the fitted data."""
    again = arrange(reduce_cells(rows, codes), data.n_fixed)
    if again.n_rows == data.n_rows and np.allclose(
        again.root()[: data.n_fixed, : data.n_fixed] ** 2, np.eye(data.n_fixed), atol=1e-4
    ):
        first, second = (each.evaluate(components, False).deviance for each in (data, again))
        if abs(first - second) <= 1e-7 * data.n_rows:
            return
    raise ValueError(OTHER_ROWS)
