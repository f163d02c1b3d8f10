"""The one pass over the rows, which reduces them to sufficient statistics.

Rows are centred before they are multiplied, so a large offset costs no accuracy, and a
constant column has exactly zero scatter. Summaries of parts merge exactly.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .gaussian import Sample
from .linalg import Array, lower_factors, outer, symmetrize, triangular_root
from .outcome import MAX_ENTRIES, check_size

# Rows are centred in blocks of this many values, which stay in the processor's cache.
_BLOCK_VALUES = 2**15
# A block has at least this many rows for each column, so that merging its root costs little.
_BLOCK_ASPECT = 4
# The origin of the rows is the median of this many, which one outlier cannot move.
_ORIGIN_ROWS = 7
# A table with a slot for each possible code beats sorting or hashing up to this many slots a row.
_SLOTS_PER_ROW = 4
# Below this many values, building a sparse matrix would cost more than the sum that it takes.
_FEW_VALUES = 5000
# With fewer rows than this for each column, all the columns are averaged at once.
_SHORT_COLUMN = 16
# A column that keeps this share of its squares, given those before it, loses only two digits.
_LEAST_PIVOT = 1e-2
# A call of `row_moments` or `level_sums` costs as much as this many multiplications outside BLAS.
_CALL_COST = 20_000


def _block_rows(width: int) -> int:
    return max(_BLOCK_VALUES // max(width, 1), _BLOCK_ASPECT * width)


def _slices(n_rows: int, size: int = _BLOCK_VALUES) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, n_rows, size))


def row_moments(rows: Array, weights: Array | None = None) -> tuple[float, Array, Array]:
    """Return the count, mean and scatter of rows (n, p), with no copy of them."""
    n, p = rows.shape
    size = min(_block_rows(p), n)
    origin = np.sort(rows[:: max(n // _ORIGIN_ROWS, 1)], axis=0)
    origin = origin[len(origin) // 2]
    buffer, ones = np.empty_like(rows[:size], dtype=float), np.ones(size)
    totals, products = np.zeros(p), np.zeros((p, p))
    with np.errstate(invalid="ignore", over="ignore"):  # The caller reports what is not finite.
        for start in range(0, n, size):
            block = rows[start : start + size]
            block = np.subtract(block, origin, out=buffer[: len(block)])
            factors = ones[: len(block)]
            if weights is not None:
                factors = np.sqrt(weights[start : start + size])
                block *= factors[:, None]
            totals += factors @ block
            products += block.T @ block
        count = float(n if weights is None else weights.sum())
        return count, origin + totals / count, products - outer(totals) / count


def is_compact(n_codes: int, n_rows: int) -> bool:
    """Say whether `dense_ranks` can afford a slot for each of these codes."""
    return n_codes <= _SLOTS_PER_ROW * n_rows


def dense_ranks(codes: Array, n_codes: int) -> tuple[Array, Array]:
    """Overwrite `codes` with their ranks among those in use; also return the ones in use."""
    used = np.zeros(n_codes, dtype=bool)
    used[codes] = True
    if not used.all():
        _look_up(codes, np.cumsum(used) - 1, codes)
    return codes, np.flatnonzero(used)


def _look_up(target: Array, table: Array, codes: Array) -> None:
    """Set `target` to ``table[codes]``, with no temporary array of that size."""
    for block in _slices(len(codes)):
        target[block] = table[codes[block]]


def combine_codes(codes: Array | Sequence[Array]) -> tuple[Array, Array]:
    """Number the distinct rows of integer `codes` (n, m), or of their columns, in sorted order.

    Returns each row's number, and a row that has each number.
    """
    n = len(codes if isinstance(codes, np.ndarray) else codes[0])
    numbers, count = np.zeros(n, dtype=np.int64), 1
    for column in codes.T if isinstance(codes, np.ndarray) else codes:
        width = int(column.max(initial=0)) + 1
        if not is_compact(count * width, n) and is_compact(width, n):
            # A nested factor has a level for each combination, so only its levels need sorting.
            parents = np.full(width, count)
            parents[column] = numbers
            if all(np.array_equal(parents[column[each]], numbers[each]) for each in _slices(n)):
                _look_up(numbers, np.argsort(np.argsort(parents, kind="stable")), column)
                count = int(np.count_nonzero(parents < count))
                continue
        numbers *= width
        numbers += column
        if is_compact(count * width, n):
            count = len(dense_ranks(numbers, count * width)[1])
        else:
            distinct, numbers = np.unique(numbers, return_inverse=True)
            count = len(distinct)
    return numbers, _examples(numbers, count)


def _examples(numbers: Array, count: int) -> Array:
    examples = np.zeros(count, dtype=int)
    for block in _slices(len(numbers)):
        examples[numbers[block]] = np.arange(block.start, min(block.stop, len(numbers)))
    return examples


def level_sums(codes: Array, values: Array, weights: Array, n_levels: int) -> Array:
    """Return the weighted sum of the rows of `values` at each level."""
    if values.size < _FEW_VALUES:
        slots = codes[:, None] * values.shape[1] + np.arange(values.shape[1])
        sums = np.bincount(
            slots.ravel(), (weights[:, None] * values).ravel(), n_levels * values.shape[1]
        )
        return sums.reshape(n_levels, -1)
    stored = (weights, codes, np.arange(len(codes) + 1))
    return np.asarray(sparse.csc_array(stored, (n_levels, len(codes))) @ values)


def _cell_codes(group: Array, observed: Array) -> tuple[Array, Array]:
    gaps = np.packbits(~observed[:, ~observed.all(axis=0)], axis=1)
    cells, examples = combine_codes(np.column_stack([group, gaps]))
    check_cells(len(examples), observed.shape[1])
    return cells, examples


def check_cells(count: int, p: int) -> None:
    """Refuse more groups and patterns of gaps than there is room for."""
    check_size(
        count * p**2,
        MAX_ENTRIES // 2,
        "entries in the covariance matrices of its groups and patterns of missing values",
        "Use fewer columns, fewer groups, or drop the columns with the most gaps.",
    )


def reduce_groups(rows: Array, group: Array, weights: Array | None = None) -> Sample:
    """Reduce rows, in which NaN is a gap, to a cell for each group and pattern of gaps."""
    observed = ~np.isnan(rows)
    cells, examples = _cell_codes(group, observed)
    rows = rows if observed.all() else np.where(observed, rows, 0.0)
    (n, p), sizes = rows.shape, np.bincount(cells)
    if n * p * p + p * _CALL_COST < len(sizes) * _CALL_COST:  # Many small cells: all at once.
        counts = np.bincount(cells, weights).astype(float)
        means = np.ascontiguousarray(_cell_means([rows], cells, examples, counts, weights))
        offsets = rows - means[cells]
        factors = offsets.T if weights is None else offsets.T * weights
        scatter = np.stack([level_sums(cells, offsets, each, len(sizes)) for each in factors], 1)
        scatter = symmetrize(scatter)
    else:
        members = np.split(np.argsort(cells, kind="stable"), np.cumsum(sizes)[:-1])
        moments = [
            row_moments(rows[each], None if weights is None else weights[each]) for each in members
        ]
        counts, means, scatter = (np.array(each) for each in zip(*moments, strict=True))
    return Sample(
        group[examples], observed[examples], counts, np.maximum(counts - 1, 0), means, scatter
    )


def merge_groups(parts: Sample) -> Sample:
    """Pool the cells, in any order, that share their group and their gaps."""
    cells, examples = _cell_codes(parts.group, parts.observed)
    size, p = len(examples), parts.observed.shape[1]
    counts = np.bincount(cells, parts.counts)
    offsets = parts.means - parts.means[examples][cells]
    shifts = level_sums(cells, offsets, parts.counts, size) / counts[:, None]
    offsets -= shifts[cells]
    spread = parts.scatter + parts.counts[:, None, None] * outer(offsets)
    scatter = level_sums(cells, spread.reshape(-1, p * p), np.ones(len(cells)), size)
    return Sample(
        parts.group[examples],
        parts.observed[examples],
        counts,
        np.maximum(counts - 1, 0),
        parts.means[examples] + shifts,
        symmetrize(scatter.reshape(size, p, p)),
    )


def tall_root(rows: Array) -> Array:
    """Return a triangular root, from the cross-products themselves if that loses few digits."""
    if rows.size >= _FEW_VALUES and len(rows) >= _BLOCK_ASPECT * rows.shape[1]:
        with np.errstate(all="ignore"):  # What overflows has no factor.
            products = rows.T @ rows
            lower, log_determinant = lower_factors(products)
        pivots = lower.diagonal() ** 2
        if np.isfinite(log_determinant) and (pivots > _LEAST_PIVOT * products.diagonal()).all():
            return lower.T
    return triangular_root(rows)


def _merged_root(blocks: Iterable[Array], width: int) -> Array:
    """Return a triangular root of the cross-products of blocks of rows."""
    roots = [np.zeros((0, width))]
    for block in blocks:
        if len(roots) * width > _block_rows(width):
            roots = [triangular_root(np.vstack(roots))]
        roots.append(tall_root(block))
    return roots[1] if len(roots) == 2 and not len(roots[0]) else triangular_root(np.vstack(roots))


def root_of(rows: Array, selection: Array) -> Array:
    """Return a triangular root of the cross-products of some rows, with no copy of them."""
    slices = _slices(len(selection), _block_rows(rows.shape[1]))
    return _merged_root((rows.take(selection[each], axis=0) for each in slices), rows.shape[1])


class Cells(NamedTuple):
    """Rows reduced to the cells of a design: the combinations of levels that occur."""

    codes: Array  # (cells, factors)
    counts: Array  # (cells,)
    means: Array  # (cells, columns)
    within: Array  # (columns, columns), a root of the scatter inside the cells

    def transformed(self, matrix: Array) -> Self:
        """Replace the columns by linear combinations of them."""
        return self._replace(
            means=self.means @ matrix, within=triangular_root(self.within @ matrix)
        )

    def root(self) -> Array:
        """Return a triangular root of the rows' cross-products."""
        return triangular_root(np.vstack([self.within, np.sqrt(self.counts)[:, None] * self.means]))


