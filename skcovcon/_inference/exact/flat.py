"""A constrained model as two linear subspaces, of means and of covariances, if it is that.

Only the set of points matters here, and not how its constraints were spelled.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._core.constrained.model import PARTS, Model, Part, Space, assemble
from ..._core.constrained.projection import holds_identity
from ..._core.constrained.structures import Structure, Ties
from ..._core.equations import NotFiniteError, dense
from ..._core.linalg import Array, Cholesky, times

# A relative misfit below this is rounding, or the error of a fit or of a numerical derivative.
TOLERANCE = 1e-6
# A dense basis is formed only if that takes fewer multiplications than this: a fraction of a
# second. An `Equation` reaches it at 45 variables.
_MOST_WORK = 2e9
# The number of far points at which equations must behave as linear ones do.
_N_FAR_POINTS = 24


class Subspace(NamedTuple):
    """The combinations of an orthonormal `basis` whose coefficients miss the `normals`.

    A member has the `shape` (k, p, p) of covariances, or (k, p, 1) of means.
    """

    shape: tuple[int, int, int]
    basis: Any  # (entries, size), dense or sparse
    normals: Array  # (equations, size), orthonormal

    @property
    def dimension(self) -> int:
        """The number of free parameters."""
        return int(self.basis.shape[1]) - len(self.normals)

    def _combine(self, coefficients: Array) -> Array:
        coefficients = coefficients - self.normals.T @ (self.normals @ coefficients)
        return np.asarray((self.basis @ coefficients).reshape(self.shape))

    def generic(self, generator: np.random.Generator) -> Array:
        """Return a random member. What holds for it holds for all, almost surely."""
        return self._combine(generator.standard_normal(self.basis.shape[1]))

    def project(self, matrices: Array) -> Array:
        """Return the nearest member."""
        return self._combine(matrices.ravel() @ self.basis)

    def contains(self, matrices: Array) -> bool:
        """Say whether these are a member."""
        misfit = np.abs(self.project(matrices) - matrices).max()
        return bool(misfit <= TOLERANCE * np.abs(matrices).max())

    def squares(self) -> Array:
        """Return the (k, p, p) sum of ``B @ B.T`` over an orthonormal basis of the members."""
        return self._squares(self.basis) - self._squares(self.basis @ self.normals.T)

    def _squares(self, basis: Any) -> Array:
        k, p, width = self.shape
        if not sparse.issparse(basis):
            rows = basis.reshape(k, p, width * basis.shape[1])
            return np.asarray(rows @ rows.mT)
        stored = basis.tocoo()
        group, row, column = np.unravel_index(stored.row, self.shape)
        slots = np.unique((stored.col * np.int64(k) + group) * width + column, return_inverse=True)
        rows = sparse.csr_array((stored.data, (group * p + row, slots[1])), (k * p, len(slots[0])))
        products = (rows @ rows.T).tocoo()
        squares = np.zeros((k * p, p))
        squares[products.row, products.col % p] = products.data
        return squares.reshape(k, p, p)


class Flat(NamedTuple):
    """A linear model, in coordinates where the identity is one of its covariances."""

    means: Subspace
    covariances: Subspace


class Coordinates:
    """Changes from a `point`, whitened by its covariances or, if `plain`, left in their units.

    A group's mean counts by the root of its share of the rows.
    """

    def __init__(self, space: Space, point: Array, counts: Array, plain: bool) -> None:
        self.space, self.point, self.plain = space, point, plain
        self.roots = np.sqrt(counts / counts.mean())[:, None]
        covariances = space.unpack(point)[1]
        self.identity = np.broadcast_to(np.eye(space.p), covariances.shape)
        self._factor = None if plain else Cholesky(covariances)

    def whiten(self, part: Part, changes: Array) -> Array:
        """Express rows of flat changes of one part in these coordinates."""
        assert self._factor is not None
        if part == "mean":
            whitened = self.roots * times(self._factor.whitener, changes.reshape(-1, *self.space))
        else:
            whitened = self._factor.whiten(changes.reshape(-1, *self.identity.shape))
        return np.asarray(whitened.reshape(changes.shape))

    def color(self, part: Part, changes: Array) -> Array:
        """Undo `whiten`, and return rows of changes of a whole point."""
        assert self._factor is not None
        if part == "mean":
            colored = times(self._factor.lower, changes.reshape(-1, *self.space) / self.roots)
        else:
            colored = self._factor.color(changes.reshape(-1, *self.identity.shape))
        points = np.zeros((len(changes), len(self.point)))
        points[:, self.space.span(part)] = colored.reshape(changes.shape)
        return points

    def typical(self, covariances: Subspace) -> Array:
        """Return generic positive definite matrices of a subspace, in the data's units."""
        member = covariances.generic(np.random.default_rng(0))
        member = self.identity + member / (2 * np.abs(member).sum(axis=-1).max())
        return member if self._factor is None else self._factor.color(member)


def flatten(
    models: tuple[Model, Model], point: Array, counts: Array
) -> tuple[Flat, Flat, Coordinates] | None:
    """Return two models that share `point` as subspaces; None if one is curved or too large."""
    if any(model.bounds is not None or not model.has_equations for model in models):
        return None
    if any(_is_plainly_curved(model, point) for model in models):
        return None
    space = models[0].space
    linear = [
        each
        if each.mean.linear and each.covariance.linear
        else assemble(space, each.restrictions, use="linear")
        for each in models
    ]
    coordinates = Coordinates(space, point, counts, all(map(_needs_no_whitening, linear)))
    null = _flat(linear[0], coordinates)
    alternative = None if null is None else _flat(linear[1], coordinates)
    return None if null is None or alternative is None else (null, alternative, coordinates)


