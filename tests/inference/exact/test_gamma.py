"""The law of a likelihood ratio with gamma moments."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from skcovcon._inference.exact.gamma import GammaLaw, Residuals, Wilks


def wilks_tail(statistic, parts):
    return GammaLaw.of_wilks(parts).tail(statistic)


@pytest.mark.parametrize("error_dof", [2, 7, 300, 100_000])
@pytest.mark.parametrize("tested", [1, 4, 60])
@pytest.mark.parametrize("tail", [0.9999, 0.6, 0.05, 1e-9, 1e-30])
def test_wilks_matches_the_known_beta_laws(error_dof, tested, tail):
    one = -np.log(stats.beta(error_dof / 2, tested / 2).ppf(tail))
    two = -2 * np.log(stats.beta(error_dof - 1, tested).ppf(tail))
    assert wilks_tail(9 * one, [Wilks(9, 1, error_dof, tested)]) == pytest.approx(
        tail, rel=1e-7, abs=0
    )
    assert wilks_tail(9 * two, [Wilks(9, 2, error_dof, tested)]) == pytest.approx(
        tail, rel=1e-7, abs=0
    )


def test_wilks_in_higher_dimensions_and_for_two_strata(rng):
    error, effect = (rng.standard_normal((40_000, n, 4)) for n in (6, 3))
    logs = (
        np.linalg.slogdet(error.mT @ error + effect.mT @ effect)[1]
        - np.linalg.slogdet(error.mT @ error)[1]
    )
    for tail in (0.5, 0.05):
        assert wilks_tail(np.quantile(logs, 1 - tail), [Wilks(1, 4, 6, 3)]) == pytest.approx(
            tail, rel=0.07
        )
    first, second = stats.beta(4, 0.5), stats.beta(9, 1.5)
    expected = integrate.quad(
        lambda u: first.cdf(np.exp(-0.8) / second.ppf(u) ** 2),
        0,
        1,
        points=[second.cdf(np.exp(-0.4))],
    )[0]
    assert wilks_tail(8, [Wilks(10, 1, 8, 1), Wilks(20, 1, 18, 3)]) == pytest.approx(
        expected, rel=1e-6
    )


def test_the_pet_statistic_is_not_significant():
    assert wilks_tail(24.9966, [Wilks(8, 5, 5, 2)]) == pytest.approx(0.69, abs=0.005)


def law_of(null, alternative):
    return GammaLaw(*(Residuals(*np.array(each, dtype=float).T) for each in (null, alternative)))


@pytest.mark.parametrize("dof", [(1, 1), (3, 40), (0.6, 7.5), (10**7, 10**9)])
@pytest.mark.parametrize("extra", [0, 1])
@pytest.mark.parametrize("statistic", [1e-6, 0.3, 4, 60, 500])
def test_two_variances_match_both_tails_of_their_beta_law(dof, extra, statistic):
    weights = np.add(dof, extra)
    center = np.log(weights[0] / weights[1])

    def excess(logit):
        logs = special.log_expit([logit, -logit]) - special.log_expit([center, -center])
        return -weights @ logs - statistic

    low, high = (optimize.brentq(excess, center, center + each, xtol=1e-15) for each in (-2e3, 2e3))
    a, b = np.divide(dof, 2)
    expected = special.betainc(a, b, special.expit(low))
    expected += special.betainc(b, a, special.expit(-high))
    law = law_of([(weights.sum(), sum(dof))], list(zip(weights, dof, strict=True)))
    if expected and max(-low, high) < 700:  # Beyond that the oracle underflows.
        assert law.tail(statistic) == pytest.approx(expected, rel=1e-4, abs=0)
    else:
        assert 0 <= law.tail(statistic) < 1e-50


def sphericity(n, p):
    return law_of([(n * p, (n - 1) * p)], [(n, n - 1 - i) for i in range(p)])


@pytest.mark.parametrize("p", [2, 30, 300])
def test_with_very_many_rows_the_law_is_chi_square(p):
    df = p * (p + 1) // 2 - 1
    for tail in (0.999, 0.5, 0.01, 1e-100):
        statistic = stats.chi2.isf(tail, df)
        assert sphericity(1e12, p).tail(statistic) == pytest.approx(tail, rel=1e-4, abs=0)
    assert sphericity(1e12, p).tail(1e15) == 0


@pytest.mark.parametrize(("n", "p"), [(3, 2), (5, 4), (40, 3), (101, 100), (1e9, 20)])
def test_draws_follow_the_law(rng, n, p):
    law = sphericity(n, p)
    draws = law.draw(rng, 100_000)
    for tail in (0.99, 0.7, 0.3, 0.05, 0.002):
        error = np.sqrt(tail * (1 - tail) / len(draws))
        assert law.tail(np.quantile(draws, 1 - tail)) == pytest.approx(tail, abs=4 * error)
