"""Names on a picture, placed where they hide neither each other nor a small population or a thin lineage."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, Bbox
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
_PLACES_TRIED = 300  # for one whose line crosses no name


def place_of_name(points: np.ndarray) -> np.ndarray:
    """Return a cell in the thick of a group. The median of a group in two islands may lie between them."""
    some = points[:: -(-len(points) // _CELLS_COMPARED), :2].astype(np.float64)
    return some[np.sqrt(np.linalg.norm(some[:, None] - some, axis=2)).sum(axis=1).argmin()]


def clear_names(panel: Axes, points: np.ndarray, codes: np.ndarray | None = None) -> None:
    """Move each of a panel's texts that hides too much to a free place nearby, with a line back.

    `codes` numbers the populations of the cells at `points`, with -1 for none. The panel's lines count as taken.
    """
    names = [text for text in panel.texts if np.isfinite(text.get_position()).all()]
    if not names:
        return
    if (figure := root_figure(panel)).get_constrained_layout() and (layout := figure.get_layout_engine()):
        layout.execute(figure)  # or the panel would change its size under the names
    room = _Room(panel, points, np.zeros(len(points), int) if codes is None else codes.astype(int))
    for name in [name for name in names if not room.keep(name)]:
        room.move(name)


class _Room:
    """A map of a panel in small squares: where its cells lie, and what names and marks have taken."""

    def __init__(self, panel: Axes, points: np.ndarray, codes: np.ndarray) -> None:
        square = _SQUARE_POINTS * panel.figure.dpi / 72
        self._panel, frame = panel, panel.bbox.padded(-_MARGIN * square)
        self._from_pixels = Affine2D().translate(*-frame.p0).scale(1 / square)
        self._from_data = panel.transData + self._from_pixels
        self._shape = np.maximum((frame.size / square).astype(int), 1)
        self._shares = self._count(points, 1 / np.bincount(codes + 1)[codes + 1])
        self._has_cells = ndimage.binary_dilation(self._shares > 0)
        self._is_taken = np.zeros(self._shape, bool)
        self._names: list[Bbox] = []
        for line in panel.lines:
            self._take_line(line)

    def keep(self, name: Text) -> bool:
        """Leave a name where it is, if it may stay."""
        box = self._box(name)
        squares = self._squares(box)
        is_inside = (box.p0 >= 0).all() and (box.p1 <= self._shape).all()
        if not is_inside or self._is_taken[squares].any() or self._shares[squares].sum() > _MOST_HIDDEN:
            return False
        if 1 - self._has_cells[squares].any(axis=1).mean() > _MOST_OVERHANG:
            return False
        self._take(box)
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
        ranked = np.argsort(cost, kind="stable")[:_PLACES_TRIED]
        ranked = ranked[cost[ranked] < cost[ranked[0]] + _COST_OF_CELLS]
        best = next((each for each in ranked if not self._crosses_a_name(home, edges[each])), ranked[0])

        to_data, shift = self._from_data.inverted(), corners[best] + (size - box.size) / 2 - box.p0
        name.set_position(tuple(to_data.transform(home + shift)))
        self._take(Bbox([corners[best], corners[best] + size]))
        if (edges[best] != home).any():
            line = Line2D(*to_data.transform([home, edges[best]]).T, color="0.3", linewidth=0.5)
            self._panel.add_artist(line)
            self._take_line(line)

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

    def _take(self, box: Bbox) -> None:
        self._is_taken[self._squares(box)] = True
        self._names.append(box)

    def _take_line(self, line: Line2D) -> None:
        ends = np.asarray(line.get_xydata())
        self._is_taken |= self._count(np.linspace(ends[0], ends[-1], self._shape.sum())) > 0
        if line.get_marker() != "None":
            for end in self._from_data.transform(ends):
                self._is_taken[self._squares(Bbox([end, end]).padded(line.get_markersize() / 2 / _SQUARE_POINTS))] = (
                    True
                )

    def _crosses_a_name(self, start: np.ndarray, end: np.ndarray) -> bool:
        line = Path([start, end])
        return any(line.intersects_bbox(box, filled=False) for box in self._names)


def _window_sums(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Sum a map over each window of `size` squares that fits into it, in the order of their corners."""
    totals, (width, height) = np.pad(values.cumsum(axis=0).cumsum(axis=1), (1, 0)), size
    strips = totals[width:] - totals[:-width]
    return (strips[:, height:] - strips[:, :-height]).ravel()
