"""Objects that hold many problems at once, along the leading axis of their arrays."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    cached = cached_property
else:

    class cached(cached_property):
        """A cached property without Python 3.11's lock, which is slow and serialises threads."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value


class Stacked:
    """A base that selects and concatenates problems, along with what is known about them.

    An attribute belongs to the problems if it is an array, has `take` and `join`, or is a plain
    tuple of those, unless `shared` names it. A cached property of another type is computed anew.
    """

    shared: ClassVar[tuple[str, ...]] = ()

    def take(self, rows: NDArray[Any]) -> Self:
        """Return the problems at these positions, or where this mask is True."""
        return self._take(rows.nonzero()[0] if rows.dtype == bool else rows, {})

    def _take(self, rows: NDArray[Any], done: dict[int, Any]) -> Self:
        taken = object.__new__(type(self))
        state, derived = vars(taken), _cached_names(self)
        for name, value in vars(self).items():
            if _is_stacked(value) and name not in self.shared:
                state[name] = _take_once(value, rows, done)
            elif name not in derived:
                state[name] = value
        return taken

    def join(self, others: Sequence[Self]) -> Self:
        """Return these problems followed by those of the `others`."""
        joined = object.__new__(type(self))
        state, derived = vars(joined), _cached_names(self)
        for name, value in vars(self).items():
            if _is_stacked(value) and name not in self.shared:
                try:
                    state[name] = _join([value, *(vars(each)[name] for each in others)])
                except (KeyError, ValueError):  # Not known for all, or not in the same form.
                    if name not in derived:
                        raise
            elif name not in derived:
                state[name] = value
        return joined

    def updated(self, mask: NDArray[Any], other: Self) -> Self:
        """Return these problems, with the marked ones replaced by those of `other`."""
        if mask.all():
            return other
        positions = np.where(mask, len(mask) + np.cumsum(mask) - 1, np.arange(len(mask)))
        return self.join([other]).take(positions)


def _cached_names(stack: Any) -> frozenset[str]:
    return _cached_names_of_class(stack.__class__)


@cache
def _cached_names_of_class(kind: type) -> frozenset[str]:
    return frozenset(name for name in dir(kind) if isinstance(getattr(kind, name), cached_property))


def _is_stacked(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_stacked, value))
    return isinstance(value, np.ndarray) or (hasattr(value, "join") and hasattr(value, "take"))


def _take_once(value: Any, rows: NDArray[Any], done: dict[int, Any]) -> Any:
    """Select from a value, unless another attribute that holds the same one has done so."""
    if id(value) not in done:
        if isinstance(value, np.ndarray):
            done[id(value)] = value.take(rows, axis=0)
        elif type(value) is tuple:
            done[id(value)] = tuple([_take_once(each, rows, done) for each in value])
        elif type(value).take is Stacked.take:
            done[id(value)] = Stacked._take(value, rows, done)
        else:
            done[id(value)] = value.take(rows)
    return done[id(value)]


def _join(values: Sequence[Any]) -> Any:
    first, *others = values
    if any(type(each) is not type(first) for each in others):
        raise ValueError("Only stacks of one kind can be joined.")
    if type(first) is tuple:
        return tuple(map(_join, zip(*values, strict=True)))
    return np.concatenate(values) if isinstance(first, np.ndarray) else first.join(others)
