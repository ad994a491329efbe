"""The names of genes and markers: ids, symbols, channels and antigens, and what they say about a feature's type.

`FeatureNames.find` looks up one name, and `match_features` pairs the features of two data sets. Both try the exact name
first and then ever looser forms, and stop at the first that matches. If it matches several features, none is chosen.
"""

from __future__ import annotations

import difflib
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from .._utils import log
from .keys import quote_names

GENE_ID = re.compile(r"ENS[A-Z]*G\d{6,}|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]")
_VERSION = re.compile(rf"^({GENE_ID.pattern})\.\d+", re.IGNORECASE)
_ID = rf"((?:{GENE_ID.pattern})(?:\.\d+)?)"
_COMPOUND = re.compile(rf"{_ID}[-_|: ](.+)|(.+?)[-_|: ]{_ID}|([^|]+)\|.+")  # "ENSG00000198851_CD3E", "CD3E|NM_000733"

# Columns of `var` that hold names, in lower case and without punctuation.
_ID_COLUMN = re.compile(r"(gene|feature|ens(embl?)?(gene)?)ids?|ensembl|ensg|accession")
_SYMBOL_COLUMN = re.compile(r"(gene|feature|hgnc|mgi|externalgene|geneshort)?(symbol|name)s?|(gene|feature)s?|index")
_PANEL_COLUMN = re.compile("marker(name)?|antigen|target|antibody|pns")
_CHANNEL_COLUMN = re.compile("channel(name)?|pnn")

_ELEMENT = "Ru|Rh|Pd|Ag|In|Sn|Sb|Te|I|Xe|Cs|Ba|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Hf|Ta|Os|Ir|Pt|Au|Pb|Bi|BCKG"
_MASS = r"(?:9[6-9]|1\d\d|20\d)"
# Cadmium counts only with "Di" behind it or its mass in front, because names such as CD112 are antigens.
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

PEAK = re.compile(r"^(?:chr[\w.]+[-:_. ]\d+[-_. ]\d+|[\w.]+[-:_.]\d{3,}[-_.]\d{3,}|(?i:peak)[-_]?\d{2,})$")
#: The probes and barcodes of MERSCOPE, Xenium and CosMx that target no gene.
CONTROL_PROBE = re.compile(
    r"^(?:NegPrb|Negative|SystemControl|FalseCode|NegControl[A-Za-z]+|(?:Unassigned|Deprecated)Codeword"
    r"|Intergenic_Region|(?i:blank))[-_. ]?\d+$"
)
_CONTROL = "Negative Control"
_TYPE_COLUMNS = ("feature_types", "feature_type", "modality")
_GENE_TYPES = ("gene expression", "gex", "rna", "mrna")
_TYPE_BY_NAME = {
    "Antibody Capture": r"(?i:total[-_ ]?seq)|\|pAbO$|^(?:ADT|CITE)[-_]|[-_]ADT$",
    "Multiplexing Capture": r"^(?i:hashtag|HTO|CMO)(?:[-_ ]?[A-Z]?\d+|[-_ ][A-Z])(?:[-_][ACGT]{8,})?$",
    "Peaks": PEAK.pattern,
    _CONTROL: CONTROL_PROBE.pattern,
    "Unassigned Reads": r"^__[a-z_]+$|^N_(?:unmapped|multimapping|noFeature|ambiguous)$",  # HTSeq's and STAR's
}
_MIN_GENES = 100
_MIN_ALIAS_LENGTH = 3  # "RA" in "CD45_RA" is part of the name
_MAX_PAIRS_PER_NAME = 8  # a placeholder name that thousands of features share would give millions of pairs

#: Pairs of a position in `var` and a name. A feature may occur several times, under different names.
_Names = list[tuple[int, str]]
#: A function that returns the form, or the several forms, in which a name is compared.
_Normalizer = Callable[[str], str | list[str]]


def non_gene_mask(var: pd.DataFrame) -> np.ndarray:
    """Flag all of the `other_features`."""
    return np.any([np.zeros(len(var), bool), *other_features(var).values()], axis=0)


