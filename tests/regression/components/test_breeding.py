"""Pedigrees and genomic relationships, against ASReml, sommer and a textbook."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovcon import LownerOrderedREML, Pedigree

ASREML = json.loads(Path(__file__).with_name("asreml.json").read_text())["fits"]


def upper(matrix):
    return matrix[np.triu_indices(len(matrix))]


def omitted_constants(X, design):
    """Return what ASReml leaves out of the restricted log-likelihood: the term in 2 pi."""
    return -(X.count().sum() - X.shape[1] * design) * np.log(2 * np.pi) / 2


@pytest.mark.parametrize("name", ASREML)
def test_the_gryphons_match_asreml(dataset, name):
    case = ASREML[name]
    table = dataset(case["file"]).assign(additive=lambda t: t.animal, individual=lambda t: t.animal)
    terms = [term for term in case["components"] if term != "residual"]
    family = dataset("gryphon_pedigree")
    related = {"additive": Pedigree(family["id"], family["father"], family["mother"])}
    model = LownerOrderedREML(
        terms,
        fixed=case["fixed"],
        relationships=related if "additive" in terms else None,
        missing="ml",
    ).fit(table[case["traits"]], table)
    for term, expected in case["components"].items():
        assert_allclose(upper(model.variance_components_[term]), expected, rtol=3e-5)
    if name == "bwt_sex_animal":  # ASReml's errors are from the average information.
        errors = np.ravel([*model.standard_errors().variance_components.values()])
        assert_allclose(errors, [0.5243571, 0.4161473], rtol=0.05)
        heritability = model.variance_ratio("additive", confidence_level=0.95).iloc[0]
        assert_allclose(heritability, [0.510171, 0.074324, 0.3645, 0.6558], atol=0.015)
    if "log_likelihood" in case:
        constants = omitted_constants(table[case["traits"]], 1 + len(model.coef_names_))
        assert model.log_likelihood_ - constants == pytest.approx(case["log_likelihood"], abs=6e-4)


def test_mrodes_calves():
    """Mrode and Pocrnic (2023), section 17.7."""
    pedigree = Pedigree(range(1, 9), [0, 0, 0, 1, 3, 1, 4, 3], [0, 0, 0, 0, 2, 2, 5, 6])
    design = pd.DataFrame({"animal": range(4, 9), "sex": list("MFFMM")})
    gains = pd.Series([2.6, 0.1, 1.0, 3.0, 1.0])
    model = LownerOrderedREML(fixed="sex", relationships={"animal": pedigree}).fit(gains, design)
    assert_allclose(np.ravel([*model.variance_components_.values()]), [0.5514, 0.4835], atol=5e-5)
    constants = omitted_constants(gains.to_frame(), 2)
    assert model.log_likelihood_ - constants == pytest.approx(-2.1817, abs=5e-5)
    assert model.random_effects("animal").index.tolist() == list(range(1, 9))


def test_a_genomic_fit_matches_sommer(dataset):
    """Version 3.2, on its CPdata, whose one gap in each trait it fills with the median."""
    lines, triangle = dataset("cpdata_pheno"), dataset("cpdata_grm_lower")
    X = lines[["color", "Yield"]]
    model = LownerOrderedREML(relationships={"id": triangle.set_index("id")}, missing="ml")
    model.fit(X.fillna(X.median()), lines["id"])
    errors = model.standard_errors().variance_components
    published = {
        "id": ([0.005116, 0.3544, 649.7], [0.001037, 0.4303, 323.5]),
        "residual": ([0.002738, 0.2151, 4020], [0.0002994, 0.2268, 342.9]),
    }
    for term, (estimates, expected_errors) in published.items():
        assert_allclose(upper(model.variance_components_[term]), estimates, rtol=2e-4)
        assert_allclose(upper(errors[term]), expected_errors, rtol=2e-4)
    # With the gaps left as they are, from a separate dense solver.
    genetic = upper(model.fit(X, lines["id"]).variance_components_["id"])
    assert_allclose(genetic, [0.00512430, 0.345151, 651.203], rtol=1e-5)


def test_a_zero_maternal_covariance_matches_asreml(dataset):
    table, family = dataset("gryphon"), dataset("gryphon_pedigree")
    related = {"animal": Pedigree(family["id"], family["father"], family["mother"])}
    null, larger = (
        LownerOrderedREML(
            ["byear", "mother", "animal"],
            fixed="C(sex)",
            relationships=related,
            constraints=each,
            missing="ml",
            tol=1e-4,
        ).fit(table[["bwt", "tarsus"]], table)
        for each in ({"mother": "diagonal"}, None)
    )
    result = null.test(against=larger)
    assert (result.calibration, result.df) == ("chi2", 1)
    assert result.statistic == pytest.approx(11.59835, abs=2e-4)
