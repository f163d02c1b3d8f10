"""A variance-components design: its rows reduced to cells, and the labels of its effects."""

from collections.abc import Mapping
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.linalg import Array
from ..._core.mixed.likelihood.records import Records
from ..._core.outcome import MAX_ORDER
from ..._core.reduction import combine_codes
from ..alerts import listing, quote
from ..labels import encode, positions
from ..numbers import read_weights
from ..parameters import check_columns
from ..partitions import Parts, read_parts
from ..predictors.coding import Coding
from ..predictors.learning import learn_coding
from ..predictors.plan import Plan
from ..table import Columns, Table, as_columns, columns_of, companion, header, select_rows
from .cells import (
    DesignRows,
    LabelledCells,
    check_observed,
    code_and_reduce,
    reduce_design,
    response_blocks,
)
from .ids import id_keys, in_style_of, locate
from .relationships import Relations, read_relations
from .terms import RandomTerms, read_terms

INTERCEPT = "intercept"


class Design(NamedTuple):
    """Cells of the random terms, whose columns are the predictors and then the responses."""

    cells: Records
    coding: Coding
    random: RandomTerms
    levels: dict[str, Array]  # The labels of each factor.
    members: dict[str, Array]  # For each term, its levels as codes of its factors.
    slopes: dict[str, Coding]  # The effects of the terms that have more than an intercept.
    relations: dict[str, Relations]
    missing: str

    def effects(self, term: str) -> list[str]:
        """Return the names of the effects that a term has for each level."""
        if (own := self.slopes.get(term)) is None:
            return [INTERCEPT]
        return [INTERCEPT, *own.names] if own.intercept else own.names

    def labels(self, term: str) -> Array:
        """Return the labels of a term's levels with records; of an interaction, tuples."""
        columns = zip(self.random.terms[term], self.members[term].T, strict=True)
        return _joined([self.levels[name][at] for name, at in columns])

    def recorded(self, term: str) -> Array:
        """Return the positions of a related term's levels with records, among all its levels."""
        relations = self.relations[term]
        return locate(self.labels(term), relations.ids, _subject(term), relations.source)

    def all_levels(self, term: str) -> pd.Index:
        """Return all the levels of a term. Those with records keep the labels that they had."""
        names, labels = self.random.terms[term], self.labels(term)
        if term in self.relations:
            everyone = in_style_of(self.relations[term].ids, labels)
            everyone = everyone.astype(labels.dtype if everyone.dtype == labels.dtype else object)
            everyone[self.recorded(term)] = labels
            labels = np.asarray(pd.Series(everyone).infer_objects())
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(labels, names=names)
        return pd.Index(labels, name=names[0], tupleize_cols=False)

    def sizes(self) -> dict[str, str]:
        """Return the numbers of levels, relatives and gaps, in words."""
        sizes = {
            "Levels": ", ".join(f"{term} ({len(each)})" for term, each in self.members.items())
        }
        if self.relations:
            sizes["Relationships"] = ", ".join(
                f"{term} ({each.source} of {len(each.ids)})"
                for term, each in self.relations.items()
            )
        if not self.cells.complete:
            sizes["Missing values"] = f"{self.cells.n_gaps:g}"
        return sizes

    @property
    def _columns(self) -> list[str]:
        return _columns([self.coding, *self.slopes.values()])

    def _parts(self, X: Any, y: Any, sample_weight: Any) -> Parts[DesignRows]:
        for coding in (self.coding, *self.slopes.values()):
            coding.warn_if_not_repeatable()
        return _read(X, y, sample_weight, self.random, self._columns, self.missing)

    def read(self, X: Any, y: Any, sample_weight: Any = None) -> "Design":
        """Reduce further rows, whose random terms may have any levels."""
        parts = self._parts(X, y, sample_weight).map(partial(_with_slopes, self.slopes))
        labelled = reduce_design(self.coding, parts)
        return _arranged(
            labelled, self.coding, self.random, self.slopes, self.relations, self.missing
        )

    def read_rows(self, X: Table, y: Any) -> tuple[Array, Array, list[Array | None]]:
        """Return each row's predictors and responses, its levels, and its slopes' covariates."""
        (rows,) = self._parts(X, y, None).parts
        n = len(rows.responses[0])
        codes = np.column_stack([encode(each, name).codes for name, each in rows.factors.items()])
        predictors = self.coding.expand(self.coding.evaluate(rows.predictors), n)
        covariates = [self._covariates(term, rows.predictors, n) for term in self.members]
        return (
            np.hstack([predictors, *rows.responses]),
            self.random.codes(codes)[0],
            covariates,
        )

    def _covariates(self, term: str, columns: Columns, n_rows: int) -> Array | None:
        if (own := self.slopes.get(term)) is None:
            return None
        return _with_intercept(own, own.rows(columns, n_rows))

    def read_labels(self, y: Any) -> tuple[Array, dict[str, tuple[Array, Array | None]]]:
        """Return the predictors; and by term, the positions in `all_levels` and the covariates."""
        table = as_columns(y, "y")
        columns, n = _named_columns(table, self.random, self._columns), len(table)
        terms = {
            term: (self._find(term, columns), self._covariates(term, columns, n))
            for term in self.members
        }
        return self.coding.rows(columns, n), terms

    def _find(self, term: str, columns: Columns) -> Array:
        """Return the position of each row's level, or -1."""
        names = self.random.terms[term]
        encoded = [encode(columns[name], _column_subject(name)) for name in names]
        if term in self.relations:
            numbers, examples = combine_codes([each.codes for each in encoded])
            labels = _joined([each.levels[each.codes[examples]] for each in encoded])
            return np.asarray(
                id_keys(self.relations[term].ids).get_indexer(id_keys(labels))[numbers]
            )
        codes = []
        for name, (levels, own) in zip(names, encoded, strict=True):
            found = positions(levels, self.levels[name])
            if (found < 0).all() and (known := id_keys(self.levels[name])).is_unique:
                found = known.get_indexer(id_keys(levels))  # They were read as another type.
            codes.append(found[own])
        fitted = pd.MultiIndex.from_arrays(list(self.members[term].T))
        return np.asarray(fitted.get_indexer(pd.MultiIndex.from_arrays(codes)))


