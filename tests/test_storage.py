"""What users store keeps opening, and holds nothing but arrays and public classes."""

import gzip
import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcovcon
from skcovcon import datasets
from skcovcon._base import STATE_FORMAT
from tests.fitted import STORED, behaviour, fit_all


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, STATE_FORMAT + 1))
def test_every_stored_format_opens_whole(version):
    stored = pickle.loads(gzip.decompress((STORED / f"format_{version}.pickle.gz").read_bytes()))
    for (model, expected), (_, data) in zip(stored["models"], fit_all(), strict=True):
        assert_allclose(behaviour(model, data), expected, rtol=1e-6, atol=1e-9)
    assert stored["moments"] == datasets.load_electricity().moments


def test_pickles_name_only_public_classes():
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith(("numpy", "tests")):
                named.add(name)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps([model for model, _ in fit_all()]))).load()
    assert len(named) > 8
    assert named <= {*skcovcon.__all__, *skcovcon.constraints.__all__}


def test_estimators_keep_no_training_rows(rng):
    X, y = rng.standard_normal((20_000, 3)), rng.integers(10, size=(20_000, 2))
    models = [
        skcovcon.ConstrainedCovariance("ar1").fit(X),
        skcovcon.StructuredDiscriminantAnalysis().fit(X, y[:, 0]),
        skcovcon.StructuredShrinkage().fit(X),
        skcovcon.LownerOrderedREML().fit(X, y),
        skcovcon.ExchangeableGLM().fit(X[:, :1], X[:, 1:], np.arange(20_000) // 4),
    ]
    assert max(len(pickle.dumps(each)) for each in models) < X.nbytes / 40
