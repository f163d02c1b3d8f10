"""The papers' examples and other public data, against tests/reference.json."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovcon import (
    ConstrainedCovariance,
    Moments,
    MultiGroupCovariance,
    ProportionalCovariance,
    datasets,
)
from skcovcon import constraints as c

pytestmark = pytest.mark.filterwarnings("ignore:The chi-square p-value is unreliable")

YEAST, TRIAL = datasets.load_yeast(), datasets.load_bioequivalence()
HEIGHTS = datasets.load_height_weight().moments
SINGLE = {
    "height_weight.linear": (HEIGHTS, c.Equation(lambda m, s: s[0, 0] - 0.01 * s[1, 1])),
    "height_weight.nonlinear": (HEIGHTS, c.Equation(lambda m, s: 7 * s[0, 0] ** 2 - s[1, 1])),
    "yeast.s": (YEAST.moments, c.Zeros(YEAST.few_zeros)),
    "yeast.d": (YEAST.moments, c.Zeros(YEAST.many_zeros)),
    "bioequivalence.independent": (TRIAL.moments, c.IndependentBlocks(TRIAL.blocks)),
    "bioequivalence.equal": (TRIAL.moments, c.EqualBlocks(TRIAL.blocks)),
    "bioequivalence.equal_zeros": (
        TRIAL.moments,
        [c.EqualBlocks(TRIAL.blocks), c.Zeros([(0, 3), (1, 2)])],
    ),
    "variance_is_squared_mean": (
        Moments([[4.5, 3.6], [3.6, 7.2]], 10, mean=[2, 3], ddof=0),
        c.Equation(lambda m, s: np.diag(s) - m**2),
    ),
}


def scaled_means(means, covariances):
    return means[1] - np.sqrt(covariances[1, 0, 0] / covariances[0, 0, 0]) * means[0]


PROFILES = ["proportional_covariances", c.ProportionalMeans(offset=True)]
GROUPED = {
    "electricity.equal": ["equal_means", "equal_covariances"],
    "electricity.proportional": "proportional_covariances",
    "electricity.correlation": "equal_correlations",
    "electricity.scaled": ["proportional_covariances", c.Equation(scaled_means)],
    "dogs.table4": "proportional_covariances",
    "dogs.table5": ["proportional_covariances", "equal_means"],
    "dogs.table7": PROFILES,
    "dogs.table8": [*PROFILES, c.ProportionalBlocks([range(6), range(1, 7)])],
}


def check_case(model, case, means, covariances):
    errors = model.standard_errors()
    assert model.converged_
    assert_allclose(getattr(model, f"{means}_"), np.squeeze(case["means"]), rtol=1e-6)
    assert_allclose(getattr(model, f"{covariances}_"), np.squeeze(case["covariances"]), rtol=1e-6)
    assert_allclose(errors[means], np.squeeze(case["mean_se"]), rtol=1e-6)
    # The reference has rounding error of 1e-9 where the standard error is exactly zero.
    assert_allclose(errors[covariances], np.squeeze(case["covariance_se"]), rtol=1e-6, atol=1e-8)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], rel=1e-8)
    for statistic in {"lr", "wald", "score"} & set(case):
        result = model.test(statistic, "chi2")
        assert (result.statistic, result.df) == (
            pytest.approx(case[statistic], rel=1e-6),
            case["df"],
        )


@pytest.mark.parametrize("name", SINGLE)
def test_one_population(reference, name):
    moments, constraints = SINGLE[name]
    assert_allclose(moments.covariance, reference[name]["input"]["covariance"])
    model = ConstrainedCovariance(constraints).fit_moments(moments)
    check_case(model, reference[name], "location", "covariance")


def read_dogs(dataset):
    dogs = dataset("dogs_potassium")
    return dogs.filter(like="min"), dogs["group"]


@pytest.mark.parametrize("name", GROUPED)
def test_groups(reference, dataset, name):
    model = MultiGroupCovariance(GROUPED[name])
    if name.startswith("dogs"):
        model.fit(*read_dogs(dataset))
    else:
        model.fit_moments(datasets.load_electricity().moments)
    check_case(model, reference[name], "means", "covariances")


def test_proportional_by_ml(reference):
    model = ProportionalCovariance("ml").fit_moments(datasets.load_electricity().moments)
    check_case(model, reference["electricity.proportional"], "means", "covariances")


def test_behrens_fisher(reference, dataset):
    case = reference["dogs.behrens_fisher"]
    model = MultiGroupCovariance("equal_means").fit(*read_dogs(dataset))
    result = model.test(calibration="chi2")
    assert_allclose(model.means_[0], case["mean"], rtol=1e-6)
    assert (result.statistic, result.df) == (pytest.approx(case["lr"], rel=1e-6), case["df"])


@pytest.mark.parametrize("study", ["dogs", "turtles", "banknotes"])
@pytest.mark.filterwarnings("ignore:The rows have heavier tails")  # The banknotes do.
def test_federer(reference, dataset, study):
    case = reference[f"{study}.federer"]
    if study == "dogs":
        X, y = read_dogs(dataset)
    else:
        X = dataset(study)
        y = X.pop(X.columns[0])
        X = np.log(X) if study == "turtles" else X
    model = ProportionalCovariance().fit(X, y)
    result = model.test(calibration="chi2")
    assert_allclose(model.scales_, case["scales"], rtol=1e-6)
    assert_allclose(model.covariance_, case["base"], rtol=1e-6)
    assert (result.statistic, result.df) == (pytest.approx(case["lr"], rel=1e-6), case["df"])
    assert result.pvalue == pytest.approx(case["pvalue_chi2"], rel=1e-6, abs=1e-9)

    simulated = model.test(n_resamples=9999)
    assert simulated.calibration == "bootstrap"
    # Both p-values come from 10,000 draws, so their difference has sqrt(2) times the error.
    assert (
        abs(simulated.pvalue - case["pvalue_simulated"]) < 3 * 2**0.5 * simulated.simulation_error
    )


@pytest.mark.parametrize("pattern", ["ar1", "compound_symmetry", "toeplitz"])
@pytest.mark.parametrize("heterogeneous", [False, True])
def test_orthodont(reference, dataset, pattern, heterogeneous):
    kind = {"ar1": c.AR1, "compound_symmetry": c.CompoundSymmetry, "toeplitz": c.Toeplitz}[pattern]
    model = ConstrainedCovariance(kind(heterogeneous)).fit(dataset("orthodont").filter(like="age"))
    expected = reference["orthodont"][pattern + "_heterogeneous" * heterogeneous]
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "constraints"),
    [("gcsemv.missing", None), ("gcsemv.missing_equal_variances", "compound_symmetry")],
)
def test_missing_values(reference, dataset, name, constraints):
    case = reference[name]
    model = ConstrainedCovariance(constraints, missing="ml").fit(
        dataset("gcsemv")[["written", "course"]]
    )
    assert_allclose(model.location_, case["mean"], atol=5e-4)
    assert_allclose(model.covariance_, case["covariance"], atol=5e-4)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=5e-6)
