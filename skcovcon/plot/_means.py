"""Pictures of marginal means."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import fit_of
from .._input.labels import lookup
from .._regression.base import MeanModelEstimator
from .._regression.repeated.fit import RepeatedFit
from ._canvas import add_legend, get_axes, set_ticks

# Lines stand this far apart at each level, so that their intervals do not hide each other.
_GAP, _MOST_SPREAD = 0.06, 0.5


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
        self, means: pd.DataFrame, *, label: str = "Marginal mean", differences: bool = False
    ) -> None:
        self.means, self.label, self.differences = means, label, differences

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
        if isinstance(fit, RepeatedFit) and fit.data.roles.label("time") == means.index.names[0]:
            places = lookup(means.index.get_level_values(0), fit.data.times, "time")
            means = means.iloc[np.argsort(places, kind="stable")]
        label = f"Mean of {name}"
        if versus is not None:
            label = f"{name}: difference from {', '.join(map(str, versus.values()))}"
        return cls(means, label=label, differences=versus is not None).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax, index = get_axes(ax), self.means.index
        places, levels = index.get_level_values(0).factorize()
        others = index.droplevel(0) if index.nlevels > 1 else pd.Index([""] * len(index))
        lines, labels = others.factorize()
        gap = min(_GAP, _MOST_SPREAD / len(labels))
        estimates, lower, upper = self.means[["estimate", "lower", "upper"]].to_numpy().T
        handles = []
        for line in range(len(labels)):
            own = np.flatnonzero(lines == line)
            x = places[own] + gap * (line - (len(labels) - 1) / 2)
            reach = np.array([estimates - lower, upper - estimates])[:, own]
            handles.append(ax.errorbar(x, estimates[own], reach, marker="o", capsize=3))
        if self.differences:
            ax.axhline(0, color="0.6", linewidth=1, zorder=0)
        if index.nlevels > 1:
            joined = index.nlevels > 2
            add_legend(
                ax, handles, [", ".join(map(str, each)) if joined else each for each in labels]
            )
        set_ticks(ax.xaxis, list(levels))
        ax.set_xlim(-0.5, len(levels) - 0.5)
        ax.set_xlabel(index.names[0], parse_math=False)
        ax.set_ylabel(self.label, parse_math=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self
