"""Telling from their names whether a table's rows are cells or genes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._assay import holds_counts, is_marker, is_panel
from ..._select import GENE_ID, MOST_PANEL_VARIABLES, listing, unique_names
from ..._utils import log

# Families that any list of genes or antibodies has members of.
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
_NAMES_JUDGED = 1000
_FEWEST_DOUBTED = 20
_LEAST_DISTINCT = 0.8
_FEWEST_GENES, _LEAST_GENE_SHARE = 3, 0.03
_LEAST_VARIETY = 0.25
_MOST_ANNOTATIONS = 0.03


class _Look(IntEnum):
    CELLS = -2
    SERIAL = 0
    VARIED = 1
    GENES = 2
    DECLARED_GENES = 3


def orient(adata: AnnData, notes: list[str], *, transpose: bool | None) -> AnnData:
    """Return cells by variables. Of a table of genes, the numeric columns that are no genes move to `obs`."""
    if _judge(adata, notes) if transpose is None else transpose:
        adata = _transposed(adata)
    elif (names := _row_names(adata)) is not None and names.is_unique and _CELL_HEADING.fullmatch(str(names.name)):
        adata.obs_names = pd.Index(names.tolist())  # wherever the column stands
    if adata.n_vars <= MOST_PANEL_VARIABLES:
        return adata
    adata = _annotations_moved(adata, _rare_fractions(adata.X))
    return adata if is_panel(adata) else _annotations_moved(adata, ~adata.var["is_marker"].to_numpy())


def _rare_fractions(X: Any) -> np.ndarray:
    """Find the few columns, among counts, that cannot be counts."""
    head = sparse.csr_matrix(X[:_NAMES_JUDGED])
    odd = np.isin(np.arange(X.shape[1]), head.indices[(head.data < 0) | (head.data > np.floor(head.data))])
    return odd & (odd.mean() < _MOST_ANNOTATIONS)


def note_orientation(adata: AnnData, notes: list[str]) -> AnnData:
    """Leave a table as it is, with a note if its rows may be genes."""
    try:
        is_doubtful = _judge(adata, [])
    except ValueError:
        is_doubtful = True
    if is_doubtful:
        notes.append("Its rows may be genes. If so, transpose the result with `.T`, or use `scml_sc.io.read`.")
    return adata


def _row_names(adata: AnnData) -> pd.Series | None:
    """Return the first column of text that tells most rows apart. Gene symbols repeat now and then."""
    columns = [column for _, column in adata.obs.items() if column.notna().all()]
    texts = [column for column in columns if column.dtype.kind == "O"]
    texts += [column.astype(str) for column in columns if _GENE_HEADING.fullmatch(str(column.name))]  # Entrez ids
    return next((column for column in texts if column.nunique() >= _LEAST_DISTINCT * len(column)), None)


def _judge(adata: AnnData, notes: list[str]) -> bool:
    names = _row_names(adata)
    heading, rows = ("", adata.obs_names) if names is None else (str(names.name), names)
    return _has_genes_in_rows(heading, list(rows), list(adata.var_names), are_counts=holds_counts(adata.X), notes=notes)


def _transposed(adata: AnnData) -> AnnData:
    adata = _annotations_moved(adata, np.array([bool(_GENE_PROPERTY.fullmatch(name)) for name in adata.var_names]))
    names = _row_names(adata)
    var = adata.obs.set_axis(unique_names([str(name) for name in (adata.obs_names if names is None else names)]))
    var["is_marker"] = is_marker(var.index)
    if len(var) > MOST_PANEL_VARIABLES and (sparse.issparse(adata.X) or holds_counts(adata.X)):
        X = sparse.csr_matrix(adata.X.T)
    else:
        X = np.ascontiguousarray(adata.X.T.toarray() if sparse.issparse(adata.X) else adata.X.T)
    return AnnData(X, obs=pd.DataFrame(index=adata.var_names), var=var)


def _annotations_moved(adata: AnnData, moved: np.ndarray) -> AnnData:
    if not moved.any() or moved.all():
        return adata
    log.say(f"These columns are taken for annotations, and not for counts: {listing(adata.var_names[moved])}.")
    obs = pd.concat([adata.obs, adata[:, moved].to_df()], axis=1)
    return AnnData(adata.X[:, np.flatnonzero(~moved)], obs=obs, var=adata.var[~moved].copy())


def _has_genes_in_rows(
    heading: str, rows: Sequence[str], columns: Sequence[str], *, are_counts: bool, notes: list[str]
) -> bool:
    """Judge a table whose rows have names under `heading`, or refuse to."""
    of_rows = _Look.DECLARED_GENES if _GENE_HEADING.fullmatch(heading) else _look(rows)
    if _CELL_HEADING.fullmatch(heading) and of_rows < _Look.GENES:  # above genes, it heads the row of cells
        of_rows = _Look.CELLS
    lead = of_rows - _look(columns)
    names = f"rows are named like {listing(rows[:2])} and its columns like {listing(columns[:2])}"
    if lead >= _Look.GENES:
        notes.append(f"Its {names}, so the columns were taken for cells. If they are not, pass `transpose=False`.")
        return True
    is_wide = len(columns) > MOST_PANEL_VARIABLES
    may_be_genes = len(rows) > max(len(columns), _FEWEST_DOUBTED) and are_counts
    is_tied = lead == 0 and is_wide and not _are_row_numbers(rows)
    if (lead > 0 and (is_wide or may_be_genes)) or (is_tied and may_be_genes):
        raise ValueError(
            f"its {names}, so it is not clear which are the cells. Pass `transpose=True` if the columns are, "
            "or `transpose=False` if the rows are."
        )
    if is_tied:
        notes.append(f"Its {names}. The rows were taken for cells; if they are genes, pass `transpose=True`.")
    return False


def _are_row_numbers(names: Sequence[str]) -> bool:
    return list(names) in ([str(start + i) for i in range(len(names))] for start in (0, 1))


def _look(names: Sequence[str]) -> _Look:
    sample = names[:: -(-len(names) // _NAMES_JUDGED)]

    def share(pattern: re.Pattern[str]) -> float:
        return sum(pattern.fullmatch(name) is not None for name in sample) / len(sample)

    if share(_CELL) > 0.5:
        return _Look.CELLS
    if share(_NUMBERED_GENE) > 0.5 or 2 * sum(GENE_ID.search(name) is not None for name in sample) > len(sample):
        return _Look.GENES
    # Cells are numbered within a few plates or samples. Genes have names of their own.
    variety = len({re.sub(r"\d+", "", name) for name in sample}) / len(sample)
    is_varied = variety >= _LEAST_VARIETY and len(sample) * variety > 1
    if is_varied and share(_GENE) >= max(_LEAST_GENE_SHARE, _FEWEST_GENES / len(sample)):
        return _Look.GENES
    return _Look.VARIED if is_varied else _Look.SERIAL
