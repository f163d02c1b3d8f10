"""The subjects' errors as the data of a constrained covariance, whose fit and tests they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from ..._core.gaussian import Data, Sample
from ..._core.linalg import Array, Cholesky, diagonal
from ..._core.repeated.existence import Shortage, is_hopeless, shortages, unvarying
from ..._core.repeated.likelihood import RegressionSample
from ..._core.repeated.stand_in import complete_stand_in
from ..._core.sampling import draw_sample
from ..._covariance.fits.data import GroupData
from ..._input.alerts import listing, quote
from ..._input.diagnosis import ROUNDING, singularity
from ...constraints._context import Context
from .data import LongData

_SIMPLER = "choose a constraint with fewer parameters"


@dataclass(frozen=True)
class ErrorData(GroupData):
    """A sample with known zero means, whose likelihood profiles out the coefficients."""

    long: LongData = field(kw_only=True)

    @classmethod
    def of(cls, data: LongData) -> Self:
        """Describe the errors of long data."""
        sample = data.regression.sample
        moments = sample.as_wishart() or sample.moments
        options: dict[str, Any] = {"centered": True, "kurtosis": data.kurtosis, "long": data}
        return cls(moments, data.names, data.classes, "ml", **options)

    @property
    def _regression(self) -> RegressionSample:
        return self.long.regression.sample

    @property
    def statistics(self) -> Data:
        """What the solver maximises: a plain sample, if one has the same likelihood."""
        return self._regression if self.sample is self._regression.moments else self.sample

    def context(self) -> Context:
        """Return what constraints are applied to. An `Equation` holds in each level of ``by``."""
        return Context(self.sample, self.names, self.classes is not None, one_group_at_a_time=True)

    @cached_property
    def simulated(self) -> Data:
        """The design of the draws: that of the `statistics`, unless a simpler one will do."""
        if isinstance(self.statistics, Sample):
            return self.statistics
        return complete_stand_in(self._regression) or self._regression

    def draw(self, generator: np.random.Generator, means: Array, covariances: Array) -> Data:
        """Return a stack of data like these."""
        if isinstance(self.simulated, Sample):
            return draw_sample(generator, self.simulated, means, covariances)
        return self._regression.draw(generator, covariances)

    def _named(self, marks: Array) -> str:
        noun = "time" if self.long.n_responses == 1 else "variable"
        return listing(noun, list(compress(self.columns, marks)), most=12)

    def _where(self, group: int) -> str:
        return "" if self.classes is None else f" in group {quote(self.classes[group])}"

    @cached_property
    def _floor(self) -> Array:
        """The sum of squares (p,) that rounding may leave of a variable."""
        totals = self.long.regression.scatter.diagonal()
        return np.tile(ROUNDING * totals, len(self.long.times))

    @cached_property
    def unvarying(self) -> Array:
        """Marks the variables (k, p) that the model for the mean can fit exactly."""
        return unvarying(self._regression, self._floor)

    def has_vanished(self, covariances: Array) -> bool:
        """Say whether a fitted variance is only that of rounding errors."""
        return bool((diagonal(covariances) <= self._floor).any())

    def shrinkage(self, covariances: Array) -> float:
        """Return the most that a variance, given the others, is below that of least squares."""
        rough = diagonal(self.sample.covariances(np.zeros(self.sample.shape)))
        precision = Cholesky(covariances, strict=False).precision
        return float((np.maximum(rough, diagonal(covariances)) * diagonal(precision)).max())

    def _constant(self) -> str | None:
        """Name the times whose response is constant, although it has subjects to spare."""
        moments = self._regression.moments
        spare = moments.counts - np.bincount(
            self._regression.cell, self._regression.used.sum(axis=1)
        )
        constant = self.unvarying & (moments.by_group(spare[:, None] * moments.observed) > 0)
        if not constant.any():
            return None
        group = int(constant.any(axis=1).argmax())
        return (
            f"the response is constant, given the predictors, at the {self._named(constant[group])}"
            f"{self._where(group)}, as a change from baseline is at baseline. Drop those rows"
        )

    def fitted_exactly(self) -> str | None:
        """Name the times at which the model for the mean can leave no residual."""
        if not self.unvarying.any():
            return None
        moments, group = self._regression.moments, int(self.unvarying.any(axis=1).argmax())
        marks = self.unvarying[group]
        counts = moments.by_group(moments.counts[:, None] * moments.observed)[group, marks]
        return self._constant() or (
            f"the coefficients can fit exactly the few subjects{self._where(group)} (at most "
            f"{counts.max():g}) who were seen at the {self._named(marks)}. Drop or merge those "
            f"times, drop some predictors, or {_SIMPLER}"
        )

    @cached_property
    def _shortages(self) -> list[Shortage]:
        return list(shortages(self._regression))

    @property
    def has_thin_visit(self) -> bool:
        """Whether some visit, and not just a rare pattern, has too few subjects to be left free."""
        return any(is_hopeless(self._regression, each) for each in self._shortages)

    def too_few_subjects(self) -> str | None:
        """Name the times that too few subjects have together for a free covariance."""
        found = [each for each in self._shortages if each.group == self._shortages[0].group]
        return self._shortage(found) if found else None

    def _shortage(self, found: Sequence[Shortage]) -> str:
        """Blame the times that only such patterns have, or else the shortest pattern's rarest."""
        moments, (group, variables, count, needed) = self._regression.moments, found[-1]
        own = moments.observed[moments.group == group]
        counts = moments.counts[moments.group == group] @ own
        rarest = variables & (counts == counts[variables].min())
        rarer = np.any([each.variables for each in found], axis=0) & (counts < counts[rarest][0])
        return (
            f"too few subjects{self._where(group)} were seen at the {self._named(rarest | rarer)}: "
            f"only {count} {'has' if count == 1 else 'have'} all of the {self._named(variables)}, "
            f"and a free covariance needs {needed}. Drop or merge the rarest, or {_SIMPLER}"
        )

    def singularity(self, among: Array | None = None) -> str:
        """Say what lets the likelihood grow without bound."""
        if reason := self._constant() or self.too_few_subjects() or self.fitted_exactly():
            return reason
        moments = self._regression.moments
        for cell in np.argsort(-moments.observed.sum(axis=1), kind="stable"):
            marks = moments.observed[cell]
            if moments.counts[cell] > marks.sum():
                where = f"{self._where(moments.group[cell])} given the predictors"
                columns = list(compress(self.columns, marks))
                scatter = moments.scatter[cell][np.ix_(marks, marks)]
                if reason := singularity(scatter, moments.counts[cell], columns, where):
                    return reason.replace("columns", "the responses at", 1)
        counts = moments.counts @ moments.observed
        return (
            "the model fits some combination of the times exactly. The fewest subjects "
            f"({counts.min():g}) were seen at the {self._named(counts == counts.min())}. Drop or "
            f"merge the rarest, or {_SIMPLER}"
        )

    def unidentified(self, group: int, first: int, second: int) -> ValueError:
        """Return the error for an entry on which there are no data."""
        marks = np.isin(range(len(self.columns)), [first, second])
        unseen = marks & ~self.sample.observed[self.sample.group == group].any(axis=0)
        if unseen.any():
            return ValueError(
                f"No subject{self._where(group)} was seen at the {self._named(unseen)}, so its "
                "variance cannot be estimated. Drop it, or use a constraint that determines it."
            )
        if self._regression.moments.observed.sum(axis=1).max() <= self.long.n_responses:
            return ValueError(
                f"The {self._named(marks)} are never observed together, since no subject has a "
                "second row. Check the subject ids, or use the constraint 'diagonal'."
            )
        return ValueError(
            f"The {self._named(marks)} are never observed together in a subject"
            f"{self._where(group)}, so their covariance cannot be estimated freely. Drop or merge "
            "one, or use a constraint that determines it, such as 'ar1'."
        )
