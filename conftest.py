"""Settings for the tests and for the docstrings' examples."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "agg"
# The matrices are small, so parallel test workers do better with one thread each.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
