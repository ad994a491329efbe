"""What readers, downloads and the command know about files."""

from __future__ import annotations

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from anndata import AnnData

FCS_SUFFIXES = (".fcs", ".lmd")
SOURCES_KEY = "scml_sources"


def store_kind(path: Path) -> Literal["h5ad", "zarr"] | None:
    """Tell from names alone whether a path is a stored AnnData."""
    suffix = path.suffix.lower()
    if not path.is_dir():
        return "h5ad" if suffix == ".h5ad" else None
    return "zarr" if suffix == ".zarr" or any((path / name).exists() for name in (".zgroup", "zarr.json")) else None


@contextmanager
def explaining_failure(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library's reader raises into an error that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # a damaged file can make these libraries raise anything
        cause = str(error) if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {error}"
        raise ValueError(f"Cannot read {path} as {kind}: {cause}") from error


def note_sources(adata: AnnData, paths: Iterable[Path], earlier: Iterable[AnnData] = ()) -> None:
    """Remember the files that `adata` was read from, as digests: a path may name a person or a project."""
    known = {digest for each in (adata, *earlier) for digest in each.uns.get(SOURCES_KEY, ())}
    if digests := known | set(map(_digest, paths)):
        adata.uns[SOURCES_KEY] = np.array(sorted(digests), dtype=object)


def check_not_source(adata: AnnData, paths: Iterable[Path]) -> None:
    """Refuse to write over a file that `adata` was read from."""
    for path in paths:
        if path.exists() and _digest(path) in set(adata.uns.get(SOURCES_KEY, ())):
            raise FileExistsError(f"{path} is one of the files that these cells were read from. Name another file.")


def _digest(path: Path) -> str:
    return hashlib.sha256(os.fsencode(str(path.resolve()).casefold())).hexdigest()[:16]


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Refuse a file that cannot, or may not, be written."""
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass `overwrite=True` to replace it, or name another file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")


@contextmanager
def drafts_of(paths: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """Yield names to write to, each in a hidden folder beside its file, or beside what that links to."""
    with ExitStack() as stack:
        drafts = []
        for path in paths:
            check_destination(path, overwrite=overwrite)
            try:
                draft = stack.enter_context(draft_of(path.resolve(), ".scml-sc-"))
            except OSError as error:
                raise OSError(f"Cannot write {path}: {error.strerror}. Name a file in another folder.") from error
            drafts.append(draft.with_name(path.name))  # its suffix decides the format
        yield drafts


@contextmanager
def writing_whole(paths: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """Yield `drafts_of` the files, and give them their own names only once all are complete."""
    with drafts_of(paths, overwrite=overwrite) as drafts:
        yield drafts
        for path, draft in zip(paths, drafts, strict=True):
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            check_destination(path, overwrite=overwrite)  # it may have appeared meanwhile
        for path, draft in zip(paths, drafts, strict=True):
            draft.replace(path.resolve())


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
