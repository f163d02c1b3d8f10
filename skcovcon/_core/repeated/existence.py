"""Where the subjects are too few for a free covariance matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..linalg import RANK_TOLERANCE, Array, diagonal, generic
from .likelihood import RegressionSample

# The longest patterns have the fewest subjects for their length, so this many are examined.
_MOST_PATTERNS = 100


class Shortage(NamedTuple):
    """Variables that so few subjects share that a combination of them is fitted exactly."""

    group: int
    variables: Array  # (p,), boolean
    n_subjects: int
    needed: int


def shortages(sample: RegressionSample) -> Iterator[Shortage]:
    """Yield the patterns that leave the unstructured likelihood unbounded, the longest first.

    If the subjects who have m variables leave fewer than m degrees of freedom to a combination's
    regression, some combination has no residual, and its variance can go to zero.
    """
    moments, n = sample.moments, sample.design.shape[-1]
    lengths = moments.observed.sum(axis=1)
    few = np.flatnonzero(moments.counts < lengths + n)
    for cell in few[np.argsort(-lengths[few], kind="stable")][:_MOST_PATTERNS]:
        variables = moments.observed[cell]
        covers = (moments.group == moments.group[cell]) & moments.observed[:, variables].all(axis=1)
        count = int(moments.counts[covers].sum())
        if count >= lengths[cell] + n:
            continue
        combined = np.tensordot(
            sample.design[covers[sample.cell]], variables * generic(len(variables)), (1, 0)
        )
        squares = np.linalg.svd(np.vstack(list(combined)), compute_uv=False) ** 2
        rank = np.count_nonzero(squares > RANK_TOLERANCE)  # The design is orthonormal.
        # REML ignores what the coefficients absorb, so with nothing left it is flat instead.
        if count - rank < lengths[cell] and (count > rank or not sample.restricted):
            yield Shortage(int(moments.group[cell]), variables, count, int(lengths[cell] + rank))


def is_hopeless(sample: RegressionSample, shortage: Shortage) -> bool:
    """Say whether a shortage rules out a local maximum too.

    It does if the rarest variable is fitted exactly by the others and by coefficients of its own,
    since nothing else then holds those back.
    """
    moments, own = sample.moments, sample.moments.group == shortage.group
    counts = np.where(shortage.variables, moments.counts[own] @ moments.observed[own], np.inf)
    design = sample.design[own[sample.cell], counts.argmin()]
    leverages = np.linalg.svd(np.vstack(list(design)), compute_uv=False) ** 2
    n_own = np.count_nonzero(leverages > 1 - RANK_TOLERANCE**0.5)
    return bool(counts.min() < shortage.variables.sum() + n_own)


def unvarying(sample: RegressionSample, floor: Array) -> Array:
    """Mark the variables (k, p) that can be fitted to a sum of squares below `floor` (p,)."""
    moments = sample.moments
    left = diagonal(moments.by_group(sample.scatter))
    marks = (moments.by_group(moments.observed.astype(int)) > 0) & (left <= floor)
    for group, variable in np.argwhere(marks):
        blocks = moments.group[sample.cell] == group
        responses = sample.responses[blocks, variable].ravel()
        design = sample.design[blocks, variable].reshape(len(responses), sample.design.shape[-1])
        residuals = responses - design @ np.linalg.lstsq(design, responses, RANK_TOLERANCE**0.5)[0]
        marks[group, variable] = residuals @ residuals <= floor[variable]
    return np.asarray(marks)
