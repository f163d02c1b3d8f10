"""The report on a fitted model, for a terminal or a notebook."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .delta import wald_interval

_MOST_ROWS = 80
_LEVELS = ["parameter", "group", "row", "column"]


def axis_labels(labels: Sequence[Any] | None, size: int, prefix: str) -> pd.Index:
    """Return the user's labels, or numbered ones."""
    return pd.Index(labels or [f"{prefix}{each}" for each in range(size)], tupleize_cols=False)


class Estimates(NamedTuple):
    """One fitted array with the labels of its axes.

    `stacked` says that the first axis runs over groups or terms, and `symmetric` that the
    last two hold covariance matrices. `on_boundary` marks items of the first axis.
    """

    values: Array
    axes: Sequence[pd.Index]
    stacked: bool = False
    symmetric: bool = False
    on_boundary: Array | bool = False

    def to_frame(self, name: str) -> pd.DataFrame:
        """Return the array as a frame, whose rows are all axes but the last."""
        values = np.array(self.values).reshape([len(axis) for axis in self.axes])
        if values.ndim == 1:
            return pd.DataFrame({name: values}, index=self.axes[0])
        index = pd.MultiIndex.from_product(self.axes[:-1]) if values.ndim > 2 else self.axes[0]
        return pd.DataFrame(values.reshape(len(index), len(self.axes[-1])), index, self.axes[-1])

    def to_rows(self, name: str, errors: Array, level: float) -> pd.DataFrame:
        """Return one row for each distinct entry, with its error and interval."""
        shape = tuple(len(axis) for axis in self.axes)
        shown = np.ones(shape, dtype=bool)
        where = np.nonzero(np.triu(shown) if self.symmetric else shown)
        labels = [
            np.asarray(axis, dtype=object)[at] for axis, at in zip(self.axes, where, strict=True)
        ]
        padded = [name, *[""] * (not self.stacked), *labels, "", ""]
        estimate, error = (
            np.broadcast_to(each, np.shape(self.values)).reshape(shape)[where]
            for each in (self.values, errors)
        )
        on_boundary = np.broadcast_to(self.on_boundary, shape[:1])[where[0]]
        lower, upper = np.where(on_boundary, np.nan, wald_interval(estimate, error, level))
        columns = {"estimate": estimate, "standard_error": error, "lower": lower, "upper": upper}
        return pd.DataFrame(dict(zip(_LEVELS, padded, strict=False)) | columns)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What an estimator's ``summary`` returns. It prints as text, and as HTML in a notebook.

    Attributes
    ----------
    title : str
        The model in words.
    facts : dict of str to str
        Sizes and fit figures.
    notes : list of str
        Remarks on boundaries, convergence and the intervals.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.datasets import load_height_weight
    >>> model = ConstrainedCovariance("diagonal").fit_moments(load_height_weight().moments)
    >>> table = model.summary().to_frame()
    >>> table.loc[("covariance", "height", "height"), "standard_error"].round(2).item()
    4.38
    """

    title: str
    facts: dict[str, str]
    notes: list[str]
    _rows: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates.

        Returns
        -------
        DataFrame
            One row for each distinct entry, indexed by parameter, then group or term if
            there are any, then row and column. The columns are ``estimate``,
            ``standard_error``, ``lower`` and ``upper``.
        """
        levels = [level for level in _LEVELS if level != "group" or (self._rows[level] != "").any()]
        # Levels in order of appearance keep the rows sorted, as pandas wants for look-ups.
        codes, labels = zip(
            *(pd.factorize(self._rows[level].astype(object)) for level in levels), strict=True
        )
        index = pd.MultiIndex(labels, codes, names=levels)
        return self._rows[["estimate", "standard_error", "lower", "upper"]].set_axis(index)

    def _shown(self) -> tuple[pd.DataFrame, list[str]]:
        """Return the rows to print, as text, and the notes under them."""
        table = self.to_frame()
        by_parameter = table.groupby(level="parameter", sort=False)
        shown = (
            table
            if len(table) <= _MOST_ROWS
            else by_parameter.head(_MOST_ROWS // by_parameter.ngroups)
        )
        hidden = len(table) - len(shown)
        notes = [*self.notes, *[f"{hidden} more estimates are in to_frame()."] * bool(hidden)]
        return shown.map(lambda value: "-" if np.isnan(value) else f"{value:.5g}"), notes

    def __repr__(self) -> str:
        """Return the report as text."""
        table, notes = self._shown()
        width = max(map(len, self.facts))
        facts = (f"  {name:<{width}}  {value}" for name, value in self.facts.items())
        remarks = (
            textwrap.fill(note, 88, initial_indent="* ", subsequent_indent="  ") for note in notes
        )
        lines = (line.rstrip() for line in table.to_string().splitlines())
        return "\n".join([textwrap.fill(self.title, 88), *facts, "", *lines, "", *remarks])

    def _repr_html_(self) -> str:
        table, notes = self._shown()
        facts = "".join(
            f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        remarks = "".join(f"<li>{escape(note)}</li>" for note in notes)
        # The classes keep MathJax from typesetting a label that contains dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self.title)}</strong></p>"
            f"<table>{facts}</table>{table.to_html(escape=True, border=0)}<ul>{remarks}</ul></div>"
        )
