"""The count of broken necks against its definition, and against pictures whose answer is known."""

import numpy as np
import pytest
from plain_islands import plain_cuts
from scipy import sparse
from simulated import blobs

from scml_sc.metrics import broken_necks

SHEET = np.random.default_rng(0).uniform(size=(4000, 2)) * [1.5, 1]


def torn(n_gaps):
    return SHEET + np.floor(SHEET[:, :1] / 1.5 * (n_gaps + 1)) * [0.2, 0]


@pytest.mark.parametrize("n_gaps", [0, 1, 3])
def test_each_tear_in_a_sheet_counts_once(n_gaps):
    assert broken_necks(SHEET, torn(n_gaps)) == n_gaps


def test_a_gap_that_the_data_have_is_no_fault():
    assert broken_necks(torn(3), torn(3)) == 0
    assert broken_necks(torn(1), torn(3)) == 2


@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_the_definition(seed):
    rng = np.random.default_rng(seed)
    x = blobs(1500, 4, gap=2, seed=seed)[0]
    patches = np.linalg.norm(x[:, None] - x[: 5 + 8 * seed], axis=2).argmin(axis=1)
    y = rng.uniform(size=(patches.max() + 1, 2))[patches] + rng.normal(scale=0.004, size=(len(x), 2))
    assert broken_necks(x, y) == plain_cuts(x, y) > 0


def test_units_outliers_containers_and_further_dimensions_change_nothing():
    x, y = np.vstack([SHEET, [5, 5]]), np.vstack([torn(2), [1e9, 1e9]])
    assert broken_necks(sparse.csr_array(x), np.column_stack([y * 1e-6 - 5, x[:, 0]])) == 2
    assert broken_necks(SHEET, torn(2)[:, :1]) == 2
    assert broken_necks(SHEET, torn(2), max_cells=3000) == 2


def test_a_few_cells_have_no_neck():
    assert broken_necks([[0], [1], [5]], [[0], [9], [5]]) == 0


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [(SHEET[1:], {}, "`X`.*rows.*`Y`"), (SHEET * 0, {}, "identical"), (SHEET, {"max_cells": 1.5}, "`max_cells`")],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        broken_necks(SHEET, y, **options)
