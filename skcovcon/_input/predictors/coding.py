"""The fitted coding of a model for the mean: from columns to the rows of its design."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..alerts import listing, quote, warn
from ..labels import encode, lookup
from ..names import find_column, positions_of
from ..numbers import DROP_OR_IMPUTE, check_finite, column_numbers
from ..table import Columns, as_column
from .expressions import mixes_rows
from .variables import Variable, compute, describe


class Term(NamedTuple):
    """A main effect or an interaction."""

    variables: list[Any]
    # Its columns are those of one or more products of variables. A factor is marked True where
    # it is reduced to contrasts, because earlier columns span the rest.
    products: list[dict[Any, bool]]


@dataclass(frozen=True)
class Coding:
    """The predictors of a regression, but for its intercept."""

    variables: dict[Any, Variable]
    terms: dict[Any, Term]
    intercept: bool
    factors: dict[Any, Array]  # The levels of the columns that hold labels.
    means: dict[Any, float]  # The means of the other columns.
    argument: str = "X"  # What messages call the table.

    @property
    def columns(self) -> list[Any]:
        """The columns that it reads."""
        return list(dict.fromkeys(c for each in self.variables.values() for c in each.columns))

    @cached_property
    def widths(self) -> dict[Any, int]:
        """The number of coefficients of each term."""
        return {
            name: sum(
                math.prod(self.variables[key].size(reduced) for key, reduced in each.items())
                for each in term.products
            )
            for name, term in self.terms.items()
        }

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return sum(self.widths.values())

    @cached_property
    def spans(self) -> dict[Any, Array]:
        """The positions of each term's coefficients."""
        ends = np.cumsum(list(self.widths.values()), dtype=int)
        widths = zip(self.widths.items(), ends, strict=True)
        return {name: np.arange(end - width, end) for (name, width), end in widths}

    @cached_property
    def names(self) -> list[Any]:
        """The names of the coefficients. A column that stands alone keeps its very label."""
        names = []
        for each in (each for term in self.terms.values() for each in term.products):
            labels = [
                [f"{key}{end}" if end else key for end in self.variables[key].labels(reduced)]
                for key, reduced in each.items()
            ]
            for members in product(*labels[::-1]):  # The first variable varies fastest, as in R.
                names.append(members[0] if len(members) == 1 else ":".join(members[::-1]))
        return names

    def with_means(self, means: Array) -> Self:
        """Take the means that are still unknown from those of the design's columns."""
        unknown = [
            each for each in self.columns if each not in self.means and each not in self.factors
        ]
        return replace(
            self, means=self.means | {c: float(means[self.spans[c][0]]) for c in unknown}
        )

    def evaluate(self, columns: Columns, names: Sequence[Any] | None = None) -> dict[Any, Array]:
        """Return the numbers of each covariate and the codes of each factor."""
        values = {}
        for name in self.variables if names is None else names:
            variable = self.variables[name]
            states = list(copy.deepcopy(variable.states)) if variable.states else []
            column = compute(name, variable, columns, states, self.argument)
            subject = describe(name, variable, self.argument)
            if variable.levels is not None:
                levels, codes = encode(column, subject)
                values[name] = lookup(levels, variable.levels, subject)[codes]
            elif variable.code:
                values[name] = np.asarray(column, dtype=float)
            else:
                values[name] = column_numbers(column, subject)
                check_finite(values[name], variable.columns, self.argument, DROP_OR_IMPUTE)
        return values

    def blocks(self, values: Mapping[Any, Array], terms: Sequence[Any]) -> list[Array]:
        """Return the columns of some terms, in blocks. A lone covariate is not copied."""
        return [
            reduce(interact, (self.variables[k].block(values[k], r) for k, r in each.items()))
            for name in terms
            for each in self.terms[name].products
        ]

    def expand(self, values: Mapping[Any, Array], n_rows: int = 1) -> Array:
        """Return the design for the values of all variables; see `Variable.block`."""
        blocks = self.blocks(values, list(self.terms))
        return np.hstack(blocks) if blocks else np.zeros((n_rows, 0))

    def rows(self, columns: Mapping[Any, Any], n_rows: int = 1) -> Array:
        """Return the design of any rows. `n_rows` counts them where there is no predictor."""
        own = {name: as_column(columns[name], quote(name)) for name in self.columns}
        if own and not len(next(iter(own.values()))):
            return np.zeros((0, self.width))
        self.warn_if_not_repeatable()
        return self.expand(self.evaluate(own), n_rows)

    def warn_if_not_repeatable(self) -> None:
        """Warn that further rows may not be coded as the fitted ones were."""
        for name, variable in self.variables.items():
            if variable.code and mixes_rows(variable.code, fitted=True):
                warn(
                    f"The formula's {name} may depend on other rows, and is computed from these "
                    "rows alone. To control that, make it a column before fitting."
                )

    def positions(self, features: Any, labels: list[Any]) -> Array:
        """Return the coefficients of some columns of a table, or of terms, or those so named."""
        if not self.width:
            raise ValueError("The model has no predictors to test.")
        if features is None:
            return np.arange(self.width)
        columns = positions_of(labels)
        is_one = not np.iterable(features) or (
            isinstance(features, Hashable) and features in columns
        )
        wanted = [features] if is_one or isinstance(features, str) else list(features)
        found = [
            self._positions(each, find_column(each, columns, len(labels)), labels)
            for each in wanted
        ]
        unknown = [each for each, own in zip(wanted, found, strict=True) if not own]
        if unknown or not wanted:
            raise ValueError(
                f"features must be among the {listing('predictor', list(self.terms))}, but lists "
                f"{unknown or 'none'}."
            )
        return np.unique(np.concatenate(found))

    def _positions(self, feature: Any, position: int | None, labels: list[Any]) -> list[int]:
        if position is not None:  # Its interactions go with it, or the coding would matter.
            own = {
                name for name, each in self.variables.items() if labels[position] in each.columns
            }
            terms = [name for name, term in self.terms.items() if own & set(term.variables)]
            return [each for name in terms for each in self.spans[name]]
        if isinstance(feature, str) and feature in self.spans:
            return list(self.spans[feature])
        return [self.names.index(feature)] if feature in self.names else []

    def factor_column(self, name: Any) -> Any:
        """Return the column behind a factor, which is named as a column or as ``C(column)``."""
        variable = self.variables.get(name)
        column = variable.columns[0] if variable is not None and not variable.code else name
        if column not in self.factors:
            known = listing("factor", list(self.factors)) if self.factors else "no factors"
            hint = f" It is a covariate; C({name}) makes it a factor." if name in self.means else ""
            raise ValueError(
                f"{quote(name)} is not a factor of the model, which has {known}.{hint}"
            )
        return column

    def marginal_rows(self, factors: Sequence[Any]) -> tuple[pd.Index, Array]:
        """Return each combination of the factors' levels, and its mean row of the design.

        The levels of other factors count equally, and covariates are held at their means.
        """
        kept = list(dict.fromkeys(map(self.factor_column, factors)))
        index = pd.MultiIndex.from_product([self.factors[each] for each in kept], names=kept)
        rows = np.empty((len(index), self.width))
        self.warn_if_not_repeatable()
        for name, term in self.terms.items():  # A grid for each term stays small.
            used = dict.fromkeys(c for each in term.variables for c in self.variables[each].columns)
            axes = kept + [each for each in used if each in self.factors and each not in kept]
            codes = np.indices([len(self.factors[each]) for each in axes]).reshape(len(axes), -1)
            grid: Columns = {
                each: self.factors[each][at] for each, at in zip(axes, codes, strict=True)
            }
            grid |= {c: np.full(codes.shape[1], self.means[c]) for c in used if c not in grid}
            block = np.hstack(self.blocks(self.evaluate(grid, term.variables), [name]))
            repeats = len(block) // len(index)
            rows[:, self.spans[name]] = block.reshape(len(index), repeats, block.shape[1]).mean(
                axis=1
            )
        return index if len(kept) > 1 else index.get_level_values(0), rows


def interact(first: Array, second: Array) -> Array:
    """Multiply each column of one block by each of another; the first varies fastest."""
    width = first.shape[1] * second.shape[1]
    return np.asarray((second[:, :, None] * first[:, None, :]).reshape(len(first), width))
