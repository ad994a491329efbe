"""Telling a cytometry panel's markers from the channels that describe the instrument, the event or an analysis."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
from anndata import AnnData

from .._select import CONTROL_PROBE, ISOTOPE, antigen, flagged_positions, has_isotope, quote_names

#: For each channel: its marker's name (or else its detector's), and its detector's name if that is known.
_Panel = list[tuple[str, str]]

# Isotopes that hold the DNA stain, cisplatin, beads or contamination unless the panel says otherwise.
_NON_MARKER_ISOTOPE = re.compile(
    r"ir19[13]|19[13]ir|pt195|195pt|ce140|140ce|rh103|103rh|i127|127i|xe|cs|ba|pb|sn|bckg|arar"
)
_IRIDIUM = re.compile(r"ir19[13]|19[13]ir", re.IGNORECASE)
_PULSE = r"(?:[ahw]|area|height|width|lin|log|int|peak|tof)"
_PULSE_WORD = re.compile(f"{_PULSE}+")

# A `_WORD` pattern may match any word of a name. A `_NAME` pattern must match the whole name without its separators.
_INSTRUMENT_WORD = re.compile(
    rf"(?:\d{{3}}|[uvbyr]|uv)?(?:fsc|ssc|bsc)\d?{_PULSE}*|scatter|time|timestamp|hdr|lightloss"
)
_INSTRUMENT_NAME = re.compile(
    r"(?:fs|ss)\d?|(?:forward|side)scatter.*|(?:event|cell|pulse)(?:length|width)|time(?:[lm]sw|sec|s|\d+)"
    r"|cent(?:er|re)|offset|width|residual|amplitude|doublets?|background|bckg|tlsw|tmsw"
    r"|saturated(?:channels)?\d*|sorted|sort(?:result|class|index|enable|gate|mode).*|phaseoffset|dropphase|dropid"
    r"|waveformpresent|spectraleventwidth|mergedtriggercount|(?:tray|plate|platelocation)[xy]|lightloss.*|triggerpulse.*"
    r"|deltatime\d*|regions\d+|indexsort|protocol|event(?:number\d+|label|info|widthindrops)|spectralunmixingflags"
)
_IMAGE_FEATURE = re.compile(
    r"^(?:size|(?:max|total).intensity|(?:radial|(?:long|short).axis).moment|moment|eccentricity|diffusivity"
    r"|center.of.mass|delta.com|correlation)[ ._]*[(.]",
    re.IGNORECASE,
)
_STAIN_WORD = re.compile(
    r"environ(?:ment)?|mcb\d+|beaddist|barcodes?\d*|viab(?:ility|le)?\d*|live|dead|livedead|cisplatin\d*|cispt\d*|zombie"
    r"|ghost|viadye|viakrome|viobility|fvs\d*|fvd\d*|7aad|aad|dapi|hoechst\d*|draq[57]|sytox|propidium|intercalator\d*"
    r"|iridium\d*"
)
_STAIN_NAME = re.compile(
    r"(?:fj)?(?:comp)?(?:pi|ld(?:aqua|blue|violet|nir)?|topro3)|(?:ir)?dna\d*(?:ir|content)?|eq\d?|bc\d{1,2}"
    r"|af(?:color)?\d{0,2}|autof(?:luor\w*)?\d*|cis"
)
_BEAD_WORD = re.compile(r"(?:eq\d?)?beads?\d*")
_ANTIGEN_WORD = re.compile(r"cd\d+[a-z]*")
_ANNOTATION_WORD = re.compile(
    r"(?:tsne|umap|visne|optsne|fitsne|bhsne|pacmap|trimap|phate|scml|embedsom|flowsom|phenograph|leiden|louvain|kmeans"
    r"|(?:meta)?clusters?|clustering|labels?)(?:\d*|[xyz]|id)"
)
_ANNOTATION_NAME = re.compile(
    r"(?:orig|original)?(?:event|file|cell|row|sample|batch|donor|patient|subject|individual|population|gate|group"
    r"|condition|class|celltype|plate|well|replicate)s?(?:number|num|no|nr|id|index|idx|count|code|name)?"
    r"|id|index|timepoint|unnamed\d+|omiqfileindex|originalid|flowai|bc(?:separation|neg|pos)(?:dist)?|(?:mahalanobis|separation)dist"
    r"|n(?:count|feature)(?:rna|adt|hto|sct|spatial)|n(?:genes?|counts|umis?)(?:bycounts)?"
    r"|(?:log1p)?(?:total|pct)counts.*|(?:percent|pct)(?:mt|mito|ribo)|(?:transcript|nucleus)count|zlevel"
)
ID_NAME = re.compile(r"(?i:[ ._]id)$|[a-z]I[Dd]$")  # "Slide ID" or "SlideId", but not the gene BID
# These gene symbols are also names of channels. The channel is meant only if the second name is present too.
_GENE_UNLESS_WITH = {"dna2": "dna1", "bc1": "bc2"}
_SCML_GENE = re.compile(r"(?:SCML|Scml)\d")  # our own axes are "scml1" and "scML1"
# If at least this many isotopes are named after an antibody, the unnamed ones are empty channels.
_MIN_NAMED_ISOTOPES = 3

# If one signal is measured in several ways, the first in this order is kept.
_INTENSITIES = ("a", "area", "int", "loga", "log", "logh", "h", "height", "peak", "lina", "lin", "linh")
_MEASURES = (*_INTENSITIES, "w", "width", "tof", "t")
_MEASURE = re.compile(rf"(.+?)[-._ ]+({'|'.join(_MEASURES)})(?: log|( lin))?", re.IGNORECASE)
# Image analysis gives several statistics of each stain, of which the mean is kept.
_STATISTIC = re.compile(
    r"(?<![a-z])(mean|median|min|max|std[ ._]?dev\.?|std|total|sum|range|variance)(?![a-z])", re.IGNORECASE
)
_COMPENSATED = re.compile(r"(?:FJ)?Comp[-_. ](.+)|<(.+)>|(.+)[-_. ]comp", re.IGNORECASE)
# The detector names of spectral instruments: BD's and Sony's, and then Cytek's, which conventional ones use too.
_SPECTRAL_DETECTOR = re.compile(r"(?:Img)?(?:UV|V|B|YG|R)\d+ ?\(\d{3}\)[-._][AHWT]|\d{3}[-_ ]?CH\d+[-._][AHW]")
_SHORT_DETECTOR = re.compile(r"(?:UV|V|B|YG|R)\d{1,2}[-._]A")
_MIN_SHORT_DETECTORS, _MIN_NAMED_FRACTION = 15, 0.25

_COMPARTMENT = r"(?:(?:entire)?cell|cells|nucleus|nuclear|nuclei|cytoplasm|membrane|object|roi)?"
_UNIT = r"(?:[uµμ]m[2²3³]?|px|pixels?|microns?)?"
_POSITION = re.compile(
    rf"{_COMPARTMENT}(?:(?:location|areashape)?(?:weighted)?(?:centroid|cent(?:er|re))(?:[xyz012]|row|col)?(?:global|local)?"
    r"|[xyz](?:centroid|cent(?:er|re)|position|pos|coord(?:inate)?|location|min|max|global|local|slide|tile|um|px)"
    rf"|(?:position|pos|coord|location|min|max|global|local|spatial)[xyz]|bbox\d|fov|tile(?:n(?:um|r))?"
    rf"|location(?:centermass|max)intensity[xyz].*|[xy]withintile){_UNIT}"
)
_SHAPE = re.compile(
    rf"{_COMPARTMENT}(?:areashape.*|(?:convex|filled|bbox)?area(?:convex|filled|bbox|ratio)?|cellarearatio|size|volume"
    r"|perimeter|(?:major|minor)axis(?:length)?|axis(?:major|minor)(?:length)?|eccentricity|solidity|extent|orientation"
    r"|circularity|roundness|compactness|convexity|elongation|aspectratio|(?:max|min)(?:caliper|diameter|feret)"
    r"|(?:equivalent|feret)?diameter(?:area|max)?|eulernumber|length|height|(?:image|object)(?:number|id)"
    r"|axisratio|numberobjectnumber|(?:parent|children|metadata|neighbou?rs?|delaunay|distance(?:to|from))\w+"
    rf"|numberneighbou?rs|percenttouching|detectionprobability|region|[xyz]|row|col|column){_UNIT}"
)
_SPATIAL_UNIT = re.compile(
    r"[(\[ ](?:square |per )?(?:(?:mega)?pixels?|px|microns?|[µμ]m)\^?[2²]?[)\]]?$", re.IGNORECASE
)
_CELL_STAIN = re.compile(r"(?<![a-z])(?:cd\d|dapi|dna|hoechst|pan[-_ ]?ck|ki[-_ ]?67)", re.IGNORECASE)
_MIN_COLUMNS_WITH_XY = 10


def marker_mask(adata: AnnData) -> np.ndarray:
    """Return `var["is_marker"]` if it exists, and otherwise infer it from the channels' names."""
    if "is_marker" not in adata.var:
        return np.asarray(is_marker(adata.var_names, adata.var.get("channel")), dtype=bool)
    return np.isin(np.arange(adata.n_vars), flagged_positions(adata, "is_marker"))


