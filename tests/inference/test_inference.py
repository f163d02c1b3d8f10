"""P-values: exact laws, the bootstrap, robust resampling, and comparisons of models."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import skcovcon
from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    LownerOrderedREML,
    MultiGroupCovariance,
    OrderedCovariance,
    ProportionalCovariance,
    compare,
    datasets,
)
from skcovcon._core.mixed.elimination import arrange
from skcovcon._core.reduction import reduce_cells
from skcovcon._core.sampling import draw_scatter
from skcovcon._inference import resampling
from skcovcon._inference.calibration import Hypothesis, Request, calibrate
from skcovcon._inference.wilks import Wilks, wilks_tail
from tests.studies import calibration as study


@pytest.mark.parametrize("error_dof", [2, 7, 300, 100_000])
@pytest.mark.parametrize("tested", [1, 4, 60])
@pytest.mark.parametrize("tail", [0.9999, 0.6, 0.05, 1e-9, 1e-30])
def test_wilks_matches_the_known_beta_laws(error_dof, tested, tail):
    one = -np.log(stats.beta(error_dof / 2, tested / 2).ppf(tail))
    two = -2 * np.log(stats.beta(error_dof - 1, tested).ppf(tail))
    assert wilks_tail(9 * one, [Wilks(9, 1, error_dof, tested)]) == pytest.approx(
        tail, rel=1e-7, abs=0
    )
    assert wilks_tail(9 * two, [Wilks(9, 2, error_dof, tested)]) == pytest.approx(
        tail, rel=1e-7, abs=0
    )


def test_wilks_in_higher_dimensions_and_for_two_strata(rng):
    error, effect = (rng.standard_normal((40_000, n, 4)) for n in (6, 3))
    logs = (
        np.linalg.slogdet(error.mT @ error + effect.mT @ effect)[1]
        - np.linalg.slogdet(error.mT @ error)[1]
    )
    for tail in (0.5, 0.05):
        assert wilks_tail(np.quantile(logs, 1 - tail), [Wilks(1, 4, 6, 3)]) == pytest.approx(
            tail, rel=0.07
        )
    first, second = stats.beta(4, 0.5), stats.beta(9, 1.5)
    expected = integrate.quad(
        lambda u: first.cdf(np.exp(-0.8) / second.ppf(u) ** 2),
        0,
        1,
        points=[second.cdf(np.exp(-0.4))],
    )[0]
    assert wilks_tail(8, [Wilks(10, 1, 8, 1), Wilks(20, 1, 18, 3)]) == pytest.approx(
        expected, rel=1e-6
    )


def test_the_pet_statistic_is_not_significant():
    assert wilks_tail(24.9966, [Wilks(8, 5, 5, 2)]) == pytest.approx(0.69, abs=0.005)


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


def test_wishart_draws_have_the_right_moments_and_rank(rng):
    covariance = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
    draws = draw_scatter(rng, np.array([covariance] * 2), np.array([2.0, 9.0]), (40_000,))
    for each, dof in zip(draws.swapaxes(0, 1), (2, 9), strict=True):
        assert_allclose(each.mean(axis=0) / dof, covariance, atol=0.04)
        assert_allclose(each.var(axis=0) / dof, covariance**2 + 4, rtol=0.05)
        assert np.linalg.matrix_rank(each[0]) == min(dof, 3)


@pytest.mark.parametrize("n_terms", [1, 2])
def test_draws_of_a_design_have_the_law_of_its_rows(rng, n_terms):
    """The expected gradient at the truth is zero only if every part is drawn rightly."""
    codes = rng.integers(5, size=(40, n_terms))
    predictors = np.linalg.qr(np.column_stack([np.ones(40), rng.standard_normal(40)]))[0]
    data = arrange(reduce_cells(np.hstack([predictors, rng.standard_normal((40, 2))]), codes), 2)
    components = np.array([[[1.0, 0.5], [0.5, 1]], [[2.0, 0], [0, 0]], [[1.0, -0.4], [-0.4, 1]]])[
        2 - n_terms :
    ]
    runs = [data.draw(rng, components).evaluate(components, restricted=True) for _ in range(600)]
    gradients = np.array([each.squares - each.traces for each in runs])
    assert np.abs(gradients.mean(axis=0) / stats.sem(gradients)).max() < 3.5


@pytest.mark.parametrize("name", study.DESIGNS)
def test_slice_of_the_calibration_study(name):
    null, false = (study.rejections(study.DESIGNS[name], 8, each) for each in (False, True))
    assert null["failed"].sum() == 0
    assert null["rejected"].sum() <= (7 if name.endswith("default") else 2)
    assert false["rejected"].any()


def test_the_default_holds_its_level_where_chi_square_fails():
    outcome = study.rejections(study.dogs, 300)
    assert stats.binomtest(int(outcome["rejected"].sum()), 300, 0.05).pvalue > 0.01
    assert outcome["chi2"].mean() > 0.95


def every_test():
    """Yield each estimator's test on small data, with the rows that "robust" needs."""
    X, y = datasets.make_proportional(40)
    gaps = X.mask(np.random.default_rng(0).random(X.shape) < 0.05)
    weights = np.arange(len(X)) % 3
    yield ConstrainedCovariance("ar1").fit(X).test, {"X": X}
    yield (
        ConstrainedCovariance("toeplitz").fit(X, sample_weight=weights).test,
        {"X": X, "sample_weight": weights},
    )
    yield (
        MultiGroupCovariance("equal_correlations", missing="ml").fit(gaps, y).test,
        {"X": gaps, "y": y},
    )
    yield ProportionalCovariance().fit(X, y).test, {"X": X, "y": y}
    yield OrderedCovariance([(1, 0)]).fit(X, y).test, {"X": X, "y": y}
    X, y = datasets.make_variance_components()
    for rows in (slice(None), slice(7, None)):
        model = LownerOrderedREML("nested").fit(X[rows], y[rows])
        yield (
            lambda model=model, **options: model.test("a:b", **options),
            {"X": X[rows], "y": y[rows]},
        )
    X, y = datasets.make_exchangeable(20, cluster_size=[3, 4] * 10, coef=np.zeros((2, 2)))
    model = ExchangeableGLM("cluster").fit(X, y)
    yield model.test, {"X": X, "y": y}
    yield model.test_intercept, {"X": X, "y": y}


