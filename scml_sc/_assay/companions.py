"""Columns that are no markers because of what stands beside them: second measures of a signal, and cells' geometry."""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np

from .._select import antigen

#: A marker's name, or else its detector's, and the detector's name if it is known.
Panel = list[tuple[str, str]]

# Of one signal's measures, the first in this order is kept.
_INTENSITIES = ("a", "area", "int", "loga", "log", "logh", "h", "height", "peak", "lina", "lin", "linh")
_MEASURES = (*_INTENSITIES, "w", "width", "tof", "t")
_MEASURE = re.compile(rf"(.+?)[-._ ]+({'|'.join(_MEASURES)})(?: log|( lin))?", re.IGNORECASE)
_COMPENSATED = re.compile(r"(?:FJ)?Comp[-_. ](.+)|<(.+)>|(.+)[-_. ]comp", re.IGNORECASE)
# As BD, Sony and Cytek name the detectors of a spectral instrument. Cytek's names are also a conventional instrument's.
_SPECTRAL_DETECTOR = re.compile(r"(?:Img)?(?:UV|V|B|YG|R)\d+ ?\(\d{3}\)[-._][AHWT]|\d{3}[-_ ]?CH\d+[-._][AHW]")
_SHORT_DETECTOR = re.compile(r"(?:UV|V|B|YG|R)\d{1,2}[-._]A")
_FEWEST_SHORT_DETECTORS, _FEWEST_NAMED_SHARE = 15, 0.25

_PLACE = r"(?:(?:entire)?cell|cells|nucleus|nuclear|nuclei|cytoplasm|membrane|object|roi)?"
_UNIT = r"(?:[uµμ]m[2²3³]?|px|pixels?|microns?)?"
_POSITION = re.compile(
    rf"{_PLACE}(?:(?:location|areashape)?(?:weighted)?(?:centroid|cent(?:er|re))(?:[xyz012]|row|col)?(?:global|local)?"
    r"|[xyz](?:centroid|cent(?:er|re)|position|pos|coord(?:inate)?|location|min|max|global|local|slide|tile|um|px)"
    rf"|(?:position|pos|coord|location|min|max|global|local|spatial)[xyz]|bbox\d|fov|tile(?:n(?:um|r))?"
    rf"|location(?:centermass|max)intensity[xyz].*|[xy]withintile){_UNIT}"
)
_SHAPE = re.compile(
    rf"{_PLACE}(?:areashape.*|(?:convex|filled|bbox)?area(?:convex|filled|bbox|ratio)?|cellarearatio|size|volume"
    r"|perimeter|(?:major|minor)axis(?:length)?|axis(?:major|minor)(?:length)?|eccentricity|solidity|extent|orientation"
    r"|circularity|roundness|compactness|convexity|elongation|aspectratio|(?:max|min)(?:caliper|diameter|feret)"
    r"|(?:equivalent|feret)?diameter(?:area|max)?|eulernumber|length|height|(?:image|object)(?:number|id)"
    r"|axisratio|numberobjectnumber|(?:parent|children|metadata|neighbou?rs?|delaunay|distance(?:to|from))\w+"
    rf"|numberneighbou?rs|percenttouching|detectionprobability|region|[xyz]|row|col|column){_UNIT}"
)
_CELL_STAIN = re.compile(r"(?<![a-z])(?:cd\d|dapi|dna|hoechst|pan[-_ ]?ck|ki[-_ ]?67)", re.IGNORECASE)
_FEWEST_BESIDE_COORDINATES = 10


def is_compensated_name(name: str) -> bool:
    """Whether a channel is named as FlowJo and others name one that they compensated."""
    return _COMPENSATED.fullmatch(name) is not None


def second_measures(panel: Panel) -> np.ndarray:
    """Find the height and width beside an area, a linear copy beside a logarithmic one, and the like."""
    signals = defaultdict(list)
    for place, (marker, detector) in enumerate(panel):
        found = _MEASURE.fullmatch(detector or marker)
        if found and found[1].upper() != "HLA":
            # An old instrument names the antibody on the height, and keeps the area to tell doublets.
            rank = _MEASURES.index(found[2].lower())
            is_unnamed, is_linear = not _names_antibody(marker, detector), bool(found[3])
            signals[found[1]].append((rank >= len(_INTENSITIES), is_unnamed, rank, is_linear, place))
    flags = np.zeros(len(panel), bool)
    flags[[each[-1] for measures in signals.values() for each in sorted(measures)[1:]]] = True
    return flags


def uncompensated_twins(panel: Panel) -> np.ndarray:
    """Find ``PE-A`` beside ``Comp-PE-A``."""
    names = [detector or marker for marker, detector in panel]
    twins = {"".join(found.groups("")) for found in map(_COMPENSATED.fullmatch, names) if found}
    return np.array([name in twins for name in names], dtype=bool)


def raw_detectors(panel: Panel, keep: np.ndarray) -> np.ndarray:
    """Find a spectral instrument's detectors, if there are unmixed channels beside them."""

    def named(pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([any(map(pattern.fullmatch, names)) for names in panel], dtype=bool)

    raw, short = named(_SPECTRAL_DETECTOR), named(_SHORT_DETECTOR)
    raw |= short & (short.sum() >= _FEWEST_SHORT_DETECTORS)
    is_unnamed = np.array([detector in ("", marker) for marker, detector in panel], dtype=bool)
    # A conventional instrument has a dye for each detector, and then the unnamed ones are empty.
    has_others = (keep & ~raw).any() or _FEWEST_NAMED_SHARE * (keep & raw).sum() <= (keep & ~is_unnamed).sum()
    return raw & is_unnamed & has_others


def geometry(panel: Panel) -> np.ndarray:
    """Find positions and shapes in a table of imaged cells. In another table, an area may be what is measured."""
    # CODEX writes each name twice, as in "X:X".
    names = [re.sub(r"^(.+):\1$|[\W_]+", lambda found: found[1] or "", marker) for marker, _ in panel]
    names = [name.replace("_", "").lower() for name in names]
    positions, shapes = (np.array([bool(kind.fullmatch(n)) for n in names], dtype=bool) for kind in (_POSITION, _SHAPE))
    has_coordinates = {"x", "y"} <= set(names) and len(names) >= _FEWEST_BESIDE_COORDINATES
    is_imaged = positions.any() or has_coordinates or any(_CELL_STAIN.search(marker) for marker, _ in panel)
    return (positions | shapes) & (is_imaged and not (positions | shapes).all())


def _names_antibody(marker: str, detector: str) -> bool:
    return bool(detector) and marker != detector and bool(antigen(marker)) and not _MEASURE.fullmatch(marker)
