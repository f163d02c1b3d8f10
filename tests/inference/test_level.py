"""Tests reject a true null as often as they claim to.

Counting rejections would take thousands of refits to tell a level of 20% from 5%. Instead, the
statistics of many data sets are compared with all their null draws together, or p-values that
need no draws with the uniform law.
"""

import numpy as np
import pytest
from scipy import stats

from tests.studies import calibration as study

# Among so many normal samples a few look heavy-tailed, and one design is.
pytestmark = pytest.mark.filterwarnings("ignore:The rows have heavier tails")

N_DATA_SETS, N_DRAWS = 100, 5
# The chance that one of the two checks in `fault` blames a test whose level is right.
FALSE_ALARM = 0.001
# On a boundary, large p-values pile up at 1. They have no bearing on the level.
LARGEST_PVALUE = 0.4
HEAVY_TAILS = "proportionality, two t(5) groups of 200 x 4, default"


def run(design, seed, *, false=False, n_resamples=N_DRAWS):
    rng = np.random.default_rng([seed, false])
    return design(rng, false)(n_resamples=n_resamples, random_state=rng)


def under_the_null(design):
    """Return values from data, and values from the law that the test takes them to have."""
    results = [run(design, seed) for seed in range(N_DATA_SETS)]
    assert not any(each.n_failed for each in results)
    if all(each.calibration in ("bootstrap", "robust") for each in results):
        draws = np.concatenate([each.null_distribution for each in results])
        return [each.statistic for each in results], draws
    pvalues, uniform = [each.pvalue for each in results], np.linspace(0, 1, 2001)
    return -np.minimum(pvalues, LARGEST_PVALUE), -np.minimum(uniform, LARGEST_PVALUE)


def fault(observed, claimed):
    """Say how a sample departs from its claimed law, in the bulk or the upper tail, if it does."""
    n, m = len(observed), len(claimed)
    # Van der Waerden's test. The rounding lets statistics that are zero tie.
    ranks = stats.rankdata(np.round([*observed, *claimed], 6))
    scores = stats.norm.ppf(ranks / (n + m + 1))
    shift = (scores[:n].mean() - scores[n:].mean()) / (scores.std() * np.sqrt(1 / n + 1 / m))
    if 2 * stats.norm.sf(abs(shift)) < FALSE_ALARM:
        return f"shifted by {shift:.1f} standard errors"
    # The critical value is itself estimated, which makes this count beta-binomial.
    n_above = m // 20
    rejected = np.sum(observed > np.sort(claimed)[-n_above])
    if stats.betabinom.sf(rejected - 1, n, n_above, m + 1 - n_above) < FALSE_ALARM:
        return f"rejects {rejected} of {n}"
    return None


@pytest.mark.parametrize("name", [each for each in study.DESIGNS if each != HEAVY_TAILS])
def test_a_true_null_has_the_claimed_law(name):
    assert fault(*under_the_null(study.DESIGNS[name])) is None


def test_the_gaussian_law_is_found_out_on_heavy_tails():
    assert fault(*under_the_null(study.DESIGNS[HEAVY_TAILS]))


@pytest.mark.parametrize("df", [1, 30])
@pytest.mark.parametrize(("level", "least", "most"), [(0.05, 0, 0.02), (0.2, 0.85, 1)])
def test_the_check_tells_a_level_of_twenty_percent_from_five(rng, df, level, least, most):
    inflation = stats.chi2.isf(0.05, df) / stats.chi2.isf(level, df)
    faults = [
        fault(inflation * rng.chisquare(df, N_DATA_SETS), rng.chisquare(df, N_DATA_SETS * N_DRAWS))
        for _ in range(100)
    ]
    assert least <= np.mean([each is not None for each in faults]) <= most


@pytest.mark.parametrize("name", study.DESIGNS)
def test_a_false_null_is_rejected(name):
    design = study.DESIGNS[name]
    results = (run(design, seed, false=True, n_resamples=39) for seed in range(8))
    assert any(each.pvalue <= 0.05 for each in results)


def test_the_default_holds_its_level_where_chi_square_fails():
    outcome = study.rejections(study.dogs, 300)
    assert stats.binomtest(int(outcome["rejected"].sum()), 300, 0.05).pvalue > 0.01
    assert outcome["chi2"].mean() > 0.95
