"""`tl.scml`: which input it takes, what it writes, and what it refuses."""

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from equality import assert_equal
from scipy import sparse
from simulated import blobs, knn_accuracy, with_pcs

from scml_sc import SCML, tl

pytestmark = pytest.mark.filterwarnings("ignore:Starting from PCA")
X, LABELS = blobs(200)


@pytest.fixture
def adata():
    return with_pcs(X.copy())


def assert_embeds(adata, expected_input, **options):
    tl.scml(adata, **options)
    np.testing.assert_array_equal(adata.obsm["X_scml"], SCML().fit_transform(expected_input))


def test_writes_the_documented_keys_in_silence(adata, capsys, recwarn):
    assert tl.scml(adata) is None
    assert (adata.obsm["X_scml"].shape, adata.obsm["X_scml"].dtype) == ((200, 2), np.float32)
    np.testing.assert_array_equal(np.flatnonzero(adata.obs["scml_landmark"]), SCML().fit(X).landmarks_)
    assert adata.obs["scml_landmark"].dtype == bool
    assert adata.uns["scml"]["params"]["use_rep"] == "X_pca"
    np.testing.assert_array_equal(adata.obsm["X_pca"], X)
    assert capsys.readouterr() == ("", "")
    assert not recwarn


def test_copy_leaves_the_original(adata):
    before = adata.copy()
    assert "X_scml" in tl.scml(adata, copy=True).obsm
    assert_equal(adata, before)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"flavor": "paper"},
        {"flavor": "paper", "refine_epochs": 20, "k1": 500},
        {"random_state": np.random.default_rng(3), "n_pcs": np.int64(4), "compactness": np.float32(0.25)},
        {"random_state": np.random.RandomState(3), "metric": "cosine", "refine_epochs": 0},
        {"random_state": 2**100, "minmax": np.True_},
        {"random_state": None, "init_pos": "spectral", "n_components": 3},
    ],
)
def test_stored_params_replay_the_run(adata, options, tmp_path):
    tl.scml(adata, **options)
    adata.write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad") as file:
        assert all(node.attrs["encoding-type"] != "null" for node in file["uns/scml/params"].values())
    again = anndata.read_h5ad(tmp_path / "a.h5ad")
    tl.scml(again, **again.uns["scml"]["params"])
    np.testing.assert_array_equal(again.obsm["X_scml"], adata.obsm["X_scml"])


def test_keys_keep_runs_apart(adata):
    tl.scml(adata, key_added="scml")
    first = adata.copy()
    tl.scml(adata, key_added="other", k1=5)
    assert adata.obs["other_landmark"].sum() > adata.obs["scml_landmark"].sum()
    assert (adata.uns["other"]["params"]["k1"], adata.uns["scml"]["params"]["k1"]) == (5, 15)
    np.testing.assert_array_equal(adata.obsm["X_scml"], first.obsm["X_scml"])
    assert {"X_scml", "other"} <= set(adata.obsm)
    assert "scml" not in adata.obsm


def test_a_column_of_the_user_is_kept(adata):
    adata.obs["scml_landmark"] = True
    with pytest.raises(ValueError, match=r"scml_landmark.*key_added"):
        tl.scml(adata)


def test_concatenated_results_can_be_embedded_again(adata):
    tl.scml(adata)
    joined = anndata.concat([adata[:120], adata[120:]])
    assert_embeds(joined, X)


@pytest.mark.parametrize("n_vars", [50, 51, 100, 101])
@pytest.mark.parametrize("key", ["X_pca", "pca"])
def test_existing_components_and_n_pcs_are_honoured(n_vars, key):
    assert_embeds(AnnData(blobs(200, n_vars)[0], obsm={key: X}), X[:, :3], n_pcs=3)


def test_a_panel_is_embedded_by_its_markers():
    values = np.column_stack([blobs(200, 100)[0], np.arange(200) * 100]).astype(np.float32)
    adata = AnnData(values, layers={"other": values[::-1]})
    adata.var["is_marker"] = np.arange(101) < 100
    assert_embeds(adata, values[:, :100])
    assert_embeds(adata, values[::-1, :100], layer="other")
    assert "X_pca" not in adata.obsm


@pytest.mark.parametrize(("n_vars", "n_pcs", "expected"), [(101, None, 50), (30, 3, 3)])
def test_missing_components_are_computed_with_a_warning(n_vars, n_pcs, expected):
    adata = AnnData(blobs(200, n_vars)[0])
    reference = sc.pp.pca(adata.X, n_comps=expected)
    with pytest.warns(UserWarning, match="principal components.*X_pca"):
        tl.scml(adata, n_pcs)
    assert adata.obsm["X_pca"].shape == (200, expected)
    np.testing.assert_allclose(abs(adata.obsm["X_pca"][:, :3]), abs(reference[:, :3]), atol=1e-2)


def test_raw_values_and_a_time_channel_are_pointed_out():
    with pytest.warns(UserWarning, match="looks untransformed"):
        tl.scml(AnnData(np.sinh(abs(X) / 2) * 5))
    adata = AnnData(pd.DataFrame(X).assign(Time=np.linspace(0, 900, 200)).rename(columns=str, index=str))
    with pytest.warns(UserWarning, match="'Time' holds"):
        tl.scml(adata)


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("dtype", [np.int32, np.float64])
def test_containers_agree(container, dtype):
    counts = X.clip(0).astype(dtype)
    assert_embeds(AnnData(container(counts)), counts)


