"""The law of Wilks' lambda."""

import numpy as np
import pytest
from scipy import integrate, stats

from skcovcon._inference.wilks import Wilks, wilks_tail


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
