"""Vector functions of the parameters, with derivatives that nobody has to supply."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .linalg import EPSILON, Array, times

# Points are differentiated in batches of at most this many numbers.
_BATCH_ENTRIES = 2_000_000
# Steps are powers of two, so that adding one to a large mean is exact.
_COMPLEX_STEP = 2.0**-70
# The cube root of the rounding error suits most functions, and comes first.
_REAL_STEPS = 2.0 ** -np.array([17, 21, 25, 29, 33, 37, 13, 9, 5])
# The relative error of central differences at their best step, and one that is good enough.
_DIFFERENCE_PRECISION, _ENOUGH_PRECISION = 1e-10, 1e-8
# A new function is tried at these two distances, to tell its slope from its curvature.
_FAR, _NEAR = 1e-3, 2e-4
# Between those distances a smooth value's slopes agree to this share. One that is not smooth is
# still real if it is that many times its own range from zero.
_SMOOTH, _FAR_FROM_ZERO = 0.05, 10
# As shares of a slope: the most that a linear function bends, and that a true derivative errs.
_STRAIGHT, _AGREEMENT = 1e-11, 1e-3
# A step spans at least this many floats, and a value carries up to that much rounding.
_FEWEST_FLOATS, _ROUNDING = 16, 10 * EPSILON


class NotFiniteError(ValueError):
    """A user's function returned NaN or infinity where its value is needed."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} returned NaN or infinity. It must be finite and smooth near the sample "
            "moments and the solution; check its roots, logarithms and divisions."
        )


