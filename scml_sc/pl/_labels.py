"""Placing labels on an embedding so that they hide neither each other nor small or thin populations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation
from scipy import ndimage

from ._figure import root_figure

_MEDOID_SAMPLE_SIZE = 200
_BIN_POINTS = 2  # the side of a bin of the grid, in points; the other lengths here are in bins
_MARGIN = 2  # between labels and the edge of the panel
# A label is moved if it hides more than this fraction of a population, or more than this fraction of it is off cells.
_MAX_HIDDEN, _MAX_OVERHANG = 0.2, 0.25
# A position costs its distance from the label's anchor, plus penalties for covering cells, a whole population, or an
# occupied bin (another label or a line), for the distance to the label's centre, and for what its leader line crosses.
_CELL_COST, _POPULATION_COST, _OCCUPIED_COST = 60, 60, 1000
_OFF_CENTER_COST, _CROSSING_COST = 0.2, 15
_N_CANDIDATES, _N_LINE_SAMPLES = 2000, 100
# A dot marks the population's end of the line, and a white edge keeps the line visible over other cells.
_LEADER_STYLE: dict[str, Any] = {"color": "0.15", "linewidth": 0.6, "marker": ".", "markersize": 4, "markevery": [0]}
_LEADER_STYLE["path_effects"] = [withStroke(linewidth=1.8, foreground="white")]


def label_position(points: np.ndarray) -> np.ndarray:
    """Return a central cell of a group (a medoid). The median of a group that is split in two may lie in the gap."""
    sample = points[:: -(-len(points) // _MEDOID_SAMPLE_SIZE), :2].astype(np.float64)
    return sample[np.sqrt(np.linalg.norm(sample[:, None] - sample, axis=2)).sum(axis=1).argmin()]


def adjust_labels(panel: Axes, points: np.ndarray, codes: np.ndarray | None, avoid: Iterable[Line2D] = ()) -> None:
    """Move each label that hides too much to a free position nearby, and draw a leader line to it.

    `codes` gives the population of each cell in `points`, or -1 for none. No label covers a line in `avoid`.
    """
    on_data = [text for text in panel.texts if text.get_transform() is panel.transData]
    labels = [text for text in on_data if np.isfinite(text.get_position()).all()]
    if not labels:
        return
    if (figure := root_figure(panel)).get_constrained_layout() and (layout := figure.get_layout_engine()):
        layout.execute(figure)  # otherwise the panel would change its size after the labels are placed
    grid = _OccupancyGrid(panel, points, np.zeros(len(points), int) if codes is None else codes.astype(int))
    for line in avoid:
        grid.occupy_line(line)
    for label in [label for label in labels if not grid.try_to_keep(label)]:
        grid.move(label)


class _OccupancyGrid:
    """A panel divided into square bins, which records where cells lie and which bins labels and lines occupy."""

    def __init__(self, panel: Axes, points: np.ndarray, codes: np.ndarray) -> None:
        bin_pixels = _BIN_POINTS * panel.figure.dpi / 72
        self._panel, frame = panel, panel.bbox.padded(-_MARGIN * bin_pixels)
        self._from_pixels = Affine2D().translate(*-frame.p0).scale(1 / bin_pixels)
        self._from_data = panel.transData + self._from_pixels
        self._shape = np.maximum((np.asarray(frame.size) / bin_pixels).astype(int), 1)
        self._fractions = self._histogram(points, 1 / np.bincount(codes + 1)[codes + 1])  # each population sums to 1
        self._has_cells = ndimage.binary_dilation(self._fractions > 0)
        self._is_occupied = np.zeros(self._shape, bool)

    def try_to_keep(self, label: Text) -> bool:
        """Return True if a label can stay where it is, and in that case mark its bins as occupied."""
        box = self._box(label)
        bins = self._bins(box)
        is_inside = (box.p0 >= 0).all() and (box.p1 <= self._shape).all()
        if not is_inside or self._is_occupied[bins].any() or self._fractions[bins].sum() > _MAX_HIDDEN:
            return False
        if 1 - self._has_cells[bins].any(axis=1).mean() > _MAX_OVERHANG:
            return False
        self._is_occupied[bins] = True
        return True

    def move(self, label: Text) -> None:
        """Move a label to the position with the lowest cost."""
        box, anchor = self._box(label), self._from_data.transform(label.get_position())
        size = np.minimum(np.ceil(box.size).astype(int), self._shape)
        corners = np.moveaxis(np.indices(self._shape - size + 1), 0, -1).reshape(-1, 2)
        line_ends = np.clip(anchor, corners, corners + size)
        cost = (
            np.linalg.norm(line_ends - anchor, axis=1)
            + _OFF_CENTER_COST * np.linalg.norm(corners + size / 2 - anchor, axis=1)
            + _CELL_COST * np.sqrt(_window_sums(self._has_cells, size) / size.prod())
            + _POPULATION_COST * _window_sums(self._fractions, size)
            + _OCCUPIED_COST * _window_sums(self._is_occupied, size)
        )
        cheapest = np.argsort(cost, kind="stable")[:_N_CANDIDATES]
        best = cheapest[np.argmin(cost[cheapest] + _CROSSING_COST * self._crossings(anchor, line_ends[cheapest]))]
        corner, line_end = corners[best], line_ends[best]
        self._is_occupied[self._bins(Bbox([corner, corner + size]))] = True

        # The label is offset from the end of its line, so that the two stay together if the panel is resized.
        to_data = self._from_data.inverted()
        x, y = (corner + (size - box.size) / 2 - box.p0 + anchor - line_end) * _BIN_POINTS / 72
        label.set_position(tuple(to_data.transform(line_end)))
        label.set_transform(self._panel.transData + ScaledTranslation(x, y, self._panel.figure.dpi_scale_trans))
        if (line_end != anchor).any():
            line = Line2D(*to_data.transform([anchor, line_end]).T, **_LEADER_STYLE)
            self._panel.add_artist(line)
            self.occupy_line(line)

    def occupy_line(self, line: Line2D) -> None:
        """Mark the bins under a straight line and its markers as occupied."""
        ends, radius = np.asarray(line.get_xydata()), line.get_markersize() / 2 / _BIN_POINTS
        self._is_occupied |= self._histogram(np.linspace(ends[0], ends[-1], self._shape.sum())) > 0
        if line.get_marker() != "None":
            for end in self._from_data.transform(ends):
                self._is_occupied[self._bins(Bbox([end, end]).padded(radius))] = True

    def _box(self, label: Text) -> Bbox:
        return label.get_window_extent().transformed(self._from_pixels).padded(0.5)

    def _bins(self, box: Bbox) -> tuple[slice, ...]:
        low, high = np.maximum([np.floor(box.p0), np.ceil(box.p1)], 0).astype(int)
        return tuple(map(slice, low, high))

    def _histogram(self, points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        bins = np.floor(self._from_data.transform(points[:, :2]))
        is_inside = ((bins >= 0) & (bins < self._shape)).all(axis=1)
        indices = np.ravel_multi_index(tuple(bins[is_inside].T.astype(int)), tuple(self._shape))
        counts = np.bincount(indices, None if weights is None else weights[is_inside], self._shape.prod())
        return counts.reshape(self._shape)

    def _crossings(self, start: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Count how often each line from `start` enters cells. Entering an occupied area counts four times."""
        steps = np.clip(np.linspace(start, ends, _N_LINE_SAMPLES), 0, self._shape - 1).astype(int)
        cells, occupied = (
            (np.diff(mask[steps[..., 0], steps[..., 1]].astype(int), axis=0) > 0).sum(axis=0)
            for mask in (self._has_cells, self._is_occupied)
        )
        return cells + 4 * occupied


def _window_sums(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Sum a grid over every window of `size` bins that fits into it, in row-major order of the windows' corners."""
    totals, (width, height) = np.pad(values.cumsum(axis=0).cumsum(axis=1), (1, 0)), size
    strips = totals[width:] - totals[:-width]
    return (strips[:, height:] - strips[:, :-height]).ravel()
