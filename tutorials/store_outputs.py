"""Run the tutorials on small real data sets, and store the outputs in the notebooks.

    python tutorials/store_outputs.py --quickstart --retina retina_macosko_300.h5ad --levine levine32_H2_gated.h5ad
    python tutorials/store_outputs.py --ecg folder_with_mitdb_and_qtdb_first40s

The notebooks' code stays as it is, so they still default to the paper's data. The output of the settings cell says
what stood in for them. Only the notebooks that are named are run.
"""

import argparse
import copy
import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook, new_output

FOLDER = Path(__file__).resolve().parent
MOST_BYTES = 2_000_000
STAND_IN_SETTINGS = {
    "retina": {"LABELS": "cell_type", "QC": {"min_genes": 20, "min_cells": 3, "max_pct_mito": None}},
    "levine": {"TRANSFORMED": True},
    "ecg": {"FOLDER": "mitdb", "QT_FOLDER": "qtdb_first40s"},
}
# The settings that name a folder within the stand-in. Any other stand-in is one file.
STAND_IN_FOLDERS = {"ecg": ("FOLDER", "QT_FOLDER")}
STAND_IN_DESCRIPTIONS = {
    "retina": (
        "300 mouse retinal cells and 259 genes, measured and labelled by Macosko et al. 2015 (Cell 161:1202). "
        "There is one condition, no amacrine cell and no Gad1, so two halves stand in for the mapping."
    ),
    "levine": (
        "the 31,721 gated cells of donor H2, already arcsinh-transformed, measured and gated by Levine et al. 2015 "
        "(Cell 162:184) and prepared by Lukas Weber."
    ),
    "ecg": (
        "six half-hour records of the MIT-BIH Arrhythmia Database, whose beats were labelled by cardiologists "
        "(Moody and Mark 2001, IEEE Eng Med Biol 20(3):45). The wave finder is trained on the QT Database, as in the "
        "paper."
    ),
}

# Python's own format for warnings names the file that they came from.
_FRESH_START = """\
%reset -f
import os, sys, warnings
os.chdir({folder!r})
sys.path.append({modules!r})
warnings.formatwarning = lambda message, category, *_: f"{{category.__name__}}: {{message}}\\n"
del os, sys, warnings
"""


class Kernel:
    """Runs one notebook after another in the same process, so that UMAP compiles only once."""

    def __init__(self, client):
        self._client = client

    def run(self, name, folder, settings):
        """Return a tutorial as executed in `folder`, with `settings` in place of those in its settings cell."""
        notebook = read(name)
        cell = settings_cell(notebook)
        defaults = cell.source
        if unknown := [key for key in settings if f"\n{key} = " not in f"\n{defaults}"]:
            raise KeyError(f"{name}.ipynb has no setting {unknown}.")
        cell.source += "".join(f"\n{key} = {value!r}" for key, value in settings.items())
        self.printed_by(_FRESH_START.format(folder=str(folder), modules=str(FOLDER)))
        self._execute(notebook)
        cell.source = defaults
        return notebook

    def printed_by(self, code):
        """Run code among the variables of the last notebook, and return what it printed."""
        cell = new_code_cell(code)
        self._execute(new_notebook(cells=[cell]))
        return "".join(output.text for output in cell.outputs if output.get("name") == "stdout")

    def _execute(self, notebook):
        self._client.nb = notebook
        for index, cell in enumerate(notebook.cells):
            self._client.execute_cell(cell, index)


@contextmanager
def start_kernel(environment=None):
    """Start a Jupyter kernel of this Python, whatever kernels and IPython profiles the user has."""
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(new_notebook(), km=manager, record_timing=False, coalesce_streams=True, startup_timeout=300)
    with TemporaryDirectory() as profile:
        own = {"IPYTHONDIR": profile, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        with client.setup_kernel(env=os.environ | own | (environment or {}), cleanup_kc=True):
            yield Kernel(client)


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def settings_cell(notebook):
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    return cell


def stand_in_folders(name):
    return [STAND_IN_SETTINGS[name][setting] for setting in STAND_IN_FOLDERS.get(name, ())]


def run_on_stand_in(kernel, name, source, folder, **changes):
    """Run a tutorial on a copy of `source`, so that it sees no path, and say so below the settings."""
    settings = STAND_IN_SETTINGS[name] | changes
    if parts := stand_in_folders(name):
        for part in parts:
            (folder / part).mkdir()
            for file in (source / part).iterdir():
                shutil.copyfile(file, folder / part / file.name)
    else:
        shutil.copyfile(source, folder / source.name)
        settings = {"FILE": source.name} | settings
    notebook = kernel.run(name, folder, settings)
    note = (
        "**The outputs stored here were not made on the paper's full data.** "
        f"They show {STAND_IN_DESCRIPTIONS[name]} These settings took the place of those above:\n\n"
    ) + "".join(f"    {key} = {value!r}\n" for key, value in settings.items())
    settings_cell(notebook).outputs = [new_output("display_data", {"text/markdown": note, "text/plain": note})]
    return notebook


def as_text(notebook, private_folders):
    """Return the file's content, numbered as in a fresh kernel and without what progress bars left behind."""
    notebook = copy.deepcopy(notebook)
    for number, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), 1):
        cell.outputs = [output for output in cell.outputs if output.output_type != "stream" or output.text.strip()]
        for numbered in (cell, *cell.outputs):
            if "execution_count" in numbered:
                numbered.execution_count = number
    text = nbformat.writes(notebook) + "\n"
    if shown := [str(folder) for folder in private_folders if folder.name and f"{folder}/" in text]:
        raise ValueError(f"The outputs show a path in {shown}. Print file names only.")
    if (size := len(text.encode())) > MOST_BYTES:
        raise ValueError(f"The notebook has {size:,} bytes, over {MOST_BYTES:,}. Draw fewer or smaller figures.")
    return text


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quickstart", action="store_true", help="run it as it is, on scanpy's PBMC sample")
    for name, description in STAND_IN_DESCRIPTIONS.items():
        metavar = "FOLDER" if name in STAND_IN_FOLDERS else "H5AD"
        parser.add_argument(f"--{name}", type=Path, metavar=metavar, help=description)
    chosen = {name: value for name, value in vars(parser.parse_args()).items() if value}
    if not chosen:
        parser.error("name at least one notebook")
    for name in chosen.keys() & STAND_IN_SETTINGS:
        if absent := [part for part in stand_in_folders(name) if not (chosen[name] / part).is_dir()]:
            parser.error(f"--{name}: {chosen[name]} lacks the folders {absent}")
        if name not in STAND_IN_FOLDERS and not chosen[name].is_file():
            parser.error(f"--{name}: no such file: {chosen[name]}")

    with TemporaryDirectory() as temporary, start_kernel() as kernel:
        folder = Path(temporary) / "tutorials"  # so that "../data" is temporary too
        folder.mkdir()
        for name, file in chosen.items():
            if name in STAND_IN_SETTINGS:
                notebook = run_on_stand_in(kernel, name, file, folder)
            else:
                notebook = kernel.run(name, folder, {})
            text = as_text(notebook, [folder.parent, FOLDER.parent, Path(sys.prefix), Path.home()])
            (FOLDER / f"{name}.ipynb").write_text(text, encoding="utf-8")
            print(f"stored {name}.ipynb ({len(text) / 1e6:.2f} MB)")


if __name__ == "__main__":
    main()
