"""Delimited text."""

from .read import read_oriented, read_table
from .text import read_lines
from .write import write_table

__all__ = ["read_lines", "read_oriented", "read_table", "write_table"]
