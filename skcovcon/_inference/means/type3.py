"""Type III hypotheses, which do not depend on how the factors are coded.

They are defined on the *effects*: a parameter for every level of every term. A term's hypothesis
is estimable, involves only that term and those that contain it, and is orthogonal to their
hypotheses. With no empty cell, it compares means that weight the other factors' levels equally.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import orth

from ..._core.linalg import Array, independent_columns
from ..._input.predictors.coding import Coding, interact
from .model import NEGLIGIBLE, MeanModel


def type3_hypotheses(model: MeanModel) -> dict[Any, list[Array]]:
    """Return for each term, and in it each response, the (df, r) combinations to test."""
    coding = model.coding
    hypotheses: dict[Any, list[Array]] = {term: [] for term in coding.terms}
    for covariates, terms in _by_covariates(coding).items():
        columns = np.concatenate([coding.spans[term] for term in terms])
        has_intercept = coding.intercept and not covariates
        if coding.intercept:
            columns = np.append(0, columns + 1) if has_intercept else columns + 1
        effects = _effects(coding, terms, has_intercept)
        for response, aliases in enumerate(model.scaled_aliases):
            if response and np.array_equal(aliases, model.scaled_aliases[response - 1]):
                for term in terms:
                    hypotheses[term].append(hypotheses[term][-1])
                continue
            estimable = _estimable(aliases[columns], model.predictors[response].sizes[columns])
            for term in terms:
                own = _hypothesis(frozenset(coding.terms[term].variables), effects, estimable)
                rows = np.zeros((len(own), len(aliases)))
                rows[:, columns] = own
                hypotheses[term].append(rows)
    return hypotheses


def _by_covariates(coding: Coding) -> dict[frozenset[Any], list[Any]]:
    """Group the terms by their covariates; a term contains only others of its group."""
    groups = defaultdict(list)
    for name, term in coding.terms.items():
        covariates = (each for each in term.variables if coding.variables[each].levels is None)
        groups[frozenset(covariates)].append(name)
    return groups


def _effects(coding: Coding, terms: Sequence[Any], intercept: bool) -> dict[frozenset[Any], Array]:
    """Return, by each term's variables, the columns of its effects in terms of the coded ones.

    Both are multilinear in the weights on each factor's levels, so generic weights relate them.
    """
    generator = np.random.default_rng(0)
    count = 2 * sum(coding.widths[term] for term in terms) + 10
    values, full = {}, {}
    for name in dict.fromkeys(each for term in terms for each in coding.terms[term].variables):
        variable = coding.variables[name]
        draws = generator.standard_normal((count, variable.size(reduced=False)))
        if variable.levels is not None:
            draws += (1 - draws.sum(axis=1, keepdims=True)) / draws.shape[1]
        values[name] = full[name] = draws
        if variable.contrasts is not None:  # They may span less than all the levels.
            spanned = orth(np.column_stack([np.ones(draws.shape[1]), variable.contrasts]))
            full[name] = draws @ spanned @ spanned.T
    ones = np.ones((count, 1))
    blocks: dict[frozenset[Any], Array] = {frozenset(): ones} if intercept else {}
    coded = np.hstack([*blocks.values(), *coding.blocks(values, terms)])
    for term in terms:
        block = ones
        for name in coding.terms[term].variables:
            block = interact(block, full[name])
        blocks[frozenset(coding.terms[term].variables)] = block
    inverse = np.linalg.pinv(coded)
    return {variables: inverse @ block for variables, block in blocks.items()}


def _estimable(scaled_aliases: Array, sizes: Array) -> Array:
    """Return an orthonormal basis, as rows, of the estimable combinations of some coefficients."""
    if not scaled_aliases.size:
        return np.eye(len(sizes))
    vectors, lengths, _ = np.linalg.svd(scaled_aliases, full_matrices=False)
    unseen = vectors[:, lengths > NEGLIGIBLE] / sizes[:, None]
    return np.asarray(np.linalg.qr(unseen, mode="complete")[0][:, unseen.shape[1] :].T)


def _split(rows: Array, effects: Array) -> tuple[Array, Array]:
    """Split the span of orthonormal rows into what involves some effects, and what does not."""
    involved = rows @ effects
    squares, vectors = np.linalg.eigh(involved @ involved.T)
    live = squares > NEGLIGIBLE**2 * (effects**2).sum()
    return vectors[:, live].T @ rows, vectors[:, ~live].T @ rows


def _hypothesis(
    term: frozenset[Any], effects: dict[frozenset[Any], Array], estimable: Array
) -> Array:
    others = [each for variables, each in effects.items() if not term <= variables]
    allowed = _split(estimable, np.hstack(others))[1] if others else estimable
    rows, containing = _split(allowed, effects[term])
    if len(containing) and len(rows):
        related = np.hstack([each for variables, each in effects.items() if term <= variables])
        weights = np.linalg.lstsq((containing @ related).T, (rows @ related).T)[0]
        rows = rows - weights.T @ containing
    if not len(rows):
        return rows
    # Satterthwaite's df depend on the basis. As in SAS, it is differences from the reference.
    own = (rows @ effects[term])[:, ::-1]
    own[:, np.linalg.norm(own, axis=0) < NEGLIGIBLE * np.linalg.norm(own)] = 0.0
    return np.asarray(np.linalg.solve(own[:, independent_columns(own)], rows))
