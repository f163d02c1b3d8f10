"""`LownerOrderedREML` against the dense likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcovcon import LownerOrderedREML, datasets
from skcovcon._core.mixed.likelihood import layout
from tests.oracles import DenseMixedModel, normal_log_likelihood

DESIGNS = {
    "one_way": ({"a": 9}, 4, ["a"]),
    "nested": ({"a": 5, "b": 3}, 3, ["a", "a:b"]),
    "nested_deep": ({"a": 4, "b": 2, "c": 2}, 3, ["a", "a:b", "a:b:c"]),
    "crossed": ({"a": 8, "b": 6}, 1, ["a", "b"]),
    "interaction": ({"a": 4, "b": 4}, 3, ["a", "b", "a:b"]),
    "factorial": ({"a": 4, "b": 4, "c": 4}, 1, ["a", "b", "c", "a:b", "a:c", "b:c"]),
    "no_common_factor": ({"a": 3, "b": 3, "c": 3}, 2, ["a:b", "a:c"]),
}


def simulate(seed, name, keep=1.0, p=2):
    """Draw components of random rank, zero included, and drop some rows."""
    rng, (levels, replicates, terms) = np.random.default_rng(seed), DESIGNS[name]
    roots = {term: rng.standard_normal((p, rng.integers(p + 1))) for term in terms}
    components = {term: root @ root.T for term, root in roots.items()} | {
        "residual": np.eye(p) + 0.3
    }
    X, y = datasets.make_variance_components(
        components, levels=levels, n_replicates=replicates, random_state=rng
    )
    y = y.assign(dose=rng.standard_normal(len(y)), sex=rng.choice(["f", "m", "x"], len(y)))
    kept = rng.random(len(X)) < keep
    return X[kept], y[kept], terms


def dense_model(X, y, terms, fixed=None, method="reml"):
    predictors = np.ones((len(X), 1))
    if fixed:
        predictors = np.column_stack([predictors, y["dose"], y["sex"] == "m", y["sex"] == "x"])
    factors = [y.groupby(term.split(":")).ngroup() for term in terms]
    return DenseMixedModel(X.to_numpy(), factors, predictors, method == "reml")


def check_optimal(model, dense):
    """Check the likelihood, and the conditions for a maximum over semidefinite matrices."""
    components = np.array(list(model.variance_components_.values()))
    log_likelihood, coef, _ = dense.fit(components)
    gradient = dense.gradient(components)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-8)
    assert_allclose(np.vstack([model.location_, model.coef_.T]), coef, atol=1e-7)
    assert np.linalg.eigvalsh(components).min() > -1e-13
    assert np.linalg.eigvalsh(gradient).max() < 1e-5
    assert_allclose(gradient @ components, 0, atol=1e-5)
    assert list(model.ranks_.values()) == list(np.linalg.matrix_rank(components, tol=1e-12))


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("keep", [1.0, 0.75])
@pytest.mark.parametrize("fixed", [None, ["dose", "sex"]])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_matches_the_dense_likelihood(rng, name, keep, fixed, method):
    X, y, terms = simulate(len(name) + len(method) + bool(fixed), name, keep)
    model = LownerOrderedREML(terms, fixed=fixed, method=method).fit(X, y)
    dense = dense_model(X, y, terms, fixed, method)
    check_optimal(model, dense)
    assert model.log_likelihood_ > dense.maximize(rng, starts=1) - 1e-6


@pytest.mark.parametrize("name", ["one_way", "nested", "interaction"])
@pytest.mark.parametrize("keep", [1.0, 0.75])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_errors_effects_and_score_match_the_dense_model(name, keep, method):
    X, y, terms = simulate(3, name, keep)
    fixed = ["dose", "sex"] if keep < 1 else None
    model = LownerOrderedREML(terms, fixed=fixed, method=method).fit(X, y)
    dense, errors = dense_model(X, y, terms, fixed, method), model.standard_errors()
    components = np.array(list(model.variance_components_.values()))
    _, coef, coef_covariance = dense.fit(components)
    assert_allclose(
        np.vstack([errors.location, errors.coef.T]).ravel(),
        np.sqrt(coef_covariance.diagonal()),
        rtol=1e-6,
    )
    covariance = dense.component_covariance(components)
    triangles = [each[np.triu_indices(2)] for each in errors.variance_components.values()]
    assert_allclose(np.ravel(triangles), np.sqrt(covariance.diagonal()), rtol=1e-6)

    total, ratio = model.covariance_[0, 0], model.variance_ratio("a")
    slopes = np.zeros((len(components), 3))
    slopes[:, 0] = (np.eye(len(components))[0] - components[0, 0, 0] / total) / total
    assert_allclose(
        ratio.loc["y0"],
        [components[0, 0, 0] / total, np.sqrt(slopes.ravel() @ covariance @ slopes.ravel())],
        rtol=1e-6,
    )

    for index, term in enumerate(terms):
        effects = y.join(model.random_effects(term), on=term.split(":"))[list(X)]
        assert_allclose(effects, dense.effects(components, index), atol=1e-9)

    for rows in (slice(0, 1), slice(0, 3), slice(3, None, 2)):
        part = dense_model(X.iloc[rows], y.iloc[rows], terms, fixed)
        expected = normal_log_likelihood(
            part.y[None], part.design @ coef.ravel(), part.covariance(components)
        )
        assert model.score(X.iloc[rows], y.iloc[rows]) * len(part.y) / 2 == pytest.approx(expected)


@pytest.mark.parametrize("name", ["nested", "nested_deep", "crossed", "interaction", "factorial"])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_balanced_and_general_paths_agree(monkeypatch, name, method):
    X, y, terms = simulate(5, name, p=4)
    balanced = LownerOrderedREML(terms, method=method).fit(X, y)
    monkeypatch.setattr(layout.Layout, "balanced", False)
    general = LownerOrderedREML(terms, method=method).fit(X, y)
    assert balanced.ranks_ == general.ranks_
    assert balanced.log_likelihood_ == pytest.approx(general.log_likelihood_, abs=1e-8)
    assert_allclose(balanced.to_frame(), general.to_frame(), atol=1e-6)


@pytest.mark.parametrize("keep", [1.0, 0.8])
def test_components_that_differ_by_a_factor_of_a_hundred_million(keep):
    components = {"a": np.diag([1e8, 1e-2]), "b": np.diag([1.0, 1e4]), "residual": np.eye(2)}
    X, y = datasets.make_variance_components(components, levels={"a": 40, "b": 30}, n_replicates=1)
    kept = np.random.default_rng(0).random(len(X)) < keep
    model = LownerOrderedREML().fit(X[kept], y[kept])
    assert_allclose(model.variance_components_["residual"], np.eye(2), atol=0.15)
    assert model.variance_components_["a"][0, 0] == pytest.approx(
        X.groupby(y["a"])["y0"].mean().var(), rel=1e-3
    )


def test_shorthands_and_unnamed_columns():
    X, y = datasets.make_variance_components(levels={"a": 4, "b": 3, "c": 3}, n_replicates=1)
    expected = {
        "crossed": ["a", "b", "c"],
        "nested": ["a", "a:b"],
        "factorial": ["a", "b", "c", "a:b", "a:c", "b:c"],
    }
    for shorthand, terms in expected.items():
        assert list(LownerOrderedREML(shorthand).fit(X, y).ranks_) == [*terms, "residual"]
    unnamed = LownerOrderedREML("nested").fit(X.to_numpy(), y.to_numpy())
    assert list(unnamed.ranks_) == ["f0", "f0:f1", "residual"]
    assert list(LownerOrderedREML().fit(X, y["a"]).ranks_) == ["a", "residual"]


def test_mean_squares_give_the_fit_of_their_rows():
    X, y = datasets.make_variance_components(
        levels={"a": 6, "b": 3}, n_replicates=2, random_state=4
    )
    cell, top = X.groupby([y["a"], y["b"]]).transform("mean"), X.groupby(y["a"]).transform("mean")
    parts = {"residual": X - cell, "a": top - X.mean(), "a:b": cell - top}
    dof = {"a": 5, "a:b": 12, "residual": 18}
    expected = {
        "a": {"a": 6, "a:b": 2, "residual": 1},
        "a:b": {"a:b": 2, "residual": 1},
        "residual": {"residual": 1},
    }
    table = LownerOrderedREML().fit_mean_squares(
        {t: each.T @ each / dof[t] for t, each in parts.items()}, dof, expected
    )
    rows = LownerOrderedREML("nested").fit(X, y)
    pd.testing.assert_frame_equal(table.to_frame(), rows.to_frame())
    assert (table.aic_, table.bic_) == pytest.approx((rows.aic_, rows.bic_))
    assert table.test("a", n_resamples=99).statistic == pytest.approx(
        rows.test("a", n_resamples=9).statistic
    )
    assert_allclose(
        table.standard_errors().covariance, rows.standard_errors().covariance, rtol=1e-6
    )
    with pytest.raises(ValueError, match="fit to rows"):
        table.random_effects("a")


def test_a_zero_component_is_exactly_zero(rng):
    groups = np.repeat(np.arange(20), 4)
    noise = pd.DataFrame(rng.standard_normal((80, 2)))
    X = noise - 0.9 * noise.groupby(groups).transform("mean")
    for rows in (slice(None), slice(3, None)):
        model = LownerOrderedREML().fit(X[rows], groups[rows])
        assert_array_equal(model.variance_components_["f0"], 0)
        assert model.ranks_ == {"f0": 0, "residual": 2}
        assert_allclose(model.covariance_, X[rows].cov(), rtol=1e-7)


def test_score_weights_repeat_rows():
    X, y, terms = simulate(1, "nested", 0.8)
    model, weights = LownerOrderedREML(terms).fit(X, y), np.arange(len(X)) % 3
    repeated = X.index.repeat(weights)
    assert model.score(X, y, weights) == pytest.approx(
        model.score(X.loc[repeated], y.loc[repeated])
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"c": 1}, {}, "factor 'c' has only one level"),
        ({"c": lambda y: y.index}, {"terms": ["a", "c"]}, "term 'c' has only singleton levels"),
        ({"c": lambda y: y["a"] + 7}, {}, "'a' and 'c'.*same partition"),
        (
            {"c": lambda y: y["a"].astype("category")},
            {"fixed": ["c"]},
            "same partition as the random term 'a'",
        ),
        ({"c": lambda y: y["a"].where(y["b"] > 0)}, {}, "'c' of y.*NaN"),
        ({}, {"terms": ["a", "a:z"]}, "terms refers to 'z'"),
        ({}, {"terms": "nest"}, "terms must be one of"),
        ({}, {"fixed": ["a", "b"]}, "no random term"),
        ({"residual": lambda y: y.index % 2}, {}, "reserved"),
    ],
)
def test_bad_designs_are_named(columns, options, message):
    X, y = datasets.make_variance_components()
    with pytest.raises(ValueError, match=message):
        LownerOrderedREML(**options).fit(X, y.assign(**columns))


@pytest.mark.parametrize("rows", [slice(None), slice(5, None)])
def test_responses_that_leave_no_residual(rows):
    X, y = datasets.make_variance_components()
    X, y = X[rows], y[rows]
    with pytest.raises(ValueError, match="'y0', 'y1', 'total' are collinear"):
        LownerOrderedREML().fit(X.assign(total=X["y0"] + X["y1"]), y)
    with pytest.raises(ValueError, match="'y1' is constant within the levels"):
        LownerOrderedREML("nested").fit(X.assign(y1=0.1 * y["a"]), y)
    with pytest.raises(ValueError, match="no maximum"):
        LownerOrderedREML().fit(X.assign(y1=0.1 * y["a"] + np.sqrt(y["b"])), y)


def test_an_unseen_level_of_a_fixed_factor_is_refused():
    X, y, terms = simulate(0, "nested")
    model = LownerOrderedREML(terms, fixed=["sex"]).fit(X, y)
    assert list(model.coef_names_) == ["sex[m]", "sex[x]"]
    with pytest.raises(ValueError, match="'sex' of y has the unknown label 'q'"):
        model.score(X, y.replace("x", "q"))
