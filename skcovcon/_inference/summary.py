"""The report on a fitted model, for a terminal or a notebook."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from .estimates import LEVELS

# About a page of text.
_MOST_ROWS = 80
_FORMATS = {"df": ".1f", "statistic": ".2f", "pvalue": ".3g"}
# Significant digits: as a rule, at most, and those that reach into the standard error.
_DIGITS, _MOST_DIGITS, _DIGITS_OF_ERROR = 5, 12, 3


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
    parameters : DataFrame of shape (n_covariance_parameters, 4)
        The free parameters of the covariance, indexed by name, with ``estimate``,
        ``standard_error``, ``lower`` and ``upper``. None if there are too many to list, or if
        the fit has no standard errors.
    coefficients : DataFrame
        The means, or the coefficients as ``contrast()`` gives them. None if there are none.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.datasets import load_height_weight
    >>> model = ConstrainedCovariance("diagonal").fit_moments(load_height_weight().moments)
    >>> table = model.summary().to_frame()
    >>> table.loc[("covariance", "height", "height"), "standard_error"].round(2).item()
    4.38
    >>> list(model.summary().parameters.index)
    ['variance[height]', 'variance[weight]']
    """

    title: str
    facts: dict[str, str]
    notes: list[str]
    _rows: pd.DataFrame
    parameters: pd.DataFrame | None = None
    coefficients: pd.DataFrame | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates.

        Returns
        -------
        DataFrame
            One row for each distinct entry, indexed by parameter, then group or term if
            there are any, then row and column. The columns are ``estimate``,
            ``standard_error``, ``lower`` and ``upper``.
        """
        levels = [level for level in LEVELS if level != "group" or (self._rows[level] != "").any()]
        # Levels in order of appearance keep the rows sorted, as pandas wants for look-ups.
        codes, labels = zip(
            *(pd.factorize(self._rows[level].astype(object)) for level in levels), strict=True
        )
        index = pd.MultiIndex(labels, codes, names=levels)
        return self._rows[["estimate", "standard_error", "lower", "upper"]].set_axis(index)

    def _shown(self) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """Return the tables to print, as text and by heading, and the notes under them."""
        if self.parameters is None:
            table = self.to_frame()
            by_parameter = table.groupby(level="parameter", sort=False)
            most = _MOST_ROWS if len(table) <= _MOST_ROWS else _MOST_ROWS // by_parameter.ngroups
            parts = [("Estimates", table, by_parameter.head(most), "to_frame()")]
        else:
            parts = [
                (heading, table, table.head(_MOST_ROWS // 2), place)
                for heading, table, place in (
                    ("Covariance parameters", self.parameters, "parameters"),
                    ("Means and coefficients", self.coefficients, "coefficients"),
                )
                if table is not None and len(table)
            ]
        hidden = [
            f"{len(table) - len(shown)} more estimates are in {place}."
            for _, table, shown, place in parts
            if len(shown) < len(table)
        ]
        return {heading: _as_text(shown) for heading, _, shown, _ in parts}, self.notes + hidden

    def __repr__(self) -> str:
        """Return the report as text."""
        tables, notes = self._shown()
        width = max(map(len, self.facts))
        lines = [textwrap.fill(self.title, 88)]
        lines += [f"  {name:<{width}}  {value}" for name, value in self.facts.items()]
        for heading, table in tables.items():
            lines += ["", heading, *(line.rstrip() for line in table.to_string().splitlines())]
        remarks = (
            textwrap.fill(note, 88, initial_indent="* ", subsequent_indent="  ") for note in notes
        )
        return "\n".join([*lines, "", *remarks])

    def _repr_html_(self) -> str:
        tables, notes = self._shown()
        facts = "".join(
            f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        estimates = "".join(
            f"<p><strong>{heading}</strong></p>{table.to_html(escape=True, border=0)}"
            for heading, table in tables.items()
        )
        remarks = "".join(f"<li>{escape(note)}</li>" for note in notes)
        # The classes keep MathJax from typesetting a label that contains dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self.title)}</strong></p>"
            f"<table>{facts}</table>{estimates}<ul>{remarks}</ul></div>"
        )


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    # An estimate that dwarfs its error gets more digits, so that the ends still differ from it.
    with np.errstate(all="ignore"):
        known = np.log10(np.abs(table["estimate"] / table["standard_error"]).to_numpy())
    digits = np.clip(np.nan_to_num(known, posinf=0) + _DIGITS_OF_ERROR, _DIGITS, _MOST_DIGITS)

    def written(column: pd.Series) -> list[str]:
        forms = [_FORMATS.get(column.name, f".{int(each)}g") for each in digits]
        return [
            "-" if np.isnan(value) else format(value, form)
            for value, form in zip(column, forms, strict=True)
        ]

    return table.apply(written).rename_axis([None] * table.index.nlevels)
