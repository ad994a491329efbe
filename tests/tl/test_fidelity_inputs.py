"""What the check compares with, what it refuses, and what it stores."""

import re

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from scipy import sparse
from simulated import blobs

from scml_sc import pl, pp, tl


@pytest.fixture
def adata():
    """Four populations in `X` and in the PCs, and unrelated ones in a layer and in `obsm["other"]`."""
    x, labels = blobs(600, 12)
    other = np.random.default_rng(0).permutation(x)
    adata = anndata.AnnData(x, obsm={"X_pca": x.copy(), "other": other}, layers={"other": other.copy()})
    adata.obs["kind"] = pd.Categorical.from_codes(labels, list("abcd"))
    return adata


def quality(adata, basis="scml", **options):
    tl.fidelity(adata, basis=basis, **options)
    return adata.obs[f"{basis}_fidelity"].mean()


def as_umap(adata):
    """Pass a picture off as one that scanpy's UMAP drew, which takes a minute to compile."""
    adata.obsm["X_umap"], adata.uns["umap"] = (
        adata.obsm["X_scml"],
        {"params": {"a": 1, "b": 1}},
    )


def spoil(adata):
    y = adata.obsm["X_scml"].copy()
    y[1::4] += np.median(y[0::4], axis=0) - np.median(y[1::4], axis=0)
    y[2::8] += [2 * np.ptp(y), 0]
    adata.obsm["X_scml"] = y


@pytest.mark.parametrize(
    "options",
    [{"use_rep": "other"}, {"layer": "other"}, {"use_rep": "other", "n_pcs": 5, "metric": "cosine"}, {"minmax": True}],
    ids=str,
)
def test_the_recorded_input_is_used_without_a_word(adata, options, said):
    tl.scml(adata, key_added="k", **options)
    assert quality(adata, "k") > 0.95
    assert options.items() <= adata.uns["k_fidelity"]["params"].items()
    assert said() == ""


def test_a_named_input_overrules_the_record(adata):
    tl.scml(adata, metric="cosine")
    assert quality(adata, use_rep="other") < 0.4
    assert adata.uns["scml_fidelity"]["params"]["metric"] == "euclidean"
    tl.fidelity(adata, n_pcs=4)
    assert {"use_rep": "X_pca", "n_pcs": 4, "metric": "cosine"}.items() <= adata.uns["scml_fidelity"]["params"].items()
    tl.fidelity(adata, metric="euclidean")
    assert adata.uns["scml_fidelity"]["params"]["metric"] == "euclidean"


