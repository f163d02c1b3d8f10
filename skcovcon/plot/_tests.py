"""Pictures of tests."""

from typing import Any, Self

import numpy as np
from scipy import stats

from .._inference.result import STATISTIC_NAMES, TestResult, pvalue_bound
from ._canvas import add_legend, get_axes


class NullDistributionDisplay:
    """A test's null distribution, with the observed statistic.

    Parameters
    ----------
    result : TestResult
        A result that has a `null_distribution`, or is calibrated by "chi2".
    chi2 : bool, default=False
        Whether to draw the chi-square density over the draws, for comparison.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skcovcon import ProportionalCovariance, datasets, plot
    >>> model = ProportionalCovariance().fit_moments(datasets.load_electricity().moments)
    >>> plot.NullDistributionDisplay.from_estimator(model).result.n_resamples
    999
    """

    def __init__(self, result: TestResult, *, chi2: bool = False) -> None:
        self.result, self.chi2 = result, chi2

    @classmethod
    def from_estimator(
        cls, estimator: Any, *args: Any, chi2: bool = False, ax: Any = None, **options: Any
    ) -> Self:
        """Run ``estimator.test(*args, **options)``, by default by the bootstrap, and draw it.

        Parameters
        ----------
        estimator : fitted estimator
            Any of the six likelihood estimators.
        *args, **options
            The arguments of its ``test``.
        chi2 : bool, default=False
            Whether to add the chi-square density.
        ax : Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        NullDistributionDisplay
            The display.
        """
        return cls(estimator.test(*args, **{"calibration": "bootstrap"} | options), chi2=chi2).plot(
            ax=ax
        )

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        result = self.result
        if result.df == 0:
            raise ValueError("The null hypothesis restricts nothing, so there is no law to show.")
        if result.null_distribution is None and result.calibration != "chi2":
            raise ValueError("This exact test has no draws to show. Use calibration='bootstrap'.")
        ax = get_axes(ax)
        shown = {}
        if result.null_distribution is not None:
            draws = result.null_distribution[~np.isnan(result.null_distribution)]
            bars = ax.hist(draws, bins=min(40, len(draws)), density=True, color="0.75")[2]
            shown[f"{len(draws)} {result.calibration} draws"] = bars[0]
        if self.chi2 or result.calibration == "chi2":
            ends = stats.chi2.isf([0.999 if result.df > 1 else 0.8, 1e-4], result.df)
            grid = np.linspace(ends[0], ends[1], 300)
            density = stats.chi2.pdf(grid, result.df)
            shown[f"chi-square, {result.df} df"] = ax.plot(grid, density)[0]
        pvalue = pvalue_bound(result) or f"p = {result.pvalue:.3g}"
        shown[f"observed, {pvalue}"] = ax.axvline(result.statistic, color="C3")
        add_legend(ax, list(shown.values()), list(shown))
        ax.set(xlabel=f"{STATISTIC_NAMES[result.statistic_name]} statistic", ylabel="Density")
        self.ax_, self.figure_ = ax, ax.figure
        return self
