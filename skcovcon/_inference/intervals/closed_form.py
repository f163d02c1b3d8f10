"""A fit's small-sample intervals that need no resampling, as tables."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ..._core.linalg import Array, diagonal, outer
from ..._core.outcome import TooLargeError
from ..._core.quantities import Quantities, expansion
from ..._input.alerts import listing, warn
from ..delta import wald_interval
from ..estimates import Estimates
from ..fit import Fit
from .mean_squares import Pivots, pairwise_intervals, transformed_intervals

_COLUMNS = ["estimate", "standard_error", "lower", "upper"]


def errors_of(fit: Fit) -> dict[str, Array]:
    """Return a fit's standard errors, each as one array like its estimates."""
    estimates = fit.estimates()
    return {
        key: estimates[key].filled(each.values(), 0.0)
        if isinstance(each, dict)
        else np.asarray(each)
        for key, each in fit.standard_errors().items()
    }


def _estimates(fit: Fit, quantities: Quantities) -> tuple[Array, Array]:
    """Return the values at a fit, with their standard errors."""
    values, slopes = expansion(quantities.values, fit.point, fit.mean_squares().directions)
    # A slope is undefined where the least step takes a variance below zero.
    slopes[np.isnan(slopes) & np.isfinite(values)[:, None]] = np.inf
    return values, np.linalg.norm(slopes, axis=1)


def _table(parts: Sequence[Quantities], columns: Sequence[Array]) -> pd.DataFrame:
    index = pd.Index(
        [name for each in parts for name in each.names], dtype=object, name="parameter"
    )
    return pd.DataFrame(np.hstack([np.zeros((4, 0)), *columns]).T, index, _COLUMNS)


def wald_table(fit: Fit, level: float) -> pd.DataFrame | None:
    """Return the free parameters with Wald intervals, or None if they are too many."""
    try:
        parts = fit.parameters()
    except TooLargeError:
        return None
    columns = []
    for each in parts:
        values, errors = _estimates(fit, each)
        held_back = expansion(each.values, fit.point, fit.probes() * fit.on_bound)[1].any(axis=1)
        ends = np.where(held_back, np.nan, wald_interval(values, errors, level))
        columns.append(np.vstack([values, errors, ends]))
    return _table(parts, columns)


class ClosedForm:
    """The intervals of one fit. Raises `ValueError` if it has no unbiased counterpart."""

    def __init__(self, fit: Fit, level: float) -> None:
        self.fit, self.unbiased, self._level = fit, fit.unbiased(), level
        self.unbiased.record.check_maximum()

    @cached_property
    def _pivots(self) -> Pivots | None:
        try:
            return Pivots(self.unbiased.mean_squares())
        except TooLargeError:
            return None

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The table of the means or coefficients."""
        return self.fit.coefficient_table(self._level)

    def _with_estimate(self, ends: Array, values: Array) -> Array:
        """Reach an estimate that a bound keeps from where the data alone would put it."""
        if not self.fit.record.verdict.bounds:
            return ends
        return np.where(
            np.isnan(ends), np.nan, [np.fmin(ends[0], values), np.fmax(ends[1], values)]
        )

    def columns(self, quantities: Quantities) -> Array:
        """Return the (4, m) estimates, standard errors and ends."""
        values, errors = _estimates(self.fit, quantities)
        if quantities.quadratic and self._pivots and self._pivots.affords(len(values)):
            ends = self._pivots.interval(quantities, self._level)
        else:
            ends = transformed_intervals(
                *_estimates(self.unbiased, quantities), quantities, self._level
            )
        return np.vstack([values, errors, self._with_estimate(ends, values)])

    def parameters(self) -> pd.DataFrame | None:
        """Return the free parameters, or None if they are too many."""
        if self._pivots is None:
            return None
        parts = self.fit.parameters()
        return _table(parts, [self.columns(each) for each in parts])

    def ends(self, key: str, estimates: Estimates, errors: Array) -> Array:
        """Return the (2, m) ends for the distinct entries of a fitted array."""
        at, source = estimates.distinct, estimates.source
        values, errors = np.ravel(estimates.values)[at], errors.ravel()[at]
        # An entry with no error is fixed by the model, unless a bound only hides its slope.
        fixed = (errors == 0) & (estimates.linear | ~estimates.marks)
        ends = np.tile(np.where(fixed, values, np.nan), (2, 1))
        free = np.flatnonzero(errors > 0)
        if not len(free):
            return ends
        if not isinstance(source, Quantities):
            table = self.coefficients.to_numpy()[:, -2:]
            ends[:, free] = table[np.asarray(source).ravel()[at[free]]].T
            return ends
        # Tied entries are worked out once.
        _, first, which = np.unique(
            (values + 1j * errors)[free], return_index=True, return_inverse=True
        )
        leaders = at[free[first]]
        if self._pivots and self._pivots.affords(len(leaders)):
            found = self._pivots.interval(source.select(leaders), self._level)
        else:
            found = self._entry_by_entry(key, source.select(leaders), leaders)
        ends[:, free] = self._with_estimate(found[:, which], values[free])
        return ends

    def _entry_by_entry(self, key: str, quantities: Quantities, at: Array) -> Array:
        """Return the ends from the standard errors alone, as a large model needs."""
        estimates = self.unbiased.estimates()[key]
        values, errors = np.ravel(estimates.values)[at], self._unbiased_errors[key].ravel()[at]
        if not estimates.symmetric or np.isinf(quantities.lower).all():
            return transformed_intervals(values, errors, quantities, self._level)
        scales = outer(np.sqrt(np.abs(diagonal(estimates.values)))).ravel()[at]
        ends = pairwise_intervals(values, scales, errors, self._level)
        return np.asarray(np.maximum(ends, quantities.lower))

    @cached_property
    def _unbiased_errors(self) -> dict[str, Array]:
        return errors_of(self.unbiased)


def quantity_table(
    fit: Fit, quantities: Quantities, index: pd.Index, level: float | None
) -> pd.DataFrame:
    """Return estimates with their errors and, given a level, intervals; warn of any doubts."""
    doubts = fit.record.doubts()
    if level is None:
        columns = np.array(_estimates(fit, quantities))
    else:
        fit.record.check_maximum()
        columns = ClosedForm(fit, level).columns(quantities)
    if (undefined := np.isnan(columns[0])).any():
        doubts.append(
            f"A variance is zero, so the estimate is NaN for the "
            f"{listing('row', list(index[undefined]))}."
        )
    if doubts:
        warn(" ".join(doubts))
    return pd.DataFrame(columns.T, index, _COLUMNS[: len(columns)])
