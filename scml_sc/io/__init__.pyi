from ._export import write_table
from ._fcs import read_fcs, write_fcs
from ._read import read
from ._report import write_report
from ._table import read_table

__all__ = ["read", "read_fcs", "read_table", "write_fcs", "write_report", "write_table"]
