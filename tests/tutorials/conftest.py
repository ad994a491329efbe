"""The notebooks run in a real Jupyter kernel. They share one, because UMAP compiles anew in every process."""

import published_layouts
import pytest
from ecg import simulated_records
from notebooks import N_CELLS

import store_outputs


@pytest.fixture(scope="session")
def server():
    with published_layouts.serve(published_layouts.simulated_files(N_CELLS)) as server:
        yield server


@pytest.fixture(scope="session")
def physionet():
    with simulated_records.serve() as server:
        yield server


@pytest.fixture(scope="session")
def kernel(server, physionet):
    with store_outputs.start_kernel(server.environment | physionet.environment) as kernel:
        yield kernel


@pytest.fixture
def folder(tmp_path):
    """A stand-in for tutorials/, so that simulated downloads stay out of the real data/."""
    (tmp_path / "tutorials").mkdir()
    return tmp_path / "tutorials"