def _joined(columns: list[Array]) -> Array:
    return columns[0] if len(columns) == 1 else np.fromiter(zip(*columns, strict=True), object)


def _subject(term: str) -> str:
    return f"The term {quote(term)}"


def _column_subject(name: str) -> str:
    return f"Column {quote(name)} of y"


def _columns(users: list[Any]) -> list[str]:
    return list(dict.fromkeys(name for each in users for name in each.columns))


def _with_intercept(coding: Coding, covariates: Array) -> Array:
    return (
        np.column_stack([np.ones(len(covariates)), covariates]) if coding.intercept else covariates
    )


def _named_columns(table: Table, random: RandomTerms, predictors: list[str]) -> Columns:
    names, wanted = random.names_in(table), dict.fromkeys(random.factors + predictors)
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(f"y lacks the {listing('column', absent)}, used in fitting.")
    return columns_of(table, names, wanted)


def _read(
    X: Any, y: Any, weights: Any, random: RandomTerms, predictors: list[str], missing: str
) -> Parts[DesignRows]:
    def read(X: Table, y: Any, sample_weight: Any) -> DesignRows | None:
        table, (weights, kept) = companion(X, y, "y"), read_weights(sample_weight, X)
        if kept is not None and not kept.any():
            return None
        columns = _named_columns(select_rows(table, kept), random, predictors)
        return DesignRows(
            {name: columns[name] for name in predictors},
            response_blocks(select_rows(X, kept), "X", missing),
            {_column_subject(name): columns[name] for name in random.factors},
            weights,
        ).answered()

    return read_parts(read, X, y=y, sample_weight=weights)


