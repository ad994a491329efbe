"""The progress bar of the slow steps."""

from __future__ import annotations

import sys
from collections.abc import Collection

from tqdm import tqdm


def progress_bar(items: Collection, title: str, unit: str) -> tqdm:
    """Iterate over `items` with a plain bar, which needs no widgets and leaves nothing in a saved notebook."""
    return tqdm(items, desc=title, unit=unit, leave=False, file=sys.stdout)  # a notebook paints stderr red
