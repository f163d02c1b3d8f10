"""Fixtures: reference values, and the public data sets that cannot be shipped."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def reference():
    """Values from a separate dense solver, or from the R package that a case names."""
    return json.loads(Path(__file__).with_name("reference.json").read_text())


@pytest.fixture(scope="session")
def dataset():
    folder = os.environ.get("SKCOVCON_TEST_DATA")

    def read(name):
        if not folder:
            pytest.skip("SKCOVCON_TEST_DATA does not name the folder of public data sets")
        return pd.read_csv(Path(folder) / f"{name}.csv")

    return read


@pytest.fixture
def rng():
    return np.random.default_rng(0)
