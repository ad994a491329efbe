"""Count matrices in Matrix Market files, as Cell Ranger, STARsolo, kallisto, alevin-fry, Parse and GEO lay them out."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.io
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._select import GENE_ID, quote_names
from .._utils import log, record_sources
from ._text import read_lines

MATRIX_SUFFIX = re.compile(r"\.mtx(\.(gz|bz2))?$", re.IGNORECASE)
_LIST_SUFFIX = re.compile(r"\.(tsv|txt|csv|bed)(\.(gz|bz2|xz))?$", re.IGNORECASE)
# The words in a file name that mark a list of cells or of genes, in order of preference.
_CELL_WORDS = ("barcodes?", "cell_?(?:names|ids|metadata)", "cells", "(?<=quants_mat_)rows", "col_?names")
_GENE_WORDS = ("features?", "genes?(?:_?(?:names|ids))?", "(?<=quants_mat_)cols", "row_?names", "peaks")
_GENERIC_WORDS = {"matrix", "mat", "count", "counts", "umi", "umis", "all", "dge", "mtx", ""}
_CELLS_FIRST = re.compile("cells_x_|quants_mat|count_matrix|DGE|spliced")  # matrices whose rows are usually cells
_MAIN_MATRIX = re.compile(r"matrix|cells_x_genes(\.total)?")
_KIND_OF_COUNTS = re.compile("(un)?spliced|ambiguous|nascent|mature", re.IGNORECASE)
_Words = tuple[str, ...]


class MatrixFiles(NamedTuple):
    """A matrix and the lists of its cells and genes."""

    matrix: Path
    cells: Path
    genes: Path


def find_matrices(path: Path) -> list[MatrixFiles]:
    """Return the files that belong to a matrix, or to each matrix in a folder."""
    folder = path if path.is_dir() else path.parent
    files = sorted(each for each in folder.iterdir() if each.is_file() and not each.name.startswith("."))
    # Skip an archive whose unpacked copy lies beside it.
    files = [each for each in files if each == path or each.suffix != ".gz" or not each.with_suffix("").exists()]
    matrices = [each for each in files if MATRIX_SUFFIX.search(each.name)]
    chosen = matrices if path.is_dir() else [path]
    main = [each for each in chosen if _MAIN_MATRIX.fullmatch(MATRIX_SUFFIX.sub("", each.name))]
    if main and len(chosen) > 1:
        log.notify(f"Using {main[-1].name}, and not {quote_names(each.name for each in chosen if each != main[-1])}.")
        chosen = main[-1:]
    cells, genes = (_find_lists(chosen, matrices, files, name) for name in ("barcodes", "features"))
    found = list(map(MatrixFiles, chosen, cells, genes))
    share_cells = len({each.cells for each in found}) < len(found)
    if len(chosen) > 1 and (share_cells or any(_KIND_OF_COUNTS.search(each.name) for each in chosen)):
        names = quote_names(each.name for each in chosen)
        raise ValueError(f"{path} has several matrices of the same cells. Name one of {names}.")
    return found


def sample_words(name: str) -> _Words:
    """Return the words of a file's name, without generic ones such as "matrix" and "counts"."""
    stem = MATRIX_SUFFIX.sub("", name).replace("cells_x_genes", "").replace("quants_mat", "")
    return tuple(word for word in re.split(r"[\W_]+", stem) if word.lower() not in _GENERIC_WORDS)


def _find_lists(chosen: list[Path], matrices: list[Path], files: list[Path], name: str) -> list[Path]:
    """Return, for each `chosen` matrix, the list of barcodes or features that has its sample name, or else another."""
    candidates: dict[Path, _Words] = {}
    for part in _CELL_WORDS if name == "barcodes" else _GENE_WORDS:
        for file in filter(lambda file: _LIST_SUFFIX.search(file.name), files):
            stem = _LIST_SUFFIX.sub("", file.name).replace("cells_x_genes", "")
            stem, n_found = re.subn(rf"(?i)(?<![a-z]){part}(?![a-z])(?!.*(?<![a-z]){part}(?![a-z]))", "_", stem)
            if n_found:
                candidates.setdefault(file, sample_words(stem))
    by_words = {words: file for file, words in reversed(candidates.items())}
    claimed = {sample_words(each.name) for each in matrices}
    return [by_words.get(sample_words(each.name)) or _closest_list(each, candidates, claimed, name) for each in chosen]


def _closest_list(matrix: Path, candidates: dict[Path, _Words], claimed: set[_Words], name: str) -> Path:
    """Return the list whose name is most like the matrix's, among those that no other matrix has `claimed`."""
    own = sample_words(matrix.name)
    free = {file: words for file, words in candidates.items() if words not in claimed or set(words) <= set(own)}
    shared = {file: len(set(words) & set(own)) - len(set(words) - set(own)) / 100 for file, words in free.items()}
    best = [file for file, count in shared.items() if count == max(shared.values())]
    if not best:
        raise ValueError(f"Found no {name}.tsv beside {matrix}. Put the list of its {name} there, under that name.")
    if len(best) > 1:
        lists = f"several lists of {name} ({quote_names(file.name for file in best)})"
        raise ValueError(f"Found {lists} beside {matrix}. Put its three files into a folder of their own.")
    log.notify(f"Taking the {name} of {matrix.name} from {best[0].name}.")
    return best[0]


