"""Parametrisations: maps from free parameters to the flattened means or covariances."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..linalg import (
    RANK_TOLERANCE,
    Array,
    Cholesky,
    independent_columns,
    sum_by_label,
    symmetrize,
    times,
    with_data,
)
from ..outcome import MAX_ENTRIES, InfeasibleError, check_size

FIXED = -1
# Two fixed values that agree to this share differ only by how they were computed.
_SAME_VALUE = 1e-12
# An imaginary step this short leaves the real part as it is.
_COMPLEX_STEP = 2.0**-70


class Bounds(NamedTuple):
    """Limits on some `parameters`.

    A `mirrored` parameter keeps the sign that it starts with, and its limits are on its size.
    `positions` has an entry that depends on each.
    """

    parameters: Array
    lower: Array
    upper: Array
    mirrored: Array
    positions: Array

    def around(self, values: Array) -> tuple[Array, Array]:
        """Return the limits that apply to these values of the bounded parameters."""
        negative = self.mirrored & np.signbit(values)
        lower, upper = self.lower, self.upper
        return np.where(negative, -upper, lower), np.where(negative, -lower, upper)


class Structure(ABC):
    """A smooth map from (..., `size`) parameters to (..., `n_entries`) entries.

    Its derivative is sparse: each of its `slopes` adds to one entry's derivative with
    respect to one parameter, and `pattern` says which.
    """

    size: int
    n_entries: int
    linear = True
    bounds: Bounds | None = None
    # Beyond this variance inflation its entries are too coarse to follow a collapse any further.
    worst_inflation = np.inf
    multimodal = False  # Whether even plentiful data that fit well may leave several maxima.

    @abstractmethod
    def entries(self, parameters: Array) -> Array:
        """Return the entries."""

    @abstractmethod
    def locate(self, entries: Array, units: Array) -> Array:
        """Return parameters that reproduce `entries` if any do, and else come close."""

    @property
    @abstractmethod
    def pattern(self) -> tuple[Array, Array]:
        """The entry, in ascending order, and the parameter of each slope."""

    @abstractmethod
    def slopes(self, parameters: Array) -> Array:
        """Return the slopes; those of a linear structure have no leading axes."""

    def curvature(self, parameters: Array, gradient: Array) -> Array:
        """Return the (..., size, size) Hessian of ``gradient @ entries``."""
        return np.zeros((*parameters.shape, self.size))

    def rivals(self, entries: Array) -> Iterator[Array]:
        """Yield, if `multimodal`, other parameters near `entries` to start from."""
        yield from ()

    @cached_property
    def _template(self) -> sparse.csr_array:
        entries, parameters = self.pattern
        pointers = np.append(0, np.cumsum(np.bincount(entries, minlength=self.n_entries)))
        stored = (np.ones(len(entries)), parameters, pointers)
        return sparse.csr_array(stored, shape=(self.n_entries, self.size))

    def matrix(self, slopes: Array) -> sparse.csr_array:
        """Arrange the slopes at one point in the shape (n_entries, size)."""
        return with_data(self._template, slopes)

    def jacobian(self, parameters: Array) -> sparse.csr_array:
        """Return the derivative of the entries at one point."""
        return self.matrix(self.slopes(parameters))


class Curved(Structure):
    """A structure of covariances whose derivative is dense, and so is given as a linear map.

    Parameters are (b, size), steps (b, r, size) and gradients (b, r, n_entries).
    """

    linear = False

    @abstractmethod
    def forward(self, parameters: Array, steps: Array) -> Array:
        """Return the changes of the entries."""

    @abstractmethod
    def backward(self, parameters: Array, gradients: Array) -> Array:
        """Apply the transposed map. It must accept complex parameters, to be differentiated."""

    def information(self, parameters: Array, cholesky: Cholesky, weights: Array) -> Array | None:
        """Return the (b, size, size) information at covariances, if there is a short way to it."""
        return None

    def rows(self, parameters: Array) -> Array:
        """Return the (b, size, n_entries) derivatives along each parameter."""
        advice = "Use fewer variables, or a constraint with fewer parameters."
        check_size(
            self.size * self.n_entries, MAX_ENTRIES // 2, "derivatives of covariances", advice
        )
        identity = np.broadcast_to(np.eye(self.size), (len(parameters), self.size, self.size))
        return self.forward(parameters, identity)

    def squares(self, parameters: Array, weights: Array) -> Array:
        """Return roughly the sum of each parameter's squared slopes, times the entries' weights."""
        return times(self.rows(parameters) ** 2, weights)

    def curvature_times(self, parameters: Array, gradient: Array, step: Array) -> Array:
        """Multiply steps (b, size) by the Hessian of ``gradient @ entries``."""
        nearby = self.backward(parameters + 1j * _COMPLEX_STEP * step, gradient[:, None])
        return np.asarray(nearby[:, 0].imag / _COMPLEX_STEP)

    @property
    def pattern(self) -> tuple[Array, Array]:
        """Every entry with every parameter."""
        return np.divmod(np.arange(self.n_entries * self.size), self.size)

    def slopes(self, parameters: Array) -> Array:
        """Return all derivatives, entry by entry."""
        rows = self.rows(parameters.reshape(-1, self.size))
        return rows.mT.reshape(*parameters.shape[:-1], -1)


def renumber(labels: Array) -> tuple[Array, int]:
    """Number the labels in use 0, 1, ..., leaving FIXED as it is."""
    used = np.bincount(labels.ravel() + 1, minlength=1) > 0
    used[0] = False
    numbers = np.cumsum(used) - 1
    return numbers[labels + 1], int(numbers[-1] + 1)


def average(labels: Array, values: Array, size: int) -> Array:
    """Average the last axis of `values` over each label but FIXED."""
    totals = sum_by_label(labels + 1, values, size + 1)
    return np.asarray(totals[..., 1:] / np.bincount(labels + 1, minlength=size + 1)[1:])


def look_up(parameters: Array, labels: Array, fixed: float) -> Array:
    """Return each label's parameter, and `fixed` for FIXED."""
    padded = np.empty((*parameters.shape[:-1], parameters.shape[-1] + 1), parameters.dtype)
    padded[..., :-1], padded[..., -1] = parameters, fixed
    return padded.take(labels, axis=-1)


