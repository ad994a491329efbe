"""The Flow Cytometry Standard, versions 2.0 to 3.2."""

from .read import fcs_files_in, is_fcs, join_fcs_records, read_fcs, spillover_states
from .write import write_fcs
