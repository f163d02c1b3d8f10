"""Tests of coefficients and components agree with the classical ones."""

import numpy as np
import pytest
from scipy import stats

from skcovcon import (
    ExchangeableGLM,
    LownerOrderedREML,
    datasets,
)


@pytest.mark.parametrize("method", ["ml", "reml", "ols"])
def test_pairs_give_the_paired_t_and_hotelling_tests(rng, method):
    before, after = (
        rng.standard_normal((10, 3)) * 2 + rng.standard_normal((2, 10, 3)) + [[[0]], [[0.7]]]
    )
    X, pairs, y = (
        np.repeat([[0], [1]], 10, axis=0),
        np.tile(np.arange(10), 2),
        np.vstack([before, after]),
    )
    result = ExchangeableGLM(method=method).fit(X, y[:, 0], pairs).test()
    assert result.calibration == "exact"
    assert result.pvalue == pytest.approx(stats.ttest_rel(before[:, 0], after[:, 0]).pvalue)
    change = (after - before).mean(axis=0)
    hotelling = 10 * change @ np.linalg.solve(np.cov((after - before).T), change)
    assert ExchangeableGLM(method=method).fit(X, y, pairs).test().pvalue == pytest.approx(
        stats.f.sf(hotelling * 7 / 27, 3, 7)
    )


def test_cluster_level_predictors_give_the_regression_of_the_means():
    X, y = datasets.make_exchangeable(9, coef=[[0.0]])
    X["x0"] = X["cluster"] ** 0.5
    model, means = ExchangeableGLM("cluster").fit(X, y), y.groupby(X["x0"])["y0"].mean()
    line = stats.linregress(means.index, means)
    assert model.test().pvalue == pytest.approx(line.pvalue)
    assert model.test_intercept().pvalue == pytest.approx(
        2 * stats.t.sf(abs(line.intercept / line.intercept_stderr), 7)
    )
    for statistic in ("lr", "wald", "score"):  # All three rank the data sets alike here.
        simulated = model.test(statistic=statistic, calibration="bootstrap", n_resamples=399)
        assert abs(simulated.pvalue - line.pvalue) < 3 * simulated.simulation_error


def test_regression_statistics_agree_in_large_samples():
    X, y = datasets.make_exchangeable(3000, cluster_size=[2, 3, 5] * 1000, coef=[[1, 0.02], [1, 0]])
    model = ExchangeableGLM("cluster").fit(X, y)
    ratio = model.test("x1")
    assert (ratio.calibration, ratio.df) == ("chi2", 2)
    assert ratio.statistic == pytest.approx(
        2
        * (
            model.log_likelihood_
            - ExchangeableGLM("cluster").fit(X.drop(columns="x1"), y).log_likelihood_
        )
    )
    for statistic in ("wald", "score"):
        assert model.test([2], statistic).statistic == pytest.approx(ratio.statistic, rel=0.01)


def test_balanced_components_have_their_f_tests():
    X, y = datasets.make_variance_components(
        {"a": 0.2, "a:b": 0.2, "residual": 1}, levels={"a": 6, "b": 3}
    )
    cell_means = X.groupby([y["a"], y["b"]])["y0"].mean().unstack()
    result = LownerOrderedREML("nested").fit(X, y).test("a")
    assert result.calibration == "exact"
    assert result.pvalue == pytest.approx(stats.f_oneway(*cell_means.to_numpy()).pvalue)
    one_way = LownerOrderedREML().fit(X, y["a"])
    expected = stats.f_oneway(*(each for _, each in X["y0"].groupby(y["a"]))).pvalue
    assert one_way.test("a").pvalue == pytest.approx(expected)
    simulated = one_way.test("a", calibration="bootstrap", n_resamples=20_000)
    assert abs(simulated.pvalue - expected) < 3 * simulated.simulation_error
