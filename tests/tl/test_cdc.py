import math
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import scml_sc
from scml_sc._core.clustering.cdc import _facet_variance


def embedded(points):
    return anndata.AnnData(shape=(len(points), 1), obsm={"X_scml": np.asarray(points)})


def cluster(points, **options):
    return scml_sc.tl.cdc(embedded(points), copy=True, **options).obs


def blobs(n=400, n_dims=2, seed=0):
    return make_blobs(n, n_features=n_dims, centers=4, cluster_std=[0.3, 0.6, 1, 1.5], random_state=seed)[0]


def plain_centrality(offsets):
    k, n_dims = offsets.shape
    if n_dims == 2:
        angles = np.sort(np.arctan2(offsets[:, 1], offsets[:, 0]))
        gaps = np.diff([*angles, angles[0] + 2 * np.pi])
        return k / (4 * (k - 1) * np.pi**2) * sum((gaps - 2 * np.pi / k) ** 2)
    directions = offsets / np.linalg.norm(offsets, axis=1)[:, None]
    try:
        facets = directions[ConvexHull(directions).simplices]
    except QhullError:
        return np.inf
    volumes = np.linalg.svd(facets[:, 1:] - facets[:, :1], compute_uv=False).prod(axis=1)
    return np.var(volumes / math.factorial(n_dims - 1))


def plain_cdc(points, k, ratio):
    distances = cdist(points, points)
    dcm = np.array(
        [plain_centrality(points[np.argsort(d)[1 : k + 1]] - p) for p, d in zip(points, distances, strict=True)]
    )
    internal = dcm < np.sort(dcm)[math.ceil(len(points) * ratio) - 1]
    reach = distances[:, ~internal].min(axis=1)
    clusters = np.full(len(points), -1)
    for i in np.argsort(-reach):
        if internal[i] and clusters[i] < 0:
            near = internal & (distances[i] <= reach[i] + reach)
            clusters[near | (np.isin(clusters, clusters[near]) & (clusters >= 0))] = i
    return clusters[internal][distances[:, internal].argmin(axis=1)], ~internal


@pytest.mark.parametrize(
    ("name", "k", "ratio", "n_clusters", "ari"),
    [
        ("DS1", 30, 0.70, 10, 1.0),
        ("DS2", 4, 0.75, 6, 1.0),
        ("DS3", 11, 0.92, 7, 1.0),
        ("DS5", 10, 0.70, 7, 0.9978),
        ("DS7", 30, 0.80, 3, 1.0),
        ("DS9", 30, 0.95, 6, 1.0),
        ("DS14", 30, 0.90, 2, 1.0),
    ],
)
def test_published_sets(name, k, ratio, n_clusters, ari):
    table = np.loadtxt(real_data.path(f"cdc/{name}.txt"))
    found = cluster(table[:, :2], k=k, ratio=ratio)["cdc"]
    assert found.nunique() == n_clusters
    assert round(adjusted_rand_score(table[:, 2], found), 4) == ari


def test_retina_with_the_defaults():
    table = pd.read_csv(real_data.path("cdc/retina_wt_umap.csv"), index_col=0)
    adata = anndata.AnnData(obs=table[["labels"]], obsm={"X_umap": table[["UMAP_1", "UMAP_2"]]})
    scml_sc.tl.cdc(adata, basis="umap")
    result = scml_sc.metrics.agreement(adata, "labels", "cdc")
    assert list(adata.obs["cdc"].cat.categories) == [str(number) for number in range(35)]
    assert adata.obs["cdc"].value_counts(sort=False).is_monotonic_decreasing
    assert (round(result.ari, 3), round(result.accuracy, 3)) == (0.917, 0.810)


@pytest.mark.parametrize(("n_dims", "ratio"), [(2, 0.5), (2, 0.75), (2, 0.95), (3, 0.5), (4, 0.25), (5, 0.25)])
def test_matches_the_definition_written_plainly(n_dims, ratio):
    points = blobs(n_dims=n_dims, seed=n_dims)
    clusters, boundary = plain_cdc(points, 12, ratio)
    found = cluster(points, k=12, ratio=ratio)
    assert len(set(clusters)) > 1
    np.testing.assert_array_equal(found["cdc_boundary"], boundary)
    assert adjusted_rand_score(clusters, found["cdc"]) == 1


@pytest.mark.parametrize("n_dims", [3, 4, 5])
def test_hulls_match_qhull_on_degenerate_directions_too(n_dims):
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(80, 20, n_dims))
    offsets[:20] = rng.choice([-2, -1, 1, 2], size=(20, 20, n_dims))
    offsets[20:30, :, 0] = 0
    offsets[30:50, :, 0] += 30
    expected = [plain_centrality(each) for each in offsets]
    assert np.isinf(expected[20:30]).all()
    np.testing.assert_allclose(_facet_variance(offsets), expected, rtol=1e-6)


