"""What `pp.recipe_scrna` records in an AnnData."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._select import written_by

if TYPE_CHECKING:
    from anndata import AnnData

RECIPE_KEY = "recipe_scrna"
RECIPE_TOOL = "scml_sc.pp.recipe_scrna"
RECIPE_FORMAT = 1
HVG_FLAVORS = ("seurat", "seurat_v3", "vst")


def has_recipe(adata: AnnData) -> bool:
    """Whether `adata` went through `pp.recipe_scrna`."""
    return written_by(adata, RECIPE_KEY, RECIPE_TOOL)


def rare_genes(adata: AnnData) -> list[str]:
    """Return the genes that the recipe dropped from `adata` for being seen in too few cells."""
    return list(adata.uns[RECIPE_KEY].get("rare_genes", ())) if has_recipe(adata) else []


def describe_dropped(dropped: dict[str, int], params: dict[str, Any]) -> str:
    """Say what quality control removed."""
    return (
        f"dropped {dropped['cells_min_genes']:,} cell(s) with fewer than {params['min_genes']} genes, "
        f"{dropped['cells_max_pct_mito']:,} with over {params['max_pct_mito']:g}% mitochondrial counts, "
        f"and {dropped['genes_min_cells']:,} gene(s) seen in fewer than {params['min_cells']} cells"
    )
