"""Reading the files that people have, and writing results in their formats."""

from ._fcs import read_fcs, write_fcs
from ._read import read
from ._table import read_table, write_table

__all__ = ["read", "read_fcs", "read_table", "write_fcs", "write_table"]
