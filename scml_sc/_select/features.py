"""The names of a gene or marker: ids with or without a version, symbols, channels and antigens.

One name is looked up with `Spellings.find`, and two data sets are paired with `match_features`. Both go from the most
literal spelling to the loosest, and stop at the first that fits. If that fits several, none is chosen.
"""

from __future__ import annotations

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from .._utils import log
from .antigens import antigen, antigen_aliases
from .names import listing

GENE_ID = re.compile(r"ENS[A-Z]*G\d{6,}|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]")
_VERSION = re.compile(rf"^({GENE_ID.pattern})\.\d+", re.IGNORECASE)
_ID = rf"((?:{GENE_ID.pattern})(?:\.\d+)?)"
_COMPOUND = re.compile(rf"{_ID}[-_|: ](.+)|(.+?)[-_|: ]{_ID}|([^|]+)\|.+")  # "ENSG00000198851_CD3E", "CD3E|NM_000733"
_ID_COLUMN = re.compile(r"(gene|feature|ens(embl?)?(gene)?)ids?|ensembl|ensg|accession")
_SYMBOL_COLUMN = re.compile(r"(gene|feature|hgnc|mgi|externalgene|geneshort)?(symbol|name)s?|(gene|feature)s?|index")
_PANEL_COLUMN = re.compile("marker(name)?|antigen|target|antibody|pns")
_CHANNEL_COLUMN = re.compile("channel(name)?|pnn")
_MOST_RIVALS = 8

#: Each variable's place, with one of its spellings.
Named = list[tuple[int, str]]


def _plain(name: str) -> list[str]:
    return [name]


def _unversioned(name: str) -> list[str]:
    return [_VERSION.sub(r"\1", name)]


def _folded(name: str) -> list[str]:
    return [_VERSION.sub(r"\1", name).casefold()]


def _detector(name: str) -> list[str]:
    return [re.sub("^(FJ)?Comp-", "", name)]


def _antigen(name: str) -> list[str]:
    return [antigen(name)]


def _antigens(name: str) -> list[str]:
    return [antigen(name), *antigen_aliases(name)]


def _numbered(names: Iterable[object]) -> Named:
    return [(place, name) for place, name in enumerate(names) if isinstance(name, str)]


def _by_key(named: Named, keys: Callable[[str], list[str]]) -> dict[str, dict[int, str]]:
    table: dict[str, dict[int, str]] = defaultdict(dict)
    for place, name in named:
        for key in filter(None, keys(name)):
            table[key].setdefault(place, name)
    return table


@dataclass(frozen=True)
class Spellings:
    """Every name that a `var` table gives its variables. `column` is the user's choice, and comes first."""

    var: pd.DataFrame
    column: str | None = None

    def __post_init__(self) -> None:
        if self.column is not None and self.column not in self.var:
            raise KeyError(
                f"`gene_symbols={self.column!r}` is no column of `adata.var`, which holds: {listing(self.var.columns)}."
            )

    def _in_columns(self, kind: re.Pattern[str]) -> Named:
        columns = [name for name in self.var if kind.fullmatch(re.sub(r"[\W_]", "", str(name)).lower())]
        return [each for name in columns for each in _numbered(self.var[name])]

    @cached_property
    def chosen(self) -> Named:
        """The names in the user's column."""
        return [] if self.column is None else _numbered(self.var[self.column])

    @cached_property
    def index(self) -> Named:
        """The `var_names`."""
        return _numbered(self.var.index)

    @cached_property
    def _parts(self) -> Named:
        matches = ((place, _COMPOUND.fullmatch(name)) for place, name in self.index)
        return [(place, part) for place, found in matches if found for part in found.groups() if part]

    @cached_property
    def ids(self) -> Named:
        """The stable identifiers."""
        return [each for each in self.index + self._parts if GENE_ID.match(each[1])] + self._in_columns(_ID_COLUMN)

    @cached_property
    def symbols(self) -> Named:
        """The names that people use: the `var_names`, symbols and markers."""
        return self.index + self._parts + self._in_columns(_SYMBOL_COLUMN) + self._in_columns(_PANEL_COLUMN)

    @cached_property
    def channels(self) -> Named:
        """The detectors."""
        return self._in_columns(_CHANNEL_COLUMN)

    @cached_property
    def flags(self) -> np.ndarray:
        """Which variables are embedded."""
        return self.var.get("is_marker", pd.Series(True, self.var.index)).isin([True]).to_numpy()

    @cached_property
    def _tables(self) -> dict[int, dict[str, dict[int, str]]]:
        return {}

    def find(self, name: str) -> dict[int, str]:
        """Return the place and spelling of each variable that `name` may mean."""
        every = self.symbols + self.ids + self.channels
        steps = [(self.chosen, _plain), (self.chosen, _folded), (self.index, _plain), (every, _plain), (every, _folded)]
        for step, (named, keys) in enumerate([*steps, (self.chosen + self.symbols, _antigens)]):
            if step not in self._tables:
                self._tables[step] = _by_key(named, keys)
            # A name that has a tag of its own means that very channel.
            key = re.sub(r"[\W_]+", "", name).casefold() if keys is _antigens else keys(name)[0]
            if found := self._tables[step].get(key):
                return self._only_marker(name, found)
        return {}

    def _only_marker(self, name: str, found: dict[int, str]) -> dict[int, str]:
        """Prefer the area to the height of the same antibody, or a compensated channel to its source."""
        markers = {place: spelling for place, spelling in found.items() if self.flags[place]}
        if len(markers) != 1 or len(found) == 1:
            return found
        chosen, others = (self.var.index[[p for p in found if self.flags[p] == flag]] for flag in (True, False))
        log.say(f"{name!r} is taken for the marker {chosen[0]!r}, and not for {listing(others)}.")
        return markers

    def describe_failure(self, name: str) -> str:
        """Say that a name fits several variables, or which ones it resembles."""
        if found := self.find(name):
            return f"{name!r} (ambiguous: it fits {listing(self.var.index[list(found)])})"
        table = _by_key(self.chosen + self.symbols, _folded)
        near = [each for key in difflib.get_close_matches(name.casefold(), table) for each in table[key].values()]
        near = near or [each for key in table if name.casefold() in key for each in table[key].values()][:3]
        return f"{name!r} (did you mean {listing(dict.fromkeys(near))}?)" if near else repr(name)


