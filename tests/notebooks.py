"""What the tests of the tutorials share: running a notebook on real data, and reading what it did."""

import json

import pandas as pd
import real_data

import store_outputs

N_CELLS = 400  # in each simulated download


def run_as_stored(kernel, name, folder, **changes):
    """Run a tutorial on the real data of its stored outputs."""
    for relative in store_outputs.stand_in(name)["files"].values():
        real_data.path(relative)
    return store_outputs.run_on_stand_in(kernel, name, real_data.ROOT, folder, **changes)


def stored_figures(name):
    return count_figures(store_outputs.read(name))


def value_of(kernel, expression):
    # One value a line: nbclient takes time quadratic in the length of a line.
    code = f"import json; print(json.dumps({expression}, indent=0, default=lambda x: x.tolist()))"
    return json.loads(kernel.printed_by(code))


def table_of(kernel, expression):
    return pd.DataFrame(**value_of(kernel, f"({expression}).to_dict('split')"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def count_figures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


def printed(notebook, stream="stdout"):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == stream)


def downloads(folder):
    return {path.name for path in (folder.parent / "data" / "scml_sc").glob("*")}
