"""The nonlinear parametrisation: entries that are sums of products of parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from ...linalg import Array, sum_by_label
from ..structures import FIXED, Bounds, Structure, average, look_up, renumber

# A power between 1 and 2 has infinite curvature at zero, so that is taken no closer than this.
_NEAR_ZERO = 1e-3


class Power(NamedTuple):
    """One multiplier of every entry: a parameter to a power, or 1 where labelled FIXED.

    The power is of the parameter's size, and has its sign where `odd`: by default, where the
    exponent is not even. If a `positive` parameter is not, the entries are NaN. `limits`
    and `mirrored` are as in `Bounds`.
    """

    labels: Array
    exponents: Array | None = None
    odd: Array | None = None
    positive: bool = False
    limits: tuple[float, float] | None = None
    mirrored: bool = False


class Term(NamedTuple):
    """A product of powers, times constant `coefficients`."""

    powers: Sequence[Power]
    coefficients: Array | None = None


class Products(Structure):
    """Each entry of an array of `shape` is a sum of terms.

    A covariance may be a scale times a shared entry, two deviations times a correlation, or a
    variance times a power. `split` estimates each power's parameter, entry by entry, from a
    stack of such arrays; a `Sum` does without it.
    """

    linear = False

    def __init__(
        self,
        shape: tuple[int, ...],
        terms: Sequence[Term],
        split: Callable[[Array], Sequence[Array]] | None = None,
    ) -> None:
        self._shape, self._terms, self._split = shape, terms, split
        self._powers = powers = [power for term in terms for power in term.powers]
        self._labels, self.size = renumber(np.array([self._flat(each.labels) for each in powers]))
        self.n_entries = self._labels.shape[1]
        ends = accumulate((len(term.powers) for term in terms), initial=0)
        self._members = [range(*each) for each in pairwise(ends)]
        self._coefficients = [
            [] if term.coefficients is None else [self._flat(term.coefficients)] for term in terms
        ]
        self._exponents = {
            position: (
                self._flat(exponents),
                self._flat(exponents % 2 != 0 if odd is None else odd),
            )
            for position, (_, exponents, odd, *_) in enumerate(powers)
            if exponents is not None
        }
        self._positive = self._parameters_of([each.positive for each in powers])
        limited = [
            (
                parameter,
                *power.limits,
                power.mirrored,
                (self._labels[position] == parameter).argmax(),
            )
            for position, power in enumerate(powers)
            if power.limits is not None
            for parameter in self._parameters_of(position)
        ]
        if limited:
            self.bounds = Bounds(*map(np.array, zip(*limited, strict=True)))

    def _flat(self, values: Array) -> Array:
        spread = np.empty(self._shape, values.dtype)
        spread[...] = values
        return spread.ravel()

    def _parameters_of(self, powers: int | list[bool]) -> Array:
        return np.flatnonzero(np.bincount(self._labels[powers].ravel() + 1)[1:])

    def with_zeros(self, zeros: Array, positive: Array) -> "Products":
        """Remove the parameters that must vanish for the entries in `zeros` to be zero.

        Left to an equation, ``rho ** 2 == 0`` would be a double root of no clear rank.
        Parameters of the `positive` entries, the variances, are never zero.
        """
        may_vanish = ~np.isin(self._labels, self._labels[:, positive]) & (self._labels != FIXED)
        forced = may_vanish & zeros & (may_vanish.sum(axis=0) == 1)
        if len(self._terms) > 1 or not forced.any():
            return self
        present = ~np.isin(self._labels, self._labels[forced]).any(axis=0).reshape(self._shape)
        powers = [
            each._replace(labels=np.where(present, each.labels, FIXED)) for each in self._powers
        ]
        return Products(self._shape, [Term(powers, np.where(present, 1.0, 0.0))], self._split)

    def only(self, positions: Array) -> "Products":
        """Return the structure of some entries, among which every parameter must occur."""

        def some(values: Array | None) -> Any:
            return None if values is None else self._flat(values)[positions]

        terms = [
            Term(
                [
                    each._replace(
                        labels=some(each.labels), exponents=some(each.exponents), odd=some(each.odd)
                    )
                    for each in term.powers
                ],
                some(term.coefficients),
            )
            for term in self._terms
        ]
        return Products((len(positions),), terms)

    def _values(self, parameters: Array) -> tuple[list[Array], list[Array]]:
        """Return the base and the value of each power, entry by entry."""
        stacked = look_up(parameters, self._labels, 1.0)
        bases = [stacked[..., position, :] for position in range(len(self._powers))]
        return bases, [self._derivative(position, base, 0) for position, base in enumerate(bases)]

    def _derivative(self, position: int, base: Array, order: int) -> Array:
        """Return a power's value, or its first or second derivative if it has exponents."""
        if position not in self._exponents:
            return base
        exponents, odd = self._exponents[position]
        if order == 0:
            size = np.abs(base) ** exponents
        elif order == 1:
            size, odd = exponents * np.abs(base) ** np.maximum(exponents - 1, 0), ~odd
        else:
            size = np.maximum(np.abs(base), _NEAR_ZERO) ** (exponents - 2)
            size *= exponents * (exponents - 1)
        return np.where(odd, np.copysign(size, base), size)

    def _differentiated(self, bases: list[Array]) -> list[list[Array]]:
        """Return the multipliers of each power's first derivative: none if it is 1."""
        return [
            [self._derivative(position, base, 1)] if position in self._exponents else []
            for position, base in enumerate(bases)
        ]

    def entries(self, parameters: Array) -> Array:
        """Return the entries."""
        values = self._values(parameters)[1]
        terms = (
            _product(constant + values[members.start : members.stop])
            for constant, members in zip(self._coefficients, self._members, strict=True)
        )
        entries: Array = reduce(np.add, terms)
        if self._positive.size:
            valid = (parameters[..., self._positive] > 0).all(axis=-1, keepdims=True)
            entries = np.where(valid, entries, np.nan)
        return entries

    @cached_property
    def _stored(self) -> tuple[Array, Array]:
        """The entry and the power of each slope."""
        entries, powers = np.nonzero(self._labels.T != FIXED)
        return entries, powers

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """Each entry, once for each of its powers that has a parameter."""
        entries, powers = self._stored
        return entries, self._labels[powers, entries]

    def slopes(self, parameters: Array) -> Array:
        """Apply the product rule."""
        bases, values = self._values(parameters)
        first = self._differentiated(bases)
        slopes = np.empty((*parameters.shape[:-1], *self._labels.shape))
        for constant, members in zip(self._coefficients, self._members, strict=True):
            for i in members:
                others = [values[j] for j in members if j != i]
                slopes[..., i, :] = _product(constant + first[i] + others)
        entries, powers = self._stored
        flat: Array = slopes.reshape(*slopes.shape[:-2], -1)
        return np.asarray(flat.take(powers * self.n_entries + entries, -1))

    def curvature(self, parameters: Array, gradient: Array) -> Array:
        """Apply the product rule twice."""
        bases, values = self._values(parameters)
        first, side = self._differentiated(bases), self.size + 1
        slots, parts = [], []
        for constant, members in zip(self._coefficients, self._members, strict=True):
            pairs = [*combinations(members, 2), *((i, i) for i in members if first[i])]
            for i, j in pairs:
                own = first[i] + first[j] if i != j else [self._derivative(i, bases[i], 2) / 2]
                others = [values[each] for each in members if each not in (i, j)]
                slots.append((self._labels[i] + 1) * side + self._labels[j] + 1)
                parts.append(_product([gradient, *constant, *own, *others]))
        half = sum_by_label(np.concatenate(slots), np.concatenate(parts, axis=-1), side**2)
        half = half.reshape(*half.shape[:-1], side, side)[..., 1:, 1:]
        return np.asarray(half + half.mT)

    def locate(self, entries: Array, units: Array) -> Array:
        """Average the estimates that `split` gives of each parameter."""
        assert self._split is not None
        batch = entries.shape[:-1]
        estimates = np.empty((len(self._powers), *batch, *self._shape))
        for position, each in enumerate(self._split(entries.reshape(*batch, *self._shape))):
            estimates[position] = each
        flat = np.moveaxis(estimates, 0, len(batch)).reshape(*batch, -1)
        parameters = average(self._labels.ravel(), flat, self.size)
        if self.bounds is not None:
            values = parameters[..., self.bounds.parameters]
            parameters[..., self.bounds.parameters] = np.clip(values, *self.bounds.around(values))
        return parameters


def _product(multipliers: Sequence[Array]) -> Array:
    return np.asarray(reduce(np.multiply, multipliers) if multipliers else 1.0)
