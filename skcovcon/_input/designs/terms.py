"""Which columns of y form the random terms, and which the fixed effects."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..._core.reduction import combine_codes
from ..alerts import listing
from ..names import find_column, positions_of
from ..predictors.plan import Plan, main_effects, plan_predictors
from ..table import Names, Table, check_distinct, column_labels

RESIDUAL = "residual"
_SHORTHANDS = ("crossed", "nested", "factorial")
# A factorial of k factors has 2**k - 1 terms.
_MOST_FACTORIAL = 8


class RandomTerms(NamedTuple):
    """The names of the columns of y, and the columns of each random term."""

    columns: list[str]
    terms: dict[str, list[str]]
    labels: Names = None  # Those of a frame whose labels are not all text.

    @property
    def factors(self) -> list[str]:
        """The columns whose labels make the levels of the terms."""
        used = {name for members in self.terms.values() for name in members}
        return [name for name in self.columns if name in used]

    def codes(self, factor_codes: Array) -> tuple[Array, dict[str, Array]]:
        """Return each row's level of each term, and each term's levels as codes of its factors."""
        columns, members, factors = [], {}, self.factors
        for term, names in self.terms.items():
            own = factor_codes[:, [factors.index(name) for name in names]]
            if len(names) == 1:
                codes, members[term] = own[:, 0], np.arange(own.max() + 1)[:, None]
            else:
                codes, examples = combine_codes(own)
                members[term] = own[examples]
            columns.append(codes)
        return np.column_stack(columns), members

    def names_in(self, table: Table) -> list[str]:
        """Return the names of the columns of another y, by label wherever both have labels."""
        check_distinct(table, "y")
        labels, renamed = (
            column_labels(table),
            dict(zip(self.labels or (), self.columns, strict=False)),
        )
        if isinstance(table, pd.DataFrame) and set(labels) == set(renamed):
            return [renamed[label] for label in labels]
        was_named = self.columns != _names(range(len(self.columns)))
        if was_named and any(isinstance(label, str) for label in labels):
            return _names(labels)
        if len(labels) != len(self.columns):
            raise ValueError(
                f"y has {len(labels)} columns, but had {len(self.columns)} in fitting."
            )
        return self.columns


def _names(labels: Iterable[Any]) -> list[str]:
    return [str(each) if isinstance(each, str) else f"f{at}" for at, each in enumerate(labels)]


def read_terms(y: Table, terms: Any, fixed: Any) -> tuple[RandomTerms, Plan, dict[str, Plan]]:
    """Return the terms in the columns of y, the fixed effects, and any term's own effects."""
    check_distinct(y, "y")
    labels = column_labels(y)
    columns = _names(labels)
    positions = positions_of(_names(range(len(labels))) if columns != labels else ())
    positions |= positions_of(labels)

    def column(key: Any, argument: str) -> str:
        for each in (key, key.strip()) if isinstance(key, str) else (key,):
            if (position := find_column(each, positions, len(columns))) is not None:
                return columns[position]
        raise ValueError(
            f"{argument} refers to {key!r}, but y has the {listing('column', columns)}."
        )

    is_shorthand = isinstance(terms, str) or not isinstance(terms, Iterable)
    if is_shorthand and terms not in _SHORTHANDS:
        raise ValueError(f"terms must be one of {_SHORTHANDS} or a list of terms, not {terms!r}.")
    members, slopes = [], {}
    for term in () if is_shorthand else terms:
        is_text = isinstance(term, str) and term not in positions
        effects, grouping = _split_term(term) if is_text else (None, term)
        is_crossed = is_text and grouping.strip() not in positions
        own = [
            column(each, "terms") for each in (grouping.split(":") if is_crossed else [grouping])
        ]
        members.append((":".join(own) if effects is None else term, own))
        if effects is not None:
            slopes[term] = plan_predictors(columns, effects, exclude=own, argument="y")

    if isinstance(fixed, str) and fixed not in positions and fixed.strip() not in positions:
        random = [name for _, own in members for name in own]
        plan = plan_predictors(columns, fixed, exclude=random, argument="y")
        if not plan.intercept:
            raise ValueError("fixed cannot remove the intercept: this model always has one.")
    else:
        is_list = isinstance(fixed, Iterable) and not isinstance(fixed, str)
        listed = [] if fixed is None else fixed if is_list else [fixed]
        plan = main_effects([column(each, "fixed") for each in listed], "list", "y")
    if is_shorthand:
        expanded = _expand(terms, [name for name in columns if name not in plan.columns])
        members = [(":".join(each), each) for each in expanded]
    own_labels = tuple(labels) if isinstance(y, pd.DataFrame) and columns != labels else None
    return RandomTerms(columns, _named(members), own_labels), plan, slopes


def _split_term(term: str) -> tuple[str | None, str]:
    """Return the effects of a term like "1 + days | subject", or None; and its factors."""
    if "||" in term:
        raise ValueError(
            f"The term {term!r} has a double bar. For independent effects, list a term for each, "
            "as in ['subject', '0 + days | subject']."
        )
    text = term.strip()
    if "|" in text and text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
    effects, bar, grouping = text.rpartition("|")
    return (effects, grouping) if bar else (None, term)


def _named(members: list[tuple[str, list[str]]]) -> dict[str, list[str]]:
    named = dict(members)
    if not members:
        raise ValueError("There is no random term: y needs a column that is not listed in fixed.")
    if len(named) < len(members):
        raise ValueError(f"terms lists the same term twice: {[name for name, _ in members]}.")
    if RESIDUAL in named:
        raise ValueError(
            f"The name {RESIDUAL!r} is reserved for the last component. Rename that column."
        )
    return named


def _expand(shorthand: str, columns: list[str]) -> list[list[str]]:
    sizes = range(1, len(columns) + 1)
    if shorthand == "nested":
        return [columns[:size] for size in sizes]
    if shorthand == "crossed":
        return [[name] for name in columns]
    if len(columns) > _MOST_FACTORIAL:
        raise ValueError(
            f"A factorial of {len(columns)} factors is too large; the limit is {_MOST_FACTORIAL}."
        )
    return [list(each) for size in sizes for each in combinations(columns, size)]
