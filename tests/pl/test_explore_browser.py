"""`pl.explore` in JupyterLab and Chromium, judged by the pixels on the screen. The tests share one page."""

import os
from urllib.parse import urlsplit

import anndata
import browser
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgba_array
from matplotlib.path import Path
from PIL import Image
from scipy import ndimage

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.timeout(600)]

SHADES = {"B": "#d62728", "NK": "#1f77b4", "T": "#2ca02c"}
# Each would leave a trace if a page took it for HTML, or for mathematics.
LABEL = '<img src="absent.png" class="made"> <b class="made">$x_1$</b> &amp;'
COLUMN = '"><i class="made">cd_4 $y$'
NAME = '<u class="made">cell</u> & co'


def simulated_cells():
    """A shuffled grid, half again as wide as high and far from the origin, whose dots do not touch."""
    rng = np.random.default_rng(0)
    points = rng.permutation(np.mgrid[:19, :13].reshape(2, -1).T) * 3.0 + [1e8, -40]
    n_cells = len(points)
    obs = pd.DataFrame(index=[NAME, *(f"cell{number}" for number in rng.permutation(n_cells - 1))])
    obs["kind"] = pd.Categorical(["NK", *rng.choice(np.array([*SHADES, None]), n_cells - 1)])
    obs["score"] = np.where(rng.random(n_cells) < 0.2, np.nan, rng.normal(size=n_cells))
    obs[COLUMN] = pd.Categorical([LABEL, *["plain"] * (n_cells - 1)])
    return anndata.AnnData(
        rng.uniform(0, 8, size=(n_cells, 2)),  # with no extreme cells, the colour scale spans all values
        obs=obs,
        var=pd.DataFrame(index=["CD3E", "MS4A1"]),
        obsm={"X_scml": points},
        uns={"kind_colors": list(SHADES.values())},
    )


CELLS = simulated_cells()
POINTS = CELLS.obsm["X_scml"]


def by_kind():
    return to_rgba_array([SHADES.get(kind, "lightgray") for kind in CELLS.obs["kind"]])


def by_number(values):
    shares = (values - np.nanmin(values)) / (np.nanmax(values) - np.nanmin(values))
    return colormaps["viridis"].with_extremes(bad="lightgray")(shares)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    if lacking := browser.lacking():
        reason = f"not installed: {', '.join(lacking)}; the browser tests need the extra `dev` and Debian's chromium"
        (pytest.fail if os.environ.get("SCML_REQUIRE_BROWSER") else pytest.skip)(reason)
    folder = tmp_path_factory.mktemp("jupyter")
    CELLS.write_h5ad(folder / "cells.h5ad")
    with browser.open_notebook(folder) as notebook:
        notebook.run("import anndata, scml_sc")
        yield notebook


@pytest.fixture
def watched(lab):
    """The page. Whatever a test does there, it must throw no error and ask for nothing from elsewhere."""
    lab.errors.clear()
    lab.page.set_viewport_size(browser.WINDOW)
    lab.run("adata = anndata.read_h5ad('cells.h5ad')")
    yield lab
    addresses = [urlsplit(address.removeprefix("blob:")) for address in lab.requests]
    assert {address.hostname for address in addresses if address.scheme != "data"} == {"127.0.0.1"}
    # jupyter-scatter reports each colouring that came too early, which is then offered again. anywidget reports a
    # widget that takes over two seconds to load, as on a busy machine, whose state is then asked for again.
    harmless = ("previous draw call has not yet finished", "Failed to initialize model")
    assert [error for error in lab.errors if not any(words in error for words in harmless)] == []


@pytest.fixture
def notebook(watched):
    """The page, with a new widget."""
    watched.show("widget = scml_sc.pl.explore(adata, color='kind'); widget")
    return watched


def dots(notebook):
    """Return the pixel at the centre of each dot."""
    pixels = notebook.pixels()
    pieces, n_pieces = ndimage.label(pixels.min(axis=2) < 240)
    return np.reshape(ndimage.center_of_mass(pieces > 0, pieces, range(1, n_pieces + 1)), (-1, 2))[:, ::-1] + 0.5


