"""Exact comparison of AnnData objects and their parts."""

from collections.abc import Mapping

import anndata
import numpy as np
import pandas as pd
from scipy import sparse


def assert_equal(a, b):
    if isinstance(a, anndata.AnnData):
        for slot in ("X", "obs", "var", "obsm", "varm", "obsp", "layers", "uns"):
            assert_equal(getattr(a, slot), getattr(b, slot))
    elif isinstance(a, Mapping):
        assert set(a) == set(b)
        for key in a:
            assert_equal(a[key], b[key])
    elif isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b)
    elif sparse.issparse(a) and sparse.issparse(b):  # as an array, a graph of many cells would take gigabytes
        assert a.shape == b.shape
        a, b = a.tocsr(), b.tocsr()
        where = (a != b).nonzero()
        if len(where[0]):  # NaN counts as equal to NaN
            np.testing.assert_array_equal(a[where], b[where])
    else:
        np.testing.assert_array_equal(*(x.toarray() if sparse.issparse(x) else x for x in (a, b)))
