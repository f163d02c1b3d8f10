"""Pictures of fitted models, in scikit-learn's Display style. Drawing needs matplotlib.

Make a display with ``from_estimator``; its ``plot`` draws it again, on any axes.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from ._core.linalg import Array, correlation, diagonal, square_root
from ._covariance.gaussian import GaussianEstimator
from ._inference.result import STATISTIC_NAMES, TestResult
from ._input.labels import lookup
from ._input.parameters import check_confidence, is_position
from ._regression.components import LownerOrderedREML

__all__ = [
    "CorrelationDisplay",
    "EllipseDisplay",
    "NullDistributionDisplay",
    "VarianceShareDisplay",
]

_MOST_TICKS = 20


def _axes(ax: Any, **figure: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("skcovcon.plot needs matplotlib: install the 'plot' extra.") from error
    return pyplot.subplots(layout="constrained", **figure)[1]


def _ticks(axis: Any, labels: Sequence[Any], **text: Any) -> None:
    step = -(-len(labels) // _MOST_TICKS)
    axis.set_ticks(
        range(0, len(labels), step),
        [str(each) for each in labels[::step]],
        parse_math=False,
        **text,
    )


def _legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], **placement: Any) -> None:
    """Add a legend whose labels stay text, even with a ``$`` or a leading underscore."""
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False, **placement)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)


def _checked(estimator: Any, kind: type, names: str) -> None:
    if not isinstance(estimator, kind):
        raise ValueError(f"This display needs a fitted {names}, not {type(estimator).__name__}.")
    check_is_fitted(estimator)


class CorrelationDisplay:
    """The sample correlations, the fitted ones, and the standardised residuals.

    A residual is a sample covariance minus the fitted one, over the standard error of that
    difference. Under a true model it is about standard normal; where the fit must equal
    the sample it is left blank.

    Parameters
    ----------
    sample, fitted, residuals : DataFrame of shape (p, p)
        The three panels.

    Attributes
    ----------
    axes_ : ndarray of 3 matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance, datasets, plot
    >>> model = ConstrainedCovariance("ar1").fit(datasets.make_stationary())
    >>> plot.CorrelationDisplay.from_estimator(model).residuals.shape
    (6, 6)
    """

    def __init__(self, sample: pd.DataFrame, fitted: pd.DataFrame, residuals: pd.DataFrame) -> None:
        self.sample, self.fitted, self.residuals = sample, fitted, residuals

    @classmethod
    def from_estimator(cls, estimator: Any, *, group: Any = None, ax: Any = None) -> Self:
        """Draw a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            A `ConstrainedCovariance`, or one of the three estimators of groups.
        group : label, default=None
            The group to show; by default the first.
        ax : Axes or list of 3 Axes, default=None
            Where to draw; a single one is divided. By default a new figure.

        Returns
        -------
        CorrelationDisplay
            The display.
        """
        _checked(estimator, GaussianEstimator, "ConstrainedCovariance or estimator of groups")
        if group is not None and estimator._classes is None:
            raise ValueError("This estimator has no groups.")
        at = 0 if group is None else lookup([group], estimator._classes, "group")[0]
        sample = estimator._sample_moments()[1]
        panels = (
            correlation(sample),
            correlation(estimator._moments()[1]),
            estimator._standardized_residuals(sample),
        )
        names = estimator._variables
        return cls(*(pd.DataFrame(each[at], names, names) for each in panels)).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, as in `from_estimator`, and return the display."""
        axes = np.ravel(_axes(ax, ncols=3, figsize=(11, 3.7)))
        if len(axes) == 1:
            axes[0].set_axis_off()
            axes = np.array([axes[0].inset_axes((left, 0, 0.25, 1)) for left in (0, 0.33, 0.7)])
        if len(axes) != 3:
            raise ValueError(f"ax must be one Axes or three, not {len(axes)}.")
        reach = np.nanmax(np.abs(self.residuals.to_numpy()), initial=3.0)
        panels = (
            ("Sample correlations", self.sample, "RdBu_r", 1.0),
            ("Fitted correlations", self.fitted, "RdBu_r", 1.0),
            ("Standardised residuals", self.residuals, "PuOr_r", reach),
        )
        for index, (each, (title, matrix, colors, limit)) in enumerate(
            zip(axes, panels, strict=True)
        ):
            image = each.imshow(matrix.to_numpy(), cmap=colors, vmin=-limit, vmax=limit)
            each.set(title=title, facecolor="0.85")
            _ticks(each.xaxis, matrix.columns, rotation=90)
            _ticks(each.yaxis, matrix.index)
            each.tick_params(labelleft=index == 0)
            if index:
                each.figure.colorbar(image, cax=each.inset_axes((1.04, 0, 0.05, 1)))
        self.axes_, self.figure_ = axes, axes[0].figure
        return self


