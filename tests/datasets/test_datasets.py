import os
import subprocess
import sys
from contextlib import ExitStack

import anndata
import numpy as np
import pandas as pd
import published_layouts as layouts
import pytest
import scanpy as sc
from published_layouts import KANG_FILE, LEVINE_FILE, LEVINE_MARKERS, LEVINE_POPULATIONS, RETINA_MARKERS
from sklearn.neighbors import NearestCentroid

from scml_sc.datasets import heng_retina, kang_pbmc, levine32
from scml_sc.datasets._download import SOURCES, _blob_id

CELLS = layouts.retina_cells(120, 300)
EVENTS = layouts.levine_events(400)
BLOOD = layouts.kang_cells(1100, 60)  # more rows than are read at once
FILES = {
    "WT.zip": layouts.zipped(layouts.retina_members(CELLS), "WT/"),
    LEVINE_FILE: layouts.as_fcs(EVENTS),
    KANG_FILE: layouts.kang_file(BLOOD),
}
LOADERS = pytest.mark.parametrize(
    ("load", "name"), [(heng_retina, "WT.zip"), (levine32, LEVINE_FILE), (kang_pbmc, KANG_FILE)]
)


@pytest.fixture
def cache(tmp_path):
    before, sc.settings.datasetdir = sc.settings.datasetdir, tmp_path / "data"
    yield tmp_path / "data" / "scml_sc"
    sc.settings.datasetdir = before


@pytest.fixture
def publish(cache, monkeypatch):
    with ExitStack() as stack:

        def publish(files):
            server = stack.enter_context(layouts.serve(files))
            for name, value in server.environment.items():
                monkeypatch.setenv(name, value)
            return server

        yield publish


@pytest.mark.parametrize(("gzipped", "folder"), [(False, ""), (False, "data/NdpKo/"), (True, "NdpKO/")])
def test_retina_in_either_10x_form(publish, tmp_path, gzipped, folder):
    members = {"__MACOSX/._matrix.mtx": b"\0"} | layouts.retina_members(CELLS, gzipped=gzipped)
    publish({"NdpKO.zip": layouts.zipped(members, folder)})
    adata = heng_retina("NdpKO")
    np.testing.assert_array_equal(adata.X.toarray(), CELLS.X.toarray())
    assert (adata.X.format, adata.X.dtype) == ("csr", np.float32)
    assert list(adata.obs_names) == list(CELLS.obs_names)
    assert list(adata.obs["label"]) == list(CELLS.obs["label"])
    assert list(adata.var["gene_ids"]) == list(CELLS.var_names)
    assert list(adata.var_names[8:10]) == ["Pcp4", "Pcp4-1"]
    means = adata.to_df().groupby(adata.obs["label"], observed=True).mean()
    assert {means[gene].idxmax(): gene for gene in RETINA_MARKERS.values()} == RETINA_MARKERS
    adata.write_h5ad(tmp_path / "saved.h5ad")


def test_retina_with_coded_labels_and_annotated_barcodes(publish):
    members = layouts.retina_members(CELLS)
    members["barcodes.tsv"] = members["barcodes.tsv"].replace(b"\n", b"\tRods\r\n")
    members["Labels.csv"] = b"x\r\n" + b"1\r\n12\r\n" * 60
    publish({"WT.zip": layouts.zipped(members)})
    adata = heng_retina()
    assert list(adata.obs["label"]) == ["1", "12"] * 60
    assert list(adata.obs_names) == list(CELLS.obs_names)


def test_retina_in_an_unexpected_layout(publish):
    members = layouts.retina_members(CELLS)
    publish({"WT.zip": layouts.zipped(members | {"Labels.csv": b"x\nRods\n"}), "NdpKO.zip": layouts.zipped({"a": b""})})
    with pytest.raises(ValueError, match="120 barcodes, 1 labels"):
        heng_retina("WT")
    with pytest.raises(ValueError, match=r"no matrix\.mtx, only: 'a'"):
        heng_retina("NdpKO")


def test_unknown_genotype_downloads_nothing(publish):
    server = publish(FILES)
    with pytest.raises(ValueError, match="'WT' or 'NdpKO'"):
        heng_retina("KO")
    assert not server.requests


def test_levine_keeps_all_rows_and_flags_the_copies(publish, tmp_path):
    publish(FILES)
    adata = levine32()
    np.testing.assert_array_equal(adata.X, EVENTS[LEVINE_MARKERS])
    assert list(adata.var_names) == LEVINE_MARKERS
    assert adata.var["is_marker"].all()
    gated = EVENTS["label"].notna().to_numpy()
    assert list(adata.obs["label"][gated]) == [list(LEVINE_POPULATIONS)[int(c) - 1] for c in EVENTS["label"][gated]]
    assert adata.obs["label"][~gated].isna().all()
    assert list(adata.obs["individual"]) == [f"H{code:.0f}" for code in EVENTS["individual"]]
    np.testing.assert_array_equal(adata.obs[["Time", "Viability"]], EVENTS[["Time", "Viability"]])
    np.testing.assert_array_equal(adata.obs["is_duplicate"], EVENTS["event_number"].duplicated())
    adata.write_h5ad(tmp_path / "saved.h5ad")
    assert anndata.read_h5ad(tmp_path / "saved.h5ad").obs["is_duplicate"].sum() == gated.sum()


