"""How a solver is told when to stop, and how it reports success or failure."""

from typing import NamedTuple

import numpy as np

from .linalg import Array

# A statistic errs by the square of the gap, so a draw has ten digits at this one.
_DRAW_TOLERANCE = 1e-5
# A point of a profile needs fewer digits, and has them within a dozen steps if it ever will.
_PROFILE_TOLERANCE, _PROFILE_STEPS = 1e-4, 30


class Stopping(NamedTuple):
    """When an iteration stops, and whether it prints its progress."""

    tol: float = 1e-8
    max_iter: int = 500
    verbose: bool = False
    check_curvature: bool = True
    accept_last: bool = False  # Whether any valid last point counts as converged.

    def for_draws(self) -> "Stopping":
        """Return a looser rule for random data, which lead to a saddle with probability 0."""
        return Stopping(max(self.tol, _DRAW_TOLERANCE), self.max_iter, check_curvature=False)

    def for_profiles(self) -> "Stopping":
        """Return the rule for a point of a profile, whose supremum need not be attained.

        A correlation, for one, can take any value as a variance tends to zero.
        """
        return Stopping(max(self.tol, _PROFILE_TOLERANCE), _PROFILE_STEPS, False, False, True)

    def log(self, iteration: int, gap: float) -> None:
        """Print one line of progress if asked to."""
        if self.verbose:
            print(f"iteration {iteration:4d}: optimality gap {gap:.3e}")


class Verdict(NamedTuple):
    """The record of a maximisation, which inference obeys. A closed form is one iteration."""

    converged: bool = True
    n_iter: int = 1
    gap: float = 0.0
    violation: float = 0.0
    only_local: bool = False  # The likelihood is unbounded elsewhere.
    # The inequalities that hold as equalities: terms, pairs of an order, or entries.
    bounds: tuple[int, ...] = ()
    # The other local maxima that were found, as how much higher their deviance is.
    rivals: tuple[float, ...] = ()


class Progress(NamedTuple):
    """How far each problem of a stack got."""

    converged: Array
    n_iter: Array
    gap: Array
    left_saddle: Array

    @classmethod
    def closed_form(cls, count: int) -> "Progress":
        """Return the progress of problems that need no iteration."""
        done = np.ones(count, dtype=bool)
        return cls(done, np.ones(count, dtype=int), np.zeros(count), ~done)

    def verdict(self, problem: int = 0) -> Verdict:
        """Return the record of one problem."""
        converged, n_iter, gap = self.converged[problem], self.n_iter[problem], self.gap[problem]
        return Verdict(bool(converged), int(n_iter), float(gap))


class Refits(NamedTuple):
    """The maxima of a stack of problems: points (b, n), and deviances, NaN for a failure."""

    points: Array
    deviances: Array

    def take(self, rows: Array) -> "Refits":
        """Return the maxima of some problems."""
        return Refits(self.points[rows], self.deviances[rows])


class NoMaximumError(ValueError):
    """The likelihood keeps growing as a covariance matrix becomes singular."""


class InfeasibleError(ValueError):
    """No positive definite matrix was found that meets the constraints."""


class UnidentifiedError(ValueError):
    """Gaps in the data, or a group of one row under REML, leave a parameter without information."""

    def __init__(self, group: int, first: int, second: int) -> None:
        super().__init__(f"Variables {first} and {second} are never observed together.")
        self.entry = (group, first, second)


class TooLargeError(ValueError):
    """A problem exceeds a documented limit of its solver."""


# The side of the largest matrix that is factorised (0.5 GB), and the length of the
# largest working array (1.6 GB). Solvers hold a few of either at a time.
MAX_ORDER = 8_000
MAX_ENTRIES = 200_000_000
# A constrained fit holds some 35 matrices of this order (7 GB).
MAX_COLUMNS = 5_000


def check_size(size: float, limit: int, what: str, advice: str) -> None:
    """Refuse a problem before it exhausts the memory."""
    if size > limit:
        raise TooLargeError(
            f"The problem is too large: it has {size:,.0f} {what}, and the limit is "
            f"{limit:,}. {advice}"
        )
