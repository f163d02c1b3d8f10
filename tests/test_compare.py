"""Models side by side, and those that cannot be compared."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcovcon
from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    LownerOrderedREML,
    MultiGroupCovariance,
    OrderedCovariance,
    ProportionalCovariance,
    compare,
    datasets,
)


def test_models_that_cannot_be_compared():
    X, y = datasets.make_proportional(n_features=4)
    toeplitz = ConstrainedCovariance("toeplitz").fit(X)
    cases = {
        "different data": ConstrainedCovariance().fit(X[1:]),
        "groups differ": MultiGroupCovariance().fit(X, y),
        "not nested": ConstrainedCovariance(skcovcon.constraints.Banded(2)).fit(X),
        "smaller model": ConstrainedCovariance("ar1").fit(X),
        "REML": ConstrainedCovariance(method="reml").fit(X),
        "must be a fitted": OrderedCovariance(method="ml").fit(X, y),
    }
    for message, other in cases.items():
        with pytest.raises(ValueError, match=message):
            toeplitz.test(against=other)
    for message in ("different data", "REML"):
        with pytest.raises(ValueError, match=message):
            compare({"toeplitz": toeplitz, "other": cases[message]})
    with pytest.raises(ValueError, match="different mean models"):
        compare({"one": cases["REML"], "groups": ProportionalCovariance().fit(X, y)})


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_compare_puts_different_estimators_on_one_scale(method):
    X, y = datasets.make_variance_components()
    table = compare(
        {
            "independent": ConstrainedCovariance(method=method).fit(X),
            "components": LownerOrderedREML(method=method).fit(X, y["a"]),
            "exchangeable": ExchangeableGLM("a", method=method).fit(y[["a"]], X),
        }
    )
    assert list(table["n_parameters"]) == [5, 8, 8]
    pd.testing.assert_series_equal(
        table.loc["components"], table.loc["exchangeable"], check_names=False
    )
    assert_allclose(table["bic"], np.log(144) * table["n_parameters"] - 2 * table["log_likelihood"])
