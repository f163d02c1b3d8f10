"""Contrasts, type III tests and marginal means on awkward fits and bad arguments."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skcovcon import ExchangeableGLM, LownerOrderedREML, datasets
from skcovcon._inference.means.small_sample import CoefficientCovariance
from tests.stored import FOLDER, read, unpickle

COLUMNS = ["estimate", "standard_error", "df", "statistic", "pvalue", "lower", "upper"]


@pytest.fixture
def trial(rng):
    """Three arms of six subjects at three visits, less a few rows."""
    rows = [(i, "abc"[i % 3], visit) for i, visit in product(range(18), ["v1", "v2", "v3"])]
    table = pd.DataFrame(rows, columns=["id", "arm", "visit"])
    table["x"] = rng.normal(5, 1, len(table))
    errors = rng.standard_normal((len(table), 2)) + rng.standard_normal((18, 2))[table["id"]]
    table[["y", "z"]] = errors + table[["x"]].to_numpy()
    return table.drop([2, 4, 17, 30])


def fit(table, formula="x + arm * visit", y="y", **options):
    return ExchangeableGLM("id", formula=formula, **{"method": "reml"} | options).fit(
        table, table[y]
    )


def test_the_tables_agree_with_each_other_and_with_predict(trial):
    model = fit(trial, y=["y", "z"])
    means = model.marginal_means(["arm", "visit"])
    assert list(means.columns) == COLUMNS
    assert means.index.names == ["response", "arm", "visit"]
    grid = means.loc["y"].index.to_frame().assign(id=0, x=trial["x"].mean(), y=0.0, z=0.0)
    assert_allclose(means["estimate"], model.predict(grid[trial.columns]).T.ravel())
    by_arm = means["estimate"].groupby(["response", "arm"]).mean()
    assert_allclose(model.marginal_means("arm")["estimate"], by_arm)

    differences = model.marginal_means(["visit", "arm"], {"arm": "b"}, confidence_level=0.9)
    assert list(differences.loc["z", "v2"].index) == ["a", "c"]
    weights = {"arm[c]": 1, "arm[c]:visit[v2]": 1, "arm[b]": -1, "arm[b]:visit[v2]": -1}
    named = model.contrast({"c - b": weights, "slope": {"x": 1}}, confidence_level=0.9)
    assert_allclose(named.loc["z", "c - b"], differences.loc["z", "v2", "c"])
    assert_allclose(named.xs("slope", level=1)["estimate"], model.coef_[:, 0])
    assert len(model.marginal_means(["arm", "visit"], {"arm": "a", "visit": "v1"})) == 2 * 8


def test_a_term_of_one_df_has_the_square_of_its_t(trial):
    model = fit(trial)
    t, f = model.contrast().loc["x"], model.anova().loc["x"]
    assert_allclose(f, [t["statistic"] ** 2, 1, t["df"], t["pvalue"]])
    assert model.contrast().index.tolist() == ["intercept", *model.coef_names_]


def test_tests_do_not_depend_on_the_coding_or_the_units(trial):
    expected = fit(trial, y=["y", "z"])
    other = trial.assign(x=1e6 * trial["x"] + 1e12, y=1e-7 * trial["y"], z=1e5 * trial["z"] + 1e9)
    assert_allclose(
        fit(other, y=["y", "z"]).anova("satterthwaite"), expected.anova("satterthwaite"), rtol=1e-5
    )
    other["arm"] = pd.Categorical(other["arm"], ["c", "a", "b"])
    recoded = fit(other, "x + arm * C(visit, contr.sum)", ["y", "z"])
    assert_allclose(recoded.anova(), expected.anova(), rtol=1e-5)


def test_without_an_intercept(trial):
    cells, usual = fit(trial, "0 + arm + x"), fit(trial, "arm + x")
    assert_allclose(cells.marginal_means("arm"), usual.marginal_means("arm"), rtol=1e-6)
    assert cells.anova()["df"].to_dict() == {"arm": 3, "x": 1}
    assert fit(trial, "x", fit_intercept=False).contrast().index.tolist() == ["x"]
    assert fit(trial, "1").anova().empty


@pytest.mark.parametrize("method", ["ml", "ols"])
def test_kenward_roger_refits_and_says_so(trial, method):
    model = fit(trial, method=method)
    before = pickle.dumps(model)
    for call in (ExchangeableGLM.contrast, ExchangeableGLM.anova):
        with pytest.warns(
            UserWarning, match=f"needs REML, so the {method.upper()} model was refit"
        ):
            assert_allclose(call(model), call(fit(trial)))
    table = model.contrast(df="satterthwaite").iloc[1:]
    assert_allclose(table["estimate"], model.coef_)
    assert_allclose(table["standard_error"], model.standard_errors().coef)
    assert pickle.dumps(model) == before


def test_least_squares_has_the_df_of_its_strata(rng):
    ids = np.repeat(range(9), 2)
    x = np.column_stack([np.tile([-1.0, 1.0], 9), rng.standard_normal(9)[ids]])
    model = ExchangeableGLM(method="ols").fit(x, rng.standard_normal(18), groups=ids)
    assert_allclose(model.contrast(df="satterthwaite")["df"], 9, rtol=1e-6)


def test_an_empty_cell(trial):
    table = trial.query("arm != 'c' or visit != 'v3'")
    with pytest.warns(UserWarning, match="collinear|empty"):
        model = fit(table)
    with pytest.raises(ValueError, match=r"Not estimable: the marginal mean \('c', 'v3'\)"):
        model.marginal_means(["arm", "visit"])
    with pytest.raises(ValueError, match="Not estimable: the contrast 'lost'"):
        model.contrast({"kept": {"arm[c]": 1}, "lost": {"arm[c]:visit[v3]": 1}})
    with pytest.warns(
        UserWarning, match=r"do not determine the coefficient 'arm\[c\]:visit\[v3\]'"
    ):
        assert model.contrast().isna().all(axis=1).sum() == 1

    cells = fit(table.assign(cell=table["arm"] + table["visit"]), "x + cell")
    means = model.marginal_means(["arm", "visit"], estimable_only=True)
    assert_allclose(means, cells.marginal_means("cell"), rtol=1e-6)
    with pytest.warns(UserWarning, match="fewer degrees of freedom .* term 'arm:visit'"):
        tests = model.anova()
    assert tests["df"].tolist() == [1, 2, 2, 3]


def test_a_level_that_one_response_lacks(trial):
    table = trial.assign(z=trial["z"].mask(trial["arm"] == "c"))
    with pytest.warns(UserWarning, match="collinear"):
        model = fit(table, "arm", ["y", "z"], missing="ml")
    means = model.marginal_means("arm", estimable_only=True)
    assert list(means.index) == [("y", "a"), ("y", "b"), ("y", "c"), ("z", "a"), ("z", "b")]
    with pytest.warns(UserWarning, match="fewer degrees of freedom"):
        assert model.anova().loc["arm", "df"] == 3


def test_constraints_on_components_reach_the_degrees_of_freedom(trial):
    options = {"terms": ["id"], "fixed": "x + arm"}
    apart = {"id": "diagonal", "residual": "diagonal"}
    joint = LownerOrderedREML(constraints=apart, **options).fit(trial[["y", "z"]], trial).contrast()
    assert_allclose(
        joint.loc["z"], LownerOrderedREML(**options).fit(trial["z"], trial).contrast(), 1e-4
    )


def test_a_nested_factor_has_one_test_however_it_is_labelled(trial):
    unique = trial.assign(visit=trial["arm"] + trial["visit"])
    with pytest.warns(UserWarning, match="collinear|[Ee]mpty"):
        actual = fit(unique, "arm + arm:visit").anova()
    assert_allclose(actual, fit(trial, "arm + arm:visit").anova(), rtol=1e-6)
    assert_allclose(actual.loc["arm"], fit(trial, "arm * visit").anova().loc["arm"], rtol=1e-6)


def test_collinear_covariates(trial):
    table = trial.assign(x=trial["x"] - trial["x"].mean()).eval("w = 3e6 * x")
    with pytest.warns(UserWarning, match="collinear"):
        model = fit(table, "x + w + arm")
    plain = fit(table, "x + arm")
    assert_allclose(model.contrast({"x": 1, "w": 3e6}), plain.contrast({"x": 1}), rtol=1e-6)
    assert_allclose(model.marginal_means("arm"), plain.marginal_means("arm"), rtol=1e-6)
    for name in ("x", "w"):
        with pytest.raises(ValueError, match="Not estimable"):
            model.contrast({name: 1})
    with pytest.warns(UserWarning, match="terms 'x', 'w'"):
        tests = model.anova()
    assert tests["df"].tolist() == [0, 0, 2]
    assert_allclose(tests.loc["arm"], plain.anova().loc["arm"], rtol=1e-6)


def test_one_cluster_is_an_ordinary_regression_with_no_intercept_to_test(trial):
    with pytest.warns(UserWarning, match="one cluster"):
        model = ExchangeableGLM(formula="arm", method="reml").fit(trial, trial["y"])
    classical = stats.f_oneway(*(each for _, each in trial.groupby("arm")["y"]))
    expected = [classical.statistic, 2, len(trial) - 3, classical.pvalue]
    assert_allclose(model.anova().loc["arm"], expected, rtol=1e-6)
    assert len(model.marginal_means("arm", {"arm": "a"})) == 2
    with pytest.raises(ValueError, match="single cluster"):
        model.marginal_means("arm")


def test_too_few_clusters_for_a_joint_test(rng):
    X = pd.DataFrame({"id": np.repeat(range(6), 2), "arm": np.repeat(list("abc"), 4)})
    y = rng.standard_normal((12, 3)) + 3 * rng.standard_normal((6, 3))[X["id"]]
    with pytest.warns(UserWarning, match="No F law fits the term 'arm'"):
        row = ExchangeableGLM("id", method="reml").fit(X, y).anova().loc["arm"]
    assert row.isna().tolist() == [True, False, True, True]


def test_a_zero_component_keeps_the_df_of_its_stratum(dataset):
    table = dataset("dyestuff2_constructed")
    model = LownerOrderedREML().fit(table[["Yield"]], table[["Batch"]])
    assert model.ranks_["Batch"] == 0
    expected = [table["Yield"].mean(), table["Yield"].sem(), 5]  # As pbkrtest has it.
    assert_allclose(model.contrast().loc["intercept", COLUMNS[:3]], expected, rtol=1e-6)


def test_a_huge_component_leaves_the_digits(rng):
    ids = np.repeat(range(8), 3)
    x, y = rng.standard_normal((24, 1)), rng.standard_normal(24) + 1e4 * rng.standard_normal(8)[ids]
    table = ExchangeableGLM(method="reml").fit(x, y, groups=ids).contrast()
    within = [(each.reshape(8, 3) - each.reshape(8, 3).mean(1)[:, None]).ravel() for each in (x, y)]
    error = stats.linregress(*within).stderr * (22 / 15) ** 0.5
    assert_allclose(table["df"], [7, 15], rtol=1e-3)
    assert_allclose(table.loc["x0", "standard_error"], error, rtol=1e-3)


def test_fits_that_allow_no_inference_or_doubtful_inference(trial):
    with pytest.raises(NotFittedError):
        ExchangeableGLM().anova()
    with pytest.warns(ConvergenceWarning):
        early = LownerOrderedREML(["id"], fixed="x", max_iter=1).fit(trial[["y"]], trial)
    with pytest.warns(UserWarning, match="did not converge"):
        early.contrast()
    with pytest.warns(UserWarning, match="no maximum"):
        exact = fit(trial.assign(y=2 * trial["x"]), "x")
    with pytest.raises(ValueError, match="fit the responses"):
        exact.anova()
    table = datasets.load_patient_care()
    squares = LownerOrderedREML().fit_mean_squares(table.mean_squares, table.dof, table.expected)
    with pytest.raises(ValueError, match="needs a fit to rows"):
        squares.contrast()


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("contrast", [{"arm[a]": 1}], r"Unknown coefficient 'arm\[a\]'"),
        ("contrast", [{"x": np.nan}], "must be a finite number"),
        ("contrast", [{"x": 1, "other": {"x": 1}}], "must be a finite number"),
        ("contrast", [{"x": 0}], "are zero"),
        ("contrast", [[0, 1]], "weights must be"),
        ("contrast", [{}], "weights must be"),
        ("contrast", [None, "kr"], "df must be one of"),
        ("contrast", [None, "satterthwaite", 95], "confidence_level"),
        ("marginal_means", ["x"], "'x' is not a factor"),
        ("marginal_means", [[]], "at least one"),
        ("marginal_means", ["arm", {"arm": "d"}], "level 'd', but 'arm' has"),
        ("marginal_means", ["arm", {"visit": "v1"}], "list it among the factors"),
        ("marginal_means", ["arm", "a"], "versus must be"),
    ],
)
def test_bad_arguments(trial, method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(fit(trial), method)(*arguments)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fits_of_the_first_release():
    checked = 0
    for entry in read(FOLDER / "everything_1.pickle.gz").values():
        model = unpickle(entry["pickle"]) if "unfitted" in entry else None
        is_regression = isinstance(model, LownerOrderedREML | ExchangeableGLM)
        if is_regression and model.coef_.size and model.log_likelihood_ < np.inf:
            table = model.contrast(df="satterthwaite")
            slopes = table[table.index.get_level_values(-1) != "intercept"]["estimate"]
            known = slopes.notna().to_numpy()
            assert_allclose(slopes[known], model.coef_.ravel()[known], atol=1e-9)
            assert len(model.anova())
            checked += 1
    assert checked > 5


def test_a_known_variance_has_infinite_df_and_a_wide_direction_is_shortened(monkeypatch):
    def function(entries):
        return np.where(entries > 0, entries, np.nan)[:, :, None] * np.eye(2)

    covariance = CoefficientCovariance(function, np.array([4.0, 1.0]), np.array([[0.0, 500.0]]))
    assert_allclose(covariance.t_errors(np.eye(2)), [[2, 1], [np.inf, 1]], rtol=1e-5)
    monkeypatch.setattr("skcovcon._inference.means.small_sample._LEAST_DOF", 0.0)
    assert_allclose(covariance.t_errors(np.eye(2)), [[2, 1], [np.inf, 2 / 500**2]], rtol=1e-5)
