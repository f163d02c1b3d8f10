"""SAS PROC MIXED's published runs on fev_data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovcon import RepeatedMeasuresGLM
from skcovcon import constraints as c

RUNS = json.loads(Path(__file__).with_name("sas.json").read_text())["runs"]
STRUCTURES = {
    "us": None,
    "ar1": "ar1",
    "arh1": c.AR1(heterogeneous=True),
    "cs": "compound_symmetry",
    "csh": c.CompoundSymmetry(heterogeneous=True),
    "toep": "toeplitz",
    "toeph": c.Toeplitz(heterogeneous=True),
    "ante1": c.Antedependence(),
    "spexp1d": c.AR1(times={"VIS1": 1, "VIS2": 2, "VIS3": 3, "VIS4": 4}),
}
T_COLUMNS = ["estimate", "standard_error", "df"]


def figures(run, table):
    """Yield the name of each published table, with our figures and SAS's."""
    table["SEX"] = pd.Categorical(table["SEX"], ["Male", "Female"])
    options = {key: run[key] for key in ("formula", "method", "by") if key in run}
    model = RepeatedMeasuresGLM(
        STRUCTURES[run["covariance"]], subject="USUBJID", time="AVISIT", missing="ml", **options
    ).fit(table, table["FEV1"])
    df = run["inference"]
    if "deviance" in run:
        yield "deviance", [[-2 * model.log_likelihood_]], [[run["deviance"]]]
    if df == "sandwich":  # SAS leaves out the factor G / (G - 1), and counts df between subjects.
        errors = model.standard_errors(robust=True, X=table, y=table["FEV1"])
        errors = np.append(errors.intercept, errors.coef) * np.sqrt(196 / 197)
        ours = np.column_stack([np.append(model.intercept_, model.coef_), errors])
        yield "coefficients", ours, [each[:2] for each in run["coefficients"].values()]
        return
    tables = {
        "coefficients": lambda: model.contrast(df=df)[T_COLUMNS],
        "type3": lambda: model.anova(df).iloc[:, :3],
        "lsmeans": lambda: flat(model.marginal_means(factors, df=df)),
        "differences": lambda: flat(
            model.marginal_means(factors, {"ARMCD": "PBO"}, df).droplevel(1)
        ),
    }
    factors = [each for each in ("AVISIT", "ARMCD") if each in run["formula"]]
    for key in tables.keys() & run.keys():
        yield key, tables[key]().loc[list(run[key])], list(run[key].values())
    if "treatment" in run:
        yield "treatment", model.contrast({"ARMCD[TRT]": 1}, df)[T_COLUMNS], [run["treatment"]]


def flat(table):
    return table[T_COLUMNS].set_axis(table.index.to_frame().agg(" ".join, axis=1))


@pytest.mark.parametrize("name", RUNS)
def test_published_run(name, dataset):
    """SAS rounds its figures, and stops a little short of the maximum, which moves them further."""
    run, shortfall = RUNS[name], 0.0
    for key, ours, theirs in figures(run, dataset("fev_data")):
        error = np.array(ours, dtype=float) - theirs
        if key == "deviance":
            assert -2e-5 < error.item() < 1e-8
            shortfall = abs(error.item()) ** 0.5
            continue
        rounding = np.array([5e-3, 0, 0.5] if key == "type3" else [5e-5, 5e-5, 0.5])
        if key == "treatment" or "deviance" not in run:  # These have all their digits.
            rounding = np.array([1e-4, 1e-6, 1e-3])
        drift = shortfall * np.array([5, 0, 30] if key == "type3" else [0.5, 0.1, 30])
        assert (np.abs(error) <= (rounding + drift)[: error.shape[1]]).all(), key


def test_ten_visits_against_nlme(dataset):
    table, formula = dataset("bcva_data"), "BCVA_BL + RACE + ARMCD * AVISIT"
    model = RepeatedMeasuresGLM(subject="USUBJID", time="AVISIT", formula=formula, missing="ml")
    model.fit(table, table["BCVA_CHG"])
    assert -2 * model.log_likelihood_ == pytest.approx(32071.02974, abs=2e-5)
    last = model.marginal_means(["ARMCD", "AVISIT"], {"ARMCD": "CTL"}, "satterthwaite").iloc[-1]
    assert_allclose(last[T_COLUMNS[:2]], [3.072256, 0.181482], atol=2e-6)
