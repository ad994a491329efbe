"""Lineages stay in one piece, and populations that are apart stay apart."""

import numpy as np
import pytest
import real_data
from plain_islands import homes, islands, plain_cuts
from sklearn.datasets import make_swiss_roll

from scml_sc import SCML
from scml_sc.metrics import broken_necks

pytestmark = pytest.mark.slow

SEEDS = range(3)


def embed(x, seed=0, **options):
    return SCML(random_state=seed, **options).fit_transform(x)


def largest_share(y, across=64):
    return np.bincount(islands(y, across)).max() / len(y)


@pytest.mark.parametrize(("name", "most"), [("samusik", 1.7), ("retina", 3.5), ("melanoma", 1.7), ("kang", 1)])
def test_real_necks_hold(name, most):
    x = real_data.cells(name)[0]
    assert np.mean([broken_necks(x, embed(x, seed)) for seed in SEEDS]) <= most


def test_levine_keeps_its_b_lineage_whole_and_its_other_types_apart():
    adata = real_data.read("levine")
    labels, pictures = adata.obs["label"].to_numpy(), [embed(adata.X, seed) for seed in SEEDS]
    lineage = ["CD34+CD38+CD123-_HSPCs", "Pro_B_cells", "Pre_B_cells"]
    assert sum(len(homes(y, labels, lineage, across=100)) == 1 for y in pictures) >= 2
    assert [len(homes(y, labels, ["CD4_T_cells", "CD8_T_cells", "Monocytes"])) for y in pictures] == [3, 3, 3]


@pytest.mark.parametrize("options", [{}, {"compactness": 0}, {"compactness": 1}, {"density": 1}, {"sample_size": 3000}])
def test_a_rolled_sheet_is_drawn_as_a_sheet(options):
    x = make_swiss_roll(5000, noise=0.15, random_state=1)[0]
    y = embed(x, **options)
    assert plain_cuts(x, y) <= 1
    assert largest_share(y) > 0.98


def test_a_rolled_sheet_is_whole_in_three_dimensions():
    y = embed(make_swiss_roll(5000, noise=0.15, random_state=1)[0], n_components=3)
    assert largest_share(y, across=48) > 0.98  # on a finer raster the input itself falls apart


def test_a_cycle_with_a_slow_phase_stays_a_closed_loop():
    rng = np.random.default_rng(0)
    phase = np.sort(np.concatenate([rng.uniform(0, 2 * np.pi, 2000), rng.normal(np.pi, 0.5, 2000)]))
    x = np.column_stack([np.sin(phase), np.cos(phase), np.zeros((4000, 18))]) + rng.normal(0, 0.05, (4000, 20))
    y = embed(x)
    for opening in (0, 2000):  # the rest is in one piece wherever the loop is opened
        assert largest_share(np.roll(y, -opening, axis=0)[300:-300]) > 0.99


@pytest.mark.parametrize("doublets", [0, 0.01])
@pytest.mark.parametrize("n_features", [10, 40])
def test_separate_populations_keep_their_islands(doublets, n_features):
    rng = np.random.default_rng(n_features)
    labels = np.repeat(np.arange(5), [3000, 2000, 1500, 500, 50])
    x = 14 * np.eye(5, n_features)[labels] + rng.normal(size=(len(labels), n_features))
    first, second = rng.integers(len(x), size=(2, int(doublets * len(x))))
    shares = rng.uniform(size=(len(first), 1))
    y = embed(np.vstack([x, shares * x[first] + (1 - shares) * x[second]]))
    assert len(homes(y, np.concatenate([labels, np.full(len(first), -1)]), range(5))) == 5
