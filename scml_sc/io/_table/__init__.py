"""Reading CSV and TSV tables."""

from .read import parse_table, read_table
