"""The tables of contrasts, type III tests and marginal means."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core.linalg import Array
from ..._input.alerts import listing, quote, warn
from ..._input.labels import is_sorted_text, natural_order, positions
from ..._input.parameters import check_confidence, check_option
from .model import MeanFit, MeanModel
from .type3 import type3_hypotheses

KENWARD_ROGER, SATTERTHWAITE = "kenward-roger", "satterthwaite"
_WHY_NOT_ESTIMABLE = (
    "collinear predictors, an empty cell of an interaction, or the intercept of a single cluster"
)


def coefficient_table(fit: MeanFit, level: float) -> pd.DataFrame:
    """Return Kenward and Roger's table by (response, coefficient), and give no warning.

    A coefficient that is not estimable has a row of NaN.
    """
    model = fit.unbiased().mean_model
    return _t_table(model, np.eye(len(model.names)), _coefficients(model), KENWARD_ROGER, level)


def contrast(fit: MeanFit, weights: Any, df: str, level: float) -> pd.DataFrame:
    """Return the table of the user's combinations of coefficients, or of each coefficient."""
    _check(fit, df, level)
    model = _used(fit, df).mean_model
    if weights is None:
        index, rows = _coefficients(model), np.eye(len(model.names))
        if unknown := _inestimable(model, rows, index):
            warn(
                f"The data do not determine the {listing('coefficient', unknown)}, so the table "
                f"has NaN there. The usual causes are {_WHY_NOT_ESTIMABLE}."
            )
    else:
        index, rows = _read_weights(weights, model.names)
        if unknown := _inestimable(model, rows, index):
            raise ValueError(
                f"Not estimable: the {listing('contrast', unknown)}. The usual causes are "
                f"{_WHY_NOT_ESTIMABLE}."
            )
    _warn_about(fit, df)
    return _by_response(model, _t_table(model, rows, index, df, level))


def marginal_means(
    fit: MeanFit, factors: Any, versus: Any, df: str, level: float, estimable_only: bool
) -> pd.DataFrame:
    """Return the table of the means at each combination of levels, or of their differences."""
    _check(fit, df, level)
    model = _used(fit, df).mean_model
    factors = [factors] if isinstance(factors, str) or not np.iterable(factors) else list(factors)
    if not factors:
        raise ValueError("factors must name at least one factor.")
    index, rows = model.coding.marginal_rows(factors)
    if model.coding.intercept:
        rows = np.column_stack([np.ones(len(rows)), rows])
    if versus is not None:
        references = _references(model, index, versus)
        kept = references != np.arange(len(rows))
        index, rows = index[kept], (rows - rows[references])[kept]
    order = _reading_order(index)
    index, rows = index[order], rows[order]
    if not estimable_only and (unknown := _inestimable(model, rows, index)):
        noun = "marginal mean" if versus is None else "difference"
        raise ValueError(
            f"Not estimable: the {listing(noun, unknown)}. The usual causes are "
            f"{_WHY_NOT_ESTIMABLE}. Pass estimable_only=True for the other rows."
        )
    _warn_about(fit, df)
    table = _t_table(model, rows, index, df, level)
    return _by_response(model, table[model.estimable(rows).ravel()])


def _reading_order(index: pd.Index) -> Array:
    """Return the order of rows that puts "V2" before "V10", where levels are just sorted text."""
    keys = []
    for level in range(index.nlevels):
        codes, labels = index.get_level_values(level).factorize()
        keys.append(np.argsort(natural_order(labels))[codes] if is_sorted_text(labels) else codes)
    return np.lexsort(keys[::-1])


