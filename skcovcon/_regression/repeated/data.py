"""Long data reduced to their cells, with the labels and the layout of the user's columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._core.kurtosis import Kurtosis, measure_kurtosis
from ..._core.linalg import Array
from ..._core.repeated.regression import Regression, regress
from ..._core.repeated.subjects import Subjects
from ..._inference.estimates import axis_labels
from ..._inference.fingerprint import OTHER_ROWS, Fingerprint, mean_model_figures, same_statistics
from ..._input.alerts import quote
from ..._input.designs.clusters import ClusterColumns
from ..._input.designs.long import Coded, LongRows, Roles, places
from ..._input.designs.visits import Reading
from ..._input.labels import positions
from ..._input.partitions import NO_ROWS
from ..._input.predictors.coding import Coding
from ..._input.table import Table, own_labels


def _wide(values: Array, subject: Array, time: Array, shape: tuple[int, int]) -> Array:
    """Turn long values (rows, q) into a row for each subject, with NaN at the gaps."""
    wide = np.full((*shape, values.shape[1]), np.nan)
    wide[subject, time] = values
    return wide.reshape(shape[0], shape[1] * values.shape[1])


@dataclass(frozen=True)
class LongData:
    """The sample of a regression of repeated measures, and how its rows were read."""

    regression: Regression
    coding: Coding
    roles: Roles
    times: Array
    classes: Array | None
    has_ids: bool  # Whether subjects were given, as a column or as groups.
    flat: bool  # Whether y had one dimension.
    kurtosis: Kurtosis

    @classmethod
    def of(cls, reading: Reading, restricted: bool, **layout: Any) -> Self:
        """Regress the cells by least squares."""
        coding, (values, subject, time, group) = reading.coding, reading.excerpt
        regression = regress(reading.cells, coding.intercept, restricted)
        r, q = regression.least_squares.shape
        residuals = values[:, -q:] - values[:, -q - r : -q] @ regression.least_squares
        wide = _wide(residuals, subject, time, (len(group), len(reading.times)))
        kurtosis = measure_kurtosis(wide, group, None)
        layout |= {"times": reading.times, "classes": reading.classes, "kurtosis": kurtosis}
        return cls(regression, coding, **layout)

    @property
    def n_responses(self) -> int:
        """The number of responses."""
        return len(self.regression.mean)

    @cached_property
    def response_labels(self) -> pd.Index:
        """The responses as frames label them."""
        labels = own_labels(pd.Index(self.layout.responses, tupleize_cols=False))
        return axis_labels(labels, self.n_responses, "y")

    @property
    def layout(self) -> ClusterColumns:
        """The columns of X and y."""
        return self.roles.layout

    @cached_property
    def names(self) -> tuple[Any, ...]:
        """The variables of the covariance: the times, or the pairs of a time and a response."""
        times = pd.Index(self.times, tupleize_cols=False).tolist()
        if self.n_responses == 1:
            return tuple(times)
        return tuple((time, response) for time in times for response in self.response_labels)

    @property
    def n_rows(self) -> float:
        """The number of rows that have a response."""
        moments = self.regression.sample.moments
        visits = moments.observed.reshape(len(moments.counts), -1, self.n_responses).any(axis=2)
        return float(moments.counts @ visits.sum(axis=1))

    def residual_scatter(self) -> Array:
        """Return the (q, q) scatter of the least squares residuals, over all times."""
        scatter, q = self.regression.sample.moments.scatter.sum(axis=0), self.n_responses
        return np.asarray(np.einsum("tatb->ab", scatter.reshape(-1, q, len(self.times), q)))

    def fingerprint(self) -> Fingerprint:
        """Return what tells whether another fit has the same responses and mean model."""
        regression, model = self.regression, np.zeros(0)
        if regression.sample.restricted:
            rank = float(np.mean([each.rank for each in regression.predictors]))
            log_determinant = float(
                np.mean([each.log_determinant for each in regression.predictors])
            )
            model = mean_model_figures(rank, log_determinant, self.residual_scatter())
        return Fingerprint(self.n_rows, regression.mean, regression.scatter, model)

    def _rows(self, X: Table, responses: Array, groups: Any) -> LongRows:
        if self.has_ids and self.roles.subject is None and groups is None:
            raise ValueError("The model was fitted with groups=, so pass the subject ids here too.")
        return self.roles.read(X, responses, groups, self.coding.columns)

    def _check_places(self, time: Array) -> None:
        if time.max(initial=0) >= len(self.times):
            raise ValueError(
                f"A subject has {time.max() + 1} rows, but the fit had only {len(self.times)} "
                "times. Without time=, a subject's rows count as its visits in order."
            )

    def _subjects(self, coded: Coded, coefficients: Array) -> Subjects:
        rows, visits = coded.rows, coded.visits
        self._check_places(visits.time)
        design = self.coding.rows(rows.predictors, len(rows.responses))
        if self.coding.intercept:
            design = np.column_stack([np.ones(len(design)), design])
        residuals, shape = rows.responses - design @ coefficients, (len(coded.ids), len(self.times))
        wide = _wide(residuals, coded.subject, visits.time, shape)
        return Subjects(coded.subject, visits.time, design, visits.group, wide)

    def subjects(self, X: Table, y: Any, groups: Any, coefficients: Array) -> Subjects:
        """Read further subjects, with their residuals under `coefficients` (r, q)."""
        rows = self._rows(X, self.layout.read_responses(X, y), groups)
        if not rows.seen.any():
            raise ValueError(NO_ROWS)
        return self._subjects(self.roles.code(rows, self.times, self.classes), coefficients)

    def subjects_again(self, X: Table, y: Any, groups: Any, coefficients: Array) -> Subjects:
        """As `subjects`, after checking that these are the training rows."""
        moments = self.regression.sample.moments
        subjects = self.subjects(X, y, groups, self.regression.least_squares)
        residuals, k = np.nan_to_num(subjects.residuals), moments.shape[0]
        scatter = [each.T @ each for each in (residuals[subjects.group == g] for g in range(k))]
        means = np.tile(self.regression.mean, len(self.times))  # Their size limits the precision.
        fitted = moments.by_group(moments.counts), means, moments.by_group(moments.scatter)
        if not same_statistics(fitted, (np.bincount(subjects.group), means, np.array(scatter))):
            raise ValueError(OTHER_ROWS)
        return self.subjects(X, y, groups, coefficients)

    def expected_errors(
        self, wanted: tuple[Table, Any], given: tuple[Table, Any, Any], fitted: tuple[Array, Array]
    ) -> Array:
        """Return the errors (n, q) expected in the `wanted` rows: X and groups.

        The `given` rows are X, y and groups; `fitted` holds the coefficients and covariances.
        """
        (X, groups), (X_given, y_given, groups_given), roles = wanted, given, self.roles
        errors = np.zeros((len(X), self.n_responses))
        rows = self._rows(X, errors, groups)
        earlier = self._rows(X_given, self.layout.read_responses(X_given, y_given), groups_given)
        if rows.subject is None or earlier.subject is None:
            raise ValueError("A conditional prediction needs subject ids: fit with subject=.")
        if not (len(X) and earlier.seen.any()):
            return errors
        ids, subject = roles.ids(rows)
        coded = roles.code(earlier, self.times, self.classes)
        if isinstance(ids[0], str) != isinstance(coded.ids[0], str):
            raise ValueError(
                "The subject ids are text in one set of rows but not in the other. Use one type."
            )
        if rows.time is None:  # They follow the given rows, missed visits included.
            all_ids, codes = roles.ids(earlier)
            before = np.append(np.bincount(codes), 0)[positions(ids, all_ids)]
            time = before[subject] + places(subject)
            self._check_places(time)
        else:
            time = roles.codes(rows, "time", self.times)
        known = positions(ids, coded.ids)[subject]
        at = np.flatnonzero(known >= 0)
        if self.classes is not None:
            differs = roles.codes(rows, "by", self.classes)[at] != coded.visits.group[known[at]]
            if differs.any():
                raise ValueError(
                    f"{roles.name('by')} must be constant within a subject, but for subject "
                    f"{quote(ids[subject[at[differs][0]]])} it differs between the two tables."
                )
        expected = self._subjects(coded, fitted[0]).expected_errors(fitted[1])
        errors[at] = expected.reshape(len(expected), len(self.times), -1)[known[at], time[at]]
        return errors
