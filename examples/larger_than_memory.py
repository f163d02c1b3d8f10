"""
Data larger than memory
=======================

Is a long series of ten readings an AR(1)? Its Parquet files hold more than the workers may
keep in memory together. Each partition is reduced where it is read, and only summaries travel.
"""

import tempfile
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from skcovcon import ConstrainedCovariance, Moments, datasets

WORKERS, MEMORY_LIMIT = 2, 600e6
FILES, ROWS = 100, 160_000


def with_dask(folder):
    for part in range(FILES):
        rows = datasets.make_stationary(ROWS, n_features=10, random_state=part)
        rows.to_parquet(folder / f"{part}.parquet", compression=None, use_dictionary=False)
    size = sum(file.stat().st_size for file in folder.iterdir())
    print(
        f"{size / 1e9:.2f} GB of Parquet; the workers have {WORKERS * MEMORY_LIMIT / 1e9} GB in all"
    )
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=MEMORY_LIMIT,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster):
        return ConstrainedCovariance("ar1").fit(dd.read_parquet(folder))


# %%
# Without Dask, the same needs only a loop: summaries of chunks add up exactly.


def with_chunks(file):
    datasets.make_stationary(100_000, n_features=10).to_csv(file, index=False)
    moments = sum(Moments.from_data(chunk) for chunk in pd.read_csv(file, chunksize=10_000))
    return ConstrainedCovariance("ar1").fit_moments(moments)


if __name__ == "__main__":  # Dask's worker processes import this file.
    with tempfile.TemporaryDirectory() as name:
        for model in (with_dask(Path(name)), with_chunks(Path(name, "readings.csv"))):
            coefficient = model.delta_method(lambda mean, s: s[0, 1] / s[0, 0])
            print(f"coefficient {coefficient.estimate:.4f} +- {coefficient.standard_error:.4f}")
            print(model.test())
