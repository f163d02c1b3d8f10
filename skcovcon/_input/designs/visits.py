"""Long data, in memory or on Dask, reduced to a cell for each group and pattern of visits."""

from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..._core.outcome import MAX_ORDER, check_size
from ..._core.repeated.reduction import Cell, merge_cells, reduce_visits
from ..alerts import listing
from ..labels import (
    is_numbered_series,
    is_sorted_text,
    misordering,
    natural_order,
    warn_of_lookalikes,
)
from ..numbers import spelled_numbers
from ..parameters import check_columns
from ..partitions import read_parts
from ..predictors.coding import Coding
from ..predictors.kinds import Census
from ..predictors.learning import learn_coding
from ..predictors.plan import Plan
from ..table import Table
from .cells import check_observed
from .long import Coded, LongRows, Roles

# The limits on the times, and on the pairs of a time and a response.
MAX_TIMES, MAX_VARIABLES = 500, 1000
# The limit on the levels of `by`, whose matrices are fitted jointly.
MAX_GROUPS = 200
# The tails are judged from about this many rows.
_EXCERPT_ROWS = 2000


class Excerpt(NamedTuple):
    """The rows of a few subjects, whose residuals show how heavy the tails are."""

    values: Array  # (rows, 1 + predictors + q), with NaN at a gap
    subject: Array  # (rows,)
    time: Array  # (rows,)
    group: Array  # (subjects,)


class Reduced(NamedTuple):
    """The cells of some subjects."""

    cells: list[Cell]
    excerpt: Excerpt
    text_ids: list[Array]


class Reading(NamedTuple):
    """All that a fit needs of long data."""

    coding: Coding
    times: Array
    order_doubt: str  # Why the order of the times may not be the one that is meant, if it may not.
    classes: Array | None
    cells: list[Cell]
    excerpt: Excerpt


class _Survey(NamedTuple):
    censuses: dict[str, Census]  # Of the times and of `by`.
    hashes: Array  # Of the subjects, if there are partitions.
    shared: Array  # Those that occur in more than one partition.


def read_long(X: Any, y: Any, groups: Any, roles: Roles, plan: Plan) -> Reading:
    """Learn the times and the coding, and reduce the subjects."""
    q = len(roles.layout.responses)
    check_columns(q + len(plan.columns))
    parts = read_parts(partial(_long_rows, roles, plan.columns), X, y=y, groups=groups)
    several = len(parts.parts) > 1
    survey = parts.map(partial(_survey, roles, several)).merged(partial(_merge_surveys, roles))
    times, doubt, classes = None, "", None
    if "time" in survey.censuses:
        times, doubt = _ordered_times(survey.censuses["time"], roles.name("time"))
        _check_times(len(times), q)
        warn_of_lookalikes(times, roles.name("time").replace("The", "the", 1))
    if "by" in survey.censuses:
        classes = survey.censuses["by"].levels(roles.name("by"), declared_order=False)
        advice = "It should name a few groups of subjects, such as the arms."
        check_size(len(classes), MAX_GROUPS, "levels of by", advice)
        warn_of_lookalikes(classes, roles.name("by").replace("The", "the", 1))
    coding = learn_coding(plan, parts.map(_seen).map(attrgetter("predictors")))
    check_size(coding.width * q, MAX_ORDER, "coefficients", "Use fewer predictors or responses.")
    if survey.shared.size:
        parts = parts.regrouped(
            partial(_row_hashes, roles), survey.shared, LongRows.take, LongRows.joined
        )
    reduced = parts.map(partial(_reduce, roles, coding, times, classes)).merged(_merge)
    check_observed(np.vstack([each.observed for each in reduced.cells]), roles.layout.responses)
    if reduced.text_ids:
        warn_of_lookalikes(np.concatenate(reduced.text_ids), "the subject id")
    if times is None:
        times = np.arange(len(reduced.cells[0].observed))
    return Reading(coding, times, doubt, classes, reduced.cells, reduced.excerpt)


def _long_rows(
    roles: Roles, predictors: list[Any], X: Table, y: Any, groups: Any
) -> LongRows | None:
    rows = roles.read(X, roles.layout.read_responses(X, y), groups, predictors)
    return rows if rows.time is None else _seen(rows)


def _seen(rows: LongRows) -> LongRows | None:
    seen = rows.seen
    return rows.take(seen) if seen.any() else None


def _hashes(ids: Array) -> Array:
    """Hash ids alike in every partition, although one may hold 7 and another 7.0."""
    if ids.dtype.kind in "biuf":
        return np.asarray(pd.util.hash_array(ids.astype(float) + 0.0))
    if ids.dtype.kind in "mM":
        return np.asarray(pd.util.hash_array(ids.astype(f"{ids.dtype.kind}8[us]")))
    return np.asarray(pd.util.hash_array(np.array(list(map(str, ids)), dtype=object)))


