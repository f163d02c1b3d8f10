"""Independent mean squares: their own regressions, their random draws and their information."""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ...linalg import (
    RANK_TOLERANCE,
    Array,
    correlation,
    diagonal,
    from_spectrum,
    lower_factors,
    outer,
)
from ...sampling import wishart_roots
from .entries import Entries

# Up to this many responses, the information is fastest as one matrix product.
_FEW_RESPONSES = 6


class Separation(NamedTuple):
    """Each stratum regressed on its own part of the predictors, which are orthonormal."""

    ranks: Array  # (strata,)
    design: Array  # (strata, rows, n_fixed), with one nonzero row for each rank
    explained: Array  # (..., strata, rows, p), the responses along those rows
    residual: Array  # (..., strata, p, p), the scatter that is left


def separate(roots: Array, n_fixed: int) -> Separation:
    """Regress the responses on the predictors within each of the roots (..., strata, :, :)."""
    predictors = roots[(0,) * (roots.ndim - 3)][..., :n_fixed]
    left, values, right = np.linalg.svd(predictors, full_matrices=False)
    live = values**2 > RANK_TOLERANCE
    left = left * live[:, None, :]
    explained = left.mT @ roots[..., n_fixed:]
    residual = roots[..., n_fixed:] - left @ explained
    design = (values * live)[..., None] * right
    return Separation(live.sum(axis=1), design, explained, residual.mT @ residual)


def steady_factor(covariances: Array) -> Array:
    """Return factors of semidefinite matrices that rounding cannot flip, so that a seed holds."""
    values, vectors = np.linalg.eigh(correlation(covariances))
    deviations = np.sqrt(np.maximum(diagonal(covariances), 0))
    return np.asarray(
        deviations[..., None] * from_spectrum(np.sqrt(np.maximum(values, 0)), vectors)
    )


def redraw(
    generator: np.random.Generator, parts: Separation, dof: Array, covariances: Array, count: int
) -> Array:
    """Draw a stack of roots with the same predictors and normal responses of mean zero."""
    (n_strata, rows, r), p = parts.design.shape, covariances.shape[-1]
    roots = np.zeros((count, n_strata, rows + p, r + p))
    live = (np.arange(rows) < parts.ranks[:, None])[..., None]
    roots[..., :rows, :r] = parts.design
    roots[..., :rows, r:] = generator.standard_normal((count, n_strata, rows, p)) * live
    roots[..., rows:, r:] = wishart_roots(generator, dof - parts.ranks, p, (count,)).mT
    roots[..., r:] = roots[..., r:] @ steady_factor(covariances).mT
    return roots


@cache
def _places(p: int) -> tuple[Array, ...]:
    """Locate (i, k), (j, m), (i, m) and (j, k) in a flat matrix, for entries (i, j) and (k, m)."""
    k, m = np.tril_indices(p)
    i, j = p * k[:, None], p * m[:, None]
    return i + k, j + m, i + m, j + k


def table_information(
    entries: Entries, loadings: Array, dof: Array, precision: Array, basis: Array
) -> Array:
    """Return ``sum(dof * trace(precision @ E @ precision @ F))`` for each pair of entries.

    ``E`` is the change of a stratum's expected mean square with an entry, taken in `basis`.
    """
    p, n_terms = precision.shape[-1], loadings.shape[1]
    rows, columns = (each[: entries.size // n_terms] for each in (entries.rows, entries.columns))
    weights = outer(entries.multiplicity) / 2
    gains = np.sqrt(dof)[..., None] * loadings
    if p == 1:
        changes = gains * precision[..., 0]
        return np.asarray(changes.mT @ changes)
    # The bases of the terms, in coordinates that whiten each stratum.
    whitened = lower_factors(precision)[0].mT[..., None, :, :] @ basis[..., None, :, :, :]
    whitened *= np.sqrt(gains)[..., None, None]
    stack = whitened.shape[:-4]
    if p <= _FEW_RESPONSES:
        flat = whitened.reshape(*whitened.shape[:-2], p * p)
        ik, jm, im, jk = (flat.take(each, axis=-1) for each in _places(p))
        changes = ik * jm + im * jk
        changes *= np.sqrt(entries.multiplicity[: len(rows), None] / 2)
        changes = changes.swapaxes(-3, -2).reshape(*stack, -1, entries.size)
        return np.asarray(changes.mT @ changes * weights)
    i, j = rows[:, None], columns[:, None]
    information = np.zeros((*stack, n_terms, len(rows), n_terms, len(rows)))
    for first, second in combinations_with_replacement(range(n_terms), 2):
        cross = whitened[..., first, :, :].mT @ whitened[..., second, :, :]
        cross = cross.reshape(*stack, -1, p * p)
        products = (cross.mT @ cross).reshape(*stack, p, p, p, p)
        block = products[..., i, rows, j, columns] + products[..., i, columns, j, rows]
        information[..., first, :, second, :], information[..., second, :, first, :] = (
            block,
            block.mT,
        )
    return np.asarray(information.reshape(*stack, entries.size, entries.size) * weights)
