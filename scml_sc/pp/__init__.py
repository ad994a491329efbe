"""Preprocessing."""

from ._arcsinh import arcsinh
from ._recipe import recipe_scrna

__all__ = ["arcsinh", "recipe_scrna"]
