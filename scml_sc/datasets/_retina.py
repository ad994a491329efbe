"""The mouse retinas of Heng et al."""

from __future__ import annotations

import gzip
import inspect
from io import BytesIO
from pathlib import PurePosixPath
from typing import Literal
from zipfile import ZipFile

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._select import listing, unique_names
from ._download import fetch

_GENOTYPES = {"wt": "WT", "ndpko": "NdpKO"}


def heng_retina(genotype: Literal["WT", "NdpKO"] = "WT") -> AnnData:
    """Load single-cell RNA-seq counts of a wild-type or Norrin-deficient mouse retina.

    The data and labels are from Heng et al. 2019 (PNAS 116:9103, GEO GSE125708), as the authors of scML distribute
    them. They are downloaded once, into ``scanpy.settings.datasetdir``.

    Parameters
    ----------
    genotype
        ``"WT"`` for the wild type, ``"NdpKO"`` for the knockout.

    Returns
    -------
    Raw counts, sparse, with barcodes as `obs_names` and gene symbols as `var_names`.

    ``obs["label"]``
        The published cell type.
    ``var["gene_ids"]``
        The identifier of each gene.

    Examples
    --------
    >>> import scml_sc
    >>> adata = scml_sc.datasets.heng_retina("WT")  # doctest: +SKIP
    >>> scml_sc.pp.recipe_scrna(adata)  # doctest: +SKIP
    """
    if (name := _GENOTYPES.get(str(genotype).lower())) is None:
        raise ValueError(f"`genotype` must be 'WT' or 'NdpKO', not {genotype!r}.")
    path = fetch(f"{name}.zip")
    with ZipFile(path) as archive:
        counts = _read_counts(_member(archive, "matrix.mtx"))
        genes = _read_list(_member(archive, "genes.tsv", "features.tsv"))
        barcodes = _read_list(_member(archive, "barcodes.tsv"))[0]
        table = pd.read_csv(_member(archive, "labels.csv"), dtype=str)
    # R's write.csv calls a plain vector "x". The labels follow the order of the cells.
    labels = table["x" if "x" in table else table.columns[-1]]
    if counts.shape != (len(barcodes), len(genes)) or len(labels) != len(barcodes):
        raise ValueError(
            f"{path} holds a matrix of {counts.shape[0]} cells by {counts.shape[1]} genes, but {len(barcodes)} "
            f"barcodes, {len(labels)} labels and {len(genes)} gene names. Please report this to scml_sc."
        )
    adata = AnnData(counts)
    adata.obs_names, adata.var_names = unique_names(list(barcodes)), unique_names(list(genes.get(1, genes[0])))
    adata.obs["label"] = pd.Categorical(labels)
    adata.var["gene_ids"] = list(genes[0])
    return adata


def _member(archive: ZipFile, *names: str) -> BytesIO:
    """Read the member with one of these names, in any folder and any case, compressed or not."""
    for member in archive.namelist():
        base = PurePosixPath(member.replace("\\", "/")).name.lower()
        if base.removesuffix(".gz") in names:
            content = archive.read(member)
            return BytesIO(gzip.decompress(content) if base.endswith(".gz") else content)
    raise ValueError(
        f"{archive.filename} has no {' or '.join(names)}, only: {listing(archive.namelist())}. "
        "Please report this to scml_sc."
    )


def _read_counts(file: BytesIO) -> sparse.csr_matrix:
    from scipy.io import mmread

    # New SciPy warns unless it is given this option, which old SciPy does not know.
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
    return sparse.csr_matrix(mmread(file, **options).T, dtype=np.float32)


def _read_list(file: BytesIO) -> pd.DataFrame:
    return pd.read_csv(file, sep="\t", header=None, dtype=str, keep_default_na=False)
