"""Rows of predictors, responses and labels, reduced to the cells of their design."""

from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..._core.linalg import Array
from ..._core.mixed.likelihood.records import Records
from ..._core.outcome import MAX_ENTRIES, MAX_ORDER, check_size
from ..._core.reduction import Cells, combine_codes, reduce_cells
from ..alerts import marked_columns
from ..labels import Labels, encode, unite
from ..numbers import USE_GAPS, as_numbers, check_finite
from ..partitions import Parts
from ..predictors.coding import Coding
from ..predictors.learning import TOO_MANY, learn_coding
from ..predictors.plan import Plan
from ..table import Column, Columns, Table, column_labels

# A frame with more values than this is read column by column, which needs no copy of it.
_LARGE = 2**20
# The codes of more labels than this would take a noticeable share of the memory.
_MANY_LABELS = 2**16
# A covariate is continuous if most of this many of its values differ.
_SAMPLED = 1000


class DesignRows(NamedTuple):
    """The rows that count. Each column of labels goes by its name for messages."""

    predictors: Columns
    responses: list[Array]  # In blocks of columns; NaN is a gap.
    factors: Columns
    weights: Array | None = None
    covariates: Columns = {}  # noqa: RUF012 - Numbers that the rows of a cell must share too.

    def select(self, kept: Array) -> "DesignRows":
        """Return some of the rows."""
        return DesignRows(
            {name: column[kept] for name, column in self.predictors.items()},
            [block[kept] for block in self.responses],
            {name: column[kept] for name, column in self.factors.items()},
            None if self.weights is None else self.weights[kept],
            {name: column[kept] for name, column in self.covariates.items()},
        )

    def gaps(self) -> Array | None:
        """Mark the missing responses (n, p), if there are any."""
        if not any(np.isnan(block).any() for block in self.responses):
            return None
        return np.hstack([np.isnan(block) for block in self.responses])

    def answered(self) -> "DesignRows | None":
        """Return the rows that have any response, if there are any."""
        gaps = self.gaps()
        if gaps is None or not (empty := gaps.all(axis=1)).any():
            return self
        return None if empty.all() else self.select(np.asarray(~empty))


class LabelledCells(NamedTuple):
    """Cells of the predictors and then the responses, with the levels of each factor."""

    levels: dict[Any, Array]
    patterns: dict[tuple[bool, ...], Cells]  # By the responses that their rows have.

    def records(self) -> Records:
        """Join the patterns of gaps."""
        patterns = sorted(self.patterns, reverse=True)
        return Records.join([(np.array(each), self.patterns[each]) for each in patterns])


def response_blocks(table: Table, name: str, missing: str) -> list[Array]:
    """Return the responses as floats, in blocks of columns."""
    advice = None if missing == "ml" else USE_GAPS
    tables, blocks = [table], []
    if not isinstance(table, np.ndarray) and table.size > _LARGE:
        tables = [table.iloc[:, at : at + 1] for at in range(table.shape[1])]
    for block in tables:
        blocks.append(as_numbers(block, name))
        if not np.isfinite(blocks[-1]).all():
            check_finite(blocks[-1], column_labels(block), name, advice)
    return blocks


def check_observed(observed: Array, columns: Sequence[Any]) -> None:
    """Refuse a response that none of the `observed` patterns has."""
    if (absent := np.asarray(~observed.any(axis=0))).any():
        raise ValueError(f"Every value of {marked_columns(columns, absent)} is missing. Drop it.")


def code_and_reduce(
    plan: Plan, parts: Parts[DesignRows], kinds: Table, labels: list[Any], n_responses: int
) -> tuple[Coding, LabelledCells]:
    """Learn the coding, and reduce the rows. The predictors' table has the dtypes of `kinds`."""
    numeric = "iuf" if plan.reading == "list" else "biuf"
    only_numbers = not plan.columns or set(plan.columns) <= _of_kinds(kinds, labels, numeric)
    coding = learn_coding(plan, parts.map(attrgetter("predictors")), only_numbers=only_numbers)
    # The rank of the predictors, which is what counts, cannot exceed the number of rows.
    rank = min(coding.width + 1 if coding.intercept else coding.width, len(kinds) or MAX_ORDER)
    check_size(rank * n_responses, MAX_ORDER, "coefficients", "Use fewer predictors or responses.")
    labelled = reduce_design(coding, parts)
    cells = labelled.patterns.values()
    totals = np.sum([each.counts @ each.means for each in cells], axis=0)
    return coding.with_means(totals / sum(each.counts.sum() for each in cells)), labelled


def _of_kinds(table: Table, labels: list[Any], kinds: str) -> set[Any]:
    if isinstance(table, np.ndarray):
        return set(labels) if table.dtype.kind in kinds else set()
    dtypes = table.dtypes.tolist()
    return {label for label, each in zip(labels, dtypes, strict=True) if each.kind in kinds}


def reduce_design(coding: Coding, parts: Parts[DesignRows]) -> LabelledCells:
    """Reduce the rows to a cell for each combination of their factors."""
    return parts.map(partial(_label_cells, coding)).merged(_merge)