def test_a_flat_patch_in_three_dimensions_is_boundary():
    rng = np.random.default_rng(0)
    patch = np.column_stack([rng.normal(50, 1, (60, 2)), np.zeros(60)])
    boundary = cluster(np.vstack([patch, rng.normal(size=(300, 3))]))["cdc_boundary"].to_numpy()
    assert boundary[:60].all()
    assert not boundary[60:].any()


def test_order_duplicates_and_threads_change_nothing():
    points = blobs(4000)
    rows = np.random.default_rng(0).permutation(np.r_[np.arange(4000), np.zeros(500, int), np.arange(100)])
    once, repeated = cluster(points, ratio=0.8, n_jobs=1), cluster(points[rows], ratio=0.8, n_jobs=2)
    assert adjusted_rand_score(once["cdc"].to_numpy()[rows], repeated["cdc"]) == 1
    np.testing.assert_array_equal(once["cdc_boundary"].to_numpy()[rows], repeated["cdc_boundary"])


def test_the_threshold_is_not_shifted_by_rounding():
    assert (~cluster(blobs(100), ratio=0.07)["cdc_boundary"]).sum() == 6


def test_a_far_outlier_does_not_make_the_rest_look_collinear():
    points = blobs().astype(np.float32)
    alone, with_outlier = (
        cluster(points, ratio=0.8),
        cluster(np.vstack([points, np.float32([[1e12, 3e12]])]), ratio=0.8),
    )
    assert adjusted_rand_score(alone["cdc"], with_outlier["cdc"][:-1]) > 0.95


def test_memory_is_linear():
    cluster(blobs())
    adata = embedded(blobs(40_000))
    tracemalloc.start()
    scml_sc.tl.cdc(adata, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * adata.n_obs


LINE = np.random.default_rng(0).normal(size=(200, 1))


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        *[(blobs(), {"ratio": ratio}, "ratio") for ratio in (0, 1, -0.5, 95, np.nan, "0.9")],
        *[(blobs(), {"k": k}, "`k`") for k in (1, 2.5, None)],
        (blobs(), {"n_jobs": 0}, "n_jobs"),
        (blobs(20), {}, "k=20.*distinct"),
        (np.zeros((0, 2)), {}, "k=20.*distinct"),
        (np.ones((100, 2)), {}, r"distinct.*\b1\b"),
        (LINE * [1, 0], {}, "collinear"),
        ((LINE * [1, 0.3] + 7).astype(np.float32), {}, "collinear"),
        (blobs() @ [[1, 0, 2], [0, 1, 3]], {}, "3 dimensions"),
        (np.array([[x, y] for x in range(100) for y in (0, 1000)]), {"ratio": 0.5}, "ratio=0.5"),
        (LINE, {}, r"dimensions.*\b1\b"),
        (blobs(n_dims=6), {}, r"dimensions.*\b6\b"),
        (blobs(n_dims=3), {"k": 3}, "`k`.*4"),
        (np.vstack([blobs(), [np.nan, 0]]), {}, "NaN"),
    ],
)
def test_bad_input_is_refused_and_nothing_written(points, options, message):
    adata = embedded(points)
    with pytest.raises(ValueError, match=message):
        scml_sc.tl.cdc(adata, **options)
    assert not len(adata.obs.columns)
    assert not adata.uns


def test_missing_basis_lists_those_present():
    with pytest.raises(KeyError, match=r"'umap'.*'X_scml'"):
        scml_sc.tl.cdc(embedded(blobs()), basis="umap")


@pytest.mark.parametrize("column", ["cdc", "cdc_boundary"])
def test_the_users_columns_are_kept(column):
    adata = embedded(blobs())
    adata.obs[column] = "mine"
    with pytest.raises(ValueError, match="key_added"):
        scml_sc.tl.cdc(adata)
    scml_sc.tl.cdc(adata, key_added="other")
    assert list(adata.obs) == [column, "other", "other_boundary"]
    assert (adata.obs[column] == "mine").all()


def test_runs_again_on_a_saved_and_backed_file(tmp_path):
    adata = embedded(blobs())
    adata.X = np.zeros(adata.shape)
    scml_sc.tl.cdc(adata)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    again = scml_sc.tl.cdc(backed, ratio=0.5, copy=True)
    assert again.uns["cdc"]["params"] == {"k": 20, "ratio": 0.5, "basis": "X_scml"}
    assert backed.uns["cdc"]["params"]["ratio"] == 0.95


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
def test_a_view_leaves_its_parent_alone():
    parent = embedded(blobs())
    view = parent[:300]
    scml_sc.tl.cdc(view)
    assert "cdc" in view.obs
    assert not len(parent.obs.columns)
    assert not parent.uns
