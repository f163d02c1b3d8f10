"""Pickles name public paths, and carry a format number that is read."""

import copy
import io
import pickle

import pytest

from skcovcon import ConstrainedCovariance, LownerOrderedREML, constraints, datasets
from skcovcon._stored import STATE_FORMAT
from tests.fitted import fit_all


def test_pickles_name_only_public_paths():
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    models = [model for model, _ in fit_all()]
    results = [models[2].summary(), models[2].test(n_resamples=9), datasets.load_yeast().moments]
    Recorder(io.BytesIO(pickle.dumps([models, results, constraints.Banded(1)]))).load()
    assert {each for each in modules if each.startswith("skcovcon")} == {
        "skcovcon",
        "skcovcon.constraints",
    }


@pytest.mark.parametrize(
    "model", [LownerOrderedREML(), ConstrainedCovariance().fit(datasets.make_stationary())]
)
def test_a_newer_format_is_refused(model):
    state = model.__getstate__()
    state["_state"]["format"] = STATE_FORMAT + 1
    with pytest.raises(ValueError, match=f"format {STATE_FORMAT + 1} by a newer skcovcon"):
        copy.copy(model).__setstate__(state)
