"""Pedigrees and relationship matrices, as they come from files."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcovcon import LownerOrderedREML, Pedigree
from tests.input.containers import in_polars


def generations(count, size, rng):
    """Rows of id, sire and dam; some parents are unknown, and some are both."""
    ids = np.arange(count * size)
    parents = (ids // size - 1)[:, None] * size + rng.integers(size, size=(len(ids), 2))
    known = (parents >= 0) & (rng.random(parents.shape) < 0.9)
    return pd.DataFrame(np.column_stack([ids + 1, np.where(known, parents + 1, 0)]))


def tabular(table):
    """Henderson's recursion, with a row of zeros for an unknown parent."""
    matrix = np.zeros((len(table) + 1,) * 2)
    for own, sire, dam in table.to_numpy():
        matrix[own, :own] = matrix[:own, own] = (matrix[sire, :own] + matrix[dam, :own]) / 2
        matrix[own, own] = 1 + matrix[sire, dam] / 2
    return matrix[1:, 1:]


@pytest.mark.parametrize(("count", "size"), [(6, 80), (60, 3)])
def test_relationships_and_inbreeding_in_any_row_order(count, size, rng):
    table = generations(count, size, rng)
    pedigree, expected = (
        Pedigree(*table.sample(frac=1, random_state=0).T.to_numpy()),
        tabular(table),
    )
    assert_allclose(pedigree.relationships(table[0]), expected, atol=1e-13)
    assert_allclose(pedigree.relationships([len(table), 50]), expected[[-1, 49]][:, [-1, 49]])
    assert_allclose(pedigree.inbreeding().sort_index(), expected.diagonal() - 1, atol=1e-13)
    assert pickle.loads(pickle.dumps(pedigree)) == pedigree


RNG = np.random.default_rng(1)
TABLE = generations(4, 20, RNG)
MATRIX = pd.DataFrame(tabular(TABLE), TABLE[0].to_numpy(), TABLE[0].to_numpy())
ANIMALS = pd.Series(np.repeat(range(21, 81), 2), name="animal")
Y = pd.Series(
    (np.linalg.cholesky(MATRIX) @ RNG.normal(size=80))[ANIMALS - 1] + RNG.normal(size=120)
)
LOWER = np.tri(80, dtype=bool)


def fit(related, animals=ANIMALS):
    return clone(LownerOrderedREML(relationships={"animal": related})).fit(Y, animals)


def pedigree_of(table):
    return Pedigree(*(table[each] for each in table))


FORMS = {
    "zeros": lambda: pedigree_of(TABLE),
    "floats with gaps": lambda: pedigree_of(TABLE.replace(0, np.nan)),
    "nullable": lambda: pedigree_of(TABLE.astype("Int64").replace(0, pd.NA)),
    "text": lambda: pedigree_of(TABLE.replace(0, np.nan).map(str)),
    "placeholders": lambda: pedigree_of(
        TABLE.map(" {}".format).replace({1: {" 0": "."}, 2: {" 0": ""}})
    ),
    "repeated rows": lambda: pedigree_of(pd.concat([TABLE, TABLE[::3]])),
    "no rows for founders": lambda: pedigree_of(TABLE[20:]),
    "text header": lambda: MATRIX.rename(columns=str).iloc[::-1],
    "lower triangle": lambda: MATRIX.where(LOWER),
    "upper triangle of zeros": lambda: MATRIX.where(LOWER, 0.0),
    "ids in a column": lambda: MATRIX.reset_index(),
    "polars": lambda: in_polars(MATRIX.rename(columns=str)),
}


@pytest.fixture(scope="module")
def expected():
    return fit(MATRIX)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(expected, form):
    model = fit(FORMS[form]())
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_)
    effects = model.random_effects("animal")
    assert_allclose(effects, expected.random_effects("animal").loc[effects.index], atol=1e-7)
    assert len(effects) > 70


@pytest.mark.parametrize("convert", [float, str, "{}.0".format])
def test_the_records_keep_their_own_type_of_id(expected, convert):
    errors = fit(pedigree_of(TABLE), ANIMALS.map(convert)).prediction_errors("animal")
    assert_allclose(errors.loc[convert(80)], expected.prediction_errors("animal").loc[80])


def test_zero_is_a_parent_if_it_is_an_individual():
    assert Pedigree([0, 1], [None, 0], [None, None]).relationships().loc[0, 1] == 0.5
    with pytest.warns(UserWarning, match="'-1' had no row"):
        Pedigree([1, 2], [-1, -1], [-1, 1])


