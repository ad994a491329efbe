"""Count matrices in Matrix Market files, as Cell Ranger, STARsolo, kallisto, alevin-fry, Parse and GEO lay them out."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._select import GENE_ID, listing
from .._utils import log
from ._table import read_lines

MATRIX_SUFFIX = re.compile(r"\.mtx(\.(gz|bz2))?$", re.IGNORECASE)
_LIST_SUFFIX = re.compile(r"\.(tsv|txt|csv)(\.(gz|bz2|xz))?$", re.IGNORECASE)
# The word for each part, in the order of preference.
_CELL_WORDS = ("barcodes?", "cell_?(?:names|ids|metadata)", "cells", "(?<=quants_mat_)rows", "col_?names")
_GENE_WORDS = ("features?", "genes?(?:_?(?:names|ids))?", "(?<=quants_mat_)cols", "row_?names")
_FILLERS = {"matrix", "mat", "count", "counts", "umi", "umis", "all", "dge", "mtx", ""}
_CELLS_FIRST = re.compile("cells_x_|quants_mat|count_matrix|DGE|spliced")
_KIND_OF_COUNTS = re.compile("(un)?spliced|ambiguous|nascent|mature", re.IGNORECASE)


@dataclass(frozen=True)
class Triplet:
    """A matrix and the lists of its cells and genes."""

    matrix: Path
    cells: Path
    genes: Path

    @property
    def sample(self) -> str:
        """What the matrix's name holds beside the word for its part."""
        return "_".join(_words(MATRIX_SUFFIX.sub("", self.matrix.name)))


def find_triplets(path: Path) -> list[Triplet]:
    """Return the sample of a matrix, or all in a folder."""
    folder = path if path.is_dir() else path.parent
    files = sorted(each for each in folder.iterdir() if each.is_file() and not each.name.startswith("."))
    # A file that was unpacked lies beside its archive.
    files = [each for each in files if each == path or each.suffix != ".gz" or not each.with_suffix("").exists()]
    matrices = [each for each in files if MATRIX_SUFFIX.search(each.name)]
    chosen = matrices if path.is_dir() else [path]
    main = [
        each for each in chosen if re.fullmatch(r"matrix|cells_x_genes(\.total)?", MATRIX_SUFFIX.sub("", each.name))
    ]
    if main and len(chosen) > 1:
        log.say(f"Using {main[-1].name}, and not {listing(each.name for each in chosen if each != main[-1])}.")
        chosen = main[-1:]
    triplets = [
        Triplet(m, *(_partner(m, matrices, files, words) for words in (_CELL_WORDS, _GENE_WORDS))) for m in chosen
    ]
    are_samples = len({each.cells for each in triplets}) == len(triplets)
    if len(chosen) > 1 and (not are_samples or any(_KIND_OF_COUNTS.search(each.name) for each in chosen)):
        raise ValueError(f"it holds several matrices of the same cells. Name one of {listing(e.name for e in chosen)}.")
    return triplets


def _words(stem: str) -> list[str]:
    stem = stem.replace("cells_x_genes", "").replace("quants_mat", "")
    return [word for word in re.split(r"[\W_]+", stem) if word.lower() not in _FILLERS]


def _partner(matrix: Path, matrices: list[Path], files: list[Path], parts: tuple[str, ...]) -> Path:
    """Find the list whose name is the matrix's but for the word for its part, or else one that no other matrix owns."""
    own, *others = (_words(MATRIX_SUFFIX.sub("", each.name)) for each in [matrix, *matrices])
    candidates: dict[Path, list[str]] = {}
    for part in parts:
        for file in filter(lambda file: _LIST_SUFFIX.search(file.name), files):
            stem = _LIST_SUFFIX.sub("", file.name).replace("cells_x_genes", "")
            stem, n_found = re.subn(rf"(?i)(?<![a-z]){part}(?![a-z])(?!.*(?<![a-z]){part}(?![a-z]))", "_", stem)
            if n_found:
                candidates.setdefault(file, _words(stem))
    if same := [file for file, words in candidates.items() if words == own]:
        return same[0]
    free = {file: words for file, words in candidates.items() if words not in others or set(words) <= set(own)}
    shared = {file: len(set(words) & set(own)) - len(set(words) - set(own)) / 100 for file, words in free.items()}
    best = [file for file, count in shared.items() if count == max(shared.values())]
    name = "barcodes" if parts is _CELL_WORDS else "features"
    if len(best) != 1:
        found = f"several lists of {name} ({listing(file.name for file in best)})" if best else f"no {name}.tsv"
        raise ValueError(f"there is {found} beside {matrix.name}. Put its three files into a folder of their own.")
    log.say(f"Taking the {name} of {matrix.name} from {best[0].name}.")
    return best[0]


