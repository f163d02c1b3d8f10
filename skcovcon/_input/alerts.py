"""Warnings that point at the user's line, however deep they are raised."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from .._core.linalg import Array

_PACKAGE = str(Path(__file__).parent.parent)
_SILENCED = ContextVar("silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back `warn` in this thread, for a refit of data whose owner has been warned."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning attributed to the first caller outside the package."""
    if _SILENCED.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quote(label: Any) -> str:
    """Return a label as a user would type it."""
    plain = isinstance(label, np.generic) and not isinstance(label, np.datetime64)
    label = label.item() if plain else label
    return repr(label) if isinstance(label, str) else str(label)


def marked_columns(columns: Sequence[Any], marks: Array) -> str:
    """Return the `listing` of the columns that are marked True."""
    return listing("column", list(compress(columns, marks)))


def listing(noun: str, labels: Sequence[Any], most: int = 8) -> str:
    """Return words like "columns 'a', 'b'", cut short if there are many."""
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    nouns = noun if len(labels) == 1 else f"{noun}s"
    return f"{nouns} {', '.join(map(quote, labels[:most]))}{more}"
