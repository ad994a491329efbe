"""Steps 3 to 9 of docs/method.md: sample landmarks, build their graph, lay it out, and place the other cells."""

from .graph import aggregate, gaussian_affinities, landmark_search, sample_landmarks, without_diagonal
from .layout import PairRepulsion, Strength, minimize_divergence
from .placement import nearest_landmarks, neighbor_means, optimal_scales, place_by_clle, place_cells
from .start import classical_scaling, scale_to_radius, start_layout
