"""How often the tests reject at the 5% level, under true and false null hypotheses.

Run as ``python -m tests.studies.calibration [data sets per design] [words of a name ...]``.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from sklearn.utils import Bunch

import skcovcon
from skcovcon import constraints as c
from skcovcon import datasets
from skcovcon._inference.calibration import rows_for_chi2
from tests.hypotheses import draw_rows, lags

# With 19 draws, p <= 0.05 has chance exactly 5% if the draws follow the null's law.
RESAMPLES = 19
YEAST, TRIAL = datasets.load_yeast(), datasets.load_bioequivalence()
PUBLISHED = {
    "yeast": (c.Zeros(YEAST.few_zeros), YEAST.moments),
    "trial": (c.EqualBlocks([[0, 1], [2, 3]]), TRIAL.moments),
}
FITTED = {
    name: skcovcon.ConstrainedCovariance(constraint).fit_moments(moments).covariance_
    for name, (constraint, moments) in PUBLISHED.items()
}

# Each design takes a generator, whether the null is false, and perhaps a number of rows
# for the smallest group. It returns the fitted model's test.


def dogs(rng, false, n=8):
    covariances = [scale * 0.7 ** lags(7) for scale in (1, 0.6, 1.3, 0.9)]
    covariances[0] = 0.1 ** lags(7) if false else covariances[0]
    X, y = draw_rows(rng, np.zeros((4, 7)), covariances, n + np.array([1, 2, 0, 1]))
    return skcovcon.ProportionalCovariance().fit(X, y).test


def pet(rng, false):
    X, y = datasets.make_exchangeable(8, cluster_size=2, coef=np.zeros((5, 2)), random_state=rng)
    X = X.groupby("cluster").transform("first").assign(cluster=X["cluster"])
    return skcovcon.ExchangeableGLM("cluster").fit(X, y.add(3 * false * X["x0"], axis=0)).test


def both_ways(rng, false, n=10):
    X, y = datasets.make_exchangeable(
        n, cluster_size=3, coef=[[0.4 * false], [0]], random_state=rng
    )
    return skcovcon.ExchangeableGLM("cluster").fit(X, y).test


def published(name, rng, false, n=None):
    """Draw from the published model; if false, from the sample matrix or with a wider block."""
    constraint, moments = PUBLISHED[name]
    truth = FITTED[name]
    if false:
        truth = (
            moments.covariance
            if name == "yeast"
            else truth * np.outer([1, 1, 1.3, 1.3], [1, 1, 1.3, 1.3])
        )
    n = n or moments.n_samples
    covariance = stats.wishart(n - moments.ddof, truth / (n - moments.ddof)).rvs(random_state=rng)
    return (
        skcovcon.ConstrainedCovariance(constraint)
        .fit_moments(skcovcon.Moments(covariance, n, ddof=moments.ddof))
        .test
    )


def autoregression(rng, false, n=15):
    truth = 0.4 * np.eye(8) + 0.6 if false else 0.6 ** lags(8)
    return (
        skcovcon.ConstrainedCovariance("ar1")
        .fit(draw_rows(rng, np.zeros((1, 8)), [truth], [n])[0])
        .test
    )


def behrens_fisher(rng, false, n=10):
    X, y = draw_rows(rng, [[2.0 * false], [0.0]], [9 * np.eye(1), np.eye(1)], [n, 4 * n])
    return skcovcon.MultiGroupCovariance("equal_means").fit(X, y).test


def zero_component(rng, false, p):
    components = {"a": 0.3 * false * np.ones((p, p)), "residual": np.eye(p)}
    X, y = datasets.make_variance_components(
        components, levels={"a": 15}, n_replicates=4, random_state=rng
    )
    return partial(skcovcon.LownerOrderedREML().fit(X, y).test, "a")


def many_levels(rng, false, levels, p, method="reml"):
    groups = np.repeat(np.arange(levels), np.resize([3, 4, 5], levels))
    X = (
        rng.standard_normal((len(groups), p))
        + 0.4 * false * rng.standard_normal((levels, 1))[groups]
    )
    model = skcovcon.LownerOrderedREML(method=method).fit(X, pd.DataFrame({"a": groups}))
    return partial(model.test, "a")


def crossed(rng, false, a, b, n, other):
    """Test the first of two crossed terms, on `n` of their cells; the second has SD `other`."""
    design = pd.DataFrame(dict(zip("ab", np.divmod(rng.permutation(a * b)[:n], b), strict=True)))
    X = rng.standard_normal((n, 2)) + other * rng.standard_normal((b, 2))[design["b"]]
    X += 0.5 * false * rng.standard_normal((a, 1))[design["a"]]
    return partial(skcovcon.LownerOrderedREML().fit(X, design).test, "a")


def random_slope(rng, false):
    design = pd.DataFrame({"id": np.repeat(np.arange(45), 5), "day": np.tile(np.arange(5.0), 45)})
    intercepts, slopes = rng.standard_normal((2, 45))[:, design["id"]]
    X = (intercepts + 0.3 * false * slopes * design["day"] + rng.standard_normal(225)).to_frame()
    null, larger = (
        skcovcon.LownerOrderedREML([term], fixed=["day"]).fit(X, design)
        for term in ("id", "1 + day | id")
    )
    return partial(null.test, against=larger)


def ordered(rng, false, null):
    scales = (1, 1.5, 2)[:: 1 if null == "equal" else -1] if false else (1, 1, 1)
    X, y = datasets.make_proportional(15, scales=scales, random_state=rng)
    return partial(skcovcon.OrderedCovariance().fit(X, y).test, null)


def heavy_tails(rng, false, robust):
    X, y = draw_rows(
        rng, np.zeros((2, 4)), [0.5 ** lags(4), 2 * (0.2 if false else 0.5) ** lags(4)], [200, 200]
    )
    X /= np.sqrt(rng.chisquare(5, (400, 1)) / 5)
    test = skcovcon.ProportionalCovariance().fit(X, y).test
    return partial(test, calibration="robust", X=X, y=y) if robust else test


def box(rng, false):
    covariances = [(0.0 if false else 0.7) ** lags(4), 0.7 ** lags(4), 0.7 ** lags(4)]
    X, y = draw_rows(rng, np.zeros((3, 4)), covariances, [6, 10, 25])
    return skcovcon.MultiGroupCovariance("equal_covariances").fit(X, y).test


def manova(rng, false):
    X, y = draw_rows(rng, np.eye(3, 4) * 1.2 * false, [0.5 ** lags(4)] * 3, [4, 5, 7])
    pooled = skcovcon.MultiGroupCovariance("equal_covariances").fit(X, y)
    null = skcovcon.MultiGroupCovariance(["equal_covariances", "equal_means"]).fit(X, y)
    return partial(null.test, against=pooled)


def pattern(constraint, truth, n, rng, false, *, wrong=None, larger=None, gaps=0.0, **options):
    """Draw from `truth`; if false, from `wrong` or an autoregression whose variances grow."""
    p = len(truth)
    deviations = np.linspace(1, 2, p)
    wrong = 0.7 ** lags(p) * np.outer(deviations, deviations) if wrong is None else wrong
    X = draw_rows(rng, np.zeros((1, p)), [wrong if false else truth], [n])[0]
    X[rng.random(X.shape) < gaps] = np.nan
    test = skcovcon.ConstrainedCovariance(constraint, **options).fit(X).test
    if larger is None:
        return test
    return partial(test, against=skcovcon.ConstrainedCovariance(larger, **options).fit(X))


def treatment(rng, false):
    """Dress the t test of the last visit's difference as the result of a `test`."""
    X, y = datasets.make_trial(20, effect=1.5 * false, random_state=rng)
    model = skcovcon.RepeatedMeasuresGLM(subject="id", time="week", formula="base + arm * C(week)")
    row = model.fit(X, y).marginal_means(["arm", "week"], {"arm": "control"}).loc["treated", 4]
    result = Bunch(statistic=row.statistic**2, df=1, pvalue=row.pvalue, n_failed=0)
    return lambda **_: Bunch(**result, calibration="Kenward-Roger")


