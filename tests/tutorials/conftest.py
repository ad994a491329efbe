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


@pytest.fixture
def less_work(kernel):
    """Score fewer pairs of cells, and give UMAP the 200 epochs that it takes for over 10,000 cells, not 500."""
    modules = "from functools import partial; from scanpy import tl; from scml_sc.metrics import _compare\n"
    kernel.printed_by(modules + "tl.umap = partial(tl.umap, maxiter=200)")
    kernel.printed_by("_compare.pair_distances = partial(_compare.pair_distances, max_pairs=100_000)")
    yield
    kernel.printed_by(modules + "tl.umap, _compare.pair_distances = tl.umap.func, _compare.pair_distances.func")
