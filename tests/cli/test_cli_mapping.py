import socket
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster
from equality import assert_equal
from scipy import sparse
from simulated import blobs

import scml_sc
from scml_sc._cli import _cluster, _inputs, main
from scml_sc._embedding import fitting

FIXTURES = Path(__file__).parents[1] / "fixtures"
ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.fixture(autouse=True)
def _in_folder_with_references(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in FIXTURES.glob("format_1_*.h5ad"):
        Path(path.name.removeprefix("format_1_")).write_bytes(path.read_bytes())


@pytest.fixture
def succeed(capsys):
    def run(command):
        status = main(f"{command} -o out.h5ad --overwrite".split())
        said, errors = capsys.readouterr()
        assert status == 0, errors
        return anndata.read_h5ad("out.h5ad"), said

    return run


@pytest.fixture
def fail(capsys):
    def run(command):
        before = set(Path().iterdir())
        assert main((command if " -o " in command else f"{command} -o out.h5ad").split()) == 1
        assert set(Path().iterdir()) == before
        return capsys.readouterr().err

    return run


@pytest.fixture(scope="module")
def address():
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **ON_LOOPBACK) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def atlas():
    x, labels = blobs(900)
    counts = sparse.random(900, 150, density=0.1, format="csr", dtype=np.float32, random_state=0)
    adata = anndata.AnnData(counts, obsm={"X_pca": x}, layers={"columns": counts.tocsc()}, uns={"note": "kept"})
    adata.obs["kind"] = pd.Categorical(labels)
    adata.obsm["table"], adata.obsp["graph"] = adata.obs.copy(), sparse.identity(900, format="csr")
    adata.raw = adata.copy()
    adata.write_h5ad("atlas.h5ad")
    adata.write_zarr("atlas.zarr")
    return adata


def test_ingest_counts(succeed):
    command = "ingest counts_query.h5ad --reference counts_reference.h5ad --obs kind"
    result, said = succeed(f"{command} --plot out.png --color kind_predicted scml_novelty gene1")
    query, reference = (anndata.read_h5ad(f"counts_{role}.h5ad") for role in ("query", "reference"))
    del result.uns["kind_predicted_colors"]  # from the plot
    assert_equal(result, scml_sc.tl.ingest(query, reference, obs="kind", copy=True))
    assert "Mapped 30 cells" in said
    assert Path("out.png").stat().st_size > 10_000


def test_ingest_a_table_of_intensities_onto_a_zarr(succeed):
    query = anndata.read_h5ad("markers_query.h5ad")
    query.to_df().iloc[:, ::-1].to_csv("query.csv", index=False)
    anndata.read_h5ad("markers_reference.h5ad").write_zarr("reference.zarr")
    result, _ = succeed("ingest query.csv --reference reference.zarr --basis panel --obs kind --key-added k")
    assert result.obs["kind_predicted"].tolist() == query.obs["kind"].tolist()
    assert list(result.obsm) == ["k"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--reference counts_query.h5ad", "embed"),
        ("--reference absent.h5ad", "absent.h5ad"),
        ("--reference markers_reference.h5ad", "'panel'"),
        ("--reference counts_reference.h5ad --obs type", "'type'"),
        ("--reference counts_reference.h5ad --plot out.png --color kind_predicted", "'kind_predicted'"),
        ("--reference counts_reference.h5ad -o counts_reference.h5ad -f", "counts_reference.h5ad"),
        ("--reference counts_reference.h5ad --timeout 5", "--scheduler"),
        ("--reference counts_reference.h5ad --workers 0", "--workers"),
        ("--reference counts_reference.h5ad --scheduler pigeon://127.0.0.1:1", "pigeon://"),
    ],
)
def test_ingest_refuses(fail, arguments, message):
    assert message in fail(f"ingest counts_query.h5ad {arguments}")


@pytest.mark.parametrize("name", ["atlas.h5ad", "atlas.zarr"])
@pytest.mark.slow
def test_streaming_on_a_named_cluster_keeps_all_of_the_input(succeed, atlas, address, name):
    result, said = succeed(f"embed {name} --sample-size 300 --scheduler {address}")
    assert f"Streaming on the cluster at {address}" in said
    assert_equal(result, scml_sc.tl.scml(atlas, sample_size=300, copy=True))
    assert_equal(result.raw.X, atlas.X)


