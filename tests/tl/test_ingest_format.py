import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import anndata
import numpy as np
import pytest
from simulated import blobs
from sklearn.neighbors import KNeighborsClassifier

import scml_sc
from scml_sc.tl import ingest, scml

ROOT = Path(__file__).parents[2]
BASES = {"counts": "scml", "markers": "panel"}
silently = pytest.mark.filterwarnings("error::UserWarning")


def stored(name):
    return [anndata.read_h5ad(ROOT / f"tests/fixtures/format_1_{name}_{role}.h5ad") for role in ("reference", "query")]


def picture(adata, basis="scml"):
    return adata.obsm["X_scml" if basis == "scml" else basis]


@silently
@pytest.mark.parametrize(("name", "basis"), BASES.items())
def test_format_1_still_opens_and_maps(name, basis):
    reference, query = stored(name)
    ingest(query, reference, obs="kind", basis=basis)
    assert query.obs["kind_predicted"].tolist() == query.obs["kind"].tolist()
    classifier = KNeighborsClassifier(5).fit(picture(reference, basis), reference.obs["kind"])
    assert classifier.score(picture(query, basis), query.obs["kind"]) == 1
    embedded = reference[reference.obs.get(f"{basis}_sampled", slice(None))]
    own = ingest(embedded, reference, basis=basis, copy=True)
    np.testing.assert_allclose(picture(own, basis), picture(embedded, basis), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_saved_reference_maps_the_same_in_another_process(tmp_path):
    expected = {}
    for (name, basis), suffix in zip(BASES.items(), ("zarr", "h5ad"), strict=True):
        reference, query = stored(name)
        scml(reference, key_added=basis, random_state=np.random.default_rng(0), minmax=True, sample_size=100)
        getattr(reference, f"write_{suffix}")(tmp_path / f"{name}.{suffix}")
        query.write_h5ad(tmp_path / f"{name}_query.h5ad")
        expected[name] = ingest(query, reference, obs="kind", basis=basis, copy=True)
    script = """if True:
        import anndata as ad, scml_sc
        for name, reference, basis in [
            ("counts", ad.read_zarr("counts.zarr"), "scml"), ("markers", ad.read_h5ad("markers.h5ad"), "panel")
        ]:
            query = ad.read_h5ad(f"{name}_query.h5ad")
            scml_sc.tl.ingest(query, reference, obs="kind", basis=basis)
            query.write_h5ad(f"{name}_mapped.h5ad")
    """
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{script}"], cwd=tmp_path, check=True
    )
    for name, basis in BASES.items():
        result = anndata.read_h5ad(tmp_path / f"{name}_mapped.h5ad")
        np.testing.assert_array_equal(picture(result, basis), picture(expected[name], basis))
        np.testing.assert_array_equal(result.obs[f"{basis}_novelty"], expected[name].obs[f"{basis}_novelty"])
        ingest(result, stored(name)[0], obs="kind", basis=basis)  # its columns are still known to be ours


@silently
@pytest.mark.parametrize("options", [{}, {"minmax": True}, {"sample_size": 4_200}])
def test_a_reference_may_be_shuffled_or_subset(options):
    x, labels = blobs(5_000, 20)
    reference, query = (anndata.AnnData(part) for part in (x[:4_800], x[4_800:]))
    scml(reference, refine_epochs=10, **options)
    expected = picture(ingest(query, reference, copy=True))
    shuffled = reference[np.random.default_rng(0).permutation(4_800), ::-1]
    np.testing.assert_array_equal(picture(ingest(query, shuffled, copy=True)), expected)
    subset = reference[labels[:4_800] < 2]
    np.testing.assert_allclose(picture(ingest(subset, subset, copy=True)), picture(subset), atol=1e-4, rtol=0)
    known = labels[4_800:] < 2
    shifts = np.linalg.norm(picture(ingest(query[known], subset, copy=True)) - expected[known], axis=1)
    assert np.median(shifts) < 0.02 * np.ptp(expected)


@pytest.mark.parametrize(
    ("change", "n_changed"),
    [
        (lambda x: x * 1.01, 200),
        (lambda x: x[::-1], 200),
        (lambda x: x[:, ::-1], 200),
        (lambda x: x * np.r_[np.ones(9), -1], 200),
        (lambda x: x + (np.arange(200) == 150)[:, None], 1),
    ],
)
def test_a_changed_representation_is_reported(change, n_changed):
    reference = anndata.AnnData(shape=(200, 0), obsm={"X_scvi": blobs(200)[0]})
    scml(reference, use_rep="X_scvi")
    reference.obsm["X_scvi"] = change(reference.obsm["X_scvi"])
    with pytest.warns(UserWarning, match=r"changed since it was embedded, in \d+ of 200 cells") as caught:
        ingest(reference.copy(), reference)
    assert n_changed * 0.95 <= int(re.findall(r"in (\d+) of", str(caught[0].message))[0]) <= n_changed


@silently
def test_another_float_type_or_a_turned_picture_is_no_change():
    reference = anndata.AnnData(np.random.default_rng(0).normal(size=(200, 10)))
    scml(reference)
    reference.X, reference.obsm["X_scml"] = reference.X.astype(np.float32), -picture(reference)[:, ::-1]
    np.testing.assert_allclose(picture(ingest(reference, reference, copy=True)), picture(reference), atol=1e-4)


def test_a_newer_format_is_refused():
    reference, query = stored("counts")
    reference.uns["scml"] = {"format": np.int64(2), "unheard_of": 1}
    with pytest.raises(ValueError, match=r"format 2, which is newer .* Upgrade"):
        ingest(query, reference)


def test_a_users_column_is_not_taken_for_ours():
    adata = anndata.AnnData(blobs(100)[0])
    adata.obs["scml_sampled"] = "mine"
    with pytest.raises(ValueError, match="would be overwritten"):
        scml(adata, sample_size=50)
    scml(adata)
    with pytest.raises(ValueError, match="would be overwritten"):
        scml(adata, sample_size=50)
    assert set(adata.obs.pop("scml_sampled")) == {"mine"}
    scml(adata, sample_size=50)
    scml(adata)
    assert "scml_sampled" not in adata.obs


def test_every_stored_key_is_documented():
    def keys(record):
        for key, value in record.items():
            yield key
            yield from keys(value) if isinstance(value, Mapping) else ()

    page = (ROOT / "docs/stored-keys.md").read_text()
    (counts, raw), (markers, _) = stored("counts"), stored("markers")
    scml_sc.pp.recipe_scrna(raw, n_top_genes=30, n_pcs=6, qc=False)
    ingest(raw, counts)
    scml(markers, minmax=True, sample_size=90)
    scml_sc.tl.cdc(markers, k=5)
    scml_sc.tl.kmeans(markers, 3)
    scml_sc.tl.fidelity(markers, groupby="kind")
    del markers.uns["panel"]
    written = {key for adata in (raw, markers) for key in (*adata.obs, *adata.var, *adata.varm, *keys(adata.uns))}
    written = {key for key in written if key != "kind" and not key.startswith("panel_")}
    assert {key for key in written if not re.search(rf'[`"]{key}[`"]', page)} == set()
