"""Contrasts against R's lmerTest, pbkrtest and emmeans, exact tests, and dense formulas."""

import json
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcovcon import ExchangeableGLM, LownerOrderedREML

R = json.loads(Path(__file__).with_name("lmertest.json").read_text())
METHODS = ["kenward-roger", "satterthwaite"]
PLOTS = ["Block", "Block:Variety"]
T_COLUMNS = ["estimate", "standard_error", "df"]


def fit_case(name, dataset):
    """Return a fit to unbalanced data, and the factors whose means R computed."""
    if name == "orthodont":
        table = dataset("orthodont_long").query("(index + 1) % 7 != 0")
        model = LownerOrderedREML(["Subject"], fixed="Sex * age")
        return model.fit(table[["distance"]], table), ["Sex"]
    if name == "sleep":
        table = dataset("sleepstudy").query(
            "(index + 1) % 7 != 0 and not (index < 60 and Days > 4)"
        )
        table = table.assign(late=np.where(table["Days"] > 6, "yes", "no"))
        model = LownerOrderedREML(["1 + Days | Subject"], fixed="Days + late")
        return model.fit(table[["Reaction"]], table), ["late"]
    table = dataset("oats").drop([0, 1, 6, 14, 21, 22, 23, 37, 50, 59, 65])
    table["N"] = pd.Categorical(table["nitro"])
    model = LownerOrderedREML(PLOTS, fixed="Variety * N", method="ml" if "ml" in name else "reml")
    if name == "oats_slope":
        return model.set_params(fixed="Variety * nitro").fit(table[["yield"]], table), ["Variety"]
    return model.fit(table[["yield"]], table), ["N", "Variety"]


def tables(model, factors, df):
    """Return the four tables in R's order."""
    first = model.marginal_means(factors[-1]).index[0] if model.method == "reml" else "Golden Rain"
    return {
        "coefficients": model.contrast(df=df)[T_COLUMNS],
        "anova": model.anova(df),
        "means": model.marginal_means(factors[::-1], df=df)[[*T_COLUMNS, "lower"]],
        "differences": model.marginal_means(factors, {factors[-1]: first}, df)[
            [*T_COLUMNS, "pvalue"]
        ],
    }


