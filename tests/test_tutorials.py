"""The notebooks run in a real Jupyter kernel. They share one, because UMAP compiles anew in every process."""

import importlib.util
import json
import re
from pathlib import Path

import anndata
import numpy as np
import published_layouts
import pytest
import real_data
import scanpy as sc
from ecg import simulated_records
from scipy.spatial.distance import pdist

pytest.importorskip("nbclient")
pytest.importorskip("ipykernel")

_spec = importlib.util.spec_from_file_location(
    "store_outputs", Path(__file__).parents[1] / "tutorials/store_outputs.py"
)
store_outputs = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(store_outputs)

pytestmark = pytest.mark.timeout(1200)

N_CELLS = 400
N_STORED_FIGURES = {"quickstart": 5, "retina": 7, "levine": 5, "ecg": 4}


@pytest.fixture(scope="module")
def server():
    with published_layouts.serve(published_layouts.simulated_files(N_CELLS)) as server:
        yield server


@pytest.fixture(scope="module")
def physionet():
    with simulated_records.serve() as server:
        yield server


@pytest.fixture(scope="module")
def kernel(server, physionet):
    with store_outputs.start_kernel(server.environment | physionet.environment) as kernel:
        yield kernel


@pytest.fixture
def folder(tmp_path):
    """A stand-in for tutorials/, so that simulated downloads stay out of the real data/."""
    (tmp_path / "tutorials").mkdir()
    return tmp_path / "tutorials"


def value_of(kernel, expression):
    # One value a line: nbclient takes time quadratic in the length of a line.
    code = f"import json; print(json.dumps({expression}, indent=0, default=lambda x: x.tolist()))"
    return json.loads(kernel.printed_by(code))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def count_figures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


def printed(notebook, stream="stdout"):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == stream)


def downloads(folder):
    return {path.name for path in (folder.parent / "data" / "scml_sc").glob("*")}


def test_quickstart_runs_offline_and_its_options_change_the_picture(kernel, server, folder):
    n_requests = len(server.requests)
    notebook = kernel.run("quickstart", folder, {})

    assert len(server.requests) == n_requests
    assert count_figures(notebook) == N_STORED_FIGURES["quickstart"]
    assert value_of(kernel, "adata.uns['scml_paper']['params']['flavor']") == "paper"
    assert value_of(kernel, "scores.loc['scml', 'knn_accuracy']") > 0.7
    loose, tight = (pdist(value_of(kernel, f"adata.obsm[{key!r}]")) for key in ("scml_loose", "scml_tight"))
    assert np.quantile(loose, 0.02) / loose.mean() > 1.2 * np.quantile(tight, 0.02) / tight.mean()


def test_quickstart_takes_raw_counts_without_labels(kernel, folder):
    cells = published_layouts.retina_cells(200, 1000)
    anndata.AnnData(cells.X).write_h5ad(folder / "mine.h5ad")
    settings = {"FILE": "mine.h5ad", "LABELS": None, "TRANSFORMED": False, "QC": {"min_genes": 50}}
    notebook = kernel.run("quickstart", folder, settings | {"MARKERS": ["0", "1"]})

    assert "mine.h5ad: 200 cells" in printed(notebook)
    assert value_of(kernel, "adata.uns['recipe_scrna']['params']['min_genes']") == 50


def test_retina_downloads_both_genotypes_and_maps_one_onto_the_other(kernel, folder):
    notebook = kernel.run("retina", folder, {})

    assert downloads(folder) == {"WT.zip", "NdpKO.zip"}
    assert count_figures(notebook) == N_STORED_FIGURES["retina"] + 2  # the second sample's pictures and heatmap
    assert value_of(kernel, "[reference_name, query_name, query.n_obs]") == ["WT", "NdpKO", N_CELLS]
    assert value_of(kernel, "scores.xs('scml', level='basis')['knn_accuracy'].min()") > 0.9
    assert value_of(kernel, "agrees.mean()") > 0.9


