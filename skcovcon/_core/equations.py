"""Vector functions of the parameters, with derivatives that nobody has to supply."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .linalg import EPSILON, Array

_BATCH_ENTRIES = 2_000_000
_COMPLEX_STEP = 2.0**-70
_REAL_STEPS = 2.0 ** -np.array([17, 21, 25, 29, 33, 37, 13, 9, 5])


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
        return EPSILON if self.analytic or self.jacobian else 1e-10

    def values(self, point: Array) -> Array:
        """Return the values at one point, and remember if any is not finite."""
        with np.errstate(all="ignore"):
            values: Array = self.function(point[None])[0]
        self.left_domain |= not np.isfinite(values).all()
        return values

    def slopes(self, point: Array, directions: Any) -> Array:
        """Return the (m, q) derivatives along the rows of `directions`, dense or sparse.

        Each direction should change the entries by about their own natural size.
        """
        if self.jacobian is not None:
            slopes = dense(directions @ self.jacobian(point).T).T
        else:
            size = max(_BATCH_ENTRIES // len(point), 1)
            starts = range(0, max(directions.shape[0], 1), size)
            batches = (
                [directions] if len(starts) == 1 else (directions[i : i + size] for i in starts)
            )
            with np.errstate(all="ignore"):
                slopes = np.concatenate([self._along(point, dense(each)) for each in batches]).T
        if not np.isfinite(slopes).all():
            raise NotFiniteError(self.name)
        return slopes

    def _along(self, point: Array, directions: Array) -> Array:
        if not len(directions):
            return np.zeros((0, len(self.values(point))))
        if self.analytic:
            return np.asarray(
                self.function(point + 1j * _COMPLEX_STEP * directions).imag / _COMPLEX_STEP
            )
        return self.differences(point, directions, self._best_step(point, directions))

    def differences(self, point: Array, directions: Array, step: float) -> Array:
        """Return central differences, one row for each direction."""
        ahead = self.function(point + step * directions)
        return np.asarray((ahead - self.function(point - step * directions)) / (2 * step))

    def _best_step(self, point: Array, directions: Array) -> float:
        """Shorten the step near a singularity, or lengthen it beside a large offset."""
        mixed = np.sign(np.cos(np.arange(len(directions))))[None] @ directions
        # A step must exceed the spacing of the floats at every entry that it is meant to move.
        spacing = (np.spacing(np.abs(point)) * np.abs(directions)).sum(axis=1)
        shortest = (
            16 * (spacing / np.maximum((directions**2).sum(axis=1), np.finfo(float).tiny)).max()
        )
        size = np.abs(self.function(point[None])).max(initial=0)
        errors = []
        for step in _REAL_STEPS:
            coarse, fine = (self.differences(point, mixed, h) for h in (step, step / 2))
            error = np.abs(coarse - fine).max(initial=0) + EPSILON * size / step
            errors.append(
                np.inf if step < shortest else error / (np.abs(fine).max(initial=0) or 1.0)
            )
            if errors[-1] < 1e-8:
                break
        return float(_REAL_STEPS[np.argmin(np.nan_to_num(errors, nan=np.inf))])


def dense(matrix: Any) -> Array:
    """Return a sparse or dense matrix as an array."""
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def examine(
    name: str,
    function: Callable[[Array], Array],
    point: Array,
    probes: Array,
    jacobian: Callable[[Array], Array] | None = None,
) -> tuple[Equations, Array]:
    """Wrap a user's function of one point, after trying it along `probes` near `point`.

    Returns the function and a mask of its informative values. The others are identically
    zero but for rounding, like the first entry of ``b - b[0] / a[0] * a``, and scaling
    them to unit gradient would invent a constraint.
    """

    def stacked(points: Array) -> Array:
        return np.array([function(each) for each in points])

    equations = Equations(name, stacked, jacobian, analytic=False)
    with np.errstate(all="ignore"):
        center = equations.values(point)
        ahead, behind = stacked(point + 1e-3 * probes), stacked(point - 1e-3 * probes)
        slopes = equations.differences(point, probes, 2e-4)
    if not all(np.isfinite(each).all() for each in (center, ahead, behind, slopes)):
        raise NotFiniteError(name)

    size = np.abs(slopes).max(axis=0)
    smooth = np.abs((ahead - behind) / 2e-3 - slopes).max(axis=0) < 0.05 * size
    nearby = np.vstack([center, ahead, behind])
    informative = smooth | (np.abs(nearby).min(axis=0) > 10 * np.ptp(nearby, axis=0))
    rounding = 10 * EPSILON * np.abs(center)
    straight = np.abs(ahead + behind - 2 * center).max(axis=0) <= 1e-11 * size
    equations.linear = bool(straight[informative].all())

    def agrees(candidate: Equations) -> bool:
        error = np.abs(candidate.slopes(point, probes).T - slopes).max(axis=0)
        return bool((error <= 1e-3 * size + rounding / 2e-4)[informative].all())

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
