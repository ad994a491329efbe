"""The layout of the refined flavor: a global map, and gradient descent on an energy whose terms are in `forces`."""

from .density import target_spacing
from .earlier import check_same_cells, map_from_earlier, to_earlier_units
from .global_map import fit_global_map
from .optimizer import Problem, lay_out_landmarks, refine
from .tuning import Tuning
