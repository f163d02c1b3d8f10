"""Löwner orders: `lowner_isotonic` and `OrderedCovariance`."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.isotonic import isotonic_regression

from skcovcon import MultiGroupCovariance, OrderedCovariance, datasets, lowner_isotonic
from tests.hypotheses import random_covariance

TREES = {
    "chain": list(pairwise(range(5))),
    "long_chain": list(pairwise(range(30))),
    "star": [(0, 1), (0, 2), (0, 3)],
    "zigzag": [(0, 1), (2, 1), (2, 3), (4, 3)],
}


def problem(rng, order, p=3):
    k = np.max(order) + 1
    return np.array(
        [random_covariance(rng, p) * rng.uniform(0.5, 2) for _ in range(k)]
    ), rng.integers(p, 30, k)


def multipliers(order, excess):
    """Solve for the multiplier of each edge of a tree, from the scatter that moved."""
    incidence = np.array(
        [
            (np.arange(len(excess)) == low) * 1.0 - (np.arange(len(excess)) == high)
            for low, high in order
        ]
    ).T
    solution = np.linalg.lstsq(incidence, excess.reshape(len(excess), -1))[0]
    assert_allclose(incidence @ solution, excess.reshape(len(excess), -1), atol=1e-6)
    return solution.reshape(-1, *excess.shape[1:])


@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("loss", ["likelihood", "squares"])
def test_optimality_conditions(rng, name, loss):
    """Calvin and Dykstra's Theorem 4.1, and its counterpart 4.2 for least squares."""
    order = TREES[name]
    sample, dof = problem(rng, order)
    fitted = lowner_isotonic(sample, dof, order, loss)
    excess = dof[:, None, None] * (sample - fitted)
    assert min(np.linalg.eigvalsh(fitted[high] - fitted[low])[0] for low, high in order) > -1e-13
    assert np.linalg.eigvalsh(multipliers(order, excess)).min() > -1e-6
    assert abs((excess * (np.linalg.inv(fitted) if loss == "likelihood" else fitted)).sum()) < 1e-5


@pytest.mark.parametrize("loss", ["likelihood", "squares"])
def test_diamond_of_commuting_matrices_reduces_to_scalars(rng, loss):
    # With equal middle matrices the diamond is a chain, and redundant pairs change nothing.
    rotation = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    values, dof = rng.uniform(1, 3, (3, 3)), np.array([5, 4, 4, 9])
    expected = np.array([isotonic_regression(each, sample_weight=[5, 8, 9]) for each in values.T]).T
    sample, expected = (
        (rotation * each[[0, 1, 1, 2], None]) @ rotation.T for each in (values, expected)
    )
    order = [(0, 1), (0, 2), (1, 3), (2, 3), (0, 3), (0, 1)]
    assert_allclose(lowner_isotonic(sample, dof, order, loss), expected, atol=1e-8)


def test_likelihood_fit_is_equivariant_even_at_wild_scales(rng):
    sample, dof = problem(rng, TREES["chain"])
    mixing = np.array([1e-6, 1, 1e6])[:, None] * rng.standard_normal((3, 3))
    moved = lowner_isotonic(mixing @ sample @ mixing.T, dof, TREES["chain"])
    assert_allclose(
        moved, mixing @ lowner_isotonic(sample, dof, TREES["chain"]) @ mixing.T, rtol=1e-6
    )


def test_only_the_smallest_matrix_must_be_nonsingular(rng):
    thin = rng.standard_normal((2, 4, 1))
    sample = np.array([np.eye(4), *(thin @ thin.mT)])
    fitted = lowner_isotonic(sample, [10, 1, 1], [(1, 2), (0, 1)])
    assert (
        np.linalg.eigvalsh(
            multipliers([(0, 1), (1, 2)], np.array([10, 1, 1])[:, None, None] * (sample - fitted))
        ).min()
        > -1e-7
    )
    with pytest.raises(ValueError, match="singular, at position 1"):
        lowner_isotonic(sample, [10, 1, 1], [(1, 0), (0, 2)])


def test_bad_arguments_and_early_stops(rng):
    sample, dof = problem(rng, TREES["chain"])
    with pytest.raises(ValueError, match="unknown label 9"):
        lowner_isotonic(sample, dof, [(0, 9)])
    with pytest.raises(ValueError, match="dof must be 5 positive"):
        lowner_isotonic(sample, 0 * dof, [])
    with pytest.raises(ValueError, match="loss must be one of"):
        lowner_isotonic(sample, dof, [], "absolute")
    with pytest.warns(ConvergenceWarning, match="gap"):
        lowner_isotonic(sample, dof, TREES["chain"], max_iter=1)
    assert_allclose(lowner_isotonic(sample, dof, []), sample)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_estimator_is_the_isotonic_fit_of_its_groups(method):
    X, y = datasets.make_proportional([12, 20, 15], scales=(2, 1, 1.5))
    free = MultiGroupCovariance(method=method).fit(X, y)
    model = OrderedCovariance(method=method).fit(X, y)
    weights = np.bincount(y) - (method == "reml")
    assert_allclose(
        model.covariances_, lowner_isotonic(free.covariances_, weights, [(0, 1), (1, 2)])
    )
    equal = MultiGroupCovariance("equal_covariances", method=method).fit(X, y)
    for null, larger, smaller in (("ordered", free, model), ("equal", model, equal)):
        expected = 2 * (larger.log_likelihood_ - smaller.log_likelihood_)
        assert model.test(null, n_resamples=9).statistic == pytest.approx(expected)


def test_a_cycle_means_equality():
    X, y = datasets.make_proportional(20)
    cycle = OrderedCovariance([(0, 1), (1, 2), (2, 0)]).fit(X, y)
    equal = MultiGroupCovariance("equal_covariances", method="reml").fit(X, y)
    assert (cycle.covariances_ == cycle.covariances_[0]).all()
    assert cycle.aic_ == pytest.approx(equal.aic_)
    assert_allclose(cycle.standard_errors().covariances, equal.standard_errors().covariances)
    assert cycle.test(n_resamples=9).statistic == pytest.approx(equal.test(n_resamples=9).statistic)


def test_labels_of_the_order():
    X, y = datasets.make_proportional(200)
    names = np.array(["low", "mid", "high"])[y]
    listed = OrderedCovariance([("low", "mid"), ("mid", "high")]).fit(X, names)
    ranked = pd.Categorical(names, ["none", "low", "mid", "high"], ordered=True)
    assert_allclose(OrderedCovariance().fit(X, ranked).covariances_, listed.covariances_)
    assert listed.test().pvalue == 1
    with pytest.raises(ValueError, match="unknown label 'top'"):
        OrderedCovariance([("low", "top")]).fit(X, names)
