"""What the optimiser asks of a model."""

from collections.abc import Sequence
from typing import Protocol, Self

from ..linalg import Array


class Point(Protocol):
    """A stack of b values of m parameters, with the derivatives of the objective there.

    Nothing here raises on account of one problem. Where `value` is infinite, only `take` and
    `join` are used; `stacks.Stacked` supplies those two.
    """

    @property
    def value(self) -> Array:
        """The objective (b,), to be minimised; infinite outside the model."""

    @property
    def gradient(self) -> Array:
        """Its gradient (b, m); NaN gives up on a problem."""

    @property
    def noise(self) -> Array:
        """The rounding error (b,) of `value`."""

    @property
    def resolution(self) -> Array:
        """The optimality gap (b,) below which rounding may prevent further progress."""

    @property
    def collapsed(self) -> Array:
        """Whether (b,) the point is running off toward a singular matrix."""

    @property
    def probe(self) -> Array:
        """A seeded random gradient (b, m) with about the information as its covariance.

        It is zero where the Hessian is known to be positive definite.
        """

    def precondition(self, gradient: Array) -> Array:
        """Multiply (b, m) by the inverse information, or by an approximation to it."""

    def information(self, step: Array) -> Array:
        """Multiply (b, m) by the expected Hessian."""

    def hessian(self, step: Array) -> Array:
        """Multiply (b, m) by the observed Hessian."""

    def moved(self, step: Array) -> Self:
        """Return the points after steps (b, m)."""

    def take(self, rows: Array) -> Self:
        """Return the problems at these positions, or where this mask is True."""

    def join(self, others: Sequence[Self]) -> Self:
        """Return these problems followed by those of the `others`."""
