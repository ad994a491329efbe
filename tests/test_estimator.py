import pickle

import numpy as np
import pandas as pd
import pytest
import real_data
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from simulated import blobs
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from scml_sc import SCML
from scml_sc._embedding import fitting


@parametrize_with_checks([SCML(), SCML(flavor="paper")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_pipeline_with_pandas_output():
    x, _ = blobs(260)
    frame = pd.DataFrame(x, index=[f"c{i}" for i in range(260)]).add_prefix("marker")
    pipeline = make_pipeline(StandardScaler(), SCML()).set_output(transform="pandas")
    fitted, mapped = pipeline.fit_transform(frame[:200]), pipeline.transform(frame[150:])
    assert list(mapped.columns) == ["scml0", "scml1"]
    assert mapped.index.equals(frame.index[150:])
    pd.testing.assert_frame_equal(mapped[:50], fitted[150:])


def wide(n_cells):
    rng = np.random.default_rng(0)
    labels = np.arange(n_cells) % 4
    return sparse.csr_array(rng.poisson(rng.lognormal(-2, 1.5, (4, 300))[labels]).astype(np.float32)), labels


def repeated(n_cells):
    x, labels = blobs(n_cells)
    x[100:200] = x[:100]
    return x, labels


def far_from_origin(n_cells):
    x, labels = blobs(n_cells)
    return x.astype(np.float64) * 1e-3 + 1e6, labels


CASES = {
    "default": (blobs, 500, {}),
    "buckets": (blobs, 4_600, {"refine_epochs": 20}),
    "tree": (lambda n: blobs(n, 4), 4_600, {"knn_method": "exact", "refine_epochs": 20}),
    "cosine": (blobs, 500, {"metric": "cosine"}),
    "minmax": (blobs, 500, {"minmax": True}),
    "paper": (blobs, 500, {"flavor": "paper"}),
    "one component": (blobs, 500, {"n_components": 1}),
    "twenty components": (blobs, 500, {"n_components": 20}),
    "sparse": (wide, 500, {}),
    "sparse, cosine and minmax": (wide, 500, {"metric": "cosine", "minmax": True}),
    "projected": (wide, 500, {"knn_method": "approximate"}),
    "duplicates": (repeated, 500, {}),
    "far from the origin": (far_from_origin, 500, {}),
    "sampled": (blobs, 700, {"sample_size": 300}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_row_is_placed_from_the_reference_alone(case):
    simulate, n_cells, options = CASES[case]
    x, labels = simulate(n_cells)
    reference, query = x[:-100], x[-100:]
    model = SCML(**options).fit(reference)
    together = model.transform(query)
    assert together.dtype == np.float32
    assert KNeighborsClassifier(5).fit(model.embedding_, labels[:-100]).score(together, labels[-100:]) >= 0.95
    singly = np.vstack([model.transform(query[[row]]) for row in range(20)])
    np.testing.assert_allclose(singly, together[:20], atol=1e-5, rtol=0)
    np.testing.assert_allclose(model.transform(query[::-1])[::-1], together, atol=1e-5, rtol=0)
    np.testing.assert_allclose(model.transform(reference), model.embedding_, atol=1e-5, rtol=0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).set_params(n_jobs=1).transform(query), together)


def test_dense_and_sparse_queries_agree():
    x, _ = wide(300)
    for reference in (x[:250], x[:250].toarray()):
        model = SCML().fit(reference)
        np.testing.assert_allclose(model.transform(x[250:]), model.transform(x[250:].toarray()), atol=1e-4)


def test_a_row_near_a_fitted_one_lands_near_it():
    x, _ = blobs(400)
    model, noise = SCML().fit(x), np.random.default_rng(1).normal(size=x.shape)
    shifts = [np.abs(model.transform(x + size * noise) - model.embedding_).max() for size in (1e-2, 1e-4)]
    assert 0 < shifts[1] < shifts[0] / 20 < 0.01


def test_no_row_lands_between_islands():
    x, labels = blobs(600, n_blobs=2)
    model = SCML().fit(x)
    share = np.linspace(0, 1, 201)[:, None]
    path = model.transform((1 - share) * x[labels == 0].mean(axis=0) + share * x[labels == 1].mean(axis=0))
    distances, nearest = cKDTree(model.embedding_).query(path)
    reach = cKDTree(model.embedding_).query(model.embedding_, 6)[0].max()
    assert distances.max() <= reach < 0.25 * cdist(model.embedding_[labels == 0], model.embedding_[labels == 1]).min()
    assert set(labels[nearest[:80]]) == {0}
    assert set(labels[nearest[-80:]]) == {1}


def test_a_saturated_row_stays_in_the_picture():
    x, _ = blobs(300)
    model = SCML().fit(x)
    placed = model.transform(np.full((1, 10), 1e30, np.float32))
    assert cdist(placed, model.embedding_).min() < 0.05 * np.ptp(model.embedding_)


@pytest.mark.parametrize("n_cells", [2, 3, 8, 25])
def test_few_fitted_rows(n_cells):
    x, _ = blobs(n_cells + 10)
    model = SCML().fit(x[:n_cells])
    placed = model.transform(x)
    assert np.isfinite(placed).all()
    np.testing.assert_allclose(placed[:n_cells], model.embedding_, atol=1e-5)


def test_later_changes_to_the_input_do_not_reach_the_model():
    x, _ = blobs(200)
    model, original = SCML().fit(x), x.copy()
    x[:] = 0
    np.testing.assert_allclose(model.transform(original), model.embedding_, atol=1e-5)


def test_bad_input():
    x, _ = blobs(100)
    with pytest.raises(NotFittedError):
        SCML().transform(x)
    model = SCML().fit(x)
    with pytest.raises(ValueError, match="0 sample"):
        model.transform(x[:0])
    with pytest.raises(ValueError, match="expecting 10 features"):
        model.transform(x[:, :4])
    for size in (1, 2.5, "all", True):
        with pytest.raises(ValueError, match="`sample_size`"):
            SCML(sample_size=size).fit(x)


# The floors are what umap-learn 0.6.1's `transform` reached on the same split; benchmarks/mapping.py runs both.
@pytest.mark.parametrize(("name", "floor"), [("kang", 0.940), ("levine", 0.979)])
def test_held_out_cells_land_among_their_kind(name, floor):
    adata = real_data.read(name)
    x = adata.obsm["X_pca"] if "X_pca" in adata.obsm else np.arcsinh(adata.X / adata.uns["cofactor"])
    labels = adata.obs["label"].cat.codes.to_numpy()
    held, kept = np.split(np.random.default_rng(0).permutation(len(x)), [len(x) // 5])
    model = SCML().fit(x[kept])
    classifier = KNeighborsClassifier(5).fit(model.embedding_, labels[kept])
    assert classifier.score(model.transform(x[held]), labels[held]) >= floor


@pytest.mark.parametrize("sample_size", [None, 100])
def test_no_checksums_are_computed_for_a_model_that_stores_none(sample_size, calls):
    summed = calls(fitting, "row_checksums")
    SCML(sample_size=sample_size).fit(blobs(200)[0])
    assert summed == []
