"""A variance-components design, reduced to cells and checked."""

from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..._core.linalg import Array
from ..._core.reduction import Cells, combine_codes, level_sums, reduce_cells
from ..alerts import listing, quote, warn
from ..labels import encode, warn_of_lookalikes
from ..numbers import read_weights
from ..parameters import check_columns
from ..partitions import read_parts
from ..predictors.coding import Coding
from ..table import Table, columns_of, companion, header, select_rows
from .cells import DesignRows, LabelledCells, code_and_reduce, reduce_design, response_blocks
from .terms import RandomTerms, read_terms

# A term lies in the span of the fixed effects if rounding can explain what they leave of it.
_UNEXPLAINED = 1e-9


class Design(NamedTuple):
    """Cells of the random terms, whose columns are the predictors and then the responses."""

    cells: Cells
    coding: Coding
    random: RandomTerms
    levels: dict[str, Array]  # The labels of each factor.
    members: dict[str, Array]  # For each term, its levels as codes of its factors.

    def read(self, X: Any, y: Any, sample_weight: Any = None) -> "Design":
        """Reduce further rows, whose random terms may have any levels."""
        self.coding.warn_if_not_repeatable()
        read = partial(_design_rows, random=self.random, predictors=self.coding.columns)
        parts = read_parts(read, X, y=y, sample_weight=sample_weight)
        return _by_term(reduce_design(self.coding, parts), self.coding, self.random)

    def read_rows(self, X: Table, y: Any) -> tuple[Array, Array]:
        """Return each row's predictors and responses, and its level of each term."""
        rows = _design_rows(X, y, None, self.random, self.coding.columns)
        assert rows is not None
        codes = np.column_stack([encode(each, name).codes for name, each in rows.factors.items()])
        values = np.hstack([self.coding.rows(rows.predictors, len(X)), *rows.responses])
        return values, _term_codes(codes, self.random)[0]


def _design_rows(
    X: Table, y: Any, sample_weight: Any, random: RandomTerms, predictors: list[str]
) -> DesignRows | None:
    table = companion(X, y, "y")
    names = random.names_in(table)
    absent = [name for name in dict.fromkeys(random.factors + predictors) if name not in names]
    if absent:
        raise ValueError(f"y lacks the {listing('column', absent)}, used in fitting.")
    weights, kept = read_weights(sample_weight, X)
    if kept is not None and not kept.any():
        return None
    table = select_rows(table, kept)
    factors = columns_of(table, names, random.factors)
    return DesignRows(
        columns_of(table, names, predictors),
        response_blocks(select_rows(X, kept), "X"),
        {f"Column {quote(name)} of y": column for name, column in factors.items()},
        weights,
    )


def read_design(X: Any, y: Any, n_responses: int, terms: Any, fixed: Any) -> Design:
    """Reduce the rows of a fit, and refuse terms that cannot be estimated."""
    kinds = header(y)
    random, plan = read_terms(kinds, terms, fixed)
    check_columns(n_responses + len(plan.columns))
    read = partial(_design_rows, random=random, predictors=plan.columns)
    parts = read_parts(read, X, y=y, sample_weight=None)
    coding, labelled = code_and_reduce(plan, parts, kinds, random.columns, n_responses)
    return _checked(_by_term(labelled, coding, random), isinstance(terms, str))


def _by_term(labelled: LabelledCells, coding: Coding, random: RandomTerms) -> Design:
    """Label the cells by their terms' levels rather than by their factors'."""
    cells = labelled.cells
    codes, members = _term_codes(cells.codes, random)
    if not np.array_equal(codes, cells.codes):
        order = combine_codes(codes)[1]
        cells = Cells(codes[order], cells.counts[order], cells.means[order], cells.within)
    levels = dict(zip(random.factors, labelled.levels.values(), strict=True))
    return Design(cells, coding, random, levels, members)


def _term_codes(factor_codes: Array, random: RandomTerms) -> tuple[Array, dict[str, Array]]:
    """Return each row's level of each term, and each term's levels as codes of its factors."""
    columns, members, factors = [], {}, random.factors
    for term, names in random.terms.items():
        own = factor_codes[:, [factors.index(name) for name in names]]
        if len(names) == 1:
            codes, members[term] = own[:, 0], np.arange(own.max() + 1)[:, None]
        else:
            codes, examples = combine_codes(own)
            members[term] = own[examples]
        columns.append(codes)
    return np.column_stack(columns), members


def _without_last_term(design: Design) -> Design:
    *terms, last = design.random.terms
    for name in design.random.terms[last]:
        if design.levels[name].dtype.kind == "f" and (design.levels[name] % 1).any():
            warn(
                f"The column {quote(name)} is read as a factor with a level for each row, and "
                "so is left out. If it is a covariate, list it in fixed."
            )
    codes, counts, means, within = design.cells
    return design._replace(
        cells=reduce_cells(means, codes[:, :-1], counts, within),
        random=design.random._replace(terms={term: design.random.terms[term] for term in terms}),
        members={term: design.members[term] for term in terms},
    )


def _checked(design: Design, shorthand: bool) -> Design:
    """Refuse terms that cannot be estimated. A shorthand loses a last term that is the residual."""
    n_rows, sizes = design.cells.counts.sum(), [len(each) for each in design.members.values()]
    for name, levels in design.levels.items():
        warn_of_lookalikes(levels, f"column {quote(name)}")
        if len(levels) == 1:
            raise ValueError(
                f"The factor {quote(name)} has only one level (one class) in {n_rows:g} samples, "
                "so its effect cannot be told from the mean. Drop it from the design."
            )
    if shorthand and len(sizes) > 1 and sizes[-1] == n_rows:
        design = _without_last_term(design)
    terms, codes = list(design.members), design.cells.codes
    for term, members in design.members.items():
        if len(members) == n_rows:
            raise ValueError(
                f"The term {quote(term)} has only singleton levels, one row each, so it cannot "
                "be told from the residual. Drop it, or add replicates."
            )
    for first, second in combinations(range(len(terms)), 2):
        if sizes[first] == sizes[second] and _same_partition(codes[:, first], codes[:, second]):
            raise ValueError(
                f"The terms {quote(terms[first])} and {quote(terms[second])} split the rows into "
                "the same partition, so their variances cannot be told apart. Drop one."
            )
    return design


def _same_partition(first: Array, second: Array) -> bool:
    """Say whether two columns with equally many levels differ only in their numbering."""
    renumbered = np.empty(len(first), dtype=int)
    renumbered[first] = second
    return bool(np.array_equal(renumbered[first], second))


def check_not_confounded(cells: Cells, basis: Array, terms: list[str]) -> None:
    """Refuse a random term that the fixed effects, with this orthonormal basis, absorb."""
    sizes = cells.codes.max(axis=0) + 1
    for term, codes, size in zip(terms, cells.codes.T, sizes, strict=True):
        if size > basis.shape[1]:
            continue
        totals = level_sums(codes, cells.means[:, : len(basis)] @ basis, cells.counts, size)
        if (totals**2).sum() > (1 - _UNEXPLAINED) * cells.counts.sum():
            raise ValueError(
                f"The fixed effects determine the same partition as the random term {quote(term)}, "
                "which leaves nothing to estimate its variance from. Drop one of the two."
            )
