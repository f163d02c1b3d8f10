"""A constrained model: the tightest parametrisation on offer, plus leftover equations.

A *point* is the flat vector of the (k, p) means followed by the (k, p, p) covariances.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ..equations import Equations
from ..linalg import Array, Cholesky, generic, outer, standard_deviations, symmetrize, times
from ..outcome import InfeasibleError, Progress, Stopping
from ..quantities import Quantities
from .nonlinear.products import Products
from .structures import FIXED, Bounds, Span, Structure, Ties

Part = Literal["mean", "covariance"]
PARTS: tuple[Part, Part] = ("mean", "covariance")


class Space(NamedTuple):
    """The means and covariances of `k` groups of `p` variables."""

    k: int
    p: int

    @property
    def n_free(self) -> int:
        """The number of distinct entries."""
        return self.k * (self.p + self.p * (self.p + 1) // 2)

    def span(self, part: Part) -> slice:
        """Return where a part lies in a point."""
        middle = self.k * self.p
        return slice(0, middle) if part == "mean" else slice(middle, middle * (self.p + 1))

    def pack(self, means: Array, covariances: Array) -> Array:
        """Flatten means and covariances into points."""
        batch = means.shape[:-2]
        flat = (
            means.reshape(*batch, self.k * self.p),
            covariances.reshape(*batch, self.k * self.p**2),
        )
        return np.concatenate(flat, axis=-1)

    def unpack(self, points: Array) -> tuple[Array, Array]:
        """Split points into means and covariances."""
        shape, middle = (*points.shape[:-1], self.k, self.p), self.k * self.p
        return points[..., :middle].reshape(shape), points[..., middle:].reshape(*shape, self.p)

    def units(self, covariances: Array) -> Array:
        """Return the natural size of each entry of a point."""
        deviations = standard_deviations(covariances)
        return self.pack(deviations, outer(deviations))

    def pairs(self) -> Array:
        """Return (k, p, p) labels, distinct but for symmetry: each pair's first position."""
        positions = np.arange(self.k * self.p**2).reshape(self.k, self.p, self.p)
        return np.asarray(np.minimum(positions, positions.mT))

    def free(self, part: Part) -> Ties:
        """Return the structure that restricts nothing."""
        return Ties(np.arange(self.k * self.p) if part == "mean" else self.pairs())

    def probes(self, cholesky: Cholesky | None = None, count: int = 4) -> Array:
        """Return (..., count) fixed generic directions, of unit size or whitened by `cholesky`."""
        numbers, middle = generic(count * self.span("covariance").stop), count * self.k * self.p
        means = numbers[:middle].reshape(count, *self)
        covariances = symmetrize(numbers[middle:].reshape(count, *self, self.p))
        if cholesky is not None:
            lower = cholesky.lower[..., None, :, :, :]
            means, covariances = times(lower, means), lower @ covariances @ lower.mT
            covariances = symmetrize(covariances) / self.p**0.5
        return self.pack(means, covariances)


class Restriction(NamedTuple):
    """What one constraint means: a structure for a part, equations, or both.

    Linear structures need no equations. A nonlinear one that has none, or that has bounds,
    always becomes the model's parametrisation. Its `parameters` are those that a summary should
    list by name, as functions from covariances (b, k, p, p) to values (b, k, m).
    """

    name: str
    part: Part
    structure: Structure | None = None
    equations: Equations | None = None
    parameters: tuple[Quantities, ...] = ()
    # If it stands alone: its own fit of complete sample covariances (b, p, p), NaN where there
    # is no maximum. It returns None to leave the data to the general solver.
    maximum: Callable[[Array, Stopping], tuple[Array, Progress] | None] | None = None


