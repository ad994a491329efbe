import warnings
from contextlib import nullcontext

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from equality import assert_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from simulated import blobs
from sklearn.metrics import roc_auc_score

import scml_sc
from scml_sc.tl import ingest, scml

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MARKERS = ["Time", "CD3", "CD4", "CD8", "CD19", "CD45"]


def labelled(labels, x=None, names=None, **slots):
    obs = pd.DataFrame({"kind": pd.Categorical(np.array(list("abcd"))[labels])}).rename(index="c{}".format)
    return anndata.AnnData(x, obs=obs, var=None if names is None else pd.DataFrame(index=names), **slots)


def split(adata):
    return adata[:-100].copy(), adata[-100:].copy()


@pytest.fixture
def latent():
    x, labels = blobs(500, gap=1.5)
    reference, query = split(labelled(labels, obsm={"X_scvi": x}))
    scml(reference, use_rep="X_scvi")
    return reference, query


@pytest.fixture(scope="module")
def _counts():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 4
    x = sparse.csr_matrix(rng.poisson(rng.lognormal(0, 1, (4, 400))[labels]).astype(np.float32))
    raw, query = split(labelled(labels, x, [f"G{i}" for i in range(400)]))
    reference = scml_sc.pp.recipe_scrna(raw, n_top_genes=200, n_pcs=12, qc=False, copy=True)
    scml(reference, n_pcs=8)
    return reference, query, raw


@pytest.fixture
def counts(_counts):
    return [adata.copy() for adata in _counts]


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 4
    return labelled(labels, rng.lognormal(rng.uniform(1, 6, (4, 6))[labels], 0.3).astype(np.float32), MARKERS)


def mapped(query, reference, **options):
    return ingest(query, reference, **{"obs": "kind", "copy": True} | options)


def assert_same_mapping(first, second):
    np.testing.assert_allclose(first.obsm["X_scml"], second.obsm["X_scml"], atol=1e-4, rtol=0)
    assert first.obs["kind_predicted"].tolist() == second.obs["kind_predicted"].tolist()
    for column in ("scml_novelty", "kind_confidence"):
        np.testing.assert_allclose(first.obs[column], second.obs[column], atol=1e-4)


def accuracy(adata):
    return (adata.obs["kind_predicted"].astype(str) == adata.obs["kind"].astype(str)).mean()


def plain_votes(query, reference, kinds, metric="euclidean"):
    """Return each label's share of the weight, for each query."""
    votes = []
    for squares in cdist(query, reference, metric) ** 2:
        nearest = np.argsort(squares)[:15]
        squares, usual = squares[nearest], (cdist(*[reference[nearest]] * 2, metric) ** 2).sum(axis=1) / 14
        excess = squares - usual - (squares - usual).min()
        inside = np.clip((2 - squares.sum() / usual.sum()) / (2 - 1.3), 0, 1)
        weights = np.exp(-inside * excess / (0.7 * excess.mean())) / squares
        votes.append(np.bincount(kinds[nearest], weights, 4) / weights.sum())
    return np.transpose(votes)


def test_labels_and_novelty_follow_their_definitions(latent):
    reference, query = latent
    before, own_labels = reference.copy(), query.obs["kind"].copy()
    assert ingest(query, reference, obs="kind") is None
    assert_equal(reference, before)
    pd.testing.assert_series_equal(query.obs["kind"], own_labels)

    x = reference.obsm["X_scvi"]
    distances = cdist(query.obsm["X_scvi"], x)
    nearest = np.argsort(distances, axis=1)[:, :15]
    distances = np.take_along_axis(distances, nearest, axis=1)
    votes = plain_votes(query.obsm["X_scvi"], x, reference.obs["kind"].cat.codes.to_numpy())
    np.testing.assert_array_equal(query.obs["kind_predicted"].cat.codes, votes.argmax(axis=0))
    np.testing.assert_allclose(query.obs["kind_confidence"], votes.max(axis=0), rtol=1e-4)
    assert query.obs["kind_confidence"].min() < 0.9
    spacing = np.sort(cdist(x, x), axis=1)[:, 1:11].mean(axis=1)
    novelty = distances[:, :10].mean(axis=1) / spacing[nearest[:, :10]].mean(axis=1)
    np.testing.assert_allclose(query.obs["scml_novelty"], novelty, rtol=1e-4)
    np.testing.assert_array_equal(query.obsm["X_scml"], scml_sc.SCML().fit(x).transform(query.obsm["X_scvi"]))


