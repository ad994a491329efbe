"""Quality control of a count matrix."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.counts import Passes, column_sums, count_nonzero, row_sums
from .._select import Spellings
from .._utils import log

# MT-CO1 in human and mt-Co1 in mouse; Cell Ranger puts the genome in front for mixed samples (GRCh38_MT-CO1).
_MITOCHONDRIAL = re.compile(r"(?:^|_)mt-", re.IGNORECASE)
FEWEST_CELLS = 3


@dataclass(frozen=True)
class Quality:
    """Masks of what passed, the measures of every cell under scanpy's names, and the number dropped per reason."""

    cells: np.ndarray
    genes: np.ndarray
    measures: dict[str, np.ndarray]
    mitochondrial: np.ndarray
    #: The counts of every gene in the cells that passed.
    gene_totals: np.ndarray
    dropped: dict[str, int]

    @property
    def keeps_all(self) -> bool:
        """Whether every cell and gene passed."""
        return bool(self.cells.all() and self.genes.all())


def mitochondrial_genes(var: pd.DataFrame) -> np.ndarray:
    """Take the user's `var["mt"]`, or else go by the gene symbols, in the index or a usual column."""
    if "mt" in var and pd.api.types.is_bool_dtype(var["mt"]):
        return var["mt"].to_numpy(dtype=bool, na_value=False)
    return np.isin(
        np.arange(len(var)), [place for place, name in Spellings(var).symbols if _MITOCHONDRIAL.search(name)]
    )


def control_quality(
    counts: sparse.csr_array,
    mitochondrial: np.ndarray,
    passes: Passes,
    *,
    min_genes: int,
    min_cells: int,
    max_pct_mito: float,
    is_limit_chosen: bool,
) -> Quality:
    """Judge the cells, and then the genes by the cells that passed. Only a chosen `min_genes` may drop most."""
    n_cells, n_genes = counts.shape
    quiet = passes.quiet()
    totals = row_sums(counts, np.ones(n_genes, bool), quiet)
    in_mitochondria = row_sums(counts, mitochondrial, quiet) if mitochondrial.any() else np.zeros(n_cells)
    percent = 100 * (in_mitochondria / np.where(totals > 0, totals, 1))
    detected = count_nonzero(counts, quiet)

    few_genes = detected < min_genes
    much_mito = ~few_genes & (percent > max_pct_mito)
    cells = ~(few_genes | much_mito)
    cells_per_gene, gene_totals, _ = column_sums(counts, cells.astype(np.float64), passes)
    genes = cells_per_gene >= min_cells
    n_judged = n_cells - is_limit_chosen * few_genes.sum()
    if cells.sum() < n_judged / 2 or (n_cells and not cells.any()):
        raise ValueError(
            f"Quality control would drop {n_cells - cells.sum():,} of {n_cells:,} cells: {few_genes.sum():,} with "
            f"fewer than {min_genes} genes (the median is {np.median(detected):g} of {n_genes:,}) and "
            f"{much_mito.sum():,} with over {max_pct_mito:g}% mitochondrial counts. For a small gene panel or an "
            "unusual tissue, change `min_genes` or `max_pct_mito`, or pass `qc=False`."
            + f" If these are unfiltered droplets, `min_genes={min_genes}` drops the empty ones."
            * (not is_limit_chosen)
        )
    if cells.sum() < FEWEST_CELLS or genes.sum() < 2:
        raise ValueError(
            f"At least {FEWEST_CELLS} cells and 2 genes are needed, but {cells.sum()} cell(s) and {genes.sum()} "
            "gene(s) are left after quality control. Check the matrix, `min_genes` and `min_cells`."
        )
    if cells.sum() < n_cells / 2:
        log.say(f"Keeping {cells.sum():,} of {n_cells:,} cells, as `min_genes={min_genes}` asks.")
    return Quality(
        cells=cells,
        genes=genes,
        measures={"n_genes_by_counts": detected, "total_counts": totals, "pct_counts_mt": percent},
        mitochondrial=mitochondrial,
        gene_totals=gene_totals,
        dropped={
            "cells_min_genes": int(few_genes.sum()),
            "cells_max_pct_mito": int(much_mito.sum()),
            "genes_min_cells": int((~genes).sum()),
        },
    )
