"""Measure the manual's tables, draw its figures, and write both into docs/ and the README.

    make manual DATA=folder [PARTS="peers scaling"]

DATA holds the files that docs/benchmarks.md and docs/paper.md list. Each part is the module of that name beside this
one. Needs Linux and chromium. Keep the machine idle during the parts that are timed.
"""

from __future__ import annotations

import argparse
import multiprocessing
import platform
import re
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import joblib
import methods
import pages

#: Modules with a function `measure`, which takes the data folder and returns texts for the pages.
TIMED = ("peers", "analysis", "scaling", "leiden", "serial_share", "paper_times")
SCORED = (
    *("options", "integration", "revision", "fidelity", "mapping"),
    *("streaming", "streaming_memory", "paper_table", "paper_figures"),
)
#: Scripts that take the data folder and the folder for their pictures.
DRAWN = ("manual_figures", "explore")
_PACKAGES = (
    *("scml-sc", "numba", "scanpy", "umap-learn", "openTSNE"),
    *("pacmap", "manifolds-rs", "sude", "brisc", "harmonypy"),
)


def describe_machine() -> str:
    """Name the processor and the versions that decide the figures."""
    about = dict(re.findall(r"(model name|cpu family)\s*: (.*)", Path("/proc/cpuinfo").read_text()))
    processor = f"{about['model name']}, family {about['cpu family']}" if len(about) == 2 else platform.machine()
    versions = ", ".join(f"{package} {version(package)}" for package in _PACKAGES)
    return f"{joblib.cpu_count()} cores ({processor}), with Python {platform.python_version()}, {versions}"


def _measure(part: str, data: Path) -> pages.Texts:
    warnings.simplefilter("ignore")
    return import_module(part).measure(data)


def run(part: str, data: Path) -> None:
    """Run a part in a new process, so that none finds another's memory, settings or compiled code."""
    if part in DRAWN:
        subprocess.run([sys.executable, Path(__file__).with_name(f"{part}.py"), data, pages.IMAGES], check=True)
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        texts = process.submit(_measure, part, data).result()
    print(*(f"{name}: {text}" for name, text in texts.items()), sep="\n")
    pages.write(texts)


def main() -> None:
    """Run the parts that are asked for."""
    parts = [*TIMED, *SCORED, *DRAWN]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"all by default; of {', '.join(parts)}, the first {len(TIMED)} timed"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown: {', '.join(sorted(unknown))}; there are {', '.join(parts)}")
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    if subprocess.run([methods.UMAP_PYTHON, "-c", "import rinnd"], capture_output=True).returncode:
        parser.error("umap-learn is not at its fastest without rinnd. Set UMAP_PYTHON to a Python that has both.")
    here, stated = describe_machine(), pages.written()["machine"]
    if stated != here and set(options.parts) - set(DRAWN):
        parser.error(f"the other tables were measured on {stated}, and this is {here}. Name no part, to measure all.")
    for part in options.parts or parts:
        start = time.perf_counter()
        run(part, options.data.resolve())
        print(f"== {part} took {time.perf_counter() - start:.0f} s", flush=True)
    if not options.parts:
        pages.write({"machine": here})


if __name__ == "__main__":
    main()
