import numpy as np
import pytest
import real_data
from ecg import simulated_records
from notebooks import count_figures, printed, run_as_stored, stored_figures, value_of

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.timeout(1200)]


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
    assert count_figures(notebook) == stored_figures("ecg")


def test_ecg_on_real_records_finds_the_beats_and_tells_the_abnormal_ones(ecg_kernel, physionet, folder):
    n_requests = len(physionet.requests)
    shorter = {"RECORDS": ["119", "208"], "N_SAMPLES": 100_000, "N_EPOCHS": 1, "DIMENSIONS": [2, 3]}
    notebook = run_as_stored(ecg_kernel, "ecg", folder, **shorter)

    assert len(physionet.requests) == n_requests
    assert count_figures(notebook) == stored_figures("ecg")
    assert value_of(ecg_kernel, "list(wave_accuracy['patients'])") == [71, 31]
    assert value_of(ecg_kernel, "wave_accuracy.loc['test', 'all samples']") > 0.75
    assert value_of(ecg_kernel, "detection[['sensitivity', 'precision']].mean().min()") > 0.95
    assert value_of(ecg_kernel, "accuracies.shape") == [2 * (1 + 4 * 2), 4]
    assert value_of(ecg_kernel, "accuracies['KNN balanced'].min()") > 0.8
    scaled = np.array(value_of(ecg_kernel, "embedded['119'][embeddings.RAW, 8]"))
    np.testing.assert_allclose([scaled.min(axis=0), scaled.max(axis=0)], [[0] * 8, [1] * 8], atol=1e-9)
