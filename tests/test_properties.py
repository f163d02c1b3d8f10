"""Invariances, on inputs that Hypothesis draws from a fixed seed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

import skcovcon
from skcovcon import ConstrainedCovariance, ExchangeableGLM, Moments, datasets
from skcovcon import constraints as c

quick = settings(max_examples=12, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
SCALE_FREE = [None, c.Zeros([(0, 2)]), c.AR1(True), c.CompoundSymmetry(True)]
GROUPED = [
    skcovcon.MultiGroupCovariance("equal_means"),
    skcovcon.MultiGroupCovariance("equal_correlations", method="reml"),
    skcovcon.ProportionalCovariance(),
    skcovcon.OrderedCovariance(),
]
ESTIMATORS = [
    *map(ConstrainedCovariance, SCALE_FREE),
    *GROUPED,
    skcovcon.LownerOrderedREML(),
    ExchangeableGLM(),
]


def draw(seed):
    rng = np.random.default_rng(seed)
    X, y = datasets.make_proportional(
        rng.integers(8, 20, 7), scales=rng.uniform(1, 3, 7), random_state=rng
    )
    return (
        rng,
        X.to_numpy() - 0.7 * y.to_numpy()[:, None],
        y.to_numpy(),
        rng.standard_normal((len(X), 1)),
    )


def log_likelihood(estimator, X, y, predictor):
    arguments = (predictor, X, y) if isinstance(estimator, ExchangeableGLM) else (X, y)
    return clone(estimator).fit(*arguments).log_likelihood_


pytestmark = pytest.mark.filterwarnings("ignore:The likelihood is unbounded", "ignore:The labels")


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@quick
@given(
    seed=seeds,
    names=st.lists(
        st.text(st.characters(categories=["L", "N"]), min_size=1),
        min_size=7,
        max_size=7,
        unique=True,
    ),
    exponents=st.tuples(st.floats(-6, 6), st.floats(-6, 6)),
)
def test_row_order_label_names_and_units(estimator, seed, names, exponents):
    rng, X, y, predictor = draw(seed)
    expected = pytest.approx(log_likelihood(estimator, X, y, predictor), abs=1e-6)

    order, renamed = rng.permutation(len(X)), clone(estimator)
    if isinstance(estimator, skcovcon.OrderedCovariance):
        renamed.set_params(order=[(names[g], names[g + 1]) for g in range(6)])
    shuffled = log_likelihood(renamed, X[order], np.array(names)[y[order]], predictor[order])
    assert shuffled == expected

    # The product of the scales is 1, so the likelihood itself does not change.
    scales = 10.0 ** np.array([*exponents, -sum(exponents)])
    rescaled = log_likelihood(estimator, (X + 50) * scales, y, predictor / scales[0])
    assert rescaled == expected


@pytest.mark.parametrize("estimator", GROUPED, ids=repr)
@quick
@given(seed=seeds, ddof=st.integers(0, 1))
def test_summaries_against_rows(estimator, seed, ddof):
    _, X, y, _ = draw(seed)
    summaries = {
        g: Moments(np.cov(X[y == g].T, ddof=ddof), (y == g).sum(), X[y == g].mean(axis=0), ddof)
        for g in range(7)
    }
    assert_allclose(
        clone(estimator).fit_moments(summaries).covariances_,
        clone(estimator).fit(X, y).covariances_,
        atol=1e-6,
    )


@quick
@given(seed=seeds, cuts=st.sets(st.integers(1, 50), max_size=6))
def test_moments_merge_exactly(seed, cuts):
    X = draw(seed)[1] + 1e6
    merged = sum(Moments.from_data(each) for each in np.split(X, sorted(cuts)))
    assert merged.n_samples == len(X)
    assert_allclose(merged.mean, X.mean(axis=0), rtol=1e-14)
    assert_allclose(merged.covariance, np.cov(X.T), atol=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"method": "reml"}, {"assume_centered": True}, {"missing": "ml"}], ids=str
)
@quick
@given(seed=seeds, constraint=st.sampled_from([*SCALE_FREE, "toeplitz"]))
def test_weights_against_repeated_rows(options, seed, constraint):
    rng, X, _, _ = draw(seed)
    if "missing" in options:
        X[rng.random(X.shape) < 0.1] = np.nan
    weights = rng.integers(4, size=len(X))
    weighted = ConstrainedCovariance(constraint, **options).fit(X, sample_weight=weights)
    repeated = ConstrainedCovariance(constraint, **options).fit(X.repeat(weights, axis=0))
    assert weighted.bic_ == pytest.approx(repeated.bic_)
    assert weighted.score(X, sample_weight=weights) == pytest.approx(
        repeated.score(X.repeat(weights, axis=0))
    )
    assert_allclose(
        weighted.standard_errors().covariance, repeated.standard_errors().covariance, rtol=1e-6
    )
