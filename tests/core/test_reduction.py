"""The reduction of many rows gives what pandas gives, in less memory than the rows take."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcovcon import ExchangeableGLM
from skcovcon._core.reduction import combine_codes, reduce_cells, reduce_groups, tall_root


@pytest.mark.parametrize("nested", [True, False])
def test_combinations_are_numbered_in_sorted_order(rng, nested):
    fine = 2 * rng.integers(20_000, size=70_000)
    coarse = fine * 7919 % 1000 if nested else rng.integers(1000, size=len(fine))
    codes = np.column_stack([coarse, fine])
    numbers, examples = combine_codes(codes)
    distinct, expected = np.unique(coarse * 10**6 + fine, return_inverse=True)
    assert_array_equal(numbers, expected)
    assert_array_equal(codes[examples] @ [10**6, 1], distinct)


@pytest.mark.parametrize("n", [200, 60_000])
def test_cells_from_columns_with_weights_and_an_offset(rng, n):
    rows, weights = rng.normal(size=(n, 3)).round(3), rng.integers(1, 4, size=n)
    codes = rng.integers(n // 5, size=n)
    rows[:, 2] = codes / 7
    cells = reduce_cells([rows[:, 0] + 1e8, rows[:, 1:]], [codes], weights.astype(float))
    groups = pd.DataFrame(rows.repeat(weights, axis=0)).groupby(codes.repeat(weights))
    assert_allclose(cells.means - [1e8, 0, 0], groups.mean(), atol=1e-7)
    deviations = (groups.obj - groups.transform("mean")).to_numpy()
    assert_allclose(cells.within.T @ cells.within, deviations.T @ deviations, atol=1e-4)
    assert not cells.within[:, 2].any()


def test_many_small_groups_are_reduced_together(rng):
    rows, weights, group = rng.normal(size=(600, 2)), rng.random(600), np.arange(600) % 200
    sample = reduce_groups(rows, group, weights)
    for each in (0, 199):
        own = {"aweights": weights[group == each], "ddof": 0}
        assert_allclose(
            sample.scatter[each] / sample.counts[each], np.cov(rows[group == each].T, **own)
        )


def test_a_clustered_fit_takes_less_memory_than_its_input(rng):
    y = pd.DataFrame(rng.normal(size=(400_000, 3)))
    X = pd.DataFrame(rng.normal(size=(400_000, 2))).assign(id=np.arange(400_000) // 4)
    tracemalloc.start()
    try:
        ExchangeableGLM("id").fit(X, y)
        assert tracemalloc.get_traced_memory()[1] < X.memory_usage().sum() + y.memory_usage().sum()
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("share", [1.0, 1e-7, 0.0])
def test_a_tall_root_keeps_what_little_a_column_adds(rng, share):
    rows = rng.normal(size=(3000, 3))
    rows[:, 2] = rows[:, 0] + share * rows[:, 2]
    assert_allclose(np.abs(tall_root(rows)), np.abs(np.linalg.qr(rows, "r")), 1e-7, 1e-12)
