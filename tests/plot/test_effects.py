"""The plot of predicted effects shows the predictions and their errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovcon import LownerOrderedREML, datasets, plot

pyplot = pytest.importorskip("matplotlib.pyplot")


def test_effects_are_ranked_with_their_intervals():
    X, design = datasets.make_variance_components()
    model = LownerOrderedREML("nested").fit(
        X[5:], design[5:].assign(a=design["a"].map("${}^^$".format))
    )
    effects = model.random_effects("a").sort_values("y0")
    margins = 1.644854 * model.prediction_errors("a").loc[effects.index, "y1"]
    display = plot.EffectsDisplay.from_estimator(model, "a", confidence_level=0.9)
    display.figure_.canvas.draw()
    assert [each.get_text() for each in display.axes_[0].get_yticklabels()] == list(effects.index)
    ends = np.array(display.axes_[1].collections[0].get_segments())[..., 0].T
    assert_allclose(ends, [effects["y1"] - margins, effects["y1"] + margins], atol=1e-6)
    chosen = model.random_effects("a:b").index[:3]
    assert plot.EffectsDisplay.from_estimator(model, "a:b", levels=chosen).effects.index.equals(
        chosen
    )
    with pytest.raises(ValueError, match="unknown label 'z'"):
        plot.EffectsDisplay.from_estimator(model, "a", levels=["z"])
    with pytest.raises(ValueError, match="must be 2 axes"):
        plot.EffectsDisplay.from_estimator(model, "a", ax=pyplot.gca())


def test_a_few_dozen_levels_are_all_named():
    data = datasets.make_variance_components(levels={"a": 30, "b": 2})
    display = plot.EffectsDisplay.from_estimator(LownerOrderedREML("nested").fit(*data), "a")
    assert len(display.axes_[0].get_yticklabels()) == 30