@pytest.mark.parametrize(("name", "left_out"), [("levine", "pDCs"), ("kang", "B")])
def test_novelty_finds_a_population_that_the_reference_lacks(name, left_out):
    adata = real_data.read(name)
    x = adata.obsm["X_pca"] if "X_pca" in adata.obsm else np.arcsinh(adata.X / adata.uns["cofactor"])
    adata = anndata.AnnData(obs=adata.obs, obsm={"X_cells": x})
    held, is_new = np.arange(adata.n_obs) % 5 == 0, (adata.obs["label"] == left_out).to_numpy()
    reference, query = adata[~held & ~is_new].copy(), adata[held].copy()
    scml(reference, use_rep="X_cells", n_epochs=1, refine_epochs=0)  # the picture plays no part in novelty
    ingest(query, reference)
    assert roc_auc_score(is_new[held], query.obs["scml_novelty"]) >= 0.9


def test_counts_map_alike_in_any_company(counts):
    reference, query, raw = counts
    together = mapped(query, reference)
    assert accuracy(together) == 1
    assert_equal(together.X, query.X)
    for rows in ([7], slice(None, None, -1), (query.obs["kind"] == "b").to_numpy()):
        assert_same_mapping(mapped(query[rows], reference), together[rows])
    for own in (raw, reference):
        np.testing.assert_allclose(mapped(own, reference).obsm["X_scml"], reference.obsm["X_scml"], atol=1e-4, rtol=0)


def test_genes_are_matched_by_name(counts):
    reference, query, _ = counts
    shuffled = query[:, np.random.default_rng(0).permutation(400)]
    assert_same_mapping(mapped(shuffled, reference), mapped(query, reference))
    with pytest.warns(UserWarning, match="20 of .*400"):
        assert accuracy(mapped(shuffled[:, 20:], reference)) == 1
    query.var["mine"], query.var_names = query.var_names, [f"ENSG{i}" for i in range(400)]
    with pytest.raises(ValueError, match=r"only 0 of .*gene_symbols='mine'"):
        ingest(query, reference)


def test_a_query_with_pcs_of_its_own_is_mapped_from_its_counts(counts):
    reference, query, _ = counts
    processed = scml_sc.pp.recipe_scrna(query, n_top_genes=100, n_pcs=12, qc=False, copy=True)
    result = mapped(processed, reference)
    assert_same_mapping(result, mapped(query, reference))
    np.testing.assert_array_equal(result.obsm["X_pca"], processed.obsm["X_pca"])
    sc.pp.log1p(query)
    with pytest.raises(ValueError, match=r"`adata.X`.*transformed"):
        ingest(query, reference)


@pytest.mark.parametrize("recorded", [True, False])
def test_separate_pcas_are_not_taken_for_a_shared_space(recorded):
    x, labels = blobs(400, 20)
    whole = labelled(labels, x)
    reference, query = split(whole)
    for adata in (whole, reference, query):
        sc.pp.pca(adata, n_comps=5)
        if not recorded:
            del adata.uns["pca"]
    scml(reference)
    key = "X_pca" if "X_pca" in query.obsm else "pca"
    with pytest.raises(ValueError, match="a PCA of its own"):
        ingest(query[:, :0].copy(), reference)
    with nullcontext() if recorded else pytest.warns(UserWarning, match="shrinkage"):
        assert_same_mapping(mapped(query, reference), mapped(split(labelled(labels, x))[1], reference))
    with warnings.catch_warnings(action="ignore"):
        ingest(query, reference, use_rep=key)
        ingest(reference.copy(), reference)
    reference, query = split(whole)
    scml(reference)
    assert accuracy(mapped(query, reference)) == 1


