"""A few variables of a view are read from its parent, through anndata's private names or else without them."""

import anndata
import numpy as np
import pytest
from scipy import sparse

from scml_sc._select import matrices, read_variables

VALUES = np.arange(60.0).reshape(10, 6)


@pytest.mark.parametrize("has_private_names", [True, False])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("rows", [slice(2, 7), np.arange(10) % 3 > 0], ids=["slice", "mask"])
def test_values_of_a_view(has_private_names, container, backed, rows, tmp_path, monkeypatch):
    adata = anndata.AnnData(container(VALUES), layers={"negated": container(-VALUES)})
    adata.raw = anndata.AnnData(container(2 * VALUES))
    if backed:
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    if not has_private_names:
        monkeypatch.setattr(matrices, "_PRIVATE_VIEW_ATTRIBUTES", ("_adata_ref", "_oidx", "_renamed"))
    view = adata[rows, 2:]
    for layer, use_raw, factor in ((None, False, 1), ("negated", False, -1), (None, True, 2)):
        found = read_variables(view, ["5", "3"], layer=layer, use_raw=use_raw, gene_symbols=None)
        np.testing.assert_array_equal([found["5"][1], found["3"][1]], factor * VALUES[rows][:, [5, 3]].T)
    assert view.is_view


def test_the_installed_anndata_has_the_private_names():
    adata = anndata.AnnData(VALUES)
    assert matrices._resolve_view(adata[2:7])[0] is adata
