"""An analysis-of-variance table as input."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..._core.linalg import Array, square_root
from ..._core.mixed.likelihood.strata import Strata
from ..alerts import quote
from ..moments import read_covariances
from ..table import Names
from .terms import RESIDUAL


def read_mean_squares(
    mean_squares: Any, dof: Any, expected: Any
) -> tuple[Strata, list[str], Names]:
    """Return the table as strata, with its terms, the residual last, and its variables."""
    tables = (mean_squares, dof, expected)
    if not all(isinstance(each, Mapping) for each in tables):
        raise ValueError("mean_squares, dof and expected must be dicts by term.")
    if not set(mean_squares) == set(dof) == set(expected) or RESIDUAL not in dof or len(dof) < 2:
        raise ValueError(
            f"mean_squares, dof and expected must have the same terms, {RESIDUAL!r} and at least "
            f"one more, but have {list(mean_squares)}, {list(dof)} and {list(expected)}."
        )
    terms = [*(term for term in mean_squares if term != RESIDUAL), RESIDUAL]
    matrices, names = read_covariances(
        {f"The mean square of {quote(t)}": mean_squares[t] for t in terms}
    )
    for term in terms:
        if not isinstance(dof[term], Real) or not 0 < dof[term] < np.inf:
            raise ValueError(f"The dof of {quote(term)} must be positive, not {dof[term]!r}.")
    loadings = np.array([_expectation(term, expected[term], terms) for term in terms])
    if np.linalg.matrix_rank(loadings / loadings.max(axis=0)) < len(terms):
        raise ValueError("The expected mean squares cannot tell the components apart.")
    if loadings[-1, :-1].any():
        raise ValueError(f"The expected mean square of {RESIDUAL!r} can hold no other term.")
    weights, p = np.array([dof[term] for term in terms], dtype=float), matrices.shape[-1]
    roots = np.zeros((len(terms), 1 + p, 1 + p))
    roots[:, 1:, 1:] = square_root(weights[:, None, None] * matrices).mT
    # The grand mean takes one more row. REML removes it, so any stratum can hold it.
    weights[0] += 1
    roots[0, 0, 0] = np.sqrt(weights.sum())
    return Strata(loadings, weights, roots, 1), terms, names


def _expectation(term: str, coefficients: Any, terms: list[str]) -> Array:
    subject = f"The expected mean square of {quote(term)}"
    if not isinstance(coefficients, Mapping) or not set(coefficients) <= set(terms):
        raise ValueError(f"{subject} must be a dict over the terms {terms}, not {coefficients!r}.")
    row = np.array([coefficients.get(each, 0.0) for each in terms], dtype=float)
    if not (np.isfinite(row) & (row >= 0)).all() or row[terms.index(term)] <= 0 or row[-1] <= 0:
        raise ValueError(
            f"{subject} needs positive coefficients for {quote(term)} and {RESIDUAL!r}, and no "
            f"negative one, but has {dict(coefficients)}."
        )
    return row
