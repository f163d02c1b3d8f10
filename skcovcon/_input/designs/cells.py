"""Rows of predictors, responses and labels, reduced to the cells of their design."""

from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..._core.linalg import Array
from ..._core.outcome import MAX_ENTRIES, MAX_ORDER, check_size
from ..._core.reduction import Cells, reduce_cells
from ..labels import Labels, encode, unite
from ..numbers import finite_numbers
from ..partitions import Parts
from ..predictors.coding import Coding
from ..predictors.learning import TOO_MANY, learn_coding
from ..predictors.plan import Plan
from ..table import Columns, Table

# A frame with more values than this is read column by column, which needs no copy of it.
_LARGE = 2**20


class DesignRows(NamedTuple):
    """The rows that count. Each column of labels goes by its name for messages."""

    predictors: Columns
    responses: list[Array]  # In blocks of columns.
    factors: Columns
    weights: Array | None = None


class LabelledCells(NamedTuple):
    """Cells of the predictors and then the responses, with the levels of each factor."""

    levels: dict[str, Array]
    cells: Cells


def response_blocks(table: Table, name: str) -> list[Array]:
    """Return the responses as floats, in blocks of columns."""
    if isinstance(table, np.ndarray) or table.size <= _LARGE:
        return [finite_numbers(table, name)]
    return [finite_numbers(table.iloc[:, [each]], name) for each in range(table.shape[1])]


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
    cells = labelled.cells
    return coding.with_means(cells.counts @ cells.means / cells.counts.sum()), labelled


def _of_kinds(table: Table, labels: list[Any], kinds: str) -> set[Any]:
    if isinstance(table, np.ndarray):
        return set(labels) if table.dtype.kind in kinds else set()
    dtypes = table.dtypes.tolist()
    return {label for label, each in zip(labels, dtypes, strict=True) if each.kind in kinds}


def reduce_design(coding: Coding, parts: Parts[DesignRows]) -> LabelledCells:
    """Reduce the rows to a cell for each combination of their factors."""
    return parts.map(partial(_label_cells, coding)).merged(_merge)


def _label_cells(coding: Coding, rows: DesignRows) -> LabelledCells:
    encoded = {name: encode(column, name) for name, column in rows.factors.items()}
    cells = _reduce(coding, rows, [each.codes for each in encoded.values()])
    return LabelledCells({name: each.levels for name, each in encoded.items()}, cells)


def _reduce(coding: Coding, rows: DesignRows, codes: list[Array]) -> Cells:
    """Reduce rows. Terms made only of factors are coded for their cells, not for each row."""
    values = coding.evaluate(rows.predictors)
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
    united = {
        name: unite([Labels(part.levels[name], part.cells.codes[:, index]) for part in parts], name)
        for index, name in enumerate(parts[0].levels)
    }
    _, counts, means, within = map(
        np.concatenate, zip(*(part.cells for part in parts), strict=True)
    )
    cells = reduce_cells(means, [each.codes for each in united.values()], counts, within)
    return LabelledCells({name: each.levels for name, each in united.items()}, cells)
