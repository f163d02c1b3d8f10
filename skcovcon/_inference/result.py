"""The result of a test."""

from dataclasses import dataclass, field

from .._core.linalg import Array

STATISTIC_NAMES = {"lr": "Likelihood ratio", "wald": "Wald", "score": "Score"}
CALIBRATION_NAMES = {
    "exact": "exact",
    "chi2": "chi2, the large-sample chi-square law",
    "chibar": "chibar, the large-sample chi-bar-square law",
    "bootstrap": "parametric bootstrap",
    "robust": "robust resampling of the rows",
}
# A p-value below this has lost its digits, or has underflowed to zero.
_SMALLEST_PVALUE = 1e-300


@dataclass(frozen=True, repr=False, eq=False)
class TestResult:
    """What an estimator's ``test`` returns. Printing it states the conclusion's basis.

    Attributes
    ----------
    statistic : float
        The observed statistic, which is never negative.
    df : int
        The number of parameters that the null hypothesis restricts.
    pvalue : float
        The p-value. If no resampled statistic reached the observed one, it is the bound
        ``1 / (1 + n_resamples)``, and prints as such.
    calibration : {"exact", "chi2", "chibar", "bootstrap", "robust"}
        Where the p-value comes from; with ``calibration="auto"``, what was chosen.
    hypothesis : str
        The null and the alternative, in words.
    statistic_name : {"lr", "wald", "score"}
        The kind of statistic.
    detail : str
        More about the calibration, such as an exact test's classical name and statistic.
    simulation_error : float
        The standard error of a resampled p-value; 0 otherwise.
    n_resamples : int
        The number of draws; 0 if there were none.
    n_failed : int
        The draws that could not be refitted. They count as exceeding the statistic.
    null_distribution : ndarray of shape (n_resamples,) or None
        The statistic of each draw, NaN where the refit failed. Under a law that is known,
        the draws come from that law, and the p-value does not depend on them.

    Examples
    --------
    >>> from skcovcon import ProportionalCovariance
    >>> from skcovcon.datasets import load_electricity
    >>> result = ProportionalCovariance().fit_moments(load_electricity().moments).test()
    >>> round(result.statistic, 2), result.df, result.calibration
    (5.94, 2, 'bootstrap')
    """

    __test__ = False  # Not a class for pytest to collect.

    statistic: float
    df: int
    pvalue: float
    calibration: str
    hypothesis: str
    statistic_name: str
    detail: str = ""
    simulation_error: float = 0.0
    n_resamples: int = 0
    n_failed: int = 0
    null_distribution: Array | None = field(default=None)

    def __repr__(self) -> str:
        """State the hypothesis, the statistic, the p-value and how it was found."""
        bound, basis = pvalue_bound(self), CALIBRATION_NAMES[self.calibration]
        pvalue = bound or f"{self.pvalue:.4g}"
        if _is_resampled(self):
            error = f"simulation error {self.simulation_error:.2g}"
            pvalue += f" ({'no draw reached the statistic' if bound else error})"
            basis += f", {self.n_resamples} draws"
        if self.n_failed:
            basis += f", {self.n_failed} failed"
        if self.detail:
            basis += f": {self.detail}"
        return (
            f"{STATISTIC_NAMES[self.statistic_name]} test of {self.hypothesis}\n"
            f"  statistic    {self.statistic:.4f} on {self.df} df\n"
            f"  p-value      {pvalue}\n"
            f"  calibration  {basis}"
        )


def _is_resampled(result: TestResult) -> bool:
    return result.calibration in ("bootstrap", "robust")


def pvalue_bound(result: TestResult) -> str | None:
    """Return words like "p <= 0.001" if a result's p-value is known only to be that small."""
    if _is_resampled(result) and result.pvalue <= 1 / (1 + result.n_resamples):
        return f"p <= {result.pvalue:.4g}"
    return f"p < {_SMALLEST_PVALUE:g}" if result.pvalue < _SMALLEST_PVALUE else None
