"""The data of a fit of variance components: a design's cells, or a table of mean squares."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..._core.mixed.likelihood.data import MixedData
from ..._core.mixed.likelihood.records import Records
from ..._core.mixed.likelihood.strata import Strata
from ..._core.mixed.likelihood.unbalanced import arrange
from ..._core.mixed.regression import Regression, center
from ..._inference.estimates import axis_labels
from ..._inference.fingerprint import OTHER_ROWS, design_statistics, same_statistics
from ..._input.designs.design import INTERCEPT, Design
from ..._input.names import positions_of
from ..._input.predictors.coding import Coding
from ..._input.table import Names, Table
from ...constraints import Constraint
from ...constraints._compile import describe
from .constraints import TermConstraint


@dataclass(frozen=True)
class DesignData:
    """The centred cells of a design with their `centers`, or else a table of mean squares."""

    names: Names
    terms: list[str]  # The residual is last.
    design: Design | None = None
    centers: Array | None = None
    strata: Strata | None = None
    constraints: dict[str, list[Constraint]] = field(default_factory=dict)

    @property
    def predictors(self) -> list[str]:
        """The names of the fixed effects, but for the intercept."""
        return [] if self.design is None else self.design.coding.names

    @property
    def coding(self) -> Coding:
        """The coding of the fixed effects."""
        return self.of_rows("Inference on the fixed effects").coding

    @property
    def n_responses(self) -> int:
        """The number of responses."""
        if self.strata is not None:
            return int(self.strata.roots.shape[-1] - 1)
        return int(self.of_rows("A fit").cells.observed.shape[1])

    @cached_property
    def variables(self) -> pd.Index:
        """The labels of the responses."""
        return axis_labels(self.names, self.n_responses, "x")

    @cached_property
    def effects(self) -> list[list[str]]:
        """The names of the effects that each term has for a level."""
        return [self.design.effects(term) if self.design else [INTERCEPT] for term in self.terms]

    @cached_property
    def orders(self) -> Array:
        """The order of each term's component, which is by effect and then by response."""
        return np.array([len(each) * self.n_responses for each in self.effects])

    def labels(self, position: int) -> list[Any]:
        """Return the labels of a component: the responses, after the name of any slope."""
        return [
            response if effect == INTERCEPT else f"{effect}:{response}"
            for effect in self.effects[position]
            for response in self.variables
        ]

    @cached_property
    def table_layout(self) -> tuple[pd.Index, list[Array]]:
        """The labels of all the components' rows, and the places of each one's among them."""
        own = [self.labels(position) for position in range(len(self.terms))]
        places = positions_of(list(dict.fromkeys([*self.variables, *chain(*own)])))
        index = pd.Index(list(places), tupleize_cols=False)
        return index, [np.array([places[label] for label in each]) for each in own]

    def tabulated(self, components: Array) -> Array:
        """Put components (..., terms, d, d) in the `table_layout`, with zeros elsewhere."""
        index, places = self.table_layout
        table = np.zeros((*components.shape[:-2], len(index), len(index)), components.dtype)
        for term, at in enumerate(places):
            table[..., term, at[:, None], at] = components[..., term, : len(at), : len(at)]
        return table

    def at_zero(self, components: Array) -> Array:
        """Return each term's part (..., terms, p, p) in a row whose covariates are zero."""
        p, present = self.n_responses, [each[0] == INTERCEPT for each in self.effects]
        return np.where(np.array(present)[:, None, None], components[..., :p, :p], 0.0)

    def in_words(self) -> str:
        """Name the terms, with any constraints."""
        return " + ".join(
            f"{term} [{describe(self.constraints[term])}]"
            if term in self.constraints
            else str(term)
            for term in self.terms
        )

    def grouping(self, term: str) -> frozenset[str]:
        """Return the columns whose labels make a term's levels."""
        return frozenset(self.design.random.terms.get(term, ()) if self.design else [term])

    def typical(self, position: int) -> Array:
        """Return a definite matrix of about the size and the units of a term's component."""
        data = self.strata or self.of_rows("A fit").cells
        responses = data.root()[1:, -self.n_responses :]
        covariates = (*data.covariates, None)[position] if isinstance(data, Records) else None
        squares = np.ones(1) if covariates is None else (covariates**2).mean(axis=0)
        n_rows = data.counts.sum() if isinstance(data, Records) else data.n_rows
        return np.kron(np.diag(1 / squares), responses.T @ responses / n_rows)

    @cached_property
    def term_constraints(self) -> dict[int, TermConstraint]:
        """The constraints, by the position of their term."""
        return {
            at: TermConstraint(term, self.constraints[term], self.labels(at), self.typical(at))
            for at, term in enumerate(self.terms)
            if term in self.constraints
        }

    def regression(self) -> Regression[MixedData]:
        """Return the data as the solvers take them."""
        if self.strata is not None:
            return Regression(self.strata, np.zeros(self.n_responses))
        cells = self.of_rows("A fit").cells
        return Regression(arrange(cells, 1 + len(self.predictors)), self.centers)

    def of_rows(self, purpose: str) -> Design:
        """Return what only a fit to rows has."""
        if self.design is None:
            raise ValueError(f"{purpose} needs a fit to rows; mean squares hold no design or mean.")
        return self.design

    def rows_again(self, X: Table, y: Any) -> Records:
        """Check that these are the training rows; return them as the solvers take them."""
        design, regression = self.of_rows("calibration='robust'"), self.regression()
        again, centers = center(design.read(X, y).cells)
        fitted = design_statistics(design.cells, np.asarray(self.centers))
        if not same_statistics(fitted, design_statistics(again, centers)):
            raise ValueError(OTHER_ROWS)
        values, codes, covariates = design.read_rows(X, y)
        rows = regression.standardized(values)
        return Records.of_rows(rows, regression.rank, codes, covariates, again.relationships)
