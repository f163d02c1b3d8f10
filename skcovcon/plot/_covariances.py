"""Pictures of fitted covariances beside the sample's."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import fit_of
from .._core.linalg import Array, correlation, square_root
from .._covariance.fits.constrained import CovarianceFit
from .._input.labels import lookup
from .._input.names import find_column, positions_of
from .._input.parameters import check_confidence
from .._regression.repeated.estimator import RepeatedMeasuresGLM
from ._canvas import add_legend, checked_fit, get_axes, set_ticks


def _covariance_fit(estimator: Any) -> CovarianceFit:
    if isinstance(estimator, RepeatedMeasuresGLM):
        return fit_of(estimator).errors
    names = "ConstrainedCovariance, RepeatedMeasuresGLM or estimator of groups"
    return checked_fit(estimator, CovarianceFit, names)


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
            A `ConstrainedCovariance`, one of the three estimators of groups, or a
            `RepeatedMeasuresGLM`, whose sample matrix is that of the unstructured fit.
        group : label, default=None
            The group to show; by default the first.
        ax : Axes or list of 3 Axes, default=None
            Where to draw; a single one is divided. By default a new figure.

        Returns
        -------
        CorrelationDisplay
            The display.
        """
        fit = _covariance_fit(estimator)
        at = 0
        if group is not None:
            if fit.data.classes is None:
                raise ValueError("This estimator has no groups.")
            at = lookup([group], fit.data.classes, "group")[0]
        sample = fit.unrestricted()[1]
        panels = (
            correlation(sample),
            correlation(fit.covariances),
            fit.standardized_residuals(sample),
        )
        names = fit.data.variables
        return cls(*(pd.DataFrame(each[at], names, names) for each in panels)).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, as in `from_estimator`, and return the display."""
        axes = np.ravel(get_axes(ax, ncols=3, figsize=(11, 3.7)))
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
            set_ticks(each.xaxis, matrix.columns, rotation=90)
            set_ticks(each.yaxis, matrix.index)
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
        fit = checked_fit(estimator, CovarianceFit, "ConstrainedCovariance or estimator of groups")
        names = list(fit.data.variables)
        found = [find_column(each, positions_of(names), len(names)) for each in variables]
        pair = [each for each in found if each is not None]
        if not len(found) == len(set(pair)) == 2:
            raise ValueError(f"variables must be two of {names}, not {variables!r}.")
        angles = np.linspace(0, 2 * np.pi, 201)
        radius = np.sqrt(-2 * np.log1p(-check_confidence(confidence_level)))
        circle = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        free, constrained = (
            means[:, None, pair] + circle @ square_root(covariances[:, pair][:, :, pair]).mT
            for means, covariances in (fit.unrestricted(), (fit.means, fit.covariances))
        )
        groups = ["all rows"] if fit.data.classes is None else list(fit.data.classes)
        return cls(free, constrained, groups, [names[each] for each in pair]).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = get_axes(ax)
        handles = [ax.plot(*outline.T)[0] for outline in self.constrained]
        for outline, solid in zip(self.free, handles, strict=True):
            ax.plot(*outline.T, "--", color=solid.get_color(), linewidth=1)
        keys = [
            ax.plot([], [], style, color="0.3", linewidth=width)[0]
            for style, width in (("-", 1.5), ("--", 1))
        ]
        add_legend(ax, handles + keys, [*self.groups, "constrained", "free"])
        ax.set_xlabel(self.variables[0], parse_math=False)
        ax.set_ylabel(self.variables[1], parse_math=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self
