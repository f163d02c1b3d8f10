"""Which predictors a model asks for, before any row is read: a list of columns, or a formula."""

import ast
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from ..._core.outcome import check_size
from ..alerts import listing, quote
from .expressions import column_of, columns_in, evaluate, parse_expression
from .variables import Variable

# Where text is ambiguous, each released way to give predictors keeps its own reading.
Reading = Literal["columns", "list", "formula"]

# formulaic lists every product before anything can be counted; this many take it about a second.
_MOST_PRODUCTS = 30_000


class Declaration(NamedTuple):
    """The options of ``C(...)``, which makes a factor of anything."""

    contrasts: Any = None
    levels: Any = None


class Plan(NamedTuple):
    """The variables, as yet without levels, and the variables of each term."""

    variables: dict[Any, Variable]
    terms: dict[Any, list[Any]]
    declared: dict[Any, Declaration]
    intercept: bool
    reading: Reading
    argument: str

    @property
    def columns(self) -> list[Any]:
        """The columns that it reads."""
        return list(dict.fromkeys(c for each in self.variables.values() for c in each.columns))


def plan_predictors(
    labels: Sequence[Any],
    formula: Any,
    *,
    intercept: bool = True,
    exclude: Sequence[Any] = (),
    argument: str = "X",
) -> Plan:
    """Plan a formula in the columns with these labels; with None, a main effect for each.

    The columns to `exclude` have another role, and enter only where the formula names them.
    """
    free = [label for label in labels if label not in exclude]
    if formula is None:
        return main_effects(free, "columns", argument)._replace(intercept=intercept)
    if not isinstance(formula, str):
        raise ValueError(f"A formula must be text, such as 'base + arm * visit', not {formula!r}.")
    by_text = {str(label): label for label in labels}
    plan = Plan({}, {}, {}, False, "formula", argument)
    for members in _parse(formula, tuple(map(str, free))):
        if members == (("1", "literal"),):
            plan = plan._replace(intercept=intercept)
            continue
        for name, kind in members:
            if name not in plan.variables:
                _add_variable(plan, name, kind, by_text)
        plan.terms[":".join(name for name, _ in members)] = [name for name, _ in members]
    return plan


def main_effects(labels: Sequence[Any], reading: Reading, argument: str) -> Plan:
    """Plan a main effect for each column. No label is parsed."""
    variables = {label: Variable([label]) for label in labels}
    return Plan(variables, {label: [label] for label in labels}, {}, True, reading, argument)


@lru_cache(maxsize=64)
def _parse(formula: str, available: tuple[str, ...]) -> list[tuple[tuple[str, str], ...]]:
    """Return each term's members: their text, and whether each is a column, code or a number."""
    import formulaic  # Slow to import, and needed only here.

    context = {"__formulaic_variables_available__": list(available)}
    try:
        tree = formulaic.parser.DefaultFormulaParser().get_ast(formula, context=context)
        advice = "Cross fewer variables."
        check_size(
            _n_products(tree, len(available)), _MOST_PRODUCTS, "products in a formula", advice
        )
        parsed = formulaic.Formula(formula, _context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if "|" not in formula:
            raise ValueError(f"The formula {formula!r} cannot be read: {reason}") from None
        parsed = None  # A random term, as lme4 writes it.
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"The formula {formula!r} must be only the right-hand side for the fixed effects, "
            "with no ~ or |. The responses and the random terms have arguments of their own."
        )
    return [tuple((each.expr, each.eval_method.value) for each in term.factors) for term in parsed]


def _n_products(node: Any, n_columns: int) -> float:
    """Return about how many products the expansion of a formula's tree runs through."""
    if not hasattr(node, "operator"):
        return 1.0
    symbol, sizes = node.operator.symbol, [_n_products(each, n_columns) for each in node.args]
    if symbol in ("**", "^") and str(node.args[1]).isdigit():
        return math.prod([sizes[0]] * min(int(str(node.args[1])), _MOST_PRODUCTS))
    if symbol in ("*", ":"):
        return math.prod(sizes) + (sum(sizes) if symbol == "*" else 0)
    return n_columns if symbol == "." else sum(sizes)


def _add_variable(plan: Plan, name: str, kind: str, labels: dict[str, Any]) -> None:
    used, code = [name], ""
    if kind == "literal":
        raise ValueError(
            f"The formula has the constant {name} as a term or in one. Put a column's name in "
            f"backticks, as `{name}`, and arithmetic in I(...)."
        )
    if kind == "python":
        tree = parse_expression(name, list(labels))
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
            plan.declared[name] = _declaration(name, tree)
            tree = tree.args[0]
        used, code = columns_in(tree), "" if column_of(tree) else ast.unparse(tree)
    if not used or any(each not in labels for each in used):
        raise ValueError(
            f"The formula refers to {quote(next((c for c in used if c not in labels), name))}, but "
            f"{plan.argument} has the {listing('column', list(labels.values()))}. A name with "
            "spaces or signs goes in backticks."
        )
    plan.variables[name] = Variable([labels[each] for each in used], code=code)


def _declaration(name: str, call: ast.Call) -> Declaration:
    try:
        arguments = [evaluate(ast.unparse(each), {}, []) for each in call.args[1:]]
        options = {
            str(each.arg): evaluate(ast.unparse(each.value), {}, []) for each in call.keywords
        }
        return Declaration(*arguments, **options)
    except Exception as error:  # It is the user's code.
        raise ValueError(
            f"The formula's {name} cannot be read ({error}). C takes a column, and then "
            "contrasts or levels=[...]."
        ) from error
