import warnings

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import real_data
from equality import assert_equal
from scipy import sparse
from simulated import blobs
from sklearn.metrics import roc_auc_score

import scml_sc
from scml_sc.tl import ingest, scml

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def latent(x, labels):
    obs = pd.DataFrame({"label": pd.Categorical(labels)}).rename(index="c{}".format)
    return anndata.AnnData(obs=obs, obsm={"X_scvi": x.astype(np.float32)})


def embedded(counts):
    reference = scml_sc.pp.recipe_scrna(counts, max_pct_mito=None, copy=True)
    scml(reference)
    return reference


def mapped(query, reference, **options):
    return ingest(query, reference, obs="label", copy=True, **options)


def hits(adata):
    return adata.obs["label_predicted"].astype(str) == adata.obs["label"].astype(str)


def assert_reaches(result, reference, targets):
    def spread(adata, label):
        positions = adata.obsm["X_scml"][adata.obs["label"] == label]
        return np.median(np.linalg.norm(positions - np.median(positions, axis=0), axis=1))

    sizes, right = result.obs["label"].value_counts(), hits(result)
    spreads = [spread(result, label) / spread(reference, label) for label in sizes.index[sizes >= 150]]
    found = (
        right.mean(),
        right.groupby(result.obs["label"], observed=True).mean().mean(),
        np.median(spreads),
        min(spreads),
    )
    np.testing.assert_array_less(targets, found)


def assert_same_results(first, second):
    for column in ("scml_novelty", "label_confidence", "label_predicted"):
        assert_equal(first.obs[column].to_numpy(), second.obs[column].to_numpy())
    assert_equal(first.obsm["X_scml"], second.obsm["X_scml"])


@pytest.fixture(scope="module")
def kang():
    adata = real_data.read("kang")
    adata.obsm.clear()
    return [adata[adata.obs["condition"] == name].copy() for name in ("ctrl", "stim")]


@pytest.fixture(scope="module")
def _simulated():
    """A reference, and a query of two batches that are shifted in opposite ways and of one that is not."""
    x, labels = blobs(1_700, 10, 6, gap=2)
    reference, days = latent(x[:800], labels[:800]), np.repeat([1, -1, 0], 300)
    query = latent(x[800:] + days[:, None] * np.random.default_rng(1).normal(0, 2.5, 10), labels[800:])
    query.obs["day"] = days
    scml(reference, use_rep="X_scvi")
    return reference, query


@pytest.fixture
def simulated(_simulated):
    return [adata.copy() for adata in _simulated]


@pytest.mark.slow
def test_stimulated_cells_are_pointed_out_and_corrected(kang):
    control, stimulated = kang
    reference = embedded(control)
    with pytest.warns(UserWarning, match="shifted.*`correct_batch=True`"):
        ingest(stimulated, reference, copy=True)
    assert_reaches(mapped(stimulated, reference, correct_batch=True), reference, [0.93, 0.85, 0.8, 0.4])
    with pytest.warns(UserWarning, match="not corrected"):
        assert (
            hits(mapped(stimulated[stimulated.obs["label"] == "NK cells"], reference, correct_batch=True)).mean() > 0.8
        )
    myeloid, known = (each[each.obs["label"].str.contains("Monocytes|DC")] for each in (stimulated, reference))
    assert_reaches(mapped(myeloid, known, correct_batch=True), reference, [0.93, 0.85, 0.7, 0.4])


@pytest.mark.slow
def test_the_references_own_batch_keeps_its_spread_and_is_left_in_peace(kang):
    reference, query = embedded(kang[0][::2].copy()), kang[0][1::2].copy()
    result = mapped(query, reference)
    assert_reaches(result, reference, [0.91, 0.79, 0.78, 0.55])
    assert hits(mapped(query, reference, correct_batch=True)).mean() >= hits(result).mean() - 0.01
    for label in query.obs["label"].cat.categories:
        alone = query[query.obs["label"] == label]
        default, corrected = (hits(mapped(alone, reference, correct_batch=each)).mean() for each in (False, True))
        assert corrected >= default - 0.03
    own = mapped(kang[0][::2][reference.obs_names], reference)
    np.testing.assert_allclose(own.obsm["X_scml"], reference.obsm["X_scml"], atol=1e-3)


def test_correction_does_not_hide_a_new_population(kang):
    control, stimulated = kang
    result = mapped(stimulated, embedded(control[control.obs["label"] != "B"].copy()), correct_batch=True)
    assert roc_auc_score(result.obs["label"] == "B", result.obs["scml_novelty"]) >= 0.9