def test_without_a_record_the_choice_is_that_of_scml_and_is_said(counts, said):
    counts.X = counts.X.log1p()
    counts.obsm["X_p"] = np.eye(4)[counts.obs["type"].cat.codes] @ [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert quality(counts, "p") > 0.95
    assert re.search("50 principal components.*`adata.X`.*`scml_sc.tl.scml`", said())
    assert list(counts.obsm) == ["X_p"]


def test_umap_and_tsne_are_compared_with_what_scanpy_records(adata, said):
    tl.scml(adata, use_rep="other")
    pp.neighbors(adata, n_pcs=8, use_rep="other", metric="cosine")
    as_umap(adata)
    adata.obsm["X_tsne"], adata.uns["tsne"] = adata.obsm["X_scml"], {"params": {"use_rep": "other", "perplexity": 30}}
    assert quality(adata, "umap") > 0.95
    assert re.search("8 columns.*'other'.*graph 'neighbors'", said())
    assert quality(adata, "tsne") > 0.95
    assert re.search("'other'.*record", said())
    adata.uns["tsne"] = {"params": {"metric": "cosine"}}
    with pytest.warns(UserWarning, match="'other'"):
        tl.fidelity(adata, basis="tsne")
    assert adata.uns["tsne_fidelity"]["params"]["metric"] == "cosine"
    assert quality(adata[::3].copy(), "umap") > 0.95

    adata.obsm["other"] = adata.obsm["other"] * np.linspace(0.2, 2, 12)
    with pytest.raises(ValueError, match=r"changed.*graph 'neighbors'.*`use_rep='other'`"):
        tl.fidelity(adata, basis="umap")


def test_a_picture_of_a_graph_alone_is_compared_with_that_graph(adata):
    pp.neighbors(adata, use_rep="other")
    del adata.obsm["other"]
    with pytest.warns(UserWarning, match="graph"):
        tl.scml(adata, neighbors_key="neighbors")
    assert quality(adata) > 0.95
    as_umap(adata)
    assert quality(adata, "umap") > 0.95
    assert {adata.uns[f"{basis}_fidelity"]["params"]["neighbors_key"] for basis in ("scml", "umap")} == {"neighbors"}
    with pytest.raises(ValueError, match="`metric`"):
        tl.fidelity(adata, metric="cosine")
    del adata.obsp["connectivities"], adata.obsp["distances"]
    with pytest.raises(ValueError, match=r"graph 'neighbors'.*missing"):
        tl.fidelity(adata)


def test_batches_that_a_graph_mixes_are_no_false_contact(adata):
    batch = np.arange(600) // 4 % 2
    x = adata.obsm["X_pca"] = adata.X + 2.5 * batch[:, None].astype(np.float32)
    distances = np.linalg.norm(x[:, None] - x, axis=2) + np.diag(np.full(600, np.inf))
    balanced = np.zeros((600, 600))
    for number in (0, 1):
        np.put_along_axis(balanced, np.argsort(np.where(batch == number, distances, np.inf), axis=1)[:, :7], 1, axis=1)
    adata.obsp["connectivities"] = sparse.csr_matrix(np.maximum(balanced, balanced.T))
    adata.uns["neighbors"] = {"params": {"n_neighbors": 15, "use_rep": "X_pca", "bbknn": {"trim": 0}}}
    tl.scml(adata, neighbors_key="neighbors")
    adata.obsm["X_scml"] = np.column_stack([np.arange(600) % 2, np.arange(600) % 4 // 2]).astype(float)
    as_umap(adata)
    for basis in ("scml", "umap"):
        assert quality(adata, basis) > 0.8
        assert adata.uns[f"{basis}_fidelity"]["false_contacts"].empty
    assert quality(adata, use_rep="X_pca") < 0.6
    assert len(adata.uns["scml_fidelity"]["false_contacts"]) >= 4
    pp.neighbors(adata)
    with pytest.raises(ValueError, match=r"'neighbors'.*replaced"):
        tl.fidelity(adata)


def test_what_cannot_be_verified_is_said(adata):
    reference, query = adata[:400].copy(), adata[400:].copy()
    tl.scml(reference, use_rep="X")
    tl.ingest(query, reference)
    with pytest.warns(UserWarning, match=r"mapped.*reference"):
        assert quality(query) > 0.95
    with pytest.warns(UserWarning, match=r"200 of 600.*checksum"):
        assert quality(anndata.concat([reference, query], join="outer", uns_merge="first")) > 0.95


def test_scanpy_takes_a_whole_panel_whatever_its_record_says(adata, said):
    adata.obsm["X_pca"] = adata.obsm.pop("other")
    tl.scml(adata, use_rep="X")
    pp.neighbors(adata, use_rep="X")
    as_umap(adata)
    adata.uns["neighbors"]["params"] = {"n_neighbors": 15, "metric": "euclidean", "n_pcs": 5}
    adata.var["is_marker"] = np.arange(12) < 4
    assert quality(adata, "umap") > 0.95
    assert re.search("`adata.X`.*graph", said())


def test_cells_and_variables_may_be_subset_or_reordered(adata):
    tl.scml(adata, use_rep="X")
    view = adata[::-2, ::-1]
    with pytest.warns(anndata.ImplicitModificationWarning):
        assert quality(view) > 0.95
    assert "scml_fidelity" not in adata.obs
    assert "scml_fidelity" not in adata.uns


def test_lazy_values_are_read_and_too_many_are_sampled(adata, monkeypatch):
    tl.scml(adata)
    expected = tl.fidelity(adata, copy=True).obs["scml_fidelity"]
    assert "scml_fidelity" not in adata.obs
    adata.obsm["X_pca"] = dask.array.from_array(adata.obsm["X_pca"], chunks=(170, -1))
    tl.fidelity(adata)
    assert adata.obs["scml_fidelity"].equals(expected)

    monkeypatch.setattr("scml_sc._embedding.fitting.MAX_CELLS_LOADED", 500)
    monkeypatch.setattr("scml_sc._embedding.fitting.DEFAULT_SAMPLE_SIZE", 400)
    spoil(adata)
    with pytest.warns(UserWarning, match=r"sample of 400.*600"):
        tl.fidelity(adata, groupby="kind")
    assert adata.obs["scml_fidelity"].count() == 400
    assert adata.uns["scml_fidelity"]["false_gaps"].loc[0, ["group_1", "group_2"]].tolist() == ["c", "c"]


def put(table, key, value):
    table[key] = value


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda a: None, {"basis": "umap"}, "'umap'"),
        (lambda a: None, {"basis": ["scml"]}, "`basis`"),
        (lambda a: None, {"groupby": "knd"}, "'knd'"),
        (lambda a: None, {"metric": "far"}, "`metric"),
        (lambda a: None, {"n_jobs": 0}, "n_jobs"),
        (lambda a: put(a.obsm["X_scml"], (3, 1), np.nan), {}, "NaN.* 1 cell"),
        (lambda a: put(a.obsm["X_scml"], ..., 1), {}, "identical.*'X_scml'"),
        (lambda a: put(a.obsm["X_pca"], np.s_[:7], 1), {}, "changed.*'X_scml'.* 7 of 600"),
        (lambda a: put(a.obsm["X_pca"], (0, 0), np.nan), {}, "NaN"),
        (lambda a: a.obsm.pop("X_pca"), {}, r"`adata.obsm\['X_pca'\]`"),
        (lambda a: put(a.obsm, "X_pca", a.X[:, :3]), {}, " 12 .* 3"),
        (lambda a: put(a.uns["scml"], "format", 99), {}, "(?i)upgrade"),
        (lambda a: put(a.obs, "scml_fidelity", "mine"), {}, r"obs\['scml_fidelity'\].*rename"),
        (lambda a: put(a.uns, "scml_fidelity", {}), {}, r"uns\['scml_fidelity'\]"),
    ],
)
def test_bad_input_is_refused_with_nothing_written(adata, damage, options, message):
    tl.scml(adata)
    damage(adata)
    before = adata.copy()
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        tl.fidelity(adata, **options)
    assert_equal(adata, before)


