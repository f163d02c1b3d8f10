"""The intervals of `summary`, `variance_ratio` and `correlations`, against textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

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
from skcovcon._inference.intervals import mean_squares
from skcovcon.constraints import Pattern
from tests.studies import coverage as study

ENDS = ["lower", "upper"]
TAILS = np.array([0.975, 0.025])


def chi_square_interval(squares, dof):
    return squares / stats.chi2.ppf(TAILS, dof)


def intraclass_interval(rows):
    (groups, size), ratio = rows.shape, stats.f_oneway(*rows).statistic
    limits = ratio / stats.f.ppf(TAILS, groups - 1, groups * (size - 1))
    return (limits - 1) / (limits + size - 1)


def one_way(rows, **options):
    levels = np.repeat(np.arange(len(rows)), rows.shape[1])
    return LownerOrderedREML(**options).fit(rows.reshape(-1, 1), levels)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("constraint", [None, "diagonal"])
def test_a_variance_and_a_mean_have_their_exact_intervals(rng, method, constraint):
    X = rng.standard_normal((9, 3)) * [1, 1e4, 1e-4] + 5
    table = ConstrainedCovariance(constraint, method=method).fit(X).summary().to_frame()
    for column, values in zip(("x0", "x1", "x2"), X.T, strict=True):
        expected = chi_square_interval(9 * values.var(), 8)
        assert_allclose(table.loc[("covariance", column, column), ENDS], expected, rtol=1e-7)
        expected = stats.t.interval(0.95, 8, values.mean(), stats.sem(values))
        assert_allclose(table.loc[("location", column, ""), ENDS], expected)


def test_pooled_and_centred_variances_are_exact(rng):
    X, y = rng.standard_normal((12, 2)), np.repeat([0, 1, 2], [3, 4, 5])
    squares = sum(len(X[y == g]) * X[y == g].var(axis=0) for g in range(3))
    cases = [
        (MultiGroupCovariance("equal_covariances").fit(X, y), squares[0], 9),
        (MultiGroupCovariance(["equal_covariances", "spherical"]).fit(X, y), squares.sum(), 18),
        (ConstrainedCovariance(assume_centered=True).fit(X), X[:, 0] @ X[:, 0], 12),
        (ConstrainedCovariance().fit_moments(Moments([[2.0]], 12, ddof=3)), 18, 9),
        (
            MultiGroupCovariance(["equal_means", "equal_covariances"]).fit(X, y),
            12 * X[:, 0].var(),
            11,
        ),
    ]
    for model, total, dof in cases:
        expected = chi_square_interval(total, dof)
        assert_allclose(model.summary().parameters[ENDS].iloc[0], expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_ratio_of_two_variances_has_its_f_interval(rng, method):
    X, y = rng.standard_normal((16, 1)), np.repeat([0, 1], [6, 10])
    table = ProportionalCovariance(method).fit(X, y).summary().to_frame().loc["scales"]
    expected = X[6:].var(ddof=1) / X[:6].var(ddof=1) / stats.f.ppf(TAILS, 9, 5)
    assert_allclose(table[ENDS], [[1, 1], expected], rtol=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("seed", "between"), [(2, 2.0), (0, 0.5), (1, 0.0), (4, 0.0)])
def test_every_route_to_an_intraclass_correlation_is_exact(seed, between, method):
    rng = np.random.default_rng(seed)
    rows = between * rng.normal(size=(10, 1)) + rng.normal(size=(10, 3))
    exact, model = intraclass_interval(rows), one_way(rows, method=method)
    assert_allclose(model.variance_ratio("f0", 0.95)[ENDS].iloc[0], exact.clip(0), atol=1e-7)
    assert_allclose(model.variance_ratio("residual", 0.95)[ENDS].iloc[0], 1 - exact.clip(0)[::-1])
    residual = model.summary().parameters.loc["residual: variance", ENDS]
    assert_allclose(residual, chi_square_interval(3 * rows.var(axis=1).sum(), 20), rtol=1e-6)
    clusters = np.repeat(np.arange(10), 3)[:, None]
    free = ExchangeableGLM(0, method=method).fit(clusters, rows.ravel()).summary()
    assert_allclose(free.parameters.loc["intraclass correlation", ENDS], exact, atol=1e-7)


def test_the_correlation_of_compound_symmetry_is_exact(rng):
    X = rng.normal(size=(8, 1)) + rng.normal(size=(8, 4))
    centered = X - X.mean(axis=0)
    limits = (
        centered.mean(axis=1).var() * 3 / centered.var(axis=1).mean() / stats.f.ppf(TAILS, 7, 21)
    )
    parameters = ConstrainedCovariance("compound_symmetry").fit(X).summary().parameters
    assert_allclose(parameters.loc["correlation", ENDS], (limits - 1) / (limits + 3), rtol=1e-6)


def test_a_correlation_excludes_zero_just_when_the_t_test_does():
    critical = stats.t.ppf(0.975, 8) / np.hypot(stats.t.ppf(0.975, 8), np.sqrt(8))
    moments = Moments.from_correlation([[1, critical], [critical, 1]], [1, 30], 10)
    parameters = ConstrainedCovariance().fit_moments(moments).summary().parameters
    assert parameters.loc["correlation", "lower"] == pytest.approx(0, abs=1e-7)


def test_a_component_has_the_interval_of_ting_and_others(rng):
    rows = 1.5 * rng.normal(size=(10, 1)) + rng.normal(size=(10, 4))
    between, within = 4 * rows.mean(axis=1).var(ddof=1), rows.var(axis=1, ddof=1).mean()
    (g1, h1), (g2, h2) = (np.abs(1 - dof / stats.chi2.ppf(TAILS, dof)) for dof in (9, 30))
    high, low = stats.f.ppf(TAILS, 9, 30)
    g12 = ((high - 1) ** 2 - g1**2 * high**2 - h2**2) / high
    h12 = ((1 - low) ** 2 - h1**2 * low**2 - g2**2) / low
    down = np.sqrt((g1 * between) ** 2 + (h2 * within) ** 2 + g12 * between * within)
    up = np.sqrt((h1 * between) ** 2 + (g2 * within) ** 2 + h12 * between * within)
    expected = (between - within + np.array([-down, up])) / 4
    assert_allclose(
        one_way(rows).summary().parameters.loc["f0: variance", ENDS], expected, rtol=1e-6
    )


def test_a_sum_of_mean_squares_has_the_interval_of_graybill_and_wang(rng):
    rows = 1.5 * rng.normal(size=(3, 1)) + rng.normal(size=(3, 20))
    terms = np.array([rows.mean(axis=1).var(ddof=1), 0.95 * rows.var(axis=1, ddof=1).mean()])
    factors = np.array([dof / stats.chi2.ppf(TAILS, dof) - 1 for dof in (2, 57)])
    expected = terms.sum() + [-1, 1] * np.sqrt(terms**2 @ factors**2)
    total = one_way(rows).summary().to_frame().loc["covariance"]
    assert_allclose(total[ENDS].iloc[0], expected, rtol=1e-6)


def test_tiny_entries_of_a_large_matrix_keep_their_width():
    table = (
        ConstrainedCovariance("ar1")
        .fit(datasets.make_stationary(20, n_features=90))
        .summary()
        .to_frame()
    )
    assert (table["upper"] - table["lower"] > 3 * table["standard_error"]).all()


def test_a_variance_on_its_boundary_runs_from_zero(rng):
    rows = rng.normal(size=(10, 4))
    rows -= 0.99 * rows.mean(axis=1, keepdims=True)
    summary = one_way(rows).summary()
    row = summary.to_frame().loc["variance_components", "f0"].iloc[0]
    assert row["estimate"] == row["lower"] == 0 < row["upper"] < rows.var()
    assert any("boundary" in note for note in summary.notes)


def test_the_lambs_heritability_stays_in_its_range(dataset):
    lambs = dataset("lambs_harville")
    design = lambs[["sire", "line", "damage"]].astype("category")
    model = LownerOrderedREML(["sire"], fixed=["line", "damage"]).fit(lambs[["weight"]], design)
    share = model.variance_ratio("sire", confidence_level=0.95).iloc[0]
    assert 0 == share["lower"] < share["estimate"] < share["upper"] < 1


def test_correlations_of_a_component(rng):
    X, design = datasets.make_variance_components()
    model = LownerOrderedREML("nested").fit(X, design)
    table = model.correlations("a")
    delta = model.delta_method(lambda c: c["a"][0, 1] / np.sqrt(c["a"][0, 0] * c["a"][1, 1]))
    assert_allclose(table.iloc[0, :2], [delta.estimate, delta.standard_error], rtol=1e-6)
    assert -1 <= table["lower"].item() < delta.estimate < table["upper"].item() <= 1
    rescaled = LownerOrderedREML("nested").fit(X * [1e-3, -1e5], design).correlations("a")
    assert_allclose(rescaled[ENDS], -table[ENDS[::-1]], rtol=1e-6)

    flat = X - X.groupby(design["a"]).transform("mean")
    with pytest.warns(UserWarning, match="variance is zero"):
        undefined = LownerOrderedREML().fit(flat, design["a"]).correlations("a").iloc[0]
    assert np.isnan(undefined["estimate"])
    assert list(undefined[ENDS]) == [-1, 1]
    with pytest.raises(ValueError, match="single response"):
        LownerOrderedREML().fit(X[["y0"]], design["a"]).correlations("a")


def test_a_violated_order_has_the_free_intervals_widened_to_the_estimate(rng):
    X, y = rng.standard_normal((60, 1)) * np.repeat([4, 1], 30)[:, None], np.repeat([0, 1], 30)
    model = OrderedCovariance().fit(X, y)
    first, second = model.summary().to_frame().loc["covariances"][ENDS].to_numpy()
    assert first[1] == pytest.approx(chi_square_interval(30 * X[:30].var(), 29)[1])
    assert_allclose(
        second, [chi_square_interval(30 * X[30:].var(), 29)[0], model.covariances_[1, 0, 0]]
    )


def test_coefficients_have_the_intervals_of_contrast():
    X, y = datasets.make_exchangeable(8, cluster_size=2)
    summary = ExchangeableGLM("cluster").fit(X, y).summary(0.9)
    expected = ExchangeableGLM("cluster", method="reml").fit(X, y).contrast(confidence_level=0.9)
    pd.testing.assert_frame_equal(summary.coefficients, expected)
    table = summary.to_frame()
    assert_allclose(table.loc[("coef", "y1", "x0"), ENDS], expected.loc[("y1", "x0"), ENDS])
    assert_allclose(
        table.loc[("intercept", "y1", ""), ENDS], expected.loc[("y1", "intercept"), ENDS]
    )


def test_fixed_entries_have_no_width(rng):
    model = ConstrainedCovariance(Pattern([[2.0, 0.5], [0.5, None]])).fit(rng.normal(size=(20, 2)))
    assert_allclose(model.summary().to_frame().loc["covariance"][ENDS][:2], [[2, 2], [0.5, 0.5]])


def test_large_models_agree_with_small_ones_on_a_sample_covariance(monkeypatch):
    model = ConstrainedCovariance().fit(datasets.make_stationary(12, n_features=4))
    expected = model.summary()
    monkeypatch.setattr(mean_squares, "_MOST_WORK", 0)
    found = model.summary()
    assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)
    logs = np.log(
        found.parameters[ENDS][:4].to_numpy() / model.covariance_.diagonal()[:, None] / 12 * 11
    )
    assert_allclose(logs, np.tile([-1.959964, 1.959964], (4, 1)) * np.sqrt(2 / 11))
    z = np.arctanh(found.parameters[4:])
    assert_allclose(z["upper"] - z["estimate"], 1.959964 / np.sqrt(11))


def test_a_fit_with_no_unbiased_counterpart_says_so():
    X, y = datasets.make_proportional([2, 30], scales=(1, 1))
    X[y == 0] *= 10
    summary = OrderedCovariance([(1, 0)]).fit(X, y).summary()
    assert "no small-sample intervals" in " ".join(summary.notes)
    assert "Wald" in summary.notes[-1]
    with pytest.raises(ValueError, match="intervals must be one of"):
        ConstrainedCovariance().fit(X).summary(intervals="exact")


def test_slice_of_the_coverage_study():
    shares = study.coverage(study.DESIGNS["AR(1) variance, 10 x 4"], 40, n_resamples=0)
    assert shares["entries"].mean() > 0.9


def test_dropout_costs_more_where_every_covariance_must_be_estimated(rng):
    # Columns that are exactly uncorrelated, so that the earlier ones say nothing of the last.
    halves = [np.linalg.qr(np.c_[np.ones(12), rng.standard_normal((12, 4))])[0] for _ in "ab"]
    X = np.vstack(halves)[:, 1:]
    X[12:, 3] = np.nan
    free, diagonal = (
        ConstrainedCovariance(each, missing="ml").fit(X).summary().parameters[ENDS]
        for each in (None, "diagonal")
    )
    assert_allclose(diagonal.loc["variance[x3]"], chi_square_interval(1, 11), rtol=1e-5)
    assert_allclose(free.loc["variance[x0]"], chi_square_interval(2, 23), rtol=1e-5)
    spread = free["upper"] / free["lower"] / (diagonal["upper"] / diagonal["lower"])
    assert spread["variance[x3]"] > 1.3
