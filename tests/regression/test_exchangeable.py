"""`ExchangeableGLM` against the dense likelihood and textbook results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.linear_model import LinearRegression

from skcovcon import ExchangeableGLM, LownerOrderedREML, datasets
from tests.oracles import DenseMixedModel

UNEQUAL = [1, 2, 3, 4, 4, 4] * 4


def dense_model(X, y, method="ml", intercept=True):
    predictors = X.drop(columns="cluster").to_numpy()
    predictors = np.column_stack([np.ones(len(X)), predictors]) if intercept else predictors
    return DenseMixedModel(
        np.asarray(y).reshape(len(X), -1), [X["cluster"]], predictors, method == "reml"
    )


def components(model):
    return np.array([model.cross_covariance_, model.within_covariance_])


@pytest.mark.parametrize("sizes", [4, UNEQUAL])
@pytest.mark.parametrize("correlation", [0.7, -0.2])
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("intercept", [True, False])
def test_matches_the_dense_likelihood(sizes, correlation, method, intercept):
    X, y = datasets.make_exchangeable(24, cluster_size=sizes, correlation=correlation)
    X = X.sample(frac=1, random_state=0)
    y = y.loc[X.index]
    model = ExchangeableGLM("cluster", method=method, fit_intercept=intercept).fit(X, y)
    dense, errors = dense_model(X, y, method, intercept), model.standard_errors()
    log_likelihood, coef, coef_covariance = dense.fit(components(model))
    assert model.log_likelihood_ == pytest.approx(log_likelihood)
    assert_allclose(dense.gradient(components(model)), 0, atol=1e-6)
    assert np.sign(np.trace(model.cross_covariance_)) == np.sign(correlation)
    assert_allclose(np.vstack([model.intercept_, model.coef_.T])[1 - intercept :], coef, atol=1e-9)
    assert_allclose(
        np.vstack([errors.intercept, errors.coef.T])[1 - intercept :].ravel(),
        np.sqrt(coef_covariance.diagonal()),
    )
    triangles = [
        each[np.triu_indices(2)] for each in (errors.cross_covariance, errors.within_covariance)
    ]
    assert_allclose(
        np.ravel(triangles),
        np.sqrt(dense.component_covariance(components(model)).diagonal()),
        rtol=1e-6,
    )
    if method == "ml":
        assert model.log_likelihood(X, y) == pytest.approx(log_likelihood)


@pytest.mark.parametrize("sizes", [4, UNEQUAL])
def test_ols_has_the_sandwich_covariance(sizes):
    X, y = datasets.make_exchangeable(24, cluster_size=sizes)
    model, dense = ExchangeableGLM("cluster", method="ols").fit(X, y), dense_model(X, y)
    assert_allclose(model.coef_, LinearRegression().fit(X[["x0", "x1"]], y).coef_)
    solver = np.linalg.pinv(dense.design)
    expected = np.sqrt(np.diag(solver @ dense.covariance(components(model)) @ solver.T))
    assert_allclose(model.standard_errors().coef.T.ravel(), expected[2:])
    assert model.log_likelihood(X, y) == pytest.approx(model.log_likelihood_)


@pytest.mark.parametrize("method", ["ml", "ols"])
def test_cluster_robust_errors(method):
    X, y = datasets.make_exchangeable(24, cluster_size=UNEQUAL)
    model, dense = ExchangeableGLM("cluster", method=method).fit(X, y), dense_model(X, y)
    weight = (
        np.eye(len(dense.y))
        if method == "ols"
        else np.linalg.inv(dense.covariance(components(model)))
    )
    solver = np.linalg.solve(dense.design.T @ weight @ dense.design, dense.design.T @ weight)
    residuals = (y - model.predict(X)).to_numpy().ravel()
    meat = np.outer(residuals, residuals) * np.kron(dense.links[0], np.ones((2, 2)))
    expected = np.sqrt(np.diag(solver @ meat @ solver.T) * 24 / 23)
    assert_allclose(model.standard_errors(robust=True, X=X, y=y).coef.T.ravel(), expected[2:])
    with pytest.raises(ValueError, match="not the data"):
        model.standard_errors(robust=True, X=X.assign(cluster=X["cluster"].to_numpy()[::-1]), y=y)


def test_takes_the_higher_of_two_peaks(rng):
    """The slope is 3 between clusters and -3 within them."""
    for n_clusters, size, noise in ((30, 2, 0.1), (30, 2, 1.5), (12, 3, 0.01)):
        clusters = np.repeat(np.arange(n_clusters), size)
        within = rng.standard_normal((n_clusters, size))
        within, between = (
            (within - within.mean(axis=1, keepdims=True)).ravel(),
            rng.standard_normal(n_clusters)[clusters],
        )
        x, errors = between + within, rng.standard_normal((n_clusters, size))
        errors += (noise - 1) * errors.mean(axis=1, keepdims=True)
        y = 3 * between - 3 * within + 0.4 * errors.ravel()
        slopes = np.linspace(-4, 4, 8001)
        residuals = (y - slopes[:, None] * x).reshape(-1, n_clusters, size)
        profile = np.log(residuals.mean(axis=2).var(axis=1)) + (size - 1) * np.log(
            residuals.var(axis=2).mean(axis=1)
        )
        model = ExchangeableGLM().fit(x[:, None], y, clusters)
        assert model.coef_[0] == pytest.approx(slopes[profile.argmin()], abs=1e-3)


def test_no_variance_between_clusters():
    for seed in range(10):
        X, y = datasets.make_exchangeable(20, correlation=0.0, random_state=seed)
        model = ExchangeableGLM("cluster").fit(X, y)
        assert model.converged_
        assert_allclose(model.coef_, [[1, 0], [0.5, -0.5]], atol=0.3)


def test_one_large_cluster_gives_the_interior_maximum_or_a_warning():
    sizes = [2] * 25 + [12]
    X, y = datasets.make_exchangeable(26, cluster_size=sizes, correlation=0.6)
    model = ExchangeableGLM("cluster").fit(X, y)
    assert_allclose(dense_model(X, y).gradient(components(model)), 0, atol=1e-6)

    y = y - 0.9 * y.groupby(X["cluster"]).transform("mean")
    X[["x0", "x1"]] -= X.groupby("cluster").transform("mean")
    with pytest.warns(UserWarning, match="unbounded.*positive semidefinite"):
        model = ExchangeableGLM("cluster").fit(X, y)
    bounded = LownerOrderedREML(["cluster"], fixed=["x0", "x1"], method="ml").fit(y, X)
    assert_allclose(model.cross_covariance_, bounded.variance_components_["cluster"], atol=1e-9)
    assert model.converged_


def test_more_sites_times_responses_than_clusters():
    X, y = datasets.make_exchangeable(10, cluster_size=6, coef=np.ones((4, 1)))
    model = ExchangeableGLM("cluster").fit(X, y)
    assert_allclose(dense_model(X, y).gradient(components(model)), 0, atol=1e-5)


def test_collinear_predictors_get_minimum_norm_and_degrees_of_freedom_by_rank():
    X, y = datasets.make_exchangeable(200)
    plain = ExchangeableGLM("cluster").fit(X, y)
    with pytest.warns(UserWarning, match="collinear"):
        model = ExchangeableGLM("cluster").fit(X.assign(twice=2 * X["x0"] + 1, flat=0.1), y)
    assert_allclose(model.coef_, plain.coef_ @ [[0.2, 0, 0.4, 0], [0, 1, 0, 0]], atol=1e-9)
    assert model.aic_ == pytest.approx(plain.aic_)
    assert [model.test(each, n_resamples=1).df for each in (None, ["twice"], ["x0", "twice"])] == [
        4,
        0,
        2,
    ]


def test_conditional_prediction_is_the_gaussian_conditional_mean():
    X, y = datasets.make_exchangeable(24, cluster_size=UNEQUAL)
    model = ExchangeableGLM("cluster").fit(X, y)
    new = ~X["cluster"].duplicated().to_numpy()
    covariance, mask = dense_model(X, y).covariance(components(model)), np.repeat(new, 2)
    residuals = (y - model.predict(X)).to_numpy().ravel()
    shift = covariance[np.ix_(mask, ~mask)] @ np.linalg.solve(
        covariance[np.ix_(~mask, ~mask)], residuals[~mask]
    )
    assert_allclose(
        model.predict_conditional(X[new], X[~new], y[~new]),
        model.predict(X[new]) + shift.reshape(-1, 2),
    )


def test_shapes_follow_y():
    X, y = datasets.make_exchangeable()
    flat, column = (ExchangeableGLM(0).fit(X.to_numpy(), each) for each in (y["y0"], y[["y0"]]))
    assert (flat.coef_.shape, np.shape(flat.intercept_), flat.predict(X.to_numpy()).shape) == (
        (2,),
        (),
        (160,),
    )
    assert (column.coef_.shape, column.intercept_.shape, column.covariance_.shape) == (
        (1, 2),
        (1,),
        (1, 1),
    )
    for model in (flat, column):
        for name, errors in model.standard_errors().items():
            assert np.shape(errors) == np.shape(getattr(model, f"{name}_"))
    ratio = flat.delta_method(lambda fit: fit.coef[0] * 2)
    assert ratio.standard_error == pytest.approx(2 * flat.standard_errors().coef[0])


def test_arnolds_single_cluster(rng):
    X, y = rng.standard_normal((15, 2)), rng.standard_normal(15)
    with pytest.warns(UserWarning, match="No cluster id was given"):
        model = ExchangeableGLM(method="reml").fit(X, y)
    design = np.column_stack([np.ones(15), X])
    coef, (rss,), *_ = linalg.lstsq(design, y[:, None])
    errors = np.sqrt(rss / 12 * np.linalg.inv(design.T @ design).diagonal())
    assert_allclose([model.intercept_, *model.coef_], coef[:, 0])
    assert_allclose(model.within_covariance_, rss / 12)
    assert_allclose(model.standard_errors().coef, errors[1:])
    assert np.isnan(
        [
            model.covariance_.item(),
            model.cross_covariance_.item(),
            model.standard_errors().intercept,
        ]
    ).all()
    assert model.test([1]).pvalue == pytest.approx(2 * stats.t.sf(abs(coef[2, 0] / errors[2]), 12))
    with pytest.raises(ValueError, match="intercept cannot be tested.*one cluster"):
        model.test_intercept()


def test_an_exact_fit_survives_with_a_warning():
    X, _ = datasets.make_exchangeable()
    with pytest.warns(UserWarning, match="exactly"):
        model = ExchangeableGLM("cluster").fit(X, 3 + 2 * X["x0"])
    assert_allclose([model.intercept_, *model.coef_], [3, 2, 0], atol=1e-12)
    with pytest.raises(ValueError, match="exactly"):
        model.test()


def test_bad_clusters_and_responses_are_named():
    X, y = datasets.make_exchangeable(10)
    cases = [
        (X.assign(cluster=range(40)), y, "single row"),
        (X, y.assign(y1=0.1), "'y1' is constant"),
        (X, y.assign(y1=X["cluster"] ** 2), "'y1' is constant within clusters"),
        (X, y.assign(y1=2 * y["y0"]), "'y0', 'y1' are collinear"),
        (X[:8], y[:8], r"too few clusters \(2\)"),
        (X.rename(columns={"cluster": "id"}), y, "cluster='cluster' is not a column"),
        (X.assign(cluster=np.nan), y, "cluster id contains a missing"),
    ]
    for predictors, responses, message in cases:
        with pytest.raises(ValueError, match=message):
            ExchangeableGLM("cluster").fit(predictors, responses)
    with pytest.raises(ValueError, match="different clusters"):
        ExchangeableGLM("cluster").fit(X, y, groups=X.index // 2)
    with pytest.raises(ValueError, match="pass the cluster ids"):
        ExchangeableGLM().fit(X[["x0"]], y, X["cluster"]).log_likelihood(X[["x0"]], y)
