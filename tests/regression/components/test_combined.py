"""Gaps, slopes and relationships together, against the dense model written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcovcon import ExchangeableGLM, LownerOrderedREML, Pedigree
from tests.input.containers import in_dask

TRAITS, SLOPE = ["a", "b"], "1 + age | animal"


def family(size, rng):
    """Each animal after the first ten has two earlier parents."""
    parents = [[0, 0] if at < 10 else 1 + rng.choice(at, 2, replace=False) for at in range(size)]
    return Pedigree(np.arange(size) + 1, *np.transpose(parents))


@pytest.fixture(scope="module")
def herd():
    rng = np.random.default_rng(5)
    pedigree = family(50, rng)
    table = pd.DataFrame({"animal": np.repeat(range(11, 51), 4), "age": rng.integers(5, size=160)})
    table = table.assign(
        pen=rng.choice(list("uvwxyz"), 160), sex=np.where(table.animal % 2, "f", "m")
    )
    genetic = (np.linalg.cholesky(pedigree.relationships()) @ rng.normal(size=(50, 4)))[
        table.animal - 1
    ]
    values = genetic[:, :2] + genetic[:, 2:] * table[["age"]].to_numpy() + rng.normal(size=(160, 2))
    values += rng.normal(size=(6, 2))[pd.factorize(table.pen)[0]]
    table[TRAITS] = np.where(rng.random((160, 2)) < 0.2, np.nan, values)
    return table, pedigree


class Dense:
    """The observed values, their predictors, and each term's incidence and covariance."""

    def __init__(self, model, table, matrix):
        seen, eye = table[TRAITS].notna().to_numpy().ravel(), np.eye(2)
        self.y = table[TRAITS].to_numpy().ravel()[seen]
        self.all_X = np.kron(np.column_stack([np.ones(len(table)), table.sex == "m"]), eye)
        animals = table[["animal"]].to_numpy() == matrix.index.to_numpy()
        slopes = animals[:, :, None] * np.column_stack([np.ones(len(table)), table.age])[:, None]
        pens = table[["pen"]].to_numpy() == np.array(list("uvwxyz"))
        self.all_Z = {
            SLOPE: np.kron(slopes.reshape(len(table), -1), eye),
            "pen": np.kron(pens, eye),
        }
        self.X, self.Z = self.all_X[seen], {term: each[seen] for term, each in self.all_Z.items()}
        self.matrices, self.seen = {SLOPE: matrix.to_numpy(), "pen": np.eye(6)}, seen
        self.G = {t: np.kron(k, model.variance_components_[t]) for t, k in self.matrices.items()}
        self.V = self.covariance(model.variance_components_)

    def covariance(self, components):
        residual = np.kron(np.eye(len(self.seen) // 2), components["residual"])
        return residual[np.ix_(self.seen, self.seen)] + sum(
            Z @ np.kron(self.matrices[term], components[term]) @ Z.T for term, Z in self.Z.items()
        )

    def solve(self, V):
        weighted = np.linalg.solve(V, self.X)
        information = self.X.T @ weighted
        projector = np.linalg.inv(V) - weighted @ np.linalg.solve(information, weighted.T)
        return np.linalg.solve(information, weighted.T @ self.y), information, projector

    def log_likelihood(self, V, method):
        coef, information, _ = self.solve(V)
        full = stats.multivariate_normal(self.X @ coef, V).logpdf(self.y)
        return (
            full if method == "ml" else full - np.linalg.slogdet(information / (2 * np.pi))[1] / 2
        )


def model_of(related, **options):
    return LownerOrderedREML(
        [SLOPE, "pen"], fixed="sex", relationships={SLOPE: related}, missing="ml", **options
    )


@pytest.fixture(scope="module")
def fitted(herd):
    return model_of(herd[1]).fit(herd[0][TRAITS], herd[0])


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_fit_is_the_maximum_of_the_dense_likelihood(herd, method, rng):
    table, pedigree = herd
    model = model_of(pedigree, method=method).fit(table[TRAITS], table)
    dense = Dense(model, table, pedigree.relationships())
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(dense.V, method))
    assert model.n_parameters_ == 4 + 10 + 3 + 3
    for _ in range(10):
        moved = {}
        for term, each in model.variance_components_.items():
            change = np.eye(len(each)) + 1e-3 * rng.normal(size=each.shape)
            moved[term] = change @ each @ change.T
        assert dense.log_likelihood(dense.covariance(moved), method) < model.log_likelihood_
    n_rows = table[TRAITS].notna().any(axis=1).sum()
    assert model.score(table[TRAITS], table) * n_rows == pytest.approx(
        dense.log_likelihood(dense.V, "ml")
    )


def test_predictions_and_their_errors(herd, fitted):
    table, model = herd[0], pickle.loads(pickle.dumps(fitted))
    dense = Dense(model, table, herd[1].relationships())
    coef, _, projector = dense.solve(dense.V)
    expected = dense.all_X @ coef
    for term, G in dense.G.items():
        gain = G @ dense.Z[term].T
        effects = gain @ projector @ dense.y
        assert_allclose(model.random_effects(term).to_numpy().ravel(), effects, atol=1e-8)
        errors = np.sqrt(np.diag(G - gain @ projector @ gain.T))
        assert_allclose(model.prediction_errors(term).to_numpy().ravel(), errors)
        expected += dense.all_Z[term] @ effects
    assert_allclose(model.predict_responses(table).ravel(), expected)
    # A founder has no record but has relatives; an unknown animal and pen have no effect.
    new = pd.DataFrame({"animal": ["1", "999"], "age": 0, "pen": "new", "sex": "f"})
    founder = model.random_effects(SLOPE).loc[1, "intercept"]
    assert_allclose(model.predict_responses(new) - model.location_, [founder, [0, 0]])


def test_a_matrix_and_dask_give_the_same_fit(herd, fitted):
    table, matrix = herd[0], herd[1].relationships().rename(columns=str).iloc[::-1]
    model = model_of(matrix).fit(in_dask(table[TRAITS]), in_dask(table))
    assert model.log_likelihood_ == pytest.approx(fitted.log_likelihood_)
    assert_allclose(
        model.prediction_errors(SLOPE).sort_index(), fitted.prediction_errors(SLOPE), 1e-6
    )


def test_the_shared_inference_works(herd, fitted):
    table, summary = herd[0], fitted.summary()
    assert len(summary.to_frame().loc["variance_components"]) == 10 + 3 + 3
    assert summary.facts["Relationships"] == f"{SLOPE} (pedigree of 50)"
    slope = fitted.delta_method(lambda components: components[SLOPE][2, 2])
    assert_allclose(slope.standard_error, fitted.standard_errors().variance_components[SLOPE][2, 2])
    share = np.diag(fitted.variance_components_[SLOPE])[:2] / np.diag(fitted.covariance_)
    assert_allclose(fitted.variance_ratio(SLOPE)["estimate"], share)
    assert fitted.anova().loc["sex", "df"] == 2
    robust = fitted.test("pen", calibration="robust", X=table[TRAITS], y=table, n_resamples=3)
    assert robust.statistic > robust.null_distribution.max()
    with pytest.raises(ValueError, match="not the data"):
        fitted.test("pen", calibration="robust", X=table[TRAITS], y=table.assign(age=4 - table.age))


def test_rows_without_any_response_are_not_read(herd):
    table = herd[0]
    junk = pd.concat([table, pd.DataFrame({"animal": [np.nan, 999], "sex": [None, "x"]})])
    for model, select in (
        (LownerOrderedREML(["animal"], fixed="sex", missing="ml"), lambda t: (t[TRAITS], t)),
        (ExchangeableGLM("animal", formula="sex", missing="ml"), lambda t: (t, t[TRAITS])),
    ):
        first, second = (clone(model).fit(*select(each)) for each in (table, junk))
        assert first.log_likelihood_ == pytest.approx(second.log_likelihood_)
        assert first.score(*select(junk)) == pytest.approx(second.score(*select(table)))
        with pytest.raises(ValueError, match="NaN.*'a', 'b'.*missing='ml'"):
            model.set_params(missing="raise").fit(*select(table))
        with pytest.raises(ValueError, match="Every value of column 'b' is missing"):
            model.set_params(missing="ml").fit(*select(table.assign(b=np.nan)))


def test_traits_that_never_share_a_row(herd):
    table = herd[0].dropna()
    table = table.assign(a=table.a.where(table.age % 2 == 0), b=table.b.where(table.age % 2 == 1))
    with pytest.warns(UserWarning, match="'a' and 'b' are never measured on the same row"):
        model = LownerOrderedREML(["animal"], missing="ml").fit(table[TRAITS], table)
    assert model.variance_components_["residual"][0, 1] == 0
    assert model.variance_components_["animal"][0, 1] != 0
    assert model.n_parameters_ == 2 + 3 + 2
    assert model.standard_errors().variance_components["animal"].all()


def test_a_level_without_any_value_of_a_response(herd):
    table = herd[0].assign(b=lambda t: t.b.where(t.sex == "f"))
    with pytest.warns(UserWarning, match="rows that have the column 'b'"):
        model = LownerOrderedREML(["animal"], fixed="sex", missing="ml").fit(table[TRAITS], table)
    assert model.n_parameters_ == 3 + 3 + 3


def test_two_levels_with_gaps_match_lavaan():
    rng = np.random.default_rng(0)
    clusters = rng.permutation(np.repeat(range(40), 5))
    Y = rng.normal(size=(40, 2))[clusters] + rng.normal(size=(200, 2))
    Y[:10, 0] = np.nan
    components = LownerOrderedREML(method="ml", missing="ml").fit(Y, clusters)
    regression = ExchangeableGLM(0, missing="ml").fit(clusters[:, None], Y)
    assert_allclose([components.log_likelihood_, regression.log_likelihood_], -627.871471)


def test_a_clustered_regression_with_gaps(rng):
    X = pd.DataFrame({"id": np.repeat(range(60), 3), "x": rng.normal(size=180)})
    y = rng.normal(size=(180, 2))
    y -= 0.4 * y.reshape(60, 3, 2).mean(axis=1)[X["id"]]  # A negative correlation.
    y[rng.random(y.shape) < 0.15] = np.nan
    model = ExchangeableGLM("id", missing="ml").fit(X, y)
    assert (model.cross_covariance_.diagonal() < 0).all()
    assert model.log_likelihood(X, y) == pytest.approx(model.log_likelihood_)

    block = np.kron(np.eye(3), model.within_covariance_) + np.tile(model.cross_covariance_, (3, 3))
    residuals, total, bread, scores, shifts = (y - model.predict(X)).reshape(60, 6), 0, 0, [], []
    for own, x in zip(residuals, X["x"].to_numpy().reshape(60, 3), strict=True):
        seen = ~np.isnan(own)
        design, V = np.kron(np.column_stack([np.ones(3), x]), np.eye(2))[seen], block[seen][:, seen]
        total += stats.multivariate_normal(cov=V).logpdf(own[seen])
        bread += design.T @ np.linalg.solve(V, design)
        scores.append(design.T @ np.linalg.solve(V, own[seen]))
        seen[4:] = False
        shifts.append(block[4:, seen] @ np.linalg.solve(block[seen][:, seen], own[seen]))
    assert model.log_likelihood_ == pytest.approx(total)
    robust = np.linalg.norm(np.linalg.solve(bread, np.transpose(scores)), axis=1) * np.sqrt(60 / 59)
    assert_allclose(model.standard_errors(robust=True, X=X, y=y).coef.ravel(), robust[2:])
    last = X.index % 3 == 2
    conditional = model.predict_conditional(X[last], X[~last], y[~last])
    assert_allclose(conditional - model.predict(X[last]), shifts, atol=1e-12)
    assert model.test("x", n_resamples=9).df == model.anova("satterthwaite").loc["x", "df"] == 2
    assert "Missing values" in model.summary().facts
    with pytest.raises(ValueError, match="need a likelihood"):
        model.set_params(method="ols").fit(X, y)


def test_traits_that_meet_only_through_a_third(rng):
    clusters = np.repeat(range(40), 4)
    X = (
        rng.normal(size=(160, 1)) * 3
        + rng.normal(size=(160, 3))
        + rng.normal(size=(40, 3))[clusters]
    )
    X[::2, 0] = X[1::2, 1] = np.nan
    with pytest.warns(UserWarning, match="0 and 1 are never measured on the same row"):
        model = ExchangeableGLM(0, missing="ml").fit(clusters[:, None], X)
    assert abs(np.linalg.inv(model.within_covariance_)[0, 1]) < 1e-10
    assert model.log_likelihood(clusters[:, None], X) == pytest.approx(model.log_likelihood_)


def test_a_heritability_beside_another_term_has_a_balanced_interval(dataset):
    """ASReml gives 0.4586 with error 0.0674, from so many gryphons that Wald's interval holds."""
    table, family = dataset("gryphon"), dataset("gryphon_pedigree")
    related = {"animal": Pedigree(family["id"], family["father"], family["mother"])}
    model = LownerOrderedREML(
        ["animal", "byear"], fixed="C(sex)", relationships=related, missing="ml"
    )
    ends = model.fit(table["bwt"], table).variance_ratio("animal", 0.95)[["lower", "upper"]]
    assert_allclose(ends.iloc[0], [0.4586 - 1.96 * 0.0674, 0.4586 + 1.96 * 0.0674], atol=0.015)


@pytest.mark.parametrize("related", [False, True])
def test_inference_does_not_depend_on_the_units(herd, related):
    table, scales = herd[0], np.array([1e4, 1e-4])
    options = {"relationships": {SLOPE: herd[1]} if related else None, "missing": "ml"}
    other = table.assign(a=table.a * scales[0], b=table.b * scales[1], age=table.age * 365)
    plain, scaled = (
        LownerOrderedREML([SLOPE, "pen"], fixed="sex", **options).fit(each[TRAITS], each)
        for each in (table, other)
    )
    assert_allclose(scaled.contrast()["pvalue"], plain.contrast()["pvalue"], 1e-3)
    assert_allclose(scaled.variance_ratio("pen", 0.9), plain.variance_ratio("pen", 0.9), 1e-5)
    assert scaled.score(other[TRAITS][:1], other[:1]) == pytest.approx(
        plain.score(table[TRAITS][:1], table[:1]) - np.log(scales) @ table[TRAITS].notna().iloc[0]
    )
    units = np.kron([1, 1 / 365], scales)
    assert_allclose(scaled.random_effects(SLOPE), plain.random_effects(SLOPE) * units, 1e-5)
    assert_allclose(scaled.prediction_errors(SLOPE), plain.prediction_errors(SLOPE) * units, 1e-5)


def test_the_errors_of_a_slope_that_is_a_term_of_its_own(herd):
    table = herd[0].dropna()
    model = LownerOrderedREML(["animal", "0 + age | animal"]).fit(table["a"], table)
    same = table[["animal"]].to_numpy() == table["animal"].to_numpy()
    slopes = np.array([same, same * np.outer(table.age, table.age), np.eye(len(table))])
    precision = np.linalg.inv(slopes.T @ np.ravel(list(model.variance_components_.values())))
    totals = precision.sum(axis=0)
    products = (precision - np.outer(totals, totals) / totals.sum()) @ slopes
    covariance = np.linalg.inv(np.einsum("aij,bji->ab", products, products) / 2)
    errors = np.ravel(list(model.standard_errors().variance_components.values()))
    assert_allclose(errors, np.sqrt(covariance.diagonal()), 1e-6)
    plain = model.contrast(df="satterthwaite")["standard_error"].item()
    assert plain == pytest.approx(totals.sum() ** -0.5)


def test_a_heritability_of_one_beside_slopes_has_intervals():
    rng = np.random.default_rng(1)
    pedigree = family(80, rng)
    table = pd.DataFrame(
        {"animal": range(1, 81), "pen": np.arange(80) % 8, "x": rng.normal(size=80)}
    )
    values = np.linalg.cholesky(pedigree.relationships()) @ rng.normal(size=80)
    model = LownerOrderedREML(["animal", "x | pen"], relationships={"animal": pedigree})
    model.fit(values[:, None], table)
    assert model.ranks_["residual"] == 0
    lower, upper = model.variance_ratio("residual", 0.95).iloc[0, 2:]
    assert lower == 0 < upper < 1


def test_a_heritability_of_one_under_centred_relationships():
    rng = np.random.default_rng(0)
    markers, table = rng.normal(size=(80, 300)), pd.DataFrame({"id": range(80)})
    markers, table["x"] = markers - markers.mean(axis=0), rng.normal(size=80)
    matrix = markers @ markers.T / 300
    values = matrix @ rng.normal(size=(80, 1))
    model = LownerOrderedREML(["id"], fixed="x", relationships={"id": pd.DataFrame(matrix)})
    assert model.fit(values, table).ranks_["residual"] == 0
    x = table["x"] - table["x"].mean()
    variance = model.variance_components_["id"].item() / (x @ np.linalg.solve(matrix + 1, x))
    error = model.contrast(df="satterthwaite").loc["x", "standard_error"]
    assert error == pytest.approx(variance**0.5)
    assert model.summary().coefficients["standard_error"].iloc[1] > error
    assert model.contrast()["df"].min() == 1
    with pytest.raises(ValueError, match="centred.*method='reml'"):
        model.set_params(method="ml").fit(values, table)


def test_confounded_components_are_named(rng):
    table = pd.DataFrame(
        {"id": np.arange(120) // 2, "t": np.arange(120) % 2, "g": np.arange(120) % 7}
    )
    X = rng.normal(size=(120, 2)) + rng.normal(size=(60, 2))[table["id"]]
    with pytest.warns(UserWarning, match=r"tell apart.*terms 't \| id', 'residual', as"):
        model = LownerOrderedREML(["t | id", "g"]).fit(X[:, :1], table)
    with pytest.raises(ValueError, match="cannot tell the variance components apart"):
        model.standard_errors()
    X[::2, 0] = np.nan
    with pytest.warns(UserWarning, match="tell apart.*'between-cluster', 'within-cluster'"):
        ExchangeableGLM("id", missing="ml").fit(table[["id"]], X)


def test_a_variance_that_a_zero_covariance_forces_to_zero_is_exact(rng):
    groups, X = np.arange(120) // 4, rng.normal(size=(120, 2))
    X[:, 0] += 2 * rng.normal(size=30)[groups]
    X[:, 1] -= 0.8 * X[:, 1].reshape(30, 4).mean(axis=1)[groups]
    model = LownerOrderedREML(constraints={"f0": "diagonal"}).fit(X, groups)
    assert np.count_nonzero(model.variance_components_["f0"]) == model.ranks_["f0"] == 1
