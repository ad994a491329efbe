"""The paper's steps 3 to 9: sample landmarks, relate them, lay them out, and place the other cells."""

from .affinities import aggregate, gaussian_affinities, landmark_search, without_diagonal
from .layout import minimize_divergence
from .placement import nearest_landmarks, optimal_scales, place, place_cells
from .repulsion import Force, PairRepulsion, Strength
from .sampling import sample_landmarks
from .start import classical_scaling, start_layout, with_radius

__all__ = [
    "Force",
    "PairRepulsion",
    "Strength",
    "aggregate",
    "classical_scaling",
    "gaussian_affinities",
    "landmark_search",
    "minimize_divergence",
    "nearest_landmarks",
    "optimal_scales",
    "place",
    "place_cells",
    "sample_landmarks",
    "start_layout",
    "with_radius",
    "without_diagonal",
]