@pytest.mark.parametrize("layer", [None, "arcsinh"])
def test_intensities_get_the_references_markers_and_cofactors(panel, layer):
    reference, query = split(panel)
    cofactors = np.array([5, 5, 20, 20, 50])
    scml_sc.pp.arcsinh(reference, cofactor=cofactors, key_added=layer, force=True)
    scml(reference, layer=layer)
    by_hand = (
        scml_sc.SCML().fit(reference.to_df(layer).to_numpy()[:, 1:]).transform(np.arcsinh(query.X[:, 1:] / cofactors))
    )
    result = mapped(query[:, ["CD45", "CD8", "CD3", "CD19", "CD4"]], reference)
    np.testing.assert_allclose(result.obsm["X_scml"], by_hand, atol=1e-3)
    scml_sc.pp.arcsinh(query, cofactor=2, key_added=layer, force=True)
    np.testing.assert_allclose(mapped(query, reference).obsm["X_scml"], by_hand, atol=1e-3)
    with pytest.raises(ValueError, match=r"lacks 1 of the 5 .*'CD45'"):
        ingest(query[:, :-1].copy(), reference)


def test_raw_intensities_are_refused_if_the_cofactors_are_unknown(panel):
    reference, query = split(panel)
    reference.X = np.arcsinh(reference.X / 5)
    scml(reference)
    with pytest.raises(ValueError, match="cofactors"):
        ingest(query, reference)
    query.X = np.arcsinh(query.X / 5)
    query.X[0] += 30
    result = mapped(query, reference)
    assert accuracy(result[1:]) == 1
    assert result.obs["scml_novelty"].iloc[0] > 10 * result.obs["scml_novelty"].iloc[1:].max()


def test_a_reference_embedded_from_its_genes(counts):
    reference, query, _ = counts
    scml(reference, use_rep="X")
    with pytest.raises(ValueError, match="raw counts"):
        ingest(query, reference)
    sc.pp.normalize_total(query, target_sum=1e4)
    sc.pp.log1p(query)
    assert accuracy(mapped(query[:, ::-1], reference)) == 1


@pytest.mark.parametrize("n_cells", [300, 4_300])
def test_other_metrics_are_searched_under_that_metric(n_cells):
    x, labels = blobs(n_cells + 100, gap=1.5)
    reference, query = split(labelled(labels, obsm={"X_scvi": x}))
    scml(reference, use_rep="X_scvi", refine_epochs=0)
    reference.uns["scml"]["params"] |= {"metric": "manhattan", "knn_method": "pynndescent"}  # spares its compilation
    together = mapped(query, reference)
    votes = plain_votes(x[-100:], x[:-100], labels, "cityblock")
    assert np.isclose(together.obs["kind_confidence"], votes.max(axis=0), atol=0.01).mean() >= 0.9
    assert_same_mapping(mapped(query[[5]], reference), together[[5]])
    np.testing.assert_allclose(
        mapped(reference[:50], reference).obsm["X_scml"], reference.obsm["X_scml"][:50], atol=1e-4
    )


def test_labels_of_any_kind(latent):
    reference, query = latent
    kind = reference.obs["kind"]
    reference.obs["text"], reference.obs["number"], reference.obs["flag"] = (
        kind.astype(str),
        kind.cat.codes,
        kind == "a",
    )
    reference.obs["ordered"] = kind.cat.set_categories(list("edcba"), ordered=True)
    reference.uns["ordered_colors"] = ["red", "green", "blue", "black", "pink"]
    ingest(query, reference, obs=["kind", "text", "number", "flag", "ordered"])
    predicted = query.obs["kind_predicted"]
    assert query.obs["text_predicted"].tolist() == query.obs["ordered_predicted"].tolist() == predicted.tolist()
    assert query.obs["number_predicted"].tolist() == predicted.cat.codes.tolist()
    assert query.obs["flag_predicted"][predicted != "a"].tolist() == [False] * (predicted != "a").sum()
    assert query.obs["ordered_predicted"].dtype == reference.obs["ordered"].dtype
    assert list(query.uns["ordered_predicted_colors"]) == reference.uns["ordered_colors"]


