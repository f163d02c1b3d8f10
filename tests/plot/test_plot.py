"""The displays draw the right numbers, and treat labels as text."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovcon import (
    ConstrainedCovariance,
    LownerOrderedREML,
    ProportionalCovariance,
    datasets,
    plot,
)
from skcovcon.constraints import Zeros
from tests.fitted import fit_all

pyplot = pytest.importorskip("matplotlib.pyplot")


def test_a_single_zero_has_the_root_of_its_score_statistic_as_residual():
    X = datasets.make_stationary(300, n_features=2, coefficient=0.2)
    model = ConstrainedCovariance(Zeros([(0, 1)])).fit(X)
    display = plot.CorrelationDisplay.from_estimator(model)
    assert_allclose(display.axes_[0].images[0].get_array(), X.corr())
    assert_allclose(display.axes_[1].images[0].get_array(), np.eye(2))
    root = np.sqrt(model.test("score").statistic)
    assert_allclose(display.residuals, [[np.nan, root], [root, np.nan]])


def test_correlations_with_gaps():
    X = datasets.make_stationary(n_features=3)
    X.iloc[::3, 0] = np.nan
    display = plot.CorrelationDisplay.from_estimator(
        ConstrainedCovariance("ar1", missing="ml").fit(X)
    )
    free = ConstrainedCovariance(missing="ml").fit(X).covariance_
    assert display.sample.iloc[0, 1] == pytest.approx(free[0, 1] / np.sqrt(free[0, 0] * free[1, 1]))


def test_ellipses_are_contours_of_each_group():
    X, y = datasets.make_proportional()
    model = ProportionalCovariance().fit(X, y)
    lines = plot.EllipseDisplay.from_estimator(
        model, variables=["x2", 0], confidence_level=0.5
    ).ax_.lines
    for line, covariance in (
        (lines[1], model.covariances_[1]),
        (lines[4], X[y == 1].cov().to_numpy()),
    ):
        offsets = line.get_xydata() - model.means_[1, [2, 0]]
        distances = (offsets @ np.linalg.inv(covariance[np.ix_([2, 0], [2, 0])]) * offsets).sum(
            axis=1
        )
        assert_allclose(distances, 2 * np.log(2))


def test_small_matrices_show_their_numbers():
    X = datasets.make_stationary(n_features=9)
    small = ConstrainedCovariance("diagonal").fit(X.iloc[:, :3])
    sample, fitted, residuals = plot.CorrelationDisplay.from_estimator(small).axes_
    for text in sample.texts:
        assert float(text.get_text()) == round(X.corr().iloc[text.get_position()], 2)
    assert [each.get_text() for each in fitted.texts[:2]] == ["1.00", "0.00"]
    assert [each.get_color() for each in fitted.texts[:2]] == ["white", "black"]
    assert (len(sample.texts), len(residuals.texts)) == (9, 6)
    large = plot.CorrelationDisplay.from_estimator(ConstrainedCovariance("diagonal").fit(X))
    assert not large.axes_[0].texts
    assert len(large.plot(include_values=True).axes_[0].texts) == 81


def test_ellipses_show_the_rows_in_their_groups_colours():
    X, y = datasets.make_proportional()
    model = ProportionalCovariance().fit(X, y)
    X, y = X[y > 0].copy(), y[y > 0]
    X.iloc[0, 0] = X.iloc[1, 1] = np.nan
    ax = plot.EllipseDisplay.from_estimator(model, X, y, variables=["x2", "x0"]).ax_
    assert not len(ax.collections[0].get_offsets())
    assert_allclose(ax.collections[1].get_offsets(), X.loc[y == 1, ["x2", "x0"]].dropna())
    color = pyplot.matplotlib.colors.to_rgb(ax.lines[1].get_color())
    assert_allclose(ax.collections[1].get_facecolor()[0, :3], color)
    with pytest.raises(ValueError, match="group label"):
        plot.EllipseDisplay.from_estimator(model, X)
    with pytest.raises(ValueError, match="order"):
        plot.EllipseDisplay.from_estimator(model, X.iloc[:, ::-1], y)
    single = ConstrainedCovariance(missing="ml").fit(X)
    assert_allclose(plot.EllipseDisplay.from_estimator(single, X).rows[0], X.iloc[2:, :2])


def test_bars_are_the_variance_ratios():
    model = LownerOrderedREML("nested").fit(*datasets.make_variance_components())
    bars = plot.VarianceShareDisplay.from_estimator(model).ax_.containers[1]
    assert_allclose([each.get_width() for each in bars], model.variance_ratio("a:b")["estimate"])


def test_null_distribution_marks_the_statistic():
    model = ProportionalCovariance().fit(*datasets.make_proportional())
    display = plot.NullDistributionDisplay.from_estimator(model, chi2=True, n_resamples=99)
    density, observed = display.ax_.lines
    assert observed.get_xdata()[0] == model.test().statistic
    assert np.trapezoid(density.get_ydata(), density.get_xdata()) == pytest.approx(1, abs=0.01)


def test_labels_stay_text_on_the_given_axes():
    """As mathtext, these labels would fail to draw."""
    models = [model for model, _ in fit_all(lambda name: rf"_$\nosuch{{{name}$")]
    figure, axes = pyplot.subplots(4)
    displays = [
        plot.CorrelationDisplay.from_estimator(models[2], group=models[2].classes_[1], ax=axes[0]),
        plot.EllipseDisplay.from_estimator(models[3], ax=axes[1]),
        plot.VarianceShareDisplay.from_estimator(models[4], ax=axes[2]),
        plot.NullDistributionDisplay.from_estimator(
            models[4], next(iter(models[4].ranks_)), n_resamples=9, ax=axes[3]
        ),
    ]
    figure.canvas.draw()
    assert all(each.figure_ is figure for each in displays)
    assert axes[1].get_legend().get_texts()[0].get_text() == models[3].classes_[0]
    with pytest.raises(ValueError, match="needs a fitted LownerOrderedREML"):
        plot.VarianceShareDisplay.from_estimator(models[0])


def test_the_null_distribution_of_a_default_test():
    model = ConstrainedCovariance("spherical").fit(datasets.make_stationary())
    for calibration, words in [("auto", "p = "), ("bootstrap", "p <= 0.05")]:
        display = plot.NullDistributionDisplay(model.test("lr", calibration, n_resamples=19)).plot()
        draws, observed = (each.get_text() for each in display.ax_.get_legend().get_texts())
        assert draws.startswith("19 ")
        assert words in observed
