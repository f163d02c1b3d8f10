"""From a statistic to a p-value: the one place where a calibration is chosen and applied."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._input.alerts import warn
from .._input.parameters import check_count, check_option
from .fit import Fit
from .resampling import Simulator, simulate
from .result import STATISTIC_NAMES, TestResult

# Statistics this close are equal, and one this small is zero: the rest is rounding.
_ROUNDING = 1e-8
# Rows needed for chi-square, for each unit of dimension * sqrt(df). The calibration study
# runs its designs at exactly this size.
_ROWS_PER_UNIT = {"lr": 15, "score": 15, "wald": 60}
_LEAST_ROWS = 50


class Request(NamedTuple):
    """The arguments that every ``test`` shares."""

    statistic: str
    calibration: str
    n_resamples: int
    random_state: Any
    n_jobs: int | None
    X: Any = None

    def check(self, *, boundary: bool = False) -> None:
        """Refuse bad arguments before any work is done."""
        check_option(self.statistic, "statistic", tuple(STATISTIC_NAMES))
        check_option(
            self.calibration, "calibration", ("auto", "exact", "bootstrap", "chi2", "robust")
        )
        check_count(self.n_resamples, "n_resamples")
        if self.calibration == "robust" and self.X is None:
            raise ValueError(
                "calibration='robust' resamples the rows, which a fitted estimator does not keep. "
                "Pass them again, as X= and y=."
            )
        if self.calibration != "robust" and self.X is not None:
            raise ValueError("The rows X are used only with calibration='robust'.")
        if boundary and (self.calibration == "chi2" or self.statistic != "lr"):
            raise ValueError(
                "This null hypothesis lies on the boundary of the parameter space, where neither "
                "chi-square nor the Wald and score statistics apply. Use statistic='lr' with "
                "calibration='auto' or 'bootstrap'."
            )


class ExactLaw(NamedTuple):
    """An exact p-value, and the law that it comes from."""

    pvalue: float
    detail: str


class Hypothesis(NamedTuple):
    """An observed statistic with the ways to find its null distribution.

    `exact` is a reason if there is no exact law. `size` holds the independent rows of the
    smallest group and the dimension; it is None if the null is on a boundary.
    """

    description: str
    statistic: float
    df: int
    exact: Callable[[], ExactLaw] | str
    size: tuple[float, int] | None
    bootstrap: Callable[[], Simulator]
    robust: Callable[[], Simulator]
    regular: bool = True  # False if a fit touches a bound, or has a close rival.


def rows_for_chi2(dimension: int, df: int, statistic: str) -> int:
    """Return how many rows in the smallest group make chi-square accurate.

    The statistic's mean is inflated by a share of order ``dimension / rows``, which
    shifts it by that times ``sqrt(df)`` standard deviations.
    """
    return int(np.ceil(_LEAST_ROWS + _ROWS_PER_UNIT[statistic] * dimension * np.sqrt(df)))


def run_test(
    fit: Fit, request: Request, pose: Callable[[], Hypothesis], *, boundary: bool = False
) -> TestResult:
    """Test the hypothesis that `pose` states of a fit, if the request and the fit allow it."""
    request.check(boundary=boundary)
    fit.record.check_maximum()
    return calibrate(pose(), request)


def calibrate(hypothesis: Hypothesis, request: Request) -> TestResult:
    """Return the result of a test."""
    statistic = hypothesis.statistic if hypothesis.statistic > _ROUNDING else 0.0

    def result(pvalue: float, calibration: str, **extra: Any) -> TestResult:
        description, name = hypothesis.description, request.statistic
        return TestResult(
            float(statistic),
            int(hypothesis.df),
            float(pvalue),
            calibration,
            description,
            name,
            **extra,
        )

    if hypothesis.df == 0:
        statistic = 0.0
        return result(1.0, "exact", detail="the null hypothesis restricts nothing")
    rows, dimension = hypothesis.size or (0.0, 0)
    needed = rows_for_chi2(dimension, hypothesis.df, request.statistic)
    calibration = request.calibration
    if calibration == "auto" and callable(hypothesis.exact):
        calibration = "exact"
    elif calibration == "auto":
        calibration = "chi2" if rows >= needed and hypothesis.regular else "bootstrap"

    if calibration == "exact":
        if not callable(hypothesis.exact):
            raise ValueError(
                f"There is no exact test here: {hypothesis.exact}. Use calibration='auto'."
            )
        law = hypothesis.exact()
        return result(
            law.pvalue if statistic or hypothesis.size is None else 1.0, "exact", detail=law.detail
        )
    if calibration == "chi2":
        if rows < needed:
            warn(
                f"The chi-square p-value is unreliable here: it needs about {needed} independent "
                f"rows or clusters in the smallest group, and there are {rows:g}. Use "
                "calibration='auto'."
            )
        elif not hypothesis.regular:
            warn(
                "The chi-square p-value is unreliable here: a parameter is on its bound, or the "
                "likelihood has another maximum. Use calibration='auto'."
            )
        return result(special.chdtrc(hypothesis.df, statistic), "chi2")

    simulator = hypothesis.robust() if calibration == "robust" else hypothesis.bootstrap()
    draws = simulate(simulator, request.n_resamples, request.random_state, request.n_jobs)
    draws = np.where(draws <= _ROUNDING, 0.0, draws)
    n_failed = int(np.isnan(draws).sum())
    _report_failures(n_failed, len(draws), calibration)
    pvalue = (1 + n_failed + (draws >= statistic * (1 - _ROUNDING)).sum()) / (1 + len(draws))
    return result(
        pvalue,
        calibration,
        simulation_error=float(np.sqrt(pvalue * (1 - pvalue) / len(draws))),
        n_resamples=len(draws),
        n_failed=n_failed,
        null_distribution=draws,
    )


def _report_failures(n_failed: int, n_draws: int, calibration: str) -> None:
    if not n_failed:
        return
    cause = "the likelihood had no maximum, or max_iter was too small"
    if calibration == "robust":
        cause = "resampling repeats rows, which leaves small groups singular"
    message = f"{n_failed} of {n_draws} refits failed ({cause})"
    if n_failed == n_draws:
        raise ValueError(f"{message}, so there is no p-value.")
    warn(f"{message}. They count as exceeding the statistic, so the p-value may be too large.")
