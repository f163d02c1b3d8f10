"""From any fit to its `Summary`."""

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .._core.outcome import TooLargeError
from .._core.quantities import Quantities
from .delta import BOUNDARY_NOTE, wald_interval
from .estimates import LEVELS
from .fit import Fit, Record
from .intervals.closed_form import ClosedForm, errors_of, wald_table
from .summary import Summary


def summarize(fit: Fit, name: str, level: float, *, small_sample: bool) -> Summary:
    """Report a fit of the estimator called `name`."""
    (title, sizes, notes, own_estimates), record = fit.describe(), fit.record
    estimates = {key: each for key, each in fit.estimates().items() if each.estimated}
    errors = _errors(fit, notes)
    shown = {key: estimates[key] for key in errors or estimates if key in estimates}
    parts = (each.to_rows(key, errors.get(key, np.nan)) for key, each in shown.items())
    columns = map(np.concatenate, zip(*parts, strict=True))
    rows = dict(zip([*LEVELS, "estimate", "standard_error"], columns, strict=True))
    on_boundary = np.concatenate([each.marks for each in shown.values()])
    wald = wald_interval(rows["estimate"], rows["standard_error"], level)
    ends, parameters, coefficients = np.where(on_boundary, np.nan, wald), None, None
    means = [key for key, each in shown.items() if not isinstance(each.source, Quantities)]
    basis = f"large-sample {100 * level:g}% Wald confidence intervals"

    closed_form = _closed_form(fit, level, notes) if errors and small_sample else None
    if closed_form is not None:
        parameters = closed_form.parameters()
        coefficients = closed_form.coefficients if means else None
        ends = np.hstack([closed_form.ends(key, each, errors[key]) for key, each in shown.items()])
        basis = f"small-sample {100 * level:g}% confidence intervals"
        notes += _remarks(closed_form, on_boundary, ends)
    elif errors:
        parameters = wald_table(fit, level)
        coefficients = _rows_of(means, _frame(rows, ends)) if means else None
        if on_boundary.any():
            notes.append(f"{BOUNDARY_NOTE}; its standard error is only a guide.")
    if parameters is None and (own := own_estimates()):
        parameters = pd.DataFrame({"estimate": own}).rename_axis("parameter")
        parameters[["standard_error", "lower", "upper"]] = np.nan
        notes.append(
            "The covariance parameters are too many for errors and intervals of their own."
        )
    notes += [*record.doubts(), f"The intervals are {basis}."]
    facts = _facts(record, sizes)
    return Summary(f"{name}: {title}", facts, notes, _frame(rows, ends), parameters, coefficients)


def _frame(rows: dict[str, Array], ends: Array) -> pd.DataFrame:
    return pd.DataFrame(rows | {"lower": ends[0], "upper": ends[1]})


def _errors(fit: Fit, notes: list[str]) -> dict[str, Array]:
    """Return the standard errors as arrays; if there are none, note why."""
    if fit.record.degenerate:
        notes.append(f"There are no standard errors, because {fit.record.degenerate}.")
        return {}
    try:
        return errors_of(fit)
    except TooLargeError as error:
        notes.append(f"There are no standard errors. {error}")
        return {}


def _closed_form(fit: Fit, level: float, notes: list[str]) -> ClosedForm | None:
    """Return the small-sample intervals; if the fit has none, note why."""
    if not fit.record.verdict.converged:
        return None
    try:
        return ClosedForm(fit, level)
    except ValueError as error:
        notes.append(f"There are no small-sample intervals, which need a fit by REML. {error}")
        return None


def _remarks(closed_form: ClosedForm, on_boundary: Array, ends: Array) -> list[str]:
    remarks = []
    if closed_form.unbiased is not closed_form.fit:
        remarks.append(
            "The intervals, and the table of means or coefficients, are from a refit that allows "
            "for the estimated means, as REML does."
        )
    if on_boundary.any():
        remarks.append("An estimate is on the boundary, so its standard error is only a guide.")
    if np.isnan(ends).any():
        remarks.append("What the data do not determine has no interval.")
    return remarks


def _rows_of(keys: list[str], rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of some arrays, indexed by the labels that they use."""
    table = rows[rows["parameter"].isin(keys)]
    unused = [each for each in LEVELS if (table[each] == "").all()]
    return table.drop(columns=unused).set_index([each for each in LEVELS if each not in unused])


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
        "Sample size of BIC": f"the {record.fingerprint.n_rows:.10g} rows",
        "Iterations": f"{verdict.n_iter} ({'converged' if verdict.converged else 'not converged'})",
        "Optimality gap": "not recorded" if np.isnan(verdict.gap) else f"{verdict.gap:.1g}",
    }
