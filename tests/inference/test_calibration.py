"""Which law a p-value comes from."""

import pytest
from scipy import stats

from skcovcon import (
    ConstrainedCovariance,
    LownerOrderedREML,
    OrderedCovariance,
    datasets,
)


def test_chi_square_is_chosen_only_when_it_is_accurate():
    small, large = (
        ConstrainedCovariance("ar1").fit(datasets.make_stationary(n)) for n in (30, 3000)
    )
    assert small.test(n_resamples=9).calibration == "bootstrap"
    result = large.test()
    assert (result.calibration, result.pvalue) == (
        "chi2",
        pytest.approx(stats.chi2.sf(result.statistic, 19)),
    )
    with pytest.warns(UserWarning, match="unreliable.*there are 30"):
        small.test(calibration="chi2")


def test_boundary_nulls_never_get_chi_square():
    X, y = datasets.make_proportional(3000)
    ordered, components = OrderedCovariance().fit(X, y), LownerOrderedREML().fit(X, y)
    for test, argument in (
        (ordered.test, "ordered"),
        (ordered.test, "equal"),
        (components.test, "group"),
    ):
        assert test(argument, n_resamples=9).calibration == "bootstrap"
        with pytest.raises(ValueError, match="boundary"):
            test(argument, calibration="chi2")
