"""What `pl.explore` sends to the browser, and what it refuses. The browser itself is in test_explore_browser.py."""

import subprocess
import sys
from importlib.util import find_spec

import anndata
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba
from scipy.spatial.distance import pdist

import scml_sc

needs_extra = pytest.mark.skipif(find_spec("jscatter") is None, reason="needs the extra `explore`")


@pytest.fixture
def adata(counts):
    rng, n_cells = np.random.default_rng(0), counts.n_obs
    counts.obsm["X_scml"] = rng.normal(size=(n_cells, 3)) * [5, 1, 100]
    counts.var["gene_symbols"] = [f"Symbol{place}" for place in range(counts.n_vars)]
    counts.obsm["protein"] = pd.DataFrame({"CD45RA": rng.random(n_cells)}, index=counts.obs_names)
    counts.obs = counts.obs.assign(
        words=rng.choice(np.array(["c10", "c2", "_x", None]), n_cells),
        stored=pd.Categorical(rng.choice(["z", "a"], n_cells), categories=["z", "unused", "a"]),
        many=pd.Categorical(np.arange(n_cells) % 100),
        flag=rng.random(n_cells) < 0.5,
        score=np.where(rng.random(n_cells) < 0.1, np.nan, rng.normal(size=n_cells)),
        nullable=pd.array([None, *range(n_cells - 1)], dtype="Int64"),
        infinite=[np.inf, -np.inf, *rng.random(n_cells - 2)],
        constant=0.0,
    )
    counts.uns["stored_colors"] = ["red", "green", "#0000ff"]
    return counts


def drawn_colors(widget):
    return np.array(widget._plot.color)[widget._plot.points[:, 2].astype(int)]


def static_colors(adata, color, **limits):
    """Return each cell's colour in `pl.scml`, which draws the cells in an order of its own."""
    ax = scml_sc.pl.scml(adata.copy(), color=color, show=False, **limits)
    ax.figure.canvas.draw()
    dots = ax.collections[0]
    rows = pd.Index(adata.obsm["X_scml"][:, 0]).get_indexer(np.ma.getdata(dots.get_offsets())[:, 0])
    return np.broadcast_to(dots.get_facecolors(), (adata.n_obs, 4))[np.argsort(rows)]


def test_without_the_extra_the_error_names_it(adata, monkeypatch):
    monkeypatch.setitem(sys.modules, "jscatter", None)
    with pytest.raises(ImportError, match=r"pip install 'scml-sc\[explore\]'"):
        scml_sc.pl.explore(adata)


@needs_extra
@pytest.mark.slow
@pytest.mark.extras
def test_the_extra_is_not_imported_with_the_package():
    code = "import sys, scml_sc; scml_sc.pl.explore; assert not {'jscatter', 'anywidget'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@needs_extra
@pytest.mark.parametrize(
    "color",
    [None, "type", "words", "stored", "many", "flag", "score", "nullable", "constant", "Gene3", "symbol4", "CD45RA"],
)
def test_colours_are_those_of_the_static_plot(adata, color):
    widget = scml_sc.pl.explore(adata, color=color)
    np.testing.assert_allclose(drawn_colors(widget), static_colors(adata, color), atol=1 / 255)


@needs_extra
def test_one_extreme_cell_does_not_darken_the_others(adata):
    adata.obs["marker"] = np.where(adata.obsm["X_scml"][:, 0] > 3, 2.0, 0.0)
    adata.obs.loc[adata.obs_names[0], "marker"] = 10
    widget = scml_sc.pl.explore(adata, color="marker")
    brightness = drawn_colors(widget)[adata.obs["marker"] == 2, 1]  # viridis is greener towards its top
    assert brightness.min() > mpl.colormaps["viridis"](0.7)[1]
    assert "(maximum 10)" in widget._legend.value


@needs_extra
@pytest.mark.parametrize(
    ("limits", "is_capped", "is_raised"),
    [
        ({"vmin": -0.5, "vmax": 1}, True, True),
        ({"vmax": "p90"}, True, False),
        ({"vmin": "p10"}, False, True),
        ({"vmin": -9, "vmax": 9}, False, False),
    ],
)
def test_limits_are_those_of_the_static_plot_and_the_legend_tells_of_values_beyond(adata, limits, is_capped, is_raised):
    widget = scml_sc.pl.explore(adata, color="type", **limits)
    widget.color = "score"
    np.testing.assert_allclose(drawn_colors(widget), static_colors(adata, "score", **limits), atol=1 / 255)
    assert [sign in widget._legend.value for sign in ("capped at", "≥", "≤")] == [is_capped, is_capped, is_raised]


