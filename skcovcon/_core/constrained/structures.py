"""Parametrisations: maps from free parameters to the flattened means or covariances."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..linalg import Array, independent_columns, with_data
from ..outcome import InfeasibleError

FIXED = -1


class Structure(Protocol):
    """A smooth map from `size` parameters to a flat array of entries."""

    size: int
    linear: bool

    def entries(self, parameters: Array) -> Array:
        """Return the entries."""

    def jacobian(self, parameters: Array) -> sparse.csr_array:
        """Return the derivative of the entries, of shape (n_entries, size)."""

    def locate(self, entries: Array, units: Array) -> Array:
        """Return parameters that reproduce `entries` if any do, and else come close."""


def _renumber(labels: Array) -> tuple[Array, int]:
    """Number the labels in use 0, 1, ..., leaving FIXED as it is."""
    used = np.bincount(labels.ravel() + 1, minlength=1) > 0
    used[0] = False
    numbers = np.cumsum(used) - 1
    return numbers[labels + 1], int(used.sum())


def _average(labels: Array, values: Array, size: int) -> Array:
    totals = np.bincount(labels + 1, values, size + 1)
    return np.asarray(totals[1:] / np.bincount(labels + 1, minlength=size + 1)[1:])


class Ties:
    """Entries that share a label are equal; those labelled FIXED take their value."""

    linear = True

    def __init__(self, labels: Array, values: Array | float = 0.0) -> None:
        self.labels, self.size = _renumber(labels.ravel())
        self.values = np.where(labels == FIXED, values, 0.0).ravel()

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
    def _jacobian(self) -> sparse.csr_array:
        free = self.labels != FIXED
        pointers = np.concatenate([[0], np.cumsum(free)])
        stored = (np.ones(pointers[-1]), self.labels[free], pointers)
        return sparse.csr_array(stored, shape=(len(free), self.size))

    def entries(self, parameters: Array) -> Array:
        """Return the entries."""
        return np.asarray(np.append(parameters, 0.0)[self.labels] + self.values)

    def jacobian(self, parameters: Array) -> sparse.csr_array:
        """Return the matrix that marks each entry's parameter."""
        return self._jacobian

    def locate(self, entries: Array, units: Array) -> Array:
        """Average the entries that share a label."""
        return _average(self.labels, entries, self.size)


def _check_agreement(first: Array, second: Array) -> None:
    clashes = np.flatnonzero(~np.isclose(first, second, rtol=1e-12, atol=0))
    if clashes.size:
        one, other = first[clashes[0]], second[clashes[0]]
        raise InfeasibleError(f"they contradict each other: one entry is both {one} and {other}")


class Span:
    """In each of `n_groups` groups, a combination of the flat matrices in `basis`."""

    linear = True

    def __init__(self, basis: Array, n_groups: int) -> None:
        # Balancing the rows keeps entries in small units from being taken for zero.
        heights = np.abs(basis).max(axis=1, keepdims=True)
        self._basis = basis[:, independent_columns(basis / np.where(heights > 0, heights, 1.0))]
        self._n_groups = n_groups
        self._jacobian = sparse.csr_array(
            sparse.block_diag([sparse.csr_array(self._basis)] * n_groups)
        )
        self.size = n_groups * self._basis.shape[1]

    def entries(self, parameters: Array) -> Array:
        """Return the entries."""
        return np.asarray(self._jacobian @ parameters)

    def jacobian(self, parameters: Array) -> sparse.csr_array:
        """Return the basis, repeated for each group."""
        return self._jacobian

    def locate(self, entries: Array, units: Array) -> Array:
        """Fit the entries by least squares, each in its own unit."""
        parameters = []
        for target, unit in zip(
            np.split(entries, self._n_groups), np.split(units, self._n_groups), strict=True
        ):
            design = self._basis / unit[:, None]
            lengths = np.linalg.norm(design, axis=0)
            parameters.append(np.linalg.lstsq(design / lengths, target / unit)[0] / lengths)
        return np.concatenate(parameters)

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
        bound = (basis**2).sum(axis=1) < 1 - 1e-12
        return np.asarray(outside[..., bound].reshape(len(entries), -1))


class Factor(NamedTuple):
    """One factor of every entry: a parameter to a power, or 1 where labelled FIXED.

    A fractional power of a negative parameter keeps the parameter's sign. If a `positive`
    parameter is not, the entries are NaN.
    """

    labels: Array
    powers: Array | None = None
    positive: bool = False


