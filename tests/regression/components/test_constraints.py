"""Constraints on components, and tests between nested fits, against dense likelihoods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from skcovcon import LownerOrderedREML, constraints, datasets
from skcovcon.constraints import Equation, Pattern, Zeros
from tests.oracles import DenseMixedModel


def correlation_of_a_half(_, matrix):
    return matrix[0, 1] - 0.5 * np.sqrt(matrix[0, 0] * matrix[1, 1])


def equal_variances(_, matrix):
    return matrix[0, 0] - matrix[1, 1]


def crossed(seed=0, p=2, levels=(9, 6), n=50, scales=(1.0, 0.7)):
    rng = np.random.default_rng(seed)
    y = pd.DataFrame(
        {name: rng.permutation(np.arange(n) % k) for name, k in zip("ab", levels, strict=True)}
    )
    X = rng.standard_normal((n, p))
    for name, k, scale in zip("ab", levels, scales, strict=True):
        X += scale * (rng.standard_normal((k, p)) @ rng.standard_normal((p, p)))[y[name]]
    return pd.DataFrame(X).add_prefix("y"), y


def dense_maximum(X, y, equations, start):
    """Maximise over factors of the components, by sequential quadratic programming."""
    dense = DenseMixedModel(X.to_numpy(), [y["a"], y["b"]])

    def components(flat):
        factors = flat.reshape(start.shape)
        return factors @ factors.mT

    def loss(flat):
        gradient = 2 * dense.gradient(components(flat)) @ flat.reshape(start.shape)
        return -dense.fit(components(flat))[0], -gradient.ravel()

    first = np.linalg.cholesky(start + 0.1 * np.eye(start.shape[-1])).ravel()
    rule = {"type": "eq", "fun": lambda flat: equations(*components(flat))}
    best = optimize.minimize(loss, first, jac=True, method="SLSQP", constraints=rule, tol=1e-12)
    return dense, -best.fun


CASES = {
    "zeros": ({"a": Zeros([("y0", "y1")])}, lambda a, b, e: [a[0, 1]]),
    "ties": (
        {"b": "compound_symmetry", "residual": "spherical"},
        lambda a, b, e: [b[0, 0] - b[1, 1], e[0, 0] - e[1, 1], e[0, 1]],
    ),
    "equation": (
        {"a": Equation(correlation_of_a_half)},
        lambda a, b, e: [correlation_of_a_half(0, a)],
    ),
    "both": (
        {"residual": ["diagonal", Equation(equal_variances)]},
        lambda a, b, e: [e[0, 1], e[0, 0] - e[1, 1]],
    ),
}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", CASES)
def test_a_constrained_fit_is_the_dense_maximum(name, seed):
    (X, y), (given, equations) = crossed(seed), CASES[name]
    model = LownerOrderedREML(constraints=given).fit(X, y)
    fitted = np.array(list(model.variance_components_.values()))
    dense, best = dense_maximum(X, y, equations, fitted)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(dense.fit(fitted)[0], abs=1e-7)
    assert model.log_likelihood_ == pytest.approx(best, abs=1e-6)
    assert_allclose(equations(*fitted), 0, atol=0 if name in ("zeros", "ties") else 1e-8)
    assert np.linalg.eigvalsh(fitted).min() > -1e-10
    assert list(model.ranks_.values()) == list(np.linalg.matrix_rank(fitted, tol=1e-8))
    assert model.n_parameters_ == 2 + 9 - len(equations(*fitted))


def test_diagonal_components_are_the_separate_fits_with_their_errors_and_ranks():
    X, y = crossed(3, p=3, scales=(1.0, 0.1))
    model = LownerOrderedREML(constraints=dict.fromkeys(["a", "b", "residual"], "diagonal")).fit(
        X, y
    )
    singles = [LownerOrderedREML().fit(X[name], y) for name in X]
    assert model.log_likelihood_ == pytest.approx(sum(each.log_likelihood_ for each in singles))
    assert model.ranks_["b"] == sum(each.ranks_["b"] for each in singles) < 3
    for term, component in model.variance_components_.items():
        assert_allclose(
            component,
            np.diag([each.variance_components_[term].item() for each in singles]),
            atol=1e-7,
        )
        errors = [each.standard_errors().variance_components[term].item() for each in singles]
        assert_allclose(
            model.standard_errors().variance_components[term], np.diag(errors), rtol=1e-5
        )


def test_blocks_on_a_balanced_design_and_on_its_mean_squares():
    table = datasets.load_patient_care()
    arguments = table.mean_squares, table.dof, table.expected
    given = dict.fromkeys(table.dof, constraints.IndependentBlocks([[0], [1]]))
    model = LownerOrderedREML(constraints=given).fit_mean_squares(*arguments)
    for at in range(2):
        squares = {
            term: np.asarray(each)[at : at + 1, at : at + 1]
            for term, each in table.mean_squares.items()
        }
        single = LownerOrderedREML().fit_mean_squares(squares, *arguments[1:])
        for term, component in single.variance_components_.items():
            assert model.variance_components_[term][at, at] == pytest.approx(
                component.item(), abs=1e-5
            )


def test_inference_and_pickles_keep_the_constraints():
    X, y = crossed(levels=(20, 12), n=100)
    model = LownerOrderedREML(constraints={"a": "spherical", "residual": "diagonal"}).fit(X, y)
    model = pickle.loads(pickle.dumps(model))
    summary = model.summary()
    assert len(summary.parameters) == 1 + 3 + 2
    assert "a [Spherical()]" in str(summary)
    first, second = (
        model.confidence_interval(
            lambda fit, at=at: fit["a"][at, at], calibration="profile", n_resamples=39
        )
        for at in range(2)
    )
    assert 0 < first.lower < first.estimate < first.upper
    assert (first.lower, first.upper) == pytest.approx((second.lower, second.upper), rel=1e-2)


def test_a_known_residual_covariance_where_the_traits_never_meet():
    X, y = crossed(levels=(20, 12), n=120)
    X = X.mask(np.arange(120)[:, None] % 2 == np.arange(2))
    with pytest.warns(UserWarning, match="never"):
        free, diagonal = (
            LownerOrderedREML(missing="ml", constraints=each).fit(X, y)
            for each in (None, {"residual": "diagonal"})
        )
    assert diagonal.n_parameters_ == free.n_parameters_ == 2 + 8
    assert diagonal.log_likelihood_ == pytest.approx(free.log_likelihood_)
    assert_allclose(
        diagonal.standard_errors().covariance, free.standard_errors().covariance, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("diagonal", "dict by term"),
        ({"c": "diagonal"}, "names 'c'"),
        ({"a": "diag"}, "Unknown constraint"),
        ({"a": Zeros([("y0", "y7")])}, "constraints on 'a'.*y7"),
        ({"a": "ar1"}, "cannot be kept on the component of 'a'"),
        ({"a": Equation(lambda mean, matrix: mean[0] - matrix[0, 0])}, "involves the mean"),
        ({"a": Equation(lambda _, matrix: matrix[0, 0] + 1)}, "cannot be met"),
    ],
)
def test_constraints_that_cannot_be_kept_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        LownerOrderedREML(constraints=given).fit(*crossed(p=3))


def test_against_a_model_with_one_more_term_is_the_test_of_that_term():
    X, y = crossed(scales=(1.0, 0.2))
    larger = LownerOrderedREML(["b", "a"]).fit(X, y)
    first = LownerOrderedREML(["a"]).fit(X, y).test(against=larger, n_resamples=49)
    second = larger.test("b", n_resamples=49)
    assert (first.df, first.pvalue) == (3, second.pvalue)
    assert_allclose(first.null_distribution, second.null_distribution, atol=1e-5)


def test_a_constraint_on_many_levels_has_the_chi_square_law():
    X, y = crossed(levels=(90, 5), n=360, scales=(2.0, 3.0))
    larger = LownerOrderedREML().fit(X, y)
    null = LownerOrderedREML(constraints={"a": "diagonal"}).fit(X, y)
    result = null.test(against=larger)
    assert (result.calibration, result.df) == ("chi2", 1)
    assert result.statistic == pytest.approx(2 * (larger.log_likelihood_ - null.log_likelihood_))
    draws = null.test(against=larger, calibration="bootstrap", n_resamples=60).null_distribution
    assert stats.kstest(draws, stats.chi2(1).cdf).pvalue > 0.01


def test_slopes_against_lme4(dataset):
    """``anova(..., refit=FALSE)`` of lme4 1.1.31."""
    table = dataset("sleepstudy")
    intercepts, apart, full = (
        LownerOrderedREML(terms, fixed="Days").fit(table["Reaction"], table)
        for terms in (["Subject"], ["0 + Days | Subject", "Subject"], ["1 + Days | Subject"])
    )
    slope, correlation = (each.test(against=full, n_resamples=39) for each in (intercepts, apart))
    assert (slope.df, correlation.df) == (2, 1)
    assert_allclose([slope.statistic, correlation.statistic], [42.8368, 0.041022], rtol=1e-4)
    assert_array_equal([slope.pvalue < 0.03, correlation.pvalue > 0.6], True)
    with pytest.raises(ValueError, match="boundary"):
        intercepts.test(against=full, calibration="chi2")


def test_models_that_are_not_nested_are_refused():
    X, y = crossed()
    y = y.assign(dose=np.arange(50.0))

    def fit(terms=("a", "b"), rows=X, design=y, **options):
        return LownerOrderedREML(list(terms), **options).fit(rows, design)

    null = fit(["a"], constraints={"a": "diagonal"})
    others = {
        "lacks the term 'a'": fit(["b"]),
        "breaks the larger model's constraints on 'a'": fit(constraints={"a": "compound_symmetry"}),
        "different data": fit(rows=2 * X),
        "different mean models": fit(fixed="dose"),
        "levels or relationships": fit(design=y.assign(a=y["a"].to_numpy()[::-1])),
        "likelihood of contrasts": fit(method="ml"),
        "must be a fitted": "diagonal",
    }
    for message, larger in others.items():
        with pytest.raises(ValueError, match=message):
            null.test(against=larger)
    with pytest.raises(ValueError, match="either the term"):
        null.test()
    with pytest.raises(ValueError, match="breaks"):
        fit(constraints={"b": Equation(lambda _, matrix: matrix[0, 0] - 1)}).test("b")


def test_a_variance_that_is_known_to_be_zero_takes_its_covariances_along(rng):
    groups = np.arange(120) // 4
    X = rng.normal(size=(120, 2)) + rng.normal(size=(30, 1))[groups]
    short, spelled = (
        LownerOrderedREML(constraints={"f0": Pattern([[0, each], [each, None]])}).fit(X, groups)
        for each in (None, 0)
    )
    assert np.count_nonzero(short.variance_components_["f0"]) == 1
    assert short.log_likelihood_ == pytest.approx(spelled.log_likelihood_, abs=1e-7)
    assert short.n_parameters_ == spelled.n_parameters_ == 2 + 1 + 3


def test_a_fixed_entry_of_a_singular_component_is_its_own_interval(rng):
    groups, X = np.repeat(np.arange(20), 4), rng.standard_normal((80, 2))
    X[:, 0] += rng.standard_normal(20)[groups]
    X[:, 1] -= 0.9 * X[:, 1].reshape(20, 4).mean(axis=1)[groups]
    model = LownerOrderedREML(constraints={"f0": "diagonal"}).fit(X, groups)
    assert model.ranks_["f0"] == 1
    assert not np.signbit(model.variance_components_["f0"]).any()
    assert not model.summary().to_frame().loc["variance_components", "f0", "x0", "x1"].any()


def test_a_correlation_beside_a_vanishing_variance_has_an_infinite_error():
    squares = {"a": [[1 + 1e-6, 1e-7], [1e-7, 3]], "residual": np.eye(2)}
    expected = {"a": {"a": 4, "residual": 1}, "residual": {"residual": 1}}
    model = LownerOrderedREML().fit_mean_squares(squares, {"a": 10, "residual": 30}, expected)
    assert model.correlations("a").iloc[0, 1:].tolist() == [np.inf, -1, 1]