def positions(notebook):
    """Return each cell's pixel, given the dots' left edge, top edge and width, and one scale for both axes."""
    browser.until(lambda: len(dots(notebook)) == len(POINTS), "a dot for each cell")
    found, upright = dots(notebook), POINTS * [1, -1]
    return found.min(axis=0) + (upright - upright.min(axis=0)) * np.ptp(found[:, 0]) / np.ptp(upright[:, 0])


def wait_for_colors(notebook, where, expected):
    x, y = where.astype(int).T
    browser.until(lambda: np.abs(notebook.pixels()[y, x] - 255 * expected[:, :3]).max() <= 2, "the colours")


def wait_for_text(notebook, text):
    notebook.output.get_by_text(text, exact=True).first.wait_for()


def wait_for_selection(notebook, where, expected):
    """Wait until just the expected cells keep their full colour, and the kernel names them."""
    notebook.page.mouse.move(0, 0)  # the cell under the mouse is in full colour too
    x, y = where.astype(int).T

    def in_full_color():
        return np.abs(notebook.pixels()[y, x] - 255 * by_kind()[:, :3]).max(axis=1) <= 2

    browser.until(lambda: np.array_equal(in_full_color(), expected), "the selection in the plot")
    browser.until(lambda: notebook.value("list(widget.selection)") == list(CELLS.obs_names[expected]), "the names")
    wait_for_text(notebook, f"{expected.sum()} of {len(POINTS)} cells selected")


def legend(notebook):
    return notebook.output.locator(".widget-html").last


def tooltip(notebook, place, name):
    notebook.move(place)
    notebook.output.locator(".cell-value-text").get_by_text(name, exact=True).wait_for()
    return notebook.output.locator(".value-text").all_inner_texts()


def test_every_cell_appears_in_its_place_and_colour(notebook):
    wait_for_colors(notebook, positions(notebook), by_kind())
    assert legend(notebook).inner_text().split() == ["kind", "B", "NK", "T", "NA"]


def test_a_lasso_returns_the_cells_inside_it_and_outlasts_recolouring(notebook):
    where = positions(notebook)
    # A notched shape, in steps of the grid. No edge passes close to a cell.
    steps = np.array([(1.5, 1.5), (12.5, 1.5), (12.5, 4.5), (7.5, 4.5), (7.5, 9), (10, 11.5), (1.5, 11.5)])
    polygon = POINTS.min(axis=0) + 3 * steps
    inside = Path(polygon).contains_points(POINTS)
    assert notebook.value("list(widget.selection)") == []

    notebook.lasso(where[0] + (polygon - POINTS[0]) * [1, -1] * np.ptp(where[:, 0]) / np.ptp(POINTS[:, 0]))
    wait_for_text(notebook, f"{inside.sum()} of {len(POINTS)} cells selected")
    assert notebook.value("list(adata[widget.selection].obs_names)") == list(CELLS.obs_names[inside])

    notebook.type_color("CD3E")
    wait_for_colors(notebook, where[inside], by_number(CELLS.X[:, 0])[inside])
    assert notebook.value("list(widget.selection)") == list(CELLS.obs_names[inside])

    notebook.canvas.dblclick(position={"x": 10, "y": 10})
    browser.until(lambda: notebook.value("list(widget.selection)") == [], "an empty selection")


def test_a_lasso_may_end_on_the_cell_where_it_began_and_escape_keeps_it(notebook):
    where = positions(notebook)
    step, first = np.ptp(where[:, 0]) / 18, np.argmin(np.abs(where - where.mean(axis=0)).sum(axis=1))
    corners = where[first] + 2 + step * np.array([(0, 0), (4.4, 0.4), (4.4, 3.4), (0.4, 3.4)])
    inside = Path(corners).contains_points(where)
    assert inside.sum() == 12
    notebook.lasso(corners)
    wait_for_selection(notebook, where, inside)

    notebook.page.locator(".cm-content").first.click()
    notebook.page.keyboard.press("Escape")
    notebook.pass_a_frame()
    wait_for_selection(notebook, where, inside)

    notebook.drag([where[first]])  # a click still selects one cell
    wait_for_selection(notebook, where, np.arange(len(where)) == first)