def antibody_mask(adata: AnnData) -> np.ndarray:
    """Flag the markers, and those that `type_markers` has left out of the embedding."""
    return marker_mask(adata) | np.asarray(adata.var.get("marker_class") == "state")


def describe_markers(adata: AnnData, mask: np.ndarray) -> str:
    """Return a sentence with the number of markers and the names of the other variables."""
    return f"{mask.sum()} markers; left out: {quote_names(adata.var_names[~mask], 100)}."


def is_marker(
    names: Iterable[object],
    channels: Iterable[object] | None = None,
    declared: Iterable[str] | None = None,
    log_amplified: Sequence[bool] | None = None,
) -> np.ndarray:
    """Flag the columns of a panel that measure a marker or a gene. docs/reading-files.md lists those that do not.

    `names` are the whole panel's marker names (``$PnS``) or column names, and may be FlowJo's ``channel :: marker``.
    The rest is optional: the detectors' names (``$PnN``); the `declared` types (``$PnTYPE``, or ""), which override
    the names; and whether each channel was stored on a logarithmic scale.
    """
    markers = [str(name) for name in names]
    detectors = [""] * len(markers) if channels is None else [str(channel) for channel in channels]
    if len(detectors) != len(markers):
        raise ValueError(f"Got {len(markers)} marker names but {len(detectors)} channel names.")
    panel = [_split(marker, detector) for marker, detector in zip(markers, detectors, strict=True)]

    keep = np.array([not _is_technical(marker, detector) for marker, detector in panel], dtype=bool)
    is_gene = _genes_named_like_channels(panel)
    keep = (keep | is_gene) & ~is_geometry(marker for marker, _ in panel)
    is_second = _duplicate_measures(panel, keep, log_amplified or [False] * len(panel)) | _other_statistics(markers)
    keep &= ~_raw_detectors(panel, keep & ~is_second)
    if declared is not None:
        keep = _as_declared(panel, [kind.lower() for kind in declared], keep)
    keep &= ~(_stains(panel) & ~is_gene) & ~is_second & ~_uncompensated_copies(panel)
    return keep & ~_empty_isotopes(panel, keep)