def test_the_remedy_for_a_changed_matrix_works(adata):
    tl.scml(adata)
    adata.obsm["X_pca"] *= 2
    with pytest.raises(ValueError, match=r"changed.*`use_rep='X_pca'`"):
        tl.fidelity(adata)
    assert quality(adata, use_rep="X_pca") > 0.95


@pytest.mark.parametrize("spoilt", [False, True], ids=["empty", "full"])
@pytest.mark.parametrize("groupby", [None, "kind", "number", "flag", "partly", "binned"])
@pytest.mark.slow
def test_results_survive_saving(adata, reopen, groupby, spoilt):
    kind = adata.obs["kind"]
    adata.obs = adata.obs.assign(number=kind.cat.codes * 10, flag=kind == "a", partly=kind.where(kind != "c"))
    adata.obs["binned"] = pd.cut(kind.cat.codes, 4)
    tl.scml(adata)
    if spoilt:
        spoil(adata)
    tl.fidelity(adata, groupby=groupby)
    del adata.obs["binned"]  # anndata cannot store intervals
    # Zarr takes long over each small array, so only what the result and its plot need is saved.
    obs = adata.obs.filter(["scml_fidelity", groupby])
    uns, obsm = {"scml_fidelity": adata.uns["scml_fidelity"]}, {"X_scml": adata.obsm["X_scml"]}
    reopened = reopen(anndata.AnnData(obs=obs, uns=uns, obsm=obsm))
    for name in ("false_gaps", "false_contacts"):
        before, after = (each.uns["scml_fidelity"][name] for each in (adata, reopened))
        assert len(after) == spoilt
        pd.testing.assert_frame_equal(before, after, check_index_type=False, check_categorical=False)
    assert reopened.obs["scml_fidelity"].tolist() == adata.obs["scml_fidelity"].tolist()
    keys = (pl.fidelity(each, show=False).get_legend().get_texts() for each in (adata, reopened))
    assert len({tuple(text.get_text() for text in key) for key in keys}) == 1


def test_a_side_without_labels_has_no_group(adata):
    adata.obs["kind"] = adata.obs["kind"].where(adata.obs["kind"] != "c")
    tl.scml(adata)
    spoil(adata)
    tl.fidelity(adata, groupby="kind")
    assert adata.uns["scml_fidelity"]["false_gaps"][["group_1", "group_2"]].isna().to_numpy().tolist() == [[True, True]]


@pytest.mark.parametrize("again", [lambda a, _: tl.scml(a, random_state=1), tl.ingest], ids=["scml", "ingest"])
def test_new_coordinates_take_the_old_verdict_with_them(adata, again):
    tl.scml(adata)
    reference = adata.copy()
    tl.fidelity(adata)
    tl.fidelity(adata, basis="X_scml")
    tl.fidelity(adata, basis="pca")
    assert [key for key in adata.uns if "fidelity" in key] == ["X_scml_fidelity", "pca_fidelity"]
    again(adata, reference)
    assert [key for key in (*adata.obs, *adata.uns) if "fidelity" in key] == ["pca_fidelity"] * 2


def test_joined_samples_can_be_checked_again(adata):
    tl.scml(adata)
    tl.fidelity(adata)
    assert quality(anndata.concat([adata[:200], adata[200:]])) > 0.95
