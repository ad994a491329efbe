"""Where the labels of populations are placed on an embedding."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from scml_sc import pl, tl


def populations(**positions):
    points = np.vstack(list(positions.values()))
    kinds = pd.Categorical(np.repeat(list(positions), [len(each) for each in positions.values()]))
    obs = pd.DataFrame({"kind": kinds}, np.arange(len(points)).astype(str))
    return anndata.AnnData(obs=obs, obsm={"X_scml": points})


def square(n_cells, centre, radius, seed=0):
    return centre + np.random.default_rng(seed).uniform(-radius, radius, (n_cells, 2))


@pytest.fixture
def marrow():
    """A large population, an upright and a level thread, and two specks at the frame."""
    along = np.linspace(0, 1, 150)[:, None]
    return populations(
        Large=square(3000, [0, 0], 5),
        Upright_thread=[0, 5] + along * [0, 15],
        Level_thread=[5, 0] + along * [15, 0],
        First_speck=square(10, [20, 20], 0.1),
        Second_speck=square(10, [19.5, 20], 0.1),
    )


def boxes(panel):
    panel.figure.draw_without_rendering()
    return {name.get_text(): name.get_window_extent() for name in panel.texts}


def pixels(panel, adata, kind):
    return panel.transData.transform(adata.obsm["X_scml"][adata.obs["kind"] == kind])


def assert_clear(panel, adata):
    """Only the large population's name lies on cells, and a line leads from each other name to a cell of its own."""
    names, lines = boxes(panel), [panel.transData.transform(line.get_xydata()) for line in panel.lines]
    assert [box.count_overlaps(list(names.values())) for box in names.values()] == [1] * 5
    assert all(panel.bbox.count_contains(box.corners()) == 4 for box in names.values())
    assert names.pop("Large").count_contains(pixels(panel, adata, "Large"))
    for kind, box in names.items():
        assert not box.count_contains(panel.transData.transform(adata.obsm["X_scml"])), kind
        (end,) = (end for start, end in lines if np.isclose(pixels(panel, adata, kind), start).all(axis=1).any())
        assert box.padded(box.height / 2).contains(*end), kind


def test_names_hide_neither_threads_nor_specks(marrow):
    assert_clear(pl.scml(marrow, color="kind", legend_loc="on data", show=False), marrow)


def test_lines_reach_their_names_in_axes_that_a_layout_resizes(marrow):
    _, axes = plt.subplots(1, 3, figsize=(14, 4.5), layout="constrained")
    assert_clear(pl.scml(marrow, color="kind", legend_loc="on data", ax=axes[0], show=False), marrow)


def test_lines_reach_their_names_after_the_figure_is_enlarged(marrow):
    panel = pl.scml(marrow, color="kind", legend_loc="on data", show=False)
    panel.figure.set_size_inches(2 * panel.figure.get_size_inches())
    assert_clear(panel, marrow)


def test_the_check_names_its_groups_in_the_same_way(marrow):
    tl.fidelity(marrow, groupby="kind", use_rep="X_scml")
    for findings in ("false_gaps", "false_contacts"):
        marrow.uns["scml_fidelity"][findings] = marrow.uns["scml_fidelity"][findings][:0]
    assert_clear(pl.fidelity(marrow, show=False), marrow)


def test_a_name_lies_on_its_cells_even_if_they_are_in_several_islands():
    split = np.vstack([square(1000, [0, 0], 4), square(1000, [20, 20], 4)])
    adata = populations(split=split, whole=square(1000, [20, 0], 4))
    names = pl.scml(adata, color="kind", legend_loc="on data", show=False).texts

    assert [name.get_text() for name in names] == ["split", "whole"]
    for name in names:
        own = adata.obsm["X_scml"][adata.obs["kind"] == name.get_text()]
        assert np.linalg.norm(own - name.get_position(), axis=1).min() < 0.5


def test_the_numbers_of_clusters_that_fill_the_picture_stay_on_them():
    adata = populations(**{str(n): square(500, [2 * (n % 5), 2 * (n // 5)], 1, seed=n) for n in range(25)})
    panel = pl.scml(adata, color="kind", legend_loc="on data", show=False)
    assert not panel.lines
    assert all(box.count_contains(pixels(panel, adata, kind)) for kind, box in boxes(panel).items())


def test_names_follow_other_dimensions(marrow):
    flat = marrow.obsm["X_scml"]
    marrow.obsm["X_scml"] = np.column_stack([np.zeros(len(flat)), flat])
    panel = pl.scml(marrow, color="kind", legend_loc="on data", components="2,3", show=False)
    assert not boxes(panel)["Upright_thread"].count_contains(panel.transData.transform(flat))


def test_a_panels_own_letter_and_lines_are_left_alone(marrow):
    _, ax = plt.subplots()
    letter = ax.text(0.02, 0.95, "a", transform=ax.transAxes)
    ax.plot([], [], label="only for a legend")
    pl.scml(marrow, color="kind", legend_loc="on data", ax=ax, show=False)
    assert (letter.get_position(), letter.get_transform()) == ((0.02, 0.95), ax.transAxes)


def test_names_that_are_larger_than_their_panel_are_still_written(marrow):
    _, ax = plt.subplots(figsize=(0.3, 0.1))
    assert len(boxes(pl.scml(marrow, color="kind", legend_loc="on data", ax=ax, show=False))) == 5