def reduce_cells(
    rows: Array | Sequence[Array],
    codes: Array | Sequence[Array],
    weights: Array | None = None,
    within: Array | None = None,
) -> Cells:
    """Reduce rows to cells. Given counts as `weights` and a root `within`, merge cells.

    Rows and codes may be lists of their columns, or of blocks of them; those are never copied.
    """
    columns = codes.T if isinstance(codes, np.ndarray) else codes
    if len(columns) == 1 and (counts := np.bincount(columns[0], weights)).all():
        cells, examples = columns[0], _examples(columns[0], len(counts))  # Already numbered.
    else:
        cells, examples = combine_codes(codes)
        counts = np.bincount(cells, weights)
    counts = counts.astype(float, copy=False)
    pieces = [rows] if isinstance(rows, np.ndarray) else rows
    width = sum(1 if each.ndim == 1 else each.shape[1] for each in pieces)
    size = _block_rows(width)
    means = _cell_means(pieces, cells, examples, counts, weights)

    def offsets(block: slice) -> Array:
        values = np.vstack([each[block].T for each in pieces], dtype=float)  # As LAPACK has them.
        values -= means.take(cells[block], axis=0).T
        return np.asarray(values if weights is None else values * np.sqrt(weights[block])).T

    blocks = map(offsets, _slices(len(cells), size) if len(counts) < len(cells) else ())
    root = _merged_root(blocks if within is None else chain([within], blocks), width)
    own = np.empty((len(examples), len(columns)), dtype=int)
    for target, column in zip(own.T, columns, strict=True):
        _look_up(target, column, examples)
    return Cells(own, counts, means, root)


def _cell_means(
    pieces: Sequence[Array], cells: Array, examples: Array, counts: Array, weights: Array | None
) -> Array:
    """Average each cell as offsets from one of its rows, so that equal values stay exact."""
    columns = [each.reshape(len(each), -1).T for each in pieces]
    width = sum(map(len, columns))
    if len(cells) < _SHORT_COLUMN * width and len(cells) <= _block_rows(width):
        rows = np.hstack([each.T for each in columns])
        factors = np.ones(len(cells)) if weights is None else weights
        shifts = level_sums(cells, rows - rows[examples][cells], factors, len(counts))
        return np.asarray(rows[examples] + shifts / counts[:, None])
    means = np.empty((len(counts), width))
    for column, target in zip(chain(*columns), means.T, strict=True):
        origins, shifts = column[examples].astype(float, copy=False), np.zeros(len(counts))
        for block in _slices(len(cells), max(_BLOCK_VALUES, len(counts))):
            offsets = column[block] - origins.take(cells[block])
            if weights is not None:
                offsets *= weights[block]
            shifts += np.bincount(cells[block], offsets, len(counts))
        shifts /= counts
        np.add(origins, shifts, out=target)
    return means
