"""The papers' examples and other public data, against tests/reference.json."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skcovcon import (
    ExchangeableGLM,
    LownerOrderedREML,
    datasets,
)
from tests.oracles import DenseMixedModel, normal_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:The chi-square p-value is unreliable")


def check_components(model, case, **tolerance):
    assert model.converged_
    assert list(model.variance_components_) == list(case["components"])
    for term, expected in case["components"].items():
        assert_allclose(model.variance_components_[term], expected, **tolerance)


def test_patient_care(reference):
    table = datasets.load_patient_care()
    model = LownerOrderedREML().fit_mean_squares(table.mean_squares, table.dof, table.expected)
    check_components(model, reference["patient_care"], rtol=1e-6)
    assert model.ranks_ == reference["patient_care"]["ranks"]


@pytest.mark.parametrize(
    ("name", "file", "terms", "fixed", "tolerance"),
    [
        ("soybean", "soybean_australia", ["gen", "env"], [], {"rtol": 1e-6}),
        ("pastes", "pastes", ["batch", "batch:cask"], [], {"rtol": 1e-6}),
        ("penicillin", "penicillin", ["plate", "sample"], [], {"rtol": 1e-6}),
        ("dyestuff2", "dyestuff2_constructed", ["Batch"], [], {"rtol": 1e-6}),
        ("wheat", "wheat_vargas", ["gen", "year", "gen:year"], [], {"rtol": 1e-5}),
        ("oats", "oats_yates", ["block", "block:gen"], ["gen", "nitro"], {"rtol": 1e-6}),
        ("lambs", "lambs_harville", ["sire"], ["line", "damage"], {"rtol": 1e-6}),
        ("bluetits", "bluetits", ["dam", "fosternest"], ["sex"], {"atol": 1e-5}),
    ],
)
def test_variance_components(reference, dataset, name, file, terms, fixed, tolerance):
    case, table = reference[name], dataset(file)
    responses = table[case["responses"]] / (1000 if name == "wheat" else 1)
    model = LownerOrderedREML(terms, fixed=fixed).fit(
        responses, table.astype(dict.fromkeys(fixed, "category"))
    )
    check_components(model, case, **tolerance)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-6)


@pytest.mark.parametrize("name", ["eyes.between.ml", "eyes.mixed.ml", "eyes.mixed.ols"])
def test_eyes(reference, dataset, name):
    case, eyes = reference[name], dataset("eyes_diabetes").dropna(subset="age")
    model = ExchangeableGLM("pat", method=name.split(".")[-1])
    model.fit(eyes[["pat", *case["features"]]], eyes[case["responses"]])
    for attribute in ("intercept", "coef", "covariance", "cross_covariance", "log_likelihood"):
        assert_allclose(getattr(model, f"{attribute}_"), case[attribute], rtol=1e-6)
    assert_allclose(model.standard_errors().coef, case["coef_se"], rtol=1e-6)
    if "lr_intercept" in case:
        results = {
            "lr_all_features": model.test(calibration="chi2"),
            "lr_last_feature": model.test(case["features"][-1:], calibration="chi2"),
            "lr_intercept": model.test_intercept(calibration="chi2"),
        }
        for key, result in results.items():
            assert result.statistic == pytest.approx(case[key], rel=1e-6)
        assert [result.df for result in results.values()] == [18, 6, 6]


def test_schools(reference, dataset):
    case, pupils = reference["gcsemv.schools"], dataset("gcsemv").dropna()
    X = (pupils[["gender"]] == "M").assign(school=pupils["school"])
    model = ExchangeableGLM("school").fit(X, pupils[case["responses"]])
    assert_allclose(model.intercept_, case["intercept"], atol=5e-5)
    assert_allclose(model.coef_, case["coef"], atol=5e-5)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=5e-6)
    # nlme stopped short of the maximum, which shows in the last digit of its cross-covariance.
    # So that is judged by the dense likelihood, with the within-school covariance at its best.
    schools = [
        DenseMixedModel(each[case["responses"]].to_numpy(), [each["school"]])
        for _, each in pupils.groupby("school")
    ]
    residuals = (pupils[case["responses"]] - model.predict(X)).groupby(pupils["school"])

    def log_likelihood(within, cross):
        components = [cross, [within[:2], within[1:]]]
        return sum(
            normal_log_likelihood(
                each.to_numpy().reshape(1, -1), np.zeros(each.size), dense.covariance(components)
            )
            for dense, (_, each) in zip(schools, residuals, strict=True)
        )

    within = model.within_covariance_[np.triu_indices(2)]
    theirs = optimize.minimize(lambda each: -log_likelihood(each, case["cross_covariance"]), within)
    assert log_likelihood(within, model.cross_covariance_) > -theirs.fun
    assert_allclose(model.cross_covariance_, case["cross_covariance"], rtol=1e-4)
