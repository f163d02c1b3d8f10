"""Labels of groups, clusters and levels."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .alerts import listing, quote, warn
from .table import Table


class Labels(NamedTuple):
    """Sorted distinct labels, and each row's position among them."""

    levels: Array
    codes: Array


def single_column(table: Table, name: str) -> Any:
    """Return the one column of a table of labels."""
    if table.shape[1] != 1:
        raise ValueError(
            f"{name} should be a 1d array of labels, but has {table.shape[1]} columns."
        )
    return table.iloc[:, 0] if isinstance(table, pd.DataFrame) else table[:, 0]


def encode(values: Any, name: str) -> Labels:
    """Encode one column of labels."""
    plain = isinstance(values.dtype, np.dtype)  # Arrays factorise faster than a Series does.
    codes, distinct = pd.factorize(np.asarray(values) if plain else values)
    levels = np.asarray(distinct)
    if levels.dtype == object:
        levels = np.asarray(pd.Series(levels, dtype=object).infer_objects())
    blank = levels.dtype.kind in "OU" and any(
        isinstance(each, str) and not each.strip() for each in levels
    )
    if blank or (codes < 0).any() or (levels.dtype.kind == "f" and not np.isfinite(levels).all()):
        raise ValueError(
            f"{name} contains a missing (NaN), blank or infinite label. Drop those rows, "
            "or give them "
            "a label."
        )
    try:
        order = np.argsort(levels, kind="stable")
    except TypeError:
        kinds = sorted({type(each).__name__ for each in levels})
        raise ValueError(
            f"{name} mixes labels of types {kinds}, which cannot be sorted. Convert them to "
            "one type, for example with astype(str)."
        ) from None
    return Labels(levels[order], np.argsort(order)[codes])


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


def warn_of_lookalikes(levels: Array, name: str) -> None:
    """Warn of labels that differ only by case, surrounding spaces or Unicode form."""
    if levels.dtype.kind not in "OU":
        return
    seen: dict[str, str] = {}
    for label in levels:
        if isinstance(label, str):
            first = seen.setdefault(unicodedata.normalize("NFC", label).strip().casefold(), label)
            if first != label:
                warn(
                    f"The labels {quote(first)} and {quote(label)} of {name} differ only by case, "
                    "surrounding spaces or encoding, and are treated as different. If they are "
                    "the same, clean them first."
                )
                return
