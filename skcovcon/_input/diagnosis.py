"""Why a likelihood has no maximum, in terms of the user's columns and groups."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from .._core.gaussian import Sample
from .._core.linalg import RANK_TOLERANCE, Array, correlation, diagonal, is_negligible
from .._core.mixed.regression import Regression
from .alerts import marked_columns, quote, warn

# A residual sum of squares below this share of the total is only rounding error.
ROUNDING = 1e-20
# A column takes part in a collinearity if its weight in that unit vector exceeds what the
# rank rule leaves uncertain, with a margin.
_LEAST_WEIGHT = 100 * RANK_TOLERANCE**0.5


def singularity(scatter: Array, dof: float, columns: Sequence[Any], where: str = "") -> str | None:
    """Say why a scatter matrix is singular and what to do, or give None if it is not."""
    values, vectors = np.linalg.eigh(correlation(scatter))
    if not is_negligible(values)[0]:
        return None
    constant = scatter.diagonal() <= 0
    if constant.any() and dof >= 1:
        verb = "is" if constant.sum() == 1 else "are"
        return f"{marked_columns(columns, constant)} {verb} constant{where}. Drop what is constant"
    if dof < len(scatter):
        return _too_few_rows(dof, len(scatter), where)
    involved = np.abs(vectors[:, is_negligible(values)]).max(axis=1) > _LEAST_WEIGHT
    return f"{marked_columns(columns, involved)} are collinear{where}. Drop one of them"


def _too_few_rows(dof: float, n_columns: int, where: str) -> str:
    single = " (one sample leaves none)" if dof == 0 else ""
    return (
        f"there are too few rows{where}: the degrees of freedom are {dof:g}{single} for "
        f"n_features={n_columns}. Add rows, drop columns, or choose a simpler model"
    )


def check_enough_rows(dof: float, n_responses: int, where: str = "") -> None:
    """Refuse a wide table before any work that grows with the cube of its width."""
    if 0 < dof < n_responses:
        raise no_maximum(_too_few_rows(dof, n_responses, where))


def sample_singularity(
    sample: Sample, columns: Sequence[Any], classes: Array | None, among: Array | None = None
) -> str:
    """Say what makes a sample singular, overall or in one of its groups (of those `among`)."""
    scatter = sample.by_group(sample.spread(sample.available_means()))
    dof = sample.by_group(sample.dof) if sample.complete else sample.by_group(sample.counts) - 1
    candidates = [(scatter.sum(axis=0), dof.sum(), "" if classes is None else " within the groups")]
    if classes is not None:
        # A constant column defeats more models than a small group does, so it comes first.
        varying = diagonal(scatter).all(axis=1) | (dof < 1)
        groups = np.lexsort((dof, varying)) if among is None else among
        each = [(scatter[g], dof[g], f" in group {quote(classes[g])}") for g in groups]
        candidates = candidates + each if dof.sum() >= len(columns) and len(dof) > 1 else each
    reasons = (singularity(matrix, count, columns, where) for matrix, count, where in candidates)
    fallback = "the rows that have all the columns are too few or collinear. Drop a column"
    return next((each for each in reasons if each), fallback)


def no_maximum(reason: str) -> ValueError:
    """Return the error for a likelihood that is unbounded."""
    return ValueError(f"The likelihood has no maximum, because {reason}.")


def unexplained(
    regression: Regression[Any], scatter: Array, dof: float, columns: Sequence[Any], where: str
) -> str | None:
    """Apply `singularity` to what a model leaves of the responses."""
    real = scatter.diagonal() > ROUNDING * regression.total_scatter().diagonal()
    return singularity(scatter * np.outer(real, real), dof, columns, where)


def check_components_exist(regression: Regression[Any], columns: Sequence[Any]) -> None:
    """Refuse responses that leave the residual covariance singular."""
    data = regression.data
    stages = [
        (regression.total_scatter(), data.n_rows - 1, ""),
        (regression.residual_scatter(), data.n_rows - regression.rank, " given the fixed effects"),
    ]
    if (pure := data.pure_error()) is not None:
        stages.append((pure[0], pure[1], " within the levels of the design"))
    for scatter, dof, where in stages:
        if reason := unexplained(regression, scatter, dof, columns, where):
            raise no_maximum(reason)


def warn_if_collinear(regression: Regression[Any], names: Sequence[Any], what: str) -> None:
    """Say that the coefficients of the predictors `names` are not unique."""
    if regression.rank < regression.raw.n_fixed:
        redundant = ~regression.basis.independent[regression.raw.n_fixed - len(names) :]
        warn_of_redundant(names, redundant, what)


def warn_of_redundant(names: Sequence[Any], redundant: Array, what: str) -> None:
    """Say that the other predictors determine those that are marked."""
    crossed = all(":" in str(name) for name in compress(names, redundant))
    cause = ", as when an interaction has an empty cell" if crossed else ""
    warn(
        f"The {what} are collinear or constant: the others determine the "
        f"{marked_columns(names, redundant)}{cause}. The coefficients are the solution of "
        "minimum norm, and degrees of freedom follow the rank."
    )


def warn_of_gaps(regression: Regression[Any], terms: Sequence[str], columns: Sequence[Any]) -> None:
    """Say which covariances and coefficients the missing responses leave without any data."""
    if regression.data.complete:
        return
    p = regression.n_responses
    for term, marks in zip(terms, regression.data.unidentified, strict=True):
        if len(pairs := np.argwhere(np.triu(marks[:p, :p]))):
            first, second = (quote(columns[each]) for each in pairs[0])
            others = f" (and {len(pairs) - 1} more pairs)" if len(pairs) > 1 else ""
            where = "on the same row" if term == terms[-1] else "at the same or related levels"
            warn(
                f"The responses {first} and {second}{others} are never measured {where}, so they "
                f"have no {term} covariance to estimate. It is set so that their partial "
                "covariance is zero, and counts as no parameter."
            )
    if len(regression.blind_directions):
        affected = marked_columns(columns, np.abs(regression.blind_directions).sum(axis=(0, 1)) > 0)
        warn(
            f"The predictors are collinear or constant in the rows that have the {affected}, as "
            "when a level has no value of it. Those coefficients are not unique, and degrees of "
            "freedom follow the rank."
        )
