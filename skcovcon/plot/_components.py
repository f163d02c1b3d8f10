"""Pictures of variance components."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from .._core.linalg import diagonal
from .._input.labels import lookup
from .._input.parameters import check_confidence
from .._regression.components.fit import ComponentsFit
from ._canvas import add_legend, checked_fit, get_axes, set_ticks

# A figure of effects grows to name this many levels, and then names only some.
_MOST_LEVELS = 80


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
        fit = checked_fit(estimator, ComponentsFit, "LownerOrderedREML")
        variances = diagonal(fit.data.at_zero(fit.components))
        shares = variances / variances.sum(axis=0)
        return cls(pd.DataFrame(shares.T, fit.variables, fit.data.terms)).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = get_axes(ax, figsize=(6.4, min(1.4 + 0.4 * len(self.shares), 9)))
        shares = self.shares.to_numpy()
        colors = [*(f"C{each}" for each in range(shares.shape[1] - 1)), "0.8"]
        parts = zip(shares.T, (shares.cumsum(axis=1) - shares).T, colors, strict=True)
        bars = [
            ax.barh(range(len(shares)), width, left=left, color=color)
            for width, left, color in parts
        ]
        set_ticks(ax.yaxis, self.shares.index)
        add_legend(ax, bars, self.shares.columns, loc="center left", bbox_to_anchor=(1, 0.5))
        ax.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5), xlabel="Share of the variance")
        self.ax_, self.figure_ = ax, ax.figure
        return self


class EffectsDisplay:
    """A term's predicted effects in rank order, with their intervals: a caterpillar plot.

    Parameters
    ----------
    effects : DataFrame of shape (n_levels, n_panels)
        The predictions. All panels have their levels in the order of the first.
    margins : DataFrame of shape (n_levels, n_panels)
        Half the width of each interval.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        A panel for each response and effect.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skcovcon import LownerOrderedREML, datasets, plot
    >>> model = LownerOrderedREML("nested").fit(*datasets.make_variance_components())
    >>> len(plot.EffectsDisplay.from_estimator(model, "a").axes_)
    2
    """

    def __init__(self, effects: pd.DataFrame, margins: pd.DataFrame) -> None:
        self.effects = effects
        self.margins = margins

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        term: str,
        *,
        levels: Sequence[Any] | None = None,
        confidence_level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Draw a term of a fitted model.

        Parameters
        ----------
        estimator : LownerOrderedREML
            The fitted model.
        term : str
            A random term.
        levels : list, default=None
            The levels to show, such as the candidates for selection; by default all.
        confidence_level : float, default=0.95
            The coverage of the normal intervals, which come from `prediction_errors`.
        ax : Axes or sequence of Axes, default=None
            One for each column of `random_effects`; by default a new figure.

        Returns
        -------
        EffectsDisplay
            The display.
        """
        quantile = special.ndtri((1 + check_confidence(confidence_level)) / 2)
        predicted = checked_fit(estimator, ComponentsFit, "LownerOrderedREML").predicted(term)
        effects, errors = predicted.effects(), predicted.errors()
        if levels is not None:
            at = lookup(list(levels), np.asarray(effects.index.to_flat_index()), "levels")
            effects, errors = effects.iloc[at], errors.iloc[at]
        return cls(effects, quantile * errors).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a panel for each column, or on a new figure, and return the display."""
        n, panels = self.effects.shape
        size = min(1.2 + 2.8 * panels, 14), 1.4 + min(0.17 * n, 1.4 + 0.1 * min(n, _MOST_LEVELS))
        axes = np.ravel(get_axes(ax, ncols=panels, sharey=True, figsize=size))
        if len(axes) != panels:
            raise ValueError(f"ax must be {panels} axes, one for each column of the effects.")
        order = np.argsort(self.effects.iloc[:, 0].to_numpy(), kind="stable")
        effects, margins = (each.to_numpy()[order].T for each in (self.effects, self.margins))
        titles = [
            ": ".join(map(str, each)) if isinstance(each, tuple) else str(each)
            for each in self.effects.columns
        ]
        for panel, values, margin, title in zip(axes, effects, margins, titles, strict=True):
            panel.axvline(0, color="0.4", linewidth=0.8)
            panel.hlines(range(n), values - margin, values + margin, color="0.75")
            panel.plot(values, range(n), "o", markersize=np.clip(30 / np.sqrt(n), 1, 5))
            panel.set_title(title, parse_math=False)
            panel.set_ylim(-1, n)
            panel.set_xlabel("Predicted effect")
        set_ticks(axes[0].yaxis, self.effects.index[order], _MOST_LEVELS)
        axes[0].set_ylabel(":".join(map(str, self.effects.index.names)), parse_math=False)
        self.axes_, self.figure_ = axes, axes[0].figure
        return self
