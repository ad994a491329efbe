"""What a reader sees in `pl.scml` and `pl.landmarks`: which cells show, and what stands beside what."""

import io

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from scipy import sparse

from scml_sc import pl


def islands(n_cells, seed=0):
    """Return two samples, one after the other, that are spread alike over four islands."""
    rng = np.random.default_rng(seed)
    kinds = rng.integers(4, size=n_cells)
    points = np.array([[0, 0], [20, 3], [5, 18], [22, 20]])[kinds] + rng.uniform(-1.5, 1.5, (n_cells, 2))
    obs = {"sample": np.repeat(["first", "last"], n_cells // 2), "kind": np.array(list("abcd"))[kinds]}
    return anndata.AnnData(points.copy(), obs=obs, obsm={"X_scml": points, "X_umap": points[:, ::-1] * [1, 3]})


def pixels(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())[..., :3].astype(int)


def red_share(adata, **options):
    colors = {"color": "sample", "palette": ["#0000ff", "#ff0000"], "legend_loc": "none"}
    image = pixels(pl.scml(adata, **colors, **options, return_fig=True))
    redness = image[..., 0] - image[..., 2]
    return (redness > 60).sum() / (np.abs(redness) > 60).sum()


def test_no_sample_hides_another_and_the_order_is_seeded():
    adata = islands(8000)
    assert red_share(adata) == red_share(adata) == pytest.approx(0.5, abs=0.06)
    assert red_share(adata, basis=["scml", "umap"]) == pytest.approx(0.5, abs=0.06)
    assert red_share(adata, sort_order=False) > 0.8


def test_sizes_masks_and_edges_stay_with_their_cells():
    adata = islands(60)
    points = adata.obsm["X_scml"]
    adata.obsp["connectivities"] = sparse.eye(60, k=1, format="csr")
    adata.uns["neighbors"] = {"connectivities_key": "connectivities", "params": {}}
    options = {"size": 10 + points[:, 0], "mask_obs": points[:, 1] > 10, "na_color": "#123456", "edges": True}
    dots, edges, *_ = pl.scml(adata, color="kind", show=False, **options).collections

    x, y = np.asarray(dots.get_offsets()).T
    np.testing.assert_array_equal(dots.get_sizes(), 10 + x)
    np.testing.assert_array_equal([to_hex(color) != "#123456" for color in dots.get_facecolors()], y > 10)
    assert {frozenset(ends[:, 0]) for ends in edges.get_segments()} == {
        frozenset(points[i : i + 2, 0]) for i in range(59)
    }


@pytest.mark.parametrize("container", [tuple, list, np.array, pd.Index])
def test_sizes_stay_with_their_cells_in_every_panel(container):
    adata = islands(60)
    for panel in pl.scml(adata, color=["1", "kind", "0"], size=container(10 + adata.X[:, 0]), show=False):
        np.testing.assert_array_equal(panel.collections[0].get_sizes(), 10 + panel.collections[0].get_offsets()[:, 0])


@pytest.mark.parametrize(
    "options",
    [
        {"color": ["kind", "sample"] * 2, "ncols": 2},
        {"color": ["kind", "sample"] * 2, "ncols": 2, "size": np.arange(60)},
        {"color": ["kind", "sample"], "basis": ["scml", "umap"]},
    ],
)
def test_gaps_between_panels_are_the_shares_that_were_asked_for(options):
    panels = pl.scml(islands(60), wspace=0.7, hspace=0.4, show=False, **options)
    first, right, below, _ = (panel.get_position() for panel in panels)
    assert (right.x0 - first.x1) / first.width == pytest.approx(0.7)
    assert (first.y0 - below.y1) / first.height == pytest.approx(0.4)


def test_edges_come_from_the_graph_that_is_named():
    adata = islands(60)
    adata.obsp["connectivities"], adata.obsp["far"] = (sparse.eye(60, k=k, format="csr") for k in (1, 50))
    for name, graph in (("neighbors", "connectivities"), ("other", "far")):
        adata.uns[name] = {"connectivities_key": graph, "distances_key": "distances"}
    for key, n_edges in ((None, 59), ("other", 10)):
        assert len(pl.scml(adata, edges=True, neighbors_key=key, show=False).collections[1].get_segments()) == n_edges


def test_bases_in_several_rows_have_their_legend_after_the_first():
    adata = islands(200)
    adata.obsm["third"] = -adata.obsm["X_scml"]
    panels = pl.scml(adata, basis=["scml", "X_umap", "third"], color="kind", ncols=2, show=False)
    assert [panel.get_legend() is not None for panel in panels] == [False, True, False]


def test_bases_stand_side_by_side_with_one_key_for_each_colour():
    adata = islands(200)
    panels = np.reshape(
        pl.scml(adata, basis=["scml", "X_umap"], color=["kind", "0"], vmax=[None, 7], show=False), (2, 2)
    )

    assert [panel.get_title() for panel in panels.flat] == ["scML: kind", "UMAP: kind", "scML: 0", "UMAP: 0"]
    assert [panel.get_legend() is not None for panel in panels[0]] == [False, True]
    assert [panel.collections[0].colorbar is not None for panel in panels[1]] == [False, True]
    assert panels[1, 0].collections[0].get_clim() == panels[1, 1].collections[0].get_clim() == (adata.X[:, 0].min(), 7)
    first, second = (panel.collections[0] for panel in panels[0])
    np.testing.assert_array_equal(first.get_offsets()[:, ::-1] * [1, 3], second.get_offsets())
    np.testing.assert_array_equal(first.get_facecolors(), second.get_facecolors())
    panels[0, 0].figure.draw_without_rendering()
    for left, right in panels:
        assert left.get_tightbbox().x1 < right.get_tightbbox().x0
        np.testing.assert_allclose([right.bbox.y0, *right.bbox.size], [left.bbox.y0, *left.bbox.size], atol=1)
        assert np.ptp(right.get_xlim()) == pytest.approx(np.ptp(right.get_ylim()))


def test_bases_are_drawn_in_given_axes_under_given_titles():
    _, axes = plt.subplots(1, 2)
    assert pl.scml(islands(40), basis=["umap", "scml"], ax=axes, title=["$a", "b"], show=False) == list(axes)
    assert [(ax.get_title(), ax.get_xlabel()) for ax in axes] == [("$a", "UMAP1"), ("b", "scML1")]
    axes[0].figure.draw_without_rendering()


def test_the_label_na_is_told_from_no_label():
    adata = islands(40)
    adata.obs["group"] = pd.Categorical(["NA", None] * 20)
    legend = pl.scml(adata, color="group", show=False).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["NA", "no label"]


def test_many_cells_make_a_small_pdf_and_as_much_ink_as_round_dots():
    adata = islands(130_000)
    adata.obsm["X_scml"] = np.random.default_rng(0).random((adata.n_obs, 2))
    ours, round_dots = (pl.scml(adata, color="sample", return_fig=True, **more) for more in ({}, {"marker": "."}))
    ours.savefig(pdf := io.BytesIO(), format="pdf", dpi=150)

    assert pdf.tell() < 2e6
    assert (255 - pixels(ours)).sum() == pytest.approx((255 - pixels(round_dots)).sum(), rel=0.05)


def test_crowded_landmarks_leave_the_cells_visible_and_get_a_close_up():
    adata = islands(20_000)
    adata.obs["scml_landmark"] = np.arange(adata.n_obs) % 3 == 0
    panel = pl.landmarks(adata, show=False)
    image, (close_up,) = pixels(panel.figure), panel.child_axes

    x, y = panel.transData.transform(adata.obsm["X_scml"]).astype(int).T
    assert 100 < np.median(image[len(image) - 1 - y, x].mean(axis=1)) < 200
    assert not close_up.bbox.count_contains(np.column_stack([x, y]))
    low, high = np.transpose([close_up.get_xlim(), close_up.get_ylim()])
    inside = ((adata.obsm["X_scml"] >= low) & (adata.obsm["X_scml"] <= high)).all(axis=1)
    cells, landmarks = (len(dots.get_offsets()) for dots in close_up.collections)
    assert cells == pytest.approx(inside.sum(), abs=1)
    assert landmarks == pytest.approx(adata.obs["scml_landmark"][inside].sum(), abs=1)
    assert 100 < cells < 500


def test_no_close_up_is_drawn_that_would_not_magnify():
    adata = islands(200)
    adata.obs["scml_landmark"] = np.arange(200) % 2 == 0
    assert not pl.landmarks(adata, show=False).child_axes


@pytest.mark.parametrize("n_landmarks", [0, 1, 3000])
def test_landmarks_on_one_spot_are_drawn(n_landmarks):
    adata = islands(3000)
    adata.obsm["X_scml"], adata.obs["scml_landmark"] = np.ones((3000, 2)), np.arange(3000) < n_landmarks
    panel = pl.landmarks(adata, show=False)
    panel.figure.draw_without_rendering()
    assert panel.get_title().startswith(f"{n_landmarks:,} landmarks")
