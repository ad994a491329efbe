"""What the check finds, in pictures whose faults are known."""

import numpy as np
import pandas as pd
import pytest
import real_data
from anndata import AnnData
from scipy.spatial import cKDTree
from simulated import blobs
from sklearn.metrics import roc_auc_score

from scml_sc import SCML, metrics, tl

SHEET = np.random.default_rng(0).uniform(size=(6000, 2)) * [2, 1]


def check(x, y, labels=None, **options):
    adata = AnnData(obsm={"input": x, "X_p": y})
    if labels is not None:
        adata.obs["kind"] = pd.Categorical(labels)
    tl.fidelity(adata, basis="p", use_rep="input", groupby=None if labels is None else "kind", **options)
    record = adata.uns["p_fidelity"]
    return adata.obs["p_fidelity"].to_numpy(), record["false_gaps"], record["false_contacts"]


def sides(findings):
    return [sorted(pair) for pair in zip(findings["group_1"], findings["group_2"], strict=True)]


def discs(labels, seed=0):
    """Each population as a disc of radius 1 on a grid, with its cells in no order at all."""
    rng = np.random.default_rng(seed)
    within = np.sqrt(rng.random(len(labels))) * np.exp(2j * np.pi * rng.random(len(labels)))
    return np.column_stack([within.real + 4 * (labels % 3), within.imag + 4 * (labels // 3)])


@pytest.fixture(scope="module")
def six():
    x, labels = blobs(3000, 20, 6)
    return x, discs(labels), labels


@pytest.mark.parametrize(
    ("n_cells", "n_features", "n_types"), [(300, 10, 3), (3000, 50, 1), (8000, 5, 4), (6000, 30, 20)]
)
def test_nothing_is_found_in_separate_populations_however_they_are_shuffled(n_cells, n_features, n_types):
    x, labels = blobs(n_cells, n_features, n_types, gap=15)
    for y in (SCML().fit_transform(x), discs(labels)):
        scores, gaps, contacts = check(x, y)
        assert (len(gaps), len(contacts)) == (0, 0)
        assert np.mean(scores < 0.5) < 0.01
        assert 0.9 < scores.mean() <= scores.max() <= 1


def test_shuffling_is_punished_where_a_picture_could_have_kept_the_order():
    assert check(SHEET, SHEET)[0].min() > 0.9
    assert np.median(check(SHEET, np.random.default_rng(0).permutation(SHEET))[0]) < 0.3


def test_cells_among_strangers_or_alone_are_doubtful_and_their_hosts_are_not(six):
    x, y, labels = six
    y = y.copy()
    y[:12] = y[1:13]  # each into the next population
    y[12:15] = [[2, 2], [6, 2], [2, -2]]
    scores, gaps, contacts = check(x, y, labels)
    assert scores[:15].max() < 0.5 < 0.75 < scores[15:].min()
    assert (len(gaps), len(contacts)) == (0, 0)


def test_a_gap_is_named_and_placed_on_both_shores():
    torn = SHEET + (SHEET[:, :1] > 0.5) * [0.1, 0]
    _, gaps, contacts = check(SHEET, torn, np.where(SHEET[:, 0] > 0.5, "right", "left"))
    ((right, left, strength, x_right, y_right, x_left, y_left),) = gaps.itertuples(index=False)
    assert list(gaps) == ["group_1", "group_2", "strength", "x_1", "y_1", "x_2", "y_2"]
    assert (right, left, len(contacts)) == ("right", "left", 0)  # the larger island comes first
    assert 0.45 < x_left < 0.5 < 0.6 < x_right < 0.65
    assert abs(y_right - y_left) < 0.05
    assert strength > 1
    assert sides(check(SHEET, torn)[1]) == [[0, 1]]


@pytest.mark.parametrize("n_gaps", [0, 1, 3])
def test_the_gaps_of_a_sheet_are_its_broken_necks(n_gaps):
    torn = SHEET + np.floor(SHEET[:, :1] / 2 * (n_gaps + 1)) * [0.3, 0]
    assert len(check(SHEET, torn)[1]) == metrics.broken_necks(SHEET, torn) == n_gaps


def test_gaps_come_strongest_first(six):
    x, y, labels = six
    y = y.copy()
    y[np.flatnonzero(labels == 1)[:250]] += [8, 0]
    y[np.flatnonzero(labels == 3)[:30]] += [0, 4]
    gaps = check(x, y, labels)[1]
    assert sides(gaps) == [[1, 1], [3, 3]]
    assert gaps["strength"].is_monotonic_decreasing


@pytest.mark.parametrize("distance", [0, 1, 2.02], ids=["over", "half over", "against"])
def test_strangers_that_meet_are_a_false_contact(six, distance):
    x, y, labels = six
    y = y + (labels == 5)[:, None] * [-8 - distance, -4]
    _, gaps, contacts = check(x, y, labels)
    assert (sides(contacts), len(gaps)) == ([[0, 5]], 0)
    for place in contacts[["x_1", "y_1", "x_2", "y_2"]].to_numpy().reshape(2, 2):
        assert max(np.hypot(*place), np.hypot(*(place + np.array([distance, 0])))) < 1.25
    ((first, second),) = sides(check(x, y)[2])
    assert first != second


def test_a_lineage_that_crosses_itself_is_a_false_contact():
    rng = np.random.default_rng(0)
    time = rng.uniform(-1.6, 1.6, 5000)
    loop = np.column_stack([time**2, time**3 - time]) + rng.normal(scale=0.02, size=(5000, 2))  # it meets at (1, 0)
    x = np.column_stack([loop, time]) + rng.normal(scale=0.02, size=(5000, 3))
    _, gaps, contacts = check(x, loop, np.where(time > 0, "late", "early"))
    assert (sides(contacts), len(gaps)) == ([["early", "late"]], 0)
    np.testing.assert_allclose(contacts.loc[0, ["x_1", "y_1"]].astype(float), [1, 0], atol=0.15)


@pytest.mark.parametrize("noise", [0.005, 0.02])
def test_a_picture_that_is_the_data_has_no_fault(noise):
    rng = np.random.default_rng(0)
    time = rng.normal(size=20_000)
    curve = np.column_stack([time, np.sin(2 * time)]) + rng.normal(scale=noise, size=(20_000, 2))
    scores, gaps, contacts = check(curve, curve)
    assert (np.mean(scores < 0.5) < 0.002, len(gaps), len(contacts)) == (True, 0, 0)


def test_the_front_and_back_of_a_cloud_are_no_false_contact():
    cloud = np.random.default_rng(0).normal(size=(10_000, 3))
    assert check(cloud, cloud[:, :2])[2].empty


def test_a_rare_population_is_no_fault_until_it_is_hidden():
    x, labels = blobs(20_000, 20, 4)
    x[:25] = np.random.default_rng(1).normal(30, size=(25, 20))
    labels[:25] = 4
    y = discs(labels)
    y[:25] = y[:25] / 10 + [4, 4]
    scores, gaps, contacts = check(x, y, labels)
    assert (scores[:25].min() > 0.9, len(gaps), len(contacts)) == (True, 0, 0)
    y[:25] -= y[:25].mean(axis=0)
    assert sides(check(x, y, labels)[2]) == [[0, 4]]


def test_very_many_populations_are_told_apart():
    x, labels = blobs(1200 * 20, 8, 1200, gap=40)
    y = np.column_stack([labels % 40, labels // 40]) + np.random.default_rng(0).normal(scale=0.02, size=(len(x), 2))
    y[:1200:2] = y[1:1200:2]
    scores = check(x, y)[0]
    assert scores[:1200:2].max() < 0.5 < np.delete(scores, np.s_[:1200:2]).min()


def test_a_cell_that_repeats_another_is_judged_where_it_lies(six):
    x, y, _ = six
    scores = check(np.vstack([x, x[:2]]), np.vstack([y, y[0], y[2]]))[0]
    assert scores[-1] < 0.1 < 0.9 < min(scores[-2], scores[1])


def test_populations_that_are_drawn_as_single_points_are_sound(six):
    x, _, labels = six
    scores, gaps, contacts = check(x, np.column_stack([labels % 3, labels // 3]))
    assert (scores.min() > 0.9, len(gaps), len(contacts)) == (True, 0, 0)


def test_scale_further_dimensions_and_threads_change_nothing(six):
    x, y, labels = six
    y = y + (labels == 5)[:, None] * [-8, -4]
    scores, _, contacts = check(x, y, labels)
    other, _, others = check(x, np.column_stack([y * 2.0**-30, x[:, 0]]), labels, n_jobs=1)
    np.testing.assert_array_equal(scores, other)
    assert others["strength"].tolist() == contacts["strength"].tolist()


def test_a_far_outlier_and_a_single_dimension_are_no_obstacle():
    torn = SHEET[:, :1] + (SHEET[:, :1] > 1)
    torn[0] = 1e100
    scores, gaps, _ = check(SHEET, torn)
    assert (scores[0] < 0.01, len(gaps), gaps.loc[0, "y_1"]) == (True, 1, 0)


@pytest.mark.parametrize("n_cells", [2, 3, 16, 17])
def test_a_few_cells_get_scores(n_cells):
    scores, gaps, contacts = check(SHEET[:n_cells], SHEET[:n_cells])
    assert (scores.min() > 0.5, len(gaps), len(contacts)) == (True, 0, 0)


@pytest.mark.parametrize("name", ["kang", "levine", "samusik"])
@pytest.mark.slow
def test_errors_planted_in_real_pictures_are_found(name):
    x, labels = real_data.cells(name)
    x = np.arcsinh(x / 5) if x.max() > 100 else x
    y, rng = SCML().fit_transform(x), np.random.default_rng(0)
    frame, names = np.ptp(y, axis=0).max(), np.where(labels < 0, np.nan, labels)
    largest = np.argsort(-np.bincount(labels[labels >= 0]))[:3]

    cells, hosts = rng.choice(np.flatnonzero(labels >= 0), (2, len(x) // 75), replace=False)
    cells, hosts = (rows[labels[cells] != labels[hosts]] for rows in (cells, hosts))
    moved = y.copy()
    moved[cells] = y[hosts]
    assert roc_auc_score(np.isin(np.arange(len(x)), cells), -check(x, moved)[0]) > 0.97

    for label in largest:
        half = (labels == label) & (rng.random(len(x)) < 0.5)
        assert [label, label] in sides(check(x, y + half[:, None] * [1.2 * frame, 0], names)[1])[:3]

    centers = {label: np.median(y[labels == label], axis=0) for label in largest}
    first, second = largest[0], max(largest, key=lambda label: np.linalg.norm(centers[label] - centers[largest[0]]))
    on_first, on_second = (y[labels == n][cKDTree(y[labels == n]).query(centers[n])[1]] for n in (first, second))
    laid = y + (labels == second)[:, None] * (on_first - on_second)
    assert sorted([first, second]) in sides(check(x, laid, names)[2])[:3]
