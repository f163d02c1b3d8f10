"""What users store keeps opening, and holds nothing but arrays and public classes."""

import inspect
import io
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning, NotFittedError
from sklearn.utils import estimator_html_repr
from sklearn.utils.validation import check_is_fitted

import skcovcon
from skcovcon import datasets
from tests.fitted import fit_all, run_test
from tests.stored import FOLDER, read, unpickle
from tests.stored.probes import probes, run

FILES = sorted(FOLDER.glob("everything_*.pickle.gz"))
ENTRIES = {
    f"{file.name.split('.')[0]}: {name}": entry
    for file in FILES
    for name, entry in read(file).items()
}
ESTIMATORS = [name for name, entry in ENTRIES.items() if "unfitted" in entry]
# Stored results that were wrong, and that a later version corrects or refuses.
CORRECTED = {
    # The correlation is on its bound, where these two statistics took it to be free.
    "everything_1: on a bound": {"test wald", "test score"},
}


def assert_same(actual, expected, where):
    """Compare nested results. A mapping may have gained keys, such as new attributes."""
    if isinstance(expected, dict):
        assert set(expected) <= set(actual), where
        for key, each in expected.items():
            assert_same(actual[key], each, f"{where} > {key}")
    elif isinstance(expected, list):
        assert len(actual) == len(expected), where
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair, where)
    elif np.asarray(expected).dtype.kind == "f":
        assert np.shape(actual) == np.shape(expected), where
        assert_allclose(actual, expected, rtol=1e-6, atol=1e-9, err_msg=where)
    elif isinstance(expected, np.ndarray):
        assert_array_equal(actual, expected, err_msg=where, strict=True)
    else:
        assert actual == expected, where


@pytest.mark.parametrize("name", ENTRIES)
def test_a_stored_object_gives_its_results_after_being_pickled_again(name):
    entry = ENTRIES[name]
    opened = unpickle(entry["pickle"])
    again = pickle.loads(pickle.dumps(opened))
    available = probes(again, entry["rows"])
    for probe, expected in entry["expected"].items():
        if probe not in CORRECTED.get(name, ()):
            assert_same(run(available[probe]), expected, probe)
    assert repr(opened) == repr(again)
    # The second pickle may have made up for something that the first opening left out.
    available = probes(opened, entry["rows"])
    for probe in {"attributes", "score", "standard_errors", "test wald"} & set(entry["expected"]):
        assert_same(run(available[probe]), entry["expected"][probe], probe)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_stored_estimator_clones_and_fits_again(name):
    entry = ENTRIES[name]
    unfitted, fitted = unpickle(entry["unfitted"]), unpickle(entry["pickle"])
    with pytest.raises(NotFittedError):
        check_is_fitted(unfitted)
    assert repr(clone(unfitted)) == repr(unfitted) == repr(fitted) == repr(clone(fitted))
    stored = entry["expected"]["attributes"]
    for model in (unfitted, fitted):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Many of these fits are unusual.
            getattr(model, entry["route"])(**entry["arguments"])
        found = run(probes(model, entry["rows"])["attributes"])
        assert set(stored) <= set(found)
        if stored.get("converged_", True):
            for figure in {"log_likelihood_", "bic_", "shrinkage_", "priors_"} & set(stored):
                assert_same(found[figure], stored[figure], figure)


def one_of_each_class():
    # The first of each. On NumPy 2.0.0, scikit-learn cannot display any estimator that has a
    # number for an argument whose default is text, as the last shrinkage has.
    return {type(unpickle(entry["pickle"])): entry for entry in reversed(ENTRIES.values())}


def test_every_class_is_stored_and_shown_in_a_notebook():
    entries = one_of_each_class()
    assert len(entries) >= 33  # The first release had 32, and a user's subclass makes one more.
    for kind, entry in entries.items():
        thing = unpickle(entry["pickle"])
        if hasattr(thing, "get_params"):
            assert kind.__name__ in estimator_html_repr(thing)
        elif kind is skcovcon.Summary:
            assert "standard_error" in thing._repr_html_()


def test_arguments_that_a_class_gained_take_their_defaults():
    for name, entry in ENTRIES.items():
        stored = entry["expected"].get("parameters")
        if stored is not None:
            thing = unpickle(entry.get("unfitted", entry["pickle"]))
            for argument in inspect.signature(type(thing)).parameters.values():
                if argument.name not in stored:
                    assert getattr(thing, argument.name) == argument.default, name


OPEN_AFRESH = """
import pickle, sys
for payload in pickle.load(sys.stdin.buffer):
    for module in [name for name in sys.modules if name.startswith("skcovcon")]:
        del sys.modules[module]
    print(type(pickle.loads(payload)).__name__)
"""


def test_a_pickle_opens_before_the_package_is_imported():
    """Each module that a pickle names must be reachable as the first import."""
    by_module = {}
    for entry in ENTRIES.values():
        by_module.setdefault(globals_in(entry["pickle"])[0][0], entry["pickle"])
    payloads = list(by_module.values())
    opened = subprocess.run(
        [sys.executable, "-c", OPEN_AFRESH],
        input=pickle.dumps(payloads),
        cwd=FOLDER.parent.parent,
        capture_output=True,
    )
    assert opened.returncode == 0, opened.stderr.decode()
    assert opened.stdout.decode().split() == [type(unpickle(each)).__name__ for each in payloads]


def test_the_first_stored_file_opens_whole():
    stored = read(FOLDER / "format_1.pickle.gz")
    for (model, expected), (_, data) in zip(stored["models"], fit_all()[:8], strict=True):
        assert model.score(*data) == pytest.approx(expected[0])
        if hasattr(model, "summary"):
            assert run_test(model).statistic == pytest.approx(expected[1], abs=1e-9)
            table = model.summary().to_frame()[["estimate", "standard_error"]]
            assert_allclose(table, expected[2:].reshape(-1, 4)[:, :2], rtol=1e-6, atol=1e-9)
    assert stored["moments"] == datasets.load_electricity().moments


def globals_in(payload):
    """Return the module and name of each class and function that a pickle names, in order."""
    named = []

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        Recorder(io.BytesIO(payload)).load()
    return named


def test_pickles_name_only_public_classes():
    found = globals_in(pickle.dumps([model for model, _ in fit_all()]))
    named = {name for module, name in found if not module.startswith(("numpy", "tests"))}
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