@pytest.mark.parametrize("which", range(9))
def test_resampling_on_every_estimator(which):
    test, rows = list(every_test())[which]
    result = test(n_resamples=30)
    exceeding = (result.null_distribution >= result.statistic).sum()
    assert (result.calibration, result.n_failed, result.pvalue) == (
        "bootstrap",
        0,
        (1 + exceeding) / 31,
    )
    assert result.simulation_error == pytest.approx(
        np.sqrt(result.pvalue * (1 - result.pvalue) / 30)
    )
    assert "bootstrap" in str(result)
    assert result.hypothesis in str(result)
    assert_array_equal(test(n_resamples=30).null_distribution, result.null_distribution)
    assert (
        test(n_resamples=30, random_state=1).null_distribution != result.null_distribution
    ).any()

    # On nearly normal data, resampling the rows finds about the same null distribution.
    robust = test(calibration="robust", n_resamples=60, **rows)
    assert (robust.calibration, robust.statistic) == ("robust", result.statistic)
    assert 0.4 < robust.null_distribution.mean() / result.null_distribution.mean() < 2.5
    with pytest.raises(ValueError, match="Pass them again"):
        test(calibration="robust")
    with pytest.raises(ValueError, match="not the data"):
        test(
            calibration="robust",
            **rows | {"X": rows["X"].apply(lambda each: each[::-1].to_numpy() * 2)},
        )
    with pytest.raises(ValueError, match="no exact test here: ."):
        test(calibration="exact")


def test_the_number_of_workers_changes_nothing():
    model = ConstrainedCovariance(skcovcon.constraints.Equation(lambda m, s: s[0, 1] - 0.5))
    model.fit(datasets.make_stationary(20, n_features=2))
    serial, parallel = (model.test(n_resamples=60, n_jobs=each) for each in (1, 2))
    assert_array_equal(serial.null_distribution, parallel.null_distribution)


def test_chi_square_is_chosen_only_when_it_is_accurate():
    small, large = (
        ConstrainedCovariance("ar1").fit(datasets.make_stationary(n)) for n in (30, 3000)
    )
    assert small.test(n_resamples=9).calibration == "bootstrap"
    result = large.test()
    assert (result.calibration, result.pvalue) == (
        "chi2",
        pytest.approx(stats.chi2.sf(result.statistic, 19)),
    )
    with pytest.warns(UserWarning, match="unreliable.*there are 30"):
        small.test(calibration="chi2")


def test_boundary_nulls_never_get_chi_square():
    X, y = datasets.make_proportional(3000)
    ordered, components = OrderedCovariance().fit(X, y), LownerOrderedREML().fit(X, y)
    for test, argument in (
        (ordered.test, "ordered"),
        (ordered.test, "equal"),
        (components.test, "group"),
    ):
        assert test(argument, n_resamples=9).calibration == "bootstrap"
        with pytest.raises(ValueError, match="boundary"):
            test(argument, calibration="chi2")


def test_failed_refits_count_against_significance():
    def statistic(generator):
        if generator.random() < 0.2:
            raise np.linalg.LinAlgError
        return 1.0

    def simulator():
        return resampling.one_by_one(statistic)

    with pytest.warns(UserWarning, match=r"\d+ of 99 refits failed"):
        result = calibrate(
            Hypothesis("", 5.0, 1, "", None, simulator, simulator),
            Request("lr", "auto", 99, 0, None),
        )
    assert 5 < result.n_failed == np.isnan(result.null_distribution).sum()
    assert result.pvalue == (1 + result.n_failed) / 100
    assert f"{result.n_failed} failed" in str(result)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(resampling, "_QUIET_SECONDS", -1)
    ProportionalCovariance().fit(*datasets.make_proportional(10)).test()
    assert ("999/999" in stream.getvalue()) if terminal else not stream.getvalue()