def other_features(var: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return a mask for each type of feature that is not a gene, from a column of `var` or else from the names."""
    for column in _TYPE_COLUMNS:
        if column in var:
            types = var[column].astype(object).fillna(_GENE_TYPES[0]).astype(str)
            is_gene = types.str.lower().isin(_GENE_TYPES)
            if is_gene.any():  # otherwise the column means something else: CELLxGENE's holds biotypes
                return {kind: (types == kind).to_numpy() for kind in types[~is_gene].unique()}
    kinds, is_gene = {}, np.ones(len(var), bool)
    for kind, pattern in _TYPE_BY_NAME.items():
        if (found := np.asarray(var.index.astype(str).str.contains(pattern), dtype=bool) & is_gene).any():
            kinds[kind] = found
            is_gene &= ~found
    # In a small panel with few genes, the antibodies are the data.
    n_controls = np.sum(kinds.get(_CONTROL, 0))
    return kinds if is_gene.sum() > _MIN_GENES or 2 * is_gene.sum() > len(var) - n_controls else {}


def has_isotope(name: str) -> bool:
    """Return True if a name contains a mass cytometry tag, such as ``Nd144Di`` or ``144Nd``."""
    return ISOTOPE.search(name) is not None


def has_dye(name: str) -> bool:
    """Return True if a name contains a fluorochrome or ends like ``-A``. ``PC5`` alone is a principal component."""
    return bool(_DYE.search(name) or _PULSE_SUFFIX.search(name)) and not re.fullmatch(r"(?i)(pc|a)\d+", name)


def antigen(name: str) -> str:
    """Return ``"cd3"`` for ``170Er_CD3``, ``CD3 PerCP-A`` or ``Comp-PE-A :: CD3``, and ``""`` for a tag alone."""
    return _alphanumeric(_remove_tags(name))


def _remove_tags(name: str) -> str:
    name = _PULSE_SUFFIX.sub("", name.rpartition("::")[2].strip())
    return _AFFIX.sub("_", _DYE.sub("_", ISOTOPE.sub("_", name)))


def _alphanumeric(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


def _without_version(name: str) -> str:
    return _VERSION.sub(r"\1", name)


def _without_case(name: str) -> str:
    return _without_version(name).casefold()


def _without_comp_prefix(name: str) -> str:
    return re.sub("^(FJ)?Comp-", "", name)


def _antigen_and_aliases(name: str) -> list[str]:
    """Return the antigen, and both of its names if it is written like ``CD197_CCR7`` or ``CD279 (PD-1)``."""
    parts = [part for part in map(_alphanumeric, re.split(r"[_/()|]", _remove_tags(name))) if part]
    is_pair = len(parts) == 2 and min(map(len, parts)) >= _MIN_ALIAS_LENGTH
    has_cd_number = any(re.fullmatch(r"cd\d+[a-z]{0,2}", part) for part in parts)
    return [antigen(name), *parts] if is_pair and has_cd_number else [antigen(name)]


def _with_positions(names: Iterable[object]) -> _Names:
    return [(position, name) for position, name in enumerate(names) if isinstance(name, str)]


def _lookup_table(names: _Names, normalize: _Normalizer) -> dict[str, dict[int, str]]:
    """Map each normalised name to the positions and original names of the features that have it."""
    table: dict[str, dict[int, str]] = defaultdict(dict)
    for position, name in names:
        keys = normalize(name)
        for key in filter(None, [keys] if isinstance(keys, str) else keys):
            table[key].setdefault(position, name)
    return table


class FeatureNames:
    """All the names that a `var` table gives its features. `column` is the user's `gene_symbols`, and comes first."""

    def __init__(self, var: pd.DataFrame, column: str | None = None) -> None:
        if column is not None and column not in var:
            raise KeyError(f"`gene_symbols={column!r}` names no column of `adata.var` ({quote_names(var.columns)}).")
        self.var, self.column = var, column
        self.var_names = _with_positions(var.index)
        self.user_names = [] if column is None else _with_positions(var[column])
        self.channels = self._in_columns(_CHANNEL_COLUMN)
        self.is_marker = var.get("is_marker", pd.Series(True, var.index)).isin([True]).to_numpy()
        self._tables: dict[int, dict[str, dict[int, str]]] = {}  # for each step of `find`, built when first needed

    def _in_columns(self, pattern: re.Pattern[str]) -> _Names:
        columns = [name for name in self.var if pattern.fullmatch(_alphanumeric(str(name)))]
        return [each for name in columns for each in _with_positions(self.var[name])]

    @cached_property
    def _parts(self) -> _Names:
        matches = ((position, _COMPOUND.fullmatch(name)) for position, name in self.var_names)
        return [(position, part) for position, found in matches if found for part in found.groups() if part]

    @cached_property
    def ids(self) -> _Names:
        """The stable gene ids, such as Ensembl's."""
        return [each for each in self.var_names + self._parts if GENE_ID.match(each[1])] + self._in_columns(_ID_COLUMN)

    @cached_property
    def symbols(self) -> _Names:
        """The `var_names`, gene symbols and marker names."""
        return self.var_names + self._parts + self._in_columns(_SYMBOL_COLUMN) + self._in_columns(_PANEL_COLUMN)

    def find(self, name: str) -> dict[int, str]:
        """Return the position and stored name of each feature that `name` may mean."""
        all_names = self.symbols + self.ids + self.channels
        steps: list[tuple[_Names, _Normalizer, str]] = [
            (self.user_names, str, name),
            (self.user_names, _without_case, _without_case(name)),
            (self.var_names, str, name),
            (all_names, str, name),
            (all_names, _without_case, _without_case(name)),
            # `name` keeps its own tag, so that "CD8 PE" does not find "CD8 APC".
            (self.user_names + self.symbols, _antigen_and_aliases, _alphanumeric(name)),
        ]
        for step, (names, normalize, key) in enumerate(steps):
            if step not in self._tables:
                self._tables[step] = _lookup_table(names, normalize)
            if found := self._tables[step].get(key):
                return self._prefer_marker(name, found)
        return {}

    def _prefer_marker(self, name: str, found: dict[int, str]) -> dict[int, str]:
        """Keep the only match that `var['is_marker']` flags, such as an antibody's area and not its height."""
        markers = {position: stored for position, stored in found.items() if self.is_marker[position]}
        if len(markers) != 1 or len(found) == 1:
            return found
        others = self.var.index[[position for position in found if position not in markers]]
        log.notify(f"Reading {name!r} as the marker {self.var.index[min(markers)]!r}, not as {quote_names(others)}.")
        return markers

    def describe_failure(self, name: str) -> str:
        """Quote `name` for an error message, with the several features that it matches or those that it resembles."""
        if found := self.find(name):
            return f"{name!r} (ambiguous: it fits {quote_names(self.var.index[list(found)])})"
        table = _lookup_table(self.user_names + self.symbols, _without_case)
        similar = [each for key in difflib.get_close_matches(name.casefold(), table) for each in table[key].values()]
        similar = similar or [each for key in table if name.casefold() in key for each in table[key].values()][:3]
        return f"{name!r} (did you mean {quote_names(dict.fromkeys(similar))}?)" if similar else repr(name)


@dataclass(frozen=True)
class Matching:
    positions: np.ndarray  # for each wanted feature, its position among the offered ones, or -1
    ambiguous: np.ndarray  # True for the wanted features that were left unpaired because the match was not one-to-one
    counts: Counter[str]  # how many each method ("id", "antigen", ...) paired, apart from equal `var_names`

    def describe(self) -> str:
        """Return, for a message, how many features were paired by each method."""
        return ", ".join(f"{count:,} by {method}" for method, count in self.counts.items())


def match_features(wanted: FeatureNames, offered: FeatureNames, *, is_panel: bool) -> Matching:
    """Pair two sets of features. Case is ignored only in panels: in gene symbols it tells species apart."""
    positions, ambiguous = np.full(len(wanted.var), -1), np.zeros(len(wanted.var), bool)
    counts: Counter[str] = Counter()
    by_name = make_index_unique(offered.var.index).get_indexer(make_index_unique(wanted.var.index))
    for method, pairs in _candidate_pairs(wanted, offered, by_name, is_panel=is_panel):
        # In a pair, i is the position of a wanted feature and j that of an offered one.
        taken = set(positions.tolist())
        pairs = {(i, j) for i, j in pairs if positions[i] < 0 and j not in taken}
        matches_marker = {i for i, j in pairs if offered.is_marker[j]}
        pairs = {(i, j) for i, j in pairs if offered.is_marker[j] or i not in matches_marker}
        pairs_of_wanted, pairs_of_offered = Counter(i for i, _ in pairs), Counter(j for _, j in pairs)
        for i, j in pairs:
            if pairs_of_wanted[i] > 1 or pairs_of_offered[j] > 1:
                ambiguous[i] = True
            elif not (is_panel and ambiguous[i]):  # a gene with a duplicated id may still have a unique name
                positions[i] = j
                counts[method] += by_name[i] != j
        if (positions >= 0).all():
            break
    return Matching(positions, ambiguous & (positions < 0), +counts)  # the plus drops counts of zero


def _candidate_pairs(
    wanted: FeatureNames, offered: FeatureNames, by_name: np.ndarray, *, is_panel: bool
) -> Iterator[tuple[str, set[tuple[int, int]]]]:
    """Yield each method of matching with the pairs that it proposes, from the most reliable to the least."""
    if offered.user_names:
        yield f"`var[{offered.column!r}]`", _pairs(wanted.var_names, offered.user_names, str)
        yield f"`var[{offered.column!r}]`", _pairs(wanted.symbols + wanted.ids, offered.user_names, _without_version)
    same_name = {(i, int(j)) for i, j in enumerate(by_name) if j >= 0}
    if wanted.var.index.equals(offered.var.index):
        yield "name", same_name
    same_id = _pairs(wanted.ids, offered.ids, _without_version)
    # Ids survive the renaming of genes. But ids that contradict most of the names are just each file's row numbers.
    agree = [by_name[i] == j for i, j in same_id if by_name[i] >= 0]
    if 2 * sum(agree) >= len(agree):
        yield "id", same_id
    yield "name", same_name
    yield "marker" if is_panel else "symbol", _pairs(wanted.symbols, offered.symbols, _without_version)
    if is_panel:
        yield "antigen", _pairs(wanted.symbols, offered.symbols, antigen)
        yield "antigen", _pairs(wanted.symbols, offered.symbols, _antigen_and_aliases, antigen)
        yield "antigen", _pairs(wanted.symbols, offered.symbols, antigen, _antigen_and_aliases)
        # A channel may carry another antibody in the other panel, so it counts only if one side names no antibody.
        by_channel = _pairs(wanted.channels + wanted.var_names, offered.var_names, _without_comp_prefix)
        yield "channel", by_channel | _pairs(wanted.var_names, offered.channels, _without_comp_prefix)


def _pairs(
    wanted: _Names, offered: _Names, normalize: _Normalizer, normalize_offered: _Normalizer | None = None
) -> set[tuple[int, int]]:
    """Return the pairs of positions whose names are equal once normalised."""
    if not (wanted and offered):
        return set()
    first, second = _lookup_table(wanted, normalize), _lookup_table(offered, normalize_offered or normalize)
    shared = first.keys() & second.keys()
    return {(i, j) for key in shared for i in first[key] for j in islice(second[key], _MAX_PAIRS_PER_NAME)}


def var_for_names(names: Sequence[str], *tables: pd.DataFrame) -> pd.DataFrame:
    """Return a `var` table for `names` with the text columns of `tables`. The first table that has a value wins."""
    var = pd.DataFrame(index=pd.Index(list(names)))
    unique = make_index_unique(var.index)
    for table in tables:
        text = table.set_axis(make_index_unique(table.index)).select_dtypes(exclude=["number", "bool"])
        for column, values in text.astype(object).reindex(unique).items():
            var[column] = np.where(var[column].notna(), var[column], values) if column in var else values.to_numpy()
    return var


def unique_names(names: list[str], qualifiers: list[str] | None = None) -> list[str]:
    """Make names unique by appending their qualifier in brackets where that helps, or else ``-1``, ``-2``, ..."""
    if qualifiers is not None:
        counts, pairs = Counter(names), Counter(zip(names, qualifiers, strict=True))
        names = [
            f"{name} ({qualifier})" if counts[name] > pairs[name, qualifier] and qualifier not in ("", name) else name
            for name, qualifier in zip(names, qualifiers, strict=True)
        ]
    with warnings.catch_warnings(action="ignore"):  # of a suffix that is taken, with advice that does not apply
        return make_index_unique(pd.Index(names, dtype=object)).tolist()