@pytest.mark.parametrize("name", ["oats", "oats_ml", "oats_slope", "orthodont", "sleep"])
def test_satterthwaite_equals_lmertest_and_emmeans(name, dataset):
    expected = R[f"{name} satterthwaite"]
    actual = tables(*fit_case(name, dataset), "satterthwaite")
    assert list(actual["anova"].index) == expected["terms"]
    for key, table in actual.items():
        assert_allclose(table, expected[key], rtol=2e-4, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", ["oats", "oats_slope", "orthodont", "sleep"])
def test_kenward_roger_equals_pbkrtest_given_the_expected_information(name, dataset, monkeypatch):
    expected = R[f"{name} kenward-roger"]
    observed = tables(*fit_case(name, dataset), "kenward-roger")
    lmertest = np.array(R[f"{name} satterthwaite"]["means"])
    assert_allclose(observed["means"]["df"], lmertest[:, 2], rtol=2e-4)
    monkeypatch.setattr("skcovcon._inference.fit.Record.is_stationary", False)
    for key, table in tables(*fit_case(name, dataset), "kenward-roger").items():
        assert_allclose(table, expected[key], rtol=2e-4, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("df", METHODS)
@pytest.mark.parametrize("n_blocks", [6, 2])
def test_a_split_plot_has_its_classical_tests(dataset, df, n_blocks):
    table = dataset("oats")
    table = table if n_blocks == 6 else table[table["Block"].isin(["I", "IV"])]
    y = table["yield"]

    def squares(*factors):
        return (
            (y.groupby([table[each] for each in factors]).transform("mean") - y.mean()) ** 2
        ).sum()

    block, variety, nitro = squares("Block"), squares("Variety"), squares("nitro")
    interaction = squares("Variety", "nitro") - variety - nitro
    whole = squares("Block", "Variety") - block - variety
    sub = squares("Block", "Variety", "nitro") - squares("Block", "Variety") - nitro - interaction
    dof, error_dof = np.array([2, 3, 6]), np.array([2, 9, 9]) * (n_blocks - 1)
    f = np.array([variety / whole, nitro / sub, interaction / sub]) * error_dof / dof
    model = LownerOrderedREML(PLOTS, fixed="Variety * C(nitro)").fit(y, table)
    assert min(model.ranks_.values()) == 1
    expected = np.column_stack([f, dof, error_dof, stats.f.sf(f, dof, error_dof)])
    assert_allclose(model.anova(df), expected, rtol=1e-5)


@pytest.mark.parametrize("n", [5, 12])
def test_paired_responses_have_hotellings_test(rng, n):
    y = rng.standard_normal((n, 2, 3)) + rng.standard_normal((n, 1, 3))
    X = pd.DataFrame({"id": np.repeat(range(n), 2), "side": ["left", "right"] * n})
    model = ExchangeableGLM("id", method="reml").fit(X, y.reshape(-1, 3))
    change = y[:, 1] - y[:, 0]
    t2 = n * change.mean(axis=0) @ np.linalg.solve(np.cov(change.T), change.mean(axis=0))
    f = t2 * (n - 3) / (3 * (n - 1))
    assert_allclose(model.anova().loc["side"], [f, 3, n - 3, stats.f.sf(f, 3, n - 3)], rtol=1e-5)
    paired = stats.ttest_rel(y[:, 1], y[:, 0])
    table = model.contrast({"side[right]": 1})
    assert list(table.index) == [(f"y{each}", "contrast") for each in range(3)]
    assert_allclose(table["pvalue"], paired.pvalue, rtol=1e-6)
    assert_allclose(table[["lower", "upper"]].T, paired.confidence_interval(), rtol=1e-6)


def dense_kenward_roger(y, design, parts, covariance):
    """Return the coefficients, adjusted errors and df, from the paper's P and Q matrices."""
    precision = np.linalg.inv(covariance)
    weighted = precision @ design
    phi = np.linalg.inv(design.T @ weighted)
    projector = precision - weighted @ phi @ weighted.T
    turned, scores = projector @ parts, parts @ projector @ y
    w = np.linalg.inv(scores @ projector @ scores.T - np.einsum("iab,jba->ij", turned, turned) / 2)
    moved = parts @ weighted
    p = weighted.T @ moved
    q = np.einsum("ij,iab,jac->bc", w, moved, precision @ moved, optimize=True)
    adjusted = phi + 2 * phi @ (q - np.einsum("ij,iab,jbc->ac", w, p, phi @ p)) @ phi
    slopes = np.einsum("iaa->ia", phi @ p @ phi)
    dof = 2 * phi.diagonal() ** 2 / np.einsum("ia,ij,ja->a", slopes, w, slopes)
    return np.column_stack([phi @ weighted.T @ y, np.sqrt(adjusted.diagonal()), dof])


def test_several_responses_in_unequal_clusters_match_the_dense_formulas(rng):
    ids = np.repeat(range(14), rng.integers(1, 6, 14))
    x = rng.standard_normal((len(ids), 2)) + rng.standard_normal((14, 2))[ids]
    y = (rng.standard_normal(x.shape) + rng.standard_normal((14, 2))[ids]) @ [[1, 50], [0, 90]]
    model = ExchangeableGLM(method="reml").fit(x, y, groups=ids)
    same, eye = (ids[:, None] == ids).astype(float), np.eye(len(ids))
    units = [
        np.outer(a, b) + np.outer(b, a) for a, b in combinations_with_replacement(np.eye(2), 2)
    ]
    expected = dense_kenward_roger(
        y.T.ravel(),
        np.kron(np.eye(2), np.column_stack([np.ones(len(x)), x])),
        np.array([np.kron(unit, rows) for unit in units for rows in (same, eye)]),
        np.kron(model.cross_covariance_, same) + np.kron(model.within_covariance_, eye),
    )
    assert_allclose(model.contrast()[T_COLUMNS], expected, rtol=2e-5)


def test_gaps_and_relationships_match_the_dense_formulas(rng):
    markers = rng.standard_normal((16, 24))
    related, line = markers @ markers.T / 24, np.repeat(range(16), 3)
    design = pd.DataFrame({"line": line, "x": rng.standard_normal(48)})
    y = rng.standard_normal((48, 2)) + 0.4 * (markers @ rng.standard_normal((24, 2)))[line]
    y[rng.random(y.shape) < 0.15] = np.nan
    options = {"relationships": {"line": pd.DataFrame(related)}, "missing": "ml"}
    model = LownerOrderedREML(["line"], fixed=["x"], **options).fit(y, design)
    assert min(model.ranks_.values()) == 2
    seen, rows = ~np.isnan(y.T.ravel()), (related[np.ix_(line, line)], np.eye(48))
    pairs = combinations_with_replacement(np.eye(2), 2)
    parts = [np.kron(np.outer(a, b) + np.outer(b, a), each) for a, b in pairs for each in rows]
    covariance = sum(map(np.kron, model.variance_components_.values(), rows))
    expected = dense_kenward_roger(
        y.T.ravel()[seen],
        np.kron(np.eye(2), np.column_stack([np.ones(48), design["x"]]))[seen],
        np.array(parts)[:, seen][..., seen],
        covariance[np.ix_(seen, seen)],
    )
    assert_allclose(model.contrast()[T_COLUMNS], expected, rtol=2e-5)
