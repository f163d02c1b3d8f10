"""The one rule that tells a covariate from a factor.

Numbers are a covariate. A Categorical, or text, is a factor. Text that spells numbers, intact or
damaged, is never read either way in silence.
"""

import re
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._core.linalg import Array
from ..alerts import listing, quote, warn
from ..labels import appearance, encode, positions
from ..numbers import DROP_OR_IMPUTE, column_numbers, is_blank, is_number, repair
from ..table import Column
from .plan import Reading

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_TEXT = ("string", "bytes", "mixed", "mixed-integer")
# Numbers as spreadsheets and laboratories write them: "1.234,5", "1 200", "12%", "$3", "<0.5".
_WRITTEN_NUMBER = re.compile(
    r"[<>≤≥~(]?[-+\N{MINUS SIGN}]?[$€£]?[\d.,' ]*\d(e[-+]?\d+)? ?[-%$€£)]?"
)
# Measurements with their unit, such as "1.5kg" or "70 kg", are not labels if there are this many.
_WITH_UNIT = re.compile(r"-?\d+([.,]\d+ ?| )[^\d\s]+")
_MANY_VALUES = 20
# Whether text is numbers is judged from this many of its values, the most frequent.
_VALUES_JUDGED = 5000

_SAY_WHICH = "Say which is meant: convert it with pandas.to_numeric, or with astype('category')."


class Census(NamedTuple):
    """What a column holds. Those of the parts of a table merge into that of the whole."""

    n_rows: int
    total: float = 0.0  # Of a column of numbers.
    distinct: Array | None = None  # Of any other column, with their counts.
    counts: Array | None = None
    categories: Array | None = None  # Of a Categorical.
    ordered: bool = False

    @classmethod
    def of(cls, column: Column, subject: str, as_labels: bool) -> Self:
        """Take the census of a column; `as_labels`, even if it holds numbers."""
        if column.dtype.kind in "biufc" and not as_labels:
            return cls(len(column), float(column_numbers(column, subject).sum()))
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # It holds lists or the like, which the reader of numbers will name.
            column_numbers(column, subject)
            raise
        if (codes < 0).any():
            raise ValueError(f"{subject} contains missing values (NaN). {DROP_OR_IMPUTE}")
        census = cls(len(column), 0.0, np.asarray(distinct), np.bincount(codes))
        if isinstance(column, pd.Categorical):
            return census._replace(categories=np.asarray(column.categories), ordered=column.ordered)
        return census

    @classmethod
    def merge(cls, parts: list[Self], subject: str) -> Self:
        """Return the census of all the parts."""
        n_rows, total = sum(each.n_rows for each in parts), sum(each.total for each in parts)
        values = [each.distinct for each in parts if each.distinct is not None]
        if not values:
            return cls(n_rows, total)
        if len(values) < len(parts):
            raise ValueError(f"{subject} has numbers in one partition and text in another.")
        same = len({each.dtype.kind for each in values}) == 1
        codes, distinct = pd.factorize(
            np.concatenate([v if same else v.astype(object) for v in values])
        )
        counts = np.bincount(codes, np.concatenate([each.counts for each in parts]))
        declared = [each.categories for each in parts if each.categories is not None]
        categories = max(declared, key=len, default=None)
        return cls(n_rows, total, distinct, counts, categories, all(each.ordered for each in parts))

    def levels(self, subject: str, *, declared_order: bool) -> Array:
        """Return the values in use: in the order of a Categorical, or else sorted."""
        levels = encode(self.distinct, subject).levels
        if declared_order and self.categories is not None:
            ranks = positions(levels, self.categories)
            if (ranks >= 0).all():  # Dask may give each partition categories of its own.
                return levels[np.argsort(ranks)]
        return levels

    def mean(self, subject: str) -> float:
        """Return the mean of a covariate."""
        if self.distinct is None:
            return self.total / self.n_rows
        return float(column_numbers(self.distinct, subject) @ self.counts / self.n_rows)


def is_factor(census: Census, subject: str, reading: Reading) -> bool:
    """Say whether a column is a factor, and warn if its owner may mean the other."""
    if census.distinct is None or census.counts is None or census.categories is not None:
        return census.distinct is not None
    kind = infer_dtype(census.distinct)
    if kind in _NUMERIC:
        return False
    if kind not in _TEXT:  # Booleans, dates and the like.
        return reading == "list"
    frequent = np.argsort(-census.counts, kind="stable")[:_VALUES_JUDGED]
    frequent = frequent[[not is_blank(each) for each in census.distinct[frequent]]]
    values, counts = census.distinct[frequent], census.counts[frequent]
    strays = [each for each in values if not is_number(each)]
    if not strays:
        taken = "a covariate" if reading == "columns" else "a factor"
        warn(f"{subject} is text that spells numbers, and is taken as {taken}. {_SAY_WHICH}")
        return reading != "columns"
    numeric = np.array([_looks_numeric(each) for each in values])
    if len(values) >= _MANY_VALUES:
        numeric |= [bool(_WITH_UNIT.fullmatch(appearance(str(each)))) for each in values]
    if 2 * numeric.sum() > len(values) or 2 * counts[numeric].sum() > counts.sum():
        # Numbers beside text, as a spreadsheet gives them, cannot be sorted into levels.
        _report_damage(strays, subject, refuse=reading == "columns" or kind.startswith("mixed"))
    elif reading == "columns" and len(census.distinct) == census.n_rows > 2:
        raise ValueError(
            f"{subject} holds text, such as {quote(values[0])}, that differs in every row, so it "
            "cannot be a factor. Drop it, or name the predictors in a formula."
        )
    return True


def _looks_numeric(value: Any) -> bool:
    return is_number(value) or bool(_WRITTEN_NUMBER.fullmatch(appearance(str(value))))


def _report_damage(strays: list[Any], subject: str, *, refuse: bool) -> None:
    advice = f"{repair(strays[0])} If they are labels, convert it with astype('category')."
    if refuse:
        raise ValueError(
            f"{subject} holds the text {quote(strays[0])}, which is not a number, though the "
            f"column looks like numbers. {advice}"
        )
    warn(
        f"{subject} is taken as a factor, but looks like numbers with the damaged "
        f"{listing('cell', strays, most=4)}. {advice}"
    )