def _is_plainly_curved(model: Model, point: Array) -> bool:
    """Say whether the midpoint of two of its covariances leaves a model: a cheap first look."""
    structure, span = model.covariance, model.space.span("covariance")
    if structure.linear or model.equations:
        return False
    units = model.space.units(model.space.unpack(point)[1])[span]
    shrinkage = np.random.default_rng(0).uniform(0.5, 1, structure.size)
    other = structure.entries(structure.locate(point[span], units) * shrinkage)
    middle = (point[span] + other) / 2
    misfit = np.abs(structure.entries(structure.locate(middle, units)) - middle)
    return bool((misfit > TOLERANCE * units).any())


def _needs_no_whitening(model: Model) -> bool:
    """Say whether a model is only ties and zeros that the identity meets."""
    if model.equations or not isinstance(model.mean, Ties):
        return False
    return isinstance(model.covariance, Ties) and holds_identity(model.covariance, model.space.p)


def _flat(model: Model, coordinates: Coordinates) -> Flat | None:
    means = _span(model.mean, "mean", coordinates)
    covariances = _span(model.covariance, "covariance", coordinates)
    if means is None or covariances is None:
        return None
    flat: Flat | None = Flat(means, covariances)
    if model.equations:
        try:
            flat = _under_equations(model, Flat(means, covariances), coordinates)
        except (NotFiniteError, ArithmeticError, ValueError):
            return None  # A user's function need not be defined far from the data.
    # A fixed entry other than zero leaves the covariances no scale.
    if flat is None or not (coordinates.plain or flat.covariances.contains(coordinates.identity)):
        return None
    return flat


def _span(structure: Structure, part: Part, coordinates: Coordinates) -> Subspace | None:
    """Return the directions of a linear structure."""
    (k, p), size = coordinates.space, structure.size
    shape = (k, p, 1 if part == "mean" else p)
    jacobian, none = structure.jacobian(np.zeros(size)), np.zeros((0, size))
    unrestricted = size == (k * p if part == "mean" else k * p * (p + 1) // 2)
    if unrestricted and not isinstance(structure, Ties):
        jacobian = coordinates.space.free(part).jacobian(np.zeros(size))
    if coordinates.plain or unrestricted:  # The columns share no entry, so they are orthogonal.
        data = jacobian.data
        if part == "mean":
            data = data * np.repeat(np.repeat(coordinates.roots, p), np.diff(jacobian.indptr))
        lengths = np.sqrt(np.bincount(jacobian.indices, data**2, size))
        stored = (data / lengths[jacobian.indices], jacobian.indices, jacobian.indptr)
        return Subspace(shape, sparse.csr_array(stored, jacobian.shape), none)
    if size * np.prod(shape, dtype=float) * max(size, p) > _MOST_WORK:
        return None
    whitened = coordinates.whiten(part, jacobian.toarray().T)
    return Subspace(shape, np.linalg.qr(whitened.T)[0], none)


def _row_space(matrix: Array) -> Array:
    _, values, rows = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(rows[values > TOLERANCE])


def _under_equations(model: Model, spans: Flat, coordinates: Coordinates) -> Flat | None:
    """Cut the `spans` of a model's structures by its equations, if those act as linear ones."""
    point, generator = coordinates.point, np.random.default_rng(0)
    sizes = [each.dimension for each in spans]
    if sum(sizes) * len(point) * float(max(*sizes, model.space.p)) > _MOST_WORK:
        return None
    colored = [
        coordinates.color(part, dense(span.basis).T)
        for part, span in zip(PARTS, spans, strict=True)
    ]
    probes = model.space.probes(Cholesky(model.space.unpack(point)[1]))
    # A copy of each, since `Equations` remember having left their domain.
    equations = [replace(each) for each in model.equations]
    slopes = np.vstack([each.slopes(point, np.vstack([probes, *colored])) for each in equations])
    scales = np.abs(slopes[:, : len(probes)]).max(axis=1)
    scales[scales == 0] = 1.0
    slopes = slopes[:, len(probes) :] / scales[:, None]
    normals = [_row_space(each) for each in np.split(slopes, sizes[:1], axis=1)]
    if len(_row_space(slopes)) != sum(map(len, normals)):  # It links the means to the covariances.
        return None

    def values(steps: list[Array]) -> tuple[Array, Array]:
        """Go nearly to the edge of the cone; return the equations and their linearisation."""
        changes = (spans.covariances.basis @ steps[1].T).T.reshape(-1, *spans.covariances.shape)
        radii = np.abs(np.linalg.eigvalsh(changes)).max(axis=(1, 2))
        steps = [steps[0], 0.9 * steps[1] / np.maximum(radii, TOLERANCE)[:, None]]
        points = point + steps[0] @ colored[0] + steps[1] @ colored[1]
        with np.errstate(all="ignore"):
            actual = np.hstack([each.function(points) for each in equations])
        return actual / scales, np.hstack(steps) @ slopes.T

    across = [generator.standard_normal((_N_FAR_POINTS, size)) for size in sizes]
    along = [each[:4] - each[:4] @ n.T @ n for each, n in zip(across, normals, strict=True)]
    if not (np.abs(values(along)[0]) <= TOLERANCE).all():
        return None
    # An equation may vanish elsewhere too, as a product of two covariances does.
    actual, linearized = values(across)
    if not (actual * linearized > 0)[np.abs(linearized) > TOLERANCE].all():
        return None
    return Flat(*(span._replace(normals=each) for span, each in zip(spans, normals, strict=True)))
