"""Data as people really have it: every form gives the clean result, or a clear error."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import skcovcon
from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    Moments,
    ProportionalCovariance,
    datasets,
)

ESTIMATORS = [
    ConstrainedCovariance(skcovcon.constraints.AR1(True)),
    skcovcon.MultiGroupCovariance(["equal_means", "equal_correlations"]),
    ProportionalCovariance(),
    skcovcon.OrderedCovariance([]),
    skcovcon.LownerOrderedREML(),
    ExchangeableGLM(),
    skcovcon.StructuredShrinkage(),
    skcovcon.StructuredDiscriminantAnalysis(),
]
every_estimator = pytest.mark.parametrize(
    "estimator", ESTIMATORS, ids=lambda each: type(each).__name__
)
with_labels = pytest.mark.parametrize(
    "estimator", [*ESTIMATORS[1:6], ESTIMATORS[7]], ids=lambda each: type(each).__name__
)

ROWS, LABELS = datasets.make_proportional([15, 12, 14, 15, 15, 15], scales=[1, 2, 1, 2, 1, 2])
ROWS = (ROWS * 8).round().assign(x2=(ROWS["x2"] > LABELS) * 1.0)
PREDICTOR = np.random.default_rng(0).standard_normal((len(ROWS), 1))


def fit(estimator, rows, labels=LABELS):
    """Fit with the rows as responses, and the labels as groups or clusters."""
    if isinstance(estimator, ExchangeableGLM):
        return estimator.fit(PREDICTOR, rows, labels)
    return estimator.fit(rows, labels)


@cache
def clean_fit(estimator):
    """Return the fit to the plain table, which tests share and must not change."""
    return fit(clone(estimator), ROWS)


def covariance(model):
    model = getattr(model, "estimator_", model)
    return model.covariances_.mean(axis=0) if hasattr(model, "covariances_") else model.covariance_


def read_only(rows):
    array = np.asfortranarray(rows)
    array.flags.writeable = False
    return array


def in_polars(rows):
    return pytest.importorskip("polars").DataFrame(
        rows.astype({"x0": int, "x2": bool}).to_dict("list")
    )


def in_arrow(rows):
    pytest.importorskip("pyarrow")
    return rows.astype({"x2": bool}).astype(
        {"x0": "int32[pyarrow]", "x1": "float64[pyarrow]", "x2": "bool[pyarrow]"}
    )


FORMS = {
    "nullable": lambda rows: rows.astype({"x0": "Int64", "x1": "Float32", "x2": "boolean"}),
    "arrow": in_arrow,
    "float32": lambda rows: rows.astype("float32"),
    "small_integers_and_booleans": lambda rows: rows.astype(
        {"x0": "int8", "x1": "int16", "x2": bool}
    ),
    "strings": lambda rows: " " + rows.astype(str),
    "string_array": lambda rows: rows.to_numpy().astype(str),
    "objects": lambda rows: rows.astype(object),
    "categorical": lambda rows: rows.astype("category"),
    "polars": in_polars,
    "read_only_fortran": read_only,
    "lists": lambda rows: rows.to_numpy().tolist(),
    "duplicated_index": lambda rows: rows.set_axis([7] * len(rows)),
    "offset": lambda rows: rows + 1e8,
}


@every_estimator
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_numbers(estimator, form):
    model = fit(clone(estimator), FORMS[form](ROWS))
    assert_allclose(covariance(model), covariance(clean_fit(estimator)), rtol=1e-6)


@every_estimator
@pytest.mark.parametrize("scales", [[1e-6] * 3, [1e6] * 3, [1e-6, 1, 1e6]])
def test_units(estimator, scales):
    assert_allclose(
        covariance(fit(clone(estimator), ROWS * scales)) / np.outer(scales, scales),
        covariance(clean_fit(estimator)),
        rtol=1e-6,
    )


def test_units_and_offsets_leave_the_inference_alone():
    X, y = datasets.make_exchangeable(30)
    plain = ExchangeableGLM("cluster").fit(X, y)
    moved = ExchangeableGLM("cluster").fit(X * [1, 1e-6, 1] + [0, 0, 1e8], y * [1e6, 1] + [0, 1e8])
    units = np.outer([1e6, 1], [1e6, 1])
    assert_allclose(moved.coef_ / units, plain.coef_, atol=1e-7)
    assert_allclose(moved.standard_errors().coef / units, plain.standard_errors().coef, rtol=1e-6)
    assert_allclose(
        moved.standard_errors().covariance / units, plain.standard_errors().covariance, rtol=1e-6
    )
    assert moved.test("x1", n_resamples=1).statistic == pytest.approx(
        plain.test("x1", n_resamples=1).statistic
    )
    assert moved.test_intercept(n_resamples=1).df == 2


LABEL_FORMS = {
    "scripts": lambda labels: labels.map(
        dict(enumerate(["größe", "猫", "кот", "قط", "🐈", "$a$"]))
    ),
    "floats": lambda labels: labels * 1.0,
    "dates": lambda labels: pd.to_datetime(labels, unit="D"),
    "zoned_dates": lambda labels: pd.to_datetime(labels, unit="D", utc=True),
    "python_dates": lambda labels: list(pd.to_datetime(labels, unit="D").dt.date),
    "unused_levels": lambda labels: pd.Categorical(labels, categories=range(9, -1, -1)),
    "nullable": lambda labels: labels.astype("Int64"),
    "string_dtype": lambda labels: labels.astype("string"),
    "large_integers": lambda labels: labels.to_numpy() + 2**60,
    "polars": lambda labels: pytest.importorskip("polars").Series(labels.astype(str).tolist()),
}


@with_labels
@pytest.mark.parametrize("form", LABEL_FORMS)
def test_forms_of_labels(estimator, form):
    labels = LABEL_FORMS[form](LABELS)
    model, clean = fit(clone(estimator), ROWS, labels), clean_fit(estimator)
    assert_allclose(covariance(model), covariance(clean), rtol=1e-6)
    if not isinstance(estimator, ExchangeableGLM):
        assert model.score(ROWS, labels) == pytest.approx(clean.score(ROWS, LABELS))


def test_boolean_labels():
    model = ProportionalCovariance().fit(ROWS, LABELS % 2 == 1)
    assert model.classes_.tolist() == [False, True]
    assert model.score(ROWS, LABELS % 2 == 1) == ProportionalCovariance().fit(
        ROWS, LABELS % 2
    ).score(ROWS, LABELS % 2)


@every_estimator
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (0.1, "'x1' is constant"),
        (ROWS["x1"].mask(ROWS.index == 3, np.inf), "inf.*'x1'"),
        (ROWS["x1"].astype("Int64").mask(ROWS.index == 3), "NaN.*'x1'"),
        (ROWS["x1"].astype(object).mask(ROWS.index == 3, "n/a"), "'x1'.*text 'n/a'"),
        (ROWS["x1"].astype(str).str.replace(".", ","), "'x1'.*decimal comma"),
        (pd.Timestamp(0), "'x1'.*dates"),
    ],
)
def test_bad_columns_are_named_and_nothing_is_half_fitted(estimator, column, message):
    fresh, fitted = clone(estimator), deepcopy(clean_fit(estimator))
    before = dict(vars(fitted))
    for model in (fresh, fitted):
        with pytest.raises(ValueError, match=message):
            fit(model, ROWS.assign(x1=column))
    with pytest.raises(NotFittedError):
        fresh.score(ROWS, LABELS)
    assert vars(fitted).keys() == before.keys()
    assert all(value is before[name] for name, value in vars(fitted).items())


@with_labels
def test_bad_labels_and_collinear_columns(estimator):
    for missing in (
        LABELS.mask(LABELS == 2),
        *([each, *LABELS.astype(str)[1:]] for each in (None, " ")),
    ):
        with pytest.raises(ValueError, match=r"missing \(NaN\)"):
            fit(clone(estimator), ROWS, missing)
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        fit(clone(estimator), ROWS, LABELS[1:])
    with pytest.raises(ValueError, match="'x0', 'x1' are collinear"):
        fit(clone(estimator), ROWS.assign(x1=3 * ROWS["x0"] + 0.1))
    with pytest.warns(UserWarning, match="'A ' and 'a'.*differ only by case"):
        fit(clone(estimator), ROWS, LABELS.map(dict(enumerate(["a", "A ", *"bcde"]))))


def test_groups_are_named():
    names = LABELS.map(dict(enumerate("abcdef")))
    with pytest.raises(ValueError, match="'x0' is constant in group 'c'"):
        skcovcon.MultiGroupCovariance().fit(
            ROWS.assign(x0=ROWS["x0"].mask(names == "c", 0.1)), names
        )
    with pytest.raises(ValueError, match="too few rows in group 'z'"):
        ProportionalCovariance().fit(ROWS, names.mask(ROWS.index == 0, "z"))
    with pytest.raises(ValueError, match="unknown label 'z', not seen"):
        ProportionalCovariance().fit(ROWS, names).score(ROWS, names.replace("a", "z"))
    with pytest.raises(ValueError, match="mixes labels"):
        ProportionalCovariance().fit(ROWS, [1, *names[1:]])


def test_the_same_index_in_another_order_warns():
    shuffled = ROWS.sample(frac=1, random_state=0)
    expected = ProportionalCovariance().fit(ROWS, LABELS).scales_
    for aligned in (LABELS[shuffled.index], list(LABELS[shuffled.index])):
        assert_allclose(ProportionalCovariance().fit(shuffled, aligned).scales_, expected)
    with pytest.warns(UserWarning, match="same index in different orders"):
        ProportionalCovariance().fit(shuffled, LABELS)


def test_long_frames_are_reduced_in_slices(rng):
    X = pd.DataFrame(rng.standard_normal((250_000, 10)) + 1e8).astype({0: "Float64"})
    weights = rng.integers(3, size=len(X)) * (X.index < 200_000)
    expected = np.cov((X.to_numpy(float) - 1e8).T, fweights=weights, ddof=0)
    assert_allclose(
        ConstrainedCovariance().fit(X, sample_weight=weights).covariance_, expected, atol=1e-9
    )


def test_problems_that_are_too_large_are_refused_with_the_limit(rng):
    with pytest.raises(ValueError, match="9,000 columns, and the limit is 5,000"):
        ConstrainedCovariance("diagonal").fit(np.zeros((3, 9000)))
    with pytest.raises(ValueError, match="too large.*limit is 8,000"):
        skcovcon.LownerOrderedREML().fit(
            rng.standard_normal((50_000, 2)), rng.integers(6000, size=(50_000, 2))
        )
    with pytest.raises(ValueError, match="too large.*limit"):
        ConstrainedCovariance(
            skcovcon.constraints.Equation(lambda m, s: s[1:, 1:] - s[:-1, :-1])
        ).fit(rng.standard_normal((300, 200)))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "REML"},
        {"tol": 0},
        {"max_iter": 0},
        {"missing": "drop"},
        {"assume_centered": "no"},
    ],
)
def test_bad_parameters(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        ConstrainedCovariance(**options).fit(ROWS)


def test_moments_from_a_triangle_or_from_correlations():
    full = Moments([[4.0, 1.0], [1.0, 1.0]], 10)
    assert Moments([[4, np.nan], [1, 1]], 10) == full == Moments([[4, 1], [None, 1]], 10)
    assert Moments.from_correlation([[1, 0.5], [np.nan, 1]], [2, 1], 10) == full
    with pytest.raises(ValueError, match="read-only"):
        full.covariance[0, 0] = 1
    with pytest.raises(AttributeError):
        full.n_samples = 3


def test_summaries_may_list_their_variables_in_any_order():
    summaries = {}
    for label, rows in ROWS.groupby(LABELS):
        rows = rows[np.roll(rows.columns, label)]
        summaries[label] = Moments(rows.cov().iloc[::-1], len(rows), rows.mean().iloc[::-1])
    model = ProportionalCovariance().fit_moments(summaries)
    assert model.score(ROWS, LABELS) == pytest.approx(
        ProportionalCovariance().fit(ROWS, LABELS).score(ROWS, LABELS)
    )
    assert_allclose(sum(summaries.values()).covariance, ROWS.cov())
    with pytest.raises(ValueError, match="Group 9 has the variables"):
        model.fit_moments(summaries | {9: Moments.from_data(ROWS.add_prefix("z"))})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 0.5], [0.4, 1]], 10), r"not symmetric at \(0, 1\)"),
        (([[1e-12, 0.5e-12], [0.4e-12, 1e-12]], 10), "not symmetric"),
        (([[1e-12, 2], [2, 1e12]], 10), "not positive semidefinite"),
        (([[-1e-20, 0], [0, 1]], 10), "not positive semidefinite"),
        (([[1, np.nan], [np.nan, 1]], 10), "NaN"),
        (([[1, 0]], 10), "square"),
        ((np.eye(2), 1), "n_samples"),
        ((np.eye(2), 10, [1, 2, 3]), "3 values"),
    ],
)
def test_bad_summaries(arguments, message):
    with pytest.raises(ValueError, match=message):
        Moments(*arguments)


def test_moments_without_means_do_not_merge():
    with pytest.raises(ValueError, match="only if each has its mean"):
        Moments(np.eye(2), 5) + Moments(np.eye(2), 5)


def test_integer_labels_are_kept_and_aligned():
    ages = ROWS.set_axis([8, 10, 12], axis=1)
    model = ConstrainedCovariance(skcovcon.constraints.Zeros([(8, 12)])).fit(ages)
    assert model.to_frame().loc[8, 12] == 0
    assert_allclose(
        (Moments.from_data(ages) + Moments.from_data(ages[[12, 8, 10]])).mean, ages.mean()
    )
    with pytest.raises(ValueError, match="order of the fit"):
        model.score(ages[[12, 8, 10]])
    with pytest.warns(UserWarning, match="taken as a position"):
        model = ConstrainedCovariance(skcovcon.constraints.Zeros([(1, 2)])).fit(
            ROWS.set_axis([1, 2, 3], axis=1)
        )
    assert len(model.summary().parameters) == 5  # With no second warning.


def test_labelled_arguments_are_matched_by_label():
    backward = ROWS.iloc[:, ::-1]
    assert_allclose(Moments(ROWS.cov(), 86, backward.describe().loc[["mean"]]).mean, ROWS.mean())
    assert ConstrainedCovariance(method="reml").fit(ROWS).error_norm(backward.cov()) < 1e-20
    times = [pd.Series({"x2": 3, "x0": 0, "x1": 1}), [0, 1, 3]]
    assert (
        len(
            {
                ConstrainedCovariance(skcovcon.constraints.AR1(times=each)).fit(ROWS).aic_
                for each in times
            }
        )
        == 1
    )
    regressor = ExchangeableGLM().fit(PREDICTOR, ROWS, LABELS)
    assert regressor.score(PREDICTOR, backward) == regressor.score(PREDICTOR, ROWS)
    classifier = skcovcon.StructuredDiscriminantAnalysis(priors=LABELS.value_counts(normalize=True))
    assert_allclose(classifier.fit(ROWS, LABELS).priors_, np.bincount(LABELS) / len(LABELS))
    with pytest.warns(UserWarning, match="sample_weight have the same index"):
        ConstrainedCovariance().fit(ROWS, sample_weight=LABELS[::-1])


def test_weights_that_are_not_frequencies():
    with pytest.raises(ValueError, match="do not normalise"):
        ConstrainedCovariance("toeplitz", method="reml").fit(ROWS, sample_weight=1 / len(ROWS))
    with pytest.raises(ValueError, match="counts rows"):
        ConstrainedCovariance("toeplitz").fit(ROWS, sample_weight=1 / len(ROWS)).test()


def test_blank_cells_are_missing_values():
    gaps = ROWS.mask(ROWS > 30)
    model = ConstrainedCovariance(missing="ml")
    assert clone(model).fit(gaps.astype(str).mask(gaps.isna(), " ")).aic_ == pytest.approx(
        model.fit(gaps).aic_
    )


def test_scoring_without_a_mean_warns():
    with pytest.warns(UserWarning, match="measured from zero"):
        ConstrainedCovariance().fit_moments(Moments(ROWS.cov(), 86)).score(ROWS)
