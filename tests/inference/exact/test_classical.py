"""The exact tests of constraints: their p-values, their names, and where they stop."""

import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import load_iris

from skcovcon import ConstrainedCovariance, Moments, MultiGroupCovariance
from skcovcon import constraints as c
from tests.hypotheses import lags

IRIS, SPECIES = load_iris(return_X_y=True)
VERSICOLOR = IRIS[50:100]
EQUAL, MEANS = "equal_covariances", "equal_means"
PAIRS = [[0, 1], [2, 3], [4, 5]]


def equal_differences(mean, covariance):
    variances = np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance
    return np.diff(variances[np.triu_indices(len(mean), 1)])


HUYNH_FELDT = c.Equation(equal_differences)
FLAT = c.Equation(lambda mean, covariance: np.diff(mean))
PARALLEL = c.Equation(lambda means, covariances: np.diff(means[1:] - means[0]))


def run(null, alternative, X, y=None, calibration="auto", n_resamples=999, **options):
    kind = ConstrainedCovariance if y is None else MultiGroupCovariance
    against = None if alternative is None else kind(alternative, **options).fit(X, y)
    return kind(null, **options).fit(X, y).test("lr", calibration, against, n_resamples)


def rows(rng, k, p, sizes=(12, 20, 9)):
    y = np.repeat(np.arange(k), sizes[:k])
    X = rng.standard_normal((len(y), p)) @ (np.eye(p) + 0.3 * rng.standard_normal((p, p)))
    return X + 0.5, y if k > 1 else None


def test_manova_matches_r_far_in_the_tail():
    result = run([EQUAL, MEANS], EQUAL, IRIS, SPECIES)
    assert result.pvalue == pytest.approx(1.36500583259e-112, rel=1e-7, abs=0)
    assert "MANOVA, Wilks' lambda = 0.023439" in repr(result)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_mauchly_matches_r(method):
    """With two dimensions the series in R's mauchly.test is exact, and with three nearly so."""
    for null, X, w, pvalue, tolerance in [
        ("spherical", IRIS[:50, :2], "0.44626", 3.89199747376e-09, 1e-7),
        (HUYNH_FELDT, VERSICOLOR[:, :3], "0.92716", 0.162838706812, 1e-7),
        ("huynh_feldt", VERSICOLOR, "0.50919", 5.43663921992e-06, 2e-3),
    ]:
        result = run(null, None, X, method=method)
        assert result.pvalue == pytest.approx(pvalue, rel=tolerance, abs=0)
        assert "Mauchly" in result.detail
        assert result.detail.endswith(f"W = {w}")


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_equal_covariances_are_the_tests_of_box_and_bartlett(method):
    assert run(EQUAL, None, IRIS, SPECIES, method=method).detail == "Box's M = 146.66"
    result = run(EQUAL, None, IRIS[:, 1:2], SPECIES, method=method)
    assert result.pvalue == pytest.approx(0.351502800416, rel=1e-4)  # R's is an approximation.
    assert result.detail.startswith("Bartlett")
    unequal = run(EQUAL, None, IRIS[9:], SPECIES[9:], method=method)
    assert ("method='reml'" in unequal.detail) == (method == "ml")


