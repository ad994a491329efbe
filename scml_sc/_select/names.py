"""Lists of names: for a message, from an option, or as an index."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

_MOST_NAMES_SHOWN = 20


def listing(names: Iterable[object], most: int = _MOST_NAMES_SHOWN) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    rest = len(quoted) - most
    return (", ".join(quoted[:most]) or "none") + (f" and {rest} more" if rest > 0 else "")


def as_names(names: str | Sequence[str], option: str) -> list[str]:
    """Return one name or several as a list without repeats."""
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"`{option}` must be a name or a non-empty list of names.")
    return list(dict.fromkeys(listed))


def unique_names(names: list[str], qualifiers: list[str] | None = None) -> list[str]:
    """Tell repeated names apart: by their qualifier in brackets where that helps, else by ``-1``, ``-2``, ..."""
    if qualifiers is not None:
        counts, pairs = Counter(names), Counter(zip(names, qualifiers, strict=True))
        names = [
            f"{name} ({qualifier})" if counts[name] > pairs[name, qualifier] and qualifier not in ("", name) else name
            for name, qualifier in zip(names, qualifiers, strict=True)
        ]
    taken = set(names)
    repeats: Counter[str] = Counter()
    result = []
    for name in names:
        unique = name
        while repeats[name] and unique in taken:
            unique = f"{name}-{repeats[name]}"
            repeats[name] += unique in taken
        repeats[name] += 1
        taken.add(unique)
        result.append(unique)
    return result
