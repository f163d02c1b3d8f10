"""Pictures of marginal means."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import fit_of
from .._core.linalg import Array
from .._input.labels import lookup
from .._regression.base import MeanModelEstimator
from .._regression.repeated.fit import RepeatedFit
from ._canvas import add_legend, get_axes, set_ticks

# Lines stand this far apart at each level, so that their intervals do not hide each other.
_GAP, _MOST_SPREAD = 0.08, 0.5
# Markers tell the lines apart in grey print, and where the colours repeat.
_MARKERS = "os^Dv<>"
# About this many characters fit side by side along an axis of the default size.
_AXIS_CHARACTERS = 64
# Numbered levels are drawn to scale, unless they span this many times their smallest gap.
_MOST_GAPS = 30


def _places(levels: pd.Index) -> Array:
    """Return where the levels stand along the axis, in units of the smallest gap."""
    if levels.dtype.kind in "iuf" and len(levels) > 1 and levels.is_monotonic_increasing:
        values = levels.to_numpy(float)
        places = (values - values[0]) / np.diff(values).min()
        if places[-1] <= _MOST_GAPS:
            return np.asarray(places)
    return np.arange(len(levels), dtype=float)


class MarginalMeansDisplay:
    """Marginal means, or their differences from a level, with confidence intervals.

    Parameters
    ----------
    means : DataFrame
        A table from ``marginal_means``, for one response. The first level of its index runs
        along the axis, and each combination of the others is a line.
    label : str, default="Marginal mean"
        The label of the vertical axis.
    differences : bool, default=False
        Whether these are differences, for which zero is marked.
    joined : bool, default=True
        Whether lines join the means, as suits visits and interactions.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skcovcon import RepeatedMeasuresGLM, datasets, plot
    >>> model = RepeatedMeasuresGLM(subject="id", time="week", formula="arm * C(week)")
    >>> model = model.fit(*datasets.make_trial())
    >>> plot.MarginalMeansDisplay.from_estimator(model, ["week", "arm"]).ax_.get_xlabel()
    'week'
    """

    def __init__(
        self,
        means: pd.DataFrame,
        *,
        label: str = "Marginal mean",
        differences: bool = False,
        joined: bool = True,
    ) -> None:
        self.means, self.label, self.differences, self.joined = means, label, differences, joined

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        factors: Sequence[Any] | str,
        *,
        versus: Mapping[Any, Any] | None = None,
        response: Any = None,
        df: str = "kenward-roger",
        confidence_level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model. What is not estimable is left out.

        Parameters
        ----------
        estimator : RepeatedMeasuresGLM, ExchangeableGLM or LownerOrderedREML
            The fitted model.
        factors : str or list of str
            The factor along the axis, and then any that tell the lines apart.
        versus, df, confidence_level
            As in ``marginal_means``.
        response : label, default=None
            The response to show; by default the first.
        ax : Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        MarginalMeansDisplay
            The display.
        """
        if not isinstance(estimator, MeanModelEstimator):
            raise ValueError(
                f"This display needs a model with marginal_means, not {type(estimator).__name__}."
            )
        means = estimator.marginal_means(factors, versus, df, confidence_level, estimable_only=True)
        fit = fit_of(estimator)
        responses = fit.mean_model.responses
        name = responses[0 if response is None else lookup([response], responses, "response")[0]]
        if len(responses) > 1:
            means = means[means.index.isin([name], level=0)].droplevel(0)
        if means.empty:
            raise ValueError("None of these marginal means is estimable.")
        joined = means.index.nlevels > 1 or means.index.dtype.kind in "iuf"
        if isinstance(fit, RepeatedFit) and fit.data.roles.label("time") == means.index.names[0]:
            joined = True
            places = lookup(means.index.get_level_values(0), fit.data.times, "time")
            means = means.iloc[np.argsort(places, kind="stable")]
        label = f"Mean of {name}"
        if versus is not None:
            label = f"{name}: difference from {', '.join(map(str, versus.values()))}"
        return cls(means, label=label, differences=versus is not None, joined=joined).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax, index = get_axes(ax), self.means.index
        codes, levels = index.get_level_values(0).factorize()
        places, style = _places(levels), "-" if self.joined else ""
        others = index.droplevel(0) if index.nlevels > 1 else pd.Index([""] * len(index))
        lines, labels = others.factorize()
        gap = min(_GAP, _MOST_SPREAD / len(labels))
        estimates, lower, upper = self.means[["estimate", "lower", "upper"]].to_numpy().T
        handles = []
        for line in range(len(labels)):
            own = np.flatnonzero(lines == line)
            x = places[codes[own]] + gap * (line - (len(labels) - 1) / 2)
            reach = np.array([estimates - lower, upper - estimates])[:, own]
            marker = _MARKERS[line % len(_MARKERS)]
            handles.append(ax.errorbar(x, estimates[own], reach, fmt=marker + style, capsize=3))
        if self.differences:
            ax.axhline(0, color="0.6", linewidth=1, zorder=0)
        if index.nlevels > 1:
            names = [", ".join(map(str, each)) for each in labels] if index.nlevels > 2 else labels
            add_legend(ax, handles, names, title=", ".join(map(str, others.names)))
        widths = np.array([len(str(each)) + 1 for each in levels])
        room = _AXIS_CHARACTERS * np.diff(places) / (places[-1] + 1)
        is_crowded = ((widths[1:] + widths[:-1]) / 2 > room).any()
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        set_ticks(ax.xaxis, list(levels), places=places, **(slant if is_crowded else {}))
        ax.set_xlim(-0.5, places[-1] + 0.5)
        ax.set_xlabel(index.names[0], parse_math=False)
        ax.set_ylabel(self.label, parse_math=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self
