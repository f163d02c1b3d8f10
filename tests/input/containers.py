"""One pandas table in each container that a fit takes."""

import pandas as pd
import pytest


def in_polars(table):
    pytest.importorskip("pyarrow")
    return pytest.importorskip("polars").from_pandas(table)


def in_arrow(table):
    arrow = pytest.importorskip("pyarrow")
    if isinstance(table, pd.Series):
        return arrow.array(table)
    return arrow.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


def arrow_backed(table):
    return in_arrow(table).to_pandas(types_mapper=pd.ArrowDtype)


def in_dask(table):
    return pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=3, sort=False)


IN_MEMORY = [pd.DataFrame, in_polars, in_arrow, arrow_backed]
every_container = pytest.mark.parametrize(
    "container", [*IN_MEMORY, in_dask], ids=lambda each: each.__name__
)
