"""Random slopes, against lme4."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovcon import LownerOrderedREML
from tests.input.containers import in_dask

TERM = "1 + Days | Subject"


def test_sleepstudy(dataset):
    table = dataset("sleepstudy")
    model = LownerOrderedREML([TERM], fixed="Days").fit(table["Reaction"], table)
    assert model.log_likelihood_ == pytest.approx(-871.814136, abs=1e-6)
    assert_allclose(
        model.variance_components_[TERM], [[612.0897, 9.60434], [9.60434, 35.07166]], 1e-5
    )
    assert_allclose(model.covariance_, 612.0897 + 654.9410, 1e-6)
    assert model.ranks_ == {TERM: 2, "residual": 1}
    assert model.n_parameters_ == 6
    assert_allclose(model.standard_errors().coef, 1.545789, 1e-6)
    effects = model.random_effects(TERM)
    assert effects.columns.tolist() == [("intercept", "Reaction"), ("Days", "Reaction")]
    assert_allclose(effects.loc[308], [2.258566, 9.198972], 1e-5)
    assert_allclose(model.predict_responses(table[:2]).ravel(), [253.663670, 273.329928])
    rows = model.summary().to_frame().loc["variance_components"]
    assert_allclose(rows["estimate"], [612.0897, 9.60434, 35.07166, 654.9410], 1e-5)
    assert model.to_frame().loc[(TERM, "Days:Reaction"), "Reaction"] == pytest.approx(9.60434, 1e-5)


def test_an_independent_slope_is_a_term_of_its_own(dataset):
    table, slope = dataset("sleepstudy"), "(0 + Days | Subject)"
    model = LownerOrderedREML(["Subject", slope], fixed="Days").fit(table["Reaction"], table)
    assert model.log_likelihood_ == pytest.approx(-871.8346468, abs=1e-6)
    assert_allclose(model.variance_components_[slope], 35.85820, 1e-5)
    assert_allclose(model.covariance_, 627.5691 + 653.5838, 1e-6)
    assert model.test(slope, n_resamples=19).pvalue <= 0.05


@pytest.fixture(scope="module")
def pupils():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(
        {
            "school": np.repeat(range(12), 30),
            "pupil": np.repeat(range(72), 5),
            "year": np.tile(range(5), 72),
        }
    )
    table["y"] = rng.normal(size=360)
    for name in ("school", "pupil"):
        effects = (rng.normal(size=(72, 2)) @ [[1, 0.3], [0, 0.5]])[table[name]]
        table["y"] += effects[:, 0] + effects[:, 1] * table["year"]
    return table[rng.random(360) < 0.85]


def test_slopes_at_two_levels(pupils):
    model = LownerOrderedREML(["year | school", "year | school:pupil"], fixed="year")
    school, pupil, residual = model.fit(pupils["y"], pupils).variance_components_.values()
    assert model.log_likelihood_ == pytest.approx(-568.03377, abs=1e-5)
    assert_allclose(school, [[0.699506, 0.419849], [0.419849, 0.344241]], 1e-5)
    assert_allclose(pupil, [[0.850239, 0.452070], [0.452070, 0.395965]], 1e-5)
    assert_allclose(residual, 1.093699, 1e-5)


def test_a_continuous_covariate_gives_the_fit_of_merged_cells(rng):
    """Many distinct values keep a cell for each row; in partitions of 400 rows, cells merge."""
    table = pd.DataFrame({"id": rng.integers(100, size=1200), "x": rng.normal(size=1200)})
    table["sex"] = rng.choice(["f", "m"], 1200)
    X = pd.DataFrame(
        rng.normal(size=(1200, 2))
        + rng.normal(size=(100, 2))[table["id"]] * table[["x"]].to_numpy()
    )
    X.iloc[::9, 0] = np.nan
    model = LownerOrderedREML(["0 + x | id"], fixed="x * sex", missing="ml")
    expected = model.fit(X, table).log_likelihood_
    assert model.fit(in_dask(X), in_dask(table)).log_likelihood_ == pytest.approx(expected)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["1 + size | school"], "'size' never varies within a level"),
        (["0 + size | school"], "'size' never varies within a level"),
        (["year + I(2 * year) | school"], r"collinear.*'I\(2 \* year\)'"),
        (["school", "year | school"], "same partition"),
        (["year || school"], "double bar"),
        (["0 | school"], "no effect"),
        (["years | school"], "refers to 'years'"),
        (["year | schools"], "refers to ' ?schools'"),
    ],
)
def test_bad_slopes_are_named(pupils, terms, message):
    with pytest.raises(ValueError, match=message):
        LownerOrderedREML(terms).fit(pupils["y"], pupils.assign(size=pupils["school"] ** 2))
