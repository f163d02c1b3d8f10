"""The warning that a Gaussian test about covariances meets heavy tails."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skcovcon
from skcovcon import ConstrainedCovariance, Moments, MultiGroupCovariance
from skcovcon._core.kurtosis import measure_kurtosis
from skcovcon.constraints import Equation

WARNING = "heavier tails.*calibration='robust'"


def normal(rng, n=300, p=3):
    return rng.standard_normal((n, p)) @ np.triu(np.ones((p, p)))


def heavy(rng, n=300, p=3):
    return normal(rng, n, p) / np.sqrt(rng.chisquare(5, (n, 1)) / 5)


def measure(X, group=None, weights=None):
    return measure_kurtosis(X, group, weights)


def warns(test, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test(n_resamples=5, **arguments)
    return any("heavier tails" in str(each.message) for each in caught)


def test_one_variable_has_the_score_of_the_textbook_kurtosis(rng):
    x, n = heavy(rng, p=1), 300
    mean, variance = 3 * (n - 1) / (n + 1), 24 * n * (n - 2) * (n - 3)
    variance /= (n + 1) ** 2 * (n + 3) * (n + 5)
    total, normal_mean, normal_variance = measure(x).sums
    expected = (stats.kurtosis(x[:, 0], fisher=False) - mean) / np.sqrt(variance)
    assert (total - normal_mean) / np.sqrt(normal_variance) == pytest.approx(expected)


def test_the_measure_ignores_order_units_and_redundant_columns(rng):
    X, group, order = heavy(rng), np.arange(300) % 3, rng.permutation(300)
    expected = measure(X, group).sums
    moved = X @ rng.standard_normal((3, 3)) * [1e-6, 1, 1e6] + group[:, None] * [0, 1e3, 0]
    assert measure(moved[order], group[order]).sums == pytest.approx(expected)
    padded = np.column_stack([X, np.ones(300), X.sum(axis=1)])
    assert measure(padded, group).sums == pytest.approx(expected)


def with_gaps(rng, X):
    return np.where(rng.random(X.shape) < 0.15, np.nan, X), None, None


def with_dropout(rng, X):
    X[X[:, 0] + rng.logistic(size=len(X)) > 1, 1:] = np.nan
    return X, None, None


@pytest.mark.parametrize(
    "arrange",
    [
        lambda rng, X: (X, None, None),
        lambda rng, X: (X * (1 + 9 * (np.arange(300) % 2))[:, None], np.arange(300) % 2, None),
        lambda rng, X: (X, None, rng.integers(1, 6, 300).astype(float)),
        with_gaps,
        with_dropout,
    ],
)
def test_both_rates(rng, arrange):
    def rate(draw):
        return np.mean([measure(*arrange(rng, draw(rng))).is_heavy for _ in range(200)])

    assert rate(normal) <= 0.02
    assert rate(heavy) >= 0.95


@pytest.mark.parametrize(("draw", "expected"), [(normal, False), (heavy, True)])
def test_large_data_are_thinned(rng, draw, expected):
    X = draw(rng, 30_000, 20)
    for kurtosis in (measure(X[np.argsort(X[:, 0])]), measure(X, np.arange(30_000) % 1000)):
        assert kurtosis.sums[1] < 1000 * 8 * 10
        assert kurtosis.is_heavy == expected


def test_a_fit_neither_pickles_rows_nor_follows_later_changes_to_them(rng):
    X = heavy(rng)
    model, value = ConstrainedCovariance("diagonal").fit(X), X[0, 0]
    X[:] = 0
    assert value.tobytes() not in pickle.dumps(model)
    assert warns(model.test)


def test_only_gaussian_tests_about_covariances_warn(rng):
    X, y = heavy(rng), np.arange(300) % 2
    pooled = MultiGroupCovariance("equal_covariances").fit(X, y)
    with pytest.warns(UserWarning, match=WARNING):
        pooled.test()
    assert warns(pickle.loads(pickle.dumps(pooled)).test)
    assert warns(pooled.test, calibration="chi2")
    assert warns(skcovcon.ProportionalCovariance().fit(X, y).test)
    assert warns(skcovcon.OrderedCovariance().fit(X, y).test)
    assert warns(ConstrainedCovariance("ar1", missing="ml").fit(with_gaps(rng, X)[0]).test)
    assert warns(ConstrainedCovariance("diagonal").fit(pd.DataFrame(X), sample_weight=1 + y).test)
    assert warns(ConstrainedCovariance(Equation(lambda mean, s: mean[0] - s[0, 1])).fit(X).test)

    assert not warns(pooled.test, calibration="robust", X=X, y=y)
    assert not warns(MultiGroupCovariance("equal_means").fit(X, y).test)
    equal = MultiGroupCovariance(["equal_means", "equal_covariances"]).fit(X, y)
    assert not warns(equal.test, against=pooled)
    assert not warns(ConstrainedCovariance("diagonal").fit_moments(Moments.from_data(X)).test)
    assert not warns(pooled.fit(normal(rng), y).test)


@pytest.mark.parametrize(("draw", "expected"), [(normal, False), (heavy, True)])
def test_partitions_are_measured_together(rng, draw, expected):
    dask_array = pytest.importorskip("dask.array")
    y = np.repeat([2, 0, 1], 100)
    X = draw(rng) * (1 + 5 * y[:, None])
    lazy = (dask_array.from_array(each, chunks=40) for each in (X, y))
    assert warns(MultiGroupCovariance("equal_covariances").fit(*lazy).test) == expected
