"""Fits on a cluster of worker processes equal those in memory."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skcovcon
from skcovcon import datasets

distributed = pytest.importorskip("distributed")
dd, da = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask.array")

pytestmark = pytest.mark.xdist_group("dask")
RESPONSES = ["y0", "y1"]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def tables():
    """A table, and the same in partitions that split its groups; one is empty."""
    X, y = datasets.make_variance_components(n_replicates=6)
    rng = np.random.default_rng(0)
    table = (
        (X + 1e6)
        .join(y)
        .assign(
            a="site " + y["a"].astype(str),
            x=rng.normal(size=len(X)),
            weight=rng.integers(3, size=len(X)),
        )
    )
    table = table.assign(
        diet=np.where(table.index < 100, "oats", rng.choice(["hay", "rye"], len(X))),
        gap=X["y0"].mask(table["x"] > 1),
    )
    table = table.sample(frac=0.9, random_state=0).sort_values("diet").reset_index(drop=True)
    parts = dd.from_pandas(table, npartitions=11)
    kept = ~table.index.isin(range(*parts.divisions[2:4]))
    return table[kept], parts.map_partitions(lambda part: part[part.index.isin(table.index[kept])])


CASES = [
    (
        skcovcon.ConstrainedCovariance("compound_symmetry"),
        lambda t: (t[RESPONSES], None, t["weight"]),
    ),
    (skcovcon.ConstrainedCovariance(missing="ml"), lambda t: (t[["gap", "y1"]],)),
    (skcovcon.MultiGroupCovariance("equal_correlations"), lambda t: (t[RESPONSES], t["a"])),
    (skcovcon.ProportionalCovariance(), lambda t: (t[RESPONSES], t["diet"])),
    (skcovcon.OrderedCovariance(), lambda t: (t[RESPONSES], t["b"])),
    (
        skcovcon.LownerOrderedREML("nested", fixed=["x", "diet"]),
        lambda t: (t[RESPONSES], t[["a", "b", "x", "diet"]]),
    ),
    (skcovcon.ExchangeableGLM("a"), lambda t: (t[["a", "x"]], t[RESPONSES])),
    (skcovcon.ExchangeableGLM(), lambda t: (t[["x"]], t["y0"], t["a"])),
]


@pytest.mark.parametrize(("estimator", "select"), CASES, ids=[repr(each[0]) for each in CASES])
def test_frames(client, tables, estimator, select):
    assert 0 in tables[1].map_partitions(len).compute().to_numpy()
    local, remote = (clone(estimator).fit(*select(each)) for each in tables)
    assert remote.log_likelihood_ == pytest.approx(local.log_likelihood_, abs=1e-6)
    pd.testing.assert_frame_equal(
        remote.summary().to_frame(), local.summary().to_frame(), rtol=1e-6
    )


def test_arrays_in_any_chunks_with_labels_in_memory_or_not(client, tables):
    X, y = tables[0][RESPONSES].to_numpy(), tables[0]["b"].to_numpy()
    chunked = da.from_array(X, chunks=((100, 0, len(X) - 100), 1))
    expected = skcovcon.ProportionalCovariance().fit(X, y).covariances_
    for labels in (y, da.from_array(y, chunks=37)):
        assert_allclose(
            skcovcon.ProportionalCovariance().fit(chunked, labels).covariances_, expected, rtol=1e-8
        )
    assert_allclose(skcovcon.Moments.from_data(chunked).covariance, np.cov(X.T), rtol=1e-8)


def test_rows_never_leave_the_workers(client):
    X = da.random.default_rng(0).standard_normal((400_000, 5), chunks=(50_000, 5))

    def sent():
        return sum(
            client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    before = sent()
    model = skcovcon.ConstrainedCovariance().fit(X)
    assert 0 < sent() - before < X.nbytes / 100
    assert_allclose(model.covariance_, np.eye(5), atol=0.01)


def test_errors_on_a_worker_reach_the_user(client, tables):
    with pytest.raises(ValueError, match="NaN.*'gap'"):
        skcovcon.ConstrainedCovariance().fit(tables[1][["gap", "y1"]])
    with pytest.raises(ValueError, match="partitions"):
        skcovcon.ProportionalCovariance().fit(
            tables[1][RESPONSES], tables[1]["a"].repartition(npartitions=2)
        )


def test_bootstrap_on_the_cluster(client):
    model = skcovcon.ConstrainedCovariance("ar1").fit(datasets.make_stationary(20))
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as stream:
        remote = model.test(n_resamples=75, n_jobs=-1)
    assert stream.data
    assert_array_equal(remote.null_distribution, model.test(n_resamples=75).null_distribution)
