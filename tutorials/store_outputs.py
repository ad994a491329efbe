"""Run tutorials on small real data sets, and store the outputs in the notebooks.

    python tutorials/store_outputs.py "$SCML_TEST_DATA" retina levine

The notebooks' code stays as it is, so they still default to their public data. A notebook's metadata say under
`stand_in` what takes the place of those: the `files` or folders for its settings, relative to the folder of data, any
other `settings`, and what the outputs then show (`shows`). The output of its settings cell repeats that.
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
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))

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


def stand_in(name):
    return read(name).metadata.get("stand_in", {})


def run_on_stand_in(kernel, name, data, folder, **changes):
    """Run a tutorial on copies of its files in `data`, so that it sees no path, and say so below the settings."""
    plan, settings = stand_in(name), {}
    for setting, relative in plan["files"].items():
        source = data / relative
        settings[setting] = source.name
        for file in source.iterdir() if source.is_dir() else [source]:
            copied = folder / file.relative_to(source.parent)
            copied.parent.mkdir(exist_ok=True)
            shutil.copyfile(file, copied)
    settings |= plan["settings"] | changes
    notebook = kernel.run(name, folder, settings)
    note = f"**The outputs stored here show** {plan['shows']} These settings took the place of those above:\n\n"
    note += "".join(f"    {key} = {value!r}\n" for key, value in settings.items())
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
    parser.add_argument("data", type=Path, help="the folder of the tests' real data")
    parser.add_argument("names", nargs="+", choices=NAMES, metavar="NAME", help=", ".join(NAMES))
    args = parser.parse_args()
    needed = [relative for name in args.names for relative in stand_in(name).get("files", {}).values()]
    if absent := [relative for relative in needed if not (args.data / relative).exists()]:
        parser.error(f"{args.data} lacks {absent}")

    with TemporaryDirectory() as temporary, start_kernel() as kernel:
        for name in dict.fromkeys(args.names):
            folder = Path(temporary) / name / "tutorials"  # so that "../data" is temporary too
            folder.mkdir(parents=True)
            notebook = (
                run_on_stand_in(kernel, name, args.data, folder) if stand_in(name) else kernel.run(name, folder, {})
            )
            text = as_text(notebook, [Path(temporary), FOLDER.parent, Path(sys.prefix), Path.home()])
            (FOLDER / f"{name}.ipynb").write_text(text, encoding="utf-8")
            print(f"stored {name}.ipynb ({len(text) / 1e6:.2f} MB)")


if __name__ == "__main__":
    main()
