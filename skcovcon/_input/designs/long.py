"""Long data: a row for each subject and time."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..._core.repeated.reduction import Visits
from ..alerts import quote
from ..labels import Labels, encode, lookup
from ..table import Column, Columns, Table, columns_of
from .clusters import ClusterColumns, read_cluster_ids


class LongRows(NamedTuple):
    """Rows as the user gave them, with NaN for a missing response. A role not in use is None."""

    predictors: Columns
    responses: Array  # (n, q)
    subject: Column | None
    time: Column | None
    by: Column | None

    def take(self, kept: Array) -> Self:
        """Return the rows that are marked."""
        if kept.all():
            return self
        predictors = {label: column[kept] for label, column in self.predictors.items()}
        roles = (None if each is None else each[kept] for each in self[2:])
        return type(self)(predictors, self.responses[kept], *roles)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Put the rows of several parts below each other."""
        predictors = {key: _join([each.predictors[key] for each in parts]) for key in parts[0][0]}
        roles = (
            None if columns[0] is None else _join(columns)
            for columns in zip(*(each[2:] for each in parts), strict=True)
        )
        return cls(predictors, np.concatenate([each.responses for each in parts]), *roles)

    @property
    def seen(self) -> Array:
        """Marks the rows that have a response. The others are missed visits."""
        return np.asarray(~np.isnan(self.responses).all(axis=1))


def _join(columns: Any) -> Column:
    joined = pd.concat([pd.Series(each) for each in columns], ignore_index=True)
    return joined.to_numpy() if isinstance(joined.dtype, np.dtype) else joined.array


class Coded(NamedTuple):
    """The rows that have a response, with their codes and the ids of their subjects."""

    rows: LongRows
    ids: Array
    subject: Array  # (rows,)
    visits: Visits


class Roles(NamedTuple):
    """The columns of X and y, with the positions in X of the times and of ``by``."""

    layout: ClusterColumns
    time: int | None
    by: int | None

    @property
    def subject(self) -> int | None:
        """The position of the subject id."""
        return self.layout.position

    def label(self, role: str) -> Any:
        """Return the label of the column that has a role, or None."""
        position = getattr(self, role)
        return None if position is None else self.layout.columns[position]

    def name(self, role: str) -> str:
        """Return what messages call the column that has a role."""
        if getattr(self, role) is None:
            return "The subject id in groups"
        return f"The {role} column {quote(self.label(role))}"

    def check_present(self, X: Any) -> None:
        """Refuse a frame whose columns are found by name, if one with a role is not among them."""
        if self.layout.by_name and isinstance(X, pd.DataFrame):
            for role in ("subject", "time", "by"):
                if getattr(self, role) is not None and self.label(role) not in X.columns:
                    raise ValueError(f"{self.name(role)} is needed here, but X lacks it.")

    def read(self, X: Table, responses: Array, groups: Any, predictors: list[Any]) -> LongRows:
        """Pick the columns out of a table."""
        subject = None
        if self.subject is not None or groups is not None:
            subject = read_cluster_ids(X, groups, self.subject, "subject")
        roles = columns_of(X, range(X.shape[1]), {self.time, self.by} - {None})
        columns = columns_of(X, self.layout.columns, predictors)
        return LongRows(columns, responses, subject, roles.get(self.time), roles.get(self.by))

    def ids(self, rows: LongRows) -> Labels:
        """Encode the subjects; with no ids, each row is its own."""
        if rows.subject is None:
            return Labels(*[np.arange(len(rows.responses))] * 2)
        return encode(rows.subject, self.name("subject"))

    def labels(self, rows: LongRows, role: str) -> Labels:
        """Encode the times or the levels of ``by``, naming the subject of a row that has none."""
        column = getattr(rows, role)
        try:
            return encode(column, self.name(role))
        except ValueError as error:
            lacking = np.flatnonzero(pd.isna(column))
            if rows.subject is None or not lacking.size:
                raise
            raise ValueError(
                f"{error} The first is of subject {quote(rows.subject[lacking[0]])}."
            ) from None

    def code(self, rows: LongRows, times: Array | None, classes: Array | None) -> Coded:
        """Check that rows form subjects. Without a column of `times`, rows are in time order."""
        seen = rows.seen
        if rows.time is None:  # A missed visit still takes its place.
            time = places(self.ids(rows).codes)[seen]
        rows = rows.take(seen)
        ids, subject = self.ids(rows)
        if times is not None and rows.time is not None:
            time = self.codes(rows, "time", times)
        keys = subject * (int(time.max(initial=0)) + 1) + time
        is_sorted = (keys[1:] > keys[:-1]).all()
        order = np.arange(len(keys)) if is_sorted else np.argsort(keys, kind="stable")
        if not is_sorted and (repeats := order[1:][np.diff(keys[order]) == 0]).size:
            assert times is not None
            raise ValueError(
                f"Subject {quote(ids[subject[repeats[0]]])} has more than one row (a duplicate) at "
                f"time {quote(times[time[repeats[0]]])}. Keep one row for each subject and time; "
                "if ids repeat across centres, make them unique."
            )
        starts = np.flatnonzero(np.diff(subject[order], prepend=-1))
        group = np.zeros(len(ids), dtype=int)
        if classes is not None:
            by = self.codes(rows, "by", classes)
            group = by[order[starts]]
            if (strays := np.flatnonzero(by != group[subject])).size:
                own = subject[strays[0]]
                raise ValueError(
                    f"{self.name('by')} must be constant within a subject, but subject "
                    f"{quote(ids[own])} has both {quote(classes[group[own]])} and "
                    f"{quote(classes[by[strays[0]]])}."
                )
        visits = Visits(order, starts, group, time, ~np.isnan(rows.responses))
        return Coded(rows, ids, subject, visits)

    def codes(self, rows: LongRows, role: str, known: Array) -> Array:
        """Return the position of each row's time, or level of ``by``, among the `known` ones."""
        levels, codes = self.labels(rows, role)
        return np.asarray(lookup(levels, known, self.name(role))[codes])


def places(subject: Array) -> Array:
    """Count the rows of each subject from zero, in their order."""
    order, sizes = np.argsort(subject, kind="stable"), np.bincount(subject)
    counted = np.empty_like(order)
    counted[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return counted
