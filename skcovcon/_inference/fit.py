"""What inference may ask of a fitted model, whatever its family."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._core.equations import Equations
from .._core.linalg import Array
from .._core.outcome import Refits, Stopping, Verdict
from .._core.penalty import Penalty
from .._core.quantities import Quantities
from .estimates import Estimates
from .fingerprint import Fingerprint
from .intervals.mean_squares import MeanSquares

# A maximum whose deviance is less than this above the best lies in a 95% confidence region.
_CLOSE_RIVAL = 3.84
# The draws that correct an interval are refitted to within this many standard errors.
_DRAW_ERROR = 0.05


class Record(NamedTuple):
    """How a fit was made, and how it turned out."""

    method: str
    stopping: Stopping
    verdict: Verdict
    log_likelihood: float
    n_parameters: int
    fingerprint: Fingerprint
    degenerate: str = ""  # Why the likelihood has no maximum, if it has none.

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows as the sample size."""
        return float(np.log(self.fingerprint.n_rows)) * self.n_parameters - 2 * self.log_likelihood

    @property
    def has_close_rival(self) -> bool:
        """Whether the data cannot tell the estimate from another local maximum."""
        return min(self.verdict.rivals, default=np.inf) < _CLOSE_RIVAL

    @property
    def is_regular(self) -> bool:
        """Whether this is the lone interior maximum that large-sample laws assume."""
        return not (self.verdict.bounds or self.verdict.only_local or self.has_close_rival)

    @property
    def is_stationary(self) -> bool:
        """Whether the gradient vanishes, without which the observed information misleads."""
        return self.verdict.converged and not self.verdict.bounds

    def refitting(self, stack: Any, penalty: Penalty | None) -> Stopping:
        """Return the stopping rule for `Fit.refit`. A gap times the rows' root bounds its error."""
        rule = self.stopping.for_draws() if penalty is None else self.stopping.for_profiles()
        if stack is None:
            return rule
        return rule._replace(tol=max(rule.tol, _DRAW_ERROR / self.fingerprint.n_rows**0.5))

    def doubts(self) -> list[str]:
        """Return the reasons to distrust any interval around the estimate."""
        doubts = []
        if not self.verdict.converged:
            doubts.append(
                "The fit did not converge, so these are not the maximum-likelihood estimates."
            )
        if self.verdict.only_local:
            doubts.append("The estimate is a local maximum; elsewhere the likelihood is unbounded.")
        if self.has_close_rival:
            doubts.append(
                "The likelihood has another maximum, whose logarithm is lower by only "
                f"{min(self.verdict.rivals) / 2:.2g}. The intervals do not allow for it."
            )
        return doubts

    def check_bounded(self) -> None:
        """Refuse inference from a likelihood that has no maximum."""
        if self.degenerate:
            raise ValueError(f"There are no tests or standard errors, because {self.degenerate}.")

    def check_maximum(self) -> None:
        """Refuse to compare a likelihood that is not at its maximum."""
        self.check_bounded()
        if not self.verdict.converged:
            raise ValueError(
                "The fit did not converge, so a test or an interval would be wrong. Raise max_iter "
                "and fit again."
            )


class Description(NamedTuple):
    """A model in words, its sizes, and notes on this fit."""

    title: str
    sizes: dict[str, str]
    notes: list[str]
    # The estimates that the constraints name, for a model too large for `Fit.parameters`.
    own_estimates: Callable[[], dict[str, float]] = dict


class Fit(Protocol):
    """A frozen fit. Its *point* holds all its parameters in one flat array."""

    @property
    def record(self) -> Record:
        """How it was made, and how it turned out."""

    @property
    def point(self) -> Array:
        """The estimate."""

    @property
    def on_bound(self) -> Array:
        """Marks the entries of the point that a bound in the verdict holds back."""

    def arguments(self, point: Array) -> tuple[Any, ...]:
        """Return points (..., n) in the form that a user's function of the parameters takes."""

    def probes(self) -> Array:
        """Return a few generic changes of the point, each of its natural size."""

    def propagate(self, function: Equations) -> Array:
        """Return the standard errors of the values of a function of the point."""

    def standard_errors(self) -> Bunch:
        """Return the standard errors of the `estimates`."""

    def unbiased(self) -> Self:
        """Return the fit whose covariances allow for the estimated means, as REML's do."""

    def mean_squares(self) -> MeanSquares:
        """Return the table that the intervals of the covariances come from."""

    def draw(self, generator: np.random.Generator, points: Array) -> Any:
        """Return a stack of data sets like this fit's, one from each of the points (b, n)."""

    def refit(self, stack: Any, starts: Array, penalty: Penalty | None = None) -> Refits:
        """Fit a stack of data sets, or with None its own, from points (b, n).

        A regression's coefficients do not affect the rest, so it need neither draw nor refit them.
        """

    def parameters(self) -> list[Quantities]:
        """Return the free parameters of the covariances, by name."""

    def coefficient_table(self, level: float) -> pd.DataFrame:
        """Return the means or coefficients, with small-sample errors, df and intervals."""

    def estimates(self) -> dict[str, Estimates]:
        """Return the fitted arrays with their labels, the main one last."""

    def describe(self) -> Description:
        """Return the model in words."""
