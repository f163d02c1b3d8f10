"""Inference obeys what a fit recorded: its convergence, its bounds, its rivals and its data."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    LownerOrderedREML,
    Moments,
    MultiGroupCovariance,
    OrderedCovariance,
    ProportionalCovariance,
    datasets,
)
from skcovcon.constraints import AR1, Banded

UNEVEN = AR1(times=[0, 1, 2.5, 4])


def first_variance(*parameters):
    last = parameters[-1]
    if isinstance(last, dict):
        last = last["residual" if "residual" in last else "within_covariance"]
    return last.ravel()[0]


def unconverged():
    X, y = datasets.make_proportional(15, scales=(3, 1, 2))
    responses, design = (each[7:] for each in datasets.make_variance_components())
    predictors, outcomes = datasets.make_exchangeable(12, cluster_size=[2, 5] * 6)
    return [
        (ConstrainedCovariance("toeplitz"), X, y),
        (MultiGroupCovariance("equal_correlations"), X, y),
        (ProportionalCovariance(), X, y),
        (OrderedCovariance(), X, y),
        (LownerOrderedREML("nested"), responses, design),
        (ExchangeableGLM("cluster"), predictors, outcomes),
    ]


@pytest.mark.parametrize("which", range(6))
def test_intervals_of_an_unconverged_fit_say_so(which):
    model, X, y = unconverged()[which]
    with pytest.warns(ConvergenceWarning):
        model.set_params(max_iter=1).fit(X, y)
    with pytest.warns(UserWarning, match="did not converge"):
        assert "did not converge" in model.delta_method(first_variance).note
    assert any("did not converge" in note for note in model.summary().notes)
    if isinstance(model, LownerOrderedREML):
        with pytest.warns(UserWarning, match="did not converge"):
            model.variance_ratio("a")


def test_a_parameter_on_its_bound_reaches_the_tests():
    X = datasets.make_stationary(3000, n_features=4, coefficient=-0.1)
    small, large = (ConstrainedCovariance(each).fit(X) for each in ("spherical", UNEVEN))
    with pytest.raises(ValueError, match="boundary"):
        small.test("score", against=large)
    for statistic in ("lr", "wald"):
        result = small.test(statistic, against=large, n_resamples=19)
        assert (result.statistic, result.pvalue, result.calibration) == (0, 1, "bootstrap")
    assert large.test(n_resamples=9).calibration == "bootstrap"
    with pytest.warns(UserWarning, match="on its bound"):
        large.test(calibration="chi2")


def test_a_null_on_the_bound_of_an_interior_fit_gets_no_chi_square():
    X = datasets.make_stationary(3000, n_features=4, coefficient=0.2)
    small, large = (ConstrainedCovariance(each).fit(X) for each in ("spherical", UNEVEN))
    result = small.test(against=large, n_resamples=199)
    assert result.calibration == "bootstrap"
    assert np.mean(result.null_distribution == 0) == pytest.approx(0.5, abs=0.12)


def test_a_parameter_on_its_bound_reaches_the_intervals():
    signs = (-0.4, 0.6)
    X = np.vstack([datasets.make_stationary(99, n_features=4, coefficient=each) for each in signs])
    model = MultiGroupCovariance(UNEVEN).fit(X, np.repeat([0, 1], 99))
    with pytest.warns(UserWarning, match="boundary"):
        result = model.delta_method(lambda means, covariances: covariances[:, 0, 1])
    assert list(np.isnan(result.confidence_interval[0])) == [True, False]
    assert any("boundary" in note for note in model.summary().notes)


def test_nesting_is_a_property_of_the_models():
    X = datasets.make_stationary(200, n_features=4, coefficient=-0.4)
    small = ConstrainedCovariance(UNEVEN).fit(X)
    with pytest.raises(ValueError, match="not nested"):
        small.test(against=ConstrainedCovariance(Banded(1)).fit(X))


def test_a_close_rival_reaches_the_inference():
    groups = {label: Moments([[1.0]], 500, mean=[mean]) for label, mean in enumerate([-3, 3])}
    model = MultiGroupCovariance("equal_means").fit_moments(groups)
    with pytest.warns(UserWarning, match="another maximum"):
        model.delta_method(lambda means, covariances: means[0, 0])
    assert any("another maximum" in note for note in model.summary().notes)
    assert model.test(n_resamples=9).calibration == "bootstrap"


@pytest.mark.parametrize(
    "model", [ProportionalCovariance(), OrderedCovariance(), MultiGroupCovariance("diagonal")]
)
def test_groups_that_differ_only_in_scatter_cannot_be_swapped(rng, model):
    X = rng.normal(size=(2, 40, 2)) * [[[1, 1]], [[1, 3]]]
    X, y = np.vstack(X - X.mean(axis=1, keepdims=True)), np.repeat([0, 1], 40)
    model = clone(model).fit(X, y)
    with pytest.raises(ValueError, match="not the data"):
        model.test(calibration="robust", X=X, y=1 - y)
    if not isinstance(model, OrderedCovariance):
        with pytest.raises(ValueError, match="groups differ"):
            model.test(against=MultiGroupCovariance(method=model.method).fit(X, 1 - y))


def test_other_levels_are_noticed_when_their_component_is_zero(rng):
    X, levels = rng.standard_normal((10, 4, 1)), np.repeat(np.arange(10), 4)
    X = np.vstack(X - X.mean(axis=1, keepdims=True))
    model = LownerOrderedREML().fit(X, levels)
    assert model.ranks_["f0"] == 0
    assert model.test("f0", calibration="robust", n_resamples=9, X=X, y=9 - levels).pvalue == 1
    with pytest.raises(ValueError, match="not the data"):
        model.test("f0", calibration="robust", X=X, y=rng.permutation(levels))


def test_responses_with_the_same_residuals_are_other_rows():
    X, y = datasets.make_exchangeable(20)
    model = ExchangeableGLM("cluster").fit(X, y)
    for other in (y.add(X["x0"], axis=0), 2 * y.mean() - y, y + 1):
        with pytest.raises(ValueError, match="not the data"):
            model.test(calibration="robust", X=X, y=other)
        with pytest.raises(ValueError, match="not the data"):
            model.standard_errors(robust=True, X=X, y=other)