def _row_hashes(roles: Roles, rows: LongRows) -> Array:
    ids, codes = roles.ids(rows)
    return np.asarray(_hashes(ids)[codes])


def _survey(roles: Roles, several: bool, rows: LongRows) -> _Survey:
    hashes = none = np.zeros(0, dtype=np.uint64)
    if several and rows.subject is not None:
        hashes = np.unique(_hashes(roles.ids(rows).levels))
    rows, censuses = rows.take(rows.seen), {}
    for role in ("time", "by"):
        if (column := getattr(rows, role)) is not None and len(column):
            try:
                censuses[role] = Census.of(column, roles.name(role), as_labels=True)
            except ValueError:
                roles.labels(rows, role)  # It can say whose row lacks a label.
                raise
    if "time" in censuses:
        _check_times(len(np.asarray(censuses["time"].distinct)), 1)
    return _Survey(censuses, hashes, none)


def _merge_surveys(roles: Roles, parts: list[_Survey]) -> _Survey:
    censuses = {
        role: Census.merge(
            [each.censuses[role] for each in parts if each.censuses], roles.name(role)
        )
        for role in {role for each in parts for role in each.censuses}
    }
    hashes, counts = np.unique(np.concatenate([each.hashes for each in parts]), return_counts=True)
    shared = np.concatenate([hashes[counts > 1], *(each.shared for each in parts)])
    return _Survey(censuses, hashes, np.unique(shared))


def _check_times(count: int, q: int) -> None:
    advice = "Round the times to visits, or model them with random slopes in LownerOrderedREML."
    check_size(count, MAX_TIMES, "distinct times", advice)
    check_size(count * q, MAX_VARIABLES, "pairs of a time and a response", "Use fewer of either.")


def _ordered_times(census: Census, name: str) -> tuple[Array, str]:
    """Return the times in order, and any doubt about that order."""
    times = census.levels(name, declared_order=True)
    is_declared = census.categories is not None and set(times) <= set(census.categories)
    if is_declared and census.ordered and not is_sorted_text(times):
        return times, ""
    if not isinstance(times[0], str):
        return times, misordering(times) if is_declared or isinstance(times[0], bytes) else ""
    if is_declared:  # Unless told otherwise, pandas and Polars sort the categories as text.
        is_clear = census.ordered or not is_sorted_text(times) or is_numbered_series(times)
    elif (numbers := spelled_numbers(times.astype(object))) is not None:
        return times[np.argsort(numbers, kind="stable")], ""
    else:
        times, is_clear = times[natural_order(times)], is_numbered_series(times)
    if is_clear:
        return times, misordering(times)
    taken = listing("time", list(times), most=12)
    return times, f"{name} is text with no clear order, and is taken as the {taken}."


def _reduce(
    roles: Roles, coding: Coding, times: Array | None, classes: Array | None, rows: LongRows
) -> Reduced | None:
    if not rows.seen.any():
        return None
    coded = roles.code(rows, times, classes)
    n_times = int(coded.visits.time.max()) + 1 if times is None else len(times)
    responses, variables = coded.rows.responses, coding.evaluate(coded.rows.predictors)
    _check_times(n_times, responses.shape[1])

    def values(at: Array) -> Array:
        own = {name: each[at] for name, each in variables.items()}
        return np.hstack(
            [np.ones((len(at), 1)), *coding.blocks(own, list(coding.terms)), responses[at]]
        )

    width = 1 + coding.width + responses.shape[1]
    cells = reduce_visits(coded.visits, n_times, width, values)
    at, subject, group = _few_subjects(coded)
    excerpt = Excerpt(values(at), subject, coded.visits.time[at], group)
    return Reduced(cells, excerpt, [coded.ids] if isinstance(coded.ids[0], str) else [])


def _few_subjects(coded: Coded) -> tuple[Array, Array, Array]:
    """Return the rows of evenly spaced subjects, their numbers among those, and their groups."""
    stride = -(-len(coded.subject) // _EXCERPT_ROWS)
    at = np.flatnonzero(coded.subject % stride == 0)
    return at, coded.subject[at] // stride, coded.visits.group[::stride]


def _merge(parts: list[Reduced]) -> Reduced:
    cells = [cell for each in parts for cell in each.cells]
    # Without a column of times, one part may have more of them than another.
    n_times = max(len(each.observed) for each in cells)
    padded = (
        each._replace(observed=np.pad(each.observed, ((0, n_times - len(each.observed)), (0, 0))))
        for each in cells
    )
    excerpt = parts[0].excerpt
    for values, subject, time, group in (each.excerpt for each in parts[1:]):
        if len(excerpt.subject) < _EXCERPT_ROWS:
            more = values, subject + len(excerpt.group), time, group
            excerpt = Excerpt(*map(np.concatenate, zip(excerpt, more, strict=True)))
    return Reduced(merge_cells(padded), excerpt, [ids for each in parts for ids in each.text_ids])
