"""Factors and common principal components, against other software and published results."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris
from sklearn.decomposition import FactorAnalysis

from skcovcon import (
    ConstrainedCovariance,
    Moments,
    MultiGroupCovariance,
    StructuredDiscriminantAnalysis,
    StructuredShrinkage,
    flury_hierarchy,
)
from skcovcon._base import fit_of
from skcovcon._core.constrained.nonlinear.factors import solve
from skcovcon.constraints import CommonPrincipalComponents, Factor


def factor_rows(rng, n, p, k):
    noise = rng.standard_normal((n, p)) * rng.uniform(0.5, 1.5, p)
    return rng.standard_normal((n, k)) @ rng.standard_normal((k, p)) + noise


@pytest.mark.parametrize(
    ("n", "p", "true", "fitted"), [(200, 8, 2, 2), (60, 9, 1, 3), (300, 45, 3, 3), (15, 25, 2, 2)]
)
def test_no_lower_than_scikit_learn_and_stationary(rng, n, p, true, fitted):
    X = factor_rows(rng, n, p, true)
    model = ConstrainedCovariance(Factor(fitted)).fit(X)
    peer = FactorAnalysis(fitted, tol=1e-3, svd_method="lapack").fit(X)
    assert model.log_likelihood_ >= n * peer.score(X)
    assert model.n_parameters_ == p + p * (fitted + 1) - fitted * (fitted - 1) // 2
    # The likelihood equations make the fitted variances the sample's.
    assert_allclose(model.covariance_.diagonal(), X.var(axis=0), rtol=1e-7)


def test_loadings_are_recovered_in_canonical_form():
    uniquenesses = np.array([0.5, 1.0, 0.8, 2.0, 0.6, 1.2])
    axes = np.linalg.qr(np.array([[1, 1, 1, 1, 1, 1], [2, 1, 1, -1, -1, -0.5]]).T)[0]
    loadings = np.sqrt(uniquenesses)[:, None] * axes * [3, 1.5]
    sample = Moments(loadings @ loadings.T + np.diag(uniquenesses), 500, ddof=0)
    table = ConstrainedCovariance(Factor(2)).fit_moments(sample).summary().parameters
    assert_allclose(table.filter(like="uniqueness", axis=0)["estimate"], uniquenesses)
    found = table.filter(like="loading", axis=0)["estimate"].to_numpy().reshape(2, 6).T
    assert_allclose(found * np.sign(found[0]), loadings * np.sign(loadings[0]), atol=1e-8)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_the_errors_of_loadings_are_those_of_refits(rng):
    model = ConstrainedCovariance(Factor(2)).fit(factor_rows(rng, 200, 6, 2) * np.arange(1, 7))

    def refitted(mean, covariance):
        loadings, uniquenesses = solve(covariance, 2)[:2]
        return np.append(uniquenesses, loadings.T)

    table, expected = model.summary().parameters, model.delta_method(refitted)
    assert_allclose(table["standard_error"], expected.standard_error, rtol=1e-4)


def test_a_zero_uniqueness_is_a_boundary():
    """The first variable would need a loading above 1, so it becomes the factor."""
    sample = np.array(
        [[1, 0.8, 0.7, 0.6], [0.8, 1, 0.4, 0.4], [0.7, 0.4, 1, 0.3], [0.6, 0.4, 0.3, 1]]
    )
    model = ConstrainedCovariance(Factor(1)).fit_moments(Moments(sample, 100, ddof=0))
    expected = np.outer(sample[0], sample[0]) + np.diag(1 - sample[0] ** 2)
    assert_allclose(model.covariance_, expected, atol=1e-8)
    assert fit_of(model).record.verdict.bounds == (0,)
    row = model.summary().parameters.loc["uniqueness[x0]"]
    assert row["estimate"] == row["lower"] == 0 < row["upper"] < 0.3


def test_factors_with_gaps_in_groups_and_as_a_target(rng):
    X, y = factor_rows(rng, 160, 5, 1), np.arange(160) % 2
    assert StructuredShrinkage(ConstrainedCovariance(Factor(1))).fit(X).shrinkage_ > 0.5
    classifier = StructuredDiscriminantAnalysis(MultiGroupCovariance(Factor(1)))
    assert classifier.fit(X + 6 * y[:, None], y).score(X + 6 * y[:, None], y) > 0.95
    X[rng.random(X.shape) < 0.05] = np.nan
    pooled = ConstrainedCovariance(Factor(1), missing="ml").fit(X)
    tied = MultiGroupCovariance([Factor(1), "equal_means", "equal_covariances"], missing="ml")
    assert tied.fit(X, y).log_likelihood_ == pytest.approx(pooled.log_likelihood_)
    assert tied.n_parameters_ == pooled.n_parameters_ == 15


def test_one_factor_within_two(rng):
    X = factor_rows(rng, 100, 6, 1)
    one, two = (ConstrainedCovariance(Factor(each)).fit(X) for each in (1, 2))
    result = one.test(against=two, n_resamples=39)
    assert (result.df, result.n_failed) == (5, 0)
    assert 4 < result.null_distribution.mean() < 9
    with pytest.raises(ValueError, match="not nested"):  # A covariance may be negative.
        ConstrainedCovariance("compound_symmetry").fit(X).test(against=one)


def test_iris_as_in_flury():
    model = MultiGroupCovariance(CommonPrincipalComponents(), method="reml")
    result = model.fit(*load_iris(return_X_y=True)).test(n_resamples=99)
    assert (round(result.statistic, 2), result.df) == (63.91, 12)
    assert result.null_distribution.mean() == pytest.approx(12.5, abs=1.5)
    first, second = model.covariances_[:2]
    assert_allclose(first @ second, second @ first, atol=1e-14)
    table = model.summary().parameters["estimate"]
    axes = table.filter(like="axis").to_numpy().reshape(4, 4).T
    values = table.filter(like="eigenvalue").to_numpy().reshape(3, 1, 4)
    assert_allclose((axes * values) @ axes.T, model.covariances_, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "statistics"),
    [
        ("vole", {None: 15.470917, 1: 6.973514}),
        ("marten", {None: 8.342881, 2: 6.107748, 1: 3.509074}),
        ("banknote", {None: 12.039445, 2: 4.039068, 1: 2.528214}),
    ],
)
def test_flurys_data_get_the_best_choice_of_components(dataset, name, statistics):
    """The values are the lowest over all choices, from a separate dense solver."""
    groups = {
        label: Moments(rows.iloc[:, 3:].to_numpy(), rows["df"].iloc[0] + 1)
        for label, rows in dataset(f"flury_{name}_cov").groupby("group")
    }
    free = MultiGroupCovariance(method="reml").fit_moments(groups)
    for shared, expected in statistics.items():
        model = MultiGroupCovariance(CommonPrincipalComponents(shared), method="reml")
        gain = free.log_likelihood_ - model.fit_moments(groups).log_likelihood_
        assert 2 * gain == pytest.approx(expected, abs=1e-6)


def test_the_shared_axis_may_be_the_smallest(rng):
    axes, groups = np.linalg.qr(rng.standard_normal((4, 4)))[0], {}
    for label in range(3):
        own = axes[:, :3] @ rng.standard_normal((3, 6))
        groups[label] = Moments(
            own @ own.T + 0.01 * (label + 1) * np.outer(axes[:, 3], axes[:, 3]), 50
        )
    model = MultiGroupCovariance(CommonPrincipalComponents(1), method="reml").fit_moments(groups)
    result = model.test(n_resamples=1)
    assert (result.statistic, result.df) == (0, 6)
    found = model.summary().parameters["estimate"].filter(like="axis")
    assert abs(found @ axes[:, 3]) == pytest.approx(1)


def test_each_rung_of_the_hierarchy_is_nested_in_the_next():
    X, y = load_iris(return_X_y=True)
    rungs = ["proportional_covariances", *map(CommonPrincipalComponents, (None, 2, 1))]
    fits = [MultiGroupCovariance(each).fit(X, y) for each in rungs]
    dfs = [low.test(against=high, n_resamples=1).df for low, high in pairwise(fits)]
    assert dfs == [6, 2, 4]
    with pytest.raises(ValueError, match="not nested"):
        MultiGroupCovariance("equal_correlations").fit(X, y).test(against=fits[-1])


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (Factor(2), "n_features=4 can identify at most n_factors=1"),
        (Factor(1.0), "n_factors must be an integer"),
        (CommonPrincipalComponents(5), "at most n_features=4"),
        ([Factor(1), CommonPrincipalComponents()], "cannot be combined"),
    ],
)
def test_bad_arguments_are_named(constraint, message):
    with pytest.raises(ValueError, match=message):
        MultiGroupCovariance(constraint).fit(*load_iris(return_X_y=True))


def test_the_hierarchy_adds_up_to_boxs_statistic():
    X, y = load_iris(return_X_y=True, as_frame=True)
    table = flury_hierarchy(X, y, n_resamples=9)
    scatter = [49 * X[y == each].cov().to_numpy() for each in range(3)]
    box = 147 * np.linalg.slogdet(sum(scatter) / 147)[1]
    box -= 49 * np.linalg.slogdet(np.array(scatter) / 49)[1].sum()
    assert table["statistic"].sum() == pytest.approx(box)
    assert table["statistic"]["common components":].sum() == pytest.approx(63.91, abs=0.005)
    assert list(table["df"][:-1]) == [2, 6, 2, 4, 6] == list(np.diff(table["n_parameters"]))
    groups = {each: Moments(scatter[each] / 49, 50) for each in range(3)}
    summarized = flury_hierarchy(groups, n_resamples=9)
    assert_allclose(summarized[["aic", "statistic"]], table[["aic", "statistic"]], rtol=1e-7)
    with pytest.raises(ValueError, match="cannot use Moments"):
        flury_hierarchy(groups, calibration="robust")
    with pytest.raises(ValueError, match="two groups and two variables"):
        flury_hierarchy(X.iloc[:, :1], y)


def test_a_large_model_still_lists_its_loadings(rng):
    model = ConstrainedCovariance(Factor(2)).fit(factor_rows(rng, 300, 140, 2))
    summary = model.summary()
    estimates = summary.parameters["estimate"].to_numpy()
    loadings = estimates[140:].reshape(2, 140)
    assert_allclose(loadings.T @ loadings + np.diag(estimates[:140]), model.covariance_, atol=1e-7)
    assert summary.parameters["standard_error"].isna().all()
    assert "too many for errors" in str(summary)