def is_compensated_name(name: str) -> bool:
    """Return True if the name marks a compensated channel, as FlowJo's ``Comp-PE-A`` does."""
    return _COMPENSATED.fullmatch(name) is not None


def is_geometry(columns: Iterable[object]) -> np.ndarray:
    """Flag the positions and shapes in a table of imaged cells. In any other table, an area may be a measurement."""
    given = [str(column) for column in columns]
    # CODEX writes each name twice, as in "X:X".
    names = [re.sub(r"^(.+):\1$|[\W_]+", lambda found: found[1] or "", name) for name in given]
    names = [name.replace("_", "").lower() for name in names]
    positions, shapes = (np.array([bool(kind.fullmatch(n)) for n in names], dtype=bool) for kind in (_POSITION, _SHAPE))
    shapes |= np.array([bool(_SPATIAL_UNIT.search(name)) and not _STATISTIC.search(name) for name in given], dtype=bool)
    has_coordinates = {"x", "y"} <= set(names) and len(names) >= _MIN_COLUMNS_WITH_XY
    is_imaged = positions.any() or has_coordinates or any(map(_CELL_STAIN.search, given))
    return (positions | shapes) & (is_imaged and not (positions | shapes).all())


def _as_declared(panel: _Panel, kinds: list[str], by_name: np.ndarray) -> np.ndarray:
    """Override the flags `by_name` with the channel types that the file declares."""
    is_unmixed, keep = any("unmixed" in kind for kind in kinds), by_name.copy()
    for position, (kind, (marker, detector)) in enumerate(zip(kinds, panel, strict=True)):
        if re.search("fluor|mass", kind):
            keep[position] = not (is_unmixed and "raw" in kind)
        elif re.search("scatter|time|volume|classif|index|loss|imag|sort", kind) or (is_unmixed and marker == detector):
            keep[position] = False
    return keep


