"""The report on a fitted model, for a terminal or a notebook."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from .._core.outcome import TooLargeError
from .delta import BOUNDARY_NOTE, wald_interval
from .estimates import LEVELS
from .fit import Fit, Record

# About a page of text.
_MOST_ROWS = 80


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
        levels = [level for level in LEVELS if level != "group" or (self._rows[level] != "").any()]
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
        notes = self.notes + ([f"{hidden} more estimates are in to_frame()."] if hidden else [])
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


def summarize(fit: Fit, name: str, level: float) -> Summary:
    """Report a fit of the estimator called `name`."""
    (title, sizes, notes), record, estimates = fit.describe(), fit.record, fit.estimates()
    errors = dict.fromkeys(estimates, np.nan)
    if record.degenerate:
        notes.append(f"There are no standard errors, because {record.degenerate}.")
    else:
        try:
            errors = fit.standard_errors()
        except TooLargeError as error:
            notes.append(f"There are no standard errors. {error}")
    arrays = {
        key: np.array(list(each.values())) if isinstance(each, dict) else each
        for key, each in errors.items()
    }
    rows = pd.concat(
        estimates[key].to_rows(key, each)
        for key, each in arrays.items()
        if estimates[key].estimated
    )
    on_boundary = rows.pop("on_boundary")
    ends = wald_interval(rows["estimate"], rows["standard_error"], level)
    rows["lower"], rows["upper"] = np.where(on_boundary, np.nan, ends)
    if on_boundary.any():
        notes.append(f"{BOUNDARY_NOTE}; its standard error is only a guide.")
    notes += record.doubts()
    notes.append(f"The intervals are large-sample {100 * level:g}% Wald confidence intervals.")
    return Summary(f"{name}: {title}", _facts(record, sizes), notes, rows)


def _facts(record: Record, sizes: dict[str, str]) -> dict[str, str]:
    verdict, likelihood = record.verdict, "Log-likelihood"
    if record.fingerprint.mean_model.size:
        reml = record.method == "reml"
        likelihood = "Restricted log-likelihood" if reml else "Log-likelihood of contrasts"
    return {
        "Method": record.method.upper(),
        "Rows": f"{record.fingerprint.n_rows:.10g}",
        **sizes,
        "Parameters": str(record.n_parameters),
        likelihood: f"{record.log_likelihood:.3f}",
        "AIC, BIC": f"{record.aic:.3f}, {record.bic:.3f}",
        "Iterations": f"{verdict.n_iter} ({'converged' if verdict.converged else 'not converged'})",
        "Optimality gap": "not recorded" if np.isnan(verdict.gap) else f"{verdict.gap:.1g}",
    }