class Products:
    """Each entry is a sum of terms, and each term a product of factors.

    This covers every nonlinear named constraint: a covariance may be a scale times a
    shared entry, two deviations times a correlation, or a variance times a power.
    `split` estimates each factor's parameter, entry by entry, from an array of `shape`.
    """

    linear = False

    def __init__(
        self,
        shape: tuple[int, ...],
        terms: Sequence[Sequence[Factor]],
        split: Callable[[Array], Sequence[Array]],
    ) -> None:
        factors = [factor for term in terms for factor in term]
        self._shape, self._terms, self._split = shape, terms, split
        labels = np.array([self._spread(factor.labels) for factor in factors])
        self._labels, self.size = _renumber(labels)
        # For each factor with powers: the powers, and which of them are not even.
        self._powers = {
            position: (self._spread(factor.powers), self._spread(factor.powers % 2 != 0))
            for position, factor in enumerate(factors)
            if factor.powers is not None
        }
        ends = np.cumsum([len(term) for term in terms])
        self._slices = [slice(end - len(term), end) for end, term in zip(ends, terms, strict=True)]
        positive = self._labels[[factor.positive for factor in factors]]
        self._positive = np.flatnonzero(np.bincount(positive[positive != FIXED]))
        self._present: Array = np.ones(labels.shape[1], dtype=bool)

    def _spread(self, values: Array) -> Array:
        return np.broadcast_to(values, self._shape).ravel()

    def with_zeros(self, zeros: Array, positive: Array) -> "Products":
        """Remove the parameters that must vanish for the entries in `zeros` to be zero.

        Left to an equation, ``rho ** 2 == 0`` would be a double root of no clear rank.
        Parameters of the `positive` entries, the variances, are never zero.
        """
        may_vanish = ~np.isin(self._labels, self._labels[:, positive]) & (self._labels != FIXED)
        forced = may_vanish & zeros & (may_vanish.sum(axis=0) == 1)
        if len(self._terms) > 1 or not forced.any():
            return self
        present = ~np.isin(self._labels, self._labels[forced]).any(axis=0)
        factors = [
            factor._replace(labels=np.where(present, labels, FIXED).reshape(self._shape))
            for factor, labels in zip(self._terms[0], self._labels, strict=True)
        ]
        reduced = Products(self._shape, [factors], self._split)
        reduced._present = np.asarray(present)
        return reduced

    def _factors(self, parameters: Array, lowered: int) -> Array:
        """Return each factor's value, or with ``lowered=1`` its derivative."""
        bases = np.append(parameters, 1.0)[self._labels]
        values = np.ones_like(bases) if lowered else bases
        for position, (powers, odd) in self._powers.items():
            base = bases[position]
            size = (
                powers * np.abs(base) ** np.maximum(powers - 1, 0)
                if lowered
                else np.abs(base) ** powers
            )
            values[position] = np.where(odd != bool(lowered), np.copysign(size, base), size)
        return np.asarray(values)

    def entries(self, parameters: Array) -> Array:
        """Return the entries."""
        if (parameters[self._positive] <= 0).any():
            return np.full(len(self._present), np.nan)
        values = self._factors(parameters, 0)
        return np.asarray(sum(values[term].prod(axis=0) for term in self._slices) * self._present)

    @cached_property
    def _pattern(self) -> tuple[Array, sparse.csr_array]:
        """Where each stored derivative is among the factors', and the Jacobian's pattern."""
        entries, factors = np.nonzero(self._labels.T != FIXED)
        pointers = np.searchsorted(entries, np.arange(len(self._present) + 1))
        stored = (np.ones(len(entries)), self._labels[factors, entries], pointers)
        template = sparse.csr_array(stored, shape=(len(self._present), self.size))
        return factors * len(self._present) + entries, template

    def jacobian(self, parameters: Array) -> sparse.csr_array:
        """Apply the product rule."""
        values, slopes = self._factors(parameters, 0), self._factors(parameters, 1)
        for term in self._slices:
            for position in range(term.start, term.stop):
                slopes[position] *= values[term.start : position].prod(axis=0)
                slopes[position] *= values[position + 1 : term.stop].prod(axis=0)
        stored, template = self._pattern
        return with_data(template, slopes.take(stored))

    def locate(self, entries: Array, units: Array) -> Array:
        """Average the estimates that `split` gives of each parameter."""
        estimates = [self._spread(each) for each in self._split(entries.reshape(self._shape))]
        return _average(self._labels.ravel(), np.concatenate(estimates), self.size)