def test_textbook_t_and_f_tests(rng):
    X, y = rows(rng, 3, 4)
    first, second, n = X[:, 0], X[:, 2], len(X)
    contrasts = np.diff(X)
    squared = n * contrasts.mean(axis=0) @ np.linalg.solve(np.cov(contrasts.T), contrasts.mean(0))
    precision = np.linalg.inv(np.cov(X[:, :3].T))
    partial = precision[0, 2] / np.sqrt(precision[0, 0] * precision[2, 2])
    hotelling = run(FLAT, None, X)
    assert hotelling.detail.endswith(f"Hotelling's T2 = {squared:.5g}")
    for result, expected in [
        (run(c.Zeros([(0, 2)]), None, X), stats.pearsonr(first, second).pvalue),
        (
            run(c.EqualBlocks([[0], [2]]), None, X),
            stats.pearsonr(first + second, first - second).pvalue,
        ),
        (
            run(c.Equation(lambda mean, _: mean[0] - 0.3), None, X),
            stats.ttest_1samp(first, 0.3).pvalue,
        ),
        (
            run(c.PrecisionZeros([(0, 2)]), None, X[:, :3]),
            stats.t.sf(abs(partial) * ((n - 3) / (1 - partial**2)) ** 0.5, n - 3) * 2,
        ),
        (hotelling, stats.f.sf(squared * (n - 3) / (3 * (n - 1)), 3, n - 3)),
        (
            run([EQUAL, MEANS], EQUAL, X[:, :1], y),
            stats.f_oneway(*(first[y == group] for group in range(3))).pvalue,
        ),
        (run([EQUAL, PARALLEL], EQUAL, X, y), run([EQUAL, MEANS], EQUAL, contrasts, y).pvalue),
    ]:
        assert result.calibration == "exact"
        assert result.pvalue == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_degrees_of_freedom_follow_the_means_that_were_removed(rng, method):
    def pvalue(r, dof):
        return stats.f.sf(r**2 / (1 - r**2) * (dof - 1), 1, dof - 1)

    for ddof, dof in [(0, 9), (1, 9), (3, 7)]:
        moments = Moments([[4, 1.2], [1.2, 1]], 10, ddof=ddof)
        result = ConstrainedCovariance("diagonal", method=method).fit_moments(moments).test()
        assert result.pvalue == pytest.approx(pvalue(0.6, dof), rel=1e-8)
    X = rows(rng, 1, 2)[0]
    cosine = X[:, 0] @ X[:, 1] / np.linalg.norm(X, axis=0).prod()
    known = run("diagonal", None, X, method=method, assume_centered=True)
    assert known.pvalue == pytest.approx(pvalue(cosine, 12), rel=1e-8)
    weights = rng.integers(4, size=12)
    weighted = ConstrainedCovariance("diagonal", method=method).fit(X, sample_weight=weights)
    repeated = stats.pearsonr(*np.repeat(X, weights, axis=0).T)
    assert weighted.test().pvalue == pytest.approx(repeated.pvalue, rel=1e-8)


