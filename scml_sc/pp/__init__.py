"""Preprocessing."""

from ._arcsinh import arcsinh
from ._integrate import integrate
from ._neighbors import neighbors
from ._prepare import prepare
from ._recipe import recipe_scrna

__all__ = ["arcsinh", "integrate", "neighbors", "prepare", "recipe_scrna"]