def test_retina_on_real_cells_maps_one_half_onto_the_other(kernel, folder):
    notebook = store_outputs.run_on_stand_in(kernel, "retina", real_data.path("macosko"), folder)

    assert not downloads(folder)
    assert count_figures(notebook) == N_STORED_FIGURES["retina"]
    assert "Gad1" in printed(notebook, "stderr")
    reference, query = value_of(kernel, "[list(reference.obs_names), list(query.obs_names)]")
    assert len(reference) == len(query) == len({*reference, *query}) / 2 == 150
    assert value_of(kernel, "agrees.mean()") > 0.85


def test_retina_maps_a_transformed_file_without_labels_onto_one_with(kernel, folder):
    reference, query = (published_layouts.retina_cells(200, 600, seed) for seed in (1, 2))
    truth = query.obs.pop("label")
    for name, cells in {"first.h5ad": reference, "second.h5ad": query}.items():
        sc.pp.normalize_total(cells)
        sc.pp.log1p(cells)
        cells.write_h5ad(folder / name)
    settings = {"FILE": "first.h5ad", "SECOND_FILE": "second.h5ad", "TRANSFORMED": True}
    kernel.run("retina", folder, settings | {"MARKERS": list(query.var_names[:2])})

    assert value_of(kernel, "reference.X.max()") == pytest.approx(reference.X.max())
    assert np.mean(truth == value_of(kernel, "list(query.obs['label_predicted'])")) > 0.85


def test_levine_downloads_and_transforms_the_published_file(kernel, folder):
    notebook = kernel.run("levine", folder, {})

    events = published_layouts.levine_events(N_CELLS)
    assert downloads(folder) == {published_layouts.LEVINE_FILE}
    assert count_figures(notebook) == N_STORED_FIGURES["levine"]
    expected = np.arcsinh(events[published_layouts.LEVINE_MARKERS] / 5)
    np.testing.assert_allclose(value_of(kernel, "adata.X"), expected, atol=1e-5)
    assert value_of(kernel, "gated.n_obs") == events["label"].notna().sum()
    assert value_of(kernel, "scores.loc['scml', 'knn_accuracy']") > 0.7


def test_levine_gates_an_fcs_file_without_labels(kernel, folder):
    events = published_layouts.levine_events(N_CELLS, copies=False)
    (folder / "mine.fcs").write_bytes(published_layouts.as_fcs(events))
    kernel.run("levine", folder, {"FILE": "mine.fcs", "LABELS": None, "QC": {"DNA1": (250, 350)}})

    assert value_of(kernel, "adata.shape") == [events["DNA1"].between(250, 350).sum(), 32]


def test_levine_reads_numbered_gates_from_a_table(kernel, folder):
    events = published_layouts.levine_events(N_CELLS, copies=False)
    events.to_csv(folder / "mine.csv", index=False)
    kernel.run("levine", folder, {"FILE": "mine.csv"})

    assert value_of(kernel, "gated.shape") == [events["label"].notna().sum(), 32]


def test_levine_on_real_cells_leaves_transformed_values_alone(kernel, folder):
    notebook = store_outputs.run_on_stand_in(kernel, "levine", real_data.path("levine"), folder)

    assert not downloads(folder)
    assert count_figures(notebook) == N_STORED_FIGURES["levine"]
    assert value_of(kernel, "adata.X.max()") == pytest.approx(real_data.read("levine").X.max())
    accuracy = value_of(kernel, "scores['knn_accuracy'].to_dict()")
    assert accuracy.keys() == {"umap", "scml_paper", "scml"}
    assert min(accuracy.values()) > 0.9
    n_landmarks = value_of(kernel, "list(sweep['n_landmarks'])")
    assert len(n_landmarks) == 4
    assert (np.diff(n_landmarks) < 0).all()


@pytest.fixture
def ecg_kernel(request):
    real_data.require_ecg_extra()
    kernel = request.getfixturevalue("kernel")
    kernel.printed_by("import torch; torch.set_num_threads(1)")  # more only wait while other tests use the cores
    return kernel


