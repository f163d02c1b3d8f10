"""A variance-components design, reduced to cells and checked."""

from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._core.linalg import Array
from .._core.mixed.layout import Layout
from .._core.outcome import MAX_ENTRIES, MAX_ORDER, check_size
from .._core.reduction import Cells, combine_codes, level_sums, reduce_cells
from .alerts import listing, quote, warn
from .cells import LabelledCells, label_cells, merge_cells
from .formula import Formula, design_frame
from .labels import encode, lookup, warn_of_lookalikes
from .partitions import summarize
from .table import Table, as_weights, companion, finite_numbers


class Design(NamedTuple):
    """Cells of the random terms, whose columns are the predictors and then the responses."""

    cells: Cells
    predictors: list[str]
    levels: dict[str, Array]  # The labels of each factor.
    members: dict[str, Array]  # For each term, its levels as codes of its factors.


def design_rows(X: Table, y: Any, formula: Formula) -> tuple[Array, dict[str, Any]]:
    """Return the covariates beside the responses, and the columns of labels."""
    frame = design_frame(companion(X, y, "y"), formula.columns)
    absent = [name for name in (*formula.factors, *formula.covariates) if name not in frame]
    if absent:
        raise ValueError(f"y lacks the {listing('column', absent)}, used in fitting.")
    values = finite_numbers(X)
    if formula.covariates:
        values = np.hstack([finite_numbers(frame[formula.covariates], "y"), values])
    return values, {f"Column {quote(name)} of y": frame[name] for name in formula.factors}


def _reduce(X: Table, y: Any, sample_weight: Any, formula: Formula) -> LabelledCells | None:
    weights = as_weights(sample_weight, X)
    return label_cells(*design_rows(X, y, formula), weights)


def read_design(
    X: Any,
    y: Any,
    formula: Formula,
    sample_weight: Any = None,
    known: dict[str, Array] | None = None,
) -> Design:
    """Reduce the rows. Fixed factors are coded by their `known` levels, if given."""
    labelled = summarize(partial(_reduce, formula=formula), merge_cells, X, y, sample_weight)
    levels = dict(zip(formula.factors, labelled.levels.values(), strict=True))
    cells, predictors = expand_fixed(labelled.cells, formula, levels, known or levels)
    codes, members = term_codes(cells.codes, formula)
    return Design(
        reduce_cells(cells.means, codes, cells.counts, cells.within), predictors, levels, members
    )


def expand_fixed(
    cells: Cells, formula: Formula, levels: dict[str, Array], known: dict[str, Array]
) -> tuple[Cells, list[str]]:
    """Put the fixed effects in order before the responses, factors in treatment coding."""
    width = sum(1 if name in formula.covariates else len(known[name]) - 1 for name in formula.fixed)
    advice = "Make a factor with many levels a random term."
    check_size(width, MAX_ORDER, "fixed effects", advice)
    check_size(width * len(cells.counts), MAX_ENTRIES, "entries in its fixed design", advice)
    columns = np.vstack([cells.means, cells.within])
    blocks, predictors = [], []
    for name in formula.fixed:
        if name in formula.covariates:
            blocks.append(columns[:, [formula.covariates.index(name)]])
            predictors.append(name)
            continue
        codes = lookup(levels[name], known[name], f"The fixed factor {quote(name)}")
        indicators = codes[cells.codes[:, formula.factors.index(name)], None] == np.arange(
            1, len(known[name])
        )
        blocks.append(np.pad(indicators, ((0, len(cells.within)), (0, 0))))
        predictors += [f"{name}[{level}]" for level in known[name][1:]]
    expanded = np.hstack([*blocks, columns[:, len(formula.covariates) :]])
    means, within = np.split(expanded, [len(cells.counts)])
    return cells._replace(means=means, within=within), predictors


def term_codes(factor_codes: Array, formula: Formula) -> tuple[Array, dict[str, Array]]:
    """Return each row's level of each term, and each term's levels as codes of its factors."""
    columns, members = [], {}
    for term, names in formula.terms.items():
        own = factor_codes[:, [formula.factors.index(name) for name in names]]
        codes, examples = combine_codes(own)
        columns.append(codes)
        members[term] = own[examples]
    return np.column_stack(columns), members


def checked_design(design: Design, formula: Formula, shorthand: bool) -> tuple[Design, Formula]:
    """Refuse terms that cannot be estimated. A shorthand loses a last term that is the residual."""
    n_rows, terms = design.cells.counts.sum(), list(formula.terms)
    for name, levels in design.levels.items():
        warn_of_lookalikes(levels, f"column {quote(name)}")
        if len(levels) == 1:
            raise ValueError(
                f"The factor {quote(name)} has only one level (one class) in {n_rows:g} samples, "
                "so its effect cannot be told from the mean. Drop it from the design."
            )
    if shorthand and len(terms) > 1 and len(design.members[terms[-1]]) == n_rows:
        codes, counts, means, within = design.cells
        for name in formula.terms[terms.pop()]:
            if design.levels[name].dtype.kind == "f" and (design.levels[name] % 1).any():
                warn(
                    f"The column {quote(name)} is read as a factor with a level for each row, and "
                    "so is left out. If it is a covariate, list it in fixed."
                )
        formula = formula._replace(terms={term: formula.terms[term] for term in terms})
        design = design._replace(
            cells=reduce_cells(means, codes[:, :-1], counts, within),
            members={term: design.members[term] for term in terms},
        )
    for term, members in design.members.items():
        if len(members) == n_rows:
            raise ValueError(
                f"The term {quote(term)} has only singleton levels, one row each, so it cannot "
                "be told from the residual. Drop it, or add replicates."
            )
    nested = Layout(design.cells.codes, design.cells.counts).nested
    for first, second in combinations(range(len(terms)), 2):
        if nested[first, second] and nested[second, first]:
            raise ValueError(
                f"The terms {quote(terms[first])} and {quote(terms[second])} split the rows into "
                "the same partition, so their variances cannot be told apart. Drop one."
            )
    return design, formula


def check_not_confounded(cells: Cells, basis: Array, terms: list[str]) -> None:
    """Refuse a random term that the fixed effects, with this orthonormal basis, absorb."""
    predictors = cells.means[:, : len(basis)] @ basis
    for term, codes in zip(terms, cells.codes.T, strict=True):
        totals = level_sums(codes, predictors, cells.counts, codes.max() + 1)
        if (totals**2).sum() > (1 - 1e-9) * cells.counts.sum():
            raise ValueError(
                f"The fixed effects determine the same partition as the random term {quote(term)}, "
                "which leaves nothing to estimate its variance from. Drop one of the two."
            )


def read_design_rows(
    X: Table, y: Any, formula: Formula, known: dict[str, Array]
) -> tuple[Array, Array]:
    """Return each row's predictors and responses, and its level of each term."""
    values, columns = design_rows(X, y, formula)
    encoded = [encode(column, name) for name, column in columns.items()]
    codes = np.column_stack([each.codes for each in encoded])
    levels = {name: each.levels for name, each in zip(formula.factors, encoded, strict=True)}
    rows = Cells(codes, np.ones(len(values)), values, values[:0])
    return expand_fixed(rows, formula, levels, known)[0].means, term_codes(codes, formula)[0]