def test_nested_models():
    X = datasets.make_stationary(5000)
    small, large = (ConstrainedCovariance(each).fit(X) for each in ("ar1", "toeplitz"))
    ratio = small.test(against=large)
    assert (ratio.statistic, ratio.df) == (
        pytest.approx(2 * (large.log_likelihood_ - small.log_likelihood_)),
        4,
    )
    for statistic in ("wald", "score"):
        assert small.test(statistic, "chi2", large).statistic == pytest.approx(
            ratio.statistic, rel=0.1
        )
    simulated = small.test(calibration="bootstrap", against=large, n_resamples=299)
    assert stats.kstest(simulated.null_distribution, stats.chi2(4).cdf).pvalue > 0.01

    few = X[:5]  # The sample matrix is singular, but both models have a maximum.
    spherical, symmetric = (
        ConstrainedCovariance(each).fit(few) for each in ("spherical", "compound_symmetry")
    )
    assert spherical.test(against=symmetric, n_resamples=19).df == 1


def test_models_that_cannot_be_compared():
    X, y = datasets.make_proportional(n_features=4)
    toeplitz = ConstrainedCovariance("toeplitz").fit(X)
    cases = {
        "different data": ConstrainedCovariance().fit(X[1:]),
        "groups differ": MultiGroupCovariance().fit(X, y),
        "not nested": ConstrainedCovariance(skcovcon.constraints.Banded(2)).fit(X),
        "smaller model": ConstrainedCovariance("ar1").fit(X),
        "REML": ConstrainedCovariance(method="reml").fit(X),
        "must be a fitted": OrderedCovariance(method="ml").fit(X, y),
    }
    for message, other in cases.items():
        with pytest.raises(ValueError, match=message):
            toeplitz.test(against=other)
    for message in ("different data", "REML"):
        with pytest.raises(ValueError, match=message):
            compare({"toeplitz": toeplitz, "other": cases[message]})
    with pytest.raises(ValueError, match="different mean models"):
        compare({"one": cases["REML"], "groups": ProportionalCovariance().fit(X, y)})


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_compare_puts_different_estimators_on_one_scale(method):
    X, y = datasets.make_variance_components()
    table = compare(
        {
            "independent": ConstrainedCovariance(method=method).fit(X),
            "components": LownerOrderedREML(method=method).fit(X, y["a"]),
            "exchangeable": ExchangeableGLM("a", method=method).fit(y[["a"]], X),
        }
    )
    assert list(table["n_parameters"]) == [5, 8, 8]
    pd.testing.assert_series_equal(
        table.loc["components"], table.loc["exchangeable"], check_names=False
    )
    assert_allclose(table["bic"], np.log(144) * table["n_parameters"] - 2 * table["log_likelihood"])


def test_delta_method_gives_the_textbook_error_of_a_correlation():
    model = ConstrainedCovariance().fit(datasets.make_stationary(80, n_features=2))
    for root in (np.sqrt, lambda value: float(value) ** 0.5):
        result = model.delta_method(lambda m, s, root=root: s[0, 1] / root(s[0, 0] * s[1, 1]), 0.9)
        assert result.standard_error == pytest.approx((1 - result.estimate**2) / np.sqrt(80))
        assert_allclose(
            result.confidence_interval,
            stats.norm.interval(0.9, result.estimate, result.standard_error),
        )


def test_no_wald_interval_on_a_boundary():
    table = datasets.load_patient_care()
    model = LownerOrderedREML().fit_mean_squares(table.mean_squares, table.dof, table.expected)
    with pytest.warns(UserWarning, match="Wald interval does not apply"):
        result = model.delta_method(lambda each: [each["stratum"][0, 0], each["residual"][0, 0]])
    assert_array_equal(np.isnan(result.confidence_interval[0]), [True, False])
    assert result.standard_error[1] == pytest.approx(255.57 * np.sqrt(2 / 14))
    rows = model.summary().to_frame().loc["variance_components"]
    assert list(rows["lower"].isna().groupby("group", sort=False).all()) == [True, False, False]
    assert "Wald interval does not apply" in str(model.summary())


def test_wald_with_a_larger_model_or_redundant_equations(rng):
    X = rng.standard_normal((200, 4)) @ np.linalg.cholesky(0.4 + 0.6 * np.eye(4)).T
    spherical, ar1, both = (
        ConstrainedCovariance(each).fit(X) for each in ("spherical", "ar1", ["diagonal", "ar1"])
    )
    assert both.test("wald", n_resamples=1).statistic == pytest.approx(
        spherical.test("wald", n_resamples=1).statistic
    )
    assert spherical.test("wald", against=ar1, n_resamples=19).pvalue == 0.05
    symmetric = ConstrainedCovariance("compound_symmetry").fit(X)
    textbook = (symmetric.covariance_[0, 1] / symmetric.standard_errors().covariance[0, 1]) ** 2
    assert spherical.test("wald", against=symmetric, n_resamples=1).statistic == pytest.approx(
        textbook
    )
