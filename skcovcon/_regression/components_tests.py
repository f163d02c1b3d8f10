"""The test that a variance component is zero."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._core.linalg import Array
from .._core.mixed.anova import Anova
from .._core.mixed.components import ComponentFit, exact_table, fit_components
from .._core.mixed.data import MixedData, expected_squares
from .._core.mixed.elimination import Elimination, Solution, arrange
from .._core.mixed.strata import Strata
from .._core.outcome import Stopping
from .._core.reduction import Cells, reduce_cells
from .._core.sampling import draw_scatter, match_covariance
from .._inference.calibration import KnownLaw
from .._inference.resampling import Simulator, in_stacks, one_by_one, require_convergence


class ComponentTest:
    """The likelihood ratio for one `term` of data with orthonormal predictors."""

    def __init__(self, data: MixedData, term: int, restricted: bool, stopping: Stopping) -> None:
        self._data, self._term = data, term
        self._restricted, self._stopping = restricted, stopping
        self._null = self._fit(data.without(term), None)
        self.statistic = self._null.deviance - self._fit(data, None).deviance
        self._components = np.insert(self._null.components, term, 0.0, axis=0)

    def _fit(self, data: MixedData, start: Array | None) -> ComponentFit:
        stopping = self._stopping if start is None else self._stopping.for_draws()
        fit = fit_components(data, self._restricted, stopping, start)
        require_convergence(fit.verdict)
        return fit

    def _refitted(self, data: MixedData) -> float:
        null = self._fit(data.without(self._term), self._null.components)
        return (
            null.deviance
            - self._fit(data, np.insert(null.components, self._term, 0.0, axis=0)).deviance
        )

    def exact(self) -> Callable[[], KnownLaw] | str:
        """Return the F test, or the reason why there is none."""
        table = exact_table(self._data, restricted=True)
        if self._components.shape[-1] > 1:
            return "the F test needs a single response"
        if table is None or not table.solvable or not isinstance(self._data, Strata):
            return "the F test needs a balanced design"
        pair = table.pair(self._term)
        if pair is None:
            return "no single mean square is a denominator for this term"
        dof = table.weights[list(pair)]
        smaller, larger = (table.membership @ self._data.separation.residual.ravel())[
            list(pair)
        ] / dof
        detail = f"F = {larger / smaller:.4f} on {dof[1]:g} and {dof[0]:g} df"
        return lambda: KnownLaw(special.fdtrc(dof[1], dof[0], larger / smaller), detail)

    def bootstrap(self) -> Simulator:
        """Draw from the fitted null: stacks of mean squares, if they are sufficient."""
        data, components = self._data, self._components
        full = exact_table(data, self._restricted)
        if full is not None and isinstance(data, Strata):
            null = Anova(
                np.delete(data.loadings, self._term, axis=1), data.weights(self._restricted)
            )
            if full.ordered and null.ordered:
                return self._stacked(data, null, full)
        return one_by_one(lambda generator: self._refitted(data.draw(generator, components)))

    def _stacked(self, data: Strata, null: Anova, full: Anova) -> Simulator:
        squares, dof = expected_squares(data.loadings, self._components), data.weights(True)

        def statistic(scatter: Array) -> Array:
            first, second = (table.fit(scatter, True, self._stopping) for table in (null, full))
            require_convergence(first.verdict, second.verdict)
            return np.asarray(first.deviance - second.deviance)

        return in_stacks(
            lambda generator, count: draw_scatter(generator, squares, dof, (count,)),
            statistic,
            squares.size,
        )

    def robust(self, rows: Array, codes: Array) -> Simulator:
        """Resample the null's predicted effects and residuals, each rescaled to its component.

        `rows` holds the orthonormal predictors and the responses, and `codes` the levels.
        """
        r, null = self._data.n_fixed, self._null
        others = np.delete(codes, self._term, axis=1)
        residuals = rows[:, r:] - rows[:, :r] @ null.coef
        pools = []
        if others.shape[1]:
            cells: Cells = reduce_cells(residuals, others)
            solution = Solution(Elimination(cells, 0), null.components, False)
            pools = [solution.effects(term) for term in range(others.shape[1])]
        residuals = residuals - sum(
            pool[column] for pool, column in zip(pools, others.T, strict=True)
        )
        pools = [pool - pool.mean(axis=0) for pool in (*pools, residuals)]
        pools = [
            match_covariance(pool, pool.T @ pool / len(pool), component)
            for pool, component in zip(pools, null.components, strict=True)
        ]
        levels = [*others.T, np.arange(len(rows))]

        def statistic(generator: np.random.Generator) -> float:
            effects = [
                generator.choice(pool, len(pool))[at]
                for pool, at in zip(pools, levels, strict=True)
            ]
            cells = reduce_cells(np.hstack([rows[:, :r], sum(effects)]), codes)
            return self._refitted(arrange(cells, r))

        return one_by_one(statistic)
