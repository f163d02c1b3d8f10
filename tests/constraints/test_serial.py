"""AR(1) at uneven times, and with an intercept or a nugget, against a generic optimiser."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skcovcon import ConstrainedCovariance, Moments, MultiGroupCovariance, datasets
from skcovcon._base import fit_of
from skcovcon.constraints import AR1, Antedependence, Banded
from tests.hypotheses import lags
from tests.oracles import normal_log_likelihood


def serial(times, rho, deviations, intercept=0.0, nugget=0.0):
    distances = np.abs(np.subtract.outer(times, times))
    scales = np.ones(len(times)) * deviations
    return rho**distances * np.outer(scales, scales) + intercept + nugget * np.eye(len(times))


def best_by_search(X, times, heterogeneous, intercept=False, nugget=False):
    """Return the highest log-likelihood that a bounded quasi-Newton search finds."""
    n_scales = len(times) if heterogeneous else 1
    limits = [(-1, 1), *[(0, 9)] * n_scales, (0, 9 if intercept else 0), (0, 9 if nugget else 0)]

    def loss(x):
        try:
            return -normal_log_likelihood(X, X.mean(axis=0), serial(times, x[0], x[1:-2], *x[-2:]))
        except np.linalg.LinAlgError:
            return 1e9

    starts = [[rho, *[1.0] * n_scales, 0.2, 0.2] for rho in (-0.8, 0.3, 0.85)]
    return -min(optimize.minimize(loss, each, bounds=limits, tol=1e-12).fun for each in starts)


@pytest.mark.parametrize("heterogeneous", [False, True])
@pytest.mark.parametrize("times", [[0, 2, 5, 7, 10], [9, 0, 3, 16, 13], [0, 14, 35, 49, 70]])
def test_whole_times_reach_a_negative_correlation(rng, times, heterogeneous):
    units = np.array(times) // np.gcd.reduce(times)
    X = rng.multivariate_normal(np.zeros(5), serial(units, -0.75, 1.0), 100)
    model = ConstrainedCovariance(AR1(heterogeneous, times)).fit(X)
    assert model.covariance_.min() < 0
    assert model.log_likelihood_ == pytest.approx(best_by_search(X, units, heterogeneous), abs=1e-6)
    assert not fit_of(model).record.verdict.bounds
    assert model.test("wald", n_resamples=19).pvalue > 0.05


def test_the_negative_correlation_of_nlme():
    times = np.array([0, 2, 5, 7, 10])
    X = np.random.default_rng(0).multivariate_normal(np.zeros(5), serial(times, -0.7, 1.0), 100)
    model = ConstrainedCovariance(AR1(times=times)).fit(X)
    assert model.log_likelihood_ == pytest.approx(-669.416098, abs=1e-6)
    assert model.covariance_[1, 2] / model.covariance_[0, 0] == pytest.approx(-(0.632183**3), 1e-5)


@pytest.mark.parametrize("truth", [(0.7, 0.6, 0.5), (0.6, 0.0, 0.0), (-0.5, 0.4, 0.0), (0, 0, 0)])
@pytest.mark.parametrize(
    "options", [(False, True, False), (False, False, True), (False, True, True), (True, True, True)]
)
def test_intercept_and_nugget_reach_the_maximum(rng, truth, options):
    times = np.arange(6)
    X = rng.multivariate_normal(np.zeros(6), serial(times, truth[0], 1.0, *truth[1:]), 50)
    constraint = AR1(options[0], intercept=options[1], nugget=options[2])
    model = ConstrainedCovariance(constraint).fit(X)
    assert model.converged_
    assert model.log_likelihood_ >= best_by_search(X, times, *options) - 1e-7
    assert model.n_parameters_ == 6 + (7 if options[0] else 2) + sum(options[1:])
    # Inference must find the fit's parameters again from its matrix.
    fit = fit_of(model)
    assert_allclose(fit.model().point(fit.model().locate(fit.point)), fit.point, atol=1e-7)


def test_the_parts_are_named_and_have_their_errors():
    times = np.array([0, 1, 2.5, 4, 7, 8])

    def covariance(x):
        return serial(times, x[0], np.sqrt(x[1]), *x[2:])

    truth = np.array([0.6, 2.0, 0.8, 0.5])
    model = ConstrainedCovariance(AR1(times=times, intercept=True, nugget=True))
    model.fit_moments(Moments(covariance(truth), 4000, ddof=0))
    table = model.summary(intervals="wald").parameters.loc[["correlation", "intercept", "nugget"]]
    slopes = [(covariance(truth + h) - covariance(truth - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    whitened = np.linalg.solve(covariance(truth), slopes)
    errors = np.sqrt(np.diag(np.linalg.inv(2000 * np.einsum("aij,bji->ab", whitened, whitened))))
    assert_allclose(table["estimate"], truth[[0, 2, 3]], rtol=1e-6)
    assert_allclose(table["standard_error"], errors[[0, 2, 3]], rtol=1e-3)


def test_a_part_that_would_be_negative_is_zero_and_recorded():
    sample = Moments(serial(np.arange(5), 0.6, 1.0, -0.1, -0.1), 200, ddof=0)
    plain = ConstrainedCovariance("ar1").fit_moments(sample)
    larger = ConstrainedCovariance(AR1(intercept=True, nugget=True)).fit_moments(sample)
    assert_allclose(larger.covariance_, plain.covariance_, rtol=1e-7)
    assert fit_of(larger).record.verdict.bounds
    result = plain.test(against=larger, n_resamples=39)
    assert (result.df, result.calibration, result.pvalue) == (2, "bootstrap", 1)
    assert 0.1 < np.mean(result.null_distribution == 0) < 0.7


def test_bounds_hold_under_an_equation_between_groups():
    X = datasets.make_stationary(120, n_features=5, coefficient=0.5).to_numpy()
    y, constraint = np.arange(120) % 2, AR1(intercept=True, nugget=True)
    pooled = ConstrainedCovariance(constraint).fit(X - np.array([X[y == g].mean(0) for g in y]))
    model = MultiGroupCovariance([constraint, "equal_covariances"]).fit(X, y)
    assert fit_of(pooled).record.verdict.bounds
    assert_allclose(model.covariances_[1], pooled.covariance_, rtol=1e-6)
    assert model.n_parameters_ == 14


@pytest.mark.parametrize(
    ("smaller", "larger", "nested"),
    [
        ("ar1", AR1(nugget=True), True),
        ("ar1", Antedependence(), True),
        (AR1(True, [0, 2, 5, 7, 10]), Antedependence(), True),
        (AR1(intercept=True), "toeplitz", True),
        (AR1(nugget=True), AR1(True, intercept=True, nugget=True), True),
        ("compound_symmetry", AR1(intercept=True), True),
        (AR1(nugget=True), Antedependence(), False),
        (AR1(times=[0, 2, 5, 7, 10]), Banded(3), False),
    ],
)
def test_nesting_holds_for_every_member(smaller, larger, nested):
    X = datasets.make_stationary(60, n_features=5, coefficient=0.5)
    first, second = (ConstrainedCovariance(each).fit(X) for each in (smaller, larger))
    if nested:
        assert first.test(against=second, n_resamples=1).df > 0
    else:
        with pytest.raises(ValueError, match="not nested"):
            first.test(against=second)


def test_times_by_name_may_have_more_keys():
    X = datasets.make_stationary(40, n_features=4)
    times = {"t4": 9, "t3": 4.5, "t0": 0, "t1": 1, "t2": 3}
    expected = ConstrainedCovariance(AR1(times=[0, 1, 3, 4.5])).fit(X).covariance_
    for each in (times, pd.Series(times)):
        assert_allclose(ConstrainedCovariance(AR1(times=each)).fit(X).covariance_, expected)
    with pytest.raises(ValueError, match="lacks the label 't2'"):
        ConstrainedCovariance(AR1(times={"t0": 0, "t1": 1, "t3": 2})).fit(X)


def test_too_few_lags_are_refused():
    X = datasets.make_stationary(40, n_features=3)
    with pytest.raises(ValueError, match="too few to tell its 4 parameters"):
        ConstrainedCovariance(AR1(intercept=True, nugget=True)).fit(X)


def test_an_object_from_before_the_new_arguments_still_works():
    old = AR1(True)
    del old.intercept, old.nugget
    restored = pickle.loads(pickle.dumps(old))
    assert restored.get_params() == AR1(True).get_params()
    truth = 0.5 ** lags(3)
    model = ConstrainedCovariance(restored).fit_moments(Moments(truth, 30, ddof=0))
    assert_allclose(model.covariance_, truth)


def test_a_negative_compound_symmetry_is_no_random_intercept():
    sample = Moments(1.2 * np.eye(4) - 0.2, 30)
    small, large = (
        ConstrainedCovariance(each).fit_moments(sample)
        for each in ("compound_symmetry", AR1(intercept=True))
    )
    with pytest.raises(ValueError, match="not nested"):
        small.test(against=large)
