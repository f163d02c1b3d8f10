"""Axes, ticks and legends in which users' labels stay text."""

from collections.abc import Sequence
from typing import Any, TypeVar

from .._base import LikelihoodEstimator, fit_of

FitT = TypeVar("FitT")

# More labels than this overlap on an axis of the default size.
_MOST_TICKS = 20


def get_axes(ax: Any, **figure: Any) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("skcovcon.plot needs matplotlib: install the 'plot' extra.") from error
    return pyplot.subplots(layout="constrained", **figure)[1]


def set_ticks(
    axis: Any, labels: Sequence[Any], most: int = _MOST_TICKS, places: Any = None, **text: Any
) -> None:
    """Label an axis with plain text: smaller if there are many labels, and at `most` that many."""
    step = -(-len(labels) // most)
    shown = [str(each) for each in labels[::step]]
    if len(shown) > _MOST_TICKS:
        text["fontsize"] = "x-small"
    places = range(len(labels)) if places is None else places
    axis.set_ticks(places[::step], shown, parse_math=False, **text)


def add_legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], **placement: Any) -> None:
    """Add a legend whose labels stay text, even with a ``$`` or a leading underscore."""
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False, **placement)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)
    legend.get_title().set_parse_math(False)


def checked_fit(estimator: Any, kind: type[FitT], names: str) -> FitT:
    """Return an estimator's fit, which must be of the kind that a display can draw."""
    fit = fit_of(estimator) if isinstance(estimator, LikelihoodEstimator) else None
    if not isinstance(fit, kind):
        raise ValueError(f"This display needs a fitted {names}, not {type(estimator).__name__}.")
    return fit
