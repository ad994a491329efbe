"""The Flow Cytometry Standard, versions 2.0 to 3.2."""

from .read import read_fcs
from .write import write_fcs