def _split(marker: str, detector: str) -> tuple[str, str]:
    if "::" in marker:
        detector, marker = marker.split("::", 1)
    return marker.strip() or detector.strip(), detector.strip()


def _words(name: str) -> list[str]:
    """Split a name into lower-case words, without its isotope and Cytobank's ``(v)``."""
    return re.findall(r"[^\W_]+", ISOTOPE.sub(" ", name).lower().replace("(v)", ""))


def _matches(words: list[str], word: re.Pattern[str], name: re.Pattern[str]) -> bool:
    stem = words[:1] + [each for each in words[1:] if not _PULSE_WORD.fullmatch(each)]
    return any(name.fullmatch("".join(each)) for each in (words, stem)) or any(map(word.fullmatch, words))


def _is_technical(marker: str, detector: str) -> bool:
    kinds = (_INSTRUMENT_WORD, _INSTRUMENT_NAME), (_ANNOTATION_WORD, _ANNOTATION_NAME)
    names = dict.fromkeys(filter(None, (marker, detector)))
    if any(pattern.search(name) for pattern in (_IMAGE_FEATURE, ID_NAME, CONTROL_PROBE) for name in names):
        return True
    return any(_matches(_words(name), *kind) for kind in kinds for name in names)


def _stains(panel: _Panel) -> np.ndarray:
    """Flag the DNA, viability and barcode stains, and the beads."""

    # A detector may be named after a dye ("DAPI-A") and measure an antibody, so only the marker's name counts here.
    def is_stain(words: list[str], both: str) -> bool:
        # Antibodies share their masses with the beads.
        is_bead = any(map(_BEAD_WORD.fullmatch, words)) and not any(map(_ANTIGEN_WORD.fullmatch, words))
        return is_bead or _matches(words, _STAIN_WORD, _STAIN_NAME) or _IRIDIUM.search(both) is not None

    return np.array([is_stain(_words(marker), f"{marker} {detector}") for marker, detector in panel], dtype=bool)


