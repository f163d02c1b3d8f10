"""A formula gives formulaic's design, and the same coding on any later rows."""

import pickle
from itertools import product

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovcon import ExchangeableGLM, LownerOrderedREML
from skcovcon._base import fit_of
from tests.input.containers import every_container, in_dask


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "id": np.repeat(range(40), 3),
            "arm": pd.Categorical.from_codes(np.repeat(range(40), 3) % 3, ["none", "low", "high"]),
            "visit": np.tile([2, 10, 1], 40),
            "sex": rng.choice(["M", "F"], 120),
            "age": rng.uniform(20, 60, 120),
            "body mass": rng.uniform(50, 90, 120),
            "note": pd.Series(["late", None] * 60),
        }
    )
    return table, pd.Series(rng.normal(size=120) + rng.normal(size=40)[table["id"]])


def coding_of(model):
    return fit_of(model).data.coding


FORMULAS = [
    "age + arm * C(visit)",
    "arm:sex",
    "0 + arm * sex",
    "sex / age + arm:C(visit):age",
    "(arm + sex + age) ** 2 - arm:sex",
    "log(age) + I(visit**2):sex + center(`body mass`)",
    "poly(age, 3) * sex + bs(`body mass`, df=4) + scale(visit)",
    "C(arm, contr.sum) * C(sex, contr.treatment('M')) + C(visit, levels=[10, 1, 2])",
    "C(age > 40) + C(visit // 2) + {age * visit}",
    "C(visit) + visit:age",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_design_is_formulaics(trial, formula):
    X, y = trial
    expected = formulaic.model_matrix(formula, X, context={})
    model = ExchangeableGLM("id", formula=formula, method="ols").fit(X, y)
    names = [name.replace("[T.", "[") for name in expected.columns if name != "Intercept"]
    assert model.coef_names_.tolist() == names
    coef = np.linalg.lstsq(expected.to_numpy(float), y, rcond=None)[0]
    assert_allclose(model.coef_, coef[-len(names) :], atol=1e-8)
    # Three rows lack most levels, and have other means and knots than the fitted ones.
    stored = pickle.dumps(model)
    assert b"formulaic" not in stored
    assert_allclose(pickle.loads(stored).predict(X[:3]), (expected.to_numpy(float) @ coef)[:3])


@every_container
def test_every_container_gives_the_same_fit(trial, container):
    X, y = trial[0].sort_values("sex"), trial[1].to_numpy()
    X["arm"] = X["arm"].astype(str).astype("category")  # In Polars, only an Enum has an order.
    formula = "np.sqrt(age) * sex + arm * C(visit) + C(`body mass` > 70)"
    expected = ExchangeableGLM("id", formula=formula).fit(X, y)
    model = ExchangeableGLM("id", formula=formula).fit(container(X), y)
    pd.testing.assert_frame_equal(model.to_frame(), expected.to_frame())
    assert coding_of(model).means == pytest.approx(X[["age", "body mass"]].mean().to_dict())
    components = LownerOrderedREML(["id"], fixed=formula, method="ml")
    components.fit(container(pd.DataFrame({"y": y}, X.index)), container(X))
    assert components.coef_names_.tolist() == expected.coef_names_.tolist()
    assert components.log_likelihood_ == pytest.approx(expected.log_likelihood_)


@pytest.mark.parametrize(
    "term", ["center(age)", "poly(age, 2)", "I(age - age.mean())", "age.rank()"]
)
def test_dask_refuses_what_depends_on_all_rows(trial, term):
    with pytest.raises(ValueError, match="depends on all the rows"):
        ExchangeableGLM("id", formula=f"I(1 * {term})").fit(*map(in_dask, trial))


def test_summaries_of_the_rows_are_those_of_the_fit(trial):
    X, y = trial
    formula = "I(((-age).mean() + age) ** 2 / np.std(age)) + C(age > age.median())"
    model = ExchangeableGLM("id", formula=formula).fit(X, y)
    assert_allclose(model.predict(X[:2]), model.predict(X)[:2])
    ranked = ExchangeableGLM("id", formula="I(age.rank())").fit(X, y)
    with pytest.warns(UserWarning, match="may depend on other rows"):
        ranked.predict(X[:2])


def test_columns_may_be_named_like_functions_or_as_in_r(trial):
    X, y = trial
    expected = ExchangeableGLM("id", formula="C(visit) + center(age) + log(`body mass`)").fit(X, y)
    X = X.rename(columns={"visit": "C", "age": "center", "body mass": "mass.\N{MICRO SIGN}g"})
    model = ExchangeableGLM("id", formula="C(C) + center(center) + log(mass.\N{MICRO SIGN}g)")
    assert_allclose(model.fit(X, y).coef_, expected.coef_)


def test_without_a_formula_no_label_is_parsed(trial):
    X = trial[0][["id", "age", "sex"]].set_axis(["id", "1/0", "a:b + `"], axis=1)
    model = ExchangeableGLM("id").fit(X, trial[1])
    assert model.coef_names_.tolist() == ["1/0", "a:b + `[M]"]
    assert LownerOrderedREML(["id"], fixed="1/0").fit(trial[1], X).coef_names_.tolist() == ["1/0"]


def test_predictions_need_only_the_columns_of_the_formula(trial):
    X, y = trial
    model = ExchangeableGLM("id", formula="age * sex").fit(X, y)
    assert_allclose(model.predict(X[["sex", "age"]].assign(other=0)), model.predict(X))
    with pytest.raises(ValueError, match="now missing:(.|\n)*age"):
        model.predict(X.drop(columns="age"))


def test_a_dot_is_every_column_without_another_role(trial):
    X, y = trial[0][["age", "id", "sex"]], trial[1]
    for model in (
        ExchangeableGLM("id", formula=".").fit(X, y),
        LownerOrderedREML(["id"], fixed=".").fit(y, X),
    ):
        assert model.coef_names_.tolist() == ["age", "sex[M]"]


def test_without_an_intercept_the_first_factor_keeps_all_levels(trial):
    X, y = trial[0][["id", "sex", "arm"]], trial[1]
    model = ExchangeableGLM("id", fit_intercept=False).fit(X, y)
    assert model.coef_names_.tolist() == ["sex[F]", "sex[M]", "arm[low]", "arm[high]"]
    assert_allclose(model.predict(X), ExchangeableGLM("id").fit(X, y).predict(X))


def test_narrow_integers_do_not_overflow(trial):
    X, y = trial[0].assign(age=lambda table: table["age"].astype("int8")), trial[1]
    fits = (
        ExchangeableGLM("id", formula="I(age**2)").fit(X.astype({"age": kind}), y)
        for kind in ("int8", float)
    )
    assert_allclose(*(each.coef_ for each in fits))


def test_an_empty_cell_lowers_the_rank_as_in_lme4():
    rng = np.random.default_rng(0)
    cells = [(a, b) for a in "pqr" for b in "uvw" for _ in range(8) if a + b != "rw"]
    table = pd.DataFrame(cells, columns=["a", "b"]).assign(g=rng.integers(0, 6, len(cells)))
    y = rng.normal(size=len(table)) + rng.normal(size=6)[table["g"]]
    with pytest.warns(UserWarning, match=r"'a\[r\]:b\[w\]'.*empty cell"):
        model = LownerOrderedREML(fixed="a * b").fit(pd.Series(y), table)
    assert model.log_likelihood_ == pytest.approx(-95.0566824)
    assert model.n_parameters_ == 8 + 2


def test_features_are_columns_terms_or_coefficients(trial):
    model = ExchangeableGLM("id", formula="age + arm * C(visit)").fit(*trial)
    features = ["age", "arm", "visit", "C(visit)", "arm:C(visit)", "arm[low]", ["age", 1]]
    assert [model.test(each, n_resamples=1).df for each in features] == [1, 6, 6, 2, 4, 1, 7]
    with pytest.raises(ValueError, match="features must be among"):
        model.test("sex")


def test_marginal_rows_average_a_reference_grid(trial):
    X, y = trial
    coding = coding_of(
        ExchangeableGLM("id", formula="log(age) * arm + C(visit) * sex + visit:age").fit(X, y)
    )
    grid = pd.DataFrame(product(["none", "low", "high"], [1, 2, 10], "FM"))
    grid = grid.set_axis(["arm", "visit", "sex"], axis=1).assign(age=X["age"].mean())
    index, rows = coding.marginal_rows(["arm", "C(visit)"])
    assert index.tolist() == list(product(["none", "low", "high"], [1, 2, 10]))
    assert_allclose(rows, coding.rows(grid).reshape(9, 2, -1).mean(axis=1))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "refers to 'agee'"),
        ("log(agee)", "refers to 'log.agee.'"),
        ("y ~ age", "right-hand side"),
        ("age + (1 | id)", "right-hand side|cannot be read"),
        ("age +* (", "cannot be read"),
        ("log(age - 30)", r"log\(age - 30\) is NaN"),
        ("log(sex)", "cannot be computed.*'sex' of text"),
        ("I(age.mean())", "value for each row"),
        ("note", "'note' of X contains missing"),
        ("I(note == 'late')", "'note' of X contains missing"),
        ("C(visit, levels=[1, 2])", "label 10, which levels= does not list"),
        ("C(sex, contr.treatment('X'))", "cannot have these contrasts"),
        ("2:age", "constant 2"),
        (["age"], "must be text"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "too large"),
        ("(age + sex + arm) ** 30", "too large"),
    ],
)
def test_bad_formulas_are_named(trial, formula, message):
    with pytest.raises(ValueError, match=message):
        ExchangeableGLM("id", formula=formula).fit(*trial)


def test_components_keep_their_intercept(trial):
    with pytest.raises(ValueError, match="cannot remove the intercept"):
        LownerOrderedREML(["id"], fixed="0 + arm").fit(trial[1], trial[0])
