import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
from equality import assert_equal
from scipy import sparse

from scml_sc.pp import arcsinh, recipe_scrna

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_arcsinh", "error::RuntimeWarning")
MARKERS = [1, 3, 5]


def expected(raw, cofactor=5, columns=MARKERS):
    result = np.array(raw, dtype=float)
    x = result[:, columns] / cofactor
    result[:, columns] = np.log(x + np.sqrt(x**2 + 1))
    return result


def assert_values(matrix, values):
    np.testing.assert_allclose(matrix.toarray() if sparse.issparse(matrix) else matrix, values, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.float64])
@pytest.mark.parametrize(
    "container", [np.array, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array]
)
def test_markers_follow_the_formula_and_the_rest_stay(panel, container, dtype):
    raw = panel.X.astype(dtype)
    panel.X = panel.layers["raw"] = given = container(raw)
    assert arcsinh(panel) is None
    assert type(panel.X) is type(given)
    assert_values(panel.X, expected(raw))
    assert_values(panel.layers["raw"], raw)
    assert list(np.flatnonzero(panel.var["is_marker"])) == MARKERS


@pytest.mark.parametrize(
    "cofactor",
    [
        [1, 50, 150],
        (0, 1, 0, 50, np.nan, 150),
        {"CD19": 150, "CD3": 1, "CD16/32": 50},
        pd.Series({"CD19": 150, "CD3": 1, "CD16/32": 50}),
    ],
)
def test_a_cofactor_per_marker(panel, cofactor):
    assert_values(arcsinh(panel, cofactor=cofactor, copy=True).X, expected(panel.X, np.array([1, 50, 150])))
    assert "is_marker" not in panel.var


def test_the_user_overrules_the_markers(panel):
    mask = np.array([False, True, True, False, False, False])
    results = [arcsinh(panel, markers=markers, copy=True) for markers in (["DNA1", "CD3"], mask)]
    panel.var["is_marker"] = mask
    for result in [*results, arcsinh(panel, copy=True)]:
        assert_values(result.X, expected(panel.X, columns=[1, 2]))
        np.testing.assert_array_equal(result.var["is_marker"], mask)


def test_each_layer_has_its_own_record(panel, reopen):
    raw = panel.X.copy()
    panel.layers["compensated"] = raw * 2
    arcsinh(panel, key_added="asinh")
    arcsinh(panel, key_added="asinh", cofactor=150)
    arcsinh(panel, layer="compensated", cofactor=10)
    panel = reopen(panel)
    assert_values(panel.X, raw)
    assert_values(panel.layers["asinh"], expected(raw, 150))
    assert_values(panel.layers["compensated"], expected(raw * 2, 10))
    for layer in ("asinh", "compensated"):
        with pytest.raises(ValueError, match="transformed already"):
            arcsinh(panel, layer=layer)
    with pytest.raises(ValueError, match="would be overwritten"):
        arcsinh(panel, key_added="compensated")
    arcsinh(panel)
    assert set(panel.uns["arcsinh"]["layers"]) == {"X", "asinh", "compensated"}


def test_a_second_call_is_refused(panel):
    raw = panel.X
    arcsinh(panel)
    renamed, bare = panel.copy(), panel.copy()
    renamed.var_names = "anti-" + renamed.var_names
    bare.var = bare.var[[]]
    for adata in (panel, renamed, bare, panel[:, ::-1].copy(), anndata.concat([panel[:9], panel[9:]], merge="same")):
        before = adata.copy()
        with pytest.raises(ValueError, match="cofactor 5"):
            arcsinh(adata, cofactor=150)
        assert_equal(adata, before)
    panel.X = raw
    arcsinh(panel, cofactor=150, force=True)
    assert_values(panel.X, expected(raw, 150))


def test_a_further_marker_can_follow_later(panel):
    raw = panel.X
    arcsinh(panel)
    panel.var.loc["DNA1", "is_marker"] = True
    with pytest.warns(UserWarning, match="'DNA1'"):
        arcsinh(panel)
    assert_values(panel.X, expected(raw, columns=[1, 2, 3, 5]))


@pytest.mark.parametrize("name", ["levine", "samusik"])
def test_transformed_values_are_noticed_without_a_record(name):
    adata = real_data.read(name)
    adata.uns.clear()
    with pytest.warns(UserWarning, match="looks transformed already"):
        arcsinh(adata, copy=True)
    arcsinh(adata, force=True)


def test_logged_values_are_refused(counts):
    recipe_scrna(counts, n_pcs=2)
    with pytest.raises(ValueError, match="log-transformed already"):
        arcsinh(counts)


def test_a_view_leaves_its_parent_alone(panel):
    before, view = panel.copy(), panel[:50]
    arcsinh(view)
    assert_values(view.X, expected(before.X[:50]))
    assert_equal(panel, before)


def test_backed_data_point_to_to_memory(panel, tmp_path):
    panel.write_h5ad(tmp_path / "panel.h5ad")
    backed = anndata.read_h5ad(tmp_path / "panel.h5ad", backed="r")
    with pytest.raises(ValueError, match="to_memory"):
        arcsinh(backed)
    backed.file.close()


def test_nan_matters_only_in_markers(panel):
    panel.X[0, 0] = np.nan
    assert np.isfinite(arcsinh(panel, copy=True).X[:, 1:]).all()
    panel.X[:2, 1] = np.nan
    with pytest.raises(ValueError, match="in 2 cell"):
        arcsinh(panel)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        *[({"cofactor": bad}, ValueError, "positive, finite") for bad in (0, -5, np.nan, np.inf, "5", None, True)],
        ({"cofactor": [5, 5]}, ValueError, "2 values for 3 markers"),
        ({"cofactor": {"CD3": -5}}, ValueError, "positive"),
        ({"cofactor": {"CD4": 5}}, KeyError, "names 'CD4'"),
        ({"markers": ["CD4"]}, KeyError, "names 'CD4'"),
        ({"markers": [True]}, ValueError, "1 entries for 6"),
        ({"markers": []}, ValueError, "No variable is a marker"),
        ({"layer": "raw"}, KeyError, "No layer 'raw'"),
        ({"key_added": "a/b"}, ValueError, "key_added"),
    ],
)
def test_wrong_options(panel, options, error, match):
    before = panel.copy()
    with pytest.raises(error, match=match):
        arcsinh(panel, **options)
    assert_equal(panel, before)


def test_stale_principal_components_are_pointed_out(panel):
    panel.obsm["X_pca"] = panel.X[:, :2].copy()
    arcsinh(panel, key_added="asinh")
    with pytest.warns(UserWarning, match=r"obsm\['X_pca'\]` predate"):
        arcsinh(panel)