def _genes_named_like_channels(panel: _Panel) -> np.ndarray:
    symbols = [marker.lower() for marker, _ in panel]
    genes = {gene for gene, partner in _GENE_UNLESS_WITH.items() if partner not in symbols}
    if "dna" in symbols:
        genes.discard("dna2")
    is_gene = np.array([marker.lower() in genes or bool(_SCML_GENE.fullmatch(marker)) for marker, _ in panel], bool)
    return is_gene & np.array([not detector for _, detector in panel], dtype=bool)


def _empty_isotopes(panel: _Panel, keep: np.ndarray) -> np.ndarray:
    """Flag the mass channels that carry no antibody."""
    tagged = np.array([has_isotope(f"{marker} {detector}") for marker, detector in panel], dtype=bool)
    bare = tagged & np.array([_words(marker) in ([], ["empty"], ["blank"]) for marker, _ in panel], dtype=bool)
    if (tagged & ~bare & keep).sum() >= _MIN_NAMED_ISOTOPES:
        return bare
    return bare & np.array([bool(_NON_MARKER_ISOTOPE.search(marker.lower())) for marker, _ in panel], dtype=bool)


def _duplicate_measures(panel: _Panel, is_stain: np.ndarray, log_amplified: Sequence[bool]) -> np.ndarray:
    """Flag all but one measure of each signal, such as the height and width if there is an area.

    Old instruments measure the stains by their heights, and one area to find doublets. The height then has the
    antibody's name or a logarithmic scale, and at most half as many stains have an area.
    """
    matches = [_MEASURE.fullmatch(detector or marker) for marker, detector in panel]
    measured = Counter(found[2].lower() for found in compress(matches, is_stain) if found)
    prefers_height = measured["h"] + measured["height"] >= 2 * (measured["a"] + measured["area"])
    signals = defaultdict(list)
    for position, ((marker, detector), found) in enumerate(zip(panel, matches, strict=True)):
        if found and found[1].upper() != "HLA":
            rank = _MEASURES.index(found[2].lower())
            is_unnamed = detector in ("", marker) or not antigen(marker) or bool(_MEASURE.fullmatch(marker))
            is_doublet_area = prefers_height and found[2].lower() in ("a", "area")
            faults = rank >= len(_INTENSITIES), is_unnamed, not log_amplified[position], is_doublet_area
            signals[found[1]].append((*faults, rank, bool(found[3]), position))
    flags = np.zeros(len(panel), bool)
    flags[[each[-1] for measures in signals.values() for each in sorted(measures)[1:]]] = True
    return flags


def _other_statistics(names: list[str]) -> np.ndarray:
    """Flag ``CD3 max`` if there is also ``CD3 mean``."""
    lower = [name.lower() for name in names]
    known, as_mean = set(lower), (_STATISTIC.sub("mean", name, 1) for name in lower)
    return np.array([mean != name and mean in known for name, mean in zip(lower, as_mean, strict=True)], dtype=bool)


def _uncompensated_copies(panel: _Panel) -> np.ndarray:
    """Flag ``PE-A`` if there is also ``Comp-PE-A``."""
    names = [detector or marker for marker, detector in panel]
    compensated = {"".join(found.groups("")) for found in map(_COMPENSATED.fullmatch, names) if found}
    return np.array([name in compensated for name in names], dtype=bool)


def _raw_detectors(panel: _Panel, keep: np.ndarray) -> np.ndarray:
    """Flag the detectors of a spectral instrument if there are also unmixed channels."""

    def named(pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([any(map(pattern.fullmatch, names)) for names in panel], dtype=bool)

    raw, short = named(_SPECTRAL_DETECTOR), named(_SHORT_DETECTOR)
    raw |= short & (short.sum() >= _MIN_SHORT_DETECTORS)
    is_unnamed = np.array([detector in ("", marker) for marker, detector in panel], dtype=bool)
    # A conventional instrument has a dye for each detector, and then the unnamed ones are empty.
    has_others = (keep & ~raw).any() or _MIN_NAMED_FRACTION * (keep & raw).sum() <= (keep & ~is_unnamed).sum()
    return raw & is_unnamed & has_others