def _with_slopes(slopes: dict[str, Coding], rows: DesignRows) -> DesignRows:
    """Add the covariates of the slopes, by term and position."""
    covariates: Columns = {}
    for term, coding in slopes.items():
        values = coding.expand(coding.evaluate(rows.predictors))
        covariates |= {(term, at): column for at, column in enumerate(values.T)}
    return rows._replace(covariates=covariates)


def read_design(
    X: Any, y: Any, responses: list[Any], terms: Any, fixed: Any, related: Any, missing: str
) -> Design:
    """Reduce the rows of a fit, whose `responses` have these labels."""
    kinds = header(y)
    random, plan, effects = read_terms(kinds, terms, fixed)
    check_columns(len(responses) + len(plan.columns))
    relations = _read_all_relations(related, list(random.terms))
    parts = _read(X, y, None, random, _columns([plan, *effects.values()]), missing)
    slopes = _learn_slopes(effects, parts)
    parts = parts.map(partial(_with_slopes, slopes))
    coding, labelled = code_and_reduce(plan, parts, kinds, random.columns, len(responses))
    design = _arranged(labelled, coding, random, slopes, relations, missing)
    check_observed(design.cells.observed, responses)
    return design


def _read_all_relations(related: Any, terms: list[str]) -> dict[str, Relations]:
    if related is None:
        return {}
    if not isinstance(related, Mapping):
        raise ValueError(f"relationships must be a dict by term, such as {{{terms[0]!r}: ...}}.")
    if unknown := [term for term in related if term not in terms]:
        raise ValueError(
            f"relationships refers to the {listing('term', unknown)}, but the model has the "
            f"random {listing('term', terms)}."
        )
    return {term: read_relations(given, term) for term, given in related.items()}


def _learn_slopes(effects: dict[str, Plan], parts: Parts[DesignRows]) -> dict[str, Coding]:
    slopes = {}
    for term, plan in effects.items():
        coding = learn_coding(plan, parts.map(attrgetter("predictors")))
        if coding.width:
            slopes[term] = coding
        elif not coding.intercept:
            raise ValueError(f"{_subject(term)} has no effect, not even an intercept.")
    return slopes


def _arranged(
    labelled: LabelledCells,
    coding: Coding,
    random: RandomTerms,
    slopes: dict[str, Coding],
    relations: dict[str, Relations],
    missing: str,
) -> Design:
    """Label the cells by their terms' levels, and give the terms covariates and relationships."""
    cells, keys = labelled.records(), list(labelled.levels)
    codes, members = random.codes(cells.codes)
    covariates: list[Array | None] = [None] * len(members)
    for term, own in slopes.items():
        columns = [(term, at) for at in range(own.width)]
        values = [labelled.levels[key][cells.codes[:, keys.index(key)]] for key in columns]
        covariates[list(members).index(term)] = _with_intercept(own, np.column_stack(values))
    if not slopes and cells.complete and not np.array_equal(codes, cells.codes):
        order = combine_codes(codes)[1]
        codes, cells = (
            codes[order],
            cells._replace(counts=cells.counts[order], means=cells.means[order]),
        )
    levels = {name: labelled.levels[_column_subject(name)] for name in random.factors}
    design = Design(cells, coding, random, levels, members, slopes, relations, missing)
    cells = cells._replace(codes=codes, covariates=tuple(covariates))
    return _related(design._replace(cells=cells))


def _related(design: Design) -> Design:
    """Give the cells the relationships among their levels."""
    cells, relations, matrices = design.cells, {}, dict.fromkeys(design.members)
    is_simple = len(matrices) == 1 and cells.complete and not design.slopes
    for term, given in design.relations.items():
        position, labels, sizes = list(matrices).index(term), design.labels(term), None
        n_effects = len(labels) * cells.n_effects[position] * cells.observed.shape[1]
        if n_effects > MAX_ORDER and not is_simple:
            sizes = np.bincount(cells.codes[:, position], cells.observed.sum(axis=1)[cells.pattern])
        relations[term], matrices[term] = given.among(labels, _subject(term), sizes)
    cells = cells._replace(relationships=tuple(matrices.values()))
    return design._replace(cells=cells, relations=relations)
