"""Kenward and Roger's and Satterthwaite's approximations, on arrays.

Both need only ``Phi``, the covariance of the coefficients, as a function of the entries of the
rows' covariance. The symbols are those of docs/contrasts.md.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.linalg import Array, Cholesky, diagonal

# The step of the central differences, in standard errors. It leaves a relative error of 1e-5
# at most, and none in a balanced design, where Phi is linear.
_STEP = 0.01
# A step that changes a variance by more than this share is not small, and is shortened.
_SMALL_CHANGE = 0.03
_SHORTENINGS = 12
# One call of the function returns at most about this many entries.
_STACK_ENTRIES = 2_000_000
# Ratios that agree to this are equal but for the error of the differences.
_SAME_RATIO = 1e-6
# Fewer come from a variance on its boundary, and give quantiles such as 1e149.
_LEAST_DOF = 1.0


class FTest(NamedTuple):
    """An F statistic with its denominator degrees of freedom."""

    statistic: float
    denominator_df: float


@dataclass(frozen=True)
class CoefficientCovariance:
    """The covariance of n coefficients, which depends on estimated `entries` of any shape.

    `function` maps a stack of entries to (b, n, n), and gives NaN for invalid ones. The
    `directions` (m, ...) are independent changes of the entries, whose squares sum to the
    entries' covariance.
    """

    function: Callable[[Array], Array]
    entries: Array
    directions: Array

    @cached_property
    def matrix(self) -> Array:
        """``Phi`` at the estimate."""
        return np.asarray(self.function(self.entries[None])[0])

    def _derivatives(self) -> Iterator[tuple[Array, Array]]:
        """Yield, for a few directions at a time, Phi's slopes and the sum of its curvatures."""
        size = max(_STACK_ENTRIES // (2 * self.matrix.size + 1), 1)
        for start in range(0, len(self.directions), size):
            ahead, behind, steps = self._changes(self.directions[start : start + size])
            yield (ahead - behind) / (2 * steps), ((ahead + behind) / steps**2).sum(axis=0)

    def _changes(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return the changes of Phi a small step ahead and behind, and those steps."""
        steps, variances = np.full(len(directions), _STEP), diagonal(self.matrix)
        allowed = _SMALL_CHANGE * np.where(variances > 0, variances, np.inf)
        for _ in range(_SHORTENINGS):
            moves = (directions.T * steps).T
            changes = self.function(self.entries + np.concatenate([moves, -moves])) - self.matrix
            changes = changes.reshape(2, len(steps), *self.matrix.shape)
            small = (np.abs(diagonal(changes)) <= allowed).all(axis=(0, 2))
            if small.all():
                return changes[0], changes[1], steps[:, None, None]
            steps = np.where(small, steps, steps / 4)
        raise ValueError("The data say too little about the covariance for degrees of freedom.")

    def t_errors(self, rows: Array, adjusted: bool = True) -> tuple[Array, Array]:
        """Return the standard errors and degrees of freedom of combinations (k, n).

        The errors are Kenward and Roger's if `adjusted`. The degrees of freedom are the same
        in both methods, and infinite for a variance that is known.
        """

        def variances(matrices: Array) -> Array:
            return np.asarray(np.einsum("...ij,ij->...i", rows @ matrices, rows))

        plain = variances(self.matrix)
        units = np.where(plain > 0, plain, np.inf)
        relative_variance, bias = np.zeros((2, len(rows)))
        for slopes, curvature in self._derivatives():
            relative_variance += ((variances(slopes) / units) ** 2).sum(axis=0)
            bias += variances(curvature)
        with np.errstate(divide="ignore"):
            dof = np.maximum(2 / relative_variance, _LEAST_DOF)
        return np.sqrt(np.maximum(plain - bias if adjusted else plain, 0)), dof

    def kenward_roger(self, hypotheses: Sequence[tuple[Array, Array]]) -> list[FTest]:
        """Test hypotheses, each as independent combinations (l, n) and their estimates (l,)."""
        whiteners = [Cholesky(rows @ self.matrix @ rows.T).whitener for rows, _ in hypotheses]
        whitened = [each @ rows for each, (rows, _) in zip(whiteners, hypotheses, strict=True)]
        a1, a2 = np.zeros((2, len(hypotheses)))
        adjusted = self.matrix.copy()
        for slopes, curvature in self._derivatives():
            adjusted -= curvature
            for index, rows in enumerate(whitened):
                relative = rows @ slopes @ rows.T
                a1[index] += (diagonal(relative).sum(axis=1) ** 2).sum()
                a2[index] += (relative**2).sum()
        tests = []
        for index, rows in enumerate(whitened):
            values = whiteners[index] @ hypotheses[index][1]
            wald = values @ np.linalg.solve(rows @ adjusted @ rows.T, values)
            scale, dof = _match_moments(len(rows), a1[index], a2[index])
            tests.append(FTest(scale * wald / len(rows), dof))
        return tests

    def satterthwaite(self, hypotheses: Sequence[tuple[Array, Array]]) -> list[FTest]:
        """As `kenward_roger`, by Fai and Cornelius's sum of independent squared t statistics."""
        parts, statistics = [], []
        for rows, values in hypotheses:
            covariance = rows @ self.matrix @ rows.T
            parts.append(np.linalg.eigh(covariance)[1].T @ rows)
            statistics.append(((Cholesky(covariance).whitener @ values) ** 2).mean())
        if not parts:
            return []
        dof = self.t_errors(np.vstack(parts), adjusted=False)[1]
        split = np.split(dof, np.cumsum([len(each) for each in parts[:-1]], dtype=int))
        return [FTest(f, _match_mean(each)) for f, each in zip(statistics, split, strict=True)]


def _match_moments(rank: int, a1: float, a2: float) -> tuple[float, float]:
    """Return Kenward and Roger's scale and degrees of freedom; NaN if no F law fits."""
    if a2 == 0:
        return 1.0, np.inf
    # The two laws that are exact. The general formulas equal them, but are 0 / 0 at 2 df.
    if abs(a1 - rank * a2) <= _SAME_RATIO * a1:  # An analysis of variance.
        return 1.0, 2 * rank / a2
    if abs((rank + 1) * a1 - 2 * a2) <= _SAME_RATIO * a2:  # Hotelling's T squared.
        error_dof = rank * (rank + 1) / a2
        dof = error_dof - rank + 1
        return (dof / error_dof, dof) if dof > 0 else (np.nan, np.nan)
    b = (a1 + 6 * a2) / (2 * rank)
    g = ((rank + 1) * a1 - (rank + 4) * a2) / ((rank + 2) * a2)
    c1, c2, c3 = np.array([g, rank - g, rank + 2 - g]) / (3 * rank + 2 * (1 - g))
    inverse_mean = 1 - a2 / rank
    rho = (inverse_mean / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / rank
    dof = 4 + (rank + 2) / (rank * rho - 1)
    scale = inverse_mean * dof / (dof - 2)
    return (scale, dof) if dof > 0 and scale > 0 else (np.nan, np.nan)


def _match_mean(dof: Array) -> float:
    """Return the denominator df of the F law that has the mean of squared t statistics."""
    if dof.min() <= 2:  # There is no mean, and the heaviest tail rules.
        return float(dof.min())
    excess = (2 / (dof - 2)).mean()
    return float(2 + 2 / excess) if excess else np.inf