SAME_VARIANCE = c.Pattern([["a", None, None], [None, "a", None], [None, None, "a"]])
UPPER = np.triu_indices(3, 1)
SPELLINGS = {
    "Bartlett's test of independence": [
        "diagonal",
        c.Banded(0),
        c.Zeros(lags(3) > 0),
        c.IndependentBlocks([[0], [1], [2]]),
        c.LinearPattern([np.diag(each) for each in np.tri(3)]),
        c.Equation(lambda mean, covariance: covariance[UPPER]),
        [c.AR1(heterogeneous=True), c.Banded(0)],
    ],
    "Mauchly": ["spherical", ["diagonal", "toeplitz"], c.LinearPattern([3 * np.eye(3)])],
    "compound symmetry": [
        "compound_symmetry",
        "circular",
        c.BlockExchangeable([[0], [1], [2]]),
        c.Pattern(np.where(lags(3), "b", "a")),
        c.LinearPattern([np.eye(3), np.ones((3, 3))]),
        [c.CompoundSymmetry(heterogeneous=True), SAME_VARIANCE],
        [SAME_VARIANCE, c.Equation(lambda mean, covariance: np.diff(covariance[UPPER]))],
    ],
    "independence of sets": [
        c.Banded(1),
        c.IndependentBlocks([[0], [2]]),
        c.Equation(lambda mean, s: s[0, 2] / np.sqrt(s[0, 0] * s[2, 2])),
        c.Equation(lambda mean, s: float(s[0, 2] / s[0, 0])),
    ],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_spelling_does_not_matter(rng, name):
    X = rows(rng, 1, 3)[0] + 1e4
    X *= [1e-4, 1, 1e3] if name == "independence of sets" else 1e-5
    results = [run(each, None, X) for each in SPELLINGS[name]]
    for result in results:
        assert name in result.detail
        assert result.pvalue == pytest.approx(results[0].pvalue, rel=1e-6)


def test_curved_structures_that_are_linear_at_their_size(rng):
    X, y = rows(rng, 3, 2)
    assert run("ar1", None, X).detail == run("compound_symmetry", None, X).detail
    proportional = run(EQUAL, "proportional_covariances", X[:, :1], y)
    assert proportional.pvalue == pytest.approx(run(EQUAL, None, X[:, :1], y).pvalue)
    both = run(["spherical", "proportional_covariances"], None, X, y)
    assert both.pvalue == pytest.approx(run("spherical", None, X, y).pvalue)


def hermitian():
    """Real matrices that stand for complex ones of order three."""
    units = [np.outer(*np.eye(3)[[i, j]]) for i in range(3) for j in range(i + 1)]
    real = [np.kron(each + each.T, np.eye(2)) for each in units]
    return c.LinearPattern(real + [np.kron(each - each.T, [[0, 1], [-1, 0]]) for each in units])


# The null, the alternative, the numbers of groups and variables, and words of the name.
EXACT = {
    "circular": ("circular", None, 1, 6, "Olkin and Press"),
    "exchangeable": (c.BlockExchangeable(PAIRS), None, 1, 6, "Votaw"),
    "three sets": (c.IndependentBlocks([[0], [1, 2], [3, 4]]), None, 1, 5, "independence"),
    "symmetry in a circle": ("compound_symmetry", "circular", 1, 6, "determinants"),
    "symmetry in Huynh-Feldt": ("compound_symmetry", "huynh_feldt", 1, 4, "determinants"),
    "some exchangeable": (c.BlockExchangeable([[0], [2], [3]]), None, 1, 5, "determinants"),
    "a second zero": (c.Zeros([(0, 1), (0, 2)]), c.Zeros([(0, 1)]), 1, 4, "determinants"),
    "complex": (hermitian(), None, 1, 6, "determinants"),
    "random walk": (c.Pattern([list("aaa"), list("abb"), list("abc")]), None, 1, 3, "determinants"),
    "symmetry and means": ([FLAT, "compound_symmetry"], None, 1, 3, "determinants"),
    "antedependence": ("antedependence", None, 1, 5, "chordal"),
    "two graphs": (
        c.PrecisionZeros([(0, 1), (0, 3), (2, 3)]),
        c.PrecisionZeros([(0, 3)]),
        2,
        4,
        "chordal",
    ),
    "independence in a chain": ("diagonal", "antedependence", 1, 4, "chordal"),
    "one chain for all": ([EQUAL, "antedependence"], "antedependence", 2, 3, "chordal"),
    "Box": (EQUAL, None, 3, 3, "Box"),
    "one distribution": ([EQUAL, MEANS], None, 3, 2, "one distribution"),
    "levels": ([EQUAL, MEANS], [EQUAL, PARALLEL], 3, 3, "MANOVA"),
    "equal spheres": ([EQUAL, "spherical"], "spherical", 3, 2, "each group"),
    "pooled symmetry": ([EQUAL, "compound_symmetry"], EQUAL, 3, 3, "compound symmetry"),
    "one variance": (c.Equation(lambda _, s: s[0, 0, 0] - s[1, 0, 0]), None, 2, 2, "each group"),
}


@pytest.mark.filterwarnings("ignore:1 of 300 refits failed")  # A draw may be singular.
@pytest.mark.parametrize("name", EXACT)
def test_the_law_is_that_of_refitted_draws(rng, name):
    """The groups are as small as can be, where the law depends most on its degrees of freedom."""
    null, alternative, k, p, words = EXACT[name]
    spare = 3 if "Huynh" in name else 1  # Its nearly singular draws are slow to refit.
    X, y = rows(rng, k, p, sizes=(p + spare, 3 * p, p + 2))
    exact = run(null, alternative, X, y, n_resamples=20_000)
    assert exact.calibration == "exact"
    assert words in exact.detail
    refits = run(null, alternative, X, y, "bootstrap", 300).null_distribution
    assert stats.ks_2samp(exact.null_distribution, np.nan_to_num(refits, nan=np.inf)).pvalue > 0.002


NOT_EXACT = {
    "Toeplitz": ("toeplitz", None, 1, 3),
    "a chain of four": (c.Banded(1), None, 1, 4),
    "equal blocks": (c.EqualBlocks(PAIRS[:2]), None, 1, 4),
    "a cycle of four": (c.PrecisionZeros([(0, 2), (1, 3)]), None, 1, 4),
    "AR(1) in a chain": ("ar1", "antedependence", 1, 4),
    "a chain with equal means": ([MEANS, "antedependence"], None, 2, 3),
    "a chain with a zero": (["antedependence", c.Zeros([(0, 3)])], None, 1, 4),
    "AR(1)": ("ar1", None, 1, 3),
    "Kronecker": (c.Kronecker((2, 2)), None, 1, 4),
    "within AR(1)": ("spherical", "ar1", 1, 4),
    "within a band": ("diagonal", c.Banded(1), 1, 4),
    "a fixed covariance": (c.Pattern([[None, 0.1], [0.1, None]]), None, 1, 2),
    "either of two zeros": (c.Equation(lambda _, s: s[0, 1] * s[0, 2]), None, 1, 3),
    "a correlation": (
        c.Equation(lambda _, s: s[0, 1] - (s[0, 0] * s[1, 1]) ** 0.5 / 2),
        None,
        1,
        2,
    ),
    "mean and variance": (c.Equation(lambda mean, s: mean[0] - s[0, 0]), None, 1, 2),
    "one mean, two variances": ([FLAT, "diagonal"], None, 1, 2),
    "Behrens-Fisher": (MEANS, None, 2, 2),
    "within Behrens-Fisher": ([EQUAL, MEANS], MEANS, 2, 2),
    "proportional": ("proportional_covariances", None, 2, 2),
    "within proportional": (EQUAL, "proportional_covariances", 2, 2),
    "proportional means": ([EQUAL, "proportional_means"], EQUAL, 3, 3),
}


@pytest.mark.parametrize("name", NOT_EXACT)
def test_no_law_is_claimed_where_there_is_none(rng, name):
    null, alternative, k, p = NOT_EXACT[name]
    with pytest.raises(ValueError, match="no exact test"):
        run(null, alternative, *rows(rng, k, p), "exact")


def test_gaps_and_other_statistics_have_no_exact_law(rng):
    X = rows(rng, 1, 3)[0]
    with pytest.raises(ValueError, match="only statistic='lr'"):
        ConstrainedCovariance("diagonal").fit(X).test("score", "exact")
    X[0, 0] = np.nan
    with pytest.raises(ValueError, match="missing values"):
        run("diagonal", None, X, None, "exact", missing="ml")


def test_many_variables_and_many_groups(rng):
    X = rng.standard_normal((600, 120))
    for null in ("diagonal", "circular", c.BlockExchangeable(np.arange(120).reshape(4, 30))):
        model = ConstrainedCovariance(null).fit(X)
        assert model.n_iter_ == 1
        assert 0.001 < model.test(calibration="exact").pvalue < 0.999
    assert 0.001 < run("spherical", None, X[:, :2], np.arange(600) % 150, "exact").pvalue < 0.999


def test_an_exact_result_has_seeded_draws():
    model = ConstrainedCovariance("spherical").fit(VERSICOLOR)
    first, second, other = (model.test(n_resamples=50, random_state=seed) for seed in (1, 1, 2))
    assert first.null_distribution.shape == (first.n_resamples,) == (50,)
    assert (first.null_distribution == second.null_distribution).all()
    assert (first.null_distribution != other.null_distribution).all()
    assert (first.pvalue, first.simulation_error) == (other.pvalue, 0)
    assert "draws" not in repr(first)


def test_a_pvalue_that_is_only_a_bound_says_so():
    resampled = run("spherical", None, VERSICOLOR, calibration="bootstrap", n_resamples=99)
    assert resampled.pvalue == 0.01
    assert "p <= 0.01 (no draw" in repr(resampled)
    overwhelming = ConstrainedCovariance("diagonal").fit_moments(Moments(np.eye(2) + 1, 10**5))
    assert "p < 1e-300" in repr(overwhelming.test())
