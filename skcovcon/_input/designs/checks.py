"""Random terms whose components the design cannot estimate."""

from itertools import combinations, compress

import numpy as np

from ..._core.linalg import Array, independent_columns
from ..._core.mixed.climb.restriction import Restriction
from ..._core.mixed.climb.search import ComponentMaximum
from ..._core.mixed.information import ConfoundedError, Information
from ..._core.mixed.likelihood.data import MixedData
from ..._core.mixed.likelihood.records import Records
from ..._core.reduction import Cells, level_sums, reduce_cells, tall_root
from ..alerts import listing, quote, warn
from ..labels import warn_of_lookalikes
from .design import INTERCEPT, Design

# A term lies in the span of the fixed effects if rounding can explain what they leave of it.
_UNEXPLAINED = 1e-9


def checked_design(design: Design, shorthand: bool) -> Design:
    """Refuse terms that cannot be estimated. A shorthand loses a last term that is the residual."""
    n_rows, (*others, last) = design.cells.counts.sum(), design.members
    for name, levels in design.levels.items():
        warn_of_lookalikes(levels, f"column {quote(name)}")
        if len(levels) == 1:
            raise ValueError(
                f"The factor {quote(name)} has only one level (one class) in {n_rows:g} samples, "
                "so its effect cannot be told from the mean. Drop it from the design."
            )
    if (
        shorthand
        and others
        and len(design.members[last]) == n_rows
        and last not in design.relations
    ):
        design = _without_last_term(design)
    matrices = [None if _is_identity(each) else each for each in design.cells.relationships]
    for position, (term, members) in enumerate(design.members.items()):
        if len(members) == n_rows and matrices[position] is None:
            unrelated = " and no two of them are related" if term in design.relations else ""
            raise ValueError(
                f"The term {quote(term)} has only singleton levels, one row each{unrelated}, so it "
                "cannot be told from the residual. Drop it, or add replicates or relationships."
            )
        if term in design.slopes:
            _check_slopes(design, position, term, related=matrices[position] is not None)
    for (first, one), (second, other) in combinations(enumerate(design.members), 2):
        if (
            len(design.members[one]) == len(design.members[other])
            and set(design.effects(one)) & set(design.effects(other))
            and _same_structure(design.cells.codes, matrices, first, second)
        ):
            raise ValueError(
                f"The terms {quote(one)} and {quote(other)} split the rows into the same "
                "partition, so their variances cannot be told apart. Drop one."
            )
    return design


def _without_last_term(design: Design) -> Design:
    *terms, last = design.random.terms
    for name in design.random.terms[last]:
        if design.levels[name].dtype.kind == "f" and (design.levels[name] % 1).any():
            warn(
                f"The column {quote(name)} is read as a factor with a level for each row, and "
                "so is left out. If it is a covariate, list it in fixed."
            )
    cells, parts = design.cells, list[tuple[Array, Cells]]()
    for pattern, (observed, within) in enumerate(zip(cells.observed, cells.within, strict=True)):
        own = cells.pattern == pattern
        merged = reduce_cells(cells.means[own], cells.codes[own, :-1], cells.counts[own], within)
        parts.append((observed, merged))
    return design._replace(
        cells=Records.join(parts, None, cells.relationships[:-1]),
        random=design.random._replace(terms={term: design.random.terms[term] for term in terms}),
        members={term: design.members[term] for term in terms},
    )


def _is_identity(matrix: Array | None) -> bool:
    """Say whether these relationships are none at all, but for their scale."""
    if matrix is None:
        return True
    return bool(not np.ptp(matrix.diagonal()) and np.count_nonzero(matrix) <= len(matrix))


def _same_structure(codes: Array, matrices: list[Array | None], first: int, second: int) -> bool:
    """Say whether two terms with equally many levels differ only in their numbering."""
    renumbered = np.empty(codes[:, first].max() + 1, dtype=int)
    renumbered[codes[:, first]] = codes[:, second]
    if not np.array_equal(renumbered[codes[:, first]], codes[:, second]):
        return False
    one, other = matrices[first], matrices[second]
    if one is None or other is None:
        return one is other
    other = other[np.ix_(renumbered, renumbered)]
    return bool(np.allclose(one / one.trace(), other / other.trace(), atol=0))


def _is_determined(values: Array, codes: Array) -> bool:
    """Say whether the cells of each level share their value."""
    examples = np.empty(codes.max() + 1)
    examples[codes] = values
    return bool(np.array_equal(examples[codes], values))


def _check_slopes(design: Design, position: int, term: str, *, related: bool) -> None:
    covariates = np.asarray(design.cells.covariates[position])
    codes, names = design.cells.codes[:, position], design.effects(term)
    constant = [
        name
        for name, values in zip(names, covariates.T, strict=True)
        if name != INTERCEPT and _is_determined(values, codes)
    ]
    # Relatives stand in for a level's other rows; and a lone indicator only picks out levels.
    is_indicator = len(names) == 1 and np.isin(covariates, (0, 1)).all()
    if constant and not related and not is_indicator:
        raise ValueError(
            f"In the term {quote(term)}, the {listing('covariate', constant)} never varies within "
            "a level, so no level has a slope of its own. Make it a fixed effect."
        )
    if len(kept := independent_columns(tall_root(covariates))) < len(names):
        raise ValueError(
            f"The effects of the term {quote(term)} are collinear: the others determine the "
            f"{listing('effect', list(np.delete(names, kept)))}. Drop it."
        )


def warn_if_confounded(
    data: MixedData,
    best: ComponentMaximum,
    terms: list[str],
    restricted: bool,
    restriction: Restriction | None = None,
) -> None:
    """Say if other values of some components would have the same likelihood as the `best`."""
    if not (best.may_be_flat and best.verdict.converged):
        return
    try:
        marks = Information(data, best.components, restricted, restriction).confounded()
    except ConfoundedError:  # The fit is too near a singular covariance to tell.
        return
    if marks.any():
        warn(
            "The design cannot tell apart the components of the "
            f"{listing('term', list(compress(terms, marks)))}, as when each level has a single "
            "value of a response, or no more rows than effects. The fit is one of many with the "
            "same likelihood, and has no standard errors. Simplify or constrain the model."
        )


def check_not_confounded(design: Design, basis: Array) -> None:
    """Refuse a random effect that the fixed ones, with this orthonormal basis, absorb."""
    cells = design.cells
    for position, (term, members) in enumerate(design.members.items()):
        if len(members) > basis.shape[1]:
            continue
        own, predictors = cells.covariates[position], cells.means[:, : len(basis)] @ basis
        for covariate in [np.ones(len(predictors))] if own is None else own.T:
            weights = cells.counts * covariate
            totals = level_sums(cells.codes[:, position], predictors, weights, len(members))
            if (totals**2).sum() > (1 - _UNEXPLAINED) * weights @ covariate:
                raise ValueError(
                    "The fixed effects determine the same partition as the random term "
                    f"{quote(term)}, which leaves nothing to estimate its variance from. Drop one "
                    "of the two."
                )
