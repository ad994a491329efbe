"""Fetching records from PhysioNet, each file checked against the database's list of checksums."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import pooch

from .progress import progress_bar

PAPER_RECORDS = ("14046", "14134", "14184", "15814")  # of the MIT-BIH Long-Term database, "ltdb"

_ADDRESS = "https://physionet.org/files"
_OVERRIDE = "_SCML_PHYSIONET"  # for tests: the environment variable that replaces _ADDRESS
_VERSION = "1.0.0"
_CHECKSUMS = "SHA256SUMS.txt"
_TIMEOUT_SECONDS = 30


def fetch(database: str, annotator: str, data_dir: str | Path, names: Sequence[str] | None = None) -> Path:
    """Return a folder with the header, signals and marks of the records `names`, or of all that have such marks.

    Only files that are absent or damaged are downloaded, so a second call needs no connection.
    """
    if names is not None and (isinstance(names, str | int) or not names):
        raise ValueError(f"The records must be a list of names, such as {[PAPER_RECORDS[0]]}, but are {names!r}.")
    address = f"{os.environ.get(_OVERRIDE, _ADDRESS)}/{database}/{_VERSION}"
    folder = Path(data_dir).expanduser() / "physionet" / database
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"Cannot keep downloads in {folder} ({error.strerror}). Name another folder.") from error

    if not _read_checksums(folder / _CHECKSUMS):
        _download(address, folder / _CHECKSUMS, None)
    checksums = _read_checksums(folder / _CHECKSUMS)
    offered = [Path(file).stem for file in checksums if file.endswith(f".{annotator}")]
    if unknown := [name for name in names or () if str(name) not in offered]:
        raise ValueError(f"PhysioNet's {database} has no record {unknown}. Choose among {offered}.")

    files = [f"{name}.{suffix}" for name in names or offered for suffix in ("hea", "dat", annotator)]
    if unlisted := [file for file in files if file not in checksums]:
        raise OSError(f"{folder / _CHECKSUMS} does not list {unlisted}. Delete it, and try again.")
    if needed := [file for file in files if _sha256(folder / file) != checksums[file]]:
        for file in progress_bar(needed, f"Downloading {database}", "file"):
            _download(address, folder / file, checksums[file])
    return folder


def _read_checksums(path: Path) -> dict[str, str]:
    """Return the checksum of each file at the database's top level, or nothing if `path` is no such list."""
    text = path.read_text(errors="replace") if path.is_file() else ""
    return {file: checksum for checksum, file in re.findall(r"^([0-9a-f]{64}) +\*?([\w.-]+)$", text, re.MULTILINE)}


def _sha256(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None


def _download(address: str, path: Path, checksum: str | None) -> None:
    """Download a file under another name, and give it its own only when it has passed its check."""
    url = f"{address}/{path.name}"
    remedy = "Try again, or download the records elsewhere and name their folder in the settings."
    with TemporaryDirectory(prefix=".download-", dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS, chunk_size=2**16)(url, str(draft), None)
        except OSError as error:  # also the base of the errors of `requests`
            raise OSError(f"Could not download {url}: {error}. {remedy}") from error
        if not (_sha256(draft) == checksum if checksum else _read_checksums(draft)):
            raise OSError(f"{url} did not give the expected content. {remedy}")
        draft.replace(path)
