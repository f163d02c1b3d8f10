"""Labels are matched as labels; their order is kept, and doubts about it are voiced."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import LedoitWolf
from sklearn.frozen import FrozenEstimator

import skcovcon
from skcovcon import ConstrainedCovariance, LownerOrderedREML, Moments, OrderedCovariance
from skcovcon._input.labels import natural_order
from skcovcon.constraints import AR1, Banded, IndependentBlocks, Kronecker, Pattern, Zeros
from tests.input.containers import arrow_backed, in_arrow, in_dask, in_polars

ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)) * [1, 2, 5], columns=list("abc"))
NUMBERED = ROWS.set_axis([0, 1, 2], axis=1)
GROUPS, CLUSTERS = np.repeat([0, 1, 2], 20), np.repeat(range(15), 4)


@pytest.mark.parametrize("container", [pd.DataFrame, in_polars, in_arrow])
def test_a_matrix_without_an_index_has_its_rows_in_the_order_of_its_columns(container):
    mask = pd.DataFrame(np.arange(9).reshape(3, 3) == 1, columns=list("cba"))
    assert ConstrainedCovariance(Zeros(container(mask))).fit(ROWS).covariance_[1, 2] == 0
    backward = container(ROWS[list("cba")].cov().reset_index(drop=True))
    assert ConstrainedCovariance(method="reml").fit(ROWS).error_norm(backward) < 1e-20
    assert_allclose(Moments(backward, 60, container(ROWS[:1])).mean, ROWS.iloc[0, ::-1])


def test_a_matrix_from_a_file_has_text_above_and_numbers_beside():
    ages = ROWS.set_axis([8, 10, 12], axis=1)
    typed = ages.cov().loc[[10, 12, 8], [12, 8, 10]].rename(columns=str)
    assert ConstrainedCovariance(method="reml").fit(ages).error_norm(typed) < 1e-20
    with pytest.warns(UserWarning, match="matched by position"):
        ConstrainedCovariance().fit(ages).error_norm(ROWS.cov())


def test_reordered_positions_are_labels():
    backward, expected = NUMBERED[[2, 1, 0]], NUMBERED.cov()
    for first, second in ((NUMBERED, backward), (backward, NUMBERED)):
        with pytest.warns(UserWarning, match="matched as labels"):
            merged = Moments.from_data(first[:30]) + Moments.from_data(second[30:])
        order = list(merged.feature_names or range(3))
        assert_allclose(merged.covariance, expected.loc[order, order])
    with pytest.warns(UserWarning, match="matched as labels"):
        assert_allclose(Moments(expected, 60, backward.mean()).mean, NUMBERED.mean())
    # An array has no labels to contradict those of the mean.
    assert Moments(np.cov(backward.T), 60, backward.mean()).feature_names == (2, 1, 0)
    with pytest.raises(ValueError, match="order of the fit"):
        ConstrainedCovariance().fit(backward).score(NUMBERED)
    for other in (backward, ROWS.set_axis([8, 10, 14], axis=1)):
        fitted = NUMBERED if other is backward else ROWS.set_axis([8, 10, 12], axis=1)
        with pytest.warns(UserWarning, match="matched by position"):
            ConstrainedCovariance().fit(fitted).score(other)


def test_an_integer_that_is_both_a_label_and_a_position_warns():
    y = pd.DataFrame({1: CLUSTERS, 2: GROUPS})
    with pytest.warns(UserWarning, match="1 is taken as a position"):
        assert len(LownerOrderedREML([1]).fit(ROWS, y).random_effects("f1")) == 3
    model = skcovcon.ExchangeableGLM().fit(
        ROWS.set_axis([1, 2, 3], axis=1), GROUPS**2 + ROWS["a"] ** 2, CLUSTERS
    )
    with pytest.warns(UserWarning, match="1 is taken as a position"):
        assert "predictor 2" in str(model.test(1, n_resamples=1))


def test_a_design_keeps_its_names_beside_labels_that_are_not_text():
    y = pd.DataFrame({"block": CLUSTERS, 2020: ROWS["a"] ** 2})
    model = LownerOrderedREML(["block"], fixed=[2020]).fit(ROWS, y)
    assert list(model.ranks_) == ["block", "residual"]
    assert model.score(ROWS, y[[2020, "block"]]) == model.score(ROWS, y)


def test_multiindex_columns_are_named_by_tuples():
    first, second, third = labels = [("a", 1), ("a", 2), ("b", 1)]
    X = ROWS.set_axis(pd.MultiIndex.from_tuples(labels), axis=1)
    for constraint in (
        Zeros([(first, third)]),
        IndependentBlocks([[first, second], [third]]),
        Pattern(X.cov().map(lambda _: None).mask(np.arange(9).reshape(3, 3) == 2, 0).iloc[::-1]),
    ):
        model = skcovcon.StructuredShrinkage(ConstrainedCovariance(constraint), shrinkage=1)
        assert model.fit(X).covariance_[0, 2] == 0
    backward = Moments.from_data(X.iloc[30:, ::-1])
    assert_allclose((Moments.from_data(X[:30]) + backward).covariance, X.cov())
    assert ConstrainedCovariance().fit(in_dask(X)).to_frame().columns.tolist() == labels
    regression = skcovcon.ExchangeableGLM(third).fit(X.assign(b=CLUSTERS), ROWS["c"])
    assert regression.test(first, n_resamples=1).df == 1


@pytest.mark.parametrize("target", [ConstrainedCovariance("toeplitz"), LedoitWolf()], ids=repr)
def test_a_frozen_target_is_used_as_it_is(target):
    target.fit(ROWS[list("cab")][:30])
    expected = pd.DataFrame(target.covariance_, list("cab"), list("cab")).loc[[*"abc"], [*"abc"]]
    model = skcovcon.StructuredShrinkage(FrozenEstimator(target)).fit(ROWS)
    weight = model.shrinkage_
    assert_allclose(model.covariance_, weight * expected + (1 - weight) * ROWS.cov(ddof=0))


def in_enum(labels):
    polars = pytest.importorskip("polars")
    return polars.Series(labels.tolist(), dtype=polars.Enum(labels.cat.categories.tolist()))


@pytest.mark.parametrize("container", [pd.Series, in_arrow, arrow_backed, in_enum])
def test_an_ordered_category_keeps_its_order(container):
    y = container(pd.Series(pd.Categorical.from_codes(GROUPS, ["low", "mid", "high"], True)))
    assert "'low' <= 'mid', 'mid' <= 'high'" in OrderedCovariance().fit(ROWS, y).summary().title
    classifier = skcovcon.StructuredDiscriminantAnalysis(OrderedCovariance()).fit(ROWS, y)
    assert "'mid' <= 'high'" in classifier.estimator_.summary().title


@pytest.mark.parametrize(
    "constraint",
    ["ar1", "toeplitz", "circular", Banded(1), AR1(times=[0, 1, 3]), Kronecker((1, 3))],
    ids=str,
)
def test_a_pattern_in_order_warns_of_columns_sorted_as_text(constraint):
    with pytest.warns(UserWarning, match="'V10' comes before 'V2'") as caught:
        ConstrainedCovariance(constraint).fit(ROWS.set_axis(["V1", "V10", "V2"], axis=1)).summary()
    assert len(caught) == 1


@pytest.mark.parametrize(
    "names", [[12, 8, 10], ["base", "week 12", "week 2"], ["0.5h", "12h", "2h"], ["t3", "t1", "t2"]]
)
def test_other_misordered_names(names):
    summaries = {label: Moments.from_data(ROWS.set_axis(names, axis=1)) for label in "ab"}
    with pytest.warns(UserWarning, match="not in natural order"):
        skcovcon.MultiGroupCovariance("toeplitz").fit_moments(summaries)


@pytest.mark.parametrize(
    ("constraint", "names"),
    [
        ("ar1", ["day-7", "day-1", "day2"]),
        ("ar1", ["visit-1", "visit-2", "visit-10"]),
        ("ar1", ["0.25h", "0.5h", "1h"]),
        ("ar1", ["height2", "age1", "mass"]),
        (["compound_symmetry", "diagonal", Zeros([("V1", "V2")])], ["V1", "V10", "V2"]),
        (AR1(times={"V1": 1, "V2": 2, "V10": 10}), ["V1", "V10", "V2"]),
        (Zeros([(0, 1)]), ["V3", "V1", "V2"]),
    ],
)
def test_no_warning_where_the_order_is_right_or_irrelevant(constraint, names):
    assert ConstrainedCovariance(constraint).fit(ROWS.set_axis(names, axis=1)).converged_


def test_an_arrow_dictionary_keeps_its_order_on_dask():
    y = arrow_backed(
        pd.Series(pd.Categorical.from_codes(GROUPS, ["low", "mid", "high"], True)).to_frame("y")
    )
    assert "'mid' <= 'high'" in OrderedCovariance().fit(in_dask(ROWS), in_dask(y)).summary().title


def test_groups_ordered_as_text_warn():
    labels = np.array(["2 mg", "5 mg", "10 mg"])
    with pytest.warns(UserWarning, match="'10 mg' comes before '2 mg'.*order="):
        OrderedCovariance().fit(ROWS, labels[GROUPS])
    assert natural_order(["V10", "V2", "base", "V2.5"]).tolist() == [1, 3, 0, 2]


@pytest.mark.parametrize(
    "odd",
    [
        "a\xa0b",
        "a b\u200b",
        "\uff41 b",
        "\ufeffa b",
        "a  b",
        "a\xad b",
        "a b\ufe0f",
        "a\tb",
        "a b\u3164",
    ],
    ids=ascii,
)
def test_lookalike_labels_warn(odd):
    labels = np.array(["a b", odd, "c"])[GROUPS]
    with pytest.warns(UserWarning, match="differ only by"):
        skcovcon.ProportionalCovariance().fit(ROWS, labels)
    with pytest.warns(UserWarning, match="differ only by"):
        skcovcon.ExchangeableGLM().fit(pd.DataFrame({"arm": labels}), ROWS, CLUSTERS)


def test_byte_order_does_no_harm():
    X, weights = ROWS.astype(">f8"), (CLUSTERS % 3).astype(">i2")
    for kind in (">i4", ">f8", ">U3", ">M8[D]", ">u2"):
        for estimator in (skcovcon.ProportionalCovariance(), LownerOrderedREML()):
            expected = estimator.fit(ROWS, GROUPS).score(ROWS, GROUPS, CLUSTERS % 3)
            for y in (GROUPS.astype(kind), pd.Series(GROUPS.astype(kind))):
                assert estimator.fit(X, y).score(X, y, weights) == pytest.approx(expected)


def test_time_zones_are_kept():
    polars = pytest.importorskip("polars")
    y = polars.Series([datetime.datetime(2020, 1, 1 + each) for each in GROUPS])
    y = y.dt.replace_time_zone("Europe/Paris")
    model = OrderedCovariance([(y[0], y[-1])]).fit(ROWS, y)
    assert model.classes_[0] == y[0]
    assert model.score(ROWS, y.dt.convert_time_zone("Asia/Tokyo")) == model.score(ROWS, y)
