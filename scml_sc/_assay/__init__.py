"""Counts and cytometry intensities: how to recognise them, their transforms, and the records of those."""

from .channels import is_marker
from .choice import Choice, choose_preprocessing, has_raw_counts, holds_counts, is_panel, stored_input
from .cofactors import MASS_COFACTOR, estimate_cofactors, is_flow
from .companions import is_compensated_name
from .counts import GeneProjection, fit_gene_projection
from .intensities import (
    ARCSINH_KEY,
    ARCSINH_TOOL,
    INTENSITIES_LAYER,
    applied_cofactors,
    arcsinh_columns,
    arcsinh_records,
    cofactor_column,
)
from .markers import describe_markers, find_variables, marker_mask, named_markers
from .missing import complete_cells
from .modalities import genes_alone
from .recipe_record import HVG_FLAVORS, RECIPE_FORMAT, RECIPE_KEY, RECIPE_TOOL, describe_dropped, has_recipe, rare_genes
from .values import LARGEST_ARCSINH, Values, find_counts, inspect_values, is_recorded_as_logged

__all__ = [
    "ARCSINH_KEY",
    "ARCSINH_TOOL",
    "HVG_FLAVORS",
    "INTENSITIES_LAYER",
    "LARGEST_ARCSINH",
    "MASS_COFACTOR",
    "RECIPE_FORMAT",
    "RECIPE_KEY",
    "RECIPE_TOOL",
    "Choice",
    "GeneProjection",
    "Values",
    "applied_cofactors",
    "arcsinh_columns",
    "arcsinh_records",
    "choose_preprocessing",
    "cofactor_column",
    "complete_cells",
    "describe_dropped",
    "describe_markers",
    "estimate_cofactors",
    "find_counts",
    "find_variables",
    "fit_gene_projection",
    "genes_alone",
    "has_raw_counts",
    "has_recipe",
    "holds_counts",
    "inspect_values",
    "is_compensated_name",
    "is_flow",
    "is_marker",
    "is_panel",
    "is_recorded_as_logged",
    "marker_mask",
    "named_markers",
    "rare_genes",
    "stored_input",
]