def common_components(rng, false):
    axes = np.linalg.eigh(0.5 ** lags(3))[1]
    covariances = [axes * values @ axes.T for values in ([1, 3, 9], [2, 1, 5])]
    covariances[1] = np.diag([2, 1, 5]) if false else covariances[1]
    X, y = draw_rows(rng, np.zeros((2, 3)), covariances, [15, 20])
    return skcovcon.MultiGroupCovariance(c.CommonPrincipalComponents()).fit(X, y).test


def one_correlation(rng, false, n):
    return skcovcon.ConstrainedCovariance("diagonal").fit(rng.standard_normal((n, 2))).test


DESIGNS = {
    "proportionality, groups of 9, 10, 8, 9 x 7 (dogs)": dogs,
    "slopes, 8 clusters of 2, 5 responses, 2 predictors (PET)": pet,
    "slope that varies both ways, 10 clusters of 3, 2 responses": both_ways,
    "9 zeros, 134 x 8 (yeast)": partial(published, "yeast"),
    "equal blocks, 25 x 4 (bioequivalence)": partial(published, "trial"),
    "AR(1), 15 x 8": autoregression,
    "Behrens-Fisher, 10 at SD 3 against 40 at SD 1": behrens_fisher,
    "Toeplitz, 40 x 4, a tenth missing": partial(
        pattern, "toeplitz", 0.6 ** lags(4), 40, gaps=0.1, missing="ml"
    ),
    "AR(1) with a nugget, 30 x 6": partial(
        pattern, c.AR1(nugget=True), 0.7 ** lags(6) + 0.5 * np.eye(6), 30
    ),
    "one factor, 40 x 5": partial(pattern, c.Factor(1), np.eye(5) + 1, 40),
    "precision zeros on a cycle, 12 x 4": partial(
        pattern, c.PrecisionZeros([(0, 2), (1, 3)]), 0.6 ** lags(4), 12, wrong=np.eye(4) + 3
    ),
    "common principal components, groups of 15 and 20 x 3": common_components,
    "Box's M by ML, groups of 6, 10, 25 x 4": box,
    "MANOVA, groups of 4, 5, 7 x 4": manova,
    "sphericity by REML, 8 x 5": partial(pattern, "spherical", np.eye(5), 8, method="reml"),
    "independence of two sets, a known mean, 10 x 5": partial(
        pattern, c.IndependentBlocks([[0, 1], [2, 3]]), np.eye(5), 10, assume_centered=True
    ),
    "compound symmetry, 18 x 10": partial(pattern, "compound_symmetry", np.eye(10) + 1, 18),
    "Mauchly's test, 10 x 5": partial(pattern, "huynh_feldt", np.eye(5) + 1, 10),
    "antedependence, 10 x 6": partial(
        pattern, "antedependence", 0.6 ** lags(6), 10, wrong=np.eye(6) + 3
    ),
    "three exchangeable pairs, 12 x 6": partial(
        pattern,
        c.BlockExchangeable([[0, 1], [2, 3], [4, 5]]),
        np.kron(np.eye(3) + 1, 0.5 ** lags(2)),
        12,
    ),
    "compound symmetry within circular, 10 x 6": partial(
        pattern, "compound_symmetry", np.eye(6) + 1, 10, larger="circular"
    ),
    "zero component, 15 groups of 4, 1 response": partial(zero_component, p=1),
    "zero component, 15 groups of 4, 3 responses": partial(zero_component, p=3),
    "zero component, 7 x 7 crossed, 42 rows x 2": partial(crossed, a=7, b=7, n=42, other=1),
    "zero component, 44 groups of 3 to 5, 1 response": partial(many_levels, levels=44, p=1),
    "treatment contrast, a trial of 20 subjects with dropout": treatment,
    "order holds, 3 groups of 15 x 3": partial(ordered, null="ordered"),
    "equal against ordered, 3 groups of 15 x 3": partial(ordered, null="equal"),
    "proportionality, two t(5) groups of 200 x 4, default": partial(heavy_tails, robust=False),
    "proportionality, two t(5) groups of 200 x 4, robust": partial(heavy_tails, robust=True),
}
# Designs for the chi-square rule, with their dimension and degrees of freedom.
RULE = {
    "one correlation": (one_correlation, 2, 1),
    "Behrens-Fisher": (behrens_fisher, 1, 1),
    "equal blocks": (partial(published, "trial"), 4, 3),
    "yeast zeros": (partial(published, "yeast"), 8, 9),
    "AR(1)": (autoregression, 8, 34),
    "proportionality": (dogs, 7, 81),
    "slope that varies both ways": (both_ways, 4, 2),
}
# Designs with just enough levels for chi-bar-square.
CHIBAR = {
    "chi-bar: 66 groups of 3 to 5, 3 responses": partial(many_levels, levels=66, p=3),
    "chi-bar: 82 groups of 3 to 5, 1 response, ML": partial(
        many_levels, levels=82, p=1, method="ml"
    ),
    "chi-bar: 48 x 10 crossed, 336 rows x 2, the other term zero": partial(
        crossed, a=48, b=10, n=336, other=0
    ),
    "chi-bar: a random slope, 45 subjects x 5 days": random_slope,
}
# Rows for the warning of heavy tails.
TAILS = {
    "tails: normal, 30 x 3": lambda rng: rng.standard_normal((30, 3)),
    "tails: normal, 300 x 3": lambda rng: rng.standard_normal((300, 3)),
    "tails: multivariate t(5), 300 x 3": lambda rng: stats.multivariate_t(np.zeros(3), df=5).rvs(
        300, rng
    ),
    "tails: independent t(5), 300 x 3": lambda rng: rng.standard_t(5, (300, 3)),
}