class Ties(Structure):
    """Entries that share a label are equal; those labelled FIXED take their value."""

    def __init__(self, labels: Array, values: Array | float = 0.0) -> None:
        self.labels, self.size = renumber(labels.ravel())
        self.n_entries = labels.size
        self.values = np.where(labels == FIXED, values, 0.0).ravel()
        self._has_values = bool(np.count_nonzero(self.values))

    @classmethod
    def linking(cls, first: Array, second: Array, values: Array) -> "Ties":
        """Tie entry ``first[i]`` to ``second[i]``, and fix those whose value is not NaN."""
        graph = sparse.coo_array((np.ones(len(first)), (first, second)), (len(values),) * 2)
        count, labels = connected_components(graph, directed=False)
        known = ~np.isnan(values)
        shared = np.full(count, np.nan)
        shared[labels[known]] = values[known]
        _check_agreement(shared[labels[known]], values[known])
        return cls(np.where(np.isnan(shared[labels]), labels, FIXED), shared[labels])

    @classmethod
    def join(cls, members: Sequence["Ties"]) -> "Ties":
        """Return the ties that hold when all `members` do."""
        if len(members) == 1:
            return members[0]
        values = np.full(len(members[0].labels), np.nan)
        for ties in members:
            fixed = ties.labels == FIXED
            repeated = fixed & ~np.isnan(values)
            _check_agreement(values[repeated], ties.values[repeated])
            values[fixed] = ties.values[fixed]
        positions = np.tile(np.arange(len(values)), len(members))
        return cls.linking(positions, np.concatenate([each.leaders for each in members]), values)

    @cached_property
    def leaders(self) -> Array:
        """For each entry, the first that has its label; itself if it is fixed."""
        positions = np.arange(len(self.labels))
        first = np.full(self.size + 1, len(positions))
        np.minimum.at(first, self.labels, positions)
        return np.where(self.labels == FIXED, positions, first[self.labels])

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """Each entry that is not fixed, and its label."""
        free = np.flatnonzero(self.labels != FIXED)
        return free, self.labels[free]

    def slopes(self, parameters: Array) -> Array:
        """Return ones."""
        return np.ones(len(self.pattern[0]))

    def entries(self, parameters: Array) -> Array:
        """Return the entries."""
        if not self.size:
            return np.zeros((*parameters.shape[:-1], 1)) + self.values
        entries = look_up(parameters, self.labels, 0.0)
        if self._has_values:
            entries += self.values
        return entries

    def locate(self, entries: Array, units: Array) -> Array:
        """Average the entries that share a label."""
        if not self.size:
            return entries[..., :0]
        return average(self.labels, entries, self.size)


