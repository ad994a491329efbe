"""Deciding from the names of rows and columns whether a table's rows are cells or genes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._assay import detect, is_marker
from ..._select import CONTROL_PROBE, GENE_ID, MAX_PANEL_VARIABLES, quote_names, to_dense, unique_names
from ..._utils import log
from .columns import is_count_matrix

# Gene families that occur in almost any list of genes or antibodies.
_GENE = re.compile(
    r"(?i:(?:M?RP[LS]|CD|SLC|ZNF|ZFP|TMEM|FAM|CCDC|IL|CCL|CXCL|COL|KRT|ATP|COX|NDUF[A-Z]|EIF|LINC|GM|OLFR|CG)\d+[-.\w]{0,8}"
    r"|MT[-.]\w+|HLA[-._]\w+|C\d+orf\d+|\w+Rik|ACTB|GAPDH|MALAT1|B2M)"
)
_GENE_HEADING = re.compile(
    r"(?i)(gene|feature|transcript|marker|ensembl|entrez)s?[ ._]?(gene)?[ ._]?(id|name|symbol)?s?|symbol"
)
_CELL_HEADING = re.compile(r"(?i)(cell|barcode|event|object|spot|well)s?[ ._]?(id|name|index|barcode)?s?|obs_names")
_NUMBERED_GENE = re.compile(r"(?i)(g|gene|feature|marker)[-_. ]?\d+")
_CELL = re.compile(r".*[ACGT]{8}.*|(?i:(c|cell|event|spot)[-_. ]?\d+)|(?:[SED]RR|GSM)\d+.*")
_GENE_PROPERTY = re.compile(
    r"(?i)chr(omosome)?|start|end|(gene|effective)?[ ._]?(length|width)|(entrez|gene)[ ._]?(id)?"
)
_SAMPLE_SIZE = 1000
_MIN_AMBIGUOUS_ROWS = 20
_MIN_DISTINCT_SHARE = 0.8
_MIN_GENES, _MIN_GENE_SHARE = 3, 0.03
_MIN_VARIETY = 0.25
_MAX_ANNOTATION_SHARE = 0.03


class _GeneScore(IntEnum):
    """How much a list of names resembles genes."""

    CELLS = -2  # barcodes, or "cell_1"
    SERIAL = 0  # a few prefixes with numbers
    VARIED = 1
    GENES = 2
    DECLARED_GENES = 3  # by the column's heading


def orient(adata: AnnData, notes: list[str], *, transpose: bool | None) -> AnnData:
    """Return cells by variables. In a table of genes, numeric annotations such as `nCount_RNA` move to `obs`."""
    if _has_genes_in_rows(adata, notes) if transpose is None else transpose:
        adata = _transposed(adata)
    elif (names := _row_names(adata)) is not None and names.is_unique and _CELL_HEADING.fullmatch(str(names.name)):
        adata.obs_names = pd.Index(names.tolist())  # wherever the column stands
    if "cell_ID" in adata.obs and "fov" in {*adata.obs, *adata.var_names}:
        is_cell = np.asarray(adata.obs["cell_ID"] != 0)  # CosMx has a row for the rest of each field of view
        if (n := (~is_cell).sum()) and detect(adata).has_control_probes:
            notes.append(f"Dropped {n:,} row(s) whose `cell_ID` is 0, which hold the transcripts outside cells.")
            adata = adata[is_cell].copy()
    if adata.n_vars <= MAX_PANEL_VARIABLES:
        return adata
    head = sparse.csr_matrix(adata.X[:_SAMPLE_SIZE])
    are_not_counts = np.isin(np.arange(adata.n_vars), head.indices[(head.data < 0) | (head.data > np.floor(head.data))])
    if are_not_counts.mean() < _MAX_ANNOTATION_SHARE:
        adata = _move_to_obs(adata, are_not_counts)
    is_annotation = ~(adata.var["is_marker"].to_numpy() | adata.var_names.str.contains(CONTROL_PROBE))
    return adata if detect(adata).is_panel else _move_to_obs(adata, is_annotation)


def may_have_genes_in_rows(adata: AnnData) -> bool:
    """Return True if `orient` would transpose the table, or could not decide."""
    try:
        return _has_genes_in_rows(adata, [])
    except ValueError:
        return True


def _row_names(adata: AnnData) -> pd.Series | None:
    """Return the first column of text whose values are mostly distinct. A few gene symbols may repeat."""
    columns = [column for _, column in adata.obs.items() if column.notna().all()]
    texts = [column for column in columns if column.dtype.kind == "O"]
    texts += [column.astype(str) for column in columns if _GENE_HEADING.fullmatch(str(column.name))]  # Entrez ids
    return next((column for column in texts if column.nunique() >= _MIN_DISTINCT_SHARE * len(column)), None)


def _transposed(adata: AnnData) -> AnnData:
    adata = _move_to_obs(adata, np.array([bool(_GENE_PROPERTY.fullmatch(name)) for name in adata.var_names]))
    names = _row_names(adata)
    var = adata.obs.set_axis(unique_names([str(name) for name in (adata.obs_names if names is None else names)]))
    var["is_marker"] = is_marker(var.index)
    if len(var) > MAX_PANEL_VARIABLES and (sparse.issparse(adata.X) or is_count_matrix(adata.X)):
        X = sparse.csr_matrix(adata.X.T)
    else:
        X = np.ascontiguousarray(to_dense(adata.X.T))
    return AnnData(X, obs=pd.DataFrame(index=adata.var_names), var=var)


def _move_to_obs(adata: AnnData, moved: np.ndarray) -> AnnData:
    if not moved.any() or moved.all():
        return adata
    log.notify(f"These columns are taken for annotations, and not for counts: {quote_names(adata.var_names[moved])}.")
    obs = pd.concat([adata.obs, adata[:, moved].to_df()], axis=1)
    return AnnData(adata.X[:, np.flatnonzero(~moved)], obs=obs, var=adata.var[~moved].copy())


def _has_genes_in_rows(adata: AnnData, notes: list[str]) -> bool:
    """Return True if the row names resemble genes clearly more than the column names do. Raise if it is unclear."""
    column = _row_names(adata)
    heading, rows = ("", list(adata.obs_names)) if column is None else (str(column.name), list(column))
    columns = list(adata.var_names)
    row_score = _GeneScore.DECLARED_GENES if _GENE_HEADING.fullmatch(heading) else _gene_score(rows)
    if _CELL_HEADING.fullmatch(heading) and row_score < _GeneScore.GENES:  # "Cell" above genes labels the header
        row_score = _GeneScore.CELLS
    lead = row_score - _gene_score(columns)
    names = f"rows are named like {quote_names(rows[:2])} and its columns like {quote_names(columns[:2])}"
    if lead >= _GeneScore.GENES:
        notes.append(f"Its {names}, so the columns were taken for cells. If they are not, pass `transpose=False`.")
        return True
    is_wide = len(columns) > MAX_PANEL_VARIABLES
    may_be_genes = len(rows) > max(len(columns), _MIN_AMBIGUOUS_ROWS) and is_count_matrix(adata.X)
    are_row_numbers = (rows == [str(start + i) for i in range(len(rows))] for start in (0, 1))
    is_tied = lead == 0 and is_wide and not any(are_row_numbers)
    if (lead > 0 and (is_wide or may_be_genes)) or (is_tied and may_be_genes):
        raise ValueError(
            f"its {names}, so it is not clear which are the cells. Pass `transpose=True` if the columns are, "
            "or `transpose=False` if the rows are."
        )
    if is_tied:
        notes.append(f"Its {names}. The rows were taken for cells; if they are genes, pass `transpose=True`.")
    return False


def _gene_score(names: Sequence[str]) -> _GeneScore:
    sample = names[:: -(-len(names) // _SAMPLE_SIZE)]

    def share(pattern: re.Pattern[str]) -> float:
        return sum(pattern.fullmatch(name) is not None for name in sample) / len(sample)

    if share(_CELL) > 0.5:
        return _GeneScore.CELLS
    if share(_NUMBERED_GENE) > 0.5 or 2 * sum(GENE_ID.search(name) is not None for name in sample) > len(sample):
        return _GeneScore.GENES
    # Cells are numbered within a few plates or samples. Genes have names of their own.
    variety = len({re.sub(r"\d+", "", name) for name in sample}) / len(sample)
    is_varied = variety >= _MIN_VARIETY and len(sample) * variety > 1
    if is_varied and share(_GENE) >= max(_MIN_GENE_SHARE, _MIN_GENES / len(sample)):
        return _GeneScore.GENES
    return _GeneScore.VARIED if is_varied else _GeneScore.SERIAL
