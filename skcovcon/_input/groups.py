"""Rows of one population or of several groups, reduced to a `Sample`."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.gaussian import Sample
from .._core.kurtosis import Kurtosis, measure_kurtosis
from .._core.linalg import Array
from .._core.reduction import merge_groups, reduce_groups, row_moments
from .labels import Labels, encode, unite
from .numbers import as_numbers, check_finite, read_weights
from .parameters import check_columns
from .partitions import merge_present, read_parts
from .table import Column, Table, column_labels, companion_column, header, is_dask, select_rows

# Rows that need converting are converted this many values at a time.
_SLICE_VALUES = 2**21


class Grouped(NamedTuple):
    """A sample with the sorted labels of its groups, and its kurtosis if that was measured."""

    classes: Array
    sample: Sample
    kurtosis: Kurtosis = Kurtosis()


class Rows(NamedTuple):
    """Rows in memory as floats, with their groups and frequency weights."""

    values: Array
    groups: Labels
    weights: Array | None


def read_rows(X: Table, y: Any, sample_weight: Any, nan_advice: str | None) -> Rows:
    """Convert and check rows, and drop those that have no weight or no values."""
    return _rows(*_weighted(X, y, sample_weight), nan_advice)


def _weighted(X: Table, y: Any, sample_weight: Any) -> tuple[Table, Column | None, Array | None]:
    """Return the rows that have any weight, with their labels and weights."""
    labels = None if y is None else companion_column(X, y, "y")
    weights, kept = read_weights(sample_weight, X)
    if kept is not None and labels is not None:
        labels = labels[kept]
    return select_rows(X, kept), labels, weights


def _rows(X: Table, labels: Column | None, weights: Array | None, nan_advice: str | None) -> Rows:
    values = as_numbers(X)
    check_finite(values, column_labels(X), "X", nan_advice)
    if nan_advice is None and not (kept := ~np.isnan(values).all(axis=1)).all():
        values = values[kept]
        labels, weights = (None if each is None else each[kept] for each in (labels, weights))
    if labels is None:
        return Rows(values, Labels(np.zeros(1, int), np.zeros(len(values), int)), weights)
    return Rows(values, encode(labels, "y"), weights)


def read_groups(
    X: Any, y: Any, sample_weight: Any, nan_advice: str | None, *, kurtosis: bool = False
) -> Grouped:
    """Reduce rows to a sample. NaN is a gap if `nan_advice` is None, and else an error."""
    check_columns((header(X) if is_dask(X) else X).shape[1])
    reduce = partial(_reduce, nan_advice=nan_advice, kurtosis=kurtosis)
    return read_parts(reduce, X, y=y, sample_weight=sample_weight).merged(_merge)


def _reduce(
    X: Table, y: Any, sample_weight: Any, nan_advice: str | None, kurtosis: bool
) -> Grouped | None:
    X, labels, weights = _weighted(X, y, sample_weight)
    if labels is None and len(X):
        complete = _complete_population(X, weights, kurtosis)
        if complete is not None:
            return complete
    values, (classes, codes), weights = _rows(X, labels, weights, nan_advice)
    if not len(values):
        return None
    sample = reduce_groups(values, codes, weights)
    if not np.isfinite(sample.scatter).all():
        raise ValueError("X has values so large that their squares overflow. Rescale it.")
    if not kurtosis:
        return Grouped(classes, sample)
    return Grouped(classes, sample, measure_kurtosis(values, codes, weights))


def _complete_population(X: Table, weights: Array | None, kurtosis: bool) -> Grouped | None:
    """Reduce one population in a single pass with no copy, or give None if it is not finite."""
    floats = isinstance(X, np.ndarray) and X.dtype == float
    size = len(X) if floats else max(_SLICE_VALUES // X.shape[1], X.shape[1])
    rows = X.iloc if isinstance(X, pd.DataFrame) else X
    total = None
    for start in range(0, len(X), size):
        values = as_numbers(X if size >= len(X) else rows[start : start + size])
        factors = None if weights is None else weights[start : start + size]
        count, mean, scatter = row_moments(values, factors)
        if not np.isfinite(scatter).all():
            return None
        part = population(count, max(count - 1, 0), mean, scatter)
        if kurtosis:
            part = part._replace(kurtosis=measure_kurtosis(values, None, factors))
        total = merge_present(_merge, [total, part])
    return total


def population(count: float, dof: float, mean: Array, scatter: Array) -> Grouped:
    """Return the complete sample of a single population."""
    group, observed = np.zeros(1, dtype=int), np.ones((1, len(mean)), dtype=bool)
    sizes = np.array([[count], [dof]], dtype=float)
    return Grouped(group, Sample(group, observed, sizes[0], sizes[1], mean[None], scatter[None]))


def concatenate(samples: list[Sample], group: Array) -> Sample:
    """Put the cells of several samples one after another, in the given groups."""
    fields = zip(*(sample[1:-1] for sample in samples), strict=True)
    observed, counts, dof, means, scatter = map(np.concatenate, fields)
    return Sample(group, observed, counts, dof, means, scatter)


def _merge(parts: list[Grouped]) -> Grouped:
    classes, group = unite([Labels(part.classes, part.sample.group) for part in parts], "y")
    sample = merge_groups(concatenate([part.sample for part in parts], group))
    return Grouped(classes, sample, Kurtosis.merged([part.kurtosis for part in parts]))