class EllipseDisplay:
    """Each group's normal ellipse for two variables: free (dashed) and constrained (solid).

    Parameters
    ----------
    free, constrained : ndarray of shape (k, n_points, 2)
        The outlines.
    groups : list of length k
        The groups' labels.
    variables : list of length 2
        The axes' labels.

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
    >>> plot.EllipseDisplay.from_estimator(model).ax_.get_xlabel()
    'on_peak'
    """

    def __init__(
        self, free: Array, constrained: Array, groups: Sequence[Any], variables: Sequence[Any]
    ) -> None:
        self.free, self.constrained, self.groups, self.variables = (
            free,
            constrained,
            groups,
            variables,
        )

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        variables: Sequence[int | str] = (0, 1),
        confidence_level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            One of the three estimators of groups, or a `ConstrainedCovariance`.
        variables : pair of int or str, default=(0, 1)
            The two columns to show.
        confidence_level : float, default=0.95
            The share of a group's rows that its ellipse should hold.
        ax : Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        EllipseDisplay
            The display.
        """
        _checked(estimator, GaussianEstimator, "ConstrainedCovariance or estimator of groups")
        names = list(estimator._variables)
        wanted = [names[int(each)] if is_position(each, len(names)) else each for each in variables]
        if len(set(wanted)) != 2 or not set(wanted) <= set(names):
            raise ValueError(f"variables must be two of {names}, not {variables!r}.")
        pair = [names.index(each) for each in wanted]
        angles = np.linspace(0, 2 * np.pi, 201)
        radius = np.sqrt(-2 * np.log1p(-check_confidence(confidence_level)))
        circle = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        free, constrained = (
            means[:, None, pair] + circle @ square_root(covariances[:, pair][:, :, pair]).mT
            for means, covariances in (estimator._sample_moments(), estimator._moments())
        )
        groups = ["all rows"] if estimator._classes is None else list(estimator._classes)
        return cls(free, constrained, groups, wanted).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = _axes(ax)
        handles = [ax.plot(*outline.T)[0] for outline in self.constrained]
        for outline, solid in zip(self.free, handles, strict=True):
            ax.plot(*outline.T, "--", color=solid.get_color(), linewidth=1)
        keys = [
            ax.plot([], [], style, color="0.3", linewidth=width)[0]
            for style, width in (("-", 1.5), ("--", 1))
        ]
        _legend(ax, handles + keys, [*self.groups, "constrained", "free"])
        ax.set_xlabel(self.variables[0], parse_math=False)
        ax.set_ylabel(self.variables[1], parse_math=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self


class VarianceShareDisplay:
    """Each term's share of each response's variance.

    Parameters
    ----------
    shares : DataFrame of shape (p, n_terms)
        The shares; each row sums to 1.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skcovcon import LownerOrderedREML, datasets, plot
    >>> model = LownerOrderedREML("nested").fit(*datasets.make_variance_components())
    >>> list(plot.VarianceShareDisplay.from_estimator(model).shares)
    ['a', 'a:b', 'residual']
    """

    def __init__(self, shares: pd.DataFrame) -> None:
        self.shares = shares

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw a fitted model.

        Parameters
        ----------
        estimator : LownerOrderedREML
            The fitted model.
        ax : Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        VarianceShareDisplay
            The display.
        """
        _checked(estimator, LownerOrderedREML, "LownerOrderedREML")
        shares = diagonal(estimator._components) / diagonal(estimator.covariance_)
        return cls(pd.DataFrame(shares.T, estimator._variables, list(estimator.ranks_))).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = _axes(ax, figsize=(6.4, min(1.4 + 0.4 * len(self.shares), 9)))
        shares = self.shares.to_numpy()
        colors = [*(f"C{each}" for each in range(shares.shape[1] - 1)), "0.8"]
        parts = zip(shares.T, (shares.cumsum(axis=1) - shares).T, colors, strict=True)
        bars = [
            ax.barh(range(len(shares)), width, left=left, color=color)
            for width, left, color in parts
        ]
        _ticks(ax.yaxis, self.shares.index)
        _legend(ax, bars, self.shares.columns, loc="center left", bbox_to_anchor=(1, 0.5))
        ax.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5), xlabel="Share of the variance")
        self.ax_, self.figure_ = ax, ax.figure
        return self


class NullDistributionDisplay:
    """A test's null distribution, with the observed statistic.

    Parameters
    ----------
    result : TestResult
        A result calibrated by "bootstrap", "robust" or "chi2".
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
        if result.calibration == "exact":
            raise ValueError("An exact test has no draws to show. Use calibration='bootstrap'.")
        ax = _axes(ax)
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
        shown[f"observed, p = {result.pvalue:.3g}"] = ax.axvline(result.statistic, color="C3")
        _legend(ax, list(shown.values()), list(shown))
        ax.set(xlabel=f"{STATISTIC_NAMES[result.statistic_name]} statistic", ylabel="Density")
        self.ax_, self.figure_ = ax, ax.figure
        return self