def read_triplet(triplet: Triplet) -> AnnData:
    """Read the counts, in whichever orientation fits the two lists."""
    shape, cells, genes = scipy.io.mminfo(triplet.matrix)[:2], _read_list(triplet.cells), _read_list(triplet.genes)
    fits = {
        cells_first: (len(cells) - n_cells, len(genes) - n_genes)
        for cells_first, (n_cells, n_genes) in ((False, shape[::-1]), (True, shape))
        if {len(cells) - n_cells, len(genes) - n_genes} <= {0, 1}  # a list may have a header
    }
    if not fits:
        raise ValueError(
            f"the matrix is {shape[0]:,} by {shape[1]:,}, but {len(genes):,} genes and {len(cells):,} barcodes are "
            f"listed in {triplet.genes.name} and {triplet.cells.name}. Check that they belong together."
        )
    usual = bool(_CELLS_FIRST.match(triplet.matrix.name))
    cells_first = usual if usual in fits else not usual
    counts = sparse.coo_matrix(scipy.io.mmread(triplet.matrix), dtype=np.float32)
    obs, var = _describe_cells(cells, bool(fits[cells_first][0])), _describe_genes(genes, bool(fits[cells_first][1]))
    if (symbols := triplet.genes.with_suffix(".names.txt")).exists():  # kallisto keeps them apart
        var.index = pd.Index(_read_list(symbols)[0].tolist())
    counts, var = _sum_splicing_states((counts if cells_first else counts.T).tocsr(), var)
    return AnnData(counts, obs=obs, var=var.set_axis(make_index_unique(var.index)))


def _read_list(path: Path) -> pd.DataFrame:
    lines = [line for line in read_lines(path, None, []) if line.strip()]
    if not lines:
        raise ValueError(f"{path.name} is empty.")
    delimiter = next((each for each in "\t," if each in lines[-1]), " " if '" "' in lines[-1] else "\t")
    rows = list(csv.reader(lines, delimiter=delimiter))
    rows[0] = [""] * (len(rows[0]) == len(rows[-1]) - 1) + rows[0]  # R gives its row names no heading
    table = pd.DataFrame(rows).fillna("")
    is_numbered = (
        table.shape[1] > 1 and table[0][1:].str.isdecimal().all() and (table[0][1:].astype(float).diff()[1:] == 1).all()
    )
    return table.iloc[:, int(is_numbered) :].set_axis(range(table.shape[1] - is_numbered), axis=1)


def _describe_cells(table: pd.DataFrame, has_header: bool) -> pd.DataFrame:
    obs = table.iloc[int(has_header) :, 1 : None if has_header else 1]
    obs = obs.set_axis(table.iloc[int(has_header) :, 0].tolist()).set_axis(
        list(table.iloc[0, 1 : obs.shape[1] + 1]), axis=1
    )
    for name in obs:
        with suppress(ValueError):
            obs[name] = pd.to_numeric(obs[name])
    return obs


def _describe_genes(table: pd.DataFrame, has_header: bool) -> pd.DataFrame:
    table = table.iloc[int(has_header) :]
    ids, symbols = table[0], table.get(1, table[0])
    if sum(GENE_ID.match(name) is not None for name in symbols) > sum(GENE_ID.match(name) is not None for name in ids):
        ids, symbols = symbols, ids
    var = pd.DataFrame({"gene_ids": ids.tolist()}, index=symbols.where(symbols != "", ids).tolist())
    if 2 in table and table[2].str.contains("Gene Expression|Capture|Peaks").any():
        var["feature_types"] = table[2].tolist()
    return var


def _sum_splicing_states(counts: sparse.csr_matrix, var: pd.DataFrame) -> tuple[sparse.csr_matrix, pd.DataFrame]:
    """alevin-fry lists all genes three times: spliced, and then with the endings ``-U`` and ``-A``."""
    n = len(var) // 3
    if not n or list(var.index) != [f"{name}{ending}" for ending in ("", "-U", "-A") for name in var.index[:n]]:
        return counts, var
    log.say("Adding up each gene's spliced, unspliced and ambiguous counts, as Cell Ranger does.")
    return counts[:, :n] + counts[:, n : 2 * n] + counts[:, 2 * n :], var.iloc[:n]
