"""Pedigrees: who descends from whom."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.linalg import Array
from ..._core.mixed.ancestry import UNKNOWN, Ancestry, generations
from ..._core.outcome import MAX_ORDER, check_size
from ..alerts import listing, quote, warn
from ..labels import appearance
from ..table import Column, as_column
from .ids import id_keys, in_style_of, locate, near_miss

# How files write an unknown parent. Each counts as one only if no individual has that id.
_PLACEHOLDERS = {"0", "", "na", "<na>", "n/a", "nan", "none", "null", "unknown", ".", "*", "?", "-"}
_MOST_INDIVIDUALS = 2_000_000


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Pedigree:
    """The parents of each individual, which imply additive relationships with inbreeding.

    Pass it in the `relationships` of `LownerOrderedREML`. No dense matrix of all the
    individuals is ever formed.

    Parameters
    ----------
    individual, sire, dam : array-like of shape (n,)
        Three columns, with rows in any order. An unknown parent is missing, or 0 if no
        individual is 0. A parent without a row of its own is a founder. Ids match whether
        they were read as 7, 7.0 or "7". The two parents may be the same, as in selfing.

    Attributes
    ----------
    ids : ndarray of shape (m,)
        The individuals in the order given, and then the parents that had no row.
    parents : ndarray of shape (m, 2)
        The positions in `ids` of each one's sire and dam; -1 if unknown.
    generations : ndarray of shape (m,)
        The length of each one's longest line of known ancestors.

    References
    ----------
    .. [1] Colleau, J.-J. (2002). An indirect approach to the extensive calculation of
       relationship coefficients. Genetics Selection Evolution 34, 409-421.

    Examples
    --------
    >>> from skcovcon import Pedigree
    >>> pedigree = Pedigree(["c", "d", "e"], sire=["a", "a", "c"], dam=["b", "b", "d"])
    >>> pedigree.relationships(["c", "d", "e"])
          c     d     e
    c  1.00  0.50  0.75
    d  0.50  1.00  0.75
    e  0.75  0.75  1.25
    >>> print(pedigree.inbreeding()["e"])
    0.25
    """

    ids: Array
    parents: Array
    generations: Array

    def __init__(self, individual: ArrayLike, sire: ArrayLike, dam: ArrayLike) -> None:
        columns = {"individual": individual, "sire": sire, "dam": dam}
        own, *others = (as_column(each, name) for name, each in columns.items())
        if not len(own) or any(len(each) != len(own) for each in others):
            sizes = [len(each) for each in (own, *others)]
            raise ValueError(
                f"A pedigree needs three columns of one length, but they have {sizes}."
            )
        check_size(len(own), _MOST_INDIVIDUALS, "individuals", "Keep the ancestors of the records.")
        ids, parents = _link(own, others)
        depths = generations(parents)
        if (depths == UNKNOWN).any():
            raise _own_ancestor(ids, parents, depths)
        for name, value in (("ids", ids), ("parents", parents), ("generations", depths)):
            object.__setattr__(self, name, value)

    def inbreeding(self) -> pd.Series:
        """Return each individual's coefficient of inbreeding.

        Returns
        -------
        Series of shape (m,)
            Half the relationship between its parents, indexed by `ids`.
        """
        coefficients = Ancestry(self.parents, self.generations).inbreeding()
        return pd.Series(coefficients, self.ids, name="inbreeding")

    def relationships(self, ids: ArrayLike | None = None) -> pd.DataFrame:
        """Return the additive relationship matrix of some individuals.

        Parameters
        ----------
        ids : array-like of shape (k,), default=None
            The individuals; by default all.

        Returns
        -------
        DataFrame of shape (k, k)
            Twice their coefficients of kinship.
        """
        labels = self.ids if ids is None else np.asarray(as_column(ids, "ids"))
        check_size(len(labels), MAX_ORDER, "individuals in a dense matrix", "Pass fewer ids.")
        among = locate(labels, self.ids, "ids", "pedigree")
        ancestry = Ancestry(self.parents, self.generations, among)
        return pd.DataFrame(ancestry.relationships(among, ancestry.inbreeding()), labels, labels)

    def __eq__(self, other: object) -> bool:
        """Compare the individuals and their parents."""
        return (
            isinstance(other, Pedigree)
            and np.array_equal(self.ids, other.ids)
            and np.array_equal(self.parents, other.parents)
        )

    def __hash__(self) -> int:
        """Hash the parents."""
        return hash(self.parents.tobytes())

    def __repr__(self) -> str:
        """Give the sizes."""
        sizes = f"{len(self.ids):,} individuals in {self.generations.max() + 1} generations"
        return f"<Pedigree of {sizes}>"


def _keys(column: Column) -> Array:
    """Return each row's key, or None if it is missing."""
    codes, distinct = pd.factorize(column)
    return np.asarray(np.append(id_keys(np.asarray(distinct)), np.array([None]))[codes])


def _link(individuals: Column, columns: list[Column]) -> tuple[Array, Array]:
    """Return the distinct ids, and the positions of their parents."""
    keys = _keys(individuals)
    if (blank := pd.isna(keys) | (keys == "")).any():
        raise ValueError(f"Row {blank.argmax()} of the pedigree has no id for its individual.")
    rows, listed = pd.factorize(keys)
    known = pd.Index(listed, dtype=object, tupleize_cols=False)
    named = np.column_stack([_keys(each) for each in columns]).ravel()
    unlisted = pd.Index(pd.unique(named[known.get_indexer(named) < 0]), dtype=object).dropna()
    founders = unlisted[[appearance(str(key)) not in _PLACEHOLDERS for key in unlisted]]
    if reason := near_miss(founders, known):
        raise ValueError(f"A parent in the pedigree is not among its individuals. {reason}")
    if negative := [key for key in founders if str(key).startswith("-")]:
        warn(
            f"The pedigree's {listing('parent', negative)} had no row, and became a founder. If "
            "that stands for an unknown parent, make it missing or 0."
        )
    given = known.append(founders).get_indexer(named).reshape(-1, 2)
    parents, first = np.full((len(known) + len(founders), 2), UNKNOWN), np.unique(rows, True)[1]
    parents[: len(known)] = given[first]
    labels = np.asarray(pd.Series(np.asarray(individuals)[first]).infer_objects())
    if (conflict := (parents[rows] != given).any(axis=1)).any():
        twice = listing("individual", list(labels[np.unique(rows[conflict])]))
        raise ValueError(f"The pedigree lists the {twice} twice, with different parents.")
    added = in_style_of(np.asarray(founders), labels) if len(founders) else labels[:0]
    return np.concatenate([labels, added]), parents


def _own_ancestor(ids: Array, parents: Array, depths: Array) -> ValueError:
    """Return the error for a loop, found by climbing from one that has no generation."""
    line: dict[int, None] = {}
    current = int(np.argmax(depths == UNKNOWN))
    while current not in line:
        line[current] = None
        current = next(int(e) for e in parents[current] if e != UNKNOWN and depths[e] == UNKNOWN)
    loop = list(line)[list(line).index(current) + 1 :]
    through = f"through its {listing('ancestor', list(ids[loop]))}" if loop else "as its own parent"
    return ValueError(f"In the pedigree, {quote(ids[current])} is its own ancestor, {through}.")