def test_a_data_frame_is_sliced_by_position(adata):
    adata.obsm["frame"] = pd.DataFrame(X, index=adata.obs_names)
    assert_embeds(adata, X[:, :2], use_rep="frame", n_pcs=2)
    assert type(adata.obsm["X_scml"]) is np.ndarray


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
def test_a_view_leaves_its_parent(adata):
    tl.scml(adata, k1=4)
    before = adata.copy()
    assert_embeds(adata[:150], X[:150])
    assert_equal(adata, before)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_backed_files(container, tmp_path):
    wide = container(blobs(200, 101)[0])
    for name, stored in {"pcs": AnnData(wide, obsm={"X_pca": X}), "panel": AnnData(container(X))}.items():
        stored.write_h5ad(tmp_path / f"{name}.h5ad")
        assert_embeds(anndata.read_h5ad(tmp_path / f"{name}.h5ad", backed="r"), X)
    AnnData(wide).write_h5ad(tmp_path / "wide.h5ad")
    with pytest.raises(ValueError, match="to_memory"):
        tl.scml(anndata.read_h5ad(tmp_path / "wide.h5ad", backed="r"))


def test_a_wide_lazy_matrix_is_not_loaded():
    with pytest.raises(ValueError, match="not in memory"):
        tl.scml(AnnData(da.ones((200, 500), chunks=100)))


@pytest.mark.parametrize("flavor", ["refined", "paper"])
def test_a_given_start_is_used(adata, flavor):
    start = np.column_stack([LABELS, np.zeros(200)]) + X[:, :2] / 100
    adata.obsm["X_mine"] = start
    options = {"flavor": flavor, "n_epochs": 0, "refine_epochs": 0}
    tl.scml(adata, init_pos="mine", key_added="by_key", **options)
    tl.scml(adata, init_pos=tuple(map(tuple, start)), **options)
    assert np.corrcoef(adata.obsm["X_scml"][:, 0], LABELS)[0, 1] > 0.99
    np.testing.assert_array_equal(adata.obsm["X_scml"], adata.obsm["by_key"])
    assert [adata.uns[key]["params"]["init_pos"] for key in ("scml", "by_key")] == ["array", "mine"]


@pytest.mark.parametrize("flavor", ["refined", "paper"])
@pytest.mark.parametrize(
    "options",
    [
        *({"init_pos": start} for start in ("spectral", "pca", "mds")),
        *({"n_components": d} for d in (1, 3, 12)),
        {"k1": 0},
        {"k2": 500, "aggregation": 0},
        {"metric": "cosine"},
        {"knn_method": "approximate", "n_jobs": None},
    ],
)
def test_options_give_a_good_picture(adata, flavor, options):
    tl.scml(adata, flavor=flavor, **options)
    assert adata.obsm["X_scml"].shape[1] == options.get("n_components", 2)
    assert knn_accuracy(adata.obsm["X_scml"], LABELS) > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flavor": "umap"}, "'refined', 'paper'"),
        ({"knn_method": "annoy"}, "'auto', 'exact', 'approximate', 'pynndescent'"),
        ({"init_pos": "random"}, "'spectral', 'pca', 'mds'"),
        ({"init_pos": np.zeros((3, 2))}, r"\(200, 2\)"),
        ({"init_pos": np.full((200, 2), np.nan)}, "NaN"),
        ({"use_rep": "nope"}, "holds: 'X_pca'"),
        ({"layer": "nope"}, "No layer"),
        ({"use_rep": "X", "layer": "a"}, "only one"),
        ({"use_rep": "X", "n_pcs": 2}, "Drop `n_pcs`"),
        ({"n_pcs": 11}, "has 10 columns"),
        ({"n_pcs": -1}, "of at least 0"),
        ({"n_components": 0}, "from 1 to 200"),
        ({"n_components": 10**6}, "from 1 to 200"),
        ({"k1": 2.5}, "whole number"),
        ({"k2": 1}, "at least 2"),
        ({"n_epochs": 10**9}, "100,000"),
        ({"aggregation": np.nan}, "from 0 to"),
        ({"compactness": 2}, "from 0 to 1"),
        ({"compactness": 1, "flavor": "paper"}, "last stage"),
        ({"minmax": "yes"}, "True, False"),
        ({"random_state": -1}, "not negative"),
        ({"n_jobs": 0}, "-1 for all cores"),
        ({"key_added": "a/b"}, "without '/'"),
        ({"key_added": "X_pca"}, "its own input"),
    ],
)
def test_a_wrong_option_is_named_and_changes_nothing(adata, options, message):
    before = adata.copy()
    with pytest.raises(ValueError, match=message):
        tl.scml(adata, **options)
    assert_equal(adata, before)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"k1": 100_000}, "Lower `k1` to 1,666"),
        ({"n_components": 200}, "Lower `n_components`"),
        ({"k2": 5_000}, "Lower `k2`"),
        ({"flavor": "paper"}, "use `flavor='refined'`"),
        ({"knn_method": "exact"}, "approximate"),
    ],
)
def test_an_absurd_request_is_refused(options, remedy):
    with pytest.raises(ValueError, match=f"the limit is .*{remedy}"):
        SCML(**options).fit(np.broadcast_to(np.float32(0), (3_000_000, 12)))


@pytest.mark.parametrize(
    ("option", "instead"), [("min_dist", "compactness"), ("spread", "compactness"), ("maxiter", "refine_epochs")]
)
def test_umaps_options_name_their_replacement(option, instead):
    with pytest.raises(TypeError, match=f"`{option}`.*`{instead}`"):
        tl.scml(with_pcs(blobs(50)[0]), **{option: 1})
