"""The balance of forces in the refined flavor. Lengths are in widths of the logarithmic kernel.

The values were chosen on the real data sets of docs/benchmarks.md, all together, and on samples of them.
Repulsion is strong up close, which sorts neighbourhoods, and weak from afar, because repulsion at long range buys
recall by tearing continua.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..landmark import Strength


@dataclass(frozen=True)
class Forces:
    """What `epochs.descend` needs to know."""

    #: The push of all other points together, as a factor on the logarithmic kernel.
    repulsion: Strength
    #: The length beyond which an edge's pull falls off.
    core: float
    #: The pull that is left on a long edge, against its peak.
    tail: float
    #: The share of the way to the global map that is added to each step.
    steering: float
    #: By how much the global map is larger than the picture, summed over the epochs. It draws populations apart.
    spread: float
    #: The share of the epochs over which repulsion rises from nothing, so that populations gather before they swell.
    ramp: float
    #: The width of empty space that `stitches` take for a gap.
    gap: float = 0.0


#: Weak repulsion and firm steering: the landmarks are to find their populations, and these their places.
LANDMARK_FORCES = Forces(Strength(9.0, 9.0), core=1.0, tail=0.0, steering=0.03, spread=0.0, ramp=0.0)

# Each holds the values at compactness 0, 0.5 and 1, between which they are interpolated geometrically.
_NEAR = (330.0, 90.0, 23.0)
_FAR = (16.0, 9.2, 4.1)
_CORE = (0.75, 0.94, 1.0)
_TAIL = (0.24, 0.38, 0.38)
_STEERING = (0.015, 0.022, 0.022)
_SPREAD = (4.5, 7.0, 7.0)
_GAP = (0.94, 0.56, 0.44)
_REACH = 0.5
_RAMP = 0.5

# The values above hold for this many cells. With more, more edges cross each neck and each gap, so the tail that
# holds a neck would fill the gaps with stray cells; the spread, which pulls against it, weakens with it. Edges are also
# shorter, so the same push would swell populations.
_TYPICAL_CELLS = 10_000
_TAIL_EXPONENT, _NEAR_EXPONENT = -0.25, -0.07
_FEWEST_CELLS, _MOST_CELLS = 2_000, 1_000_000  # the range over which that was seen to hold
# Below that range a cell's neighbours reach into other populations, and the full tail and push would merge them.
_SMALL_EXPONENT, _SMALLEST_SHARE = 0.5, 0.6
# A graph with fewer edges a cell gives way more easily, and the full steering would draw its populations into threads.
_FIRM_DEGREE = 15


def cell_forces(compactness: float, n_cells: int, n_edges: int) -> Forces:
    """Return the forces of the last stage. An edge counts at both ends."""

    def at_compactness(values: tuple[float, float, float]) -> float:
        return float(np.exp(np.interp(compactness, (0, 0.5, 1), np.log(values))))

    size = min(max(n_cells, _FEWEST_CELLS), _MOST_CELLS) / _TYPICAL_CELLS
    share = float(np.clip((n_cells / _FEWEST_CELLS) ** _SMALL_EXPONENT, _SMALLEST_SHARE, 1))
    return Forces(
        Strength(share * at_compactness(_NEAR) * size**_NEAR_EXPONENT, at_compactness(_FAR), _REACH),
        core=at_compactness(_CORE),
        tail=share * at_compactness(_TAIL) * size**_TAIL_EXPONENT,
        steering=at_compactness(_STEERING) * min(n_edges / n_cells / _FIRM_DEGREE, 1),
        spread=share**0.5 * at_compactness(_SPREAD) * size**_TAIL_EXPONENT,
        ramp=_RAMP,
        gap=at_compactness(_GAP) * max(_FEWEST_CELLS / n_cells, 1) ** 0.5,
    )
