"""Download every data set: ``python -m scml_sc.datasets [FOLDER]``."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from .._utils import escape_unencodable_output
from ._download import SOURCES, fetch


@escape_unencodable_output()
def main() -> int:
    """Fetch what is missing, print each file's path, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m scml_sc.datasets", description="Download the tutorials' data.")
    parser.add_argument("folder", nargs="?", type=Path, help="what scanpy.settings.datasetdir will be (default: data)")
    folder = parser.parse_args().folder
    status = 0
    for name in SOURCES:
        try:
            print(fetch(name, folder))
        except OSError as error:
            print(f"error: {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
