"""The delta method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skcovcon import (
    ConstrainedCovariance,
    LownerOrderedREML,
    datasets,
)


def test_delta_method_gives_the_textbook_error_of_a_correlation():
    model = ConstrainedCovariance().fit(datasets.make_stationary(80, n_features=2))
    for root in (np.sqrt, lambda value: float(value) ** 0.5):
        result = model.delta_method(lambda m, s, root=root: s[0, 1] / root(s[0, 0] * s[1, 1]), 0.9)
        assert result.standard_error == pytest.approx((1 - result.estimate**2) / np.sqrt(80))
        assert_allclose(
            result.confidence_interval,
            stats.norm.interval(0.9, result.estimate, result.standard_error),
        )


def test_no_wald_interval_on_a_boundary():
    table = datasets.load_patient_care()
    model = LownerOrderedREML().fit_mean_squares(table.mean_squares, table.dof, table.expected)
    with pytest.warns(UserWarning, match="Wald interval does not apply"):
        result = model.delta_method(lambda each: [each["stratum"][0, 0], each["residual"][0, 0]])
    assert_array_equal(np.isnan(result.confidence_interval[0]), [True, False])
    assert result.standard_error[1] == pytest.approx(255.57 * np.sqrt(2 / 14))
    rows = model.summary(intervals="wald").to_frame().loc["variance_components"]
    assert list(rows["lower"].isna().groupby("group", sort=False).all()) == [True, False, False]
    assert "Wald interval does not apply" in str(model.summary(intervals="wald"))
