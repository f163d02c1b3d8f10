"""Saddles, rival maxima and boundaries of mixed models; and stacks against single fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcovcon import ExchangeableGLM, LownerOrderedREML, datasets
from skcovcon._base import fit_of
from skcovcon._core.mixed.climb import search
from skcovcon._core.mixed.components import fit_components
from skcovcon._core.mixed.exchangeable import fit_exchangeable
from skcovcon._core.mixed.likelihood.unbalanced import arrange
from skcovcon._core.outcome import Stopping
from tests.core.mixed.dense import make_design
from tests.oracles import DenseMixedModel


def verdict(model):
    return fit_of(model).record.verdict


def opposed_slopes(n_clusters, noise=1.0):
    """Pairs whose sums and differences are the same data but for the slope, 3 against -3."""
    rng = np.random.default_rng(0)
    x, errors = np.linalg.qr(rng.standard_normal((n_clusters, 2))).Q.T * np.sqrt(n_clusters)
    x, errors = np.append(x, -x), np.append(errors, -errors)

    def pairs(between, within):
        return np.column_stack([between + within, between - within]).ravel()

    table = pd.DataFrame({"x": pairs(x, x), "cluster": np.arange(4 * n_clusters) // 2})
    return table, pairs(3 * x + noise * errors, -3 * x + noise * errors)


@pytest.mark.parametrize("n_clusters", [5, 100])
def test_symmetric_slopes_leave_the_saddle_and_record_its_mirror_image(n_clusters):
    """The deviance is log(1 + (b - 3)^2) + log(1 + (b + 3)^2), least at b^2 = 8."""
    model = ExchangeableGLM("cluster").fit(*opposed_slopes(n_clusters))
    assert abs(model.coef_[0]) == pytest.approx(np.sqrt(8))
    assert verdict(model).rivals == (0.0,)
    assert "another maximum" in str(model.summary(intervals="wald"))


@pytest.mark.parametrize("rows", [slice(None), slice(1, None)])
def test_components_take_the_higher_peak_of_conflicting_slopes(rows):
    """Least squares starts on the boundary, where there is a lower maximum."""
    table, y = opposed_slopes(30, 0.3)
    table["x"] += 2 * table.groupby("cluster")["x"].transform("mean")
    table["site"] = table["cluster"] % 30
    table, y = table[rows], y[rows]
    model = LownerOrderedREML(["cluster", "site"], fixed="x").fit(y[:, None], table)
    dense = DenseMixedModel(
        y[:, None], [table["cluster"], table["site"]], np.column_stack([y * 0 + 1, table["x"]])
    )
    grid = [
        np.array([each, 0, residual])[:, None, None]
        for each in (0, 30, 150)
        for residual in (0.2, 15)
    ]
    assert model.log_likelihood_ > max(dense.fit(each)[0] for each in grid)
    assert model.coef_.item() < -2
    assert len(verdict(model).rivals) == 1


def test_a_symmetric_pattern_of_gaps_leaves_the_saddle():
    """Each level holds a sample that changing one response's sign leaves as it is."""
    corners = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    gaps = [[2, np.nan], [-2, np.nan], [np.nan, 2], [np.nan, -2]]
    X = np.array((corners + 2 * gaps) * 30)
    model = LownerOrderedREML(method="ml", missing="ml").fit(X, np.arange(360) // 12)
    assert_allclose(
        np.abs(model.variance_components_["residual"]), [[8 / 3, 4 / 3], [4 / 3, 8 / 3]]
    )
    assert verdict(model).bounds == (0,)
    assert verdict(model).rivals == (0.0,)


@pytest.mark.parametrize("rows", [slice(None), slice(5, None)])
@pytest.mark.parametrize("terms", ["nested", "crossed"])
def test_the_bounds_are_the_components_of_deficient_rank(rows, terms):
    X, y = datasets.make_variance_components(
        dict.fromkeys(["a", "b", "residual"], np.eye(3)), levels={"a": 3, "b": 12}
    )
    model = LownerOrderedREML(terms, method="ml").fit(X[rows], y[rows])
    assert 0 in verdict(model).bounds
    assert list(verdict(model).bounds) == [
        at for at, rank in enumerate(model.ranks_.values()) if rank < 3
    ]


@pytest.mark.parametrize("markers", [30, 200])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_heritability_of_one_is_a_boundary_like_any_other(markers, method):
    rng = np.random.default_rng(1)
    genes = rng.standard_normal((25, markers))
    relationships = genes @ genes.T / markers
    values, vectors = np.linalg.eigh(relationships)
    X = vectors @ (values * rng.choice([-1, 1], 25))
    given = {"f0": pd.DataFrame(relationships)}
    model = LownerOrderedREML(relationships=given, method=method).fit(X[:, None], np.arange(25))
    assert (model.converged_, model.ranks_) == (True, {"f0": 1, "residual": 0})


@pytest.mark.parametrize("kind", ["one_way", "crossed", "nested_slopes", "lines", "twins"])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_stack_of_draws_has_the_maxima_of_its_members(rng, kind, gaps):
    dense = make_design(kind, gaps)
    data, components = arrange(dense.records(), 3), dense.random_components(rng)
    stack, stopping = data.draw(rng, components, 3), Stopping(1e-6, check_curvature=False)
    together = fit_components(stack, True, stopping, components)
    for at, each in enumerate(stack):
        alone = fit_components(each, True, stopping, components)
        assert together.deviance[at] == pytest.approx(alone.deviance, abs=1e-8)
        assert_allclose(together.coef[at], alone.coef, atol=1e-4)
        kept = np.ones((len(components), data.entries.shape[-1] // 2), dtype=bool)
        kept[0] = False
        null = data.keeping(kept).entries.shape
        smaller = np.eye(null[-1]) * np.ones((null[0], 1, 1))
        assert stack.keeping(kept).evaluate(smaller, True).deviance[at] == pytest.approx(
            each.keeping(kept).evaluate(smaller, True).deviance
        )


@pytest.mark.parametrize("method", ["ml", "reml", "ols"])
def test_a_stack_of_clusters_falls_back_to_the_cone_only_where_it_must(rng, method):
    data, components = (
        arrange(make_design("one_way").records(), 3),
        np.array([0 * np.eye(2), np.eye(2)]),
    )
    stack, stopping = data.draw(rng, components, 8), Stopping(1e-6, check_curvature=False)
    together, bounded = fit_exchangeable(stack, method, stopping, components)
    assert bounded.any()
    for at, each in enumerate(stack):
        alone, is_bounded = fit_exchangeable(each, method, stopping, components)
        assert (together.deviance[at], bounded[at]) == (pytest.approx(alone.deviance), is_bounded)


def test_nested_slopes_a_thousand_times_the_residual_spread():
    """Many levels have a single row, so their weight is singular."""
    dense = make_design("nested_slopes", p=1, n=40)
    components = np.array([100 * np.eye(2), 1e6 * np.eye(2), np.diag([1.0, 0.0])])
    y = np.linalg.cholesky(dense.covariance(components)) @ np.random.default_rng(0).standard_normal(
        40
    )
    dense = type(dense)(dense.predictors, y[:, None], dense.terms)
    best = fit_components(arrange(dense.records(), 3), True, Stopping(1e-9, 100))
    assert best.verdict.converged
    assert best.deviance == pytest.approx(dense.deviance(best.components, True), abs=1e-6)
    assert_allclose(
        np.einsum("tab,tab->t", dense.gradient(best.components, True), best.components),
        0,
        atol=1e-4,
    )


@pytest.mark.parametrize("slope", ["a", "1 + x | a"])
def test_projected_steps_reach_the_same_boundary_sooner(monkeypatch, rng, slope):
    a, b = rng.integers(400, size=4000), rng.integers(3, size=4000)
    design = {"a": a, "b": 3 * a + b, "x": rng.normal(size=4000)}
    X = rng.normal(size=(4000, 2)) + rng.normal(size=(1200, 2))[design["b"]]
    X += rng.normal(size=(400, 1))[a]
    model = LownerOrderedREML([slope, "b"])
    monkeypatch.setattr(search, "_CHEAP", 10**9)
    factored = clone(model).fit(X, pd.DataFrame(design))
    monkeypatch.setattr(search, "_CHEAP", 1000)
    projected = model.fit(X, pd.DataFrame(design))
    assert projected.ranks_ == factored.ranks_
    assert projected.log_likelihood_ == pytest.approx(factored.log_likelihood_, abs=1e-8)
    assert projected.n_iter_ <= factored.n_iter_