def test_a_singular_matrix_may_be_rounded(rng):
    markers = rng.normal(size=(80, 30))
    matrix = pd.DataFrame(markers @ markers.T / 30, MATRIX.index, MATRIX.index)
    assert np.linalg.eigvalsh(matrix.round(3))[0] < -1e-3
    for rounded in (matrix.round(3), matrix.astype("float32")):
        assert fit(rounded).log_likelihood_ == pytest.approx(fit(matrix).log_likelihood_, abs=0.02)


def test_an_interaction_is_related_by_a_matrix_of_tuples():
    design = pd.DataFrame({"herd": ANIMALS // 10, "number": ANIMALS % 10})
    labels = pd.MultiIndex.from_arrays(divmod(MATRIX.index, 10))
    related = {"herd:number": pd.DataFrame(MATRIX.to_numpy(), labels, labels)}
    model = LownerOrderedREML(["herd:number"], relationships=related).fit(Y, design)
    assert_allclose(
        model.random_effects("herd:number").loc[0, 7], fit(MATRIX).random_effects("animal").loc[7]
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (("abcd", ["c", "a", "b", "c"], [None] * 4), "'a' is its own ancestor.*'c', 'b'"),
        (("ab", [None, "b"], [None, "a"]), "'b' is its own ancestor, as its own parent"),
        (("abcc", [None, None, "a", "b"], [None] * 4), "'c' twice, with different parents"),
        ((["007", "008"], [None, 7], [None, None]), "'7' differs from '007' only by zeros"),
        ((["a", None], [0, 0], [0, 0]), "Row 1 of the pedigree has no id"),
        (([1, 2], [0], [0, 0]), "three columns of one length"),
        (([2**60, 1], [np.nan, 2.0**60], [0, 0]), "cannot hold all its digits"),
    ],
)
def test_bad_pedigrees_are_named(columns, message):
    with pytest.raises(ValueError, match=message):
        Pedigree(*map(list, columns))


@pytest.mark.parametrize(
    ("related", "message"),
    [
        (MATRIX.iloc[:-1, :-1], "level 80, absent from the relationship matrix"),
        (pedigree_of(TABLE[:-2]), "levels 79, 80, absent from the pedigree"),
        (MATRIX.rename(index="{:03}".format, columns="{:03}".format), "'21' differs from '021'"),
        (MATRIX.mask(np.eye(80, k=5, dtype=bool), 0.3), r"not symmetric at \(1, 6\)"),
        (MATRIX - 0.3 * np.eye(80), "not positive semidefinite"),
        (2 - MATRIX, "not positive semidefinite"),
        (MATRIX.mask(np.eye(80, dtype=bool)), r"NaN or inf at \(1, 1\)"),
        (MATRIX.rename(columns={5: 99}), "only one has the id '5'"),
        (MATRIX.rename(index={5: 6}, columns={5: 6}), "id '6' twice"),
        (MATRIX.to_numpy(), "must be a DataFrame"),
        (TABLE, r"must be square.*Pedigree\("),
    ],
)
def test_bad_relationships_are_named(related, message):
    with pytest.raises(ValueError, match=message):
        fit(related)


def test_terms_that_relationships_cannot_tell_apart():
    with pytest.raises(ValueError, match="refers to the term 'sire'"):
        LownerOrderedREML(relationships={"sire": MATRIX}).fit(Y, ANIMALS)
    with pytest.raises(ValueError, match="no two of them are related"):
        LownerOrderedREML(relationships={"f0": MATRIX}).fit(Y[:20], range(1, 21))
    both = {"animal": MATRIX, "1 | animal": 2 * MATRIX}
    with pytest.raises(ValueError, match="same partition"):
        LownerOrderedREML(list(both), relationships=both).fit(Y, ANIMALS)
    with pytest.raises(ValueError, match="'21', '21.0', which spell the same id"):
        fit(MATRIX, ANIMALS.map(str).mask(ANIMALS.index == 0, "21.0"))


@pytest.mark.parametrize(
    ("n", "message"), [(9000, "9,000 related levels"), (3000, "pedigree links")]
)
def test_too_many_relatives_are_refused_before_their_matrix(n, message, rng):
    half_sibs, X = Pedigree(range(1, n + 1), ["sire"] * n, [0] * n), rng.normal(size=(n, 3))
    X[0, 0] = np.nan
    with pytest.raises(ValueError, match=f"{message}.*limit is 8,000"):
        LownerOrderedREML(relationships={"f0": half_sibs}, missing="ml").fit(X, range(1, n + 1))
