"""The Flow Cytometry Standard, versions 2.0 to 3.2."""

from .keywords import join_fcs_records, spillover_states
from .read import fcs_files_in, is_fcs, read_fcs
from .write import write_fcs