@dataclass(frozen=True)
class Model:
    """The points ``(mean(a), covariance(b))`` at which all `equations` vanish."""

    space: Space
    restrictions: tuple[Restriction, ...]
    mean: Structure
    covariance: Structure
    equations: tuple[Equations, ...]
    ties: dict[Part, Ties]
    # The model of any one group, when no restriction links the groups.
    each_group: "Model | None" = None

    @property
    def structures(self) -> tuple[Structure, Structure]:
        """The parametrisations of the means and of the covariances."""
        return self.mean, self.covariance

    @cached_property
    def bounds(self) -> Bounds | None:
        """The limits on the parameters, if there are any."""
        bounds = self.covariance.bounds
        return bounds and bounds._replace(parameters=bounds.parameters + self.mean.size)

    @property
    def has_equations(self) -> bool:
        """Whether every nonlinear restriction can also be written as equations."""
        return all(
            each.equations or (each.structure and each.structure.linear)
            for each in self.restrictions
        )

    @cached_property
    def linear(self) -> bool:
        """Whether the model is flat, so that it adds no curvature to the likelihood."""
        straight = all(each.linear for each in self.equations)
        return self.mean.linear and self.covariance.linear and straight

    def restricts(self, part: Part) -> bool:
        """Say whether a restriction involves the part."""
        return any(each.part == part for each in self.restrictions)

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """Split parameters into those of the means and of the covariances."""
        return parameters[..., : self.mean.size], parameters[..., self.mean.size :]

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        """Return the means (..., k, p) and covariances (..., k, p, p) with these parameters."""
        first, second = self.split(parameters)
        shape = (*parameters.shape[:-1], *self.space)
        covariances = self.covariance.entries(second).reshape(*shape, self.space.p)
        return self.mean.entries(first).reshape(shape), covariances

    def point(self, parameters: Array) -> Array:
        """Return the points with these parameters."""
        return self.space.pack(*self.moments(parameters))

    def locate(self, point: Array) -> Array:
        """Return the parameters of points, or of something near them."""
        units = self.space.units(self.space.unpack(point)[1])
        located = [
            structure.locate(point[..., span], units[..., span])
            for structure, span in zip(self.structures, map(self.space.span, PARTS), strict=True)
        ]
        return np.concatenate(located, axis=-1)

    def snap(self, point: Array, fixed: float | None = None) -> Array:
        """Make tied entries identical, and give fixed ones their value or `fixed`."""
        snapped = point.copy()
        for part, ties in self.ties.items():
            entries = snapped[self.space.span(part)]
            values = ties.values if fixed is None else fixed
            entries[:] = np.where(ties.labels == FIXED, values, entries[ties.leaders])
        return snapped


def known_means(space: Space, centered: bool) -> list[Restriction]:
    """Return the restriction that fixes the means at zero, if they are `centered`."""
    zero = Ties(np.full(space.k * space.p, FIXED))
    return [Restriction("assume_centered", "mean", zero)] if centered else []


def assemble(
    space: Space,
    restrictions: Sequence[Restriction],
    use: Literal["any", "linear", "none"] = "any",
) -> Model:
    """Combine restrictions into a model.

    For each part, the structure with the fewest parameters among those of the kind to
    `use` becomes the parametrisation. Every other restriction enters through its equations.
    """
    structures: list[Structure] = []
    equations: list[Equations] = []
    all_ties = {}
    for part in PARTS:
        mine = [each for each in restrictions if each.part == part]
        tied = [each.structure for each in mine if isinstance(each.structure, Ties)]
        options = [each for each in mine if not isinstance(each.structure, Ties)]
        if tied:
            ties = all_ties[part] = Ties.join(tied)
            options = [_absorb_zeros(space, each, ties) for each in options]
            options.insert(0, Restriction("the tied entries", part, ties))
        usable = [
            each.structure
            for each in options
            if each.structure is not None
            and (use == "any" or (use == "linear" and each.structure.linear))
        ]
        required = [
            each.structure
            for each in options
            if each.structure in usable and each.structure and _must_parametrise(each)
        ]
        chosen = min(required or usable, key=lambda each: each.size) if usable else space.free(part)
        structures.append(chosen)
        equations += [_equations(space, each) for each in options if each.structure is not chosen]
    mean, covariance = structures
    return Model(space, tuple(restrictions), mean, covariance, tuple(equations), all_ties)


def _must_parametrise(restriction: Restriction) -> bool:
    structure = restriction.structure
    if structure is None or structure.linear:
        return False
    return structure.bounds is not None or restriction.equations is None


def _absorb_zeros(space: Space, restriction: Restriction, ties: Ties) -> Restriction:
    if restriction.part == "mean" or not isinstance(restriction.structure, Products):
        return restriction
    zeros = (ties.labels == FIXED) & (ties.values == 0)
    variances = np.tile(np.eye(space.p, dtype=bool).ravel(), space.k)
    return restriction._replace(structure=restriction.structure.with_zeros(zeros, variances))


def _equations(space: Space, restriction: Restriction) -> Equations:
    """Return a restriction's equations, deriving those of a linear structure."""
    structure, span = restriction.structure, space.span(restriction.part)
    if restriction.equations is not None:
        return restriction.equations
    if isinstance(structure, Span):
        return Equations(restriction.name, lambda x: structure.residuals(x[:, span]), linear=True)
    if not isinstance(structure, Ties):
        raise InfeasibleError(
            f"{restriction.name} cannot be combined with a second pattern that has parameters "
            "of its own"
        )
    positions = np.arange(len(structure.labels))
    fixed = structure.labels == FIXED
    distinct = space.free(restriction.part).leaders == positions
    bound = positions[distinct & (fixed | (structure.leaders != positions))]
    rows = np.tile(np.arange(len(bound)), 2)
    columns = span.start + np.concatenate([bound, structure.leaders[bound]])
    signs = np.concatenate([np.ones(len(bound)), np.where(fixed[bound], 0.0, -1.0)])
    matrix = sparse.csr_array((signs, (rows, columns)), (len(bound), space.span("covariance").stop))
    return Equations(
        restriction.name,
        lambda points: np.asarray((matrix @ points.T).T - structure.values[bound]),
        jacobian=lambda point: matrix,
        linear=True,
    )
