"""What contrasts may ask of a fit with a model for the mean."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from ..._core.linalg import RANK_TOLERANCE, Array
from ..._core.predictors import Predictors
from ..._input.predictors.coding import Coding
from ..fit import Fit
from .small_sample import CoefficientCovariance

INTERCEPT = "intercept"
# The rank rule, for lengths rather than for their squares.
NEGLIGIBLE = RANK_TOLERANCE**0.5


@dataclass(frozen=True)
class MeanModel:
    """The r coefficients of each of q responses, the intercept first if there is one.

    Their `covariance` is that of n working coefficients, such as those of orthonormal
    predictors. The user's are `loadings` times those, plus constants.
    """

    coding: Coding
    responses: pd.Index
    coefficients: Array  # (r, q)
    predictors: list[Predictors]  # For each response, since their gaps may differ.
    loadings: Array  # (q, r, n)
    covariance: CoefficientCovariance

    @property
    def names(self) -> list[Any]:
        """The names of the coefficients."""
        return [INTERCEPT, *self.coding.names] if self.coding.intercept else self.coding.names

    @cached_property
    def scaled_aliases(self) -> list[Array]:
        """For each response, an orthonormal basis of the aliases of predictors of unit size."""
        return [np.linalg.qr(each.sizes[:, None] * each.aliases)[0] for each in self.predictors]

    def estimable(self, rows: Array) -> Array:
        """Say which combinations (k, r) of the coefficients the data determine, as (q, k)."""
        marks = []
        for predictors, aliases in zip(self.predictors, self.scaled_aliases, strict=True):
            scaled = rows / predictors.sizes
            unseen = np.linalg.norm(scaled @ aliases, axis=1)
            marks.append(unseen <= NEGLIGIBLE * np.linalg.norm(scaled, axis=1))
        return np.array(marks)


@runtime_checkable
class MeanFit(Fit, Protocol):
    """The fit of a regression."""

    @property
    def mean_model(self) -> MeanModel:
        """The coefficients, and how their covariance depends on that of the rows."""

    def coefficient_changes(self) -> Array:
        """Return how the point moves with each working coefficient, as rows."""
