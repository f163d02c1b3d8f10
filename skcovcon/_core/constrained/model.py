"""A constrained model: the tightest parametrisation on offer, plus leftover equations.

A *point* is the flat vector of the (k, p) means followed by the (k, p, p) covariances.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ..equations import Equations
from ..linalg import Array, Cholesky, outer, standard_deviations, symmetrize, times, with_data
from .structures import FIXED, Products, Span, Structure, Ties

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

    def probes(self, factor: Cholesky | None = None, count: int = 4) -> Array:
        """Return fixed generic directions, of unit size or whitened by `factor`."""
        generator = np.random.default_rng(0)
        means = generator.standard_normal((count, self.k, self.p))
        covariances = symmetrize(generator.standard_normal((count, self.k, self.p, self.p)))
        if factor is not None:
            means, covariances = times(factor.lower, means), factor.color(covariances / self.p**0.5)
        return self.pack(means, covariances)


class Restriction(NamedTuple):
    """What one constraint means: a structure for a part, equations, or both.

    Linear structures need no equations. `nonnegative` lists positions in the covariances
    whose entries may not be negative.
    """

    name: str
    part: Part
    structure: Structure | None = None
    equations: Equations | None = None
    nonnegative: tuple[int, ...] = ()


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
    # The last Jacobian, whose sparsity pattern serves the next.
    _jacobians: list["Jacobian"] = field(default_factory=list, init=False)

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

    def point(self, parameters: Array) -> Array:
        """Return the point with these parameters."""
        first, second = self.split(parameters)
        return np.concatenate([self.mean.entries(first), self.covariance.entries(second)])

    def locate(self, point: Array) -> Array:
        """Return the parameters of `point`, or of something near it."""
        units = self.space.units(self.space.unpack(point)[1])
        spans = [self.space.span(part) for part in PARTS]
        located = zip((self.mean, self.covariance), spans, strict=True)
        return np.concatenate([each.locate(point[span], units[span]) for each, span in located])

    def jacobian(self, parameters: Array) -> "Jacobian":
        """Return the derivative of `point`."""
        if self._jacobians and self.mean.linear and self.covariance.linear:
            return self._jacobians[0]
        first, second = self.split(parameters)
        parts = self.mean.jacobian(first), self.covariance.jacobian(second)
        self._jacobians[:] = [Jacobian(*parts, *self._jacobians)]
        return self._jacobians[0]

    def snap(self, point: Array, fixed: float | None = None) -> Array:
        """Make tied entries identical, and give fixed ones their value or `fixed`."""
        snapped = point.copy()
        for part, ties in self.ties.items():
            entries = snapped[self.space.span(part)]
            values = ties.values if fixed is None else fixed
            entries[:] = np.where(ties.labels == FIXED, values, entries[ties.leaders])
        return snapped


class Jacobian:
    """The block-diagonal derivative of a point with respect to the parameters."""

    def __init__(
        self, mean: sparse.csr_array, covariance: sparse.csr_array, like: "Jacobian | None" = None
    ) -> None:
        self.mean, self.covariance = mean, covariance
        data = np.concatenate([mean.data, covariance.data])
        if like is None:
            columns = np.concatenate([mean.indices, covariance.indices + mean.shape[1]])
            pointers = np.concatenate([mean.indptr[:-1], covariance.indptr + mean.indptr[-1]])
            shape = tuple(np.add(mean.shape, covariance.shape))
            self.matrix: sparse.csr_array = sparse.csr_array((data, columns, pointers), shape)
            self.transposed: sparse.csc_array = self.matrix.T
        else:
            self.matrix, self.transposed = (
                with_data(like.matrix, data),
                with_data(like.transposed, data),
            )

    def steps(self, units: Array) -> Array:
        """Return for each parameter the change that moves the point by about one unit.

        They are powers of two, so that adding a fraction of one to a large mean is exact.
        """
        rows = np.repeat(units, np.diff(self.matrix.indptr))
        squares = np.bincount(
            self.matrix.indices, (self.matrix.data / rows) ** 2, self.matrix.shape[1]
        )
        return np.asarray(2.0 ** -np.round(np.log2(np.where(squares > 0, squares, 1.0)) / 2))

    def directions(self, steps: Array) -> Array | sparse.csr_array:
        """Return, as rows, how the point moves when each parameter takes its step."""
        if np.prod(self.matrix.shape) < 100_000:
            return np.asarray(self.transposed.toarray() * steps[:, None])
        return sparse.csr_array(sparse.diags_array(steps) @ self.transposed)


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
        chosen = min(usable, key=lambda each: each.size) if usable else space.free(part)
        structures.append(chosen)
        equations += [_equations(space, each) for each in options if each.structure is not chosen]
    mean, covariance = structures
    return Model(space, tuple(restrictions), mean, covariance, tuple(equations), all_ties)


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
    assert isinstance(structure, Ties)
    positions = np.arange(len(structure.labels))
    fixed = structure.labels == FIXED
    distinct = space.free(restriction.part).leaders == positions
    bound = positions[distinct & (fixed | (structure.leaders != positions))]
    rows = np.tile(np.arange(len(bound)), 2)
    columns = span.start + np.concatenate([bound, structure.leaders[bound]])
    signs = np.concatenate([np.ones(len(bound)), fixed[bound] - 1.0])
    matrix = sparse.csr_array((signs, (rows, columns)), (len(bound), space.span("covariance").stop))
    return Equations(
        restriction.name,
        lambda points: np.asarray((matrix @ points.T).T - structure.values[bound]),
        jacobian=lambda point: matrix,
        linear=True,
    )
