import re

import pytest
from notebooks import count_figures, printed

import store_outputs


@pytest.mark.parametrize("name", store_outputs.NAMES)
def test_stored_notebook_is_small_complete_and_names_its_data(name):
    notebook, path = store_outputs.read(name), store_outputs.FOLDER / f"{name}.ipynb"
    settings = store_outputs.settings_cell(notebook)

    assert path.stat().st_size < store_outputs.MOST_BYTES
    assert settings is next(cell for cell in notebook.cells if cell.cell_type == "code")
    assert settings.source.startswith(("FILE = None", "FOLDER = None"))
    assert count_figures(notebook) >= 4
    assert re.search(r".+: [\d,]+ (cells|beats)", printed(notebook))
    if stand_in := store_outputs.stand_in(name):
        assert stand_in["shows"] in settings.outputs[0].data["text/markdown"]


def test_outputs_that_show_a_local_path_are_not_stored(tmp_path):
    notebook = store_outputs.read("quickstart")
    store_outputs.settings_cell(notebook).outputs = [store_outputs.new_output("stream", text=f"{tmp_path}/cells.h5ad")]
    with pytest.raises(ValueError, match="show a path"):
        store_outputs.as_text(notebook, [tmp_path])
