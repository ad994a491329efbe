"""Telling a cytometry panel's markers from the channels that describe the instrument, the event or an analysis."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from .._select import ISOTOPE, has_isotope
from .companions import Panel, geometry, raw_detectors, second_measures, uncompensated_twins

# Isotopes that hold the DNA stain, cisplatin, beads or contamination unless the panel says otherwise.
_SERVICE_ISOTOPE = re.compile(
    r"ir19[13]|19[13]ir|pt195|195pt|ce140|140ce|rh103|103rh|i127|127i|xe|cs|ba|pb|sn|bckg|arar"
)
_IRIDIUM = re.compile(r"ir19[13]|19[13]ir", re.IGNORECASE)
_PULSE = r"(?:[ahw]|area|height|width|lin|log|int|peak|tof)"
_PULSE_WORD = re.compile(f"{_PULSE}+")

# "Words" decide wherever they stand in a name. "Names" must be all of it, with the separators taken out.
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
_RECORD_WORD = re.compile(
    r"(?:tsne|umap|visne|optsne|fitsne|bhsne|pacmap|trimap|phate|scml|embedsom|flowsom|phenograph|leiden|louvain|kmeans"
    r"|(?:meta)?clusters?|clustering|labels?)(?:\d*|[xyz]|id)"
)
_RECORD_NAME = re.compile(
    r"(?:orig|original)?(?:event|file|cell|row|sample|batch|donor|patient|subject|individual|population|gate|group"
    r"|condition|class|celltype|plate|well|replicate)s?(?:number|num|no|nr|id|index|idx|count|code|name)?"
    r"|id|index|timepoint|unnamed\d+|omiqfileindex|originalid|flowai|bc(?:separation|neg|pos)(?:dist)?|(?:mahalanobis|separation)dist"
    r"|n(?:count|feature)(?:rna|adt|hto|sct|spatial)|n(?:genes?|counts|umis?)(?:bycounts)?"
    r"|(?:log1p)?(?:total|pct)counts.*|(?:percent|pct)(?:mt|mito|ribo)"
)
# Genes whose symbols are also cytometry channels, and the channel that they never come without.
_GENE_UNLESS_BESIDE = {"dna2": "dna1", "bc1": "bc2"}
_SCML_GENE = re.compile(r"(?:SCML|Scml)\d")  # our own axes are "scml1" and "scML1"
# With this many isotopes named after their antibody, the unnamed ones are empty channels.
_NAMED_PANEL_SIZE = 3


def is_marker(
    names: Iterable[object], channels: Iterable[object] | None = None, declared: Iterable[str] | None = None
) -> np.ndarray:
    """Say which columns of a panel measure a marker or a gene. docs/reading-files.md lists those that do not.

    Parameters
    ----------
    names
        The whole panel's marker names (``$PnS``), or column names. FlowJo's ``channel :: marker`` is understood.
    channels
        The detectors' names (``$PnN``), where they are known.
    declared
        What the file says that each channel is (``$PnTYPE``), or empty. This goes before the names.

    Returns
    -------
    One boolean for each name.
    """
    markers = [str(name) for name in names]
    detectors = [""] * len(markers) if channels is None else [str(channel) for channel in channels]
    if len(detectors) != len(markers):
        raise ValueError(f"Got {len(markers)} marker names but {len(detectors)} channel names.")
    panel = [_split(marker, detector) for marker, detector in zip(markers, detectors, strict=True)]

    keep = np.array([not _is_technical(marker, detector) for marker, detector in panel], dtype=bool)
    keep = (keep | _lone_genes(panel)) & ~geometry(panel)
    keep &= ~raw_detectors(panel, keep & ~second_measures(panel))
    if declared is not None:
        keep = _as_declared(panel, [kind.lower() for kind in declared], keep)
    keep &= ~(_stains(panel) & ~_lone_genes(panel)) & ~second_measures(panel) & ~uncompensated_twins(panel)
    return keep & ~_empty_isotopes(panel, keep)


def _as_declared(panel: Panel, kinds: list[str], by_name: np.ndarray) -> np.ndarray:
    is_unmixed = any("unmixed" in kind for kind in kinds)

    def judge(kind: str, marker: str, detector: str, by_name: bool) -> bool:
        if re.search("fluor|mass", kind):
            return not (is_unmixed and "raw" in kind)
        if re.search("scatter|time|volume|classif|index|loss|imag|sort", kind):
            return False
        return by_name and not (is_unmixed and marker == detector)

    return np.array([judge(k, *names, flag) for k, names, flag in zip(kinds, panel, by_name, strict=True)], dtype=bool)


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
    kinds = (_INSTRUMENT_WORD, _INSTRUMENT_NAME), (_RECORD_WORD, _RECORD_NAME)
    names = dict.fromkeys(filter(None, (marker, detector)))
    return any(_IMAGE_FEATURE.search(name) or any(_matches(_words(name), *kind) for kind in kinds) for name in names)


def _stains(panel: Panel) -> np.ndarray:
    # A detector may be named after a dye ("DAPI-A") and measure an antibody, so stains are judged on the marker alone.
    def is_stain(words: list[str], both: str) -> bool:
        # Antibodies share their masses with the beads.
        is_bead = any(map(_BEAD_WORD.fullmatch, words)) and not any(map(_ANTIGEN_WORD.fullmatch, words))
        return is_bead or _matches(words, _STAIN_WORD, _STAIN_NAME) or _IRIDIUM.search(both) is not None

    return np.array([is_stain(_words(marker), f"{marker} {detector}") for marker, detector in panel], dtype=bool)


def _lone_genes(panel: Panel) -> np.ndarray:
    symbols = [marker.lower() for marker, _ in panel]
    genes = {gene for gene, partner in _GENE_UNLESS_BESIDE.items() if partner not in symbols}
    if "dna" in symbols:
        genes.discard("dna2")
    return np.array(
        [
            not detector and (marker.lower() in genes or bool(_SCML_GENE.fullmatch(marker)))
            for marker, detector in panel
        ],
        dtype=bool,
    )


def _empty_isotopes(panel: Panel, keep: np.ndarray) -> np.ndarray:
    tagged = np.array([has_isotope(f"{marker} {detector}") for marker, detector in panel], dtype=bool)
    bare = tagged & np.array([_words(marker) in ([], ["empty"], ["blank"]) for marker, _ in panel], dtype=bool)
    if (tagged & ~bare & keep).sum() >= _NAMED_PANEL_SIZE:
        return bare
    return bare & np.array([bool(_SERVICE_ISOTOPE.search(marker.lower())) for marker, _ in panel], dtype=bool)
