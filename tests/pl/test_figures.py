import io
import itertools
import tracemalloc

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Rectangle
from scipy import sparse
from sklearn.decomposition import PCA

import scml_sc
from scml_sc import pl

AWKWARD = ["_hidden", r"$\bad{$", "a_b $5 and $6"]


def prepared(name, transform):
    adata = real_data.read(name)
    values = transform(adata.X.toarray() if sparse.issparse(adata.X) else adata.X)
    adata.X = sparse.csr_matrix(values) if sparse.issparse(adata.X) else values
    components = PCA(4, random_state=0).fit_transform(values)
    adata.obsm["X_scml"], adata.obsm["X_umap"] = components[:, :2], components[:, 2:]
    shades = plt.get_cmap("turbo")(np.linspace(0, 1, adata.obs["label"].nunique()))
    adata.uns["label_colors"] = [to_hex(shade) for shade in shades]
    return adata


@pytest.fixture
def retina():
    return prepared("macosko", np.log1p)


@pytest.fixture(scope="module")
def levine():
    adata = prepared("levine", lambda values: np.arcsinh(values / 5))
    adata.obs["forty"] = pd.qcut(adata.obsm["X_scml"][:, 0] ** 3, 40, labels=False).astype(str)
    adata.obs["five"] = pd.cut(adata.obsm["X_umap"][:, 0], 5, labels=list("abcde"))
    return adata


@pytest.fixture
def small():
    rng = np.random.default_rng(0)
    adata = anndata.AnnData(rng.random((90, 3)), obsm={"X_scml": rng.random((90, 2))})
    adata.var_names = AWKWARD
    adata.obs[r"$\type$"] = pd.Categorical(np.tile(AWKWARD, 30))
    adata.obs["cdc"] = np.repeat(AWKWARD, 30)
    adata.obs["scml_landmark"] = np.arange(90) % 9 == 0
    return adata


def own_colors(adata):
    return dict(zip(adata.obs["label"].cat.categories, adata.uns["label_colors"], strict=True))


def words(figure):
    figure.draw_without_rendering()
    texts = []
    for ax in figure.axes:
        legend = ax.get_legend()
        texts += [ax.title, *ax.texts, *(legend.get_texts() if legend else [])]
        if ax.axison:
            texts += [ax.xaxis.label, ax.yaxis.label]
        if ax.images:
            texts += ax.get_xticklabels() + ax.get_yticklabels()
    return [text for text in texts if text.get_text()]


def assert_legible(figure):
    boxes = [(text.get_text(), text.get_window_extent()) for text in words(figure)]
    assert not [name for name, box in boxes if not (figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1))]
    assert not [(a, b) for (a, first), (b, second) in itertools.combinations(boxes, 2) if first.overlaps(second)]


def ribbons(ax):
    """Return each ribbon's x at the cluster, y range at the type, y range at the cluster, and colour."""
    patches = [patch for patch in ax.patches if isinstance(patch, PathPatch)]
    corners = [(patch.get_path().vertices, to_hex(patch.get_facecolor())) for patch in patches]
    return [(v[3, 0], v[[0, 7], 1], v[[3, 4], 1], color) for v, color in corners]


def test_scml_draws_positions_and_own_colours(retina):
    ax = pl.scml(retina, color="label", show=False)
    drawn = zip(
        map(tuple, ax.collections[0].get_offsets()), map(to_hex, ax.collections[0].get_facecolors()), strict=True
    )
    cells = zip(map(tuple, retina.obsm["X_scml"]), retina.obs["label"].map(own_colors(retina)), strict=True)
    assert sorted(drawn) == sorted(cells)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("scML1", "scML2")


def test_scml_finds_genes_and_other_keys(retina):
    retina.obsm["second"] = retina.obsm["X_umap"]
    dots = pl.scml(retina, color="Cnga1", basis="second", sort_order=False, show=False).collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), retina.obsm["second"])
    np.testing.assert_allclose(dots.get_array(), retina[:, "CNGA1"].X.toarray().ravel())


@pytest.mark.parametrize("legend_loc", ["right margin", "on data"])
def test_scml_keeps_long_labels_apart_and_on_the_page(levine, legend_loc):
    figure = pl.scml(levine, color=["label", "CD19", "five"], ncols=2, legend_loc=legend_loc, return_fig=True)
    assert_legible(figure)
    first, second = (ax for ax in figure.axes if ax.get_title() in ("label", "CD19"))
    assert not first.get_tightbbox().overlaps(second.get_tightbbox())
    assert first.collections[0].get_rasterized()


