"""Long rows reduced to a few rotated subjects for each group and pattern of visits."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..linalg import Array, triangular_root
from ..outcome import MAX_ENTRIES, check_size
from ..reduction import combine_codes

# Rows are coded and rotated in chunks of about this many values (8 MB).
_CHUNK_VALUES = 2**20
# Rotating this few subjects would cost more than it saves.
_FEW_SUBJECTS = 3
# A rotated design that is this small, relative to its column, is rounding error.
_ROUNDING = 1e-12
# The marks of a pattern are packed this many to an integer.
_BITS = 30
# Each cell has a few matrices, as in a sample with missing values.
_CELL_ENTRIES = MAX_ENTRIES // 2


class Visits(NamedTuple):
    """Long rows as codes. No two have the same subject and time."""

    order: Array  # (rows,), which sorts them by subject, and then by time
    starts: Array  # (subjects,), where each subject begins in that order
    group: Array  # (subjects,)
    time: Array  # (rows,)
    observed: Array  # (rows, q), with a response in every row


class Cell(NamedTuple):
    """Subjects of one group with the same gaps, or rotations of them with the same products."""

    group: int
    observed: Array  # (times, q)
    n_subjects: int
    rows: Array  # (subjects or fewer, times observed, predictors + q); a gap is zero


def check_cells(n_cells: int, p: int) -> None:
    """Refuse more patterns of visits than the solver can hold."""
    what = "entries in the covariance matrices of its groups and patterns of visits"
    check_size(n_cells * p * p, _CELL_ENTRIES, what, "Round the times to fewer visits.")


def reduce_visits(
    visits: Visits, n_times: int, width: int, read: Callable[[Array], Array]
) -> list[Cell]:
    """Reduce rows, whose `width` predictors and responses are `read` by their positions."""
    q = visits.observed.shape[1]
    cells, examples = _patterns(visits, n_times)
    check_cells(len(examples), n_times * q)
    subjects = np.argsort(cells, kind="stable")
    sizes = np.diff(visits.starts, append=len(visits.order))[subjects]
    ends = np.cumsum(sizes)
    chunks = np.flatnonzero(np.diff(ends * width // _CHUNK_VALUES, prepend=-1))
    parts, has_gaps = [], not visits.observed.all()
    for members, lengths in zip(
        *(np.split(each, chunks[1:]) for each in (subjects, sizes)), strict=True
    ):
        firsts = np.cumsum(lengths) - lengths
        rows = np.repeat(visits.starts[members] - firsts, lengths) + np.arange(lengths.sum())
        rows = visits.order[rows]
        values = np.nan_to_num(read(rows), copy=False) if has_gaps else read(rows)
        leaders = np.flatnonzero(np.diff(cells[members], prepend=-1))
        for leader, count in zip(leaders, np.diff(leaders, append=len(members)), strict=True):
            first, m = firsts[leader], lengths[leader]
            own, observed = rows[first : first + m], np.zeros((n_times, q), dtype=bool)
            observed[visits.time[own]] = visits.observed[own]
            block = values[first : first + count * m].reshape(count, m, width)
            parts.append(
                Cell(int(visits.group[members[leader]]), observed, count, _rotated(block, q))
            )
    return merge_cells(parts)


def _patterns(visits: Visits, n_times: int) -> tuple[Array, Array]:
    """Number the subjects' combinations of group and gaps; also return a subject for each."""
    q, time = visits.observed.shape[1], visits.time[visits.order]
    words = np.zeros((-(-n_times * q // _BITS), len(visits.starts)), dtype=np.int64)
    subject = np.repeat(np.arange(len(visits.starts)), np.diff(visits.starts, append=len(time)))
    for response in range(q):
        word, bit = np.divmod(time.astype(np.int64) * q + response, _BITS)
        marks = visits.observed[visits.order, response].astype(np.int64) << bit
        np.add.at(words.reshape(-1), word * words.shape[1] + subject, marks)
    return combine_codes([visits.group, *words])


def merge_cells(parts: Iterable[Cell]) -> list[Cell]:
    """Pool the cells that share their group and gaps, and sort them by those."""
    alike = defaultdict(list)
    for part in parts:
        alike[part.group, part.observed.tobytes()].append(part)
    merged = []
    for key in sorted(alike):
        first, *others = members = alike[key]
        if others:
            rows = _rotated(
                np.concatenate([each.rows for each in members]), first.observed.shape[1]
            )
            first = first._replace(n_subjects=sum(each.n_subjects for each in members), rows=rows)
        merged.append(first)
    check_cells(len(merged), merged[0].observed.size)
    return merged


def _rotated(rows: Array, q: int) -> Array:
    """Rotate subjects (s, m, columns) so that as few as possible have a design, and keep a root."""
    if len(rows) <= _FEW_SUBJECTS:
        return rows.copy()
    flat = rows.reshape(len(rows), -1)
    is_response = np.arange(flat.shape[1]) % rows.shape[2] >= rows.shape[2] - q
    # Most columns of a factor of time are zero at any one time.
    design, responses = np.flatnonzero(flat.any(axis=0) & ~is_response), np.flatnonzero(is_response)
    columns = np.concatenate([design, responses])
    root, rank = flat[:, columns], 0
    if len(root) > 2 * len(columns):
        root = triangular_root(root)
    if len(design):
        scaled = root[:, : len(design)] / np.abs(root[:, : len(design)]).max(axis=0)
        packed, _, reflectors = lapack.dgeqp3(scaled)[:3]
        rank = int(np.count_nonzero(np.abs(packed.diagonal()) > _ROUNDING * abs(packed[0, 0])))
        root = lapack.dormqr("L", "T", packed[:, :rank], reflectors[:rank], root, root.size)[0]
    rest = root[rank:, len(design) :]
    if len(rest) > len(responses):
        rest = triangular_root(rest)
    rotated = np.zeros((rank + len(rest), flat.shape[1]))
    rotated[:rank, columns], rotated[rank:, responses] = root[:rank], rest
    return rotated.reshape(len(rotated), *rows.shape[1:])
