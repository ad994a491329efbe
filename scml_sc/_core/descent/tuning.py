"""Every tuned constant of the refined flavor's layout. docs/method.md has the formulas that use them.

The values were tuned jointly on the real data sets of docs/benchmarks.md. The unit of length is the width of the
logarithmic kernel.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np

from ..search import EdgeWeighting


@dataclass(frozen=True)
class Energy:
    """The constants of the energy."""

    #: The attraction of an edge falls off beyond this length. More keeps lineages whole, but blurs neighbourhoods.
    core: float
    #: Within about this length the ends of an edge repel each other, so that a small population does not collapse.
    min_dist: float
    #: The strength of the repulsion at short range, where it resolves neighbourhoods.
    near: float
    #: Its strength at long range, where it separates populations but can also break thin connections.
    far: float
    #: The length over which the strength fades from `near` to `far`.
    reach: float
    #: The stiffness of the spring from each point to its position on the global map.
    tie: float
    #: The radius of the global map. A map larger than the layout would stretch populations into thin lines.
    size: float


@dataclass(frozen=True)
class Tuning:
    """The constants of all stages. `benchmarks/ablation.py` varies them."""

    # The energy of the cells, at compactness 0, 0.5 and 1
    loose: Energy = Energy(core=0.75, min_dist=0.048, near=20.0, far=0.4, reach=0.45, tie=0.004, size=6.0)
    default: Energy = Energy(core=1.47, min_dist=0.066, near=11.5, far=1.7, reach=0.53, tie=0.0024, size=7.6)
    compact: Energy = Energy(core=1.15, min_dist=0.058, near=6.5, far=6.0, reach=0.55, tie=0.0012, size=11.5)
    #: Those values apply at ``n_cells[1]``. They are multiplied by `few_cells` at ``n_cells[0]`` and by `many_cells` at
    #: ``n_cells[2]``, because with more cells the edges are shorter and hold a population together less firmly.
    n_cells: tuple[int, int, int] = (2_000, 30_000, 1_000_000)
    few_cells: Energy = Energy(core=1.36, min_dist=1.75, near=1.35, far=0.6, reach=1, tie=1, size=0.95)
    many_cells: Energy = Energy(core=0.57, min_dist=0.45, near=0.47, far=0.33, reach=1, tie=0.6, size=1.0)
    #: The repulsion between the ends of an edge, as a multiple of the mean edge weight.
    edge_push: float = 4.0
    edges: EdgeWeighting = EdgeWeighting(hub_correction=0.75, degree_correction=0.3, mutual_bonus=3.0)  # noqa: RUF009
    #: The energy of the landmarks. A long core and a weak tie let branches that cross on the map come apart.
    landmarks: Energy = Energy(core=1.7, min_dist=0.001, near=8.0, far=1.2, reach=0.55, tie=0.002, size=6.0)

    # The descent
    #: The radius of the initial layout, as a fraction of the map's.
    start_size: float = 0.55
    #: Repulsion rises from 0 over this fraction of the epochs, so that populations gather before they expand.
    ramp: float = 0.3
    #: The learning rate falls to 0 over this last fraction of the epochs.
    cooling: float = 0.1
    momentum: float = 0.9
    #: The force on a point is divided by ``(1 - damping) * stiffness + damping * degree + tie``.
    damping: float = 0.2
    #: The limit of a step along each axis. The forces change over about this length.
    max_step: float = 1.0

    # The global map
    n_groups: int = 256
    kmeans_rounds: int = 2
    #: The fraction `far_seeds` of the K-means seeds is drawn with the weight ``(distance to other seeds)^far_power``.
    far_seeds: float = 0.33
    far_power: float = 8.0
    #: The map fits ``((1 - along_graph) * rank(direct distance) + along_graph * rank(shortest path))^rank_power``.
    along_graph: float = 0.55
    #: A value below 1 gives the crowded centre of the map more room.
    rank_power: float = 0.85
    #: The largest weight of PCA in the initial map. More varies less between seeds, and less gives fewer crossings.
    pca_share: float = 0.65
    #: Isomap computes this many more dimensions than the map has, so that equal eigenvalues do not make it unstable.
    extra_dimensions: int = 3
    #: Feature j has the weight ``j^feature_power`` in the orientation, which decides between axes of equal variance.
    feature_power: float = -0.25
    stress_iterations: int = 50
    #: A pair has the weight ``1 / (target distance + stress_offset)²`` in the stress.
    stress_offset: float = 0.03
    #: The map is smoothed over the landmarks' graph in ``smoothing * sqrt(n_landmarks)`` steps.
    smoothing: float = 0.09

    # The option `align_to`
    #: The tie to an earlier embedding. More holds cells in place, and less lets them follow new neighbours.
    earlier_tie: float = 0.004
    #: Used in place of `ramp`, since a population that first shrinks to a point may come back mirrored.
    earlier_ramp: float = 0.1
    #: The radius of an earlier embedding that is as dense as our own, as a multiple of the global map's.
    earlier_size: float = 1.25
    #: Its largest radius as a multiple of the layout's. A larger one would draw loosely linked cells outward.
    max_stretch: float = 1.1
    #: The smallest and the largest factor by which an earlier embedding is scaled to be as dense as our own.
    earlier_scales: tuple[float, float] = (0.8, 3.0)
    #: A cell joins its neighbours if it lay this many times as far from them as the median cell did.
    max_straying: float = 5.0
    #: A new population has under this fraction of the usual share of old cells, and few edges that leave it.
    max_old_share: float = 0.1
    max_outward_edges: float = 0.2
    #: In radii of the embedding: how far a new population keeps from other cells, and how far it would move for that.
    clearance: float = 0.4
    overlap_cost: float = 5.0

    # The option `density`
    #: The largest standard deviation of the target log spacing. An embedding cannot show more.
    max_contrast: float = 0.5
    #: The target log spacing is clipped to ± this, which limits the room of outliers and the crowding of duplicates.
    spacing_limit: float = 1.25
    #: Edge weights start in proportion to ``spacing^-initial_weakening``, since area grows about as 1 / weight.
    initial_weakening: float = 2.0
    correction_gain: float = 0.3
    max_correction: float = 1.5
    #: When the weights are corrected, as fractions of the epochs: after populations gather and before they settle.
    corrections_at: tuple[float, ...] = (0.3, 0.38, 0.46, 0.54, 0.62, 0.7, 0.78, 0.86)

    def cells(self, compactness: float, n_cells: int) -> Energy:
        """Return the energy for the layout of all cells, by interpolating each constant on a log scale."""
        logs = np.log([astuple(energy) for energy in (self.loose, self.default, self.compact)]).T
        factors = np.log([astuple(self.few_cells), (1,) * len(logs), astuple(self.many_cells)]).T
        by_compactness = [np.interp(compactness, (0, 0.5, 1), values) for values in logs]
        by_number = [np.interp(np.log(n_cells), np.log(self.n_cells), values) for values in factors]
        return Energy(*np.exp(np.add(by_compactness, by_number)).tolist())
