"""Labels of groups, clusters and levels."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .._core.reduction import dense_ranks, is_compact
from .alerts import listing, quote, warn
from .numbers import is_blank
from .table import Column, plain_column

# A minus sign may be a hyphen ("visit-2"), and a point a separator ("1.10"), so a label's
# numbers have several readings. In the usual one, only a sign that starts a word is a minus.
_NUMBERS = [
    re.compile(each)
    for each in (r"((?:(?<![^\s(=])-)?\d+(?:\.\d+)?)", r"(-?\d+(?:\.\d+)?)", r"(\d+)")
]
# Decimal commas, fractions, and dates that do not start with their year.
_UNSORTABLE_NUMBERS = re.compile(r"\d,\d|(?<![\d/.-])\d\d?(/\d|[.-]\d\d?[.-]\d\d)")
# What has no glyph although Python calls it printable: joiners, fillers, variation selectors.
_INVISIBLE = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\ufe00-\ufe0f\U000e0100-\U000e01ef]"
)


class Labels(NamedTuple):
    """Sorted distinct labels, and each row's position among them."""

    levels: Array
    codes: Array


def encode(values: Any, name: str) -> Labels:
    """Encode one column of labels."""
    column = plain_column(values)
    if isinstance(column, np.ndarray) and column.dtype.kind == "i" and len(column):
        least, most = int(column.min()), int(column.max())
        if is_compact(most - least, len(column)):  # Counting beats hashing, at any size.
            codes, used = dense_ranks(np.subtract(column, least, dtype=int), most - least + 1)
            return Labels((used + least).astype(column.dtype), codes)
    codes, distinct = pd.factorize(column)
    levels = np.asarray(distinct)
    if levels.dtype == object and not (len(levels) and isinstance(levels[0], str)):
        levels = np.asarray(pd.Series(levels, dtype=object).infer_objects())
    blank = levels.dtype.kind in "OU" and any(map(is_blank, levels))
    if blank or (codes < 0).any() or (levels.dtype.kind == "f" and not np.isfinite(levels).all()):
        raise ValueError(
            f"{name} contains a missing (NaN), blank or infinite label. Drop those rows, or give "
            "them a label."
        )
    try:
        is_text = isinstance(distinct.dtype, pd.StringDtype)  # Arrow sorts text much faster.
        order = distinct.argsort() if is_text else np.argsort(levels, kind="stable")
    except TypeError:
        kinds = sorted({type(each).__name__ for each in levels})
        raise ValueError(
            f"{name} mixes labels of types {kinds}, which cannot be sorted. Convert them to "
            "one type, for example with astype(str)."
        ) from None
    ranks = np.empty_like(order, dtype=int)
    ranks[order] = np.arange(len(order))
    return Labels(levels[order], ranks[codes])


def declared_order(column: Column) -> Array | None:
    """Return the categories of a column, from any container, if they are ordered."""
    if isinstance(column, pd.Categorical) and column.ordered:
        return np.asarray(column.categories)
    return None


def unite(parts: Sequence[Labels], name: str) -> Labels:
    """Stack several columns of labels, as if they had been encoded together."""
    kinds = {part.levels.dtype.kind for part in parts}
    same = len(kinds) == 1 or kinds <= set("iuf")
    levels, codes = encode(
        np.concatenate([p.levels if same else p.levels.astype(object) for p in parts]), name
    )
    starts = np.cumsum([0, *(len(part.levels) for part in parts[:-1])])
    return Labels(
        levels, np.concatenate([codes[s + p.codes] for s, p in zip(starts, parts, strict=True)])
    )


def positions(labels: Any, known: Array) -> Array:
    """Return the position of each label among the known ones, or -1."""
    alike = isinstance(labels, np.ndarray) and labels.dtype == known.dtype
    if alike and np.array_equal(labels, known):  # Spares building two indexes.
        return np.arange(len(known))
    wanted = pd.Index(labels, tupleize_cols=False)
    index = pd.Index(known, tupleize_cols=False)
    if index.dtype.kind == "M" and wanted.inferred_type == "date":
        wanted = pd.DatetimeIndex(wanted)
    return np.asarray(index.get_indexer(wanted))


