"""The predicted effects of a random term, with their labels."""

import numpy as np
import pandas as pd

from ..._core.linalg import Array, times
from ..._core.mixed.likelihood.unbalanced import Unbalanced
from ..._core.mixed.prediction import Prediction, Relatives
from ..._core.mixed.regression import Regression
from ..._input.designs.design import INTERCEPT
from .data import DesignData


class TermEffects:
    """Best linear unbiased predictions for all the levels of the term at a `position`."""

    def __init__(self, data: DesignData, components: Array, position: int) -> None:
        self._design, self._term = data.of_rows("A predicted effect"), data.terms[position]
        self._effects, self._responses = data.effects[position], data.variables
        regression = Regression(Unbalanced(self._design.cells, 1 + len(data.predictors)), None)
        relatives = None
        if own := self._design.relations.get(self._term):
            relatives = Relatives(own.relate(self._design.recorded(self._term)), own.diagonal)
        self._prediction = Prediction.of(regression.data, components, position, relatives)

    def effects(self) -> pd.DataFrame:
        """Return the predictions."""
        return self._labelled(self._prediction.effects())

    def errors(self) -> pd.DataFrame:
        """Return the roots of their error variances."""
        return self._labelled(self._prediction.errors())

    def at(self, levels: Array, covariates: Array | None) -> Array:
        """Return what they add to rows with these covariates and levels; -1 is an unseen level."""
        effects = self._prediction.effects().reshape(-1, len(self._effects), len(self._responses))
        own = np.where(levels[:, None, None] < 0, 0.0, effects[levels])
        return own[:, 0] if covariates is None else times(own.mT, covariates)

    def _labelled(self, values: Array) -> pd.DataFrame:
        columns = self._responses
        if self._effects != [INTERCEPT]:
            names = ["effect", "response"]
            columns = pd.MultiIndex.from_product([self._effects, columns], names=names)
        return pd.DataFrame(values, self._design.all_levels(self._term), columns)
