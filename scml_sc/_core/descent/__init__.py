"""What the refined flavor adds: a global map, and a descent on one energy that ties the picture to it."""

from .epochs import lay_out_landmarks, refine
from .global_map import cell_places, map_landmarks
from .spacing import Spacing
from .tuning import Tuning

__all__ = ["Spacing", "Tuning", "cell_places", "lay_out_landmarks", "map_landmarks", "refine"]
