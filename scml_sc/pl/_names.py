"""Names on a picture, placed where they hide neither each other nor a small population or a thin lineage."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation
from scipy import ndimage

from ._figure import root_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

_CELLS_COMPARED = 200
_SQUARE_POINTS = 2  # the side of a square of the map, which is the unit of every length here
_MARGIN = 2  # inside the frame
# A name stays on its cells if it hides little of a population, and little of its length sticks out, as from a thread.
_MOST_HIDDEN, _MOST_OVERHANG = 0.2, 0.25
# How far a name goes to get off any cells, off a whole population, and off another name or a mark.
_COST_OF_CELLS, _COST_OF_POPULATION, _COST_OF_TAKEN = 60, 60, 1000
_OFF_CENTRE = 0.2  # the cost of the way to a name's middle, against that of the way to its edge
_COST_OF_CROSSING = 15  # of a line back that crosses other cells; four times that for a name or a mark
_LINES_TRIED, _STEPS_ALONG = 2000, 100


def place_of_name(points: np.ndarray) -> np.ndarray:
    """Return a cell in the thick of a group. The median of a group in two islands may lie between them."""
    some = points[:: -(-len(points) // _CELLS_COMPARED), :2].astype(np.float64)
    return some[np.sqrt(np.linalg.norm(some[:, None] - some, axis=2)).sum(axis=1).argmin()]


def clear_names(panel: Axes, points: np.ndarray, codes: np.ndarray | None, marks: Iterable[Line2D] = ()) -> None:
    """Move each of a panel's texts that hides too much to a free place nearby, with a line back.

    `codes` numbers the populations of the cells at `points`, with -1 for none. No name covers one of the `marks`.
    """
    on_data = [text for text in panel.texts if text.get_transform() is panel.transData]
    names = [text for text in on_data if np.isfinite(text.get_position()).all()]
    if not names:
        return
    if (figure := root_figure(panel)).get_constrained_layout() and (layout := figure.get_layout_engine()):
        layout.execute(figure)  # or the panel would change its size under the names
    room = _Room(panel, points, np.zeros(len(points), int) if codes is None else codes.astype(int))
    for mark in marks:
        room.take_line(mark)
    for name in [name for name in names if not room.keep(name)]:
        room.move(name)


class _Room:
    """A map of a panel in small squares: where its cells lie, and what names and marks have taken."""

    def __init__(self, panel: Axes, points: np.ndarray, codes: np.ndarray) -> None:
        square = _SQUARE_POINTS * panel.figure.dpi / 72
        self._panel, frame = panel, panel.bbox.padded(-_MARGIN * square)
        self._from_pixels = Affine2D().translate(*-frame.p0).scale(1 / square)
        self._from_data = panel.transData + self._from_pixels
        self._shape = np.maximum((np.asarray(frame.size) / square).astype(int), 1)
        self._shares = self._count(points, 1 / np.bincount(codes + 1)[codes + 1])
        self._has_cells = ndimage.binary_dilation(self._shares > 0)
        self._is_taken = np.zeros(self._shape, bool)

    def keep(self, name: Text) -> bool:
        """Leave a name where it is, if it may stay."""
        box = self._box(name)
        squares = self._squares(box)
        is_inside = (box.p0 >= 0).all() and (box.p1 <= self._shape).all()
        if not is_inside or self._is_taken[squares].any() or self._shares[squares].sum() > _MOST_HIDDEN:
            return False
        if 1 - self._has_cells[squares].any(axis=1).mean() > _MOST_OVERHANG:
            return False
        self._is_taken[squares] = True
        return True

    def move(self, name: Text) -> None:
        """Put a name in the best free place."""
        box, home = self._box(name), self._from_data.transform(name.get_position())
        size = np.minimum(np.ceil(box.size).astype(int), self._shape)
        corners = np.moveaxis(np.indices(self._shape - size + 1), 0, -1).reshape(-1, 2)
        edges = np.clip(home, corners, corners + size)
        cost = (
            np.linalg.norm(edges - home, axis=1)
            + _OFF_CENTRE * np.linalg.norm(corners + size / 2 - home, axis=1)
            + _COST_OF_CELLS * np.sqrt(_window_sums(self._has_cells, size) / size.prod())
            + _COST_OF_POPULATION * _window_sums(self._shares, size)
            + _COST_OF_TAKEN * _window_sums(self._is_taken, size)
        )
        tried = np.argsort(cost, kind="stable")[:_LINES_TRIED]
        best = tried[np.argmin(cost[tried] + _COST_OF_CROSSING * self._crossings(home, edges[tried]))]
        self._is_taken[self._squares(Bbox([corners[best], corners[best] + size]))] = True

        # The name hangs on the end of its line, so that the two stay together if the panel changes its size.
        to_data = self._from_data.inverted()
        x, y = (corners[best] + (size - box.size) / 2 - box.p0 + home - edges[best]) * _SQUARE_POINTS / 72
        name.set_position(tuple(to_data.transform(edges[best])))
        name.set_transform(self._panel.transData + ScaledTranslation(x, y, self._panel.figure.dpi_scale_trans))
        if (edges[best] != home).any():
            line = Line2D(*to_data.transform([home, edges[best]]).T, color="0.3", linewidth=0.5)
            self._panel.add_artist(line)
            self.take_line(line)

    def take_line(self, line: Line2D) -> None:
        """Keep names off a straight line and its markers."""
        ends, radius = np.asarray(line.get_xydata()), line.get_markersize() / 2 / _SQUARE_POINTS
        self._is_taken |= self._count(np.linspace(ends[0], ends[-1], self._shape.sum())) > 0
        if line.get_marker() != "None":
            for end in self._from_data.transform(ends):
                self._is_taken[self._squares(Bbox([end, end]).padded(radius))] = True

    def _box(self, name: Text) -> Bbox:
        return name.get_window_extent().transformed(self._from_pixels).padded(0.5)

    def _squares(self, box: Bbox) -> tuple[slice, ...]:
        low, high = np.maximum([np.floor(box.p0), np.ceil(box.p1)], 0).astype(int)
        return tuple(map(slice, low, high))

    def _count(self, points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        squares = np.floor(self._from_data.transform(points[:, :2]))
        is_inside = ((squares >= 0) & (squares < self._shape)).all(axis=1)
        places = np.ravel_multi_index(tuple(squares[is_inside].T.astype(int)), tuple(self._shape))
        counts = np.bincount(places, None if weights is None else weights[is_inside], self._shape.prod())
        return counts.reshape(self._shape)

    def _crossings(self, start: np.ndarray, ends: np.ndarray) -> np.ndarray:
        steps = np.clip(np.linspace(start, ends, _STEPS_ALONG), 0, self._shape - 1).astype(int)
        cells, taken = (
            (np.diff(each[steps[..., 0], steps[..., 1]].astype(int), axis=0) > 0).sum(axis=0)
            for each in (self._has_cells, self._is_taken)
        )
        return cells + 4 * taken


def _window_sums(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Sum a map over each window of `size` squares that fits into it, in the order of their corners."""
    totals, (width, height) = np.pad(values.cumsum(axis=0).cumsum(axis=1), (1, 0)), size
    strips = totals[width:] - totals[:-width]
    return (strips[:, height:] - strips[:, :-height]).ravel()
