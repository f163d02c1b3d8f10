"""The one pass over the rows, which reduces them to sufficient statistics.

Rows are centred before they are multiplied, so a large offset costs no accuracy, and a
constant column has exactly zero scatter. Summaries of parts merge exactly.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .gaussian import Sample
from .linalg import Array, outer, symmetrize, triangular_root
from .outcome import MAX_ENTRIES, check_size

# Rows are centred in blocks of this many values, which stay in the processor's cache.
_BLOCK_VALUES = 2**15


def _block_rows(width: int) -> int:
    return max(_BLOCK_VALUES // max(width, 1), 4 * width)


def row_moments(rows: Array, weights: Array | None = None) -> tuple[float, Array, Array]:
    """Return the count, mean and scatter of rows (n, p), with no copy of them."""
    n, p = rows.shape
    size = min(_block_rows(p), n)
    origin = np.sort(rows[:: max(n // 7, 1)], axis=0)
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


def combine_codes(codes: Array) -> tuple[Array, Array]:
    """Number the distinct rows of integer `codes` (n, m) in sorted order.

    Returns each row's number, and a row that has each number.
    """
    numbers = np.zeros(len(codes), dtype=np.int64)
    count = 1
    for column in codes.T:
        width = int(column.max(initial=0)) + 1
        numbers, count = numbers * width + column, count * width
        if count <= 4 * len(codes):
            ranks = np.cumsum(np.bincount(numbers, minlength=count) > 0)
            numbers, count = ranks[numbers] - 1, int(ranks[-1])
        else:
            distinct, numbers = np.unique(numbers, return_inverse=True)
            count = len(distinct)
    examples = np.zeros(count, dtype=int)
    examples[numbers] = np.arange(len(codes))
    return numbers, examples


def level_sums(codes: Array, values: Array, weights: Array, n_levels: int) -> Array:
    """Return the weighted sum of the rows of `values` at each level."""
    if values.size < 5000:  # Building a sparse matrix would cost more than the sum.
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
    check_size(
        len(examples) * observed.shape[1] ** 2,
        MAX_ENTRIES // 2,
        "entries in the covariance matrices of its groups and patterns of missing values",
        "Use fewer columns, fewer groups, or drop the columns with the most gaps.",
    )
    return cells, examples


def reduce_groups(rows: Array, group: Array, weights: Array | None = None) -> Sample:
    """Reduce rows, in which NaN is a gap, to a cell for each group and pattern of gaps."""
    observed = ~np.isnan(rows)
    cells, examples = _cell_codes(group, observed)
    members = np.split(np.argsort(cells, kind="stable"), np.cumsum(np.bincount(cells))[:-1])
    rows = rows if observed.all() else np.where(observed, rows, 0.0)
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
    rows: Array, codes: Array, weights: Array | None = None, within: Array | None = None
) -> Cells:
    """Reduce rows to cells. Given counts as `weights` and a root `within`, merge cells."""
    cells, examples = combine_codes(codes)
    factors = np.ones(len(rows)) if weights is None else weights
    counts, origins = np.bincount(cells, factors), rows[examples]
    offsets = origins.take(cells, axis=0)
    np.subtract(rows, offsets, out=offsets)
    shifts = level_sums(cells, offsets, factors, len(counts)) / counts[:, None]
    roots = [rows[:0] if within is None else within]
    size = _block_rows(rows.shape[1])
    for start in range(0, len(rows) if len(counts) < len(rows) else 0, size):
        block = slice(start, start + size)
        offsets[block] -= shifts.take(cells[block], axis=0)
        if weights is not None:
            offsets[block] *= np.sqrt(weights[block, None])
        roots.append(triangular_root(offsets[block]))
    return Cells(codes[examples], counts, origins + shifts, triangular_root(np.vstack(roots)))
