"""The relationships among a term's levels, from a matrix or a pedigree."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from ..._core.linalg import Array, from_spectrum
from ..._core.mixed.ancestry import Ancestry
from ..._core.outcome import MAX_ORDER, check_size
from ..alerts import listing, quote
from ..moments import ASYMMETRY, symmetric_matrix
from ..numbers import as_numbers
from ..table import own_labels, to_pandas
from .ids import id_keys, locate, near_miss
from .pedigree import Pedigree

# A matrix may have been printed with this many decimals. Fewer would be exact values, like 0.25.
_DECIMALS = range(3, 7)
# Its rounding is judged from about this many rows.
_ROWS_JUDGED = 30
# Errors spread evenly within +-e move an eigenvalue by about 1.2 e sqrt(order); this has a margin.
_SPREAD = 3.0


class Relations(NamedTuple):
    """All the levels of a related term, with records or without."""

    ids: Array
    matrix: Array | None = None
    pedigree: Pedigree | None = None
    inbreeding: Array | None = None  # In a pedigree, that of the ancestors of the records.

    @property
    def source(self) -> str:
        """What messages call it."""
        return "relationship matrix" if self.pedigree is None else "pedigree"

    def among(self, levels: Array, subject: str, sizes: Array | None) -> tuple[Self, Array]:
        """Return a copy that can `relate` these levels, and their relationships.

        Where the solver will factorise each family's values, `sizes` has their number by level.
        """
        at = locate(levels, self.ids, subject, self.source)
        if (repeated := pd.Index(at).duplicated(keep=False)).any():
            raise ValueError(
                f"{subject} has the {listing('level', list(levels[repeated]))}, which spell the "
                "same id in different ways. Spell it one way."
            )
        if self.pedigree is None:
            return self, np.asarray(self.matrix).take(at, axis=0).take(at, axis=1)
        check_size(len(at), MAX_ORDER, "related levels with records", "Use fewer of them.")
        ancestry = Ancestry(self.pedigree.parents, self.pedigree.generations, at)
        if sizes is not None:  # The solver would refuse too, but only after the work below.
            largest = np.bincount(ancestry.families(at), sizes).max()
            what = "observed values that the pedigree links to each other"
            check_size(largest, MAX_ORDER, what, "Use fewer responses or records.")
        inbreeding = ancestry.inbreeding()
        return self._replace(inbreeding=inbreeding), ancestry.relationships(at, inbreeding)

    def relate(self, at: Array) -> Callable[[Array], Array]:
        """Return the multiplication by the columns `at` of the relationships."""
        if self.pedigree is None:
            return partial(np.matmul, np.asarray(self.matrix)[:, at])
        ancestry = Ancestry(self.pedigree.parents, self.pedigree.generations)
        return partial(ancestry.relate, at, np.asarray(self.inbreeding))

    def diagonal(self) -> Array:
        """Return each level's relationship with itself."""
        if self.pedigree is None:
            return np.asarray(self.matrix).diagonal()
        return np.asarray(1 + self.pedigree.inbreeding())


def read_relations(given: Any, term: str) -> Relations:
    """Read a pedigree, or a matrix that is labelled by level."""
    if isinstance(given, Pedigree):
        return Relations(given.ids, pedigree=given)
    subject, frame = f"The relationship matrix of {quote(term)}", to_pandas(given)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"{subject} must be a DataFrame whose index and columns are the levels, or a Pedigree, "
            f"not {type(given).__name__}."
        )
    if frame.shape[1] == len(frame) + 1:  # A file's first column holds the ids.
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))
    if frame.shape[1] != len(frame) or not len(frame):
        advice = " For a pedigree, pass Pedigree(individual, sire, dam)."
        raise ValueError(f"{subject} must be square, but has shape {frame.shape}.{advice}")
    check_size(len(frame), MAX_ORDER, "levels in a relationship matrix", "Use fewer of them.")
    ids, order = _labels(frame, subject)
    values = as_numbers(frame, subject[0].lower() + subject[1:])
    if not np.array_equal(order, np.arange(len(order))):
        values = values[:, order]
    if not values[0, 1:].any() or not values[1:, 0].any():
        values = _without_empty_triangle(values)
    rounding = _rounding(values)
    matrix = symmetric_matrix(values, ids, subject, 2 * rounding)
    return Relations(ids, _semidefinite(matrix, rounding, subject))


def _labels(frame: pd.DataFrame, subject: str) -> tuple[Array, Array]:
    """Return the ids of the rows, and the order that gives the columns the same ones."""
    index, columns = (np.asarray(each.to_flat_index()) for each in frame.axes)
    rows, across = id_keys(index), id_keys(columns)
    if set(rows) != set(across):
        if own_labels(frame.index) is not None and own_labels(frame.columns) is not None:
            odd = rows.difference(across, sort=False)
            odd = odd if len(odd) else across.difference(rows, sort=False)
            raise ValueError(
                f"{subject} must have the same ids in its index and its columns, but only one has "
                f"the {listing('id', list(odd))}. {near_miss(odd, across.difference(odd))}".strip()
            )
        index, rows = (columns, across) if own_labels(frame.index) is None else (index, rows)
        across = rows
    if not rows.is_unique:
        raise ValueError(
            f"{subject} lists the {listing('id', list(rows[rows.duplicated()]))} twice."
        )
    return index, across.get_indexer(rows)


def _without_empty_triangle(values: Array) -> Array:
    """Fill in a triangle that is all zeros, as `numpy.tril` leaves it."""
    for matrix in (values, values.T):
        if not np.triu(matrix, 1).any():
            return np.asarray(matrix + np.tril(matrix, -1).T)
    return values


def _rounding(values: Array) -> float:
    """Return the largest error that printing may have left in an entry."""
    sample = np.nan_to_num(values[:: max(len(values) // _ROWS_JUDGED, 1)])
    scale = float(np.abs(sample).max())
    printed = (0.5 / 10**each for each in _DECIMALS if np.array_equal(sample, sample.round(each)))
    return max(next(printed, 0.0), ASYMMETRY * scale)


def _is_above(matrix: Array, bound: float) -> bool:
    """Say whether every eigenvalue exceeds `bound`, at a tenth of the cost of finding them."""
    shifted = matrix.copy()
    np.fill_diagonal(shifted, matrix.diagonal() - bound)
    return not lapack.dpotrf(shifted.T, clean=False, overwrite_a=True)[1]


def _semidefinite(matrix: Array, rounding: float, subject: str) -> Array:
    """Refuse an indefinite matrix, and mend one that rounding has made so."""
    scale = matrix.diagonal().max()
    if scale > 0 and _is_above(matrix, -ASYMMETRY * scale):
        return matrix
    tolerance = _SPREAD * rounding * np.sqrt(len(matrix))
    if scale <= 0 or not _is_above(matrix, -tolerance):
        raise ValueError(
            f"{subject} is not positive semidefinite (PSD): it has no positive variance, or an "
            f"eigenvalue below {-tolerance:.1g}, which rounding cannot explain. Check that it "
            "holds relationships rather than distances, and give it with more digits."
        )
    values, vectors = np.linalg.eigh(matrix)
    return from_spectrum(np.maximum(values, 0), vectors)
