"""Counts and cytometry intensities: how to recognise them, their transforms, and the records of those."""

from .channels import has_isotope, is_marker
from .counts import CountsToPCs, GeneProjection, fit_gene_projection
from .expression import ROUNDING, Expression, read_rows, spread_rows
from .intensities import ARCSINH_KEY, ARCSINH_TOOL, applied_cofactors, arcsinh_columns, arcsinh_records, cofactor_column
from .markers import check_variables, marker_mask, named_markers
from .preparation import Preparation, pca_input, pca_loadings, pca_record, recipe_preparation, scanpy_preparation
from .recipe_record import HVG_FLAVORS, RECIPE_FORMAT, RECIPE_KEY, RECIPE_TOOL, describe_dropped, has_recipe, rare_genes
from .values import LARGEST_ARCSINH, Values, find_counts, inspect_values, is_recorded_as_logged

__all__ = [
    "ARCSINH_KEY",
    "ARCSINH_TOOL",
    "HVG_FLAVORS",
    "LARGEST_ARCSINH",
    "RECIPE_FORMAT",
    "RECIPE_KEY",
    "RECIPE_TOOL",
    "ROUNDING",
    "CountsToPCs",
    "Expression",
    "GeneProjection",
    "Preparation",
    "Values",
    "applied_cofactors",
    "arcsinh_columns",
    "arcsinh_records",
    "check_variables",
    "cofactor_column",
    "describe_dropped",
    "find_counts",
    "fit_gene_projection",
    "has_isotope",
    "has_recipe",
    "inspect_values",
    "is_marker",
    "is_recorded_as_logged",
    "marker_mask",
    "named_markers",
    "pca_input",
    "pca_loadings",
    "pca_record",
    "rare_genes",
    "read_rows",
    "recipe_preparation",
    "scanpy_preparation",
    "spread_rows",
]
