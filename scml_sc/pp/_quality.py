"""Quality control of a count matrix, and the AnnData of the cells and genes that pass it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._assay import count_dropped, record_dropped
from .._core.counts import BlockRunner, column_sums, count_nonzero, row_sums
from .._core.runtime import warn
from .._select import FeatureNames, layer_names
from .._utils import log

# MT-CO1 in human, mt-Co1 in mouse, mt:CoI in fly and MT.CO1 from R. Cell Ranger may prefix a genome: GRCh38_MT-CO1.
_MITOCHONDRIAL = re.compile(r"(?:^|_)mt[-:.]", re.IGNORECASE)
_MIN_CELLS = 3


@dataclass(frozen=True)
class Quality:
    """Masks of the cells and genes that passed, each cell's metrics, and the number dropped for each reason."""

    cells: np.ndarray
    genes: np.ndarray
    metrics: dict[str, np.ndarray]
    mitochondrial: np.ndarray
    #: The counts of every gene in the cells that passed.
    gene_totals: np.ndarray
    dropped: dict[str, int]
    #: For each filter that is on, its description and the cells that it drops.
    filters: dict[str, np.ndarray]

    @property
    def keeps_all(self) -> bool:
        """Whether all cells and genes passed."""
        return bool(self.cells.all() and self.genes.all())


def mitochondrial_genes(var: pd.DataFrame) -> np.ndarray:
    """Return `var["mt"]` if it exists, and otherwise flag the genes by their symbols."""
    if "mt" in var and pd.api.types.is_bool_dtype(var["mt"]):
        return var["mt"].to_numpy(dtype=bool, na_value=False)
    positions = [position for position, name in FeatureNames(var).symbols if _MITOCHONDRIAL.search(name)]
    return np.isin(np.arange(len(var)), positions)


def control_quality(
    counts: sparse.csr_array,
    mitochondrial: np.ndarray,
    runner: BlockRunner,
    *,
    min_genes: int,
    min_cells: int,
    max_pct_mito: float,
    is_min_genes_given: bool,
) -> Quality:
    """Filter the cells, and then the genes. Dropping most cells is an error, unless the user set `min_genes`."""
    n_cells, n_genes = counts.shape
    quiet = runner.quiet()
    totals = row_sums(counts, np.ones(n_genes, bool), quiet)
    in_mitochondria = row_sums(counts, mitochondrial, quiet) if mitochondrial.any() else np.zeros(n_cells)
    percent = 100 * (in_mitochondria / np.where(totals > 0, totals, 1))
    detected = count_nonzero(counts, quiet)

    few_genes = detected < min_genes
    much_mito = ~few_genes & (percent > max_pct_mito)
    cells = ~(few_genes | much_mito)
    cells_per_gene, gene_totals, _ = column_sums(counts, cells.astype(np.float64), runner)
    genes = cells_per_gene >= min_cells
    n_expected = n_cells - is_min_genes_given * few_genes.sum()
    if cells.sum() < n_expected / 2 or (n_cells and not cells.any()):
        droplets = f" If these are unfiltered droplets, `min_genes={min_genes}` drops the empty ones."
        raise ValueError(
            f"Quality control would drop {n_cells - cells.sum():,} of {n_cells:,} cells: {few_genes.sum():,} with "
            f"fewer than {min_genes} genes (the median is {np.median(detected):g} of {n_genes:,}) and "
            f"{much_mito.sum():,} with over {max_pct_mito:g}% mitochondrial counts. For a targeted panel, pass "
            "`targeted=True`; for an unusual tissue, change `min_genes` or `max_pct_mito`."
            + ("" if is_min_genes_given else droplets)
        )
    if cells.sum() < _MIN_CELLS or genes.sum() < 2:
        raise ValueError(
            f"At least {_MIN_CELLS} cells and 2 genes are needed, but {cells.sum()} cell(s) and {genes.sum()} "
            "gene(s) are left after quality control. Check the matrix, `min_genes` and `min_cells`."
        )
    if cells.sum() < n_cells / 2:
        log.notify(f"Keeping {cells.sum():,} of {n_cells:,} cells, as `min_genes={min_genes}` asks.")
    return Quality(
        cells=cells,
        genes=genes,
        metrics={"n_genes_by_counts": detected, "total_counts": totals, "pct_counts_mt": percent},
        mitochondrial=mitochondrial,
        gene_totals=gene_totals,
        dropped={
            "cells_min_genes": int(few_genes.sum()),
            "cells_max_pct_mito": int(much_mito.sum()),
            "genes_min_cells": int((~genes).sum()),
        },
        filters=({f"Under {min_genes} genes": few_genes} if min_genes else {})
        | ({f"Over {max_pct_mito:g}% mitochondrial": much_mito} if max_pct_mito < 100 else {}),
    )


def describe_dropped(dropped: dict[str, int], params: Mapping[str, Any]) -> str:
    """Return a clause on what quality control removed."""
    mitochondrial = f"{dropped['cells_max_pct_mito']:,} with over {params['max_pct_mito']:g}% mitochondrial counts, "
    return (
        f"dropped {dropped['cells_min_genes']:,} cell(s) with fewer than {params['min_genes']} genes, "
        f"{mitochondrial if params['max_pct_mito'] < 100 else ''}"
        f"and {dropped['genes_min_cells']:,} gene(s) seen in fewer than {params['min_cells']} cells"
    )


def kept_annotations(adata: AnnData, quality: Quality, *, copy: bool) -> AnnData:
    """Return the cells and genes that passed quality control, without `X` and the counts. `adata` is not changed.

    If everything passed and the result will replace `adata`, it reuses the arrays and copies only the tables.
    """
    reuses_arrays = quality.keeps_all and not copy and not adata.is_view
    kept = adata if reuses_arrays else adata[quality.cells, quality.genes]

    def owned(value: Any) -> Any:
        return value if reuses_arrays else value.copy()

    obs, var = kept.obs.copy(), kept.var.copy()
    if not adata.var_names.is_unique:
        warn("Repeated gene names were made unique, with -1, -2 and so on.")
        var.index = make_index_unique(adata.var_names)[quality.genes]
    for name, values in quality.metrics.items():
        if name not in obs:
            obs[name] = values[quality.cells]
    if "mt" not in var:
        var["mt"] = quality.mitochondrial[quality.genes]
    aligned = {
        slot: {key: owned(value) for key, value in getattr(kept, slot).items()}
        for slot in ("obsm", "varm", "obsp", "varp")
    }
    layers = {name: owned(kept.layers[name]) for name in layer_names(adata) if name != "counts"}
    result = AnnData(obs=obs, var=var, uns=deepcopy(dict(kept.uns)), layers=layers, **aligned)
    if not quality.cells.all():
        record_dropped(result, count_dropped(adata, quality.filters))
    if (raw := kept.raw) is not None:
        result.raw = AnnData(raw.X, var=raw.var, varm=dict(raw.varm)) if reuses_arrays else raw.to_adata()
    return result