def lookup(labels: Any, known: Array, name: str) -> Array:
    """Return the position of each label among those seen in fitting."""
    found = positions(labels, known)
    if (found < 0).any():
        unseen = [label for label, position in zip(labels, found, strict=True) if position < 0]
        raise ValueError(
            f"{name} has the unknown {listing('label', unseen)}, not seen in the fitted data. "
            f"Use only the {listing('label', list(known))}."
        )
    return found


def read_order(order: Any, labels: Array) -> Array:
    """Return pairs of labels as (m, 2) positions."""
    pairs: list[Any] = (
        list(order) if np.iterable(order) and not isinstance(order, str | Mapping) else [None]
    )
    if not all(isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2 for pair in pairs):
        raise ValueError(f"order must be a list of (smaller, larger) pairs, not {order!r}.")
    return lookup([label for pair in pairs for label in pair], labels, "order").reshape(-1, 2)


def appearance(label: str) -> str:
    """Return a label without what a reader overlooks: case, spacing, width, invisible marks."""
    if not (label.isascii() and label.isprintable()):
        label = _INVISIBLE.sub("", unicodedata.normalize("NFKC", label))
        label = "".join(each for each in label if each.isprintable() or each.isspace())
    return " ".join(label.split()).casefold()


def warn_of_lookalikes(levels: Array, name: str) -> None:
    """Warn of labels that have the same `appearance`."""
    if levels.dtype.kind not in "OU":
        return
    labels = [label for label in levels.tolist() if isinstance(label, str)]
    text, seen = "".join(labels), dict[str, str]()
    if (
        text.isascii()
        and text.isprintable()
        and " " not in text
        and text in (text.lower(), text.upper())
    ):
        return
    for label in labels:
        if (first := seen.setdefault(appearance(label), label)) != label:
            warn(
                f"The labels {quote(first)} and {quote(label)} of {name} differ only by case, "
                "spaces, width, invisible characters or encoding, and are treated as different. "
                "If they are the same, clean them first."
            )
            return


def _split(label: Any, number: re.Pattern[str]) -> list[Any]:
    """Return a label as words and numbers in turn: "V10b" gives "V", 10.0, "b"."""
    pieces: list[Any] = number.split(str(label))
    pieces[1::2] = map(float, pieces[1::2])
    return pieces


def natural_order(labels: Sequence[Any] | Array) -> Array:
    """Return the order that sorts text with its numbers by value: "V2" before "V10"."""
    keys = [_split(label, _NUMBERS[0]) for label in labels]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)


def is_numbered_series(labels: Sequence[Any] | Array) -> bool:
    """Say whether labels differ only in their numbers, so that those tell their order."""
    if any(_UNSORTABLE_NUMBERS.search(str(label)) for label in labels):
        return False
    return len({tuple(_split(label, _NUMBERS[0])[::2]) for label in labels}) == 1


def is_sorted_text(labels: Sequence[Any] | Array) -> bool:
    """Say whether labels are text in the order that sorting gives, which nobody need have meant."""
    is_text = all(isinstance(label, str) for label in labels)
    return is_text and all(first < second for first, second in pairwise(labels))


def _inversion(labels: Sequence[Any] | Array, number: re.Pattern[str]) -> tuple[Any, Any] | None:
    """Return two labels that differ only in their numbers, and have the larger first."""
    series: dict[tuple[str, ...], list[tuple[list[float], Any]]] = {}
    for label in labels:
        pieces = _split(label, number)
        series.setdefault(tuple(pieces[::2]), []).append((pieces[1::2], label))
    pairs = (pair for members in series.values() for pair in pairwise(members))
    return next(((first[1], second[1]) for first, second in pairs if first[0] > second[0]), None)


def misordering(labels: Sequence[Any] | Array) -> str:
    """Say which numbered labels are out of natural order, however they are read; "" if none."""
    usual, *others = _NUMBERS
    pair = _inversion(labels, usual)
    if not (pair and all(_inversion(labels, number) for number in others)):
        return ""
    first, second = map(quote, pair)
    return f"The numbered labels are not in natural order: {first} comes before {second}."


def warn_if_misordered(labels: Sequence[Any] | Array, consequence: str) -> None:
    """Warn of any `misordering`."""
    if fault := misordering(labels):
        warn(f"{fault} {consequence}")
