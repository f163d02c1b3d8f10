"""The analysis-of-variance table of a mixed model, in the form that intervals take."""

from collections.abc import Callable

import numpy as np

from .._core.linalg import Array, is_positive_definite, lower_factors, outer
from .._core.mixed.climb.objective import evaluate
from .._core.mixed.likelihood.data import MixedData, expected_squares, kronecker
from .._core.mixed.likelihood.strata import Strata
from .._core.mixed.likelihood.unbalanced import Unbalanced
from .._inference.intervals.mean_squares import MeanSquares

# A step beyond the boundary is halved this often before it is given up.
_HALVINGS = 8
# Eigenvalues of relationships are pooled by octave, and as one below this share of their mean.
_LEAST_EIGENVALUE = 1 / 16


def _table(data: MixedData, restricted: bool) -> tuple[Array, Array]:
    """Return the loadings and degrees of freedom of the strata."""
    loadings = data.loadings
    dof = data.weights(restricted) if isinstance(data, Strata) and data.separable else data.dof
    if isinstance(data, Unbalanced) and data.related.any():
        dof = data.layout.dof[:-1]  # With a record for each level, the residual has none.
        for term in np.flatnonzero(data.related).tolist():
            loadings, dof = _split_by_eigenvalue(data, term, loadings, dof)
    return loadings[dof > 0], dof[dof > 0]


def _split_by_eigenvalue(
    data: Unbalanced, term: int, loadings: Array, dof: Array
) -> tuple[Array, Array]:
    """Split a related term's stratum, as its eigenvectors would if it were the only term."""
    scale = np.sqrt(data.layout.sizes[term])
    # The largest eigenvalue is mostly that of the mean, which the intercept removes.
    values = np.linalg.eigvalsh(data.records.relationships[term] * outer(scale))[:-1].clip(0)
    bins = np.floor(np.log2(np.maximum(values / values.mean(), _LEAST_EIGENVALUE)))
    _, which, counts = np.unique(bins, return_inverse=True, return_counts=True)
    # Terms with the same levels have alike strata, and one of them has the degrees of freedom.
    own = np.argmax(np.where(((loadings > 0) == (data.loadings[term] > 0)).all(axis=1), dof, -1))
    parts = np.tile(loadings[own], (len(counts), 1))
    parts[:, term] = np.bincount(which, values) / counts
    return (
        np.vstack([np.delete(loadings, own, axis=0), parts]),
        np.append(np.delete(dof, own), dof[own] * counts / counts.sum()),
    )


def mixed_mean_squares(
    data: MixedData,
    restricted: bool,
    point: Array,
    directions: Array,
    components: Callable[[Array], Array],
    *,
    bounded: bool,
) -> MeanSquares:
    """Return the table at a point, whose `components` (..., terms, d, d) are linear in it."""
    loadings, dof = _table(data, restricted)
    p, to_effects = data.n_responses, data.standardized()[1]
    to_standard = kronecker(np.linalg.inv(to_effects), np.eye(p))
    by_row = (data.largest_levels == 1) & (data.entries.orders == p)

    def expected(points: Array) -> Array:
        standard = to_standard @ components(points) @ to_standard.mT
        # Each orthonormal slope meets the rows' own errors as the intercept does.
        each_effect = np.eye(to_effects.shape[-1])
        standard[..., by_row, :, :] = kronecker(each_effect, standard[..., by_row, :p, :p])
        return expected_squares(loadings, standard)

    # Where gaps let the residual be singular, its stratum has no law.
    definite = np.isfinite(lower_factors(expected(point))[1])
    loadings, dof = loadings[definite], dof[definite]
    table = MeanSquares(point, directions, expected, dof)
    if not bounded:
        return table
    # One scoring step that ignores the bounds gives the plain mean squares of a balanced design.
    at = evaluate(data, components(point), restricted)
    step = np.tensordot(components(directions), (at.squares - at.traces) / 2, 3) @ directions
    for share in 0.5 ** np.arange(_HALVINGS):
        if is_positive_definite(expected(point + share * step)):
            return table._replace(free_point=point + share * step)
    return table
