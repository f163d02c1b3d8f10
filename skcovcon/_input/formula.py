"""Which columns of y form the random terms and the fixed effects."""

from collections.abc import Iterable
from itertools import combinations
from numbers import Integral
from typing import Any, NamedTuple

import pandas as pd
from pandas.api.types import infer_dtype

from .alerts import listing
from .parameters import is_position
from .table import Table, are_text, check_distinct, names_of

RESIDUAL = "residual"
_SHORTHANDS = ("crossed", "nested", "factorial")


class Formula(NamedTuple):
    """The design's columns, its terms with their columns, and its fixed effects."""

    columns: list[str]
    terms: dict[str, list[str]]
    fixed: list[str]
    covariates: list[str]  # The fixed columns that are numbers.

    @property
    def factors(self) -> list[str]:
        """The columns that are read as labels."""
        used = {name for members in self.terms.values() for name in members}
        used |= set(self.fixed) - set(self.covariates)
        return [name for name in self.columns if name in used]


def design_frame(table: Table, columns: list[str] | None = None) -> pd.DataFrame:
    """Return the design with named columns: its own, or `columns`, or f0, f1, ...."""
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    if are_text(names_of(frame)):
        check_distinct(frame, "y")
        if columns is None or columns != _unnamed(frame.shape[1]):
            return frame
    if columns is not None and len(columns) != frame.shape[1]:
        raise ValueError(f"y has {frame.shape[1]} columns, but had {len(columns)} in fitting.")
    return frame.set_axis(columns or _unnamed(frame.shape[1]), axis=1)


def _unnamed(count: int) -> list[str]:
    return [f"f{position}" for position in range(count)]


def parse_formula(design: pd.DataFrame, terms: Any, fixed: Any) -> Formula:
    """Resolve the `terms` and `fixed` arguments against the design's columns."""
    columns = design.columns.tolist()
    listed = [] if fixed is None else [fixed] if isinstance(fixed, str | Integral) else fixed
    fixed_columns = list(dict.fromkeys(_column(each, columns, "fixed") for each in listed))
    random = [name for name in columns if name not in fixed_columns]
    if isinstance(terms, str) or not isinstance(terms, Iterable):
        if terms not in _SHORTHANDS:
            raise ValueError(
                f"terms must be one of {_SHORTHANDS} or a list of terms, not {terms!r}."
            )
        members = _expand(terms, random)
    else:
        split = [
            [term] if term in columns or not isinstance(term, str) else term.split(":")
            for term in terms
        ]
        members = [[_column(name, columns, "terms") for name in each] for each in split]
    named = {":".join(each): each for each in members}
    if not members:
        raise ValueError("There is no random term: y needs a column that is not listed in fixed.")
    if len(named) < len(members):
        raise ValueError(f"terms lists the same term twice: {terms}.")
    if RESIDUAL in named:
        raise ValueError(
            f"The name {RESIDUAL!r} is reserved for the last component. Rename that column."
        )
    numeric = ("integer", "floating", "mixed-integer-float", "decimal")
    covariates = [name for name in fixed_columns if infer_dtype(design[name]) in numeric]
    return Formula(columns, named, fixed_columns, covariates)


def _expand(shorthand: str, columns: list[str]) -> list[list[str]]:
    sizes = range(1, len(columns) + 1)
    if shorthand == "nested":
        return [columns[:size] for size in sizes]
    if shorthand == "crossed":
        return [[name] for name in columns]
    if len(columns) > 8:
        raise ValueError(f"A factorial of {len(columns)} factors is too large; the limit is 8.")
    return [list(each) for size in sizes for each in combinations(columns, size)]


def _column(column: Any, columns: list[str], argument: str) -> str:
    if is_position(column, len(columns)):
        return columns[int(column)]
    for name in (column, column.strip()) if isinstance(column, str) else ():
        if name in columns:
            return name
    raise ValueError(
        f"{argument} refers to {column!r}, but y has the {listing('column', columns)}."
    )