def test_a_selection_from_python_shows_in_the_plot(notebook):
    where, is_b = positions(notebook), (CELLS.obs["kind"] == "B").to_numpy()
    notebook.run("widget.selection = adata.obs_names[[9, 4]]")
    wait_for_selection(notebook, where, np.isin(np.arange(len(where)), [4, 9]))
    notebook.run("widget.selection = None")
    wait_for_colors(notebook, where, by_kind())

    # These arrive while the plot is opening.
    notebook.show(
        "widget = scml_sc.pl.explore(adata); display(widget)\n"
        "widget.color = 'kind'; widget.selection = adata.obs['kind'] == 'B'"
    )
    wait_for_selection(notebook, where, is_b)


def test_a_marker_lights_up_its_cells_and_the_legend_tells_of_the_cap(watched):
    is_positive = POINTS[:, 1] > -20
    marker = 2.0 * is_positive
    marker[np.argmin(is_positive)] = 36
    watched.run(f"marked = adata.copy(); marked.X[:, 1] = {marker.tolist()}")
    watched.show("widget = scml_sc.pl.explore(marked, color='MS4A1'); widget")
    where = positions(watched)
    x, y = where[is_positive].astype(int).T
    wait_for_colors(watched, where[marker == 0], colormaps["viridis"]([0.0]))
    assert watched.pixels()[y, x, 1].min() > 255 * colormaps["viridis"](0.5)[1]  # it is greener towards its top
    legend(watched).get_by_text("(maximum 36)").wait_for()

    watched.show("widget = scml_sc.pl.explore(marked, vmin=1, vmax=6); widget")
    watched.type_color("MS4A1")
    wait_for_colors(watched, where, colormaps["viridis"]((marker - 1) / 5))
    legend(watched).get_by_text("capped at 6 (maximum 36)").wait_for()


def test_a_changed_column_is_drawn_anew_when_its_name_is_entered_again(notebook):
    where = positions(notebook)
    notebook.run("adata.obs['level'] = adata.X[:, 0]")
    notebook.type_color("level")
    wait_for_colors(notebook, where, by_number(CELLS.X[:, 0]))
    notebook.run("adata.obs['level'] = adata.X[:, 1]")
    notebook.type_color("level")
    wait_for_colors(notebook, where, by_number(CELLS.X[:, 1]))

    notebook.type_color("levle")
    notebook.output.get_by_role("alert").wait_for()
    notebook.run("adata.obs['level'] = -adata.X[:, 0]")
    notebook.type_color("level")
    wait_for_colors(notebook, where, by_number(-CELLS.X[:, 0]))


def test_a_narrow_window_shows_every_cell_at_first_and_after_a_reset(notebook):
    def wait_for_all_cells():
        browser.until(lambda: len(dots(notebook)) == len(POINTS), "a dot for each cell")

    notebook.page.set_viewport_size({**browser.WINDOW, "width": 700})
    browser.until(lambda: notebook.canvas.bounding_box()["width"] < 400, "a narrow plot")
    wait_for_all_cells()

    notebook.show("widget = scml_sc.pl.explore(adata, color='kind'); widget")
    wait_for_all_cells()
    notebook.drag([(20, 20), (80, 20), (140, 20)])
    browser.until(lambda: len(dots(notebook)) < len(POINTS), "the pan")
    notebook.output.get_by_role("button", name="Reset View").click()
    wait_for_all_cells()


def test_the_download_holds_the_view_and_leaves_it_on_the_screen(notebook):
    where = positions(notebook)
    wait_for_colors(notebook, where, by_kind())
    with notebook.page.expect_download() as download:
        notebook.output.get_by_role("button", name="Download View").click()
    x, y = where.astype(int).T
    with Image.open(download.value.path()) as image:
        np.testing.assert_allclose(np.asarray(image)[y, x], 255 * by_kind(), atol=2)
    notebook.pass_a_frame()
    wait_for_colors(notebook, where, by_kind())
    assert notebook.output.get_by_role("button", name="Full Screen").count() == 0


