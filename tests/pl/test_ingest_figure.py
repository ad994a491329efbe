import anndata
import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from matplotlib.colors import to_hex
from simulated import blobs

from scml_sc import pl, tl

COLORS = {"a": "#ff0000", "b": "#00ff00", "c": "#0000ff", "d": "#ffff00"}


@pytest.fixture
def pair():
    x, labels = blobs(500)
    cells = anndata.AnnData(x, obs=pd.DataFrame({"kind": np.array(list(COLORS))[labels]}).rename(index=str))
    cells.obs["kind"] = cells.obs["kind"].astype("category")
    reference, query = cells[:400].copy(), cells[400:][labels[400:] >= 2].copy()
    tl.scml(reference)
    tl.ingest(query, reference, obs="kind")
    reference.uns["kind_colors"] = list(COLORS.values())
    return query, reference


def layers(panel):
    """Return the dots from the bottom up."""
    return sorted((each for each in panel.collections if len(each.get_offsets())), key=lambda each: each.zorder)


def colors_at(dots, positions):
    found = dict(zip(map(tuple, np.float32(dots.get_offsets())), map(to_hex, dots.get_facecolors()), strict=True))
    return [found[tuple(place)] for place in positions]


@pytest.mark.parametrize(("color", "title"), [(None, "kind_predicted"), ("kind", "kind")])
def test_the_query_lies_over_the_reference_in_its_frame_and_colours(pair, color, title):
    query, reference = pair
    before = reference.copy()
    panel = pl.ingest(query, reference, color=color, show=False)
    assert_equal(reference, before)
    grey, top = layers(panel)
    np.testing.assert_array_equal(grey.get_offsets(), reference.obsm["X_scml"])
    assert list(map(to_hex, grey.get_facecolors())) == [to_hex("lightgray")]
    assert colors_at(top, query.obsm["X_scml"]) == [COLORS[kind] for kind in query.obs["kind"]]
    assert panel.get_title() == title
    np.testing.assert_allclose(panel.axis(), pl.scml(reference, show=False).axis(), rtol=1e-5)


def test_a_label_that_the_reference_lacks_gets_a_colour_of_its_own(pair):
    query, reference = pair
    query.obs["kind"] = query.obs["kind"].cat.rename_categories({"c": "new"})
    found = colors_at(layers(pl.ingest(query, reference, color="kind", show=False))[1], query.obsm["X_scml"])
    by_kind = dict(zip(query.obs["kind"], found, strict=True))
    assert by_kind["d"] == COLORS["d"]
    assert by_kind["new"] not in COLORS.values()


def test_panels_of_labels_numbers_variables_and_nothing(pair):
    query, reference = pair
    del query.obs["kind"]
    panels = pl.ingest(query, reference, color=["kind", "scml_novelty", "3", None], show=False)
    assert [panel.get_title() for panel in panels] == ["kind_predicted", "scml_novelty", "3", ""]
    assert all([len(dots.get_offsets()) for dots in layers(panel)] == [400, 50] for panel in panels)
    assert [text.get_text() for text in panels[3].get_legend().get_texts()] == ["query", "reference"]


def test_a_mapping_under_another_key_is_found_and_a_picture_of_its_own_is_refused(pair):
    query, reference = pair
    tl.scml(query)
    with pytest.raises(ValueError, match=r"tl\.ingest"):
        pl.ingest(query, reference, show=False)
    tl.ingest(query, reference, obs="kind", key_added="onto")
    top = layers(pl.ingest(query, reference, show=False))[1]
    assert colors_at(top, query.obsm["onto"]) == [COLORS[kind] for kind in query.obs["kind"]]
    with pytest.raises(ValueError, match=r"`basis`.*'onto'"):
        pl.ingest(query, reference, basis="scml", show=False)


def test_the_wrong_reference_is_noticed(pair):
    query, reference = pair
    with pytest.warns(UserWarning, match=r"outside.*reference"):
        pl.ingest(query, reference[reference.obs["kind"] == "a"], show=False)
    with pytest.raises(KeyError, match=r"'X_scml'.*adata_ref"):
        pl.ingest(query, anndata.AnnData(reference.X), show=False)
    with pytest.raises(ValueError, match="components"):
        pl.ingest(query, reference, components="2,1", show=False)
