"""The data of a fit of variance components: a design's cells, or a table of mean squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.linalg import Array
from .._core.mixed.likelihood.data import MixedData
from .._core.mixed.likelihood.strata import Strata
from .._core.mixed.likelihood.unbalanced import arrange
from .._core.mixed.regression import Regression, center
from .._core.reduction import Cells, level_sums, reduce_cells
from .._inference.fingerprint import OTHER_ROWS, same_statistics
from .._input.designs.design import Design
from .._input.predictors.coding import Coding
from .._input.table import Names, Table


@dataclass(frozen=True)
class DesignData:
    """The centred cells of a design with their `centers`, or else a table of mean squares."""

    names: Names
    terms: list[str]  # The residual is last.
    design: Design | None = None
    centers: Array | None = None
    strata: Strata | None = None

    @property
    def predictors(self) -> list[str]:
        """The names of the fixed effects, but for the intercept."""
        return [] if self.design is None else self.design.coding.names

    @property
    def coding(self) -> Coding:
        """The coding of the fixed effects."""
        return self.of_rows("Inference on the fixed effects").coding

    def regression(self) -> Regression[MixedData]:
        """Return the data as the solvers take them."""
        if self.strata is not None:
            return Regression(self.strata, np.zeros(self.strata.roots.shape[-1] - 1))
        cells = self.of_rows("A fit").cells
        return Regression(arrange(cells, 1 + len(self.predictors)), self.centers)

    def of_rows(self, purpose: str) -> Design:
        """Return what only a fit to rows has."""
        if self.design is None:
            raise ValueError(f"{purpose} needs a fit to rows; mean squares hold no design or mean.")
        return self.design

    def rows_again(self, X: Table, y: Any) -> tuple[Array, Array]:
        """Return the training rows and their levels, after checking that they are the same."""
        design = self.of_rows("calibration='robust'")
        values, codes = design.read_rows(X, y)
        fitted = _by_term(design.cells, np.asarray(self.centers))
        if not same_statistics(fitted, _by_term(*center(reduce_cells(values, codes)))):
            raise ValueError(OTHER_ROWS)
        return values, codes


def _by_term(cells: Cells, centers: Array) -> tuple[float, Array, Array]:
    """Return the size, the means, and the scatter in all and between each term's levels."""
    roots = [cells.root()]
    for codes in cells.codes.T:
        sizes = np.bincount(codes, cells.counts)
        totals = level_sums(codes, cells.means, cells.counts, len(sizes))
        roots.append(totals / np.sqrt(sizes)[:, None])
    return cells.counts.sum(), centers, np.array([(each.T @ each)[1:, 1:] for each in roots])