def anova(fit: MeanFit, df: str) -> pd.DataFrame:
    """Return the type III F test of each term, jointly over the responses."""
    _check(fit, df)
    model = _used(fit, df).mean_model
    _warn_about(fit, df)
    hypotheses = {term: _joint(model, each) for term, each in type3_hypotheses(model).items()}
    ranks = np.array([len(values) for _, values in hypotheses.values()], dtype=int)
    covariance, tests = model.covariance, np.full((len(ranks), 2), np.nan)
    method = covariance.satterthwaite if df == SATTERTHWAITE else covariance.kenward_roger
    if ranks.any():
        tests[ranks > 0] = method([each for each in hypotheses.values() if len(each[1])])
    statistics, dof = tests.T
    # The limit is chi-square, which the F law of SciPy does not take.
    pvalues = np.where(
        np.isinf(dof),
        special.chdtrc(ranks, ranks * statistics),
        special.fdtrc(ranks, dof, statistics),
    )
    index = pd.Index(list(hypotheses), name="term", dtype=object, tupleize_cols=False)
    _warn_of_untested(model, index, ranks, dof)
    columns = {"statistic": statistics, "df": ranks, "denominator_df": dof, "pvalue": pvalues}
    return pd.DataFrame(columns, index)


def _check(fit: MeanFit, df: str, level: float = 0.95) -> None:
    check_option(df, "df", (KENWARD_ROGER, SATTERTHWAITE))
    check_confidence(level)
    fit.record.check_bounded()


def _used(fit: MeanFit, df: str) -> MeanFit:
    if df == SATTERTHWAITE:
        return fit
    try:
        return fit.unbiased()
    except ValueError as error:
        raise ValueError(
            f"Kenward-Roger needs a refit by REML, which failed. {error} With "
            "df='satterthwaite' the fit is used as it is."
        ) from None


def _warn_about(fit: MeanFit, df: str) -> None:
    """Say that the figures are those of a refit, and give any doubts about them."""
    used = _used(fit, df)
    if used is not fit:
        warn(
            f"Kenward-Roger needs REML, so the {fit.record.method.upper()} model was refitted, and "
            "the estimates may differ from coef_. Fit with method='reml', or pass "
            "df='satterthwaite' to use the fit as it is."
        )
    if doubts := used.record.doubts():
        warn(" ".join(doubts))


def _warn_of_untested(model: MeanModel, terms: pd.Index, ranks: Array, dof: Array) -> None:
    widths = np.array(list(model.coding.widths.values()), dtype=int)
    partial = ranks < widths * len(model.responses)
    if partial.any() and any(each.size for each in model.scaled_aliases):
        warn(
            f"Empty cells or collinear predictors leave fewer degrees of freedom than "
            f"coefficients for the {listing('term', list(terms[partial]))}. Only what is "
            "estimable is tested; a term with none has NaN."
        )
    if (failed := np.isnan(dof) & (ranks > 0)).any():
        warn(
            f"No F law fits the {listing('term', list(terms[failed]))}, whose error has too few "
            "degrees of freedom for so large a hypothesis, so the table has NaN there. Test "
            "fewer responses or contrasts at a time."
        )


def _joint(model: MeanModel, by_response: list[Array]) -> tuple[Array, Array]:
    """Return a hypothesis on all responses, as working combinations and their estimates."""
    combinations, estimates = [], []
    for response, rows in enumerate(by_response):
        working = rows @ model.loadings[response]
        # Satterthwaite's df would otherwise depend on the responses' units.
        unit = np.sqrt((working @ model.covariance.matrix * working).sum())
        combinations.append(working / unit)
        estimates.append(rows @ model.coefficients[:, response] / unit)
    return np.vstack(combinations), np.concatenate(estimates)


