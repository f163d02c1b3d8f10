"""The result of a test."""

from dataclasses import dataclass, field

from .._core.linalg import Array

STATISTIC_NAMES = {"lr": "Likelihood ratio", "wald": "Wald", "score": "Score"}
_CALIBRATION_NAMES = {
    "exact": "exact",
    "chi2": "chi2, the large-sample chi-square law",
    "bootstrap": "parametric bootstrap",
    "robust": "robust resampling of the rows",
}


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
        The p-value.
    calibration : {"exact", "chi2", "bootstrap", "robust"}
        Where the p-value comes from; with ``calibration="auto"``, what was chosen.
    hypothesis : str
        The null and the alternative, in words.
    statistic_name : {"lr", "wald", "score"}
        The kind of statistic.
    detail : str
        More about the calibration, such as the law of an exact test.
    simulation_error : float
        The standard error of a resampled p-value; 0 otherwise.
    n_resamples : int
        The number of draws; 0 if there were none.
    n_failed : int
        The draws that could not be refitted. They count as exceeding the statistic.
    null_distribution : ndarray of shape (n_resamples,) or None
        The statistic of each draw, NaN where the refit failed.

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
        pvalue = f"{self.pvalue:.4g}"
        basis = _CALIBRATION_NAMES[self.calibration]
        if self.n_resamples:
            pvalue += f" (simulation error {self.simulation_error:.2g})"
            basis += f", {self.n_resamples} draws" + f", {self.n_failed} failed" * bool(
                self.n_failed
            )
        basis += f": {self.detail}" if self.detail else ""
        return (
            f"{STATISTIC_NAMES[self.statistic_name]} test of {self.hypothesis}\n"
            f"  statistic    {self.statistic:.4f} on {self.df} df\n"
            f"  p-value      {pvalue}\n"
            f"  calibration  {basis}"
        )