def _run(design, seed, false):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* refits failed|The rows have heavier tails")
        rng = np.random.default_rng([seed, false])
        result = design(rng, false)(n_resamples=RESAMPLES, random_state=rng)
    chi2 = stats.chi2.sf(result.statistic, result.df)
    return result.pvalue <= 0.05, chi2 <= 0.05, result.n_failed, result.calibration


def rejections(design, count, false=False, n_jobs=None):
    runs = Parallel(n_jobs)(delayed(_run)(design, seed, false) for seed in range(count))
    return pd.DataFrame(runs, columns=["rejected", "chi2", "failed", "calibration"])


def _at_the_rule(design, dimension, df, statistic, seed):
    test = design(np.random.default_rng(seed), False, rows_for_chi2(dimension, df, statistic))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The rows have heavier tails")
        result = test(statistic=statistic, calibration="chi2")
    assert result.df == df
    return result.pvalue <= 0.05


def _warns_of_tails(draw, seed):
    model = skcovcon.ConstrainedCovariance("spherical").fit(draw(np.random.default_rng(seed)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.test(calibration="chi2")
    return any("heavier tails" in str(each.message) for each in caught)


def _chosen(designs):
    return [each for each in designs.items() if any(x in each[0] for x in sys.argv[2:] or [""])]


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print(
        "| design | calibration | rejects a true null | chi-square would | power | failed refits |"
    )
    print("|---|---|--:|--:|--:|--:|")
    for name, design in _chosen(DESIGNS | CHIBAR):
        null, false = (
            rejections(design, count, n_jobs=-1),
            rejections(design, count // 10, True, -1),
        )
        print(
            f"| {name} | {', '.join(null['calibration'].unique())} | {null['rejected'].mean():.1%} "
            f"| {null['chi2'].mean():.1%} | {false['rejected'].mean():.0%} "
            f"| {null['failed'].sum()} |",
            flush=True,
        )
    print("\n| design | likelihood ratio | score | Wald |\n|---|--:|--:|--:|")
    for name, (design, dimension, df) in _chosen(RULE):
        cells = []
        for statistic in ("lr", "score", "wald"):
            runs = Parallel(-1)(
                delayed(_at_the_rule)(design, dimension, df, statistic, seed)
                for seed in range(count)
            )
            cells.append(f"{np.mean(runs):.1%} at {rows_for_chi2(dimension, df, statistic):,}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print("\n| rows | warned |\n|---|--:|")
    for name, draw in _chosen(TAILS):
        print(f"| {name} | {np.mean([_warns_of_tails(draw, seed) for seed in range(count)]):.2%} |")
