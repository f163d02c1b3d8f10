"""Reduce rows part by part and merge the results: in memory, or on a Dask cluster."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .alerts import listing, warn
from .table import as_table, is_dask, to_pandas, warn_of_index_order, with_known_width

PartT = TypeVar("PartT")
SummaryT = TypeVar("SummaryT")

NO_ROWS = (
    "There are no rows to use: X is empty, all its values are missing, or every "
    "sample_weight is zero."
)

# Summaries are merged in a tree, so that no worker holds more than this many at once.
_FAN_IN = 8
# Rows that must change their part go to at most this many new ones, each fed by every old one.
_MOST_BUCKETS = 32
# The tasks of Dask whose rows come out in the order in which they happened to arrive.
_UNSTABLE_TASKS = ("diskshuffle", "p2pshuffle", "hashjoinp2p")


@dataclass
class Parts(Generic[PartT]):
    """What was made of each set of rows: None if it had none. On Dask, delayed values."""

    parts: list[Any]
    lazy: bool = False
    # For each argument with an index, the delayed `_index_difference` of each partition.
    unchecked: dict[str, list[Any]] = field(default_factory=dict)

    def map(self, function: Callable[[PartT], SummaryT | None]) -> "Parts[SummaryT]":
        """Apply a function to each part that has rows."""
        apply = partial(_if_present, function)
        if self.lazy:
            import dask  # An optional dependency, and slow to import.

            apply = dask.delayed(apply)
        return Parts([apply(part) for part in self.parts], self.lazy, self.unchecked)

    def regrouped(
        self,
        keys: Callable[[PartT], Array],
        shared: Array,
        take: Callable[[PartT, Array], PartT],
        join: Callable[[list[PartT]], PartT],
    ) -> "Parts[PartT]":
        """Bring together, in their order, the rows whose integer `keys` are in several parts.

        Only the rows with those `shared` keys move, which is few if the parts are sorted by key.
        """
        import dask

        count = min(len(self.parts), _MOST_BUCKETS)
        split = dask.delayed(partial(_split, keys, take, count), nout=count + 1)
        shared = dask.delayed(shared)
        own, *buckets = zip(*(split(part, shared) for part in self.parts), strict=True)
        gather = dask.delayed(partial(merge_present, join))
        return Parts([*own, *(gather(list(each)) for each in buckets)], True, self.unchecked)

    def merged(self, merge: Callable[[list[PartT]], PartT]) -> PartT:
        """Merge the parts. Only they travel between workers, so they should be summaries."""
        summary: PartT | None = self._computed(merge) if self.lazy else self.parts[0]
        if summary is None:
            raise ValueError(NO_ROWS)
        return summary

    def _computed(self, merge: Callable[[list[PartT]], PartT]) -> Any:
        import dask

        tasks, combine = self.parts, dask.delayed(partial(merge_present, merge))
        while len(tasks) > 1:
            tasks = [combine(tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        summary, differences = dask.delayed(tuple)([tasks[0], self.unchecked]).compute()
        self.unchecked.clear()
        for name, each in differences.items():
            sums = [total for total in each if total is not None]
            if sums and sum(sums) % 2**64 == 0:
                warn_of_index_order(name)
        return summary


def _split(
    keys: Callable[[Any], Array],
    take: Callable[[Any, Array], Any],
    count: int,
    part: Any,
    shared: Array,
) -> list[Any]:
    """Return the rows that stay, and then those for each of `count` buckets."""
    if part is None:
        return [None] * (count + 1)
    own = keys(part)
    destinations = np.where(np.isin(own, shared), own % count + 1, 0)
    marks = (destinations == each for each in range(count + 1))
    return [take(part, each) if each.any() else None for each in marks]


def _if_present(function: Callable[[Any], Any], part: Any) -> Any:
    return None if part is None else function(part)


def merge_present(
    merge: Callable[[list[SummaryT]], SummaryT], parts: list[SummaryT | None]
) -> SummaryT | None:
    """Merge the summaries of the parts that had rows."""
    present = [part for part in parts if part is not None]
    return merge(present) if len(present) > 1 else next(iter(present), None)


def read_parts(read: Callable[..., PartT | None], X: Any, **others: Any) -> Parts[PartT]:
    """Apply ``read(X, **others)``; to each partition, if X is a Dask collection."""
    if not is_dask(X):
        if any(is_dask(each) for each in others.values()):
            raise ValueError("X must be a Dask collection if any other argument is one.")
        return Parts([read(X, **others) if len(X) else None])
    import dask

    def task(rows: Any, *companions: Any) -> PartT | None:
        if not len(rows) and not any(np.ndim(each) and len(each) for each in companions):
            return None
        rows = as_table(rows)
        if isinstance(rows, pd.DataFrame):  # A warning on a worker would reach nobody.
            companions = tuple(_with_index(each, rows.index) for each in companions)
        return read(rows, **dict(zip(others, companions, strict=True)))

    blocks = _blocks(X, "X")
    matching = {name: _matching_blocks(each, name, X, blocks) for name, each in others.items()}
    unchecked = {
        name: list(map(dask.delayed(_index_difference), blocks, matching[name]))
        for name, each in others.items()
        if hasattr(X, "iloc") and hasattr(each, "loc")
    }
    return Parts(list(map(dask.delayed(task), blocks, *matching.values())), True, unchecked)


def _with_index(data: Any, index: pd.Index) -> Any:
    indexed = isinstance(data, pd.Series | pd.DataFrame) and len(data) == len(index)
    return data.set_axis(index) if indexed else data


def _index_difference(first: Any, second: Any) -> int | None:
    """Return None for equal indexes; else a number whose sum over a reordering is zero."""
    if first.index.equals(second.index):
        return None
    hashes = (pd.util.hash_pandas_object(each.index).to_numpy() for each in (first, second))
    return int(next(hashes).sum()) - int(next(hashes).sum())


def _blocks(collection: Any, name: str) -> list[Any]:
    import dask

    if hasattr(collection, "rechunk"):
        array = with_known_width(collection)
        wide = array.ndim == 2 and array.numblocks[1] > 1
        # Optimising X and y apart would run the tasks that they share twice.
        return list((array.rechunk({1: -1}) if wide else array).to_delayed(False).ravel())
    # It could also merge their partitions differently.
    blocks = list(collection.to_delayed(optimize_graph=False))
    if collection.ndim == 1:
        return blocks
    align = dask.delayed(partial(_with_columns, columns=collection.columns, name=name))
    return [align(block) for block in blocks]


def _with_columns(partition: pd.DataFrame, columns: pd.Index, name: str) -> pd.DataFrame:
    """Put a partition's columns in the order of its collection, which Dask does not enforce."""
    if partition.columns.equals(columns):
        return partition
    if len(partition) and set(partition.columns) != set(columns):
        raise ValueError(
            f"A partition of {name} has the {listing('column', list(partition.columns))}, but "
            f"the Dask frame has the {listing('column', list(columns))}."
        )
    return partition.reindex(columns=columns)


