"""The analysis-of-variance table of a mixed model, in the form that intervals take."""

from collections.abc import Callable

import numpy as np

from .._core.linalg import Array, is_positive_definite
from .._core.mixed.likelihood.data import MixedData, expected_squares, kronecker
from .._core.mixed.likelihood.strata import Strata
from .._inference.intervals.mean_squares import MeanSquares

# A step beyond the boundary is halved this often before it is given up.
_HALVINGS = 8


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
    dof = data.weights(restricted) if isinstance(data, Strata) and data.separable else data.dof
    loadings, dof = data.loadings[dof > 0], dof[dof > 0]
    p, to_effects = data.n_responses, data.standardized()[1]
    to_standard = kronecker(np.linalg.inv(to_effects), np.eye(p))

    def expected(points: Array) -> Array:
        standard = to_standard @ components(points) @ to_standard.mT
        # Each orthonormal slope meets the residual as the intercept does.
        each_effect = np.eye(to_effects.shape[-1])
        standard[..., -1, :, :] = kronecker(each_effect, standard[..., -1, :p, :p])
        return expected_squares(loadings, standard)

    table = MeanSquares(point, directions, expected, dof)
    if not bounded:
        return table
    # One scoring step that ignores the bounds gives the plain mean squares of a balanced design.
    at = data.evaluate(components(point), restricted)
    step = np.tensordot(components(directions), (at.squares - at.traces) / 2, 3) @ directions
    for share in 0.5 ** np.arange(_HALVINGS):
        if is_positive_definite(expected(point + share * step)):
            return table._replace(free_point=point + share * step)
    return table
