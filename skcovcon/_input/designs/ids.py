"""Ids that must match across files, which may have been read as 7, 7.0 or "7"."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..alerts import listing, quote
from ..labels import appearance

_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0*")
_NUMBER = re.compile(r"-?\d+(\.\d*)?")


def id_key(label: Any) -> Any:
    """Return the text that stands for an id, whatever type it was read as."""
    if isinstance(label, str):
        text = label.strip()
        return match[1] if "." in text and (match := _WHOLE_NUMBER.fullmatch(text)) else text
    if isinstance(label, tuple):
        return tuple(map(id_key, label))
    if isinstance(label, float | np.floating) and label.is_integer():
        if np.spacing(np.abs(label)) > 1:
            raise ValueError(
                f"The id {label:.0f} was read as a floating-point number, which cannot hold all "
                "its digits. Read the ids as text, or as integers."
            )
        return str(int(label))
    return label.decode() if isinstance(label, bytes) else str(label)


def id_keys(labels: Array) -> pd.Index:
    """Return the `id_key` of each label."""
    items = labels if labels.dtype.kind in "fM" else labels.tolist()
    return pd.Index(np.fromiter(map(id_key, items), object), dtype=object, tupleize_cols=False)


def _loosely(key: Any) -> str:
    text = appearance(str(key))
    if not _NUMBER.fullmatch(text):
        return text
    return text.strip("0").rstrip(".") if "." in text else text.lstrip("0")


def near_miss(absent: pd.Index, known: pd.Index) -> str:
    """Say which absent id is all but a known one; nothing, if none is."""
    similar = {_loosely(key): key for key in known} if len(absent) else {}
    for key in absent:
        if (other := similar.get(_loosely(key))) is not None:
            return (
                f"The id {quote(key)} differs from {quote(other)} only by zeros, case, spaces or "
                "invisible characters. Read both as text (dtype=str), and spell them alike."
            )
    return ""


def in_style_of(labels: Array, model: Array) -> Array:
    """Return ids in the type of the `model` ones, as far as they can be."""
    if model.dtype.kind in "iuf" and labels.dtype.kind not in "iuf":
        keys = id_keys(labels)
        numbers = pd.to_numeric(keys, errors="coerce").to_numpy()
        return numbers if not pd.isna(numbers).any() and id_keys(numbers).equals(keys) else labels
    if model.dtype.kind in "iu" and labels.dtype.kind == "f" and not (labels % 1).any():
        return labels.astype(int)
    if len(model) and isinstance(model[0], str) and labels.dtype.kind in "iuf":
        return np.asarray(id_keys(labels))
    return labels


def locate(labels: Array, known: Array, subject: str, source: str) -> Array:
    """Return the position of each id among those of a pedigree or matrix."""
    wanted, keys = id_keys(labels), id_keys(known)
    found: Array = keys.get_indexer(wanted)
    if (found < 0).any():
        advice = near_miss(wanted[found < 0], keys) or (
            f"That has ids such as {quote(known[0])}. Add what is absent, or drop those rows."
        )
        absent = list(labels[found < 0])
        raise ValueError(
            f"{subject} has the {listing('level', absent)}, absent from the {source}. {advice}"
        )
    return found