def test_ecg_downloads_the_papers_records_and_trains_on_other_patients(ecg_kernel, physionet, folder, tmp_path):
    names = ["14046", "14134", "14184", "15814"]
    for seed, name in enumerate([*names, "14149"]):
        simulated_records.write_record(tmp_path / "ltdb", name, n_beats=20 if seed else 150, rate=128, seed=seed)
    for seed, name in enumerate(["sel14046", "sel15814", "sel30", "sel31", "sel32"]):
        simulated_records.write_record(tmp_path / "qtdb", name, seed=seed)
    physionet.files = simulated_records.publish(tmp_path / "ltdb") | simulated_records.publish(tmp_path / "qtdb")
    notebook = ecg_kernel.run("ecg", folder, {"N_EPOCHS": 15, "DIMENSIONS": [2]})

    assert sorted(path.stem for path in (tmp_path / "data/physionet/ltdb").glob("*.dat")) == names
    assert len(list((tmp_path / "data/heartbeats").glob("*.pt"))) == 1
    assert value_of(ecg_kernel, "sorted({lead.patient for lead in training_leads})") == ["sel30", "sel31", "sel32"]
    assert value_of(ecg_kernel, "detection['sensitivity'].min()") > 0.9
    assert printed(notebook).count("left out: too few beats") == 3
    assert count_figures(notebook) == N_STORED_FIGURES["ecg"]


def test_ecg_on_real_records_finds_the_beats_and_tells_the_abnormal_ones(ecg_kernel, physionet, folder):
    n_requests = len(physionet.requests)
    shorter = {"RECORDS": ["119", "208"], "N_SAMPLES": 100_000, "N_EPOCHS": 1, "DIMENSIONS": [2, 3]}
    notebook = store_outputs.run_on_stand_in(ecg_kernel, "ecg", real_data.path("ecg"), folder, **shorter)

    assert len(physionet.requests) == n_requests
    assert count_figures(notebook) == N_STORED_FIGURES["ecg"]
    assert value_of(ecg_kernel, "list(wave_accuracy['patients'])") == [71, 31]
    assert value_of(ecg_kernel, "wave_accuracy.loc['test', 'all samples']") > 0.75
    assert value_of(ecg_kernel, "detection[['sensitivity', 'precision']].mean().min()") > 0.95
    assert value_of(ecg_kernel, "accuracies.shape") == [2 * (1 + 4 * 2), 4]
    assert value_of(ecg_kernel, "accuracies['KNN balanced'].min()") > 0.8
    scaled = np.array(value_of(ecg_kernel, "embedded['119'][embeddings.RAW, 8]"))
    np.testing.assert_allclose([scaled.min(axis=0), scaled.max(axis=0)], [[0] * 8, [1] * 8], atol=1e-9)


@pytest.mark.parametrize("name", N_STORED_FIGURES)
def test_stored_notebook_is_small_complete_and_names_its_data(name):
    notebook, path = store_outputs.read(name), store_outputs.FOLDER / f"{name}.ipynb"
    settings = store_outputs.settings_cell(notebook)

    assert path.stat().st_size < store_outputs.MOST_BYTES
    assert settings is next(cell for cell in notebook.cells if cell.cell_type == "code")
    assert settings.source.startswith(("FILE = None", "FOLDER = None"))
    assert count_figures(notebook) >= N_STORED_FIGURES[name]
    assert re.search(r".+: [\d,]+ (cells|beats)", printed(notebook))
    if re.search(r"\.h5ad|mitdb", printed(notebook)):
        assert "not made on the paper's full data" in settings.outputs[0].data["text/markdown"]


def test_outputs_that_show_a_local_path_are_not_stored(tmp_path):
    notebook = store_outputs.read("quickstart")
    store_outputs.settings_cell(notebook).outputs = [store_outputs.new_output("stream", text=f"{tmp_path}/cells.h5ad")]
    with pytest.raises(ValueError, match="show a path"):
        store_outputs.as_text(notebook, [tmp_path])
