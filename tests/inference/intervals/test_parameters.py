"""A summary lists each free parameter once, under a name that says what it is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovcon import ConstrainedCovariance, ExchangeableGLM, Moments, MultiGroupCovariance, datasets
from skcovcon import constraints as c
from tests.hypotheses import KINDS, draw_rows

X = datasets.make_stationary(30, n_features=3).set_axis(list("abc"), axis=1)
VARIANCES = ["variance[a]", "variance[b]", "variance[c]"]


@pytest.mark.parametrize(
    ("constraint", "names"),
    [
        ("spherical", ["variance"]),
        ("diagonal", VARIANCES),
        ("compound_symmetry", ["variance", "correlation"]),
        ("ar1", ["variance", "correlation"]),
        (c.AR1(True), [*VARIANCES, "correlation"]),
        (c.AR1(times=[0, 7, 21]), ["variance", "correlation[lag 7]"]),
        ("toeplitz", ["variance", "correlation[lag 1]", "correlation[lag 2]"]),
        (c.Banded(1), [*VARIANCES, "correlation[a, b]", "correlation[b, c]"]),
        (
            c.Pattern([["v", "k", "k"], [None, "v", 0], [None, None, None]]),
            ["variance[a] = [b]", "variance[c]", "covariance[a, b] = [a, c]"],
        ),
        (c.Equation(lambda m, s: [s[0, 0] - 1, s[0, 1], s[0, 2], s[1, 2]]), VARIANCES[1:]),
    ],
)
def test_names(constraint, names):
    assert list(ConstrainedCovariance(constraint).fit(X).summary().parameters.index) == names


def test_names_in_groups():
    rows = datasets.make_proportional(n_features=2, scales=(1, 3))
    for constraints, names in {
        "proportional_covariances": [
            "0: variance[x0]",
            "0: variance[x1]",
            "correlation",
            "1: scale",
        ],
        "equal_covariances": ["variance[x0]", "variance[x1]", "correlation"],
        "spherical": ["0: variance", "1: variance"],
        "ar1": ["0: variance", "1: variance", "0: correlation", "1: correlation"],
    }.items():
        assert (
            list(MultiGroupCovariance(constraints).fit(*rows).summary().parameters.index) == names
        )


def test_equal_estimates_are_not_taken_for_ties():
    moments = Moments(0.5 + 0.5 * np.eye(3), 40)
    assert len(ConstrainedCovariance().fit_moments(moments).summary().parameters) == 6


@pytest.mark.parametrize("kind", KINDS)
def test_there_is_a_row_for_each_free_parameter(rng, kind):
    case = KINDS[kind](rng, 4)
    rows = draw_rows(rng, *case.member(5), [60] * case.k)
    model = (ConstrainedCovariance if case.k == 1 else MultiGroupCovariance)(case.constraints)
    summary = model.fit(*rows).summary()
    table = summary.parameters
    assert table.index.is_unique
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    # Every loading of the shared axes is listed, though they are orthonormal.
    dependent = case.p * (case.p + 1) // 2 if kind == "common_components" else 0
    if "mean" not in kind and kind != "equation":  # Those also restrict the means.
        assert len(table) - dependent == model.n_parameters_ - case.k * case.p


def test_values_and_errors_are_those_of_the_delta_method():
    model = ConstrainedCovariance("ar1").fit(X)
    expected = model.delta_method(lambda m, s: [s[0, 0], s[0, 1] / s[0, 0]])
    table = model.summary(intervals="wald").parameters
    assert_allclose(
        table.T, [expected.estimate, expected.standard_error, *expected.confidence_interval]
    )
    assert_allclose(model.summary().parameters.iloc[:, :2], table.iloc[:, :2])


def test_the_printed_summary_reads_like_the_model():
    text = str(ConstrainedCovariance("compound_symmetry").fit(datasets.make_stationary()).summary())
    assert (text.count("\nvariance"), text.count("\ncorrelation"), "covariance " in text) == (
        1,
        1,
        False,
    )
    assert "Sample size of BIC" in text
    text = str(ExchangeableGLM("cluster").fit(*datasets.make_exchangeable()).summary())
    assert all(word in text for word in ("intraclass correlation[y0]", " df ", "pvalue"))
