"""A panel for each value of a column, and colour scales that show a population."""

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba_array

from scml_sc import pl, pp


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    kinds = np.arange(900) // 300
    obs = pd.DataFrame({"kind": pd.Categorical(np.array(list("abc"))[kinds])}, np.arange(900).astype(str))
    obs["day"] = np.where(kinds == 0, "d10", rng.choice(["d10", "d2"], 900))
    obs["level"] = kinds + rng.random(900)
    counts = rng.poisson(np.where(kinds == 1, 3, 0.05))[:, None].astype(float)
    counts[0] = 36
    points = rng.normal(size=(900, 2)) + 10 * np.c_[kinds, kinds % 2]
    return anndata.AnnData(counts, obs, pd.DataFrame(index=["MS4A1"]), obsm={"X_scml": points, "X_umap": -points})


def dots_of(panel):
    """Return the coloured cells and the grey ones."""
    drawn = [dots for dots in panel.collections if len(dots.get_offsets())]
    return drawn[-2], drawn[-1]


def test_each_panel_has_its_own_cells_over_all_others_on_one_frame(cells):
    panels = pl.scml(cells, color="kind", split_by="day", show=False)
    assert [panel.get_title() for panel in panels] == ["kind\nday: d2", "kind\nday: d10"]
    assert len({(panel.get_xlim(), panel.get_ylim()) for panel in panels}) == 1
    palette = to_rgba_array(cells.uns["kind_colors"])
    for panel, day in zip(panels, ["d2", "d10"], strict=True):
        own, (dots, grey) = cells[cells.obs["day"] == day], dots_of(panel)
        drawn, expected = np.argsort(dots.get_offsets()[:, 0]), np.argsort(own.obsm["X_scml"][:, 0])
        np.testing.assert_array_equal(dots.get_offsets()[drawn], own.obsm["X_scml"][expected])
        codes = cells.obs["kind"].cat.codes[own.obs_names].to_numpy()
        np.testing.assert_array_equal(dots.get_facecolors()[drawn], palette[codes[expected]])
        assert len(grey.get_offsets()) == 900
        assert grey.zorder < dots.zorder
    (legend,) = filter(None, (panel.get_legend() for panel in panels))
    assert [text.get_text() for text in legend.get_texts()] == ["a", "b", "c"]


@pytest.mark.parametrize("vmax", [None, "p90", 2])
def test_the_panels_share_one_colour_scale(cells, vmax):
    panels = pl.scml(cells, color="level", split_by="kind", vmax=vmax, ncols=2, show=False)
    high = {None: cells.obs["level"].max(), "p90": cells.obs["level"].quantile(0.9), 2: 2}[vmax]
    for panel in panels:
        assert dots_of(panel)[0].get_clim() == pytest.approx((cells.obs["level"].min(), high))
    assert [dots_of(panel)[0].colorbar is not None for panel in panels] == [False, True, False]


def test_several_colours_bases_sizes_and_missing_values(cells):
    cells.obs.loc[cells.obs_names[:7], "day"] = None
    options = {"basis": ["scml", "umap"], "size": np.arange(900.0), "legend_loc": "on data", "show": False}
    panels = pl.scml(cells, color=["kind", None], split_by="day", **options)
    assert len(panels) == 12
    assert panels[-1].get_title() == "no day"
    assert sorted(dots_of(panels[-1])[0].get_sizes()) == list(range(7))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"split_by": "dya"}, KeyError, "'dya'.*'day'"),
        ({"split_by": "level"}, ValueError, "measurements"),
        ({"split_by": "name"}, ValueError, "900 values"),
        ({"split_by": "day", "components": "1,2"}, ValueError, "first two dimensions"),
    ],
)
def test_a_bad_split_is_refused(cells, options, error, message):
    cells.obs["name"] = cells.obs_names
    with pytest.raises(error, match=message):
        pl.scml(cells, color="kind", **options)


@pytest.mark.parametrize(
    "plot", [lambda a, **k: pl.scml(a, color="MS4A1", **k), lambda a, **k: pl.markers(a, "MS4A1", **k)]
)
def test_one_extreme_cell_does_not_darken_a_population(cells, plot):
    dots = plot(cells, show=False).collections[0]
    assert 0.4 < dots.norm(np.median(cells.X[300:600])) < 1
    assert "maximum 36" in dots.colorbar.ax.get_xlabel() + dots.colorbar.ax.get_ylabel()
    assert plot(cells, vmin=1, vmax="p100", show=False).collections[0].get_clim() == (1, 36)


def test_a_rare_bright_population_keeps_the_top_of_the_scale(cells):
    cells.obs["marker"] = np.random.default_rng(0).random(900)
    cells.obsm["X_scml"][:12], cells.obs.loc[cells.obs_names[:12], "marker"] = -20, 5
    assert pl.scml(cells, color="marker", show=False).collections[0].get_clim()[1] == 5


@pytest.mark.parametrize("n_clusters", [21, 29, 102])
def test_no_cluster_is_nearly_white(cells, n_clusters):
    cells.obs["cluster"] = pd.Categorical(np.arange(900) % n_clusters)
    pl.scml(cells, color="cluster", show=False)
    assert len(set(cells.uns["cluster_colors"])) == n_clusters
    assert (to_rgba_array(cells.uns["cluster_colors"])[:, :3] @ [0.3, 0.59, 0.11]).max() < 0.8


def test_long_file_names_lose_what_they_share_and_a_long_legend_only_itself(cells):
    cells.obs["file"] = [f"2026-03-01_Helios_run7_PBMC_{day}_normalised_debarcoded" for day in cells.obs["day"]]
    cells.obs["donor"] = pd.Categorical(np.arange(900) % 200)
    with pytest.warns(UserWarning, match="'donor' has over"):
        files, donors = pl.scml(cells, color=["file", "donor"], show=False)
    assert [text.get_text() for text in files.get_legend().get_texts()] == ["…d2…", "…d10…"]
    assert donors.get_legend() is None


def test_an_untransformed_marker_says_so(panel):
    panel.obsm["X_scml"] = panel.X[:, :2]
    with pytest.warns(UserWarning, match="'CD19' was left untransformed.*type_markers"):
        pl.scml(pp.prepare(panel, markers=["CD3", "CD16/32"], copy=True), color="CD19", show=False)
