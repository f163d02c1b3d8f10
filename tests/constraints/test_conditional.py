"""Zeros in the precision, against iterative proportional fitting and closed forms."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovcon import ConstrainedCovariance, MultiGroupCovariance, datasets
from skcovcon._core.special.graphical import earlier_neighbours
from skcovcon.constraints import Antedependence, Equation, PrecisionZeros
from tests.hypotheses import correlation, lags


def proportional_fitting(sample, edges, cycles=300):
    triples = map(list, combinations(range(len(edges)), 3))
    cliques = [
        *np.argwhere(np.triu(edges, 1)),
        *(each for each in triples if edges[each][:, each].all()),
    ]
    precision = np.diag(1 / sample.diagonal())
    for _ in range(cycles):
        for clique in (np.ix_(each, each) for each in cliques):
            fitted = np.linalg.inv(precision)[clique]
            precision[clique] += np.linalg.inv(sample[clique]) - np.linalg.inv(fitted)
    return np.linalg.inv(precision)


def ring(p):
    return np.minimum(lags(p), p - lags(p)) <= 1


@pytest.mark.parametrize(("edges", "chordal"), [(ring(6), False), (lags(6) <= 2, True)])
@pytest.mark.parametrize("n", [5, 50])
def test_against_proportional_fitting(rng, edges, chordal, n):
    order = np.ix_(*[rng.permutation(6)] * 2)
    X, edges = rng.standard_normal((n, 6)) * [1, 1e3, 1, 1e-4, 1, 5], edges[order]
    model = ConstrainedCovariance(PrecisionZeros(~edges)).fit(X)
    assert (earlier_neighbours(edges) is not None) == chordal == (model.n_iter_ == 1)
    assert_allclose(model.covariance_, proportional_fitting(np.cov(X.T, bias=True), edges), 1e-6)
    assert model.n_parameters_ == 6 + np.triu(edges).sum()


def test_a_large_graph_matches_the_sample_on_its_edges():
    X, zeros = datasets.make_covariance_graph(80, n_features=100, density=0.04)
    zeros, sample = np.asarray(zeros), np.cov(X.T, bias=True)
    model = ConstrainedCovariance(PrecisionZeros(zeros)).fit(X)
    assert_allclose(model.covariance_[~zeros], sample[~zeros], atol=1e-8)
    assert_allclose(correlation(model.precision_)[zeros], 0, atol=1e-12)


@pytest.mark.parametrize("edges", [ring(5), lags(5) <= 2])
def test_too_few_rows_have_no_maximum(rng, edges):
    with pytest.raises(ValueError, match="no maximum"):
        ConstrainedCovariance(PrecisionZeros(~edges)).fit(rng.standard_normal((2, 5)))


def test_first_order_correlations_multiply_along_the_way():
    X = datasets.make_stationary(30, n_features=5) * [1, 2, 3, 4, 5]
    model = ConstrainedCovariance("antedependence").fit(X)
    neighbours = np.corrcoef(X.T).diagonal(1)
    assert_allclose(correlation(model.covariance_)[0, 1:], np.cumprod(neighbours))
    table = model.summary().parameters.filter(like="correlation", axis=0)
    assert_allclose(table["estimate"], neighbours)
    assert_allclose(table["standard_error"], (1 - neighbours**2) / np.sqrt(30), rtol=1e-6)


def test_with_gaps_and_in_groups_it_equals_its_equations(rng):
    X, y = datasets.make_proportional(40, n_features=4)
    X = X.mask(rng.random(X.shape) < 0.1)
    named = MultiGroupCovariance([PrecisionZeros(~ring(4)), "equal_means"], missing="ml").fit(X, y)
    equation = Equation(lambda means, covariances: np.linalg.inv(covariances)[:, [0, 1], [2, 3]])
    written = MultiGroupCovariance([equation, "equal_means"], missing="ml").fit(X, y)
    assert_allclose(named.covariances_, written.covariances_, atol=1e-6)
    errors = [each.standard_errors().covariances for each in (named, written)]
    assert_allclose(*errors, rtol=1e-5)


@pytest.mark.parametrize(
    ("constraints", "same_as"),
    [
        (["antedependence", "toeplitz"], "ar1"),
        ([Antedependence(2), PrecisionZeros([(0, 2), (1, 3)])], "antedependence"),
        (Antedependence(0), "diagonal"),
        (Antedependence(3), None),
    ],
)
def test_combinations(constraints, same_as):
    X = datasets.make_stationary(40, n_features=4)
    first, second = (ConstrainedCovariance(each).fit(X) for each in (constraints, same_as))
    assert_allclose(first.covariance_, second.covariance_, atol=1e-7)
    assert first.n_parameters_ == second.n_parameters_


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (Antedependence(-1), "order must be"),
        (Antedependence(1.5), "order must be"),
        (PrecisionZeros([(1, 1)]), "on the diagonal"),
        (PrecisionZeros([(0, "t9")]), "no column 't9'"),
    ],
)
def test_bad_arguments_are_named(constraint, message):
    with pytest.raises(ValueError, match=message):
        ConstrainedCovariance(constraint).fit(datasets.make_stationary(20, n_features=3))
