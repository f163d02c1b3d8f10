"""The constrained solver on hard problems, with gaps and weights, and on its fast paths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from sklearn.exceptions import ConvergenceWarning

from skcovcon import (
    ConstrainedCovariance,
    Moments,
    MultiGroupCovariance,
    ProportionalCovariance,
    datasets,
)
from skcovcon import constraints as c
from skcovcon._core.constrained import asymptotics
from skcovcon._core.constrained.steps import information, metric
from skcovcon._core.constrained.steps.large import LargeIterate
from tests.hypotheses import KINDS, draw_rows, lags
from tests.oracles import group_log_likelihood, normal_log_likelihood, optimality
from tests.studies.solver import solve

pytestmark = pytest.mark.filterwarnings("ignore:The chi-square p-value is unreliable")


def brute_force(loss, starts):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 20_000, "maxfev": 20_000}

    def guarded(x):
        try:
            return loss(x)
        except np.linalg.LinAlgError:
            return 1e12

    runs = [
        optimize.minimize(guarded, each, method="Nelder-Mead", options=options) for each in starts
    ]
    return min(runs, key=lambda run: run.fun)


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_slice_of_the_solver_study(seed):
    outcome = solve(seed, largest=6)
    assert outcome["converged"], outcome
    assert not outcome["wrong"], outcome
    assert not outcome["below_truth"], outcome


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_toeplitz_against_a_generic_optimiser(method):
    X = datasets.make_stationary(15, n_features=4).to_numpy() * [1, 2, 1, 0.7]
    model = ConstrainedCovariance("toeplitz", method=method).fit(X)
    # REML is the likelihood of orthonormal contrasts, up to the design's determinant.
    rows = X - X.mean(axis=0) if method == "ml" else linalg.null_space(np.ones((1, 15))).T @ X
    best = brute_force(
        lambda x: -normal_log_likelihood(rows, np.zeros(4), linalg.toeplitz(x)), [[2, 0, 0, 0]]
    )
    assert_allclose(model.covariance_[0], best.x, atol=1e-6)
    assert model.log_likelihood_ == pytest.approx(-best.fun - (method == "reml") * 2 * np.log(15))


@pytest.mark.parametrize("fixed", [2.0, -2.0, 2e4])
@pytest.mark.parametrize("as_equation", [False, True])
def test_starts_far_from_the_constraint(rng, fixed, as_equation):
    X = rng.normal(scale=0.7, size=(50, 2))
    constraint = (
        c.Equation(lambda m, s: s[0, 1] - fixed)
        if as_equation
        else c.Pattern([[None, fixed], [fixed, None]])
    )
    model = ConstrainedCovariance(constraint).fit(X)
    violation, score, _ = optimality(
        X,
        np.zeros(50, int),
        model.location_[None],
        model.covariance_[None],
        lambda m, s: s[:, 0, 1] - fixed,
    )
    assert violation < 1e-12
    assert score < 1e-6


def test_behrens_fisher_finds_the_highest_peak_in_any_order(rng):
    for counts in ([12, 30, 9], [25, 8, 11], [6, 7, 40]):
        X, y = draw_rows(
            rng, [[0.0], [15.0], [40.0]], np.array([1.0, 4.0, 0.3])[:, None, None], counts
        )
        grid = np.linspace(-2, 42, 44_001)
        profile = sum(
            n * np.log(X[y == g].var() + (X[y == g].mean() - grid) ** 2)
            for g, n in enumerate(counts)
        )
        assert ((profile[1:-1] < profile[2:]) & (profile[1:-1] < profile[:-2])).sum() > 1
        for labels in ([0, 1, 2], [2, 0, 1], [1, 2, 0]):
            model = MultiGroupCovariance("equal_means").fit(X, np.take(labels, y))
            assert model.means_[0, 0] == pytest.approx(grid[profile.argmin()], abs=1e-3)


def test_leaves_a_saddle_point_at_the_start():
    groups = {label: Moments([[1.0]], 20, mean=[mean]) for label, mean in enumerate([-10, 10])}
    assert abs(MultiGroupCovariance("equal_means").fit_moments(groups).means_[0, 0]) > 9


@pytest.mark.parametrize(
    ("constraint", "truth"),
    [
        (c.CompoundSymmetry(), 1.3 * np.eye(4) - 0.3),
        (c.CompoundSymmetry(True), (1.3 * np.eye(4) - 0.3) * np.outer([1, 2, 3, 4], [1, 2, 3, 4])),
        (c.AR1(), (-0.8) ** lags(5)),
        (c.AR1(True), (-0.8) ** lags(3) * np.outer([1, 5, 9], [1, 5, 9])),
    ],
)
def test_reaches_negative_correlations(constraint, truth):
    model = ConstrainedCovariance(constraint).fit_moments(Moments(truth, 30, ddof=0))
    assert_allclose(model.covariance_, truth, rtol=1e-8)


@pytest.mark.parametrize(
    "kind", ["diagonal", "compound_symmetry", "ar1", "ar1_heterogeneous", "toeplitz", "kronecker"]
)
def test_fewer_rows_than_columns(rng, kind):
    case = KINDS[kind](rng, 12)
    X, y = draw_rows(rng, *case.member(5), [9])
    model = ConstrainedCovariance(case.constraints).fit(X)
    assert (
        optimality(X, y, model.location_[None], model.covariance_[None], case.equations)[1] < 1e-7
    )
    with pytest.raises(ValueError, match="unrestricted.*singular.*too few rows"):
        model.test()


def test_a_small_group_borrows_from_the_others():
    X, y = datasets.make_proportional([30, 3], scales=(1, 2), n_features=5)
    general = MultiGroupCovariance("proportional_covariances", method="reml").fit(X, y)
    assert_allclose(
        general.covariances_, ProportionalCovariance().fit(X, y).covariances_, rtol=1e-6
    )
    with pytest.raises(ValueError, match="singular.*group 1"):
        general.test()
    for constraints in (None, "equal_means"):
        with pytest.raises(ValueError, match="no maximum.*too few rows in group 1"):
            MultiGroupCovariance(constraints).fit(X, y)


def test_stopping_early_warns_with_the_gap_and_the_violation(capsys):
    yeast = datasets.load_yeast()
    with pytest.warns(ConvergenceWarning, match=r"gap is \d.*violation is \d"):
        model = ConstrainedCovariance(
            c.Zeros(yeast.many_zeros), max_iter=1, verbose=True
        ).fit_moments(yeast.moments)
    assert (model.converged_, model.n_iter_) == (False, 1)
    assert "optimality gap" in capsys.readouterr().out
    with pytest.raises(ValueError, match="did not converge"):
        model.test()


def with_gaps(rng, X, share=0.25):
    X = np.where(rng.random(X.shape) < share, np.nan, X)
    return np.where(np.isnan(X).all(axis=1, keepdims=True), 0.1, X)


def test_missing_values_against_a_generic_optimiser(rng):
    X = with_gaps(rng, datasets.make_stationary(25, n_features=3).to_numpy())
    model = ConstrainedCovariance("ar1", missing="ml").fit(X)

    def loss(x):
        return -group_log_likelihood(X, np.zeros(25, int), [x[:3]], [x[3] * x[4] ** lags(3)])

    point = np.r_[
        model.location_, model.covariance_[0, 0], model.covariance_[0, 1] / model.covariance_[0, 0]
    ]
    assert model.log_likelihood_ == pytest.approx(-loss(point))
    assert model.score(X) == pytest.approx(-loss(point) / 25)
    assert_allclose(
        optimize.minimize(
            loss,
            [0, 0, 0, 1, 0.3],
            method="L-BFGS-B",
            jac="3-point",
            tol=1e-13,
            bounds=[(None, None)] * 3 + [(0.1, 9), (-0.9, 0.9)],
        ).x,
        point,
        atol=1e-5,
    )

    steps = 1e-4 * np.eye(5)
    hessian = [
        [
            loss(point + a + b) - loss(point + a - b) - loss(point - a + b) + loss(point - a - b)
            for a in steps
        ]
        for b in steps
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-8)))
    errors = model.standard_errors()
    coefficient = model.delta_method(lambda m, s: s[0, 1] / s[0, 0]).standard_error
    assert_allclose([*errors.location, errors.covariance[0, 0], coefficient], expected, rtol=1e-5)


def test_missing_values_in_groups_and_under_an_equation(rng):
    X, y = datasets.make_proportional(2000, scales=(1, 1))
    X = with_gaps(rng, X.to_numpy() - y.to_numpy()[:, None])
    named = MultiGroupCovariance(["equal_means", "equal_covariances"], missing="ml").fit(X, y)
    written = MultiGroupCovariance(
        c.Equation(lambda m, s: [m[0] - m[1], s[0] - s[1]]), missing="ml"
    ).fit(X, y)
    pooled = ConstrainedCovariance(missing="ml").fit(X)
    for model in (named, written):
        assert_allclose(model.covariances_[1], pooled.covariance_, rtol=1e-6)
        assert_allclose(
            model.standard_errors().covariances[1], pooled.standard_errors().covariance, rtol=1e-6
        )
        ratio = model.test(calibration="chi2")
        assert ratio.df == 9
        for statistic in ("wald", "score"):
            assert model.test(statistic, "chi2").statistic == pytest.approx(
                ratio.statistic, rel=0.05
            )


def test_missing_values_that_cannot_be_fitted(rng):
    X = datasets.make_stationary(40, n_features=4)
    X.loc[:19, "t0"] = X.loc[20:, "t1"] = np.nan
    with pytest.raises(ValueError, match="NaN.*'t0', 't1'.*missing='ml'"):
        ConstrainedCovariance().fit(X)
    with pytest.raises(ValueError, match="'t0' and 't1' are never observed"):
        ConstrainedCovariance(missing="ml").fit(X)
    assert ConstrainedCovariance("toeplitz", missing="ml").fit(X).converged_
    with pytest.raises(ValueError, match="Every value of column 't3' is missing"):
        ConstrainedCovariance("toeplitz", missing="ml").fit(X.assign(t3=np.nan))
    X.loc[1:, "t3"] = np.nan
    with pytest.raises(ValueError, match="'t3' has only one value"):
        ConstrainedCovariance("diagonal", missing="ml", method="reml").fit(X)


def test_standard_errors_match_the_spread_of_estimates(rng):
    truth = np.linalg.cholesky(2 * 0.6 ** lags(4))
    models = [
        ConstrainedCovariance("ar1").fit(rng.standard_normal((200, 4)) @ truth.T)
        for _ in range(400)
    ]
    typical = np.mean([each.standard_errors().covariance for each in models[:40]], axis=0)
    assert_allclose(np.std([each.covariance_ for each in models], axis=0), typical, rtol=0.12)


def dense_only(monkeypatch):
    """Make the solver whiten the whole Jacobian, as it does for small problems."""
    monkeypatch.setattr(LargeIterate, "adopt", lambda iterate: iterate)
    monkeypatch.setattr(metric, "_MATRIX_FREE_SIZE", np.inf)
    monkeypatch.setattr(metric, "is_stationary", lambda *_: False)
    monkeypatch.setattr(information, "_WORST_INFLATION", 0)


@pytest.mark.parametrize(
    ("p", "density"), [(48, None), (95, None), (48, 0.05), (95, 0.02), (48, 0.5)]
)
def test_fast_paths_agree_with_the_general_solver(monkeypatch, p, density):
    """Toeplitz by FFT, two sizes of sparse graph, and a dense graph without a matrix."""
    X, zeros = datasets.make_covariance_graph(300, n_features=p, density=density or 0.1)
    constraint = c.Zeros(zeros) if density else "toeplitz"
    fast = ConstrainedCovariance(constraint).fit(X)
    errors = fast.standard_errors().covariance
    dense_only(monkeypatch)
    general = ConstrainedCovariance(constraint).fit(X)
    assert_allclose(fast.covariance_, general.covariance_, atol=1e-7)
    assert_allclose(errors, general.standard_errors().covariance, rtol=1e-6)


def test_constraint_space_agrees_with_parameter_space(monkeypatch):
    model = ConstrainedCovariance(c.Zeros([(0, 5), (2, 3)])).fit(
        datasets.make_stationary(n_features=8)
    )
    expected = model.standard_errors().covariance, model.test("wald", "chi2").statistic
    monkeypatch.setattr(asymptotics, "MAX_ORDER", 4)
    assert_allclose(model.standard_errors().covariance, expected[0], rtol=1e-9)
    assert model.test("wald", "chi2").statistic == pytest.approx(expected[1], rel=1e-9)


def test_independent_variables_may_side_with_different_groups():
    for seed in range(8):
        rng, y = np.random.default_rng(seed), np.repeat([0, 1, 2], 20)
        X = (
            rng.normal(size=(60, 3)) * rng.uniform(0.5, 2, (3, 3))[y]
            + 10 * rng.normal(size=(3, 3))[y]
        )
        separate = sum(
            MultiGroupCovariance("equal_means").fit(column[:, None], y).log_likelihood_
            for column in X.T
        )
        assert MultiGroupCovariance(["equal_means", "diagonal"]).fit(
            X, y
        ).log_likelihood_ == pytest.approx(separate)


def test_an_equation_with_no_slope_at_the_sample_mean(rng):
    X = rng.standard_normal((40, 3)) * [1, 3, 1]
    X -= X.mean(axis=0)
    model = ConstrainedCovariance(c.Equation(lambda m, s: m @ m - 1)).fit(X)
    # The cheapest unit vector is the one along which the rows vary most.
    assert abs(model.location_ @ np.linalg.eigh(X.T @ X)[1][:, -1]) == pytest.approx(1)


def test_real_differences_survive_a_large_offset(rng):
    X = rng.normal([0, 1], size=(50, 2))
    expected = (X[:, 0] - X[:, 1]).std() / np.sqrt(50)
    result = ConstrainedCovariance().fit(X + 1e8).delta_method(lambda m, s: abs(m[0] - m[1]))
    assert result.standard_error == pytest.approx(expected)
    length = ConstrainedCovariance().fit(X + 1e8).delta_method(lambda m, s: np.linalg.norm(m))
    assert length.standard_error == pytest.approx(X.sum(axis=1).std() / np.sqrt(100), rel=1e-4)
    near, far = (
        ConstrainedCovariance(c.Equation(lambda m, s: float(m[0] - m[1]))).fit(X + each)
        for each in (0, 1e8)
    )
    assert_allclose(far.covariance_, near.covariance_, rtol=1e-6)


def test_a_group_of_one_row():
    X, y = datasets.make_proportional([20, 20, 1])
    assert MultiGroupCovariance("equal_covariances", method="reml").fit(X, y).converged_
    for model in (
        MultiGroupCovariance(["equal_means", "spherical"]),
        MultiGroupCovariance("proportional_covariances", method="reml"),
    ):
        with pytest.raises(ValueError, match="too few rows in group 2"):
            model.fit(X, y)


def test_a_column_that_one_group_lacks():
    X, y = datasets.make_proportional()
    X.loc[y == 1, "x2"] = np.nan
    tied = MultiGroupCovariance(["equal_means", "equal_covariances"], missing="ml").fit(X, y)
    assert tied.log_likelihood_ == pytest.approx(
        ConstrainedCovariance(missing="ml").fit(X).log_likelihood_
    )
    with pytest.raises(ValueError, match="'x2' is missing in group 1"):
        MultiGroupCovariance("toeplitz", missing="ml").fit(X, y)
