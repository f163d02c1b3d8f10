"""Tests reject a true null as often as they claim to."""

import pytest
from scipy import stats

from tests.studies import calibration as study


@pytest.mark.parametrize("name", study.DESIGNS)
def test_slice_of_the_calibration_study(name):
    null, false = (study.rejections(study.DESIGNS[name], 8, each) for each in (False, True))
    assert null["failed"].sum() == 0
    assert null["rejected"].sum() <= (7 if name.endswith("default") else 2)
    assert false["rejected"].any()


def test_the_default_holds_its_level_where_chi_square_fails():
    outcome = study.rejections(study.dogs, 300)
    assert stats.binomtest(int(outcome["rejected"].sum()), 300, 0.05).pvalue > 0.01
    assert outcome["chi2"].mean() > 0.95
