"""Telling a cytometry panel's markers from the channels that describe the instrument, the event or an analysis."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

_ELEMENT = "Ru|Rh|Pd|Ag|In|Sn|Sb|Te|I|Xe|Cs|Ba|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Hf|Ta|Os|Ir|Pt|Au|Pb|Bi|BCKG"
_MASS = r"(?:9[6-9]|1\d\d|20\d)"
# Cadmium needs "Di" or its mass in front, since CD112 and its like are antigens.
_ISOTOPE = re.compile(
    rf"(?<![a-z0-9])(?:(?:(?:{_ELEMENT}){_MASS}|x?{_MASS}(?:{_ELEMENT}|Cd)|Y89|x?89Y|x?80ArAr|ArAr80)(?:\)?D[id])?"
    r"|Cd1[01]\d\)?D[id])(?![a-z0-9])",
    re.IGNORECASE,
)
# Isotopes that hold the DNA stain, cisplatin, beads or contamination unless the panel says otherwise.
_SERVICE_ISOTOPE = re.compile(
    r"ir19[13]|19[13]ir|pt195|195pt|ce140|140ce|rh103|103rh|i127|127i|xe|cs|ba|pb|sn|bckg|arar"
)
_IRIDIUM = re.compile(r"ir19[13]|19[13]ir", re.IGNORECASE)
_PULSE = r"(?:[ahw]|area|height|width|lin|log|int|peak|tof)"
_PULSE_WORD = re.compile(f"{_PULSE}+")

# "Words" decide wherever they stand in a name. "Names" must be all of it, with the separators taken out.
_INSTRUMENT_WORD = re.compile(rf"(?:\d{{3}}|[uvbyr]|uv)?(?:fsc|ssc|bsc)\d?{_PULSE}*|scatter|time|timestamp|hdr")
_INSTRUMENT_NAME = re.compile(
    r"(?:fs|ss)\d?|(?:forward|side)scatter.*|(?:event|cell|pulse)(?:length|width)|time(?:[lm]sw|sec|s|\d+)"
    r"|cent(?:er|re)|offset|width|residual|amplitude|doublets?|background|bckg|tlsw|tmsw"
)
_STAIN_WORD = re.compile(
    r"(?:eq\d?)?beads?\d*|beaddist|barcodes?\d*|viab(?:ility|le)?\d*|live|dead|livedead|cisplatin\d*|cispt\d*|zombie"
    r"|ghost|viadye|viakrome|viobility|fvs\d*|fvd\d*|7aad|aad|dapi|hoechst\d*|draq[57]|sytox|propidium|intercalator\d*"
    r"|iridium\d*"
)
_STAIN_NAME = re.compile(
    r"(?:fj)?(?:comp)?(?:pi|ld(?:aqua|blue|violet|nir)?|topro3)|(?:ir)?dna\d*(?:ir|content)?|eq\d?|bc\d{1,2}"
)
_RECORD_WORD = re.compile(
    r"(?:tsne|umap|visne|optsne|fitsne|bhsne|pacmap|trimap|phate|scml|embedsom|flowsom|phenograph|leiden|louvain|kmeans"
    r"|(?:meta)?clusters?|clustering|labels?)(?:\d*|[xyz]|id)"
)
_RECORD_NAME = re.compile(
    r"(?:orig|original)?(?:event|file|cell|row|sample|batch|donor|patient|subject|individual|population|gate|group"
    r"|condition|class|celltype|plate|well|replicate)s?(?:number|num|no|nr|id|index|idx|count|code|name)?"
    r"|id|index|timepoint|unnamed\d+|omiqfileindex|bc(?:separation|neg|pos)(?:dist)?|(?:mahalanobis|separation)dist"
)
# Genes whose symbols are also cytometry channels, and the channel that they never come without.
_GENE_UNLESS_BESIDE = {"dna2": "dna1", "bc1": "bc2"}
_SCML_GENE = re.compile(r"(?:SCML|Scml)\d")  # our own axes are "scml1" and "scML1"
# With this many isotopes named after their antibody, the unnamed ones are empty channels.
_NAMED_PANEL_SIZE = 3


def is_marker(names: Iterable[object], channels: Iterable[object] | None = None) -> np.ndarray:
    """Say which columns of a panel measure a marker or a gene.

    Time, event length, scatter, pulse width, DNA, bead, viability and barcode channels do not. Nor do Gaussian
    parameters, empty mass channels, event and file numbers, labels, clusters and the axes of an earlier embedding.

    Parameters
    ----------
    names
        The whole panel's marker names (``$PnS``), or column names. FlowJo's ``channel :: marker`` is understood.
    channels
        The detectors' names (``$PnN``), where they are known.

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
    keep |= _lone_genes(panel)
    keep &= ~_pulse_widths([detector or marker for marker, detector in panel])
    return keep & ~_empty_isotopes(panel, keep)


def has_isotope(name: str) -> bool:
    """Whether a name holds a mass cytometry tag, such as ``Nd144Di`` or ``144Nd``."""
    return _ISOTOPE.search(name) is not None


def _split(marker: str, detector: str) -> tuple[str, str]:
    if "::" in marker:
        detector, marker = marker.split("::", 1)
    return marker.strip() or detector.strip(), detector.strip()


def _words(name: str) -> list[str]:
    """Split a name into lower-case words, without its isotope and Cytobank's ``(v)``."""
    return re.findall(r"[^\W_]+", _ISOTOPE.sub(" ", name).lower().replace("(v)", ""))


def _matches(words: list[str], word: re.Pattern[str], name: re.Pattern[str]) -> bool:
    stem = words[:1] + [each for each in words[1:] if not _PULSE_WORD.fullmatch(each)]
    return any(name.fullmatch("".join(each)) for each in (words, stem)) or any(map(word.fullmatch, words))


def _is_technical(marker: str, detector: str) -> bool:
    words, detector_words = _words(marker), _words(detector)
    # A detector may be named after a dye ("DAPI-A") and measure an antibody, so stains are judged on the marker alone.
    return (
        _matches(words, _STAIN_WORD, _STAIN_NAME)
        or _IRIDIUM.search(f"{marker} {detector}") is not None
        or any(_matches(each, _INSTRUMENT_WORD, _INSTRUMENT_NAME) for each in (words, detector_words))
        or any(_matches(each, _RECORD_WORD, _RECORD_NAME) for each in (words, detector_words))
    )


def _lone_genes(panel: list[tuple[str, str]]) -> np.ndarray:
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


def _pulse_widths(names: list[str]) -> np.ndarray:
    """Find ``X-W`` beside ``X-A`` or ``X-H``. Alone it may be a protein, as Bcl-w is."""
    stems = {name[:-1] for name in names if re.search(r"[-._ ][AH]$", name)}
    return np.array([name.endswith("W") and name[:-1] in stems for name in names], dtype=bool)


def _empty_isotopes(panel: list[tuple[str, str]], keep: np.ndarray) -> np.ndarray:
    tagged = np.array([has_isotope(f"{marker} {detector}") for marker, detector in panel], dtype=bool)
    bare = tagged & np.array([_words(marker) in ([], ["empty"], ["blank"]) for marker, _ in panel], dtype=bool)
    if (tagged & ~bare & keep).sum() >= _NAMED_PANEL_SIZE:
        return bare
    return bare & np.array([bool(_SERVICE_ISOTOPE.search(marker.lower())) for marker, _ in panel], dtype=bool)
