"""One rule tells covariates from factors, whichever way the predictors are given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovcon import ConstrainedCovariance, ExchangeableGLM, LownerOrderedREML
from tests.input.containers import every_container, in_dask

CLUSTERS = np.repeat(range(12), 3)
CODES = np.tile([0, 1, 2], 12)
Y = pd.Series(np.random.default_rng(1).normal(size=36) + CLUSTERS % 5)


def table_of(values):
    return pd.DataFrame({"id": CLUSTERS, "dose": values})


def by_columns(table):
    return ExchangeableGLM("id").fit(table, Y)


def by_formula(table):
    return ExchangeableGLM("id", formula="dose").fit(table, Y)


def by_list(table):
    return LownerOrderedREML(fixed=["dose"]).fit(Y, table)


def test_a_categorical_of_numbers_is_a_factor():
    rng, t = np.random.default_rng(0), CODES + 1
    y = rng.normal(size=12)[CLUSTERS] + 1.5 * (t == 2) + 0.6 * rng.normal(size=36)
    result = ExchangeableGLM("id").fit(table_of(pd.Categorical(t)), y).test()
    assert result.df == 2
    assert result.pvalue == pytest.approx(5.0382e-07, rel=1e-4)  # R's aov with an Error term.


@every_container
def test_the_reference_is_the_first_level_in_use(container):
    levels = ["unused", "placebo", "low", "high"]
    table = table_of(pd.Categorical.from_codes(CODES + 1, levels, ordered=True))
    if container.__name__ == "in_polars":
        polars = pytest.importorskip("polars")
        table = container(table.astype({"dose": str})).cast({"dose": polars.Enum(levels)})
    else:
        table = container(table)
    for fit in (by_columns, by_formula):
        assert fit(table).coef_names_.tolist() == ["dose[low]", "dose[high]"]


def test_a_list_keeps_the_first_sorted_level():
    table = table_of(pd.Categorical.from_codes(CODES, ["placebo", "low", "high"]))
    assert by_list(table).coef_names_.tolist() == ["dose[low]", "dose[placebo]"]


def test_text_in_arrays_and_lists_is_a_factor():
    rows = [
        [each, "FMX"[code], code**2 + each % 2] for each, code in zip(CLUSTERS, CODES, strict=True)
    ]
    expected = ExchangeableGLM(0).fit(pd.DataFrame(rows), Y)
    assert expected.coef_names_.tolist() == ["x1[M]", "x1[X]", "x2"]
    for X in (rows, np.array(rows, dtype=object), pd.DataFrame(rows).to_records(index=False)):
        assert_allclose(ExchangeableGLM(0).fit(X, Y).predict(X), expected.predict(rows))


@pytest.mark.parametrize(("fit", "width"), [(by_columns, 1), (by_formula, 2), (by_list, 2)])
def test_text_that_spells_numbers_is_ambiguous(fit, width):
    with pytest.warns(UserWarning, match="'dose'.*spells numbers.*to_numeric"):
        assert len(fit(table_of(np.array(["1", " 2.5", "1e1"])[CODES])).coef_names_) == width
    assert len(fit(table_of(pd.Categorical(CODES.astype(str)))).coef_names_) == 2
    assert len(fit(table_of(CODES.astype(object))).coef_names_) == 1


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "2", "#DIV/0!"],
        ["0,5", "1,5", "2,5"],
        ["1 200", "1\xa0500", "900"],
        ["5%", "10%", "20%"],
        ["\N{MINUS SIGN}1", "\N{MINUS SIGN}2", "<0.1"],
        ["$1.50", "$2.50", "n/a"],
    ],
    ids=str,
)
def test_damaged_numbers_never_become_a_factor_in_silence(cells):
    table = table_of(np.array(cells)[CODES])
    with pytest.raises(ValueError, match="'dose' of X holds the text"):
        by_columns(table)
    for fit in (by_formula, by_list):
        with pytest.warns(UserWarning, match="'dose'.*damaged cell"):
            fit(table)


def test_many_values_with_a_unit_are_damaged_numbers():
    assert len(by_columns(table_of([f"{each} mg" for each in CODES])).coef_) == 2
    with pytest.raises(ValueError, match="kg', which is not a number"):
        by_columns(table_of([f"{each % 25} kg" for each in range(36)]))


def test_a_damaged_cell_in_one_partition_is_found():
    table = table_of([*CODES[:-1].astype(str), "?"])
    with pytest.warns(UserWarning, match=r"damaged cell '\?'"):
        LownerOrderedREML(fixed=["dose"]).fit(in_dask(Y), in_dask(table))


def test_objects_that_are_numbers_are_a_covariate_on_dask():
    arrays = pytest.importorskip("dask.array")
    y = arrays.from_array(np.column_stack([CLUSTERS, CODES / 2]).astype(object), 10)
    model = LownerOrderedREML(fixed=[1]).fit(arrays.from_array(Y.to_numpy()[:, None], 10), y)
    assert_allclose(model.coef_, by_list(table_of(CODES / 2)).coef_)


def test_an_underscore_makes_a_label():
    months = np.array(["2020_01", "2020_02", "2020_03"])[CODES]
    assert by_columns(table_of(months)).coef_names_.tolist() == ["dose[2020_02]", "dose[2020_03]"]
    with pytest.raises(ValueError, match="text '2020_01'"):
        ConstrainedCovariance().fit(table_of(months))


def test_what_cannot_be_a_predictor_is_named():
    with pytest.raises(ValueError, match="differs in every row"):
        by_columns(table_of([f"row {each}" for each in range(36)]))
    with pytest.raises(ValueError, match="'dose' of X is not numeric. It holds dates"):
        by_formula(table_of(pd.to_datetime(CODES, unit="D")))
    with pytest.warns(UserWarning, match="only one level"):
        assert by_columns(table_of("same")).coef_.size == 0


def test_later_rows_take_the_fitted_levels():
    table = table_of(np.array(["a", "b", "c"])[CODES])
    model = by_columns(table)
    recoded = table.astype({"dose": pd.CategoricalDtype(["z", "c", "b", "a"])})
    assert_allclose(model.predict(recoded[1:3]), model.intercept_ + model.coef_)
    for method in (
        model.predict,
        lambda X: model.score(X, Y),
        lambda X: by_list(table).score(Y, X),
    ):
        with pytest.raises(ValueError, match="'dose'.*unknown label 'd'"):
            method(table.replace("c", "d"))