def test_scml_passes_scanpy_options_on(small):
    palette = dict(zip(AWKWARD, ["#ff0000", "#00ff00", "#0000ff"], strict=True))
    ax = pl.scml(small, color="cdc", palette=palette, groups="_hidden", show=False)
    assert list(map(to_hex, ax.collections[0].get_facecolors())) == ["#d3d3d3"] * 60 + ["#ff0000"] * 30
    assert list(map(to_hex, small.uns["cdc_colors"])) == [palette[name] for name in sorted(AWKWARD)]
    small.obsm["X_scml"] = small.X
    assert pl.scml(small, projection="3d", color="scml_landmark", show=False).get_zlabel() == "scML3"
    small.obsm["X_scml"] = small.X[:, :2]
    small.obsp["connectivities"] = sparse.eye(90, k=1, format="csr")
    small.uns["neighbors"] = {"connectivities_key": "connectivities", "params": {}}
    assert len(pl.scml(small, edges=True, show=False).collections[1].get_segments()) == 89


def test_default_colours_are_scanpys(small):
    small.obs["many"] = [f"type {number % 12}" for number in range(90)]
    theirs = small.copy()
    getattr(sc.pl, "legacy", sc.pl).embedding(theirs, "scml", color="many", show=False)
    pl.scml(small, color="many", show=False)
    assert list(small.uns["many_colors"]) == list(map(to_hex, theirs.uns["many_colors"]))


def test_an_endless_legend_is_left_out(retina):
    retina.obs["barcode"] = retina.obs_names
    with pytest.warns(UserWarning, match="'barcode'.*102"):
        assert pl.scml(retina, color="barcode", show=False).get_legend() is None


def test_markers_share_a_scale_and_put_high_cells_on_top(retina):
    with pytest.warns(UserWarning, match="'Gad1'"):
        panels = pl.markers(retina, pl.RETINA_MARKERS, bases=["scml", "umap"], missing="warn", show=False)
    grid = np.reshape(panels, (2, 5))
    assert grid[0, 0].get_title() == "Rods\nCNGA1"
    assert [ax.get_ylabel() for ax in grid[:, 0]] == ["scML", "UMAP"]
    for (top, bottom), gene in zip(grid.T, ["CNGA1", "SCGN", "SEBOX", "OPN1MW", "GPR37"], strict=True):
        values = retina[:, gene].X.toarray().ravel()
        order = np.argsort(values, kind="stable")
        assert top.bbox.x0 == pytest.approx(bottom.bbox.x0)
        assert top.bbox.y0 > bottom.bbox.y1
        for ax, key in ((top, "X_scml"), (bottom, "X_umap")):
            np.testing.assert_array_equal(ax.collections[0].get_offsets(), retina.obsm[key][order])
            np.testing.assert_allclose(ax.collections[0].get_array(), values[order])
            assert ax.collections[0].get_clim() == pytest.approx((0, values.max()))
    assert_legible(panels[0].figure)


def test_markers_wrap_and_take_percentiles(levine):
    panels = pl.markers(levine, levine.var_names[:3], ncols=2, vmax="p90", show=False)
    assert panels[2].bbox.y1 < panels[0].bbox.y0
    assert panels[2].collections[0].get_clim()[1] == pytest.approx(np.percentile(levine.X[:, 2], 90))
    assert panels[2].collections[0].get_rasterized()


def test_markers_read_symbols_layers_and_raw(retina):
    values = retina[:, "SCGN"].X.toarray().max()
    symbols, retina.var_names = retina.var_names, [f"ID{number}" for number in range(retina.n_vars)]
    retina.raw = retina.copy()
    retina.var["symbol"] = symbols
    retina.X, retina.layers["triple"] = retina.X * 2, retina.X * 3
    for options, factor in (({}, 1), ({"use_raw": False}, 2), ({"layer": "triple"}, 3)):
        ax = pl.markers(retina, "Scgn", gene_symbols="symbol", show=False, **options)
        assert ax.collections[0].get_array().max() == pytest.approx(factor * values)
    with pytest.raises(KeyError, match=r"'Cnga' .*'CNGA1'.*'Nonsense'"):
        pl.markers(retina, ["Scgn", "Cnga", "Nonsense"], gene_symbols="symbol")
    assert len(plt.get_fignums()) == 3


