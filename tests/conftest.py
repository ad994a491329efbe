import io

import anndata
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def calls(monkeypatch):
    """Return a function that watches an attribute, and returns the list that its calls are added to."""

    def watch(owner, name):
        original, seen = getattr(owner, name), []
        monkeypatch.setattr(owner, name, lambda *args, **options: seen.append(args) or original(*args, **options))
        return seen

    return watch


def _simulate_counts(n_cells=300, n_genes=600, seed=0):
    """Poisson counts of four cell types, in cells of unequal depth."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(0, 1, n_genes) * np.where(rng.random((4, n_genes)) < 0.1, 6, 1)
    types = rng.integers(4, size=n_cells)
    counts = rng.poisson(rates[types] * rng.uniform(0.7, 1.5, (n_cells, 1)))
    return anndata.AnnData(
        sparse.csr_matrix(counts.astype(np.int32)),
        obs=pd.DataFrame({"type": pd.Categorical(types)}, index=[f"cell{i}" for i in range(n_cells)]),
        var=pd.DataFrame(index=[*(f"Gene{i}" for i in range(n_genes - 1)), "MT-CO1"]),
    )


@pytest.fixture(scope="session")
def simulate_counts():
    return _simulate_counts


@pytest.fixture
def counts():
    return _simulate_counts()


@pytest.fixture
def panel():
    """Raw intensities: three markers, with zeros and negative values, among three technical channels."""
    rng = np.random.default_rng(0)
    values = (rng.lognormal(3, 2, (200, 6)) - 4) * (rng.random((200, 6)) < 0.8)
    names = ["Time", "CD3", "DNA1", "CD16/32", "FSC-A", "CD19"]
    return anndata.AnnData(values.astype(np.float32), var=pd.DataFrame(index=names))


@pytest.fixture(params=["h5ad", "zarr"])
def reopen(request, tmp_path):
    def save_and_load(adata):
        path = tmp_path / f"saved.{request.param}"
        getattr(adata, f"write_{request.param}")(path)
        return getattr(anndata, f"read_{request.param}")(path)

    return save_and_load


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def said(monkeypatch):
    """Return a function that returns what was printed since its last call."""
    stream = io.StringIO()
    monkeypatch.setattr("scml_sc._utils.log.stream", lambda: stream)

    def take():
        text = stream.getvalue()
        stream.seek(0)
        stream.truncate()
        return text

    return take