def read_matrix(files: MatrixFiles) -> AnnData:
    """Read the counts, in whichever orientation fits the two lists."""
    shape, cells, genes = scipy.io.mminfo(files.matrix)[:2], _read_list(files.cells), _read_list(files.genes)
    if genes.shape[1] >= 3 and all(genes[column].iloc[-10:].str.isdecimal().all() for column in (1, 2)):  # BED
        names = (genes[0] + ":" + genes[1] + "-" + genes[2])[~genes[0].str.startswith("#")]
        genes = pd.DataFrame({0: names, 1: names, 2: "Peaks"})
    # For each orientation that fits, the number of header lines (0 or 1) in each list.
    fits = {
        cells_first: (len(cells) - n_cells, len(genes) - n_genes)
        for cells_first, (n_cells, n_genes) in ((False, shape[::-1]), (True, shape))
        if {len(cells) - n_cells, len(genes) - n_genes} <= {0, 1}
    }
    if not fits:
        raise ValueError(
            f"the matrix is {shape[0]:,} by {shape[1]:,}, but {len(genes):,} genes and {len(cells):,} barcodes are "
            f"listed in {files.genes.name} and {files.cells.name}. Check that they belong together."
        )
    usual = bool(_CELLS_FIRST.match(files.matrix.name))
    cells_first = usual if usual in fits else not usual
    counts = sparse.coo_matrix(scipy.io.mmread(files.matrix), dtype=np.float32)
    obs, var = _make_obs(cells, bool(fits[cells_first][0])), _make_var(genes, bool(fits[cells_first][1]))
    if (symbols := files.genes.with_suffix(".names.txt")).exists():  # kallisto has a file for the symbols
        var.index = pd.Index(_read_list(symbols)[0].tolist())
    counts, var = _sum_splicing_states((counts if cells_first else counts.T).tocsr(), var)
    adata = AnnData(counts, obs=obs, var=var.set_axis(make_index_unique(var.index)))
    record_sources(adata, [files.cells, files.genes])
    return adata


def _read_list(path: Path) -> pd.DataFrame:
    lines = [line for line in read_lines(path) if line.strip()]
    if not lines:
        raise ValueError(f"{path.name} is empty.")
    delimiter = next((each for each in "\t," if each in lines[-1]), " " if '" "' in lines[-1] else "\t")
    rows = list(csv.reader(lines, delimiter=delimiter))
    if len(rows[0]) == len(rows[-1]) - 1:  # R gives its row names no heading
        rows[0].insert(0, "")
    table = pd.DataFrame(rows).fillna("")
    first = table[0][1:]
    if table.shape[1] > 1 and first.str.isdecimal().all() and (first.astype(float).diff()[1:] == 1).all():
        return table.drop(columns=0).rename(columns=lambda column: column - 1)  # without the row numbers
    return table


def _make_obs(table: pd.DataFrame, has_header: bool) -> pd.DataFrame:
    if not has_header:
        return pd.DataFrame(index=table[0].tolist())
    obs = table.iloc[1:, 1:].set_axis(table[0][1:].tolist()).set_axis(list(table.iloc[0, 1:]), axis=1)
    for name in obs:
        with suppress(ValueError):
            obs[name] = pd.to_numeric(obs[name])
    return obs


def _make_var(table: pd.DataFrame, has_header: bool) -> pd.DataFrame:
    table = table.iloc[int(has_header) :]
    ids, symbols = table[0], table.get(1, table[0])
    if sum(GENE_ID.match(name) is not None for name in symbols) > sum(GENE_ID.match(name) is not None for name in ids):
        ids, symbols = symbols, ids
    var = pd.DataFrame({"gene_ids": ids.tolist()}, index=symbols.where(symbols != "", ids).tolist())
    if 2 in table and table[2].str.contains("Gene Expression|Capture|Peaks").any():
        var["feature_types"] = table[2].tolist()
    return var


def _sum_splicing_states(counts: sparse.csr_matrix, var: pd.DataFrame) -> tuple[sparse.csr_matrix, pd.DataFrame]:
    """Add up alevin-fry's three columns for each gene: spliced, unspliced (``-U``) and ambiguous (``-A``)."""
    n = len(var) // 3
    if not n or list(var.index) != [f"{name}{ending}" for ending in ("", "-U", "-A") for name in var.index[:n]]:
        return counts, var
    log.notify("Adding up each gene's spliced, unspliced and ambiguous counts, as Cell Ranger does.")
    return counts[:, :n] + counts[:, n : 2 * n] + counts[:, 2 * n :], var.iloc[:n]
