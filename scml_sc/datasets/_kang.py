"""The control and interferon-treated blood cells of Kang et al."""

from __future__ import annotations

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ._download import KANG_FILE, fetch

_BLOCK_ROWS = 1024


def kang_pbmc() -> AnnData:
    """Load single-cell RNA-seq counts of blood cells that were cultured with or without interferon-beta.

    The 13,576 peripheral blood mononuclear cells are from Kang et al. 2018 (Nature Biotechnology 36:89, GEO
    GSE96583), and their labels from the Satija lab. The file is downloaded once (27 MB) into
    ``scanpy.settings.datasetdir``.

    Returns
    -------
    Raw counts of 14,053 genes, sparse, with barcodes as `obs_names` and gene symbols as `var_names`.

    ``obs["label"]``
        One of 8 cell types. ``"T"`` stands for activated T cells.
    ``obs["label_fine"]``
        One of 10, which also tell naive from memory CD4 T cells, and resting from activated B cells.
    ``obs["condition"]``
        ``"ctrl"`` for the controls, ``"stim"`` for the cells with interferon.

    Examples
    --------
    >>> import scml_sc
    >>> adata = scml_sc.datasets.kang_pbmc()  # doctest: +SKIP
    >>> scml_sc.pp.prepare(adata)  # doctest: +SKIP
    """
    # The file has anndata's layout of before 0.8, and a dense matrix that would take 0.8 GB if read whole.
    with h5py.File(fetch(KANG_FILE)) as file:
        dense = file["X"]
        blocks = [sparse.csr_matrix(dense[start : start + _BLOCK_ROWS]) for start in range(0, len(dense), _BLOCK_ROWS)]
        adata = AnnData(sparse.vstack(blocks, format="csr", dtype=np.float32))
        adata.obs_names, adata.var_names = _strings(file["obs/index"]), _strings(file["var/index"])
        adata.obs["label"] = _column(file["obs"], "cell_type")
        adata.obs["label_fine"] = _column(file["obs"], "seurat_annotations")
        adata.obs["condition"] = _column(file["obs"], "stim").rename_categories(str.lower)
    return adata


def _column(obs: h5py.Group, name: str) -> pd.Categorical:
    names = _strings(obs["__categories"][name])
    return pd.Categorical.from_codes(obs[name][:], names).reorder_categories(sorted(names))


def _strings(dataset: h5py.Dataset) -> list[str]:
    return list(dataset.asstr()[:])
