"""`confidence_interval`, against brute-force profiles and exact intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    LownerOrderedREML,
    Moments,
    OrderedCovariance,
    ProportionalCovariance,
    datasets,
)
from skcovcon._core.outcome import Refits
from skcovcon._covariance.fits.constrained import CovarianceFit
from skcovcon._inference.intervals import functions
from tests.hypotheses import lags
from tests.inference.intervals.test_closed_form import (
    TAILS,
    chi_square_interval,
    intraclass_interval,
    one_way,
)
from tests.oracles import normal_log_likelihood


def ends(result):
    return np.array([result.lower, result.upper])


def share(components):
    return components["f0"][0, 0] / (components["f0"][0, 0] + components["residual"][0, 0])


@pytest.fixture
def uncorrected(monkeypatch):
    monkeypatch.setattr(functions, "_is_large_sample", lambda fit: True)


@pytest.mark.usefixtures("uncorrected")
def test_the_ends_lie_on_the_profile_of_a_dense_likelihood():
    X = datasets.make_stationary(10, n_features=4).to_numpy()
    model = ConstrainedCovariance("ar1").fit(X)

    def drop(variance):
        def loss(rho):
            return -normal_log_likelihood(X, X.mean(axis=0), variance * rho ** lags(4))

        return optimize.minimize_scalar(loss, bounds=(-0.99, 0.99)).fun + model.log_likelihood_

    result = model.confidence_interval(lambda m, s: s[0, 0], 0.9)
    assert (result.estimate, result.calibration) == (model.covariance_[0, 0], "profile")
    assert_allclose([2 * drop(each) for each in ends(result)], stats.chi2.ppf(0.9, 1), rtol=1e-3)
    transformed = model.confidence_interval(lambda m, s: -np.log(float(s[0, 0])), 0.9)
    assert_allclose(ends(transformed), -np.log(ends(result))[::-1], atol=1e-3)


@pytest.mark.parametrize("calibration", ["auto", "bootstrap"])
def test_the_correction_recovers_exact_intervals(rng, calibration):
    """Six rows leave the plain profile far too short."""
    X = rng.standard_normal((6, 1))
    model = ConstrainedCovariance().fit(X)
    result = model.confidence_interval(lambda m, s: [m[0], s[0, 0]], 0.95, calibration, 20_000)
    means, variances = ends(result).T
    assert_allclose(means - X.mean(), stats.t.ppf(TAILS[::-1], 5) * stats.sem(X), rtol=0.03)
    assert_allclose(variances, chi_square_interval(6 * X.var(), 5), rtol=0.06)


def test_an_intraclass_correlation_and_a_scale(rng):
    rows = 2 * rng.normal(size=(8, 1)) + rng.normal(size=(8, 3))
    result = one_way(rows, method="ml").confidence_interval(share, n_resamples=4000)
    assert_allclose(ends(result), intraclass_interval(rows), atol=0.02)
    X = rng.standard_normal((14, 1))
    model = ProportionalCovariance().fit(X, np.repeat([0, 1], 7))
    result = model.confidence_interval(lambda m, s: s[1, 0, 0] / s[0, 0, 0], n_resamples=4000)
    assert_allclose(ends(result), model.scales_[1] / stats.f.ppf(TAILS, 6, 6), rtol=0.12)


def test_an_interval_ends_at_the_edge_of_the_parameter_space(rng):
    rows = rng.normal(size=(10, 4))
    for shrinking in (0.0, 0.9):
        model = one_way(rows - shrinking * rows.mean(axis=1, keepdims=True))
        for fun in (share, lambda c: c["f0"][0, 0]):
            result = model.confidence_interval(fun, n_resamples=200)
            assert 0 == result.lower <= result.estimate < result.upper < 1


def test_a_correlation_of_components_stays_within_one():
    model = LownerOrderedREML("nested").fit(*datasets.make_variance_components())
    result = model.confidence_interval(
        lambda c: c["a"][0, 1] / np.sqrt(c["a"][0, 0] * c["a"][1, 1]), n_resamples=200
    )
    assert result.upper == 1
    assert result.lower == pytest.approx(model.correlations("a")["lower"].item(), abs=0.2)


@pytest.mark.usefixtures("uncorrected")
def test_an_end_that_no_refit_reaches_is_reported(monkeypatch):
    def failing(*arguments, refit=CovarianceFit.refit):
        points, deviances = refit(*arguments)
        return Refits(points, np.where(points[:, -1] < 1.5, deviances, np.nan))

    monkeypatch.setattr(CovarianceFit, "refit", failing)
    model = ConstrainedCovariance().fit_moments(Moments([[1.0]], 10, ddof=0))
    with pytest.warns(UserWarning, match="may be too short"):
        result = model.confidence_interval(lambda m, s: s[0, 0])
    assert result.upper == pytest.approx(1.5, abs=0.01)


def test_a_kink_is_not_taken_for_an_edge():
    model = ConstrainedCovariance().fit_moments(Moments(np.diag([1, 0.97, *[0.5] * 3]), 200))
    with pytest.warns(UserWarning, match="may be too short"):
        model.confidence_interval(
            lambda m, s: np.linalg.eigvalsh(s)[-1] / np.trace(s), n_resamples=100
        )


def test_functions_of_coefficients():
    X, y = datasets.make_exchangeable(12, cluster_size=3, coef=[[2.0, 1.0], [1.0, 0.0]])
    model = ExchangeableGLM("cluster", method="reml").fit(X, y)
    expected = model.contrast({"x0": 1, "x1": -2}).loc["y0", ["lower", "upper"]].iloc[0]
    result = model.confidence_interval(lambda b: b.coef[0, 0] - 2 * b.coef[0, 1])
    assert_allclose(ends(result), expected, rtol=1e-6)
    cubed = model.confidence_interval(lambda b: b.coef[0, 0] ** 3)
    assert_allclose(
        ends(cubed), model.contrast().loc[("y0", "x0"), ["lower", "upper"]] ** 3, rtol=1e-6
    )

    # Fieller's theorem: at each end, the t test of numerator - end * denominator is about critical.
    for end in ends(model.confidence_interval(lambda b: b.coef[0, 0] / b.coef[0, 1])):
        pvalue = model.contrast({"x0": 1, "x1": -end}).loc["y0", "pvalue"].item()
        assert pvalue == pytest.approx(0.05, abs=0.003)
    unbounded = model.confidence_interval(lambda b: b.coef[1, 0] / b.coef[1, 1])
    assert list(ends(unbounded)) == [-np.inf, np.inf]

    effect = model.confidence_interval(lambda b: b.coef[0, 0] / b.covariance[0, 0] ** 0.5)
    slope = model.contrast().loc[("y0", "x0"), ["lower", "upper"]] / model.covariance_[0, 0] ** 0.5
    assert effect.lower < slope["lower"] < slope["upper"] < effect.upper


def test_arrays_keep_their_shape_and_symmetry():
    model = ConstrainedCovariance("toeplitz").fit(datasets.make_stationary(15, n_features=3))
    result = model.confidence_interval(lambda m, s: s, n_resamples=60)
    assert result.lower.shape == (3, 3)
    assert (result.lower == result.lower.T).all()
    assert (result.lower < model.covariance_).all()
    assert (model.covariance_ < result.upper).all()
    fixed = ConstrainedCovariance("diagonal").fit(datasets.make_stationary(15, n_features=3))
    assert list(ends(fixed.confidence_interval(lambda m, s: s[0, 1] + 2))) == [2, 2]


def test_a_function_of_whole_arrays_is_not_mistaken_for_one_of_stacks():
    model = ConstrainedCovariance("diagonal").fit(datasets.make_stationary(15, n_features=4))
    whole, spelled = (
        model.confidence_interval(fun, n_resamples=60)
        for fun in (lambda m, s: s.sum(), lambda m, s: s[0, 0] + s[1, 1] + s[2, 2] + s[3, 3])
    )
    assert_allclose(ends(whole), ends(spelled), rtol=1e-5)


def test_seeds_large_samples_and_wald():
    def fun(mean, covariance):
        return covariance[0, 1]

    small, large = (
        ConstrainedCovariance().fit_moments(Moments([[1, 0.5], [0.5, 1]], n)) for n in (10, 100_000)
    )
    first, again, other = (
        ends(small.confidence_interval(fun, n_resamples=60, random_state=seed))
        for seed in (0, 0, 1)
    )
    assert (first == again).all()
    assert (first != other).all()
    wald = large.confidence_interval(fun, calibration="wald")
    assert_allclose(ends(wald), large.delta_method(fun).confidence_interval)
    assert_allclose(ends(large.confidence_interval(fun)), ends(wald), atol=1e-4)


def test_an_active_order_reaches_its_estimate(rng):
    X, y = rng.standard_normal((60, 1)) * np.repeat([4, 1], 30)[:, None], np.repeat([0, 1], 30)
    result = OrderedCovariance().fit(X, y).confidence_interval(lambda m, s: s[1, 0, 0])
    assert result.upper == result.estimate
    assert result.lower == pytest.approx(chi_square_interval(30 * X[30:].var(), 29)[0], rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibration": "exact"}, "calibration must be one of"),
        ({"confidence_level": 95}, "between 0 and 1"),
        ({"n_resamples": 5}, "n_resamples=38 or more"),
        ({"calibration": "bootstrap", "confidence_level": 0.99, "n_resamples": 99}, "199 or more"),
        ({"fun": lambda m, s: "text"}, "fun of confidence_interval must return a number"),
    ],
)
def test_bad_arguments(options, message):
    model = ConstrainedCovariance().fit(datasets.make_stationary(10, n_features=2))
    with pytest.raises(ValueError, match=message):
        model.confidence_interval(**{"fun": lambda m, s: s[0, 0]} | options)


def test_only_the_default_spares_a_large_model_some_draws():
    model = ConstrainedCovariance("diagonal").fit(datasets.make_stationary(20, n_features=32))

    def interval(calibration, n_resamples):
        return ends(model.confidence_interval(lambda m, s: s[0, 0], 0.95, calibration, n_resamples))

    assert_allclose(interval("auto", 999), interval("profile", 100))
    assert not np.allclose(interval("profile", 120), interval("profile", 100))