def _check_agreement(first: Array, second: Array) -> None:
    clashes = np.flatnonzero(~np.isclose(first, second, rtol=_SAME_VALUE, atol=0))
    if clashes.size:
        one, other = first[clashes[0]], second[clashes[0]]
        raise InfeasibleError(f"they contradict each other: one entry is both {one} and {other}")


class Span(Structure):
    """In each of `n_groups` groups, a combination of the flat matrices in `basis`."""

    def __init__(self, basis: Array, n_groups: int) -> None:
        # Balancing the rows keeps entries in small units from being taken for zero.
        heights = np.abs(basis).max(axis=1, keepdims=True)
        self._basis = basis[:, independent_columns(basis / np.where(heights > 0, heights, 1.0))]
        self._n_groups = n_groups
        self.n_entries, self.size = (n_groups * each for each in self._basis.shape)

    def _by_group(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self._n_groups, -1)

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The nonzero elements of the basis, in each group."""
        groups = np.arange(self._n_groups)[:, None]
        (rows, columns), (height, width) = np.nonzero(self._basis), self._basis.shape
        return (groups * height + rows).ravel(), (groups * width + columns).ravel()

    def slopes(self, parameters: Array) -> Array:
        """Return those elements."""
        return np.tile(self._basis[self._basis != 0], self._n_groups)

    def entries(self, parameters: Array) -> Array:
        """Return the entries."""
        p, batch = math.isqrt(len(self._basis)), parameters.shape[:-1]
        matrices = (self._by_group(parameters) @ self._basis.T).reshape(*batch, -1, p, p)
        return symmetrize(matrices).reshape(*batch, -1)

    def locate(self, entries: Array, units: Array) -> Array:
        """Fit the entries by least squares, each in its own unit."""
        design = self._basis / self._by_group(units)[..., None]
        lengths = np.linalg.norm(design, axis=-2, keepdims=True)
        solution = times(np.linalg.pinv(design / lengths), self._by_group(entries / units))
        return np.asarray((solution / lengths[..., 0, :]).reshape(*entries.shape[:-1], -1))

    @cached_property
    def _triangle(self) -> tuple[Array, Array]:
        """The positions of a covariance's distinct entries, and an orthonormal basis there."""
        positions = np.flatnonzero(np.tri(math.isqrt(len(self._basis))))
        return positions, np.linalg.qr(self._basis[positions])[0]

    def residuals(self, entries: Array) -> Array:
        """Return the part of each row of `entries` that lies outside the span."""
        positions, basis = self._triangle
        groups = entries.reshape(len(entries), self._n_groups, -1)[..., positions]
        outside = groups - groups @ basis @ basis.T
        # Entries that the span leaves wholly free would otherwise hold only rounding error.
        bound = (basis**2).sum(axis=1) < 1 - RANK_TOLERANCE
        return np.asarray(outside[..., bound].reshape(len(entries), -1))
