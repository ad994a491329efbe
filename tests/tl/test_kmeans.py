import anndata
import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import scml_sc


def embedded(points):
    return anndata.AnnData(shape=(len(points), 1), obsm={"X_scml": points})


def test_matches_scikit_learn_and_numbers_by_size():
    points = np.random.default_rng(0).normal(size=(500, 2))
    adata = embedded(points)
    assert scml_sc.tl.kmeans(adata, 12, random_state=3) is None
    expected = KMeans(12, n_init=10, max_iter=200, random_state=3).fit_predict(points)
    assert adjusted_rand_score(expected, adata.obs["kmeans"]) == 1
    assert list(adata.obs["kmeans"].cat.categories) == [str(number) for number in range(12)]
    assert adata.obs["kmeans"].value_counts(sort=False).is_monotonic_decreasing


def test_more_cells_than_the_starts_see():
    points, _ = make_blobs([40_000, 15_000, 5_000], centers=[[0, 0], [30, 0], [0, 30]], random_state=0)
    clusters = scml_sc.tl.kmeans(embedded(points), 3, copy=True).obs["kmeans"]
    assert clusters.value_counts().to_dict() == {"0": 40_000, "1": 15_000, "2": 5_000}


@pytest.mark.parametrize("random_state", [np.random.default_rng(1), np.random.RandomState(1), None, 2**100])
def test_the_stored_seed_replays_the_run(random_state, tmp_path):
    adata = embedded(np.random.default_rng(0).normal(size=(200, 2)))
    scml_sc.tl.kmeans(adata, 9, random_state=random_state)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    saved = anndata.read_h5ad(tmp_path / "cells.h5ad")
    scml_sc.tl.kmeans(saved, **saved.uns["kmeans"]["params"], key_added="again")
    assert list(saved.obs["again"]) == list(adata.obs["kmeans"])


@pytest.mark.parametrize(
    ("points", "n_clusters", "message"),
    [
        (np.eye(3), 0, "n_clusters"),
        (np.eye(3), 2.0, "n_clusters"),
        (np.eye(3), 4, "3 distinct"),
        (np.ones((50, 2)), 2, "1 distinct"),
        (np.full((5, 2), np.nan), 2, "NaN"),
    ],
)
def test_bad_input(points, n_clusters, message):
    adata = embedded(points)
    with pytest.raises(ValueError, match=message):
        scml_sc.tl.kmeans(adata, n_clusters)
    assert "kmeans" not in adata.obs


def test_the_users_column_is_kept():
    adata = embedded(np.eye(3))
    adata.obs["kmeans"] = "mine"
    with pytest.raises(ValueError, match="key_added"):
        scml_sc.tl.kmeans(adata, 2)
    assert (adata.obs["kmeans"] == "mine").all()


@pytest.mark.parametrize(("tool", "options"), [("kmeans", {"n_clusters": 3}), ("cdc", {})])
def test_a_view_of_a_backed_file_is_clustered_only_as_a_copy(tool, options, tmp_path):
    points = np.random.default_rng(0).normal(size=(200, 2))
    anndata.AnnData(points, obsm={"X_scml": points}).write_h5ad(tmp_path / "cells.h5ad")
    view, cluster = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")[:100], getattr(scml_sc.tl, tool)
    with pytest.raises(ValueError, match="view"):
        cluster(view, **options)
    assert len(cluster(view, **options, copy=True).obs[tool]) == 100
