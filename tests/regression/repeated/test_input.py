"""How RepeatedMeasuresGLM reads long data, and what it says about bad ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcovcon import RepeatedMeasuresGLM, datasets
from skcovcon import constraints as c
from tests.studies import trials

X, Y = datasets.make_trial(40)
ROW = int((X["week"] == 3).idxmax())


def trial(constraints="ar1", **options):
    options = {"subject": "id", "time": "week", "formula": "base + arm"} | options
    return RepeatedMeasuresGLM(constraints, **options)


def assert_same_fit(actual, expected):
    for name in ("log_likelihood_", "coef_", "covariance_", "covariances_"):
        assert_allclose(getattr(actual, name, 0), getattr(expected, name, 0), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "labels",
    [
        ["V2", "V10", "V11", "V100"],
        ["-7", "0", "14", "100"],
        ["Day -14", "Day -7", "Day 0", "Day 7"],
        pd.Categorical([9, 3, 5, 1], [9, 3, 5, 1], ordered=True),
        [0.5, 2.0, 2.25, 30.0],
        list(pd.to_datetime(["2023-12-30", "2024-01-02", "2024-02-01", "2024-11-01"])),
        pd.Categorical(["start", "mid", "late", "end"], ["unused", "start", "mid", "late", "end"]),
    ],
    ids=["text", "spelled", "signed", "ranked", "numbers", "dates", "categories"],
)
def test_times_of_any_kind_and_rows_in_any_order(labels):
    table = X.assign(week=pd.Series(labels).array[X["week"] - 1]).sample(frac=1, random_state=0)
    model = trial().fit(table, Y[table.index])
    assert list(pd.Index(model.times_)) == list(labels)
    assert_same_fit(model, trial().fit(X, Y))
    assert model.log_likelihood(table, Y[table.index]) < 0


def test_the_ways_to_give_subjects_and_times():
    expected, plain = trial().fit(X, Y), X[["base", "arm"]]
    assert_same_fit(RepeatedMeasuresGLM("ar1").fit(plain, Y, groups=X["id"]), expected)
    array = np.column_stack([X["id"], X["base"], X["arm"] == "treated"])
    assert_same_fit(RepeatedMeasuresGLM("ar1", subject=0).fit(array, Y), expected)
    assert list(trial(formula=None).fit(X, Y).coef_names_) == ["arm[treated]", "base", "week"]
    with pytest.warns(UserWarning, match="each row is its own subject"):
        alone = RepeatedMeasuresGLM().fit(X[["base"]], Y)
    assert alone.coef_ == pytest.approx(np.polyfit(X["base"], Y, 1)[0])


def test_nan_is_an_absent_row_and_keeps_its_place():
    gone = (X["id"] % 5 == 0) & (X["week"] == 2)
    expected = trial(formula="base * arm").fit(X[~gone], Y[~gone])
    table, y = X.assign(base=X["base"].mask(gone)), Y.mask(gone)
    for time in ("week", None):
        model = trial(formula="base * arm", time=time, missing="ml").fit(table, y)
        assert_same_fit(model, expected)
        assert_allclose(model.marginal_means("arm"), expected.marginal_means("arm"))
        assert model.score(table, y) == pytest.approx(expected.score(X[~gone], Y[~gone]))
    with pytest.raises(ValueError, match="NaN.*missing='ml'"):
        trial().fit(X, y)


def test_distances_by_label_serve_a_fold_that_lacks_a_visit():
    kept = X["week"] != 2
    model = trial(c.AR1(times={1: 0, 2: 1, 3: 2, 4: 3, 9: 8})).fit(X[kept], Y[kept])
    assert_same_fit(model, trial(c.AR1(times=[0, 2, 3])).fit(X[kept], Y[kept]))
    from_zero = trial(c.AR1(times={3: 3, 0: 0, 1: 1, 2: 2})).fit(X.assign(week=X["week"] - 1), Y)
    assert_same_fit(from_zero, trial().fit(X, Y))
    with pytest.raises(ValueError, match="unknown label 2"):
        model.log_likelihood(X, Y)


def test_units_and_offsets_do_not_matter():
    expected = trial(None).fit(X, Y)
    model = trial(None).fit(X.assign(base=1e-6 * X["base"] + 1), 1e8 * Y + 1e14)
    assert_allclose(model.covariance_, 1e16 * expected.covariance_, rtol=1e-6)
    assert_allclose(model.anova(), expected.anova(), rtol=1e-5)


def test_collinear_predictors_and_a_response_that_one_arm_lacks(rng):
    with pytest.warns(UserWarning, match="determine the column 'constant'"):
        model = trial(formula="base + arm + constant").fit(X.assign(constant=0.1), Y)
    assert model.n_parameters_ == 5
    assert_allclose(model.coef_[:2], trial().fit(X, Y).coef_, rtol=1e-6)
    y = pd.DataFrame({"a": Y, "b": (Y + rng.standard_normal(len(Y))).mask(X["arm"] == "treated")})
    with pytest.warns(UserWarning, match=r"determine the column 'arm\[treated\]'"):
        model = trial(c.Kronecker((4, 2)), missing="ml").fit(X, y)
    table = model.marginal_means("arm", estimable_only=True)
    assert list(table.index) == [("a", "control"), ("a", "treated"), ("b", "control")]


def test_text_with_no_order_warns_only_where_the_order_matters():
    table = X.assign(week=X["week"].map({1: "start", 2: "mid", 3: "late", 4: "end"}))
    trial("compound_symmetry").fit(table, Y)
    with pytest.warns(
        UserWarning, match="'week' is text with no clear order.*'end', 'late', 'mid'"
    ):
        trial().fit(table, Y)
    with pytest.warns(UserWarning, match="'V12' comes before 'V3'"):
        trial().fit(X.assign(week=("V" + (3 * X["week"]).astype(str)).astype("category")), Y)


@pytest.mark.parametrize(
    "labels",
    [
        ["0,25", "0,5", "1,0", "2,0"],
        ["30/01/2024", "06/02/2024", "13/02/2024", "05/03/2024"],
        pd.Categorical(["start", "mid", "late", "end"]),
    ],
    ids=["decimal commas", "day first", "categories that are only sorted"],
)
def test_an_order_that_is_a_guess_warns(labels):
    table = X.assign(week=pd.Series(labels).array[X["week"] - 1])
    with pytest.warns(UserWarning, match="no clear order.*AR1.* follows that order"):
        trial().fit(table, Y)


def test_marginal_means_list_numbered_visits_in_order():
    by_number = trial(formula="arm * C(week)").fit(X, Y).marginal_means(["arm", "week"])
    model = trial(formula="arm * week").fit(X.assign(week="V" + (4 * X["week"]).astype(str)), Y)
    table = model.marginal_means(["arm", "week"])
    assert list(table.loc["treated"].index) == ["V4", "V8", "V12", "V16"]
    assert_allclose(table, by_number, rtol=1e-4)


def test_a_prediction_that_needs_the_subjects_says_so():
    with pytest.raises(ValueError, match="subject column 'id' is needed here"):
        trial().fit(X, Y).predict_conditional(X.drop(columns="id"), X, Y)


def test_too_many_levels_of_by(rng):
    table = pd.DataFrame({"id": np.arange(4000) // 2, "week": np.arange(4000) % 2})
    with pytest.raises(ValueError, match="2,000 levels of by, and the limit is 200"):
        trial(formula="1", by="copy").fit(table.assign(copy=table["id"]), rng.random(4000))


def changed(column, value, row=ROW):
    return X.assign(**{column: X[column].mask(X.index == row, value)})


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed("week", 1), {}, rf"Subject {X['id'][ROW]} has more than one row .* at time 1"),
        (changed("arm", "other"), {"by": "arm"}, rf"'arm' .* subject {X['id'][ROW]} has both"),
        (changed("id", np.nan), {}, "subject column 'id' contains a missing"),
        (changed("week", np.nan), {}, rf"time column 'week' .* missing .* subject {X['id'][ROW]}"),
        (changed("arm", None), {"by": "arm"}, "by column 'arm' contains a missing"),
        (changed("base", np.nan), {}, "NaN.* column 'base'"),
        (changed("base", "#DIV/0!"), {}, "'base' of X holds the text '#DIV/0!'"),
        (X.assign(id=range(len(X))), {}, "no subject has a second row"),
        (X, {"formula": "arm + (1 | id)"}, "random terms have arguments of their own"),
        (X, {"formula": "factor(week)"}, r"C\(x\) for a factor"),
        (X, {"time": "visit"}, "time='visit' is not a column"),
        (X, {"by": "id"}, "different columns"),
        (X, {"method": "ols"}, "method must be"),
        (X, {"missing": "drop"}, "missing must be"),
        (X, {"constraints": "equal_means"}, "compares groups"),
        (X, {"constraints": "equal_means", "by": "arm"}, "involves the mean"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(ValueError, match=message):
        trial(**options).fit(table, Y)


def test_a_response_with_no_values():
    with pytest.raises(ValueError, match="Every value of column 'b' is missing"):
        trial(missing="ml").fit(X, pd.DataFrame({"a": Y, "b": np.nan}))
    with pytest.raises(ValueError, match="no rows to use"):
        trial(missing="ml").fit(X, Y * np.nan)


def test_too_many_times(rng):
    table = pd.DataFrame({"id": np.arange(3000) // 3, "week": rng.random(3000)})
    with pytest.raises(ValueError, match="3,000 distinct times, and the limit is 500"):
        trial(formula="C(week)").fit(table, rng.standard_normal(3000))


def test_times_that_are_never_seen_together():
    kept = X["week"] != np.where(X["id"] < 20, 1, 4)
    with pytest.raises(ValueError, match="times 1, 4 are never observed together"):
        trial(None).fit(X[kept], Y[kept])
    assert trial().fit(X[kept], Y[kept]).test(n_resamples=9).df == 7
    kept = (X["week"] < 4) | (X["arm"] == "control")
    with pytest.raises(ValueError, match="No subject in group 'treated' was seen at the time 4"):
        trial(None, by="arm").fit(X[kept], Y[kept])


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.filterwarnings("ignore:The predictors are collinear")
@pytest.mark.parametrize("n_last", [1, 2, 4, 5])
def test_too_few_subjects_at_the_last_visit(method, n_last):
    table, y = datasets.make_trial(30, dropout=0)
    kept = (table["week"] < 4) | (table["id"] < n_last)
    model = trial(None, formula="0 + arm:C(week)", method=method)
    with pytest.raises(ValueError, match="no maximum.* time 4"):
        model.fit(table[kept], y[kept])
    kept = (table["week"] < 4) | (table["id"] < 6)
    assert model.fit(table[kept], y[kept]).converged_


def test_a_shared_slope_can_hold_a_local_maximum():
    table, y = datasets.make_trial(30, dropout=0)
    kept = (table["week"] < 4) | (table["id"] < 6)
    with pytest.warns(UserWarning, match="only a local maximum.* seen at the time 4"):
        trial(None, formula="base + arm * C(week)").fit(table[kept], y[kept])


def test_a_rare_pattern_leaves_a_local_maximum():
    table, y = datasets.make_trial(120, dropout=0)
    kept = (table["id"] % 4 + 1 != table["week"]) | (table["id"] < 4)
    with pytest.warns(
        UserWarning, match="only a local maximum.* 4 have all of the times 1, 2, 3, 4"
    ):
        model = trial(None, formula="C(week)").fit(table[kept], y[kept])
    with pytest.warns(UserWarning, match="local maximum"):
        model.contrast()


@pytest.mark.parametrize("seed", [0, 1, 4, 106])
def test_trials_of_the_convergence_study(seed):
    assert trials.outcome(seed) in (
        "has a maximum: converged to it",
        "has none: refused, naming the visit",
    )


def test_a_variance_that_reml_cannot_see():
    table, y = datasets.make_trial(30, dropout=0)
    kept = (table["week"] < 4) | (table["id"] < 2)
    assert trial(formula="arm * C(week)").fit(table[kept], y[kept]).converged_
    with pytest.raises(ValueError, match=r"\(at most 2\) who were seen at the time 4"):
        trial(c.AR1(heterogeneous=True), formula="arm * C(week)").fit(table[kept], y[kept])


@pytest.mark.parametrize("constraints", [None, "diagonal", c.AR1(heterogeneous=True)], ids=str)
@pytest.mark.parametrize("formula", ["arm * C(week)", "base + arm * C(week)"])
def test_a_change_from_baseline_at_baseline(constraints, formula):
    change = Y - Y.groupby(X["id"]).transform("first")
    with pytest.raises(ValueError, match="constant, given the predictors, at the time 1"):
        trial(constraints, formula=formula).fit(X, change)


@pytest.mark.parametrize("layout", ["sorted", "shuffled", "positions"])
def test_dask_partitions_that_split_subjects(layout):
    dd = pytest.importorskip("dask.dataframe")
    table = X.assign(y=Y.mask(X.index % 11 == 3), id="s" + X["id"].astype(str))
    if layout == "shuffled":
        table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    options = {"time": None if layout == "positions" else "week", "by": "arm", "missing": "ml"}
    model = trial(c.Toeplitz(), formula="base + arm * C(week)", **options)
    lazy = dd.from_pandas(table, npartitions=7)
    assert_same_fit(clone(model).fit(lazy, lazy["y"]), model.fit(table, table["y"]))
    if layout == "shuffled":
        twice = dd.concat([lazy, lazy.partitions[0]])
        with pytest.raises(ValueError, match="more than one row"):
            model.fit(twice, twice["y"])


def test_chunks_of_rows_merge(monkeypatch):
    expected = trial(None).fit(X, Y)
    monkeypatch.setattr("skcovcon._core.repeated.reduction._CHUNK_VALUES", 70)
    assert_same_fit(trial(None).fit(X, Y), expected)
