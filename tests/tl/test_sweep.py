import time

import anndata
import numba
import numpy as np
import pytest
from sklearn.datasets import make_blobs

import scml_sc


@pytest.fixture
def adata():
    points, kinds = make_blobs(500, n_features=6, centers=4, cluster_std=2.5, random_state=0)
    return anndata.AnnData(points, obs={"type": np.where(kinds == 3, np.nan, kinds)}, obsm={"X_pca": points[:, 1:]})


@pytest.mark.parametrize("options", [{}, {"flavor": "paper", "n_pcs": 3, "random_state": 5}])
def test_rows_equal_embedding_and_scoring_by_hand(adata, options):
    table = scml_sc.tl.sweep_k1(adata, np.array([20, 5, 20]), labels="type", **options)
    assert list(table.index) == [20, 5]
    for k1, row in table.iterrows():
        scml_sc.tl.scml(adata, k1=k1, **options)
        scores = scml_sc.metrics.compare(adata, "scml", labels="type", random_state=options.get("random_state", 0))
        assert row["n_landmarks"] == adata.obs["scml_landmark"].sum()
        for column in ("congruence", "kmeans_accuracy", "cdc_accuracy", "n_unlabelled"):
            assert row[column] == pytest.approx(scores.loc["scml", column])


def test_the_plot_names_the_flavor_that_was_swept(adata):
    panels = scml_sc.pl.sweep_k1(scml_sc.tl.sweep_k1(adata, 5, labels="type", flavor="paper"), show=False)
    assert panels[3].get_legend().get_texts()[0].get_text() == "K-means on scML, paper"


def test_the_users_embedding_is_left_alone(adata):
    adata.obsm["X_scml"] = np.ones((500, 2))
    view = adata[:300]
    assert list(scml_sc.tl.sweep_k1(view, 10)) == ["n_landmarks", "seconds", "congruence"]
    assert view.is_view
    assert (adata.obsm["X_scml"] == 1).all()
    assert (list(adata.obs), list(adata.uns)) == (["type"], [])


def test_a_fit_that_compiles_is_not_the_one_timed(adata, monkeypatch):
    fit, uncompiled, clock = scml_sc.SCML.fit, numba.njit(lambda: 1), [0]

    def slow_at_first(self, matrix):
        clock[0] += 1 if uncompiled.signatures else 100
        uncompiled()
        return fit(self, matrix)

    monkeypatch.setattr(scml_sc.SCML, "fit", slow_at_first)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    assert list(scml_sc.tl.sweep_k1(adata, [5, 10])["seconds"]) == [1, 1]


@pytest.mark.parametrize(
    ("k1", "options", "error", "message"),
    [
        ([], {}, ValueError, "`k1`.*empty"),
        ([10, -1], {}, ValueError, "k1.*-1"),
        ([10, 2.5], {}, ValueError, r"k1.*2\.5"),
        ([10, 500], {}, ValueError, "k1=500"),
        (10, {"labels": "kind"}, KeyError, "'kind'.*'type'"),
        (10, {"labels": "same"}, ValueError, "'same'.*'T'"),
        (10, {"cdc_ratio": 2}, ValueError, "cdc_ratio"),
        (10, {"flavor": "best"}, ValueError, "flavor"),
        (10, {"perplexity": 30}, TypeError, "perplexity"),
    ],
)
def test_bad_input_is_refused_before_any_fit(adata, monkeypatch, k1, options, error, message):
    adata.obs["same"] = "T"
    monkeypatch.setattr(scml_sc.SCML, "fit", lambda *_: pytest.fail("fitted"))
    with pytest.raises(error, match=message):
        scml_sc.tl.sweep_k1(adata, k1, **options)


def test_a_lowered_k1_is_pointed_out(adata):
    used = scml_sc.SCML(k1=400).fit(adata.obsm["X_pca"]).params_["k1"]
    with pytest.warns(UserWarning, match=f"`k1=400`.* k1={used}\\."):
        scml_sc.tl.sweep_k1(adata, 400)