def test_unlabelled_and_identical_reference_cells():
    x, labels = blobs(400)
    x[1] = x[0]
    reference = labelled(labels, obsm={"X_scvi": x})
    reference.obs.loc[labels == 3, "kind"] = np.nan
    scml(reference, use_rep="X_scvi")
    result = mapped(reference, reference).obs
    assert result["kind_predicted"][labels == 3].isna().all()
    assert (result["kind_confidence"][labels == 3] == 0).all()
    np.testing.assert_allclose(result["kind_confidence"][:3], [0.5, 0.5, 1])


def test_key_added_keeps_the_querys_own_results(latent):
    reference, query = latent
    expected = mapped(query, reference)
    scml(query, use_rep="X_scvi")
    own = query.copy()
    for key in ("atlas", "atlas", "other"):
        ingest(query, reference, obs="kind", key_added=key)
        np.testing.assert_array_equal(query.obsm[key], expected.obsm["X_scml"])
    np.testing.assert_array_equal(query.obsm["X_scml"], own.obsm["X_scml"])
    assert_equal(query.uns["scml"], own.uns["scml"])
    added = ["atlas_novelty", "kind_predicted", "kind_confidence"]
    added += ["other_novelty", "other_kind_predicted", "other_kind_confidence"]
    assert list(query.obs.columns) == [*own.obs.columns, *added]


def test_mapping_replaces_an_own_embedding_with_its_record(latent):
    reference, query = latent
    scml(query, use_rep="X_scvi")
    ingest(query, reference, obs="kind")
    assert not {"scml_landmark", "scml_checksum"} & set(query.obs)
    with pytest.raises(ValueError, match="not embedded"):
        ingest(reference.copy(), query)
    scml(query, use_rep="X_scvi")
    ingest(query, reference)
    ingest(query, reference, obs="kind")
    ingest(reference, reference)
    ingest(query, reference)


def test_a_reference_under_its_own_key(latent):
    reference, query = latent
    scml(reference, use_rep="X_scvi", n_components=3, key_added="cube")
    assert mapped(query, reference, basis="cube").obsm["cube"].shape == (100, 3)
    assert mapped(query, reference, basis="X_scml").obsm["X_scml"].shape == (100, 2)


def test_views_frames_and_backed_files(latent, counts, tmp_path):
    reference, query = latent
    expected, view = mapped(query, reference), query[:40]
    with warnings.catch_warnings(action="ignore", category=anndata.ImplicitModificationWarning):
        ingest(view, reference, obs="kind")
    assert_same_mapping(view, expected[:40])
    assert "X_scml" not in query.obsm
    query.obsm["frame"] = pd.DataFrame(query.obsm.pop("X_scvi"), index=query.obs_names)
    assert_same_mapping(mapped(query, reference, use_rep="frame"), expected)

    reference, query, _ = counts
    with warnings.catch_warnings(action="ignore"):
        query.write_h5ad(tmp_path / "query.h5ad")
        reference.write_h5ad(tmp_path / "reference.h5ad")
    backed = anndata.read_h5ad(tmp_path / "query.h5ad", backed="r")
    ingest(backed, anndata.read_h5ad(tmp_path / "reference.h5ad", backed="r"), obs="kind")
    assert_same_mapping(backed, mapped(query, reference))


