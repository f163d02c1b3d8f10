"""Reduce rows part by part and merge the results: in memory, or on a Dask cluster."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .table import as_table, is_dask

SummaryT = TypeVar("SummaryT")

_FAN_IN = 8


def summarize(
    reduce: Callable[..., SummaryT | None],
    merge: Callable[[list[SummaryT]], SummaryT],
    X: Any,
    *others: Any,
) -> SummaryT:
    """Apply ``reduce(X, *others)``, to each partition if X is a Dask collection.

    Only summaries travel between workers. `reduce` returns None for no rows.
    """
    if is_dask(X):
        summary = _on_dask(reduce, merge, X, others)
    elif any(is_dask(each) for each in others):
        raise ValueError("X must be a Dask collection if any other argument is one.")
    else:
        summary = reduce(X, *others)
    if summary is None:
        raise ValueError(
            "There are no rows to use: X is empty, all its values are missing, or every "
            "sample_weight is zero."
        )
    return summary


def merge_present(
    merge: Callable[[list[SummaryT]], SummaryT], parts: list[SummaryT | None]
) -> SummaryT | None:
    """Merge the summaries of the parts that had rows."""
    present = [part for part in parts if part is not None]
    return merge(present) if len(present) > 1 else next(iter(present), None)


def _on_dask(
    reduce: Callable[..., SummaryT | None],
    merge: Callable[[list[SummaryT]], SummaryT],
    X: Any,
    others: tuple[Any, ...],
) -> SummaryT | None:
    import dask  # An optional dependency, and slow to import.

    def task(rows: Any, *parts: Any) -> SummaryT | None:
        return reduce(as_table(rows, allow_empty=True), *parts)

    def combine(*parts: SummaryT | None) -> SummaryT | None:
        return merge_present(merge, list(parts))

    blocks = _blocks(X)
    columns = [_matching_blocks(each, X, blocks) for each in others]
    tasks = [dask.delayed(task)(*parts) for parts in zip(blocks, *columns, strict=True)]
    while len(tasks) > 1:
        tasks = [
            dask.delayed(combine)(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)
        ]
    summary: SummaryT | None = tasks[0].compute()
    return summary


def _blocks(collection: Any) -> list[Any]:
    if hasattr(collection, "rechunk"):
        wide = collection.ndim == 2 and collection.numblocks[1] > 1
        return list((collection.rechunk({1: -1}) if wide else collection).to_delayed().ravel())
    # Optimising the two apart could merge the partitions of X and of y differently.
    return list(collection.to_delayed(optimize_graph=False))


def _matching_blocks(data: Any, X: Any, blocks: list[Any]) -> list[Any]:
    """Split `data` into the same rows as the blocks of X."""
    import dask

    if data is None or np.isscalar(data):
        return [data] * len(blocks)
    if not is_dask(data):
        ends = np.cumsum([0, *dask.compute(*map(dask.delayed(len), blocks))])
        if ends[-1] != len(data):
            raise ValueError(f"X has {ends[-1]} rows, but another argument has {len(data)}.")
        rows = data.iloc if hasattr(data, "iloc") else data
        return [dask.delayed(rows[start:stop], traverse=False) for start, stop in pairwise(ends)]
    if hasattr(data, "rechunk") and hasattr(X, "rechunk") and data.shape[0] == X.shape[0]:
        data = data.rechunk({0: X.chunks[0]})
    matching = _blocks(data)
    if len(matching) != len(blocks):
        raise ValueError(
            f"X has {len(blocks)} partitions, but another argument has {len(matching)}. Take "
            "them from the same Dask collection, so that their rows line up."
        )
    return matching
