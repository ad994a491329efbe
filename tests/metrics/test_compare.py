import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_blobs

import scml_sc
from scml_sc import metrics


@pytest.fixture
def adata():
    points, kinds = make_blobs(400, n_features=10, centers=4, cluster_std=2, random_state=0)
    noise = np.random.default_rng(0).normal(size=(400, 2))
    adata = anndata.AnnData(points, obsm={"X_pca": points[:, 1:], "X_good": points[:, 1:3], "noise": noise})
    adata.obs["type"] = pd.Categorical.from_codes(kinds, list("ABCD"))
    return adata


def test_every_column_equals_its_own_function(adata):
    adata.obs["X_good_landmark"] = np.arange(400) % 5 == 0
    table = metrics.compare(adata, ["good", "noise"], labels="type", cdc_ratio=0.7)
    X, Y, labels = adata.obsm["X_pca"], adata.obsm["X_good"], adata.obs["type"]
    scml_sc.tl.cdc(adata, basis="good", ratio=0.7)
    scml_sc.tl.kmeans(adata, 4, basis="good")
    expected = {
        name: getattr(metrics, name)(X, Y)
        for name in ("congruence", "rank_correlation", "neighbor_recall", "broken_necks")
    }
    expected |= {name: getattr(metrics, name)(Y, labels) for name in ("knn_accuracy", "svm_accuracy")}
    for method in ("kmeans", "cdc"):
        result = metrics.agreement(adata, "type", method)
        expected |= {f"{method}_{score}": getattr(result, score) for score in ("accuracy", "ari", "nmi")}
    expected |= {"cdc_n_clusters": adata.obs["cdc"].nunique(), "n_unlabelled": 0}
    expected["odoc"] = metrics.odoc(X, labels, adata.obs["X_good_landmark"])
    assert list(table.index) == ["good", "noise"]
    assert table.loc["good"].to_dict() == pytest.approx(expected)
    assert abs(table.loc["noise", "rank_correlation"]) < 0.1
    assert np.isnan(table.loc["noise", "odoc"])


def test_unlabelled_cells_are_left_out_and_counted(adata):
    adata.obs["type"] = adata.obs["type"].cat.remove_categories("D")
    table = metrics.compare(adata, "good", labels="type")
    labelled = metrics.compare(adata[adata.obs["type"].notna()], "good", labels="type")
    assert table.loc["good", "n_unlabelled"] == 100
    columns = ["knn_accuracy", "svm_accuracy", "kmeans_accuracy"]
    pd.testing.assert_frame_equal(table[columns], labelled[columns])


def test_a_view_stays_a_view_and_labels_are_optional(adata):
    view = adata[:200]
    assert list(metrics.compare(view, ["good"])) == [
        "congruence",
        "rank_correlation",
        "neighbor_recall",
        "broken_necks",
    ]
    assert view.is_view
    assert not adata.uns


@pytest.mark.parametrize(
    ("recorded", "options", "columns"),
    [
        ({"use_rep": "X_pca", "n_pcs": 3}, {}, slice(1, 4)),
        ({"use_rep": "X"}, {}, slice(None)),
        ({"layer": "same"}, {}, slice(None)),
        ({"use_rep": "X_pca", "n_pcs": 3}, {"use_rep": "X"}, slice(None)),
        ({"use_rep": "X_pca", "n_pcs": 3}, {"n_pcs": 5}, slice(1, 6)),
    ],
)
def test_all_bases_are_scored_against_the_recorded_or_named_input(adata, recorded, options, columns):
    adata.layers["same"] = adata.X
    adata.obsm["X_scml"] = adata.X[:, :2]
    adata.uns["scml"] = {"tool": "scml_sc.tl.scml", "params": recorded}
    table = metrics.compare(adata, ["good", "scml"], **options)
    expected = [metrics.congruence(adata.X[:, columns], adata.obsm[key]) for key in ("X_good", "X_scml")]
    assert list(table["congruence"]) == pytest.approx(expected)


def test_differing_inputs_are_pointed_out(adata):
    for key, n_pcs in (("X_good", 3), ("noise", 4)):
        adata.uns[key] = {"tool": "scml_sc.tl.scml", "params": {"use_rep": "X_pca", "n_pcs": n_pcs}}
    with pytest.warns(UserWarning, match="'n_pcs': 3.*'n_pcs': 4"):
        assert metrics.compare(adata, ["good", "noise"]).attrs["input"] == {"use_rep": "X_pca", "n_pcs": 3}


def test_an_embedding_too_wide_for_cdc_keeps_its_other_scores(adata):
    with pytest.warns(UserWarning, match="cdc.*'pca'.*NaN.*2 to 5"):
        row = metrics.compare(adata, "pca", labels="type").loc["pca"]
    assert np.isnan(row["cdc_accuracy"])
    assert row[["congruence", "neighbor_recall", "kmeans_accuracy"]].tolist() == pytest.approx([1, 1, 1], abs=0.01)


@pytest.mark.parametrize(
    ("bases", "options", "error", "message"),
    [
        (["good", "umap"], {}, KeyError, "'umap'.*'X_good'"),
        ([], {}, ValueError, "`bases`"),
        ("good", {"labels": "kind"}, KeyError, "'kind'.*'type'"),
        ("good", {"labels": "same"}, ValueError, "one label.*'T'"),
        ("good", {"cdc_ratio": 1}, ValueError, "cdc_ratio"),
        ("good", {"n_neighbors": 400}, ValueError, "n_neighbors=400"),
        ("collapsed", {}, ValueError, "identical.*'collapsed'"),
    ],
)
def test_bad_input(adata, bases, options, error, message):
    adata.obs["same"] = "T"
    adata.obsm["collapsed"] = np.zeros((400, 2))
    with pytest.raises(error, match=message):
        metrics.compare(adata, bases, **options)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_type_without_a_landmark_makes_odoc_nan_quietly(adata):
    adata.obs["X_good_landmark"] = adata.obs["type"] != "D"
    assert np.isnan(metrics.compare(adata, "good", labels="type").loc["good", "odoc"])


def test_an_untransformed_input_is_pointed_out(adata):
    adata.X = adata.X * 1000
    with pytest.warns(UserWarning, match=r"`adata\.X`"):
        metrics.compare(adata, "good", use_rep="X")
