"""The pictures of regressions show their tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovcon import ConstrainedCovariance, ExchangeableGLM, RepeatedMeasuresGLM, datasets, plot

pytest.importorskip("matplotlib")


def test_marginal_means_follow_the_order_of_the_visits():
    X, y = datasets.make_trial()
    X = X.assign(
        week="W" + (4 * X["week"]).astype(str), arm=X["arm"].replace("treated", r"_$\bad$")
    )
    model = RepeatedMeasuresGLM(subject="id", time="week", formula="arm * week").fit(X, y)
    display = plot.MarginalMeansDisplay.from_estimator(model, ["week", "arm"])
    display.figure_.canvas.draw()
    weeks = ["W4", "W8", "W12", "W16"]
    assert [each.get_text() for each in display.ax_.get_xticklabels()] == weeks
    assert [each.get_text() for each in display.ax_.get_legend().get_texts()] == [
        r"_$\bad$",
        "control",
    ]
    expected = model.marginal_means(["arm", "week"]).loc["control"].loc[weeks]
    line, _, (bars,) = display.ax_.containers[1]
    assert_allclose(line.get_ydata().astype(float), expected["estimate"])
    assert_allclose(np.array(bars.get_segments())[..., 1], expected[["lower", "upper"]])


def test_differences_of_one_of_several_responses():
    X, y = datasets.make_exchangeable()
    X["side"] = pd.Categorical(X.index % 4)
    model = ExchangeableGLM("cluster", method="reml").fit(X, y)
    display = plot.MarginalMeansDisplay.from_estimator(
        model, "side", versus={"side": 0}, response="y1"
    )
    assert_allclose(display.means["estimate"], model.coef_[1, 2:])
    assert display.ax_.get_ylabel() == "y1: difference from 0"
    with pytest.raises(ValueError, match="unknown label 'z'"):
        plot.MarginalMeansDisplay.from_estimator(model, "side", response="z")
    with pytest.raises(ValueError, match="with marginal_means"):
        plot.MarginalMeansDisplay.from_estimator(ConstrainedCovariance(), "side")


def test_correlations_of_repeated_measures():
    X, y = datasets.make_trial()
    free, model = (RepeatedMeasuresGLM(each, subject="id", time="week") for each in (None, "ar1"))
    display = plot.CorrelationDisplay.from_estimator(model.fit(X, y))
    covariance = free.fit(X, y).covariance_
    scales = np.sqrt(covariance.diagonal())
    assert_allclose(display.sample, covariance / np.outer(scales, scales), atol=1e-6)
    assert list(display.fitted.index) == [1, 2, 3, 4]


def test_numbered_visits_are_to_scale_and_unordered_levels_are_not_joined():
    X, y = datasets.make_trial()
    X = X.assign(week=X["week"].map({1: 2, 2: 4, 3: 8, 4: 9}))
    model = RepeatedMeasuresGLM(subject="id", time="week", formula="arm * C(week)", by="arm")
    model.fit(X, y)
    ax = plot.MarginalMeansDisplay.from_estimator(model, ["week", "arm"]).ax_
    assert_allclose(np.diff(ax.containers[0][0].get_xdata().astype(float)), [2, 4, 1])
    assert ax.get_legend().get_title().get_text() == "arm"
    ax = plot.MarginalMeansDisplay.from_estimator(model, "arm").ax_
    assert ax.containers[0][0].get_linestyle() == "None"
    assert plot.CorrelationDisplay.from_estimator(model).axes_[0].get_ylabel() == "Group control"
