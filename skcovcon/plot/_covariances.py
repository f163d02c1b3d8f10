"""Pictures of fitted covariances beside the sample's."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import fit_of
from .._core.linalg import Array, correlation, square_root
from .._covariance.fits.constrained import CovarianceFit
from .._input.groups import read_rows
from .._input.labels import lookup
from .._input.names import find_column, positions_of
from .._input.parameters import check_confidence
from .._input.table import as_table, register, require_target
from .._regression.repeated.estimator import RepeatedMeasuresGLM
from ._canvas import add_legend, checked_fit, get_axes, set_ticks

# The cells of a larger matrix are too small for their numbers, at the default size of a figure.
_MOST_NUMBERED = 8
# And those of one larger than this, for all their names.
_MOST_NAMED = 30
# Beyond this share of a colour scale's reach, a cell is too dark for black text.
_DARK = 0.6


def _write_numbers(ax: Any, matrix: Array, limit: float, decimals: int) -> None:
    for (row, column), value in np.ndenumerate(matrix):
        if np.isfinite(value):
            color = "white" if abs(value) > _DARK * limit else "black"
            text = f"{value:z.{decimals}f}"
            ax.text(column, row, text, ha="center", va="center", color=color, fontsize=8)


def _covariance_fit(estimator: Any) -> CovarianceFit:
    if isinstance(estimator, RepeatedMeasuresGLM):
        return fit_of(estimator).errors
    names = "ConstrainedCovariance, RepeatedMeasuresGLM or estimator of groups"
    return checked_fit(estimator, CovarianceFit, names)


class CorrelationDisplay:
    """The sample correlations, the fitted ones, and the standardised residuals.

    A residual is a sample covariance minus the fitted one, over the standard error of that
    difference. Under a true model it is about standard normal; where the fit must equal
    the sample it is left grey. Matrices of up to eight variables show their numbers.

    Parameters
    ----------
    sample, fitted, residuals : DataFrame of shape (p, p)
        The three panels.
    group : label, default=None
        The group that they show, if there are several.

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

    def __init__(
        self,
        sample: pd.DataFrame,
        fitted: pd.DataFrame,
        residuals: pd.DataFrame,
        *,
        group: Any = None,
    ) -> None:
        self.sample, self.fitted, self.residuals, self.group = sample, fitted, residuals, group

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        group: Any = None,
        include_values: bool | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            A `ConstrainedCovariance`, one of the three estimators of groups, or a
            `RepeatedMeasuresGLM`, whose sample matrix is that of the unstructured fit.
        group : label, default=None
            The group to show; by default the first.
        include_values : bool, default=None
            Whether to write the numbers in the cells; by default, if the matrices are small.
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
        group = None if fit.data.classes is None else fit.data.classes[at]
        display = cls(*(pd.DataFrame(each[at], names, names) for each in panels), group=group)
        return display.plot(ax=ax, include_values=include_values)

    def plot(self, ax: Any = None, *, include_values: bool | None = None) -> Self:
        """Draw with the options of `from_estimator`, and return the display."""
        if include_values is None:
            include_values = len(self.sample) <= _MOST_NUMBERED
        axes = np.ravel(get_axes(ax, ncols=3, figsize=(11, 3.7)))
        if len(axes) == 1:
            axes[0].set_axis_off()
            axes = np.array([axes[0].inset_axes((left, 0, 0.25, 1)) for left in (0, 0.33, 0.7)])
        if len(axes) != 3:
            raise ValueError(f"ax must be one Axes or three, not {len(axes)}.")
        reach = np.nanmax(np.abs(self.residuals.to_numpy()), initial=3.0)
        panels = (
            ("Sample correlations", self.sample, "RdBu_r", 1.0, 2),
            ("Fitted correlations", self.fitted, "RdBu_r", 1.0, 2),
            ("Standardised residuals", self.residuals, "PuOr_r", reach, 1),
        )
        for index, (each, (title, matrix, colors, limit, decimals)) in enumerate(
            zip(axes, panels, strict=True)
        ):
            image = each.imshow(matrix.to_numpy(), cmap=colors, vmin=-limit, vmax=limit)
            if include_values:
                _write_numbers(each, matrix.to_numpy(), limit, decimals)
            each.set(title=title, facecolor="0.7")
            set_ticks(each.xaxis, matrix.columns, _MOST_NAMED, rotation=90)
            set_ticks(each.yaxis, matrix.index, _MOST_NAMED)
            each.tick_params(labelleft=index == 0)
            if index:
                each.figure.colorbar(image, cax=each.inset_axes((1.04, 0, 0.05, 1)))
        if self.group is not None:
            axes[0].set_ylabel(f"Group {self.group}", parse_math=False)
        self.axes_, self.figure_ = axes, axes[0].figure
        return self


def _points(estimator: Any, classes: Array | None, X: Any, y: Any, pair: list[int]) -> list[Array]:
    """Return each group's rows that have both variables of the pair."""
    table = as_table(register(estimator, X, reset=False))
    if classes is None:
        groups = [read_rows(table, None, None, None).values]
    else:
        require_target(estimator, y, "the group label of each row")
        values, (labels, codes), _ = read_rows(table, y, None, None)
        membership = lookup(labels, classes, "y")[codes]
        groups = [values[membership == group] for group in range(len(classes))]
    return [rows[:, pair][~np.isnan(rows[:, pair]).any(axis=1)] for rows in groups]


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
    rows : list of k ndarrays of shape (n_rows, 2), default=None
        Each group's points.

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
    >>> X, y = datasets.make_proportional()
    >>> display = plot.EllipseDisplay.from_estimator(model.fit(X, y), X, y)
    >>> sum(map(len, display.rows)) == len(X)
    True
    """

    def __init__(
        self,
        free: Array,
        constrained: Array,
        groups: Sequence[Any],
        variables: Sequence[Any],
        rows: Sequence[Array] | None = None,
    ) -> None:
        self.free, self.constrained, self.rows = free, constrained, rows
        self.groups, self.variables = groups, variables

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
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
        X : array-like of shape (n_samples, p), default=None
            Rows to draw as points, fitted or new. One that lacks either variable is left out.
        y : array-like of shape (n_samples,), default=None
            Their labels, if the estimator has groups.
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
        rows = None if X is None else _points(estimator, fit.data.classes, X, y, pair)
        return cls(free, constrained, groups, [names[each] for each in pair], rows).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = get_axes(ax)
        handles = [ax.plot(*outline.T)[0] for outline in self.constrained]
        for outline, solid in zip(self.free, handles, strict=True):
            ax.plot(*outline.T, "--", color=solid.get_color(), linewidth=1)
        if self.rows is not None:
            for points, solid in zip(self.rows, handles, strict=True):
                ax.scatter(*points.T, s=16, color=solid.get_color(), alpha=0.6, linewidths=0)
        keys = [
            ax.plot([], [], style, color="0.3", linewidth=width)[0]
            for style, width in (("-", 1.5), ("--", 1))
        ]
        add_legend(ax, handles + keys, [*self.groups, "constrained", "free"])
        ax.set_xlabel(self.variables[0], parse_math=False)
        ax.set_ylabel(self.variables[1], parse_math=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self