@dataclass(frozen=True)
class Matching:
    """For each wanted variable, its place among those offered, or -1."""

    places: np.ndarray
    #: The wanted variables that fit several, or that several others fit as well.
    ambiguous: np.ndarray
    #: The number of variables that were paired in each way other than by equal names.
    ways: Counter[str]


def match_features(wanted: Spellings, offered: Spellings, *, is_panel: bool) -> Matching:
    """Pair two sets of variables. Only panels are paired by antigen: genes that differ in case are of two species."""
    places, ambiguous = np.full(len(wanted.var), -1), np.zeros(len(wanted.var), bool)
    ways: Counter[str] = Counter()
    by_name = make_index_unique(offered.var.index).get_indexer(make_index_unique(wanted.var.index))
    for way, pairs in _candidates(wanted, offered, by_name, is_panel=is_panel):
        taken = set(places.tolist())
        pairs = {(ours, theirs) for ours, theirs in pairs if places[ours] < 0 and theirs not in taken}
        with_marker = {ours for ours, theirs in pairs if offered.flags[theirs]}
        pairs = {(ours, theirs) for ours, theirs in pairs if offered.flags[theirs] or ours not in with_marker}
        n_ours, n_theirs = Counter(ours for ours, _ in pairs), Counter(theirs for _, theirs in pairs)
        for ours, theirs in pairs:
            if n_ours[ours] > 1 or n_theirs[theirs] > 1:
                ambiguous[ours] = True
            elif not (is_panel and ambiguous[ours]):  # a gene with a repeated id may still have a name of its own
                places[ours] = theirs
                ways[way] += by_name[ours] != theirs
        if (places >= 0).all():
            break
    return Matching(places, ambiguous & (places < 0), +ways)


def _candidates(
    wanted: Spellings, offered: Spellings, by_name: np.ndarray, *, is_panel: bool
) -> Iterator[tuple[str, set[tuple[int, int]]]]:
    if offered.chosen:
        yield f"`var[{offered.column!r}]`", _pairs(wanted.index, offered.chosen, _plain)
        yield f"`var[{offered.column!r}]`", _pairs(wanted.symbols + wanted.ids, offered.chosen, _unversioned)
    same_name = {(ours, int(theirs)) for ours, theirs in enumerate(by_name) if theirs >= 0}
    if wanted.var.index.equals(offered.var.index):
        yield "name", same_name
    same_id = _pairs(wanted.ids, offered.ids, _unversioned)
    # Ids outlast renamed genes. But ids that contradict most of the names are only each file's own numbering.
    agree = [by_name[ours] == theirs for ours, theirs in same_id if by_name[ours] >= 0]
    if 2 * sum(agree) >= len(agree):
        yield "id", same_id
    yield "name", same_name
    yield "marker" if is_panel else "symbol", _pairs(wanted.symbols, offered.symbols, _unversioned)
    if is_panel:
        for keys in ((_antigen, _antigen), (_antigens, _antigen), (_antigen, _antigens)):
            yield "antigen", _pairs(wanted.symbols, offered.symbols, *keys)
        # A channel may carry another antibody in the other panel, so it counts only where one side names none.
        by_ours = _pairs(wanted.channels + wanted.index, offered.index, _detector)
        yield "channel", by_ours | _pairs(wanted.index, offered.channels, _detector)


def _pairs(ours: Named, theirs: Named, *keys: Callable[[str], list[str]]) -> set[tuple[int, int]]:
    if not (ours and theirs):
        return set()
    first, second = _by_key(ours, keys[0]), _by_key(theirs, keys[-1])
    # A placeholder that thousands share would give millions of pairs.
    return {
        (a, b) for key in first.keys() & second.keys() for a in first[key] for b in islice(second[key], _MOST_RIVALS)
    }


def describe_ways(ways: Counter[str]) -> str:
    """Say how many variables were paired in each way."""
    return ", ".join(f"{count:,} by {way}" for way, count in ways.items())


def described(names: Sequence[str], *tables: pd.DataFrame) -> pd.DataFrame:
    """Return a `var` table for `names`, with the columns of the first table that knows each."""
    rows = pd.DataFrame(index=pd.Index(list(names)))
    unique = make_index_unique(rows.index)
    for table in tables:
        known = table.set_axis(make_index_unique(table.index)).select_dtypes(exclude=["number", "bool"])
        for column, values in known.astype(object).reindex(unique).items():
            rows[column] = np.where(rows[column].notna(), rows[column], values) if column in rows else values.to_numpy()
    return rows
