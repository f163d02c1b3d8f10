"""From reduced cells to the solver's sample, whose predictors are centred and orthonormal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..gaussian import Sample, log_likelihood
from ..linalg import Array, triangular_root
from ..outcome import MAX_ENTRIES, check_size
from ..predictors import Predictors, predictor_basis
from .likelihood import RegressionSample
from .reduction import Cell

# A column that centring shrinks to this share of its length was constant but for rounding.
_CONSTANT = 1e-13
# The likelihood holds a few arrays as large as the design, for each of a few starts.
_DESIGN_ENTRIES = MAX_ENTRIES // 8


class Regression(NamedTuple):
    """A sample, with the way back to the user's r predictors and q responses.

    Each response has its own basis of the predictors, on the rows that observe it.
    """

    sample: RegressionSample
    predictors: list[Predictors]
    least_squares: Array  # (r, q)
    mean: Array  # (q,), of the responses
    scatter: Array  # (q, q), of the responses about their mean, over all times; a gap adds 0

    @property
    def loadings(self) -> Array:
        """The (q, r, n) changes of the user's coefficients, for each of the sample's."""
        ranks = [each.rank for each in self.predictors]
        loadings = np.zeros((len(ranks), len(self.least_squares), sum(ranks)))
        for own, each, end in zip(loadings, self.predictors, np.cumsum(ranks), strict=True):
            own[:, end - each.rank : end] = each.loadings
        return loadings

    def coefficients(self, coef: Array) -> Array:
        """Put the sample's coefficients (..., n) on the user's scale, as (..., r, q)."""
        return np.asarray(self.least_squares + np.einsum("qrn,...n->...rq", self.loadings, coef))

    def log_likelihood(self, deviance: float) -> float:
        """Add the constants, which for REML include the determinant of the design."""
        sample = self.sample
        n_values = sample.moments.counts @ sample.moments.observed.sum(axis=1)
        if not sample.restricted:
            return log_likelihood(deviance, n_values)
        design = sum(each.log_determinant for each in self.predictors)
        return log_likelihood(deviance + design, n_values - sample.design.shape[-1])


def regress(cells: Sequence[Cell], intercept: bool, restricted: bool) -> Regression:
    """Fit by least squares. The first column of the cells' rows is ones, even with no intercept."""
    (n_times, q), width = cells[0].observed.shape, cells[0].rows.shape[-1]
    patterns = np.array([each.observed for each in cells])
    counts = np.array([each.n_subjects for each in cells], dtype=float)
    heights, lengths = np.array([each.rows.shape[:2] for each in cells]).T
    rows = np.concatenate([each.rows.reshape(-1, width) for each in cells])
    # Each row's cell, its subject within the cell, and its time.
    cell = np.repeat(np.arange(len(cells)), heights * lengths)
    subject, visit = np.divmod(_ranks(heights * lengths), lengths[cell])
    time = np.nonzero(patterns.any(axis=2))[1][(np.cumsum(lengths) - lengths)[cell] + visit]

    # The subjects that have a design come first in each cell, and fill blocks of one width.
    filled = np.zeros(len(cells), dtype=int)
    has_design = rows[:, :-q].any(axis=1)
    np.maximum.at(filled, cell[has_design], subject[has_design] + 1)
    size = -(-int(filled.sum()) // len(cells))
    n_blocks = -(-filled // size)
    block, place = np.divmod(subject, size)
    block += (np.cumsum(n_blocks) - n_blocks)[cell]
    shape = (int(n_blocks.sum()), n_times, q, size)
    advice = "Use fewer predictors, responses or times."
    check_size(np.prod(shape) * (width - q) * q, _DESIGN_ENTRIES, "entries in its design", advice)

    fits, designs, centered = [], [], np.zeros((len(rows), q))
    residuals, carried = np.zeros((len(rows), q)), subject < filled[cell]
    for response in range(q):
        seen = patterns[cell, time, response]
        own = rows[seen][:, [*range(width - q), width - q + response]]
        fit = _least_squares(own, intercept)
        residuals[seen, response], centered[seen, response] = fit.residuals, fit.centered
        design, at = np.zeros((*shape, fit.predictors.rank)), seen & carried
        design[block[at], time[at], response, place[at]] = fit.design[carried[seen]]
        fits.append(fit)
        designs.append(design)
    responses: Array = np.zeros(shape)
    responses[block[carried], time[carried], :, place[carried]] = residuals[carried]
    p = n_times * q
    rest = np.zeros((len(cells), (heights - filled).max(), n_times, q))
    rest[cell[~carried], (subject - filled[cell])[~carried], time[~carried]] = residuals[~carried]
    roots = rest.reshape(*rest.shape[:2], p)
    scatter = roots.mT @ roots

    group, observed = np.array([each.group for each in cells]), patterns.reshape(-1, p)
    moments = Sample(group, observed, counts, counts, np.zeros(observed.shape), scatter)
    design = np.concatenate(designs, axis=-1)
    responses = responses.reshape(-1, p, size)
    sample = RegressionSample(
        moments,
        np.repeat(np.arange(len(cells)), n_blocks),
        design.reshape(*responses.shape, design.shape[-1]),
        responses,
        scatter,
        restricted,
    )
    return Regression(
        sample.with_responses(responses, scatter),
        [each.predictors for each in fits],
        np.column_stack([each.coefficients for each in fits]),
        np.array([each.mean for each in fits]),
        centered.T @ centered,
    )


def _ranks(sizes: Array) -> Array:
    """Count from zero within each of consecutive runs."""
    return np.asarray(np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes))


class _LeastSquares(NamedTuple):
    predictors: Predictors
    design: Array
    coefficients: Array
    residuals: Array
    mean: float
    centered: Array


def _least_squares(rows: Array, intercept: bool) -> _LeastSquares:
    """Regress the last column on the others, of which the first is rotated ones."""
    ones = rows[:, 0]
    n_rows = float(ones @ ones)
    centers = np.append(0.0, ones @ rows[:, 1:] / n_rows)
    centered = rows - np.outer(ones, centers)
    centered[:, np.linalg.norm(centered, axis=0) <= _CONSTANT * np.linalg.norm(rows, axis=0)] = 0.0
    columns = centered if intercept else rows[:, 1:]
    basis = predictor_basis(triangular_root(columns[:, :-1]))
    predictors = basis.predictors(centers[:-1] if intercept else 0 * centers[1:-1], n_rows)
    design = columns[:, :-1] @ basis.combinations
    coef = design.T @ columns[:, -1]
    coefficients = predictors.loadings @ coef
    if intercept:
        coefficients[0] += centers[-1]
    residuals = columns[:, -1] - design @ coef
    return _LeastSquares(predictors, design, coefficients, residuals, centers[-1], centered[:, -1])
