"""Tests of coefficients, and cluster-robust errors, under block-exchangeable errors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._core.linalg import Array
from .._core.mixed.components import ComponentFit, exact_table, fit_components
from .._core.mixed.data import wald_form, with_predictors
from .._core.mixed.exchangeable import ExchangeableFit, fit_exchangeable, precision_weighted
from .._core.mixed.strata import Strata
from .._core.outcome import Stopping
from .._core.reduction import level_sums, reduce_cells
from .._inference.calibration import KnownLaw
from .._inference.exact.gamma import GammaLaw, Wilks
from .._inference.resampling import Simulator, one_by_one, require_convergence


class CoefficientTest:
    """The hypothesis that the orthonormal predictors `kept` suffice, without those `tested`.

    The likelihood ratio and the score use maximum likelihood whatever the `method`, since
    restricted likelihoods of different mean models cannot be compared.
    """

    def __init__(
        self,
        data: Strata,
        kept: Array,
        tested: Array,
        method: str,
        statistic: str,
        stopping: Stopping,
    ) -> None:
        self._data, self._kept, self._tested = data, kept, tested
        self._method, self._statistic, self._stopping = method, statistic, stopping
        self._reduced = with_predictors(data, kept)

    def _fit(self, data: Strata, method: str, start: Array | None = None) -> ExchangeableFit:
        stopping = self._stopping if start is None else self._stopping.for_draws()
        result = fit_exchangeable(data, method, stopping, start)
        require_convergence(result.fit.verdict)
        return result

    def statistic(self, data: Strata | None = None, start: Array | None = None) -> float:
        """Return the statistic of the observed data, or of others from a warm start."""
        data = self._data if data is None else data
        if self._statistic == "wald":
            fit = self._fit(data, self._method, start).fit
            return wald_form(fit.coef, fit.coef_covariance, self._tested)
        reduced = with_predictors(data, self._kept)
        null, null_bounded = self._fit(reduced, "ml", start)
        if self._statistic == "score":
            at_null = data.evaluate(null.components, restricted=False)
            return wald_form(at_null.coef, at_null.coef_covariance, self._tested)
        full, full_bounded = self._fit(data, "ml", None if start is None else null.components)
        if null_bounded != full_bounded:  # Both fits must range over the same covariances.
            null, full = (
                fit_components(each, False, self._stopping, start) for each in (reduced, data)
            )
            require_convergence(null.verdict, full.verdict)
        return null.deviance - full.deviance

    def exact(self, statistic: float) -> Callable[[], KnownLaw] | str:
        """Return the test by Wilks' lambda, or the reason why there is none."""
        data, reduced = self._data, self._reduced
        if self._statistic != "lr":
            return "Wilks' lambda is the law of statistic='lr' only"
        if len(data.dof) > data.loadings.shape[1]:
            return "Wilks' lambda needs clusters of equal size"
        if exact_table(data, False) is None or exact_table(reduced, False) is None:
            return (
                "Wilks' lambda needs predictors that vary purely between or purely within "
                "clusters, with and without the tested ones"
            )
        q, ranks = data.separation.residual.shape[-1], data.separation.ranks
        rows = zip(data.dof, ranks, ranks - reduced.separation.ranks, strict=True)
        parts = [Wilks(dof, q, dof - rank, tested) for dof, rank, tested in rows if tested]
        laws = (f"Wilks' lambda({q}, {part.error_dof:g}, {part.hypothesis_dof})" for part in parts)
        return lambda: KnownLaw(GammaLaw.of_wilks(parts).tail(statistic), " and ".join(laws))

    @cached_property
    def _null(self) -> ComponentFit:
        """The null to simulate from, by REML: ML shrinks the between-cluster covariance."""
        return self._fit(self._reduced, "reml").fit

    def bootstrap(self) -> Simulator:
        """Draw from the fitted null. The kept coefficients do not affect the statistic."""
        components = self._null.components
        return one_by_one(
            lambda generator: self.statistic(self._data.draw(generator, components), components)
        )

    def robust(self, rows: Array, clusters: Array) -> Simulator:
        """Flip the sign of each cluster's residuals under the null: the wild bootstrap."""
        r, null = self._data.n_fixed, self._null
        predictors = rows[:, :r]
        residuals = rows[:, r:] - predictors @ self._kept @ null.coef

        def statistic(generator: np.random.Generator) -> float:
            signs = generator.choice([-1.0, 1.0], clusters.max() + 1)[clusters, None]
            cells = reduce_cells(np.hstack([predictors, signs * residuals]), clusters[:, None])
            return self.statistic(Strata.one_way(cells, r), null.components)

        return one_by_one(statistic)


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
    sizes, ones = np.bincount(clusters), np.ones(len(rows))
    if weighted:
        means = (level_sums(clusters, residuals, ones, len(sizes)) / sizes[:, None])[clusters]
        residuals = precision_weighted(residuals - means, means, sizes[clusters], components)
    scores = np.hstack([level_sums(clusters, residuals, each, len(sizes)) for each in predictors.T])
    influence = scores @ coef_covariance if weighted else scores
    return np.asarray(influence.T @ influence * len(sizes) / (len(sizes) - 1))
