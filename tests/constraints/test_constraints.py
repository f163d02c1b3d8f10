"""What each constraint means, alone and in combination."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skcovcon import ConstrainedCovariance, Moments, MultiGroupCovariance, datasets
from skcovcon import constraints as c
from tests.hypotheses import KINDS, correlation, draw_rows, lags
from tests.oracles import group_log_likelihood, optimality

pytestmark = pytest.mark.filterwarnings("ignore:The chi-square p-value is unreliable")


def fitted_moments(model):
    if hasattr(model, "means_"):
        return model.means_, model.covariances_
    return model.location_[None], model.covariance_[None]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("analytic", [True, False])
def test_named_constraint_equals_its_equation(kind, analytic):
    rng = np.random.default_rng(1)
    case = KINDS[kind](rng, 4)
    X, y = draw_rows(rng, *case.member(5), [60] * case.k)

    def equations(mean, covariance):
        values = case.equations(mean.reshape(case.k, -1), covariance.reshape(case.k, case.p, -1))
        return values if analytic else np.real(values)

    estimator = ConstrainedCovariance if case.k == 1 else MultiGroupCovariance
    named, written = (
        estimator(each).fit(X, y) for each in (case.constraints, c.Equation(equations))
    )
    violation, score, df = optimality(X, y, *fitted_moments(named), case.equations)
    assert violation < 1e-12
    assert score < 1e-7
    assert named.log_likelihood_ == pytest.approx(
        group_log_likelihood(X, y, *fitted_moments(named))
    )
    for ours, theirs in zip(fitted_moments(named), fitted_moments(written), strict=True):
        assert_allclose(ours, theirs, atol=1e-7 * np.abs(ours).max())
    for name, errors in named.standard_errors().items():
        assert_allclose(written.standard_errors()[name], errors, rtol=1e-6)
    for statistic in ("lr", "score"):
        first, second = (each.test(statistic, "chi2") for each in (named, written))
        assert first.df == second.df == df
        assert first.statistic == pytest.approx(second.statistic, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_wald_agrees_with_the_likelihood_ratio_in_large_samples(kind):
    rng = np.random.default_rng(2)
    case = KINDS[kind](rng, 4)
    X, y = draw_rows(rng, *case.member(5), [100_000] * case.k)
    model = (ConstrainedCovariance if case.k == 1 else MultiGroupCovariance)(case.constraints).fit(
        X, y
    )
    assert model.test("wald", "chi2").statistic == pytest.approx(model.test().statistic, rel=0.05)


@pytest.mark.parametrize("kind", [each for each in KINDS if each != "equation"])
def test_constraints_clone_and_pickle(kind, rng):
    case = KINDS[kind](rng, 4)
    X, y = draw_rows(rng, *case.member(5), [30] * case.k)
    model = (ConstrainedCovariance if case.k == 1 else MultiGroupCovariance)(case.constraints).fit(
        X, y
    )
    restored = pickle.loads(pickle.dumps(model))
    assert clone(restored).fit(X, y).log_likelihood_ == model.log_likelihood_
    assert restored.summary().to_frame().equals(model.summary().to_frame())


@pytest.mark.parametrize(
    ("constraints", "same_as", "df"),
    [
        (["compound_symmetry", c.CompoundSymmetry(), "toeplitz"], "compound_symmetry", 8),
        (["ar1", "toeplitz"], "ar1", 8),
        (["ar1", c.AR1(True), c.Toeplitz(True)], "ar1", 8),
        (["ar1", c.Banded(1)], "spherical", 9),
        (["ar1", c.Zeros([(0, 3)])], "spherical", 9),
        (["ar1", "compound_symmetry"], "spherical", 9),
        (["ar1", "circular"], "spherical", 9),
        ([c.AR1(True), "diagonal"], "diagonal", 6),
        ([c.Toeplitz(True), c.EqualBlocks([[0], [1], [2], [3]])], "toeplitz", 6),
        ([c.LinearPattern([lags(4) == each for each in range(4)] * 2), "circular"], "circular", 7),
        ([c.LinearPattern([np.eye(4), np.ones((4, 4))]), c.Banded(2)], "spherical", 9),
        (
            [c.Kronecker((2, 2)), c.Zeros([(0, 2), (1, 3)])],
            [c.ProportionalBlocks([[0, 1], [2, 3]]), c.IndependentBlocks([[0, 1], [2, 3]])],
            6,
        ),
        (["ar1", c.Equation(lambda m, s: s[0, 1] ** 2 - s[0, 0] * s[0, 2])], "ar1", 8),
        (c.Equation(lambda m, s: [s - s.T, s[0, 1], 2 * s[0, 1], 0]), c.Zeros([(0, 1)]), 1),
    ],
)
def test_combinations_and_redundancy(constraints, same_as, df):
    X = datasets.make_stationary(80, n_features=4)
    combined, simple = (ConstrainedCovariance(each).fit(X) for each in (constraints, same_as))
    assert_allclose(combined.covariance_, simple.covariance_, atol=1e-7)
    assert_allclose(
        combined.standard_errors().covariance, simple.standard_errors().covariance, atol=1e-7
    )
    assert combined.test(calibration="chi2").df == df


def test_every_pair_of_constraints_fits():
    X = datasets.make_stationary(60, n_features=4) * [1, 2, 1.5, 1]
    blocks = [[0, 1], [2, 3]]
    kinds = [
        c.AR1(),
        c.AR1(True),
        c.Toeplitz(True),
        c.CompoundSymmetry(True),
        c.Circular(),
        c.Banded(1),
        c.Kronecker((2, 2)),
    ]
    kinds += [
        c.ProportionalBlocks(blocks),
        c.BlockExchangeable(blocks),
        c.IndependentBlocks(blocks),
    ]
    alone = [ConstrainedCovariance(each).fit(X) for each in kinds]
    floor = ConstrainedCovariance("spherical").fit(X).log_likelihood_
    for index, first in enumerate(alone):
        for second in alone[:index]:
            both = ConstrainedCovariance([first.constraints, second.constraints]).fit(X)
            assert (
                floor - 1e-8
                <= both.log_likelihood_
                <= min(first.log_likelihood_, second.log_likelihood_) + 1e-8
            )


def test_zeros_and_ties_are_exact():
    X = datasets.make_stationary(40, n_features=4)
    labels = [["v", "c", 0, 0.1], [None, "v", "c", None], [None] * 4, [None, None, None, 2]]
    for extra in ([], [c.Equation(lambda m, s: s[2, 2] * s[0, 0] - 1)]):
        model = ConstrainedCovariance([c.Pattern(labels), *extra]).fit(X)
        covariance, errors = model.covariance_, model.standard_errors().covariance
        assert_array_equal(covariance[[0, 0, 3], [2, 3, 3]], [0, 0.1, 2])
        assert_array_equal(errors[[0, 0, 3], [2, 3, 3]], 0)
        for matrix in (covariance, errors):
            assert_array_equal(matrix, matrix.T)
            assert matrix[0, 0] == matrix[1, 1] > 0
            assert matrix[0, 1] == matrix[1, 2] > 0


def test_patterns_hold_in_each_group_with_its_own_parameters():
    X, y = datasets.make_proportional(30, n_features=4)
    model = MultiGroupCovariance("toeplitz").fit(X, y)
    for group in range(3):
        alone = ConstrainedCovariance("toeplitz").fit(X[y == group])
        assert_allclose(model.covariances_[group], alone.covariance_)
        assert_allclose(
            model.standard_errors().covariances[group], alone.standard_errors().covariance
        )


def test_names_positions_and_labelled_matrices_agree():
    X = datasets.make_stationary(40, n_features=3)
    mask = pd.DataFrame(False, index=["t2", "t0", "t1"], columns=["t1", "t2", "t0"])
    mask.loc["t0", "t1"] = True
    expected = ConstrainedCovariance(c.Zeros([(0, 1)])).fit(X).covariance_
    for zeros in ([("t1", "t0")], [("t0", 1)], mask, np.array([[0, 1]])):
        assert_array_equal(ConstrainedCovariance(c.Zeros(zeros)).fit(X).covariance_, expected)


def test_ar1_with_real_times_follows_the_gaps_in_any_unit(rng):
    times = np.array([0, 0.7, 1.0, 2.6])
    truth = 0.5 ** np.abs(np.subtract.outer(times, times))
    for unit in (1, 1e4):
        model = ConstrainedCovariance(c.AR1(times=unit * times)).fit_moments(
            Moments(truth, 50, ddof=0)
        )
        assert_allclose(model.covariance_, truth, rtol=1e-8)


def test_ar1_with_real_times_stops_at_zero_correlation():
    X = datasets.make_stationary(200, n_features=4, coefficient=-0.5)
    model = ConstrainedCovariance(c.AR1(times=[0, 1, 2.5, 4])).fit(X)
    assert_allclose(model.covariance_, X.var(ddof=0).mean() * np.eye(4))
    assert model.n_parameters_ == 6


class CommonCorrelation(c.Constraint):
    def __init__(self, value):
        self.value = value

    def equations(self, mean, covariance):
        return correlation(covariance)[0, 1:] - self.value


class SameFirstVariance(c.Constraint):
    across_groups = True

    def equations(self, mean, covariance):
        return np.diff(covariance[:, 0, 0])


def test_subclasses_hold_in_each_group_or_across_them():
    X, y = datasets.make_proportional(40)
    model = MultiGroupCovariance([CommonCorrelation(0.4), SameFirstVariance()]).fit(X, y)
    assert_allclose(correlation(model.covariances_)[:, 0, 1:], 0.4)
    assert_allclose(model.covariances_[:, 0, 0], model.covariances_[0, 0, 0])
    assert pickle.loads(pickle.dumps(model)).test(calibration="chi2").df == 8
    assert (
        repr(clone(CommonCorrelation(0.4)).set_params(value=0.1)) == "CommonCorrelation(value=0.1)"
    )


def test_a_supplied_jacobian_is_used_and_checked():
    moments = Moments([[4.5, 3.6], [3.6, 7.2]], 10, mean=[2, 3])

    def fun(mean, covariance):
        return [covariance[0, 1] - mean[0] ** 2]

    def jac(mean, covariance):
        return [[-2 * mean[0], 0]], [[[0, 1], [0, 0]]]

    given, found = (
        ConstrainedCovariance(c.Equation(fun, each)).fit_moments(moments) for each in (jac, None)
    )
    assert_allclose(given.covariance_, found.covariance_, rtol=1e-7)
    with pytest.raises(ValueError, match="disagrees"):
        ConstrainedCovariance(c.Equation(fun, lambda m, s: jac(2 * m, s))).fit_moments(moments)
    with pytest.raises(ValueError, match="pair of arrays"):
        ConstrainedCovariance(c.Equation(fun, lambda m, s: np.ones(6))).fit_moments(moments)


def test_an_equation_of_the_determinant_has_the_known_solution(rng):
    X = rng.standard_normal((40, 3)) @ np.array([[1, 1, 1], [0, 0.03, 0], [0, 0, 0.001]])
    model = ConstrainedCovariance(c.Equation(lambda m, s: np.linalg.slogdet(s)[1] + 19)).fit(X)
    sample = np.cov(X.T, ddof=0)
    assert_allclose(
        model.covariance_, sample * (np.exp(-19) / np.linalg.det(sample)) ** (1 / 3), rtol=1e-5
    )


def test_zeros_in_the_precision_of_nearly_collinear_columns(rng):
    X = rng.standard_normal((60, 4))
    X[:, 3] = X[:, :3].sum(axis=1) + 3e-4 * X[:, 3]
    zeros = c.Equation(lambda m, s: np.linalg.inv(s)[0, 1:3])
    model = ConstrainedCovariance(zeros).fit(X)
    # A graphical model matches the sample everywhere but at its zeros.
    free = np.ones((4, 4), dtype=bool)
    free[0, 1:3] = free[1:3, 0] = False
    assert_allclose(model.covariance_[free], np.cov(X.T, ddof=0)[free], rtol=1e-6)
    assert_allclose(correlation(model.precision_)[0, 1:3], 0, atol=1e-7)
    assert model.n_parameters_ == 12


def test_changing_a_constraint_after_the_fit_does_not_change_its_inference():
    model = ConstrainedCovariance(c.Banded(1)).fit(datasets.make_stationary(n_features=4))
    model.set_params(constraints__bandwidth=0, method="reml")
    assert model.test(calibration="chi2").df == 3
    assert model.standard_errors().covariance[0, 1] > 0


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("toplitz", "Unknown constraint 'toplitz'.*'toeplitz'"),
        (c.Toeplitz, "Unknown constraint"),
        ("equal_means", "EqualMeans.*needs MultiGroupCovariance"),
        (c.Zeros([("t0", "age")]), "no column 'age'"),
        (c.Zeros([(0, 7)]), "position 7 is out of range"),
        (c.Zeros([(1, 1)]), "variance of variable 1"),
        (c.Zeros(np.eye(3, dtype=int)), "list of pairs"),
        (c.Banded(-1), "bandwidth"),
        (c.Pattern([["a", "b", None], ["c", "a", None], [None] * 3]), "not symmetric"),
        (c.Pattern(np.array([["a", 0, 0], [0, "a", 0], [0, 0, "b"]])), "turned the number"),
        (c.Pattern([["a"]]), r"shape \(1, 1\)"),
        (c.LinearPattern([np.tri(3)]), "not symmetric"),
        (c.EqualBlocks([[0], [1, 2]]), "same size"),
        (c.IndependentBlocks([[0, 1], [1, 2]]), "overlap: variable 't1'"),
        (c.IndependentBlocks([0, 1]), "lists of variables"),
        (c.Kronecker((2, 2)), "product"),
        (c.AR1(times=[0, 1, 1]), "distinct"),
        (c.Toeplitz("yes"), "True or False"),
        (c.Equation(lambda m, s: np.log(-s[0, 0])), "Equation.*NaN"),
        (c.Equation(lambda m, s: s[0, 0] - 9 if s[0, 0].real < 3 else np.nan), "Equation.*NaN"),
        (c.Equation(lambda m, s: [s[0, 0] - 9] * (1 + (s[0, 0].real > 3))), "changed its length"),
        (c.Equation(lambda m, s: None), "real numbers"),
        (
            [c.Zeros([(0, 1)]), c.Pattern([[None, 1, None], [None] * 3, [None] * 3])],
            "Zeros.*Pattern.*contradict",
        ),
        (["diagonal", c.Equation(lambda m, s: s[0, 1] - 0.2)], "Diagonal.*Equation.*contradict"),
        (c.Equation(lambda m, s: [m[0] - 1, m[0] - 2]), "contradict"),
        (c.Equation(lambda m, s: 1.0), "contradict"),
        (c.Pattern([[1, 2, None], [2, 1, None], [None] * 3]), "Pattern.*no positive definite"),
        (c.Pattern([["a", "a", None], ["a", "a", None], [None] * 3]), "no positive definite"),
        (c.Pattern([[0, None, None], [None] * 3, [None] * 3]), "no positive definite"),
        (c.LinearPattern([np.diag([1, -1, 1])]), "no positive definite"),
        (c.Equation(lambda m, s: s[0, 0]), "no positive definite"),
        (c.Equation(lambda m, s: s[0, 1] ** 2 - s[0, 0] * s[1, 1]), "no positive definite"),
        (c.Equation(lambda m, s: s[0, 0] + 1), "no positive definite"),
        (c.Equation(lambda m, s: correlation(s)[0, 1] - 1), "no positive definite"),
    ],
)
def test_bad_constraints_are_named(constraints, message):
    model = ConstrainedCovariance(constraints)
    with pytest.raises(ValueError, match=message):
        model.fit(datasets.make_stationary(n_features=3))
    assert not [name for name in vars(model) if name.endswith("_")]


def test_constraints_on_the_mean_need_ml_and_a_mean():
    on_mean = c.Equation(lambda m, s: m[0] - m[1])
    with pytest.raises(ValueError, match="REML.*involves the means"):
        ConstrainedCovariance(on_mean, method="reml").fit(datasets.make_stationary())
    with pytest.raises(ValueError, match="REML.*EqualMeans"):
        MultiGroupCovariance("equal_means", method="reml").fit(*datasets.make_proportional())
    with pytest.raises(ValueError, match="no mean"):
        ConstrainedCovariance(on_mean).fit_moments(Moments(np.eye(2), 10))


def test_huynh_feldt_is_mauchlys_sphericity(rng):
    X = rng.standard_normal((12, 4)) @ rng.standard_normal((4, 4))
    contrasts = np.linalg.qr(np.eye(4) - 1 / 4)[0][:, :3]
    values = np.linalg.eigvalsh(contrasts.T @ np.cov(X.T) @ contrasts)
    result = ConstrainedCovariance("huynh_feldt", method="reml").fit(X).test()
    assert result.statistic == pytest.approx(-11 * np.log(values / values.mean()).sum())
    assert "Mauchly" in result.detail
