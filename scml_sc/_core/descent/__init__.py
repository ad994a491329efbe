"""What the refined flavor adds: a descent under attraction, repulsion and the global map."""

from .epochs import START_RADIUS, lay_out_landmarks, refine
from .global_map import GlobalMap
from .skeleton import find_skeleton
from .spacing import Spacing

__all__ = ["START_RADIUS", "GlobalMap", "Spacing", "find_skeleton", "lay_out_landmarks", "refine"]
