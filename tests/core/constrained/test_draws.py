"""A stack of draws gives what each would give alone, and a bad one spoils no other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcovcon import ConstrainedCovariance, Moments, MultiGroupCovariance, datasets
from skcovcon import constraints as c
from skcovcon._base import fit_of
from skcovcon._core.constrained import maximum
from skcovcon._core.constrained.comparison import Comparison
from skcovcon._core.sampling import RowResampler
from skcovcon.constraints._compile import build_model

pytestmark = pytest.mark.filterwarnings("ignore:The chi-square p-value is unreliable")

CONSTRAINTS = {
    "toeplitz": c.Toeplitz(),
    "bounded": c.AR1(True, [0, 1, 2.5, 4]),
    "ring": c.PrecisionZeros([(0, 2), (1, 3)]),
    "equation": c.Equation(lambda m, s: [s[0, 0] * s[1, 1] - s[2, 2] ** 2, m[0] - m[1]]),
    "real equation": c.Equation(lambda m, s: abs(s[0, 0]) - s[3, 3]),
}


def draws_of(fit, rng, count):
    return fit.draw(rng, np.tile(fit.point, (count, 1)))


@pytest.mark.parametrize("statistic", ["lr", "wald", "score"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_statistics_of_a_stack(rng, name, statistic):
    model = ConstrainedCovariance(CONSTRAINTS[name])
    fit = fit_of(model.fit(datasets.make_stationary(40, n_features=4).to_numpy()))
    stack, free = draws_of(fit, rng, 4), build_model([], fit.data.context(), centered=False)
    if statistic != "score":  # The others need the unrestricted fit, which this draw lacks.
        stack.scatter[2] = np.outer([1, 2, 3, 4], [1, 2, 3, 4])
    df = 14 - fit.record.n_parameters
    comparison = Comparison(fit.model(), free, free, statistic, fit.record.stopping, df)
    statistics = comparison.drawn(stack, 4, fit.point, 0.0)
    assert_array_equal(np.isnan(statistics), [False, False, statistic != "score", False])
    for row in (0, 3):
        alone = Moments(stack.scatter[row, 0] / 39, 40, mean=stack.means[row, 0])
        expected = model.fit_moments(alone).test(statistic, "chi2").statistic
        assert statistics[row] == pytest.approx(expected, abs=1e-5 if statistic == "lr" else 0.02)


@pytest.mark.parametrize("constraints", ["ar1", ["equal_means", "equal_correlations"]])
def test_stacks_with_gaps_and_counts_of_their_own(rng, constraints):
    X, y = (each.to_numpy() for each in datasets.make_proportional(40, scales=(1, 2)))
    X = np.where((rng.random(X.shape) < 0.2) & [False, True, True], np.nan, X)
    fit = fit_of(MultiGroupCovariance(constraints, missing="ml").fit(X, y))
    moments = (fit.means, fit.covariances)
    resampled = RowResampler(X, y, np.ones(80), fit.data.sample, moments, moments).draw(rng, 3)
    assert np.ptp(resampled.counts, axis=0).any()
    for stack in (draws_of(fit, rng, 3), resampled):
        starts = np.tile(fit.point, (3, 1))
        deviances = maximum.refit(fit.model(), stack, starts, fit.record.stopping).deviances
        alone = [maximum.fit(fit.model(), stack.take(row), fit.record.stopping) for row in range(3)]
        assert_allclose(deviances, [each.deviance for each in alone], atol=1e-6)