@needs_extra
def test_the_selection_takes_names_or_a_mask(adata):
    widget, names = scml_sc.pl.explore(adata), list(adata.obs_names[[2, 7]])
    mask = adata.obs_names.isin(names)
    masks = [mask, mask.tolist(), pd.Series(mask, adata.obs_names), pd.array(np.where(mask, True, None), "boolean")]
    for cells in [names[::-1] * 2, set(names), pd.Index(names), np.array(names), pd.Series(names, [5, 6]), *masks]:
        widget.selection = None
        assert widget.selection.empty
        widget.selection = cells
        assert list(widget.selection) == names
    widget.selection = []
    assert widget.selection.empty


@needs_extra
def test_a_bad_selection_is_refused_and_the_last_one_kept(adata):
    widget, flag = scml_sc.pl.explore(adata), adata.obs["flag"]
    widget.selection = "cell3"
    for cells, error, cause in [
        (["cell1", "nobody"], KeyError, "obs_names.*Not found: 'nobody'"),
        ([0, 1], KeyError, "names.*mask"),
        (flag.to_numpy()[1:], ValueError, f"each of the {adata.n_obs} cells"),
        (flag[::-1], ValueError, "in order"),
        (flag.to_numpy()[:, None], TypeError, "1-D"),
        (adata[:2], TypeError, "AnnData"),
        (3, TypeError, "int"),
    ]:
        with pytest.raises(error, match=cause):
            widget.selection = cells
    assert list(widget.selection) == ["cell3"]


@needs_extra
def test_variables_come_from_raw_in_the_default_colour_map(adata):
    adata.raw = adata.copy()
    adata = adata[:, :2].copy()
    with mpl.rc_context({"image.cmap": "magma"}):
        widget = scml_sc.pl.explore(adata, color="Gene9")
        np.testing.assert_allclose(drawn_colors(widget), static_colors(adata, "Gene9"), atol=1 / 255)
    assert {"score", "Gene9", "Symbol9"} <= set(widget._box.options)


@needs_extra
def test_values_off_the_scale_are_grey_and_the_highest_lie_on_top(adata):
    widget = scml_sc.pl.explore(adata, color="infinite")
    np.testing.assert_allclose(drawn_colors(widget)[:2], [to_rgba("lightgray")] * 2)
    assert list(widget._plot.data["value"][:2]) == ["inf", "-inf"]
    assert list(widget._plot.point_order[:2]) == [0, 1]
    assert np.diff(adata.obs["infinite"].to_numpy()[widget._plot.point_order[2:]]).min() > -1 / 256

    for empty in (np.nan, pd.Categorical([None] * adata.n_obs)):
        adata.obs["empty"] = empty
        widget.color = "empty"
        np.testing.assert_allclose(drawn_colors(widget), [to_rgba("lightgray")] * adata.n_obs)


@needs_extra
def test_doubtful_cells_lie_on_top(adata):
    adata.obsm["X_pca"] = np.random.default_rng(0).permutation(adata.obsm["X_scml"][:, :2])
    scml_sc.tl.fidelity(adata)
    adata.obs.loc[adata.obs_names[7], "scml_fidelity"] = np.nan
    order = scml_sc.pl.explore(adata, color="scml_fidelity")._plot.point_order
    assert order[0] == 7
    assert np.diff(adata.obs["scml_fidelity"].to_numpy()[order[1:]]).max() < 1 / 256


@needs_extra
def test_a_label_for_each_cell_shortens_the_legend_only(simulate_counts):
    adata = simulate_counts(700, 5)
    adata.obsm["X_scml"], adata.obs["barcode"] = adata.X[:, :2].toarray(), adata.obs_names
    widget = scml_sc.pl.explore(adata, color="barcode")
    assert "and 200 more" in widget._legend.value
    assert list(widget._plot.data["value"]) == list(adata.obs_names)