def test_the_box_and_python_recolour_and_a_wrong_name_changes_nothing(notebook):
    where = positions(notebook)
    notebook.type_color("ms4a1")
    wait_for_colors(notebook, where, by_number(CELLS.X[:, 1]))
    wait_for_text(notebook, "MS4A1")

    notebook.run("widget.color = 'score'")
    wait_for_colors(notebook, where, by_number(CELLS.obs["score"].to_numpy()))
    assert notebook.output.get_by_placeholder("Column or gene").input_value() == "score"

    notebook.type_color("CD3F")
    assert "'CD3F'" in notebook.output.get_by_role("alert").inner_text()
    assert notebook.value("widget.color") == "score"

    notebook.type_color("")
    wait_for_colors(notebook, where, to_rgba_array(["lightgray"] * len(where)))


def test_the_last_of_several_quick_colourings_is_drawn(notebook):
    where = positions(notebook)
    recolor = "for name in ['CD3E', None, 'score', 'kind'] * 3 + ['MS4A1']: widget.color = name"
    notebook.run(recolor)
    wait_for_colors(notebook, where, by_number(CELLS.X[:, 1]))

    notebook.show(f"widget = scml_sc.pl.explore(adata); display(widget)\n{recolor}")
    wait_for_colors(notebook, positions(notebook), by_number(CELLS.X[:, 1]))


def test_the_highest_value_lies_on_top(watched):
    watched.run("adata.obsm['heap'] = 0 * adata.obsm['X_scml']")
    watched.show("widget = scml_sc.pl.explore(adata, basis='heap', color='score'); widget")
    centre, highest = np.array([watched.pixels().shape[1::-1]]) / 2, colormaps["viridis"]([1.0])
    wait_for_colors(watched, centre, highest)
    watched.run("widget.color = None")
    wait_for_colors(watched, centre, to_rgba_array(["lightgray"]))
    watched.run("widget.color = 'CD3E'")
    wait_for_colors(watched, centre, highest)


def test_a_plot_that_is_slow_to_load_still_hears_the_kernel(watched):
    watched.run("adata.obsm['heap'] = 0 * adata.obsm['X_scml']")
    with watched.no_time_to_load():
        watched.show("widget = scml_sc.pl.explore(adata, basis='heap', color='score'); widget")
    assert any("Failed to initialize model" in error for error in watched.errors)
    centre = np.array([watched.pixels().shape[1::-1]]) / 2
    wait_for_colors(watched, centre, colormaps["viridis"]([1.0]))
    watched.type_color("")
    wait_for_colors(watched, centre, to_rgba_array(["lightgray"]))


def test_dragging_pans_and_the_wheel_zooms_and_recolouring_keeps_the_view(notebook):
    where = positions(notebook)
    notebook.drag([(20, 20), (40, 25), (60, 30)])
    browser.until(lambda: np.abs(positions(notebook) - where - (40, 10)).max() < 2, "the pan")

    notebook.page.mouse.wheel(0, 100)
    browser.until(lambda: np.ptp(positions(notebook)[:, 0]) < 0.95 * np.ptp(where[:, 0]), "the zoom")
    where = positions(notebook)
    notebook.type_color("CD3E")
    wait_for_colors(notebook, where, by_number(CELLS.X[:, 0]))


def test_hovering_names_the_cell_and_its_value(notebook):
    where, names = positions(notebook), CELLS.obs_names
    missing = np.flatnonzero(CELLS.obs["kind"].isna())[0]
    assert tooltip(notebook, where[missing], names[missing]) == [names[missing], "NA"]

    notebook.type_color("CD3E")
    wait_for_text(notebook, "CD3E")
    name, value = tooltip(notebook, where[100], names[100])
    assert (name, float(value)) == (names[100], pytest.approx(CELLS.X[100, 0], rel=1e-3))


def test_html_in_names_and_labels_is_shown_as_text(notebook):
    where = positions(notebook)
    notebook.type_color(COLUMN)
    wait_for_text(notebook, COLUMN)
    wait_for_text(notebook, LABEL)
    assert tooltip(notebook, where[0], NAME) == [NAME, LABEL]
    offered = notebook.output.locator("datalist option").evaluate_all("options => options.map(each => each.value)")
    assert offered == ["kind", "score", COLUMN, "CD3E", "MS4A1"]

    notebook.type_color(NAME)
    message = notebook.output.get_by_role("alert").inner_text()
    assert NAME in message
    assert COLUMN in message
    assert notebook.page.locator(".made, .jp-OutputArea mjx-container").count() == 0
    assert not any("absent.png" in address for address in notebook.requests)
