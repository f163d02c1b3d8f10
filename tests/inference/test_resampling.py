"""The bootstrap and robust resampling, on every estimator."""

import io
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import skcovcon
from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    LownerOrderedREML,
    MultiGroupCovariance,
    OrderedCovariance,
    ProportionalCovariance,
    datasets,
)
from skcovcon._inference import resampling
from skcovcon._inference.calibration import Hypothesis, Request, calibrate


def every_test():
    """Yield each estimator's test on small data, with the rows that "robust" needs."""
    X, y = datasets.make_proportional(40)
    gaps = X.mask(np.random.default_rng(0).random(X.shape) < 0.05)
    weights = np.arange(len(X)) % 3
    yield ConstrainedCovariance("ar1").fit(X).test, {"X": X}
    yield (
        ConstrainedCovariance("toeplitz").fit(X, sample_weight=weights).test,
        {"X": X, "sample_weight": weights},
    )
    yield (
        MultiGroupCovariance("equal_correlations", missing="ml").fit(gaps, y).test,
        {"X": gaps, "y": y},
    )
    yield ProportionalCovariance().fit(X, y).test, {"X": X, "y": y}
    yield OrderedCovariance([(1, 0)]).fit(X, y).test, {"X": X, "y": y}
    X, y = datasets.make_variance_components()
    for rows in (slice(None), slice(7, None)):
        model = LownerOrderedREML("nested").fit(X[rows], y[rows])
        yield (
            lambda model=model, **options: model.test("a:b", **options),
            {"X": X[rows], "y": y[rows]},
        )
    X, y = datasets.make_exchangeable(20, cluster_size=[3, 4] * 10, coef=np.zeros((2, 2)))
    model = ExchangeableGLM("cluster").fit(X, y)
    yield model.test, {"X": X, "y": y}
    yield model.test_intercept, {"X": X, "y": y}


@pytest.mark.parametrize("which", range(9))
def test_resampling_on_every_estimator(which):
    test, rows = list(every_test())[which]
    result = test(n_resamples=30)
    exceeding = (result.null_distribution >= result.statistic).sum()
    assert (result.calibration, result.n_failed, result.pvalue) == (
        "bootstrap",
        0,
        (1 + exceeding) / 31,
    )
    assert result.simulation_error == pytest.approx(
        np.sqrt(result.pvalue * (1 - result.pvalue) / 30)
    )
    assert "bootstrap" in str(result)
    assert result.hypothesis in str(result)
    assert_array_equal(test(n_resamples=30).null_distribution, result.null_distribution)
    assert (
        test(n_resamples=30, random_state=1).null_distribution != result.null_distribution
    ).any()

    # On nearly normal data, resampling the rows finds about the same null distribution.
    robust = test(calibration="robust", n_resamples=60, **rows)
    assert (robust.calibration, robust.statistic) == ("robust", result.statistic)
    assert 0.4 < robust.null_distribution.mean() / result.null_distribution.mean() < 2.5
    with pytest.raises(ValueError, match="Pass them again"):
        test(calibration="robust")
    with pytest.raises(ValueError, match="not the data"):
        test(
            calibration="robust",
            **rows | {"X": rows["X"].apply(lambda each: each[::-1].to_numpy() * 2)},
        )
    with pytest.raises(ValueError, match="no exact test here: ."):
        test(calibration="exact")


def test_the_number_of_workers_changes_nothing():
    model = ConstrainedCovariance(skcovcon.constraints.Equation(lambda m, s: s[0, 1] - 0.5))
    model.fit(datasets.make_stationary(20, n_features=2))
    serial, parallel = (model.test(n_resamples=60, n_jobs=each) for each in (1, 2))
    assert_array_equal(serial.null_distribution, parallel.null_distribution)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_backend_that_cannot_pickle_closures():
    model = ConstrainedCovariance("ar1").fit(datasets.make_stationary(20, n_features=3))
    with joblib.parallel_config(backend="multiprocessing"):
        assert model.test(n_resamples=30, n_jobs=2).pvalue == model.test(n_resamples=30).pvalue


def test_failed_refits_count_against_significance():
    def statistic(generator):
        if generator.random() < 0.2:
            raise np.linalg.LinAlgError
        return 1.0

    def simulator():
        return resampling.one_by_one(statistic)

    with pytest.warns(UserWarning, match=r"\d+ of 99 refits failed"):
        result = calibrate(
            Hypothesis("", 5.0, 1, "", None, simulator, simulator),
            Request("lr", "auto", 99, 0, None),
        )
    assert 5 < result.n_failed == np.isnan(result.null_distribution).sum()
    assert result.pvalue == (1 + result.n_failed) / 100
    assert f"{result.n_failed} failed" in str(result)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(resampling, "_QUIET_SECONDS", -1)
    ProportionalCovariance().fit(*datasets.make_proportional(10)).test()
    assert ("999/999" in stream.getvalue()) if terminal else not stream.getvalue()
