"""What the tests of the tutorials share: running a notebook on real data, and reading what it did."""

import json

import pandas as pd
import real_data

import store_outputs

N_CELLS = 400  # in each simulated download
# The comparison with UMAP in retina.ipynb and levine.ipynb, cut to one seed, one UMAP and one other setting of CDC.
SHORT_COMPARISON = {"N_SEEDS": 1, "MIN_DISTS": [0.5], "CDC_SEARCH": {"k": [20], "ratio": [0.8]}}
UMAP, PAPER, DEFAULT, COMPACT = "UMAP, min_dist=0.5", "scML, paper", "scML, default", "scML, compactness=1"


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


def accuracies(kernel, trials):
    """The mean ACC of each picture (rows) with each clustering (columns)."""
    table = table_of(kernel, trials)
    return table.pivot_table("ACC", table.columns[0], "clustering")


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def count_figures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


def printed(notebook, stream="stdout"):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == stream)


def downloads(folder):
    return {path.name for path in (folder.parent / "data" / "scml_sc").glob("*")}
