"""Tests of coefficients, and cluster-robust errors, under block-exchangeable errors."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..._core.linalg import Array
from ..._core.mixed.climb.objective import evaluate
from ..._core.mixed.climb.search import ComponentMaximum
from ..._core.mixed.components import exact_table, fit_components
from ..._core.mixed.exchangeable import ClusterResiduals, ExchangeableMaximum, fit_exchangeable
from ..._core.mixed.likelihood.data import MixedData, wald_form, with_predictors
from ..._core.mixed.likelihood.records import Records
from ..._core.mixed.likelihood.strata import Strata
from ..._core.mixed.likelihood.unbalanced import reduced
from ..._core.outcome import Stopping
from ..._core.reduction import level_sums
from ..._inference.calibration import KnownLaw
from ..._inference.exact.gamma import GammaLaw, Wilks
from ..._inference.resampling import Simulator, in_stacks, require_convergence


class CoefficientTest:
    """The hypothesis that the orthonormal predictors `kept` suffice, without those `tested`.

    The likelihood ratio and the score use maximum likelihood whatever the `method`, since
    restricted likelihoods of different mean models cannot be compared.
    """

    def __init__(
        self,
        data: MixedData,
        kept: Array,
        tested: Array,
        method: str,
        statistic: str,
        stopping: Stopping,
    ) -> None:
        self._data, self._kept, self._tested = data, kept, tested
        self._method, self._statistic, self._stopping = method, statistic, stopping
        self._reduced = with_predictors(data, kept)

    def _fit(self, data: MixedData, method: str, start: Array | None = None) -> ExchangeableMaximum:
        stopping = self._stopping if start is None else self._stopping.for_draws()
        result = fit_exchangeable(data, method, stopping, start)
        require_convergence(result.fit.verdict)
        return result

    def statistic(self, data: MixedData | None = None, start: Array | None = None) -> Array:
        """Return the statistic of the observed data, or of a stack of others from a warm start."""
        data = self._data if data is None else data
        if self._statistic == "wald":
            fit = self._fit(data, self._method, start).fit
            return np.where(
                np.isnan(fit.deviance),
                np.nan,
                wald_form(fit.coef, fit.coef_covariance, self._tested),
            )
        smaller = with_predictors(data, self._kept)
        null, null_bounded = self._fit(smaller, "ml", start)
        if self._statistic == "score":
            at = evaluate(data, null.components, restricted=False)
            return np.where(
                np.isnan(null.deviance),
                np.nan,
                wald_form(at.coef, at.coef_covariance, self._tested),
            )
        full, full_bounded = self._fit(data, "ml", None if start is None else null.components)
        statistic = np.array(null.deviance - full.deviance)
        if (mixed := null_bounded != full_bounded).any():
            # Both fits must range over the same covariances.
            rows, stopping = (
                np.flatnonzero(mixed),
                self._stopping if start is None else self._stopping.for_draws(),
            )
            null, full = (
                fit_components(each.take(rows), False, stopping, start) for each in (smaller, data)
            )
            require_convergence(null.verdict, full.verdict)
            statistic[mixed] = null.deviance - full.deviance
        return statistic

    def exact(self, statistic: float) -> Callable[[], KnownLaw] | str:
        """Return the test by Wilks' lambda, or the reason why there is none."""
        data, smaller = self._data, self._reduced
        if self._statistic != "lr":
            return "Wilks' lambda is the law of statistic='lr' only"
        if not (isinstance(data, Strata) and isinstance(smaller, Strata)):
            return "Wilks' lambda needs complete responses"
        if len(data.dof) > data.loadings.shape[1]:
            return "Wilks' lambda needs clusters of equal size"
        if exact_table(data, False) is None or exact_table(smaller, False) is None:
            return (
                "Wilks' lambda needs predictors that vary purely between or purely within "
                "clusters, with and without the tested ones"
            )
        q, ranks = data.separation.residual.shape[-1], data.separation.ranks
        rows = zip(data.dof, ranks, ranks - smaller.separation.ranks, strict=True)
        parts = [Wilks(dof, q, dof - rank, tested) for dof, rank, tested in rows if tested]
        laws = (f"Wilks' lambda({q}, {part.error_dof:g}, {part.hypothesis_dof})" for part in parts)
        return lambda: KnownLaw(GammaLaw.of_wilks(parts).tail(statistic), " and ".join(laws))

    @cached_property
    def _null(self) -> ComponentMaximum:
        """The null to simulate from, by REML: ML shrinks the between-cluster covariance."""
        return self._fit(self._reduced, "reml").fit

    def bootstrap(self) -> Simulator:
        """Draw from the fitted null. The kept coefficients do not affect the statistic."""
        data, components = self._data, self._null.components
        return in_stacks(
            lambda generator, count: data.draw(generator, components, count),
            partial(self.statistic, start=components),
            data.size,
        )

    def robust(self, rows: Records) -> Simulator:
        """Flip the sign of each cluster's residuals under the null: the wild bootstrap.

        `rows` has a cell for each row, with the orthonormal predictors.
        """
        r, null, clusters = self._data.n_fixed, self._null, rows.codes[:, 0]
        residuals = rows.means[:, r:] - rows.means[:, :r] @ self._kept @ null.coef

        def draw(generator: np.random.Generator, count: int) -> MixedData:
            means = np.tile(rows.means, (count, 1, 1))
            means[..., r:] = (
                generator.choice([-1.0, 1.0], (count, clusters.max() + 1))[:, clusters, None]
                * residuals
            )
            return reduced(rows.with_columns(means, np.zeros((count, *rows.within.shape))), r)

        return in_stacks(draw, partial(self.statistic, start=null.components), rows.means.size)


def sandwich_covariance(
    rows: Array,
    clusters: Array,
    coef: Array,
    coef_covariance: Array,
    components: Array,
    *,
    weighted: bool,
) -> Array:
    """Return the cluster-robust covariance of generalised, or ordinary, least squares."""
    r = len(coef)
    predictors, residuals = rows[:, :r], rows[:, r:] - rows[:, :r] @ coef
    count = clusters.max() + 1
    if weighted:
        residuals = ClusterResiduals(residuals, clusters, components).precision_weighted()
    scores = np.hstack([level_sums(clusters, residuals, each, count) for each in predictors.T])
    influence = scores @ coef_covariance if weighted else scores
    return np.asarray(influence.T @ influence * count / (count - 1))
