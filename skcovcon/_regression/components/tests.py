"""Likelihood ratio tests between nested models of variance components."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._core.linalg import Array
from ..._core.mixed.boundary import ChiBarSquare
from ..._core.mixed.climb.restriction import Restriction
from ..._core.mixed.climb.search import ComponentMaximum
from ..._core.mixed.components import exact_table, fit_components, known_maximum
from ..._core.mixed.information import ConfoundedError
from ..._core.mixed.likelihood.data import MixedData
from ..._core.mixed.likelihood.records import Records, pivoted_factor
from ..._core.mixed.likelihood.strata import Strata
from ..._core.mixed.likelihood.unbalanced import Unbalanced, reduced
from ..._core.mixed.prediction import Prediction
from ..._core.outcome import Stopping
from ..._core.sampling import match_covariance
from ..._inference.calibration import KnownLaw
from ..._inference.resampling import Simulator, in_stacks, require_convergence
from .nesting import Nesting


def levels_for_chibar(order: int, restricted: bool) -> int:
    """Return the effective levels from which chi-bar-square is accurate for a component.

    With fewer it is conservative. ML shrinks each variance by about one level's worth, so it
    needs many more. The calibration study runs its designs at this size.
    """
    return max(40, 30 * (order - 1)) if restricted else 75 * order


class ComponentTest:
    """The likelihood ratio of a `nesting`, for data with orthonormal predictors.

    The null's components may have been `fitted` already.
    """

    def __init__(
        self,
        data: MixedData,
        nesting: Nesting,
        restricted: bool,
        stopping: Stopping,
        fitted: Array | None = None,
    ) -> None:
        self._data, self._nesting = data, nesting
        self._restricted, self._stopping = restricted, stopping
        self._kept = np.repeat(nesting.effects, data.n_responses, axis=1) & data.entries.used
        smaller = data.keeping(nesting.effects)
        if fitted is None:
            self.null = fit_components(smaller, restricted, stopping, None, nesting.null)
            require_convergence(self.null.verdict)
        else:
            self.null = known_maximum(smaller, restricted, fitted)

    def _embedded(self, components: Array) -> Array:
        """Return the null's components as those of the larger model."""
        full = np.zeros((*components.shape[:-3], *self._data.entries.shape))
        for own, term in enumerate(np.flatnonzero(self._kept.any(axis=1))):
            at = np.flatnonzero(self._kept[term])
            full[..., term, at[:, None], at] = components[..., own, : len(at), : len(at)]
        return full

    def _refit(
        self, data: MixedData, start: Array, restriction: Restriction | None
    ) -> ComponentMaximum:
        best = fit_components(
            data, self._restricted, self._stopping.for_draws(), start, restriction
        )
        require_convergence(best.verdict)
        return best

    def _refitted(self, data: MixedData) -> Array:
        """Return the statistics of a stack of draws."""
        effects, smaller, larger = self._nesting
        null = self._refit(data.keeping(effects), self.null.components, smaller)
        return np.asarray(
            null.deviance - self._refit(data, self._embedded(null.components), larger).deviance
        )

    def exact(self) -> Callable[[], KnownLaw] | str:
        """Return the F test, or the reason why there is none."""
        data, (effects, *restrictions) = self._data, self._nesting
        table, dropped = exact_table(data, restricted=True), np.flatnonzero(~effects.any(axis=1))
        if data.n_responses > 1:
            return "the F test needs a single response"
        if table is None or not table.solvable or not isinstance(data, Strata):
            return "the F test needs a balanced design"
        if len(dropped) != 1 or any(restrictions):
            return "the F test is of one term, without constraints"
        pair = table.pair(int(dropped[0]))
        if pair is None:
            return "no single mean square is a denominator for this term"
        dof = table.weights[list(pair)]
        smaller, larger = (table.membership @ data.separation.residual.ravel())[list(pair)] / dof
        detail = f"F = {larger / smaller:.4f} on {dof[1]:g} and {dof[0]:g} df"
        return lambda: KnownLaw(special.fdtrc(dof[1], dof[0], larger / smaller), detail)

    @property
    def on_boundary(self) -> bool:
        """Whether the null sets some variance to zero."""
        return bool((self._kept != self._data.entries.used).any())

    def size(self) -> tuple[float, int]:
        """Return the fewest levels and the largest order of the terms that the null restricts."""
        data, (effects, null, _) = self._data, self._nesting
        terms = np.flatnonzero(effects.any(axis=1))[list(null.by_term) if null else slice(None)]
        return float((data.dof @ (data.loadings > 0))[terms].min()), int(
            data.entries.orders[terms].max()
        )

    def chibar(self, statistic: float) -> Callable[[], KnownLaw] | None:
        """Return the large-sample law, if the tested effects have enough levels for it."""
        data, dropped = self._data, self._data.entries.used & ~self._kept
        order, terms = int(dropped.sum(axis=1).max()), dropped.any(axis=1)
        needed = levels_for_chibar(order, self._restricted)
        if (
            not order
            or any(self._nesting[1:])
            or data.unidentified.any()
            or self.null.verdict.rivals
        ):
            return None
        if (data.dof @ (data.loadings > 0))[terms].min() < needed:
            return None
        try:
            law = ChiBarSquare(
                data, self._embedded(self.null.components), dropped, self._restricted
            )
        except ConfoundedError:  # The bootstrap needs no information.
            return None
        if law.dof < needed:
            return None
        return lambda: KnownLaw(law.tail(statistic), law.detail, law.draw)

    def bootstrap(self) -> Simulator:
        """Draw from the fitted null."""
        data, components = self._data, self._embedded(self.null.components)
        return in_stacks(
            lambda generator, count: data.draw(generator, components, count),
            self._refitted,
            data.size,
        )

    def robust(self, rows: Records) -> Simulator:
        """Resample the null's predicted effects and residuals, each rescaled to its component.

        `rows` has a cell for each row, with the orthonormal predictors.
        """
        r, p, components = self._data.n_fixed, self._data.n_responses, self.null.components
        residuals = rows.means[:, r:] - rows.means[:, :r] @ self.null.coef
        kept = rows.keeping(self._nesting.effects)
        null = Unbalanced(kept.transformed(np.vstack([-self.null.coef, np.eye(p)])), 0)
        factors = [None if each is None else pivoted_factor(each) for each in kept.relationships]
        pools = []
        for term, factor in enumerate(factors):
            effects = Prediction.of(null, components, term).effects()
            residuals -= kept.spread(term, effects)
            # Related effects are resampled as the independent ones that they are made of.
            effects = effects if factor is None else np.linalg.lstsq(factor, effects)[0]
            pools.append(
                _rescaled(effects, components[term, : effects.shape[1], : effects.shape[1]])
            )
        patterns = [
            (np.flatnonzero(rows.pattern == at), np.flatnonzero(seen))
            for at, seen in enumerate(rows.observed)
        ]
        errors = [
            _rescaled(residuals[np.ix_(at, seen)], components[-1][np.ix_(seen, seen)])
            for at, seen in patterns
        ]

        def draw(generator: np.random.Generator, count: int) -> MixedData:
            means = np.zeros((count, *rows.means.shape))
            means[..., :r] = rows.means[:, :r]
            for (at, seen), pool in zip(patterns, errors, strict=True):
                means[:, at[:, None], r + seen] = generator.choice(pool, (count, len(at)))
            for term, (pool, factor) in enumerate(zip(pools, factors, strict=True)):
                effects = generator.choice(
                    pool, (count, null.layout.n_levels[term] if factor is None else factor.shape[1])
                )
                means[..., r:] += kept.spread(term, effects if factor is None else factor @ effects)
            return reduced(rows.with_columns(means, np.zeros((count, *rows.within.shape))), r)

        return in_stacks(draw, self._refitted, rows.means.size)


def _rescaled(pool: Array, covariance: Array) -> Array:
    """Centre a pool of effects, and give it a covariance."""
    # One that centring would leave singular is joined by its mirror image instead.
    pool = pool - pool.mean(axis=0) if len(pool) > pool.shape[1] else np.vstack([pool, -pool])
    return match_covariance(pool, pool.T @ pool / len(pool), covariance)
