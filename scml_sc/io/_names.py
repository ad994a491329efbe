"""Names that can serve as an index."""

from __future__ import annotations

from collections import Counter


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
