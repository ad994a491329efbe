"""Readers for cytometry files and for tables."""

from ._fcs import read_fcs
from ._table import read_table

__all__ = ["read_fcs", "read_table"]
