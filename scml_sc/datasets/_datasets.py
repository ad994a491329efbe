"""The data sets: Kang's blood cells, Heng's mouse retinas and Levine's bone marrow."""

from __future__ import annotations

import gzip
import inspect
import warnings
from functools import partial
from io import BytesIO
from pathlib import PurePosixPath
from typing import Literal
from zipfile import ZipFile

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData, OldFormatWarning
from anndata.io import read_elem
from scipy import sparse
from scipy.io import mmread

from .._select import quote_names, unique_names
from .._utils import log, public_function
from ..io import read_fcs
from ._download import KANG_FILE, LEVINE_FILE, fetch

_BLOCK_ROWS = 1024
_GENOTYPES = {"wt": "WT", "ndpko": "NdpKO"}
# In the order of the published codes, 1 to 14.
_LEVINE_POPULATIONS = [
    "Basophils",
    "CD16-_NK_cells",
    "CD16+_NK_cells",
    "CD34+CD38+CD123-_HSPCs",
    "CD34+CD38+CD123+_HSPCs",
    "CD34+CD38lo_HSCs",
    "CD4_T_cells",
    "CD8_T_cells",
    "Mature_B_cells",
    "Monocytes",
    "pDCs",
    "Plasma_B_cells",
    "Pre_B_cells",
    "Pro_B_cells",
]
_LEVINE_CHANNELS = 41
_MARKERS = slice(4, 36)
_LABEL, _INDIVIDUAL = 39, 40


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
    with h5py.File(fetch(KANG_FILE)) as file, warnings.catch_warnings(action="ignore", category=OldFormatWarning):
        dense, cells, genes = file["X"], read_elem(file["obs"]), read_elem(file["var"])
        blocks = [sparse.csr_matrix(dense[start : start + _BLOCK_ROWS]) for start in range(0, len(dense), _BLOCK_ROWS)]
    obs = pd.DataFrame(index=list(cells.index))
    obs["label"] = pd.Categorical(list(cells["cell_type"]))
    obs["label_fine"] = pd.Categorical(list(cells["seurat_annotations"]))
    obs["condition"] = pd.Categorical(list(cells["stim"])).rename_categories(str.lower)
    return AnnData(sparse.vstack(blocks, format="csr", dtype=np.float32), obs, pd.DataFrame(index=list(genes.index)))


def heng_retina(genotype: Literal["WT", "NdpKO"] = "WT") -> AnnData:
    """Load single-cell RNA-seq counts of a wild-type or Norrin-deficient mouse retina.

    The data and labels are from Heng et al. 2019 (PNAS 116:9103, GEO GSE125708), as the authors of scML distribute
    them. They are downloaded once, into ``scanpy.settings.datasetdir``.

    Parameters
    ----------
    genotype
        The mouse to load: ``"WT"`` is the wild type, and ``"NdpKO"`` the knockout. Default: "WT".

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
    # New SciPy warns unless it is given this option, which old SciPy does not know.
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
    read_list = partial(pd.read_csv, sep="\t", header=None, dtype=str, keep_default_na=False)
    with ZipFile(path) as archive:
        counts = sparse.csr_matrix(mmread(_read_member(archive, "matrix.mtx"), **options).T, dtype=np.float32)
        genes = read_list(_read_member(archive, "genes.tsv", "features.tsv"))
        barcodes = read_list(_read_member(archive, "barcodes.tsv"))[0]
        table = pd.read_csv(_read_member(archive, "labels.csv"), dtype=str)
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


def _read_member(archive: ZipFile, *names: str) -> BytesIO:
    """Read the member with one of these names, in any folder and any case, compressed or not."""
    for member in archive.namelist():
        base = PurePosixPath(member.replace("\\", "/")).name.lower()
        if base.removesuffix(".gz") in names:
            content = archive.read(member)
            return BytesIO(gzip.decompress(content) if base.endswith(".gz") else content)
    members = quote_names(archive.namelist())
    raise ValueError(f"{archive.filename} has no {' or '.join(names)}, only: {members}. Please report this to scml_sc.")


@public_function
def levine32(*, drop_duplicates: bool = False) -> AnnData:
    """Load the 32-marker mass cytometry of two healthy human bone marrows.

    The data and their manual gates are from Levine et al. 2015 (Cell 162:184), as prepared by Lukas Weber. They are
    downloaded once (44 MB), into ``scanpy.settings.datasetdir``.

    The scML paper uses all 265,627 rows of the file. Its 104,184 gated cells probably appear a second time among
    the unlabelled rows; such copies are detected and flagged.

    Parameters
    ----------
    drop_duplicates
        Whether to leave the copies out. Default: False.

    Returns
    -------
    Untransformed values of the 32 markers. :func:`scml_sc.pp.arcsinh` is the usual next step.

    ``obs["label"]``
        One of 14 populations, missing for cells outside the gates.
    ``obs["individual"]``
        The donor, ``"H1"`` or ``"H2"``.
    ``obs["is_duplicate"]``
        Whether the row repeats another of the same donor in every marker. A labelled row counts as the original.

    The file's other channels (time, cell length, DNA, viability, file and event number) are in `obs` too.

    Examples
    --------
    >>> import scml_sc
    >>> adata = scml_sc.datasets.levine32(drop_duplicates=True)  # doctest: +SKIP
    >>> scml_sc.pp.arcsinh(adata)  # doctest: +SKIP
    """
    path = fetch(LEVINE_FILE)
    events = read_fcs(path, raw=True)
    values = np.asarray(events.X)
    if events.n_vars != _LEVINE_CHANNELS:
        raise ValueError(f"{path} has {events.n_vars} channels, not {_LEVINE_CHANNELS}. Please report this to scml_sc.")

    channels = list(events.var["channel"])
    others = [*range(_MARKERS.start), *range(_MARKERS.stop, _LABEL)]
    obs = pd.DataFrame({channels[i]: values[:, i] for i in others}, index=events.obs_names)
    obs.insert(0, "label", _decode_labels(values[:, _LABEL], _LEVINE_POPULATIONS))
    obs.insert(1, "individual", _decode_labels(values[:, _INDIVIDUAL], ["H1", "H2"]))
    rows = pd.DataFrame(values[:, _MARKERS]).assign(individual=obs["individual"].array)
    labelled_first = np.argsort(obs["label"].isna().to_numpy(), kind="stable")
    obs.insert(2, "is_duplicate", rows.iloc[labelled_first].duplicated().sort_index().to_numpy())
    del rows
    log.info(f"{obs['is_duplicate'].sum()} of {len(obs)} rows repeat another row; see `drop_duplicates`")

    keep = ~obs["is_duplicate"].to_numpy() if drop_duplicates else np.ones(len(obs), dtype=bool)
    var = events.var.iloc[_MARKERS].set_axis(channels[_MARKERS]).assign(marker=channels[_MARKERS])
    return AnnData(values[keep, _MARKERS], obs=obs[keep].copy(), var=var, uns=dict(events.uns))


def _decode_labels(codes: np.ndarray, names: list[str]) -> pd.Categorical:
    """Return the label for each code, counted from 1. Any other value, such as NaN, is missing."""
    known = np.isin(codes, np.arange(1, len(names) + 1))
    return pd.Categorical.from_codes(np.where(known, codes, 0).astype(int) - 1, names)