def _unstable_tasks(blocks: list[Any]) -> set[str]:
    names = (key[0] if isinstance(key, tuple) else key for key in blocks[0].dask)
    return {name for name in names if isinstance(name, str) and name.startswith(_UNSTABLE_TASKS)}


def _lengths(blocks: list[Any], n_rows: float, name: str) -> list[int]:
    import dask

    lengths = list(dask.compute(*map(dask.delayed(len), blocks)))
    if sum(lengths) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {sum(lengths)} "
            f"rows and {name} has {n_rows}."
        )
    return lengths


def _matching_blocks(data: Any, name: str, X: Any, blocks: list[Any]) -> list[Any]:
    """Split `data` into the same rows as the blocks of X."""
    import dask

    if data is None or np.isscalar(data):
        return [data] * len(blocks)
    if is_dask(data):
        matching = _blocks(_rechunked(data, name, X, blocks), name)
    else:
        data = to_pandas(data)
        ends = np.cumsum([0, *_lengths(blocks, len(data), name)])
        rows = data.iloc if hasattr(data, "iloc") else data
        matching = [dask.delayed(rows[a:b], traverse=False) for a, b in pairwise(ends)]
    if len(matching) != len(blocks):
        raise ValueError(
            f"X has {len(blocks)} partitions, but {name} has {len(matching)}. Take them from "
            "the same Dask collection, so that their rows line up."
        )
    if _unstable_tasks(blocks) != _unstable_tasks(matching):
        warn(
            f"X and {name} do not come from one run of a Dask shuffle, whose order of rows varies, "
            "so their rows may not line up. Pass columns of one Dask DataFrame rather than "
            "arrays, or persist() the frame first."
        )
    return matching


def _rechunked(data: Any, name: str, X: Any, blocks: list[Any]) -> Any:
    """Give a Dask array the chunks of X, unless it seems to have them already."""
    if not hasattr(data, "rechunk"):
        return data
    if np.isnan(data.shape[0]):
        if data.numblocks[0] == len(blocks):
            return data
        data = data.copy().compute_chunk_sizes()
    known = hasattr(X, "rechunk") and X.shape[0] == data.shape[0]
    return data.rechunk({0: X.chunks[0] if known else tuple(_lengths(blocks, data.shape[0], name))})