@pytest.mark.slow
def test_a_large_file_is_streamed_on_loopback_unasked(succeed, atlas, monkeypatch):
    monkeypatch.setattr(_inputs, "MAX_CELLS_LOADED", 500)
    monkeypatch.setattr(fitting, "MAX_CELLS_LOADED", 500)
    monkeypatch.setattr(fitting, "DEFAULT_SAMPLE_SIZE", 300)
    embed, hosts = scml_sc.tl.scml, []

    def note_ports(adata, **options):
        for process in (psutil.Process(), *psutil.Process().children()):
            hosts.extend(each.laddr.ip for each in process.net_connections() if each.status == psutil.CONN_LISTEN)
        embed(adata, **options)

    monkeypatch.setattr(scml_sc.tl, "scml", note_ports)
    result, said = succeed("embed atlas.h5ad --n-jobs 1")
    assert "Streaming on 1 local worker" in said
    assert set(hosts) == {"127.0.0.1"}
    assert_equal(result, embed(atlas, sample_size=300, copy=True))


@pytest.mark.slow
def test_ingest_streams_a_query_onto_a_large_reference(succeed, atlas, address, monkeypatch):
    monkeypatch.setattr(_inputs, "MAX_CELLS_LOADED", 500)
    reference = scml_sc.tl.scml(atlas, sample_size=300, copy=True)
    reference.write_h5ad("reference.h5ad")
    result, _ = succeed(f"ingest atlas.zarr --reference reference.h5ad --obs kind --scheduler {address}")
    assert_equal(result, scml_sc.tl.ingest(atlas, reference, obs="kind", copy=True))


@pytest.mark.parametrize("flags", ["", "--layer stored --cofactor 20"])
@pytest.mark.slow
def test_raw_intensities_are_transformed_block_by_block(succeed, address, flags):
    panel = anndata.read_h5ad("markers_query.h5ad")
    panel.layers["stored"] = 2 * panel.X
    panel.write_h5ad("panel.h5ad")
    expected, _ = succeed(f"embed panel.h5ad {flags}")
    assert "arcsinh" in expected.uns
    assert_equal(succeed(f"embed panel.h5ad {flags} --scheduler {address}")[0], expected)


def test_counts_are_prepared_in_memory(succeed, fail):
    command = "embed counts_query.h5ad --no-qc --sample-size 20"
    assert "principal components" in fail(f"{command} --workers 2")
    result, said = succeed(command)
    assert "Not streaming" in said
    assert result.obs["scml_sampled"].sum() == 20


@pytest.mark.slow
def test_a_nan_in_a_late_block_leaves_no_file(fail, address):
    x, _ = blobs(70_000, 4)
    x[69_000] = np.nan
    anndata.AnnData(shape=(70_000, 0), obsm={"X_pca": x}).write_h5ad("bad.h5ad")
    assert "65,536" in fail(f"embed bad.h5ad --sample-size 300 --scheduler {address}")


@pytest.mark.parametrize("listens", [True, False])
@pytest.mark.slow
def test_a_scheduler_that_does_not_answer(fail, atlas, listens):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        errors = fail(f"embed atlas.zarr --scheduler {address} --timeout 0.5")
    assert address in errors
    assert "0.5 s" in errors
    assert len(errors.splitlines()) == 1


@pytest.mark.slow
def test_a_scheduler_without_workers(fail, atlas):
    with LocalCluster(n_workers=0, **ON_LOOPBACK) as cluster:
        assert "no worker" in fail(f"embed atlas.zarr --scheduler {cluster.scheduler_address} --timeout 2")


def test_without_dask(succeed, fail, atlas, monkeypatch):
    monkeypatch.setattr(_cluster, "has_dask", lambda: False)
    monkeypatch.setattr(_inputs, "MAX_CELLS_LOADED", 500)
    assert "scml-sc[dask]" in fail("embed atlas.h5ad --workers 2")
    assert "Loading all of atlas.h5ad" in succeed("embed atlas.h5ad")[1]


@pytest.mark.slow
def test_a_batch_is_pointed_out_corrected_and_drawn_over_the_reference(succeed, fail, calls, capsys, address):
    x, labels = blobs(1_200, 10, 6, gap=2)
    cells = anndata.AnnData(x, obs=pd.DataFrame({"kind": pd.Categorical(labels), "day": "monday"}).rename(index=str))
    reference, query = cells[:800].copy(), cells[800:].copy()
    query.X += 2
    scml_sc.tl.scml(reference)
    reference.write_h5ad("reference.h5ad")
    query.write_h5ad("query.h5ad")
    expected = scml_sc.tl.ingest(query, reference, obs="kind", correct_batch=True, copy=True)
    command, drawn = "ingest query.h5ad --reference reference.h5ad --obs kind", calls(scml_sc.pl, "ingest")
    assert main(f"{command} -o plain.h5ad".split()) == 0
    assert "`--correct-batch" in capsys.readouterr().err
    for flags in ("--correct-batch --plot out.png", "--correct-batch day", f"--correct-batch --scheduler {address}"):
        assert_equal(succeed(f"{command} {flags}")[0].obsm["X_scml"], expected.obsm["X_scml"])
    assert [[each.n_obs for each in call] for call in drawn] == [[400, 800]]
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert "'donor'" in fail(f"{command} --correct-batch donor -o other.h5ad")