def spoil(adata):
    adata.obsm["X_scvi"][-3:, 0] = np.nan


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda query, _: query._inplace_subset_obs(np.zeros(100, bool)), {}, "query is empty"),
        (lambda query, _: spoil(query), {}, r"`adata.obsm\['X_scvi'\]` has NaN .* in 3 cell"),
        (lambda _, reference: spoil(reference), {}, r"`adata_ref.obsm\['X_scvi'\]` has NaN"),
        (lambda query, _: query.obsm.pop("X_scvi"), {}, "X_scvi.*`use_rep`"),
        (lambda query, _: query.obsm.update(X_scvi=np.ones((100, 11))), {}, "11 columns, but .* from 10"),
        (lambda query, _: query.obs.insert(0, "kind_predicted", "mine"), {"obs": "kind"}, "would be overwritten"),
        (lambda query, _: query.obs.insert(0, "scml_novelty", 1), {}, "would be overwritten"),
        (lambda query, _: query.uns.update(scml_ingest="mine"), {}, "would be overwritten"),
        (lambda _, reference: reference.uns.clear(), {}, r"not embedded .* Run `scml_sc.tl.scml` on it"),
        (lambda _, reference: reference.obsm.pop("X_scml"), {}, "not embedded"),
        (lambda _, reference: reference.obsm.pop("X_scvi"), {}, "X_scvi.*gone"),
        (lambda _, reference: reference.uns["scml"].pop("input"), {}, "incomplete"),
        (lambda _, reference: reference.obs.insert(0, "none", None), {"obs": "none"}, "label.*'none'"),
        (None, {"obs": "type"}, "No column 'type' in `adata_ref.obs`"),
        (None, {"basis": "umap"}, "one that it has: 'scml'"),
        (None, {"use_rep": "X_other"}, "X_other"),
        (None, {"use_rep": "X_scvi", "layer": "counts"}, "`use_rep` and `layer`"),
        (None, {"key_added": "X_scvi"}, "overwrite.*'X_scvi'"),
        (None, {"n_jobs": 0}, "`n_jobs` must be"),
    ],
)
def test_bad_input_changes_nothing(latent, change, options, message):
    reference, query = latent
    if change:
        change(query, reference)
    before = query.copy()
    with pytest.raises((ValueError, KeyError), match=message):
        ingest(query, reference, **options)
    assert_equal(query, before)


@pytest.mark.parametrize("options", [{}, {"max_value": 1.5}, {"zero_center": False}])
def test_a_reference_that_was_scaled_after_arcsinh(panel, options):
    reference, raw = split(panel)
    scml_sc.pp.arcsinh(reference, force=True)
    sc.pp.scale(reference, **options)
    scml(reference)
    for query in (raw, scml_sc.pp.arcsinh(raw, force=True, copy=True)):
        with pytest.raises(ValueError, match="scaled"):
            ingest(query, reference)
    assert accuracy(mapped(reference[:5], reference)) == 1


def test_a_query_on_another_scale_is_pointed_out(latent):
    reference, query = latent
    query.obsm["X_scvi"] *= 10
    with pytest.warns(UserWarning, match="novelty"):
        ingest(query, reference)


@pytest.mark.parametrize(("key", "option"), [("raw", "raw"), ("compensated", "compensate")])
def test_files_must_have_been_read_alike(panel, key, option):
    panel.uns["fcs"] = {"raw": False, "compensated": False}
    reference, query = split(panel)
    scml_sc.pp.arcsinh(reference)
    scml(reference)
    assert accuracy(mapped(query, reference)) == 1
    reference.uns["fcs"] = {**panel.uns["fcs"], key: True}
    with pytest.raises(ValueError, match=f"reference.*`{option}=True`"):
        ingest(query, reference)


def test_counts_are_refused_on_a_small_log_normalised_panel(counts):
    reference, query, _ = counts
    genes = np.flatnonzero(query.X.toarray().max(axis=0) < 16)[:80]
    reference = reference[:, genes].copy()
    scml(reference, use_rep="X")
    with pytest.raises(ValueError, match="raw counts"):
        ingest(query, reference)


def test_novelty_is_the_same_on_any_number_of_threads(latent):
    reference, _ = latent
    x, labels = blobs(20_000, gap=1.5)
    query = labelled(labels, obsm={"X_scvi": x})
    with warnings.catch_warnings(action="ignore"):
        one, many = (mapped(query, reference, n_jobs=n_jobs).obs["scml_novelty"] for n_jobs in (1, 4))
    assert np.isfinite(many).all()
    np.testing.assert_array_equal(one, many)