def test_gains_and_offsets_of_markers_are_undone():
    adata = real_data.read("levine")
    reference, query = adata[::4].copy(), adata[1::4].copy()
    scml(reference)
    intact, rng = hits(mapped(query, reference)).mean(), np.random.default_rng(5)
    query.X = (query.X * rng.uniform(0.4, 1.8, query.n_vars) + rng.normal(0, 0.7, query.n_vars)).astype(np.float32)
    with pytest.warns(UserWarning, match="correct_batch"):
        lost = intact - hits(mapped(query, reference)).mean()
    assert lost > 0.05
    assert hits(mapped(query, reference, correct_batch=True)).mean() >= intact - lost / 3


def test_each_batch_is_corrected_as_if_it_came_alone(simulated):
    reference, query = simulated
    before = reference.copy()
    result = mapped(query, reference, correct_batch="day")
    assert_equal(reference, before)
    assert_equal(result.obsm["X_scvi"], query.obsm["X_scvi"])
    assert result.uns["scml_ingest"]["params"]["correct_batch"] == "day"
    assert hits(result).mean() > 0.98
    with pytest.warns(UserWarning, match="correct_batch"):
        assert hits(mapped(query[:300], reference)).mean() < 0.9
    for day in (1, -1, 0):
        rows = query.obs["day"] == day
        assert_same_results(mapped(query[rows], reference, correct_batch=day != 0), result[rows])


@pytest.mark.parametrize("chunks", [(7, 10), (100, 3), ((1, 0, 850, 49), (10,))])
def test_correction_does_not_depend_on_chunks_order_or_threads(simulated, chunks):
    reference, query = simulated
    expected = mapped(query, reference, correct_batch="day")
    query = query[np.random.default_rng(0).permutation(query.n_obs)].copy()
    query.obsm["X_scvi"] = da.from_array(query.obsm["X_scvi"], chunks=chunks)
    assert_same_results(mapped(query, reference, correct_batch="day", n_jobs=1)[expected.obs_names], expected)


def test_a_batch_larger_than_its_sample_streams():
    x, labels = blobs(12_800, 10, 6, gap=2)
    reference, query = latent(x[:800], labels[:800]), latent(x[800:] + 2, labels[800:])
    scml(reference, use_rep="X_scvi")
    expected = mapped(query, reference, correct_batch=True)
    query.obsm["X_scvi"] = da.from_array(query.obsm["X_scvi"], chunks=(1_700, -1))
    assert_same_results(mapped(query, reference, correct_batch=True), expected)
    assert hits(expected).mean() > 0.97


def test_one_type_is_corrected_if_it_can_be_no_other():
    x, labels = blobs(3_000, 30, 6)
    reference, rows = latent(x[:1_500], labels[:1_500]), np.flatnonzero(labels == 2)[250:]
    scml(reference, use_rep="X_scvi")
    intact = mapped(latent(x[rows], labels[rows]), reference)
    result = mapped(latent(x[rows] + 1.5, labels[rows]), reference, correct_batch=True)
    assert_reaches(result, intact, [0.99, 0.99, 0.85, 0.85])


@pytest.mark.parametrize("n_features", [2, 20, 50])
def test_unshifted_clouds_bring_no_warning(n_features):
    x, labels = blobs(2_900, n_features, 2)
    reference, query = latent(x[:2_400], labels[:2_400]), latent(x[2_400:], labels[2_400:])
    scml(reference, use_rep="X_scvi", n_epochs=1, refine_epochs=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for cells in (query, query[::2], query[:25], reference):
            ingest(cells, reference, key_added="k", copy=True)
    assert not [each for each in caught if each.category is UserWarning]


@pytest.mark.parametrize(
    ("option", "n_cells", "error", "message"),
    [
        ("donor", 900, KeyError, "No column 'donor'.*'day'"),
        ("gaps", 900, ValueError, "missing for 300 cell"),
        ("day", 610, ValueError, "at least 20 cells.*too small: '0'"),
        (True, 19, ValueError, "19 cell.*too few"),
        (["day"], 900, TypeError, "True, False or the name"),
    ],
)
def test_unfit_batches_are_refused_and_nothing_is_written(simulated, option, n_cells, error, message):
    reference, query = simulated[0], simulated[1][:n_cells].copy()
    query.obs["gaps"] = query.obs["day"].where(query.obs["day"] != 0)
    before = query.copy()
    with pytest.raises(error, match=message):
        ingest(query, reference, obs="label", correct_batch=option)
    assert_equal(query, before)


def test_a_sparse_space_cannot_be_corrected():
    x = sparse.random(400, 300, density=0.05, format="csr", dtype=np.float32, random_state=0)
    reference, query = (anndata.AnnData(shape=(200, 0), obsm={"X_sets": part}) for part in (x[:200], x[200:]))
    scml(reference, use_rep="X_sets", n_epochs=1, refine_epochs=0)
    with pytest.raises(ValueError, match=r"`correct_batch`.*dense"):
        ingest(query, reference, correct_batch=True)
    assert "X_scml" not in query.obsm
