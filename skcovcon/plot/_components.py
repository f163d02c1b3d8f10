"""Pictures of variance components."""

from typing import Any, Self

import pandas as pd

from .._core.linalg import diagonal
from .._regression.components_fit import ComponentsFit
from ._canvas import add_legend, checked_fit, get_axes, set_ticks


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
