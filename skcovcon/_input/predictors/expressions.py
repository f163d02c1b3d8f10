"""The Python expressions in a formula, such as ``log(dose)`` or ``poly(age, 2)``.

An expression is kept as text in which every column is spelled ``Q("name")``, so that no
column's name can shadow a function.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import cache
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")

# Beside NumPy's ufuncs, the functions and methods whose result for a row needs no other row.
_ROWWISE = {"I", "Q", "abs", "astype", "between", "clip", "exp10", "isin", "map", "replace"}
_ROWWISE |= {"round", "where", "contains", "endswith", "lower", "startswith", "strip", "upper"}


@cache
def namespace() -> dict[str, Any]:
    """Return the names that formulaic gives to formulas."""
    from formulaic.transforms import TRANSFORMS  # Slow to import, and needed only here.

    names = dict(TRANSFORMS) | {"exp10": lambda x: 10.0**x}  # Its own computes x**10.
    del names["Q"], names["C"], names["hashed"]
    return names


def _is_stateful(name: str) -> bool:
    return hasattr(namespace().get(name), "__is_stateful_transform__")


def _called(node: ast.Call) -> str:
    return ast.unparse(node.func).rpartition(".")[2]


def column_of(node: ast.AST) -> str | None:
    """Return the column that a node stands for, if it is nothing more."""
    if isinstance(node, ast.Call) and _called(node) == "Q" and len(node.args) == 1:
        return str(ast.literal_eval(node.args[0]))
    return None


class _QuoteColumns(ast.NodeTransformer):
    def __init__(self, columns: list[str]) -> None:
        # Python puts identifiers in this normal form.
        self.columns = {unicodedata.normalize("NFKC", name): name for name in columns}

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in self.columns:
            return ast.parse(f"Q({self.columns[ast.unparse(node)]!r})", mode="eval").body
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            node.args = [self.visit(each) for each in node.args]
            node.keywords = [self.visit(each) for each in node.keywords]
            return node
        return self.generic_visit(node)


def parse_expression(text: str, columns: list[str]) -> ast.expr:
    """Parse an expression, and quote its columns."""
    quoted = _BACKTICKS.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
    tree: ast.expr = _QuoteColumns(columns).visit(ast.parse(quoted.strip(), mode="eval").body)
    return tree


def columns_in(tree: ast.AST) -> list[str]:
    """Return the columns that an expression reads."""
    names = (column_of(node) for node in ast.walk(tree))
    return list(dict.fromkeys(name for name in names if name is not None))


def _is_rowwise(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        name = _called(node)
        if name == "isin" and any(map(columns_in, node.args)):
            return False
        return name in _ROWWISE or isinstance(getattr(np, name, None), np.ufunc)
    if isinstance(node, ast.Attribute):
        return node.attr not in ("size", "shape", "index", "codes", "T")
    return not isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension)


def mixes_rows(code: str, *, fitted: bool) -> bool:
    """Say whether a row's value may depend on other rows. A `fitted` transform's does not."""
    return not all(
        _is_rowwise(node) or (fitted and isinstance(node, ast.Call) and _is_stateful(_called(node)))
        for node in ast.walk(ast.parse(code, mode="eval"))
    )


def evaluate(code: str, columns: Mapping[str, pd.Series], states: list[dict[str, Any]]) -> Any:
    """Evaluate an expression. Its transforms keep their constants in `states`, in turn."""
    calls = count()

    def remembering(transform: Callable[..., Any]) -> Callable[..., Any]:
        def apply(*arguments: Any, **options: Any) -> Any:
            if (call := next(calls)) == len(states):
                states.append({})
            return transform(*arguments, _state=states[call], **options)

        return apply

    names = {
        name: remembering(each) if _is_stateful(name) else each
        for name, each in namespace().items()
    }
    with np.errstate(all="ignore"):  # The caller reports what is not finite.
        return eval(code, names | {"Q": columns.__getitem__})


def freeze_summaries(code: str, columns: Mapping[str, pd.Series]) -> str:
    """Replace each summary of the rows, such as ``x.mean()``, by its present value."""

    class Freeze(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if isinstance(node, ast.expr) and not _is_rowwise(node) and columns_in(node):
                value = evaluate(ast.unparse(node), columns, [])
                if np.isscalar(value):  # Parsed, so that a minus sign keeps its precedence.
                    return ast.parse(repr(np.asarray(value).item()), mode="eval").body
            return self.generic_visit(node)

    return ast.unparse(Freeze().visit(ast.parse(code, mode="eval")))