def test_an_exact_spelling_wins_and_an_ambiguous_one_is_refused(small):
    small.var_names = ["CD4", "Cd4", "silent"]
    small.X[:, 2] = 0
    exact, silent = pl.markers(small, ["Cd4", "silent"], show=False)
    assert exact.collections[0].get_array().max() == small.X[:, 1].max()
    assert silent.collections[0].get_clim() == (0, 1)
    with pytest.raises(KeyError, match="'CD4', 'Cd4'"):
        pl.markers(small, "cd4")


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_plots_of_a_view_copy_no_matrix_and_change_nothing(container):
    rng = np.random.default_rng(0)
    values = rng.random((1000, 4000))
    parent = anndata.AnnData(container(values), obsm={"X_scml": values[:, :2].copy()})
    parent.obs = parent.obs.assign(label=rng.choice(list("abc"), 1000), cdc="0", scml_landmark=True)
    before, view = parent.obs.copy(), parent[np.arange(1000) % 10 > 0, 5:]
    tracemalloc.start()
    pl.scml(view, color=["label", "7"], show=False)
    dots = pl.markers(view, "7", show=False).collections[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    for plot in (pl.sankey, pl.agreement):
        plot(view, "label", show=False)
    pl.landmarks(view, color="label", show=False)
    assert peak < values.nbytes / 2
    np.testing.assert_array_equal(dots.get_array(), np.sort(values[np.arange(1000) % 10 > 0, 7]))
    assert view.is_view
    assert not parent.uns
    pd.testing.assert_frame_equal(parent.obs, before)


@pytest.mark.parametrize("dense", [False, True])
def test_markers_of_a_backed_file(retina, tmp_path, dense):
    retina.X = retina.X.toarray() if dense else retina.X
    retina.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    dots = pl.markers(backed[100:], ["Sebox", "Cnga1"], show=False)[0].collections[0]
    np.testing.assert_allclose(dots.get_array(), np.sort(retina[100:].to_df()["SEBOX"]))


@pytest.mark.parametrize("clusters", [["forty"], ["forty", "five"]])
def test_sankey_ribbons_are_the_counts(levine, clusters):
    ax = pl.sankey(levine, "label", clusters, show=False)
    assert_legible(ax.figure)
    type_of = {color: name for name, color in own_colors(levine).items()}
    bars = [bar for bar in ax.patches if isinstance(bar, Rectangle)]
    for column, side in zip(clusters, [1] if len(clusters) == 1 else [-1, 1], strict=True):
        expected = pd.crosstab(levine.obs["label"], levine.obs[column])
        names = {text.get_position()[1]: text.get_text() for text in ax.texts if text.get_text() in expected.columns}
        drawn = expected * 0
        for x, start, stop, color in (ribbon for ribbon in ribbons(ax) if ribbon[0] * side > 0):
            (bar,) = (bar for bar in bars if bar.get_bbox().contains(x + side * 0.01, stop.mean()))
            middle = bar.get_y() + bar.get_height() / 2
            drawn.loc[type_of[color], names[middle]] += round(np.ptp(stop))
            assert np.ptp(start) == pytest.approx(np.ptp(stop))
            assert bar.get_height() == expected[names[middle]].sum()
        pd.testing.assert_frame_equal(drawn, expected)


def test_sankey_untangles_a_shuffled_chain():
    rng = np.random.default_rng(0)
    steps = np.repeat(np.arange(24), rng.integers(5, 50, 24))
    obs = {"label": rng.permutation(12)[steps // 2], "cdc": rng.permutation(13)[(steps + 1) // 2]}
    drawn = ribbons(pl.sankey(anndata.AnnData(obs=obs), "label", show=False))
    assert len(drawn) == 24
    assert all((a[1][0] < b[1][0]) == (a[2][0] < b[2][0]) for a, b in itertools.combinations(drawn, 2))


def test_sankey_pools_small_clusters_and_counts_unlabelled_cells():
    obs = {"label": ["B"] * 20 + ["T"] * 10 + [None] * 4, "cdc": [0] * 20 + list(range(1, 15))}
    ax = pl.sankey(anndata.AnnData(obs=obs), "label", max_clusters=3, show=False)
    assert {"9 others", "4 unlabelled cell(s) left out"} <= {text.get_text() for text in ax.texts}
    assert sorted(round(np.ptp(ribbon[1])) for ribbon in ribbons(ax)) == [1, 9, 20]


def test_agreement_shows_each_types_accuracy(levine):
    ax = pl.agreement(levine, "label", ["forty", "five"], show=False)
    expected = [scml_sc.metrics.agreement(levine, "label", name).per_type["accuracy"] for name in ("forty", "five")]
    np.testing.assert_array_equal(ax.images[0].get_array(), np.transpose(expected))
    assert ax.images[0].get_clim() == (0, 1)
    assert [text.get_text().split()[0] for text in ax.get_yticklabels()] == list(own_colors(levine))
    assert [to_hex(swatch.get_facecolor()) for swatch in ax.patches] == levine.uns["label_colors"]
    assert_legible(ax.figure)


def test_landmarks_are_those_of_the_named_run(small):
    small.obsm["other"], small.obsm["X_pca"] = small.X[:, :2], small.X
    small.obs["other_landmark"] = np.arange(90) < 7
    for options, key, column in (
        ({}, "X_scml", "scml_landmark"),
        ({"basis": "other"}, "other", "other_landmark"),
        ({"basis": "pca"}, "X_pca", "scml_landmark"),
        ({"basis": "pca", "key": "other"}, "X_pca", "other_landmark"),
    ):
        cells, chosen = pl.landmarks(small, show=False, **options).collections
        np.testing.assert_array_equal(cells.get_offsets(), small.obsm[key][:, :2])
        np.testing.assert_array_equal(chosen.get_offsets(), small.obsm[key][small.obs[column], :2])


def test_sweep_draws_curves_in_order_and_reference_levels():
    columns = ["n_landmarks", "seconds", "congruence", "kmeans_accuracy", "cdc_accuracy"]
    table = pd.DataFrame(np.arange(15).reshape(3, 5), pd.Index([100, 10, 3000], name="k1"), columns)
    reference = pd.DataFrame({"congruence": [0.9], "cdc_accuracy": [0.5]}, index=[r"_$\x$"])
    panels = pl.sweep_k1(table, reference=reference, show=False)
    curves = [line for ax in panels for line in ax.lines if line.get_linestyle() == "-"]
    for line, column in zip(curves, columns, strict=True):
        np.testing.assert_array_equal(line.get_xydata(), table[column].sort_index().reset_index())
    assert [ax.lines[-1].get_ydata()[0] for ax in panels[2:]] == [0.9, 0.5]
    assert [text.get_text() for text in panels[2].get_legend().get_texts()] == ["scML", r"_$\x$"]
    assert_legible(panels[0].figure)


def test_noise_in_a_sweep_looks_flat():
    scores = [0.951, 0.953, 0.956]
    table = pd.DataFrame({"k1": [5, 10, 20], "n_landmarks": [90, 50, 30], "seconds": [0.031, 0.030, 0.032]})
    for panel in pl.sweep_k1(table.assign(congruence=scores, kmeans_accuracy=scores, cdc_accuracy=0.2), show=False)[1:]:
        assert np.ptp(panel.lines[0].get_ydata()) < 0.1 * np.ptp(panel.get_ylim())
    assert panel.get_ylim() == (0, pytest.approx(1, abs=0.06))


PLOTS = {
    "scml": lambda adata, **options: pl.scml(adata, color=r"$\type$", **options),
    "on data": lambda adata, **options: pl.scml(adata, color=r"$\type$", legend_loc="on data", **options),
    "landmarks": lambda adata, **options: pl.landmarks(adata, color=r"$\type$", **options),
    "markers": lambda adata, **options: pl.markers(adata, {AWKWARD[0] + AWKWARD[2]: AWKWARD[1]}, **options),
    "sankey": lambda adata, **options: pl.sankey(adata, r"$\type$", **options),
    "agreement": lambda adata, **options: pl.agreement(adata, r"$\type$", [r"$\type$", "cdc"], **options),
}


@pytest.mark.parametrize("name", PLOTS)
def test_labels_are_drawn_as_typed(small, name):
    figure = PLOTS[name](small, return_fig=True)
    assert isinstance(figure, Figure)
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    drawn = "".join(part.partition(">")[2].partition("</text>")[0] for part in svg.getvalue().split("<text")[1:])
    assert all(label in drawn for label in AWKWARD)
    assert "\N{ZERO WIDTH SPACE}" not in drawn


@pytest.fixture
def autosave(tmp_path):
    settings = sc.settings
    before = settings.autosave, settings.figdir, settings.file_format_figs
    settings.autosave, settings.figdir, settings.file_format_figs = True, tmp_path / "new", "png"
    yield
    settings.autosave, settings.figdir, settings.file_format_figs = before


@pytest.mark.usefixtures("autosave")
@pytest.mark.parametrize("name", PLOTS)
def test_autosave_writes_the_figure_that_is_returned(small, name, tmp_path, said):
    PLOTS[name](small, return_fig=True).savefig(tmp_path / "returned.png", bbox_inches="tight")

    (saved,) = (tmp_path / "new").iterdir()
    np.testing.assert_array_equal(plt.imread(saved), plt.imread(tmp_path / "returned.png"))
    assert sc.settings.autosave
    assert said().count(str(saved)) == 1
    plt.close("all")
    PLOTS[name](small, show=False)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", PLOTS)
def test_given_axes_are_used_and_showing_returns_nothing(small, name, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(name))
    figure, (other, ax) = plt.subplots(1, 2, figsize=(9, 4))
    assert PLOTS[name](small, ax=ax, show=False) is ax
    assert ax.has_data()
    assert not other.has_data()
    assert (list(figure.get_size_inches()), len(plt.get_fignums()), shown) == ([9, 4], 1, [])
    assert PLOTS[name](small, show=True) is None
    assert shown == [name]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: pl.scml(a, basis="umap"), KeyError, "'umap'.*'X_scml'"),
        (lambda a: pl.scml(a, color="leiden"), KeyError, "'leiden'.*'cdc'"),
        (lambda a: pl.scml(a, basis="nan"), ValueError, "NaN"),
        (lambda a: pl.scml(a[:0]), ValueError, r"shape \(0, "),
        (lambda a: pl.scml(a, save=True), TypeError, "return_fig"),
        (lambda a: pl.scml(a, color="cdc", palette={AWKWARD[1]: "red"}), KeyError, "`palette`.*'_hidden'"),
        (lambda a: pl.scml(a, color=["cdc", "_hidden"], ncols=0), ValueError, "ncols"),
        (lambda a: pl.scml(a, basis=["scml", "other"], colour="cdc"), AttributeError, "colour"),
        (lambda a: pl.landmarks(a, landmark_color="zz"), ValueError, "zz|color"),
        (lambda a: pl.scml(a, basis=[]), ValueError, "`basis`"),
        (lambda a: pl.scml(a, basis=["scml", "umap"]), KeyError, "'umap'.*'X_scml'"),
        (lambda a: pl.scml(a, basis=["scml", "nan"]), ValueError, "NaN"),
        (lambda a: pl.scml(a, basis=["scml", "other"], color="leiden"), KeyError, "'leiden'"),
        (lambda a: pl.scml(a, basis=["scml", "other"], title="one"), ValueError, "2 panels"),
        (lambda a: pl.scml(a, basis=["scml", "other"], components="2,3"), ValueError, "components"),
        (lambda a: pl.scml(a, basis=["scml", "other"], ax=Figure().subplots()), ValueError, "2 panel"),
        (lambda a: pl.markers(a, "_hidden", bases="line"), ValueError, "2 dimensions"),
        (lambda a: pl.markers(a, []), ValueError, "`markers`"),
        (lambda a: pl.markers(a, "CD4", missing="warn"), KeyError, "'CD4'"),
        (lambda a: pl.markers(a, "_hidden", layer="counts"), KeyError, "'counts'"),
        (lambda a: pl.markers(a, "_hidden", gene_symbols="symbol"), KeyError, "'symbol'"),
        (lambda a: pl.markers(a, "_hidden", use_raw=True), ValueError, "adata.raw"),
        (lambda a: pl.markers(a, "_hidden", vmax="top"), ValueError, "p99"),
        (lambda a: pl.markers(a, AWKWARD, ax=Figure().subplots(2)), ValueError, "3 panel"),
        (lambda a: pl.sankey(a, "cdc", ["a", "b", "c"]), ValueError, "clusterings.* 3"),
        (lambda a: pl.sankey(a, "label"), KeyError, "'label'.*'cdc'"),
        (lambda a: pl.agreement(a, "cdc", "kmeans"), KeyError, "'kmeans'.*'cdc'"),
        (lambda a: pl.landmarks(a, key="other"), KeyError, "'other_landmark'"),
        (lambda a: pl.sweep_k1(a), TypeError, "tl.sweep_k1"),
        (lambda a: pl.sweep_k1(a.obs), ValueError, "tl.sweep_k1"),
    ],
)
def test_bad_input_opens_no_figure(small, call, error, message):
    small.obsm["nan"], small.obsm["line"] = small.X * np.nan, small.X[:, :1]
    small.obsm["other"] = small.X
    with pytest.raises(error, match=message):
        call(small)
    assert not plt.get_fignums()
