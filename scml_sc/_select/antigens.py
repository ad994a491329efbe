"""Taking a cytometry channel's name apart: the antigen, and the isotope, dye or pulse measure around it."""

from __future__ import annotations

import re

_ELEMENT = "Ru|Rh|Pd|Ag|In|Sn|Sb|Te|I|Xe|Cs|Ba|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Hf|Ta|Os|Ir|Pt|Au|Pb|Bi|BCKG"
_MASS = r"(?:9[6-9]|1\d\d|20\d)"
# Cadmium needs "Di" or its mass in front, since CD112 and its like are antigens.
ISOTOPE = re.compile(
    rf"(?<![a-z0-9])(?:(?:(?:{_ELEMENT}){_MASS}|x?{_MASS}(?:{_ELEMENT}|Cd)|Y89|x?89Y|x?80ArAr|ArAr80)(?:\)?D[id])?"
    r"|Cd1[01]\d\)?D[id])(?![a-z0-9])",
    re.IGNORECASE,
)
_DYE = re.compile(
    r"(?<![a-z0-9])(?:(?:(?:pe|apc|percp)[-_ /.]?)?(?:(?:bu?v|bb|r[bry]|af?|sb|ef|cf|pb|ko|vio(?:let)?|fire|dazzle|qdot"
    r"|alexa|efluor|(?:alexa|nova) ?fluor™?|super ?bright|(?:spark|cfluor|brilliant|starbright) [a-z]+)[-_ ]?[3-8]\d\d"
    r"|cy[-_ ]?[357](?:[-_.]?5)?|texas ?red)|apc[-_ ]?(?:h7|r700)|v450|v500|fitc|pe|apc|percp|pc(?:5[-_.]5|5|7)|ecd|kro"
    r"|amcyan|(?:pac(?:ific)?|krome) ?(?:blue|orange)|vio(?:blue|green))(?:[-.][ahw])?(?![a-z0-9])",
    re.IGNORECASE,
)
_AFFIX = re.compile(
    r"(?<![a-z0-9])(?:(?:fj)?comp|total[-_ ]?seq[-_ ]?[abcd]?|adt|anti[-_ ]?(?:human|mouse)|(?:mean)?intensity|mean"
    r"|cell(?=: ))(?![a-z0-9])|\(v\)",
    re.IGNORECASE,
)
_PULSE_SUFFIX = re.compile(r"(?<!^HLA)[-._ ](?:[AHW]|Area|Height|Width)$")
_CLUSTER_OF_DIFFERENTIATION = re.compile(r"cd\d+[a-z]{0,2}")
_SHORTEST_ALIAS = 3  # "RA" in "CD45_RA" is part of the name


def has_isotope(name: str) -> bool:
    """Whether a name holds a mass cytometry tag, such as ``Nd144Di`` or ``144Nd``."""
    return ISOTOPE.search(name) is not None


def has_dye(name: str) -> bool:
    """Whether a name holds a fluorochrome, or ends like a detector's. ``PC5`` alone is a principal component."""
    return bool(_DYE.search(name) or _PULSE_SUFFIX.search(name)) and not re.fullmatch(r"(?i)(pc|a)\d+", name)


def antigen(name: str) -> str:
    """Return ``"cd3"`` for ``170Er_CD3``, ``CD3 PerCP-A`` or ``Comp-PE-A :: CD3``; nothing for a bare tag."""
    return _squeezed(_untagged(name))


def antigen_aliases(name: str) -> list[str]:
    """Return both names of an antigen that is written as in ``CD197_CCR7`` or ``CD279 (PD-1)``."""
    parts = [part for part in map(_squeezed, re.split(r"[_/()|]", _untagged(name))) if part]
    is_pair = len(parts) == 2 and min(map(len, parts)) >= _SHORTEST_ALIAS
    return parts if is_pair and any(map(_CLUSTER_OF_DIFFERENTIATION.fullmatch, parts)) else []


def _untagged(name: str) -> str:
    name = _PULSE_SUFFIX.sub("", name.rpartition("::")[2].strip())
    return _AFFIX.sub("_", _DYE.sub("_", ISOTOPE.sub("_", name)))


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()
