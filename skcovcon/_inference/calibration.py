"""From a statistic to a p-value: the one place where a calibration is chosen and applied."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._core.linalg import Array
from .._input.alerts import warn
from .._input.parameters import check_count, check_option
from .fit import Fit
from .resampling import Simulator, seeded, simulate
from .result import CALIBRATION_NAMES, STATISTIC_NAMES, TestResult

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
        check_option(self.calibration, "calibration", ("auto", *CALIBRATION_NAMES))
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


class KnownLaw(NamedTuple):
    """A p-value that needs no refits, the law that it comes from, and draws from that law."""

    pvalue: float
    detail: str
    draw: Callable[[np.random.Generator, int], Array] | None = None


class Hypothesis(NamedTuple):
    """An observed statistic with the ways to find its null distribution.

    `exact` is, or returns, a reason if there is no exact law. `size` holds the independent rows
    of the smallest group and the dimension; it is None if the null is on a boundary.
    """

    description: str
    statistic: float
    df: int
    exact: Callable[[], KnownLaw | str] | str
    size: tuple[float, int] | None
    bootstrap: Callable[[], Simulator]
    robust: Callable[[], Simulator]
    regular: bool = True  # False if a fit touches a bound, or has a close rival.
    # The large-sample law on a boundary, offered only where the data are large enough for it.
    chibar: Callable[[], KnownLaw] | None = None
    # The rows' excess kurtosis, if their tails are heavy and the test depends on it.
    kurtosis: float = 0.0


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
    statistic = float(hypothesis.statistic) if hypothesis.statistic > _ROUNDING else 0.0
    result = TestResult(
        statistic, int(hypothesis.df), 1.0, "exact", hypothesis.description, request.statistic
    )
    if hypothesis.df == 0:
        return replace(result, statistic=0.0, detail="the null hypothesis restricts nothing")
    calibration, law = _choose(hypothesis, request)
    result = replace(result, calibration=calibration)
    if hypothesis.kurtosis and calibration != "robust":
        warn(
            "The rows have heavier tails than the normal law (excess kurtosis "
            f"{hypothesis.kurtosis:.2g}), which can make the p-value of a test about covariances "
            "far too small. Use calibration='robust', and pass the rows again."
        )
    if law is not None:
        # On a boundary a statistic of zero has positive chance, and the law knows its p-value.
        pvalue = law.pvalue if statistic or hypothesis.size is None else 1.0
        return _with_draws(replace(result, pvalue=float(pvalue), detail=law.detail), law, request)
    if calibration == "chi2":
        _warn_unless_chi2_holds(hypothesis, request.statistic)
        return replace(result, pvalue=float(special.chdtrc(hypothesis.df, statistic)))
    simulator = hypothesis.robust() if calibration == "robust" else hypothesis.bootstrap()
    return _resampled(result, simulator, request)


def _choose(hypothesis: Hypothesis, request: Request) -> tuple[str, KnownLaw | None]:
    """Return the calibration to use, with its law if that is exact or chi-bar-square."""
    calibration = request.calibration
    if calibration in ("auto", "exact"):
        law = hypothesis.exact() if callable(hypothesis.exact) else hypothesis.exact
        if isinstance(law, KnownLaw):
            return "exact", law
        if calibration == "exact":
            raise ValueError(f"There is no exact test here: {law}. Use calibration='auto'.")
    if calibration in ("auto", "chibar") and hypothesis.chibar is not None:
        return "chibar", hypothesis.chibar()
    if calibration == "chibar":
        raise ValueError(
            "The chi-bar-square law serves only the test of a zero component whose term has many "
            "levels. Use calibration='auto'."
        )
    if calibration == "auto":
        rows, needed = _rows_and_need(hypothesis, request.statistic)
        calibration = "chi2" if rows >= needed and hypothesis.regular else "bootstrap"
    return calibration, None


def _rows_and_need(hypothesis: Hypothesis, statistic: str) -> tuple[float, int]:
    rows, dimension = hypothesis.size or (0.0, 0)
    return rows, rows_for_chi2(dimension, hypothesis.df, statistic)


def _warn_unless_chi2_holds(hypothesis: Hypothesis, statistic: str) -> None:
    rows, needed = _rows_and_need(hypothesis, statistic)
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


def _with_draws(result: TestResult, law: KnownLaw, request: Request) -> TestResult:
    """Add draws from a known law, for plots. The p-value does not depend on them."""
    if law.draw is None:
        return result
    draws = law.draw(seeded(request.random_state), request.n_resamples)
    return replace(result, n_resamples=len(draws), null_distribution=draws)


def _resampled(result: TestResult, simulator: Simulator, request: Request) -> TestResult:
    draws = simulate(simulator, request.n_resamples, request.random_state, request.n_jobs)
    draws = np.where(draws <= _ROUNDING, 0.0, draws)
    n_failed = int(np.isnan(draws).sum())
    _report_failures(n_failed, len(draws), result.calibration)
    n_exceeding = n_failed + int((draws >= result.statistic * (1 - _ROUNDING)).sum())
    pvalue = (1 + n_exceeding) / (1 + len(draws))
    return replace(
        result,
        pvalue=pvalue,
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
