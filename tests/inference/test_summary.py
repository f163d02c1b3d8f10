"""Summaries and labelled frames."""

import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skcovcon import ConstrainedCovariance, ExchangeableGLM, Moments, datasets
from tests.fitted import fit_all


@pytest.fixture(scope="module")
def models():
    return [model for model, _ in fit_all(lambda name: f"<i>{name}&")]


@pytest.mark.parametrize("which", range(6))
def test_summary_shows_the_fit_and_escapes_labels(models, which):
    model = models[which]
    summary = model.summary()
    text, html = str(summary), summary._repr_html_()
    assert f"{model.log_likelihood_:.3f}" in text
    assert "<i>" in text
    assert "<i>" not in html
    assert "&lt;i&gt;" in html
    assert set(summary.to_frame().index.get_level_values("parameter")) <= set(
        model.standard_errors()
    )
    with pytest.raises(NotFittedError):
        clone(model).summary()


def test_rows_hold_the_estimates_under_their_names():
    X, y = datasets.make_exchangeable()
    model = ExchangeableGLM("cluster").fit(X, y)
    row = model.summary(0.9, "wald").to_frame().loc["coef", "y1", "x0"]
    assert (row["estimate"], row["standard_error"]) == (
        model.coef_[1, 0],
        model.standard_errors().coef[1, 0],
    )
    assert row["upper"] - row["estimate"] == pytest.approx(1.6448536 * row["standard_error"])


def test_every_fitted_array_has_a_frame(models):
    for model in models[:7]:
        for name in (
            "location",
            "means",
            "scales",
            "coef",
            "covariance",
            "covariances",
            "precision",
            "cross_covariance",
        ):
            if hasattr(model, f"{name}_"):
                assert_array_equal(
                    model.to_frame(name).to_numpy().ravel(), getattr(model, f"{name}_").ravel()
                )
    assert_array_equal(models[2].to_frame().loc["<i>g1&"], models[2].covariances_[1])
    assert_array_equal(
        models[4].to_frame().loc["residual"], models[4].variance_components_["residual"]
    )
    with pytest.raises(ValueError, match="name must be one of"):
        models[0].to_frame("coef")


def test_long_and_degenerate_summaries_say_what_they_leave_out():
    X = datasets.make_stationary(10, n_features=20)
    many = datasets.make_stationary(50, n_features=25)
    assert "285 more estimates are in to_frame()" in str(
        ConstrainedCovariance().fit(many).summary()
    )
    fewer = ConstrainedCovariance().fit(many.iloc[:, :10]).summary()
    assert "15 more estimates are in parameters" in str(fewer)
    with pytest.warns(UserWarning, match="singular"):
        assert "no standard errors" in str(ConstrainedCovariance().fit(X).summary())


def test_a_precise_estimate_is_printed_apart_from_its_ends():
    moments = Moments([[1.0]], 100, mean=[1e6])
    text = str(ConstrainedCovariance().fit_moments(moments).summary())
    assert "999999.8" in text  # The standard error is 0.1.
    assert "1000000.198" in text