def _label_cells(coding: Coding, rows: DesignRows) -> LabelledCells:
    encoded = {name: _encode_compactly(column, name) for name, column in rows.factors.items()}
    # Continuous covariates leave each row in a cell of its own, so sorting them would be in vain.
    merge = not any(map(_is_continuous, rows.covariates.values()))
    for name, column in rows.covariates.items():
        encoded[name] = encode(column, name) if merge else Labels(column, np.arange(len(column)))
    levels = {name: each.levels for name, each in encoded.items()}
    codes = {name: each.codes for name, each in encoded.items()}
    rows, gaps = (
        rows._replace(predictors=coding.evaluate(rows.predictors), factors=codes),
        rows.gaps(),
    )
    p = sum(block.shape[1] for block in rows.responses)
    if gaps is None:
        return LabelledCells(levels, {(True,) * p: _reduce(coding, rows, merge)})
    pattern, examples = combine_codes(np.packbits(gaps, axis=1))
    what = "entries in the cross-products of its patterns of missing values"
    advice = "Drop the responses with the most gaps."
    check_size(len(examples) * (coding.width + p) ** 2, MAX_ENTRIES // 2, what, advice)
    rows = rows._replace(responses=[np.where(gaps, 0.0, np.hstack(rows.responses))])
    members = np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
    return LabelledCells(
        levels,
        {
            tuple((~gaps[each[0]]).tolist()): _reduce(coding, rows.select(each), merge)
            for each in members
        },
    )


def _encode_compactly(column: Column, name: str) -> Labels:
    """Encode labels, in half the memory if they are many."""
    levels, codes = encode(column, name)
    return Labels(levels, codes.astype(np.int32) if _MANY_LABELS < len(codes) < 2**31 else codes)


def _is_continuous(column: Array) -> bool:
    sample = column[:: max(len(column) // _SAMPLED, 1)]
    return len(column) > _SAMPLED and 2 * len(np.unique(sample)) > len(sample)


def _reduce(coding: Coding, rows: DesignRows, merge: bool) -> Cells:
    """Reduce coded rows. Terms made only of factors are expanded for each cell, not each row."""
    values, codes = rows.predictors, list(rows.factors.values())
    if not merge:
        _check_entries(len(codes[0]) * coding.width)
        means = np.hstack([*coding.blocks(values, list(coding.terms)), *rows.responses])
        counts = np.ones(len(means)) if rows.weights is None else rows.weights
        return Cells(np.column_stack(codes), counts, means, np.zeros((means.shape[1],) * 2))
    is_factor = {name: each.levels is not None for name, each in coding.variables.items()}
    steady = [name for name, t in coding.terms.items() if all(map(is_factor.get, t.variables))]
    varying = [name for name in coding.terms if name not in steady]
    products = sum(coding.widths[name] for name in varying if name not in coding.variables)
    _check_entries(len(codes[0]) * products)
    columns = [*coding.blocks(values, varying), *rows.responses]
    if not steady:
        return reduce_cells(columns, codes, rows.weights)

    factors = list(dict.fromkeys(each for name in steady for each in coding.terms[name].variables))
    cells = reduce_cells(columns, [*codes, *(values[name] for name in factors)], rows.weights)
    _check_entries(len(cells.counts) * coding.width)
    kept, own = np.hsplit(cells.codes, [len(codes)])
    coded = np.concatenate([coding.spans[name] for name in steady])
    others = np.delete(np.arange(len(coded) + len(cells.within)), coded)
    means = np.empty((len(kept), len(coded) + len(others)))
    means[:, coded] = np.hstack(coding.blocks(dict(zip(factors, own.T, strict=True)), steady))
    within = np.zeros((len(others), means.shape[1]))
    means[:, others], within[:, others] = cells.means, cells.within
    return reduce_cells(means, kept, cells.counts, within)


def _check_entries(count: int) -> None:
    check_size(count, MAX_ENTRIES, "entries in its fixed design", TOO_MANY)


def _merge(parts: list[LabelledCells]) -> LabelledCells:
    pieces = [(part, *item) for part in parts for item in part.patterns.items()]
    united = {
        name: unite([Labels(part.levels[name], own.codes[:, at]) for part, _, own in pieces], name)
        for at, name in enumerate(parts[0].levels)
    }
    codes = np.column_stack([each.codes for each in united.values()])
    ends = np.cumsum([len(cells.counts) for *_, cells in pieces])
    alike: dict[tuple[bool, ...], list[Cells]] = {}
    for (_, pattern, cells), own in zip(pieces, np.split(codes, ends[:-1]), strict=True):
        alike.setdefault(pattern, []).append(cells._replace(codes=own))
    patterns = {}
    for pattern, members in alike.items():
        codes, counts, means, within = map(np.concatenate, zip(*members, strict=True))
        patterns[pattern] = reduce_cells(means, codes, counts, within)
    return LabelledCells({name: each.levels for name, each in united.items()}, patterns)
