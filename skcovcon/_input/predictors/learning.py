"""From a plan and the rows to a coding: the levels, constants and columns of each term."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..._core.outcome import MAX_ORDER, check_size
from ..alerts import listing, warn
from ..labels import positions, warn_of_lookalikes
from ..partitions import Parts
from ..table import Columns
from .coding import Coding, Term
from .expressions import evaluate, freeze_summaries, mixes_rows
from .kinds import Census, is_factor
from .plan import Declaration, Plan, main_effects
from .variables import Variable, compute, describe, failure, operands

TOO_MANY = "Use fewer predictors, or make a factor with many levels a cluster or a random term."


class _Survey(NamedTuple):
    columns: dict[Any, Census]
    expressions: dict[Any, Census]
    variables: dict[Any, Variable]  # With the constants of their transforms.


def learn_coding(plan: Plan, parts: Parts[Columns], *, only_numbers: bool = False) -> Coding:
    """Code the predictors, which takes a pass over the rows.

    If their columns are known to hold `only_numbers`, main effects need no such pass. Their
    means are then left to `Coding.with_means`.
    """
    if only_numbers and plan.reading != "formula":
        return _assemble(plan, plan.variables, {}, {})
    for name, variable in plan.variables.items():
        if parts.lazy and variable.code and mixes_rows(variable.code, fitted=False):
            raise ValueError(
                f"The formula's {name} depends on all the rows, which a partition of a Dask "
                "collection does not have. Make it a column first, or call compute()."
            )
    survey = parts.map(partial(_survey, plan)).merged(partial(_merge, plan))
    factors, means = _sort_columns(plan, survey.columns)
    variables = {
        name: _with_levels(plan, name, variable, survey, factors)
        for name, variable in survey.variables.items()
    }
    return _assemble(plan, variables, factors, means)


def _declared_columns(plan: Plan) -> set[Any]:
    """Return the columns that stand alone in a ``C(...)``."""
    declared = (plan.variables[name] for name in plan.declared)
    return {each.columns[0] for each in declared if not each.code}


def _subject(plan: Plan, label: Any) -> str:
    return describe(label, Variable([label]), plan.argument)


def _survey(plan: Plan, columns: Columns) -> _Survey:
    survey, declared = _Survey({}, {}, dict(plan.variables)), _declared_columns(plan)
    for label in plan.columns:
        column = columns[label]
        as_labels = label in declared or (plan.reading == "list" and column.dtype.kind == "b")
        survey.columns[label] = Census.of(column, _subject(plan, label), as_labels)
    for name, variable in plan.variables.items():
        if variable.code:
            survey.variables[name], survey.expressions[name] = _learn_expression(
                plan, name, columns
            )
    return survey


def _learn_expression(plan: Plan, name: Any, columns: Columns) -> tuple[Variable, Census]:
    variable, states = plan.variables[name], list[dict[str, Any]]()
    series = operands(variable, columns, plan.argument)
    try:
        variable = variable._replace(code=freeze_summaries(variable.code, series))
        result = evaluate(variable.code, series, states)
    except Exception as error:  # It is the user's code.
        raise failure(name, series, error) from error
    values = compute(name, variable, columns, states, plan.argument)
    variable = variable._replace(states=tuple(states))
    if values.ndim == 2:
        named = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        labels = named or (list(result) if isinstance(result, dict) else range(values.shape[1]))
        return variable._replace(suffixes=tuple(f"[{each}]" for each in labels)), Census(
            len(values)
        )
    if name in plan.declared and values.dtype.kind == "f" and not (values % 1).any():
        values = values.astype(int)  # The operands were floats, even if their columns are not.
    return variable, Census.of(values, describe(name, variable, ""), name in plan.declared)


def _merge(plan: Plan, parts: list[_Survey]) -> _Survey:
    columns = {
        label: Census.merge([each.columns[label] for each in parts], _subject(plan, label))
        for label in parts[0].columns
    }
    expressions = {
        name: Census.merge([each.expressions[name] for each in parts], f"The formula's {name}")
        for name in parts[0].expressions
    }
    return _Survey(columns, expressions, parts[0].variables)


def _sort_columns(
    plan: Plan, columns: dict[Any, Census]
) -> tuple[dict[Any, Array], dict[Any, float]]:
    """Return the levels of the columns of labels, and the means of the others."""
    factors, means, declared = {}, {}, _declared_columns(plan)
    alone = {each.columns[0] for each in plan.variables.values() if not each.code}
    for label, census in columns.items():
        subject = _subject(plan, label)
        is_date = census.distinct is not None and census.distinct.dtype.kind in "mM"
        if (
            label in declared
            or is_factor(census, subject, plan.reading)
            or (is_date and label not in alone)
        ):
            factors[label] = census.levels(subject, declared_order=plan.reading != "list")
        else:
            means[label] = census.mean(subject)
    return factors, means


def _with_levels(
    plan: Plan, name: Any, variable: Variable, survey: _Survey, factors: dict[Any, Array]
) -> Variable:
    subject = describe(name, variable, plan.argument)
    if variable.code:
        census = survey.expressions[name]
        if census.distinct is None:
            return variable
        levels = census.levels(subject, declared_order=True)
    else:
        label = variable.columns[0]
        if label not in factors:
            return variable
        # The same column may be a factor in one term and a covariate in another.
        declared_elsewhere = name not in plan.declared and label in _declared_columns(plan)
        if declared_elsewhere and not is_factor(survey.columns[label], subject, plan.reading):
            return variable
        levels = factors[label]
    check_size(len(levels) - 1, MAX_ORDER, f"fixed effects for the factor {name}", TOO_MANY)
    warn_of_lookalikes(levels, subject[0].lower() + subject[1:])
    if len(levels) == 1:
        message = f"{subject} has only one level, so its effect cannot be told from the mean."
        if plan.reading == "list":
            raise ValueError(f"{message} Drop it from the design.")
        warn(message)
    variable = _declare(variable._replace(levels=levels), plan.declared.get(name), subject)
    if not variable.code:
        factors[variable.columns[0]] = np.asarray(variable.levels)
    return variable


def _declare(variable: Variable, declaration: Declaration | None, subject: str) -> Variable:
    """Apply the order of levels, and the contrasts, that ``C(...)`` asks for."""
    if declaration is None:
        return variable
    levels, contrasts = np.asarray(variable.levels), declaration.contrasts
    if declaration.levels is not None:
        ranks = positions(levels, np.asarray(pd.Series(list(declaration.levels)).unique()))
        if (ranks < 0).any():
            unlisted = listing("label", list(levels[ranks < 0]))
            raise ValueError(f"{subject} has the {unlisted}, which levels= does not list.")
        levels = levels[np.argsort(ranks)]
    if contrasts is None:
        return variable._replace(levels=levels)
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        matrix = contrasts.get_coding_matrix(levels.tolist())
    except (TypeError, ValueError) as error:
        raise ValueError(f"{subject} cannot have these contrasts: {error}") from error
    pattern = contrasts.get_factor_format(levels.tolist()).replace("[T.", "[")
    suffixes = tuple(pattern.format(name="", field=each) for each in matrix.columns)
    return variable._replace(levels=levels, contrasts=matrix.to_numpy(float), suffixes=suffixes)


def main_effect_coding(levels: dict[Any, Array | None], means: Array, **options: Any) -> Coding:
    """Code columns whose levels are known, given the `means` of the design's columns."""
    plan = main_effects(list(levels), "list", "X")._replace(**options)
    variables = {label: Variable([label], each) for label, each in levels.items()}
    factors = {label: each for label, each in levels.items() if each is not None}
    return _assemble(plan, variables, factors, {}).with_means(means)


