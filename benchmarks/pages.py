"""Format measured figures, and write them into the pages.

A page marks each place as ``<!--name-->`` and ``<!--/name-->``. What stands between the two is replaced.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
#: Tables and single figures as Markdown, by the name of their place.
Texts = dict[str, str]

_PLACE = re.compile(r"<!--([\w-]+)-->(.*?)<!--/\1-->", re.DOTALL)


def markdown(table: pd.DataFrame, digits: Mapping[str, int] | None = None, default_digits: int = 3) -> str:
    """Format a table, with an empty line on both sides. A missing value is left blank."""

    def text(column: str, value: object) -> str:
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value).replace("|", "\\|")
        return "" if np.isnan(value) else f"{value:,.{(digits or {}).get(column, default_digits)}f}"

    head = "| " + " | ".join(table.columns) + " |\n" + "|---" * table.shape[1] + "|\n"
    rows = (" | ".join(text(column, value) for column, value in row.items()) for row in table.to_dict("records"))
    return "\n\n" + head + "".join(f"| {row} |\n" for row in rows) + "\n"


def _read(root: Path) -> dict[Path, str]:
    return {page: page.read_text(encoding="utf-8") for page in [root / "README.md", *root.glob("docs/*.md")]}


def written(root: Path = ROOT) -> Texts:
    """Return what stands in each place now."""
    return {name: text for page in _read(root).values() for name, text in _PLACE.findall(page)}


def write(texts: Texts, root: Path = ROOT) -> None:
    """Put each text into all the places of its name."""
    if homeless := sorted(set(texts) - set(written(root))):
        raise KeyError(f"No page has a place for {homeless}. Add <!--name--><!--/name--> where each belongs.")
    for page, old in _read(root).items():
        new = _PLACE.sub(lambda place: f"<!--{place[1]}-->{texts.get(place[1], place[2])}<!--/{place[1]}-->", old)
        if new != old:
            page.write_text(new, encoding="utf-8")
