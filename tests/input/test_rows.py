"""Which rows count, how partitions line up, and what is refused before any work."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skcovcon
from skcovcon import ConstrainedCovariance, ExchangeableGLM, LownerOrderedREML, Moments
from skcovcon import MultiGroupCovariance as Groups
from tests.input.containers import in_dask

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(60, 3)) * [1, 2, 5], columns=list("abc")).assign(
    group=np.tile(["u", "v", "w"], 20), id=np.repeat(range(15), 4)
)
ABC = list("abc")
CASES = [
    (ConstrainedCovariance("toeplitz"), lambda t: (t[ABC], None)),
    (Groups("equal_covariances"), lambda t: (t[ABC], t["group"])),
    (LownerOrderedREML(fixed="group * a"), lambda t: (t[["b", "c"]], t[["id", "group", "a"]])),
    (ExchangeableGLM("id"), lambda t: (t[["id", "group", "a"]], t[["b", "c"]])),
    (skcovcon.StructuredShrinkage(), lambda t: (t[ABC], None)),
    (skcovcon.StructuredDiscriminantAnalysis(), lambda t: (t[ABC], t["group"])),
]
IDS = [type(each[0]).__name__ for each in CASES]
every_estimator = pytest.mark.parametrize(("estimator", "select"), CASES, ids=IDS)
dask_estimators = pytest.mark.parametrize(("estimator", "select"), CASES[:4], ids=IDS[:4])


@every_estimator
def test_rows_of_weight_zero_are_not_even_read(estimator, select):
    junk = {"a": [1e300, np.nan, 0], "b": np.inf, "c": "n/a", "group": ["new", None, " "]}
    table = pd.concat([pd.DataFrame(junk)] * 30 + [TABLE])
    weights = np.append(np.zeros(90), np.ones(60))
    model = clone(estimator).fit(*select(TABLE))
    assert model.score(*select(table), weights) == pytest.approx(model.score(*select(TABLE)))
    with pytest.raises(ValueError, match="every sample_weight is zero"):
        model.score(*select(table), 0 * weights)
    if isinstance(estimator, ConstrainedCovariance):
        assert_allclose(
            clone(estimator).fit(*select(table), weights).covariance_, model.covariance_
        )


@every_estimator
def test_set_params_changes_nothing_until_the_next_fit(estimator, select):
    model = clone(estimator).fit(*select(TABLE))

    def results():
        summary = str(model.summary()) if hasattr(model, "summary") else None
        return model.score(*select(TABLE)), summary

    before = results()
    model.set_params(**dict.fromkeys(model.get_params(deep=False), "nonsense"))
    assert results() == before


@dask_estimators
def test_partitions_are_aligned_by_name_and_may_be_empty(estimator, select):
    frames = pytest.importorskip("dask.dataframe")

    def scattered(table):
        def part(rows):
            piece = table.iloc[rows[0] : rows[1]]
            return piece.iloc[:, ::-1] if rows[0] and piece.ndim == 2 else piece

        rows = [(0, 0), (0, 25), (25, 25), (25, 60)]
        return (
            table
            if table is None
            else frames.from_map(part, rows, meta=table[:0], enforce_metadata=False)
        )

    X, y = select(TABLE)
    expected = clone(estimator).fit(X, y).to_frame()
    for labels in (scattered(y), y):
        pd.testing.assert_frame_equal(
            clone(estimator).fit(scattered(X), labels).to_frame(), expected
        )


def test_a_partition_with_other_columns_is_refused():
    frames = pytest.importorskip("dask.dataframe")
    X = frames.from_map(lambda name: TABLE[["a", name]], ["b", "c"], enforce_metadata=False)
    with pytest.raises(ValueError, match="A partition of X has the columns 'a', 'c'"):
        ConstrainedCovariance().fit(X)


def test_unknown_chunk_sizes():
    arrays = pytest.importorskip("dask.array")
    rows, labels, kept = (
        TABLE[ABC].to_numpy(),
        TABLE["id"].to_numpy() % 2,
        TABLE["id"].to_numpy() > 3,
    )
    expected = Groups().fit(rows[kept], labels[kept]).covariances_
    X = arrays.from_array(np.column_stack([rows, np.ones(60)]), (7, 2))
    X = X[:, X.std(axis=0) > 0][arrays.from_array(kept, 7)]
    for y in (
        labels[kept].tolist(),
        arrays.from_array(labels[kept], 5),
        *(arrays.from_array(labels, size)[arrays.from_array(kept, size)] for size in (7, 11)),
    ):
        assert_allclose(Groups().fit(X, y).covariances_, expected)


def test_methods_take_an_empty_partition():
    regression = ExchangeableGLM("id", formula="log(a + 9) * group").fit(TABLE, TABLE["b"])
    assert regression.predict(TABLE[:0]).shape == (0,)
    assert ConstrainedCovariance().fit(TABLE[ABC]).mahalanobis(TABLE[ABC][:0]).shape == (0,)
    classifier = skcovcon.StructuredDiscriminantAnalysis().fit(TABLE[ABC], TABLE["group"])
    assert classifier.predict_proba(TABLE[ABC][:0]).shape == (0, 3)


def test_a_shuffled_index_warns_on_dask():
    X, y = in_dask(TABLE[ABC]), TABLE["group"].sample(frac=1, random_state=0)
    for labels in (y, in_dask(y)):
        with pytest.warns(UserWarning, match="same index in different orders") as caught:
            Groups().fit(X, labels)
        assert len(caught) == 1
    Groups().fit(X, y.set_axis(y.index + 1))


def test_arrays_from_two_runs_of_a_shuffle_warn():
    frame = in_dask(TABLE).shuffle("id", shuffle_method="disk")
    expected = Groups().fit(TABLE[ABC], TABLE["group"]).covariances_
    assert_allclose(Groups().fit(frame[ABC], frame["group"]).covariances_, expected)
    with pytest.warns(UserWarning, match="one run of a Dask shuffle"):
        Groups().fit(frame[ABC].to_dask_array(), (frame["id"] % 2).to_dask_array())


def wide(n_rows, n_columns):
    return np.broadcast_to(np.arange(n_rows, dtype=float)[:, None], (n_rows, n_columns))


IDS_AND_CODES = pd.DataFrame({"id": np.arange(40_000) // 2, "code": np.arange(40_000) % 200})
TOO_LARGE = {
    "summary": lambda: Moments(wide(5001, 5001), 6000),
    "summaries": lambda: Groups().fit_moments(
        dict.fromkeys(range(3000), Moments(np.eye(200), 300))
    ),
    "correlation": lambda: Moments.from_correlation(wide(5001, 5001), np.ones(5001), 6000),
    "shrinkage": lambda: skcovcon.StructuredShrinkage().fit(wide(9000, 5001)),
    "isotonic": lambda: skcovcon.lowner_isotonic([wide(5001, 5001)] * 2, [9, 9], [(0, 1)]),
    "coefficients": lambda: ExchangeableGLM().fit(wide(4500, 2001), wide(4500, 4), range(4500)),
    "responses": lambda: LownerOrderedREML().fit(wide(9000, 5001), np.arange(9000) // 2),
    "levels": lambda: ExchangeableGLM("code", formula="C(id)").fit(IDS_AND_CODES, np.ones(40_000)),
    "interaction": lambda: LownerOrderedREML(["id"], fixed="C(code) * C(id % 199)").fit(
        np.ones((40_000, 1)), IDS_AND_CODES
    ),
    "row ids as groups": lambda: Groups("equal_covariances").fit(wide(50_000, 3), range(50_000)),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_limits_are_checked_before_the_work(name):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit is|single row"):
            TOO_LARGE[name]()
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_more_responses_than_rows_are_refused_before_any_decomposition(rng, monkeypatch):
    monkeypatch.delattr(np.linalg, "eigh")
    wide, groups = rng.standard_normal((12, 40)), np.arange(12) // 3
    with pytest.raises(ValueError, match="too few rows: .* 11 for n_features=40"):
        LownerOrderedREML().fit(wide, groups)
    with pytest.raises(ValueError, match="too few rows in y: .* 11 for n_features=39"):
        ExchangeableGLM().fit(wide[:, :1], wide[:, 1:], groups)