@needs_extra
def test_both_axes_have_one_scale_even_for_one_cell(adata):
    points = scml_sc.pl.explore(adata)._plot.points[:, :2]
    ratios = pdist(points) / pdist(adata.obsm["X_scml"][:, :2])
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-3)
    assert 0.9 < np.abs(points).max() < 1
    assert scml_sc.pl.explore(adata[:1], color="score")._plot.points[:, :2].tolist() == [[0, 0]]


@needs_extra
@pytest.mark.parametrize("form", ["memory", "view", "backed", "lazy"])
def test_the_data_are_read_where_they_lie_and_not_changed(adata, form, tmp_path):
    adata.obs = adata.obs[["type", "flag", "score"]]
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata.write_zarr(tmp_path / "cells.zarr")
    expected = adata[::2].copy() if form == "view" else adata.copy()
    given = {
        "memory": lambda: adata,
        "view": lambda: adata[::2],
        "backed": lambda: anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"),
        "lazy": lambda: anndata.experimental.read_lazy(tmp_path / "cells.zarr"),
    }[form]()
    widget = scml_sc.pl.explore(given, color="type")
    for color in ("flag", "score", "Gene3"):
        widget.color = color
    widget.selection = expected.obs_names[[7, 2]]

    np.testing.assert_allclose(drawn_colors(widget), static_colors(expected, "Gene3"), atol=1 / 255)
    assert list(widget.selection) == list(expected.obs_names[[2, 7]])
    assert (given.is_view, list(given.uns)) == (form == "view", ["stored_colors"])
    if form != "lazy":
        pd.testing.assert_frame_equal(given.obs, expected.obs)
        np.testing.assert_array_equal(given.obsm["X_scml"], expected.obsm["X_scml"])


@needs_extra
def test_later_columns_can_be_shown_but_not_other_cells(adata):
    widget = scml_sc.pl.explore(adata)
    assert adata[widget.selection].n_obs == 0
    adata.obs["later"] = "yes"
    widget.color = "later"
    assert "later" in widget._box.options

    widget.selection = "cell1"
    adata.obs_names = adata.obs_names[::-1]
    with pytest.raises(ValueError, match=r"cells of `adata`.*`pl\.explore`"):
        widget.color = "type"
    with pytest.raises(ValueError, match="cells of `adata`"):
        widget.selection = np.arange(adata.n_obs) < 5
    assert (widget.color, list(widget.selection)) == ("later", ["cell1"])


@needs_extra
def test_closing_frees_the_plot(adata):
    widget = scml_sc.pl.explore(adata)
    widget.close()
    assert widget._plot.comm is None


@needs_extra
def test_bad_input_is_refused_before_a_widget_is_made(adata, monkeypatch):
    monkeypatch.delattr("scml_sc.pl._explore._widget_class")
    with pytest.raises(TypeError, match=r"AnnData.*ndarray"):
        scml_sc.pl.explore(adata.obsm["X_scml"])
    with pytest.raises(KeyError, match="'umap'"):
        scml_sc.pl.explore(adata, basis="umap")
    with pytest.raises(TypeError, match="`color`"):
        scml_sc.pl.explore(adata, color=["type", "score"])
    with pytest.raises(KeyError, match=r"'Gene3x'.*`adata.obs`.*'type'") as caught:
        scml_sc.pl.explore(adata, color="Gene3x")
    assert "gene_symbols" not in str(caught.value)
    with pytest.raises(ValueError, match="percentile"):
        scml_sc.pl.explore(adata, vmax="high")
    with pytest.raises(ValueError, match="below"):
        scml_sc.pl.explore(adata, color="type", vmin=2, vmax=1)
    with pytest.raises(ValueError, match=r"shape \(0, "):
        scml_sc.pl.explore(adata[:0])

    adata.X = None
    with pytest.raises(ValueError, match=r"`adata\.X`") as caught:
        scml_sc.pl.explore(adata, color="Gene3")
    assert "`layer`" not in str(caught.value)
    adata.obs_names = ["cell1", *adata.obs_names[1:]]
    with pytest.raises(ValueError, match=r"'cell1'.*obs_names_make_unique"):
        scml_sc.pl.explore(adata)
    adata.obsm["X_scml"][5, 0] = np.nan
    with pytest.raises(ValueError, match=r"NaN.* 1 cell"):
        scml_sc.pl.explore(adata)
