"""Every tuned constant of the refined flavor's layout. docs/method.md has the formulas that they stand in.

The values were chosen on the real data sets of docs/benchmarks.md, all together. Lengths are in widths of the
logarithmic kernel.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np

from ..search import EdgeWeighting


@dataclass(frozen=True)
class Energy:
    """The constants of the energy."""

    #: The length beyond which an edge's pull falls off. A longer one holds necks, and blurs neighbourhoods.
    core: float
    #: Within about this length the ends of an edge push each other, so that a small population keeps an area.
    min_dist: float
    #: The strength of the repulsion between all points up close, where it sorts neighbourhoods.
    near: float
    #: Its strength from afar, where it parts populations and also breaks necks.
    far: float
    #: The length over which the strength fades from `near` to `far`.
    reach: float
    #: The stiffness of the spring from each point to its place on the global map.
    tie: float
    #: The map's radius. Above the picture's own, it would stretch populations into threads.
    size: float


@dataclass(frozen=True)
class Tuning:
    """The constants. `benchmarks/ablation.py` varies them."""

    # The energy of the cells, at compactness 0, 0.5 and 1
    loose: Energy = Energy(core=0.75, min_dist=0.048, near=20.0, far=0.4, reach=0.45, tie=0.004, size=6.0)
    default: Energy = Energy(core=1.47, min_dist=0.066, near=11.5, far=1.7, reach=0.53, tie=0.0024, size=7.6)
    compact: Energy = Energy(core=1.15, min_dist=0.058, near=6.5, far=6.0, reach=0.55, tie=0.0012, size=11.5)
    #: Those hold at the middle one of these numbers of cells. At the other two they take the factors below:
    #: among more cells neighbours lie closer, and hold a population together less firmly.
    n_cells: tuple[int, int, int] = (2_000, 30_000, 1_000_000)
    few_cells: Energy = Energy(core=1.36, min_dist=1.75, near=1.35, far=0.6, reach=1, tie=1, size=0.95)
    many_cells: Energy = Energy(core=0.57, min_dist=0.45, near=0.47, far=0.33, reach=1, tie=0.6, size=1.0)
    #: The push between the ends of an edge, as a multiple of the mean edge weight.
    edge_push: float = 4.0
    edges: EdgeWeighting = EdgeWeighting(hub_correction=0.75, degree_correction=0.3, mutual_bonus=3.0)  # noqa: RUF009
    #: A long core and a weak tie let branches that cross on the map come apart.
    landmarks: Energy = Energy(core=1.7, min_dist=0.001, near=8.0, far=1.2, reach=0.55, tie=0.002, size=6.0)

    # The descent
    #: The radius of a start, as a share of the map's.
    start_size: float = 0.55
    #: The share of the epochs over which repulsion rises from nothing, so that populations gather before they swell.
    ramp: float = 0.3
    #: The share at the end over which the steps shrink to nothing.
    cooling: float = 0.1
    momentum: float = 0.9
    #: A step is divided by the stiffness of the point's edges. This share of their weight is mixed in to bound it.
    damping: float = 0.2
    #: Along each axis. The forces change over about this length.
    longest_step: float = 1.0

    # The global map
    n_groups: int = 256
    kmeans_rounds: int = 2
    #: This share of the groups is seeded by this power of a landmark's distance from the other seeds.
    far_seeds: float = 0.33
    far_power: float = 8.0
    #: The weight of distances along the graph, against straight ones.
    along_graph: float = 0.55
    #: The map fits this power of the distances' ranks. Below 1, it gives the crowded middle more room.
    rank_power: float = 0.85
    #: The most that principal components count in the map's start. More is steadier, and less has fewer crossings.
    pca_share: float = 0.65
    #: The start may draw on this many more dimensions than the map has, so that it is steady where they tie.
    spare_dimensions: int = 3
    #: Feature j counts by this power of j in the orientation, which decides between axes of equal variance.
    feature_power: float = -0.25
    stress_iterations: int = 50
    #: A pair counts in the stress by the inverse square of its distance plus this.
    stress_offset: float = 0.03
    #: The map is smoothed over the landmarks' graph in this many steps for each root of their number.
    smoothing: float = 0.09

    # The option `density`
    #: The standard deviation of the logarithm of the spacing that a picture can show.
    most_contrast: float = 0.5
    #: Beyond this logarithm, an outlier gets no more room, and a pile of cells no less.
    spacing_limit: float = 1.25
    #: For each unit of that logarithm: an area grows about as its edges weaken.
    first_slack: float = 2.0
    correction_gain: float = 0.3
    most_correction: float = 1.5
    #: As shares of the epochs: after the populations gather, and before they settle.
    corrections_at: tuple[float, ...] = (0.3, 0.38, 0.46, 0.54, 0.62, 0.7, 0.78, 0.86)

    def cells(self, compactness: float, n_cells: int) -> Energy:
        """Return the energy of the last stage. Its constants are interpolated by their logarithms."""
        logs = np.log([astuple(energy) for energy in (self.loose, self.default, self.compact)]).T
        factors = np.log([astuple(self.few_cells), (1,) * len(logs), astuple(self.many_cells)]).T
        by_compactness = [np.interp(compactness, (0, 0.5, 1), values) for values in logs]
        by_number = [np.interp(np.log(n_cells), np.log(self.n_cells), values) for values in factors]
        return Energy(*np.exp(np.add(by_compactness, by_number)).tolist())