def _t_table(model: MeanModel, rows: Array, index: pd.Index, df: str, level: float) -> pd.DataFrame:
    """Return the t test and interval of combinations (k, r), for each response in turn."""
    q = len(model.responses)
    working = np.vstack([rows @ each for each in model.loadings])
    errors, dof = model.covariance.t_errors(working, adjusted=df == KENWARD_ROGER)
    estimates, errors, dof = np.where(
        model.estimable(rows).ravel(), [(rows @ model.coefficients).T.ravel(), errors, dof], np.nan
    )
    statistics = estimates / np.where(errors > 0, errors, np.nan)
    reach = special.stdtrit(dof, (1 + level) / 2) * errors
    columns = {
        "estimate": estimates,
        "standard_error": errors,
        "df": dof,
        "statistic": statistics,
        "pvalue": 2 * special.stdtr(dof, -np.abs(statistics)),
        "lower": estimates - reach,
        "upper": estimates + reach,
    }
    labels = [index.get_level_values(each) for each in range(index.nlevels)]
    repeated = np.tile(np.arange(len(index)), q)
    arrays = [model.responses.repeat(len(index)), *(each[repeated] for each in labels)]
    # Levels in order of appearance keep the rows sorted, as pandas wants for look-ups.
    codes, levels = zip(*(each.factorize() for each in arrays), strict=True)
    return pd.DataFrame(columns, pd.MultiIndex(levels, codes, names=["response", *index.names]))


def _by_response(model: MeanModel, table: pd.DataFrame) -> pd.DataFrame:
    return table if len(model.responses) > 1 else table.droplevel(0)


def _coefficients(model: MeanModel) -> pd.Index:
    return pd.Index(model.names, name="coefficient", dtype=object, tupleize_cols=False)


def _inestimable(model: MeanModel, rows: Array, index: pd.Index) -> list[Any]:
    return list(index[~model.estimable(rows).all(axis=0)])


def _read_weights(weights: Any, names: list[Any]) -> tuple[pd.Index, Array]:
    """Return the names of the user's contrasts, and their weights (k, r)."""
    kinds = (Mapping, pd.Series)
    if not isinstance(weights, kinds) or not len(weights):
        raise ValueError(
            "weights must be {coefficient: weight}, or a dict of those by name, not "
            f"{weights!r:.60}. The model has the {listing('coefficient', names)}."
        )
    is_named = all(isinstance(each, kinds) for _, each in weights.items())
    contrasts = dict(weights.items()) if is_named else {"contrast": weights}
    rows = np.zeros((len(contrasts), len(names)))
    for row, (label, own) in zip(rows, contrasts.items(), strict=True):
        for name, weight in own.items():
            if not isinstance(weight, Real) or not np.isfinite(float(weight)):
                raise ValueError(
                    f"The weight of {quote(name)} must be a finite number, not {weight!r:.60}."
                )
            row[_position(name, names)] += float(weight)
        if not row.any():
            raise ValueError(f"All weights of the contrast {quote(label)} are zero.")
    return pd.Index(list(contrasts), name="contrast", dtype=object, tupleize_cols=False), rows


def _position(name: Any, names: list[Any]) -> int:
    if names.count(name) > 1:
        raise ValueError(f"Several coefficients are called {quote(name)}. Rename the column.")
    if name not in names:
        raise ValueError(
            f"Unknown coefficient {quote(name)}: choose among the "
            f"{listing('coefficient', names, most=30)}. A reference level has none; "
            "marginal_means compares levels by name."
        )
    return names.index(name)


def _references(model: MeanModel, index: pd.Index, versus: Any) -> Array:
    """Return, for each combination of levels, the position of the one it is compared with."""
    if not isinstance(versus, Mapping) or not versus:
        raise ValueError(f"versus must be {{factor: level}}, not {versus!r:.60}.")
    columns = list(index.names)
    shape = [len(model.coding.factors[each]) for each in columns]
    codes = np.indices(shape).reshape(len(shape), -1)
    for factor, level in versus.items():
        column = model.coding.factor_column(factor)
        if column not in columns:
            raise ValueError(f"versus names {quote(factor)}, so list it among the factors too.")
        levels = model.coding.factors[column]
        position = positions([level], levels)[0] if pd.api.types.is_scalar(level) else -1
        if position < 0:
            raise ValueError(
                f"versus names the level {quote(level)}, but {quote(factor)} has the "
                f"{listing('level', list(levels))}."
            )
        codes[columns.index(column)] = position
    return np.asarray(np.ravel_multi_index(tuple(codes), shape))