def test_levine_drops_the_unlabelled_copy_wherever_it_stands(publish):
    publish({LEVINE_FILE: layouts.as_fcs(EVENTS[::-1])})
    adata = levine32(drop_duplicates=True)
    assert sorted(adata.obs["event_number"]) == list(range(400))
    assert adata.obs["label"].notna().sum() == EVENTS["label"].notna().sum()
    assert not adata.is_view


def test_levine_without_copies_loses_nothing(publish):
    publish({LEVINE_FILE: layouts.as_fcs(layouts.levine_events(100, copies=False))})
    assert levine32(drop_duplicates=True).n_obs == 100


def test_kang_gives_sparse_counts_with_labels_and_conditions(publish, tmp_path):
    publish(FILES)
    adata = kang_pbmc()
    np.testing.assert_array_equal(adata.X.toarray(), BLOOD.X)
    assert (adata.X.format, adata.X.dtype) == ("csr", np.float32)
    assert list(adata.obs_names) == list(BLOOD.obs_names)
    assert list(adata.var_names) == list(BLOOD.var_names)
    assert adata.obs.to_dict("list") == {
        "label": list(BLOOD.obs["cell_type"]),
        "label_fine": list(BLOOD.obs["seurat_annotations"]),
        "condition": ["ctrl"] * 550 + ["stim"] * 550,
    }
    assert (adata.obs.dtypes == "category").all()
    adata.write_h5ad(tmp_path / "saved.h5ad")


def test_simulated_populations_can_be_told_apart():
    gated = EVENTS.dropna()
    X = np.arcsinh(gated[LEVINE_MARKERS] / 5)
    assert NearestCentroid().fit(X, gated["label"]).score(X, gated["label"]) > 0.99


@LOADERS
def test_downloads_once_with_a_progress_bar(publish, cache, capsys, load, name):
    server = publish(FILES)
    first = load()
    assert "100%" in capsys.readouterr().err
    pd.testing.assert_frame_equal(load().obs, first.obs)
    assert capsys.readouterr().err == ""
    assert server.requests == [f"/first/{name}"]
    assert [path.name for path in cache.iterdir()] == [name]


@LOADERS
@pytest.mark.parametrize(
    ("fault", "cause"),
    [("hang up", "no connection"), ("not found", "404"), ("wrong file", "wrong checksum"), ("cut short", "broke off")],
)
def test_failed_download_leaves_nothing_and_says_what_to_put_where(publish, cache, load, name, fault, cause):
    server = publish(FILES)
    server.faults = {"first": fault, "second": fault}
    with pytest.raises(OSError, match=cause) as raised:
        load()
    assert f"/first/{name}" in str(raised.value)
    assert str(raised.value).endswith(str(cache / name))
    assert not list(cache.iterdir())

    (cache / name).write_bytes(FILES[name])
    assert load().n_obs > 100


def test_second_address_is_tried(publish):
    publish(FILES).faults = {"first": "cut short"}
    assert heng_retina().shape == CELLS.shape


def test_interrupted_download_leaves_nothing(publish, cache, monkeypatch):
    def interrupt(self, n):
        raise KeyboardInterrupt

    publish(FILES)
    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        levine32()
    assert not list(cache.iterdir())


@LOADERS
def test_damaged_cache_is_never_read(publish, cache, load, name):
    server = publish(FILES)
    damaged = FILES[name][:-30] + b"?" + FILES[name][-29:]
    cache.mkdir(parents=True)
    (cache / name).write_bytes(damaged)
    server.faults = {"first": "hang up", "second": "hang up"}
    with pytest.raises(OSError, match="has the wrong checksum"):
        load()
    assert (cache / name).read_bytes() == damaged

    server.faults = {}
    with pytest.warns(UserWarning, match="downloaded again"):
        load()
    assert (cache / name).read_bytes() == FILES[name]


def test_unwritable_cache_names_the_setting(publish, cache):
    publish(FILES)
    cache.parent.write_text("a file where the folder should be")
    with pytest.raises(OSError, match="datasetdir"):
        levine32()


def test_checksum_is_the_one_git_prints(tmp_path):
    (tmp_path / "file").write_bytes(b"test content\n")
    assert _blob_id(tmp_path / "file") == "d670460b4b4aece5915caf5c68d12f560a9fe3e4"


@pytest.mark.slow
def test_module_fetches_everything_in_a_new_process(tmp_path):
    files = layouts.simulated_files(50)
    assert list(files) == list(SOURCES)
    with layouts.serve(files) as server:
        command = [sys.executable, "-m", "scml_sc.datasets", str(tmp_path)]
        done = subprocess.run(command, env=os.environ | server.environment, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == [str(tmp_path / "scml_sc" / name) for name in files]
    assert {path.name: path.read_bytes() for path in (tmp_path / "scml_sc").iterdir()} == files