@dataclass
class Equations:
    """A function from points (b, n_entries) to values (b, m).

    Derivatives come from `jacobian` if there is one, from a complex step if the function
    is `analytic`, which is exact to rounding, and otherwise from central differences.
    """

    name: str
    function: Callable[[Array], Array]
    jacobian: Callable[[Array], Any] | None = None
    analytic: bool = True
    linear: bool = False
    left_domain: bool = False

    @property
    def precision(self) -> float:
        """The relative accuracy of `slopes`."""
        return EPSILON if self.analytic or self.jacobian else _DIFFERENCE_PRECISION

    def _at(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self.function(points.reshape(-1, points.shape[-1]))
        return values.reshape(*points.shape[:-1], values.shape[-1])

    def values(self, points: Array) -> Array:
        """Return the values at points (..., n_entries), and remember if any is not finite."""
        values = self._at(points)
        self.left_domain |= not np.isfinite(values).all()
        return values

    def slopes(self, point: Array, directions: Any) -> Array:
        """Return the (m, q) derivatives along the rows of `directions`, dense or sparse.

        Each direction should change the entries by about their own natural size.
        """
        slopes = self._slopes(point, directions)
        if not np.isfinite(slopes).all():
            raise NotFiniteError(self.name)
        return slopes

    def stacked_slopes(self, points: Array, directions: Array | list[Any]) -> Array:
        """Return `slopes` (b, m, q) at b points, with NaN in place of an error."""
        small = isinstance(directions, np.ndarray) and 0 < directions.size <= _BATCH_ENTRIES
        if small and (self.jacobian is None or self.analytic):
            slopes = self._along(points, np.asarray(directions)).mT
        else:
            slopes = np.array(
                [self._slopes(*each) for each in zip(points, directions, strict=True)]
            )
        self.left_domain |= not np.isfinite(slopes).all()
        return slopes

    def _slopes(self, point: Array, directions: Any) -> Array:
        if self.jacobian is not None:
            return dense(directions @ self.jacobian(point).T).T
        if not directions.shape[0]:
            return np.zeros((len(self.values(point)), 0))
        size = max(_BATCH_ENTRIES // len(point), 1)
        batches = (dense(directions[i : i + size]) for i in range(0, directions.shape[0], size))
        return np.concatenate([self._along(point[None], each[None])[0] for each in batches]).T

    def _along(self, points: Array, directions: Array) -> Array:
        if self.analytic:
            values = self._at(points[:, None] + 1j * _COMPLEX_STEP * directions)
            return np.asarray(values.imag / _COMPLEX_STEP)
        with np.errstate(all="ignore"):
            steps = self._best_steps(points, directions)
            return self.differences(points[:, None], directions, steps[:, None, None])

    def differences(self, point: Array, directions: Array, step: Array | float) -> Array:
        """Return central differences, one row for each direction."""
        ahead, behind = self._at(point + step * directions), self._at(point - step * directions)
        return np.asarray((ahead - behind) / (2 * step))

    def _best_steps(self, points: Array, directions: Array) -> Array:
        """Shorten each step near a singularity, or lengthen it beside a large offset."""
        mixed = np.sign(np.cos(np.arange(directions.shape[1]))) @ directions
        # A step must exceed the spacing of the floats at every entry that it is meant to move.
        spacing = times(np.abs(directions), np.spacing(np.abs(points)))
        lengths = np.maximum(np.vecdot(directions, directions), np.finfo(float).tiny)
        shortest = _FEWEST_FLOATS * (spacing / lengths).max(axis=1)
        size = np.abs(self._at(points)).max(axis=1, initial=0)
        errors, rows = np.full((len(_REAL_STEPS), len(points)), np.inf), np.arange(len(points))
        for step, error in zip(_REAL_STEPS, errors, strict=True):
            coarse, fine = (
                self.differences(points[rows], mixed[rows], h) for h in (step, step / 2)
            )
            absolute = np.abs(coarse - fine).max(axis=1, initial=0) + EPSILON * size[rows] / step
            slope = np.abs(fine).max(axis=1, initial=0)
            usable = (step >= shortest[rows]) & np.isfinite(absolute)
            error[rows] = np.where(usable, absolute / np.where(slope > 0, slope, 1.0), np.inf)
            rows = rows[error[rows] >= _ENOUGH_PRECISION]
            if not rows.size:
                break
        return np.asarray(_REAL_STEPS[errors.argmin(axis=0)])


def dense(matrix: Any) -> Array:
    """Return a sparse or dense matrix as an array."""
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def examine(
    name: str,
    function: Callable[[Array], Array],
    point: Array,
    probes: Array,
    jacobian: Callable[[Array], Array] | None = None,
    stacked: bool = False,
) -> tuple[Equations, Array]:
    """Wrap a user's function of one point, or of `stacked` ones, after trying it along `probes`.

    Returns the function and a mask of its informative values. The others are identically
    zero but for rounding, like the first entry of ``b - b[0] / a[0] * a``, and scaling
    them to unit gradient would invent a constraint.
    """

    def one_by_one(points: Array) -> Array:
        return np.array([function(each) for each in points])

    equations = Equations(name, function if stacked else one_by_one, jacobian, analytic=False)
    with np.errstate(all="ignore"):
        center = equations.values(point)
        ahead, behind = (equations.function(point + step * probes) for step in (_FAR, -_FAR))
        slopes = equations.differences(point, probes, _NEAR)
    if not all(np.isfinite(each).all() for each in (center, ahead, behind, slopes)):
        raise NotFiniteError(name)

    # A value is rounding noise unless its slopes agree, or it stays far from zero.
    size = np.abs(slopes).max(axis=0)
    smooth = np.abs((ahead - behind) / (2 * _FAR) - slopes).max(axis=0) < _SMOOTH * size
    nearby = np.vstack([center, ahead, behind])
    informative = smooth | (np.abs(nearby).min(axis=0) > _FAR_FROM_ZERO * np.ptp(nearby, axis=0))
    rounding = _ROUNDING * np.abs(center)
    straight = np.abs(ahead + behind - 2 * center).max(axis=0) <= _STRAIGHT * size
    equations.linear = bool(straight[informative].all())

    def agrees(candidate: Equations) -> bool:
        error = np.abs(candidate.slopes(point, probes).T - slopes).max(axis=0)
        return bool((error <= _AGREEMENT * size + rounding / _NEAR)[informative].all())

    if jacobian is not None:
        if not agrees(equations):
            raise ValueError(
                f"The jac of {name} disagrees with numerical derivatives of its fun. "
                "Correct it, or leave it out."
            )
        return equations, informative
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            equations.analytic = agrees(replace(equations, analytic=True))
    except Exception:  # Real arguments worked above, so it only rejects complex ones.
        equations.analytic = False
    return equations, informative


def select(equations: Equations, rows: Array) -> Equations:
    """Keep some of the values."""
    function, jacobian = equations.function, equations.jacobian
    return replace(
        equations,
        function=lambda points: function(points)[:, rows],
        jacobian=None if jacobian is None else lambda point: jacobian(point)[rows],
    )
