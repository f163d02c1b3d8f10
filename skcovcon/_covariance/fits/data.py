"""The sample of one population or of several groups, with the labels that messages need."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._core.gaussian import Data, Sample
from ..._core.kurtosis import Kurtosis
from ..._core.linalg import Array, outer
from ..._core.outcome import Stopping, Verdict
from ..._core.sampling import draw_sample
from ..._inference.estimates import axis_labels
from ..._inference.fingerprint import OTHER_ROWS, same_statistics, sample_fingerprint
from ..._inference.fit import Record
from ..._input.alerts import marked_columns, quote, warn
from ..._input.diagnosis import no_maximum, sample_singularity
from ..._input.groups import Grouped, Rows, read_groups, read_rows
from ..._input.parameters import check_option
from ..._input.table import Names, Table
from ...constraints._context import Context

# A summary lists the sizes of this many groups.
_MOST_LISTED = 12
# Degrees of freedom below this are what rounding leaves of weights that sum to 1.
_NO_DOF = 1e-9


def nan_advice(missing: str | None) -> str | None:
    """Return what to do about NaN, or None if it is a gap. `missing` is None without the option."""
    if missing is None:
        return "Drop or impute those rows, or use MultiGroupCovariance with missing='ml'."
    advice = "Pass missing='ml' to use the likelihood of the observed values, or drop those rows."
    return None if missing == "ml" else advice


@dataclass(frozen=True)
class GroupData:
    """Sufficient statistics, and how they were read."""

    sample: Sample
    names: Names
    classes: Array | None  # None for a single population.
    missing: str | None
    has_means: bool = True
    centered: bool = False
    kurtosis: Kurtosis = field(default_factory=Kurtosis)

    @classmethod
    def checked(cls, method: str, read: Grouped, **reading: Any) -> "GroupData":
        """Return the data for a method, if that can use them."""
        check_option(method, "method", ("ml", "reml"))
        restricted = method == "reml" and not reading.get("centered")
        sample = read.sample._replace(restricted=restricted)
        data = cls(sample, kurtosis=read.kurtosis, **reading)
        rows = sample.by_group(sample.counts)
        dof = sample.dof if sample.complete else rows - 1
        if restricted and sample.by_group(sample.scatter)[dof < _NO_DOF].any():
            raise ValueError(
                f"There are {rows.min():g} rows in all, which leaves REML no degrees of "
                "freedom. Weights are frequencies: do not normalise sample_weight to sum to 1."
            )
        if not sample.observed.any(axis=0).all():
            raise data.all_missing(np.asarray(~sample.observed.any(axis=0)))
        return data

    @property
    def statistics(self) -> Data:
        """What the solver maximises."""
        return self.sample

    @property
    def simulated(self) -> Data:
        """Data with the design of the draws."""
        return self.sample

    def context(self) -> Context:
        """Return what constraints are applied to."""
        return Context(self.sample, self.names, grouped=self.classes is not None)

    def draw(self, generator: np.random.Generator, means: Array, covariances: Array) -> Data:
        """Return a stack of `statistics` like these, one for each of the means and covariances."""
        return draw_sample(generator, self.sample, means, covariances)

    @property
    def columns(self) -> list[Any]:
        """The columns as messages name them."""
        return list(self.names or range(self.sample.shape[1]))

    @property
    def variables(self) -> pd.Index:
        """The columns as frames label them."""
        return axis_labels(self.names, self.sample.shape[1], "x")

    @property
    def groups(self) -> pd.Index:
        """The groups as frames label them."""
        return pd.Index(self.classes, name="group", tupleize_cols=False)

    def together(self, weights: Array) -> Array:
        """Sum the cells' `weights` for each group and pair of variables that they observe."""
        return self.sample.by_group(weights[:, None, None] * outer(self.sample.observed))

    def record(
        self, method: str, stopping: Stopping, verdict: Verdict, deviance: float, n_parameters: int
    ) -> Record:
        """Return the record of a fit to these data."""
        log_likelihood = self.sample.log_likelihood(deviance)
        fingerprint = sample_fingerprint(self.sample)
        return Record(method, stopping, verdict, log_likelihood, n_parameters, fingerprint)

    def sizes(self) -> dict[str, str]:
        """Return the sizes that a summary states."""
        sample = self.sample
        sizes = {"Variables": str(sample.shape[1])}
        if self.classes is not None:
            counts = zip(self.groups[:_MOST_LISTED], sample.by_group(sample.counts), strict=False)
            sizes["Groups"] = ", ".join(f"{label} ({count:.10g})" for label, count in counts)
            if len(self.classes) > _MOST_LISTED:
                sizes["Groups"] += f", ... ({len(self.classes)} in all)"
        if not sample.complete:
            sizes["Missing values"] = f"{sample.counts @ (~sample.observed).sum(axis=1):g}"
        return sizes

    def has_sample(self, other: Sample) -> bool:
        """Say whether another sample has the same statistics in every cell."""
        first, second = ((each.counts, each.means, each.scatter) for each in (self.sample, other))
        return same_statistics(first, second)

    def rows_again(self, X: Table, y: Any, sample_weight: Any) -> Rows:
        """Read the training rows once more, and check that they are the same."""
        if self.classes is not None and y is None:
            raise ValueError("calibration='robust' needs the group labels too, as y=.")
        arguments = X, None if self.classes is None else y, sample_weight, nan_advice(self.missing)
        if not self.has_sample(read_groups(*arguments).sample):
            raise ValueError(OTHER_ROWS)
        return read_rows(*arguments)

    def warn_if_no_means(self) -> None:
        """Warn before rows are measured from a mean that was not known."""
        if not self.has_means:
            warn(
                "The Moments had no mean, so rows are measured from zero. Centre them, "
                "or pass mean=."
            )

    def singularity(self, among: Array | None = None) -> str:
        """Say what makes the sample singular, overall or in one of the groups `among`."""
        sample = self.sample
        if self.centered:
            about_zero = sample.spread(np.zeros(sample.shape))
            sample = sample._replace(scatter=about_zero, means=0 * sample.means, dof=sample.counts)
        return sample_singularity(sample, self.columns, self.classes, among)

    def no_maximum(self, among: Array | None = None) -> ValueError:
        """Return the error for an unbounded likelihood."""
        return no_maximum(self.singularity(among))

    def no_unrestricted_maximum(self) -> ValueError:
        """Return the error for a test whose alternative has an unbounded likelihood."""
        return ValueError(
            "The test against the unrestricted model is impossible: the sample covariance is "
            f"singular, so that model has no maximum, as {self.singularity()}. You can "
            "still test against a larger model that has one."
        )

    def unidentified(self, group: int, first: int, second: int) -> ValueError:
        """Return the error for an entry on which there are no data."""
        if self.sample.complete:
            return self.no_maximum(np.array([group]))
        where = "" if self.classes is None else f" in group {quote(self.classes[group])}"
        if first == second and self.together(self.sample.counts)[group, first, first]:
            return ValueError(
                f"The column {quote(self.columns[first])} has only one value{where}, which "
                "leaves REML nothing for its variance. Drop it, or use a constraint that "
                "determines it."
            )
        if first == second:
            return self.all_missing(np.arange(self.sample.shape[1]) == first, where)
        return ValueError(
            f"The columns {quote(self.columns[first])} and {quote(self.columns[second])} are "
            f"never observed in the same row{where}, so their covariance cannot "
            "be estimated freely. Drop one, or use a constraint that determines it."
        )

    def all_missing(self, marks: Array, where: str = "") -> ValueError:
        """Return the error for the marked columns, which have no values."""
        return ValueError(
            f"Every value of {marked_columns(self.columns, marks)} is missing{where}. Drop it."
        )