def _assemble(
    plan: Plan, variables: dict[Any, Variable], factors: dict[Any, Array], means: dict[Any, float]
) -> Coding:
    """Give each term the columns that earlier terms do not span, by formulaic's rule."""
    spanned: set[frozenset[Any]] = {frozenset()} if plan.intercept else set()
    terms = {}
    for name, members in plan.terms.items():
        own = [each for each in members if variables[each].levels is not None]
        check_size(2 ** len(own), MAX_ORDER, f"fixed effects for the term {name}", TOO_MANY)
        # The term spans its covariates times the contrasts of any subset of its factors.
        choices = [[each, None] if each in own else [each] for each in members]
        subsets = [[each for each in chosen if each is not None] for chosen in product(*choices)]
        new = [each for each in subsets if frozenset(each) not in spanned]
        spanned.update(map(frozenset, new))
        terms[name] = Term(members, _simplified([{k: k in own for k in each} for each in new]))
    coding = Coding(variables, terms, plan.intercept, factors, means, plan.argument)
    check_size(coding.width, MAX_ORDER, "fixed effects", TOO_MANY)
    return coding


def _simplified(products: list[dict[Any, bool]]) -> list[dict[Any, bool]]:
    """Join a product to the same one times a reduced factor, by giving the factor all levels."""
    kept: list[dict[Any, bool]] = []
    for larger in sorted(products, key=len):
        for smaller in kept:
            extra = larger.items() - smaller.items()
            if len(extra) == 1 == len(larger) - len(smaller) and all(dict(extra).values()):
                kept.remove(smaller)
                kept = _simplified([*kept, larger | dict.fromkeys(dict(extra), False)])
                break
        else:
            kept.append(larger)
    return kept
