"""What readers, downloads and the command know about files."""

from __future__ import annotations

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FCS_SUFFIXES = (".fcs", ".lmd")


@contextmanager
def draft_of(path: Path, prefix: str) -> Iterator[Path]:
    """Yield a name to write to and then rename to `path`, in a folder beside it that is removed whatever happens.

    The folder is an ordinary one, so the file gets the permissions of any new file there. `tempfile` makes its folders
    with mode 0o700, which on Windows shuts out other users, also from a file that is later moved out.
    """
    folder = path.parent / f"{prefix}{secrets.token_hex(6)}"
    folder.mkdir()
    try:
        yield folder / path.name
    finally:
        shutil.rmtree(folder, ignore_errors=True)
