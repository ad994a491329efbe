"""Real data sets. They belong to their authors, so they lie outside the repository."""

import importlib.util
import os
from functools import cache
from pathlib import Path

import anndata
import numpy as np
import pytest

ROOT = Path(os.environ.get("SCML_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SETS = {
    "pbmc3k": "rna/pbmc3k.h5ad",
    "paul15": "rna/paul15.h5ad",
    "kang": "rna/kang_pbmc_12k.h5ad",
    "retina": "rna/retina_sceiad_10k_latent.h5ad",
    "melanoma": "rna/melanoma.h5ad",
    "pancreas": "rna/pancreas_endocrine.h5ad",
    "diffmap": "rna/paul15_diffmap.h5ad",
    "synovium": "rna/synovium_donors.h5ad",
    "macosko": "rna/retina_macosko_300.h5ad",
    "amacrine": "rna/retina_macosko_amacrine_714.h5ad",
    "levine": "cytof/levine32_H2_gated.h5ad",
    "samusik": "cytof/samusik01_10k.h5ad",
}


def path(name):
    """Return the path of a set in SETS or of a file under ROOT. Skip the test if it is absent, or fail in CI."""
    found = ROOT / SETS.get(name, name)
    if not found.exists():
        reason = f"real data not found at {found}; set SCML_TEST_DATA to their folder"
        if os.environ.get("SCML_REQUIRE_TEST_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return found


def require_ecg_extra():
    """Skip the test or its module without the extra `ecg`, or fail where CI has installed it."""
    if lacking := [name for name in ("ssqueezepy", "torch", "wfdb") if importlib.util.find_spec(name) is None]:
        reason = f"not installed: {', '.join(lacking)}; the heartbeat tests need the extra `ecg`"
        if os.environ.get("SCML_REQUIRE_ECG"):
            pytest.fail(reason)
        pytest.skip(reason, allow_module_level=True)


def read(name):
    return anndata.read_h5ad(path(name))


@cache
def cells(name):
    adata = read(name)
    x = next((adata.obsm[key] for key in ("X_pca", "X_scvi") if key in adata.obsm), adata.X)
    return np.asarray(x), adata.obs["label"].cat.codes.to_numpy()
