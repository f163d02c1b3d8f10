"""Fixtures: reference values, and the public data sets that cannot be shipped."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests import public_data


@pytest.fixture(scope="session")
def reference():
    """Values from a separate dense solver, or from the R package that a case names."""
    return json.loads(Path(__file__).with_name("reference.json").read_text())


@pytest.fixture(scope="session")
def dataset():
    """A function that reads a public data set by name, and skips the test if it is absent."""

    def read(name):
        try:
            return public_data.read(name)
        except public_data.MissingDataError as reason:
            pytest.skip(str(reason))

    return read


@pytest.fixture
def rng():
    return np.random.default_rng(0)
