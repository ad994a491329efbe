"""A pickled `SCML` keeps loading, whatever moves inside the package."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from simulated import blobs
from sklearn.base import clone

from scml_sc import SCML

pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names", "ignore:Starting from PCA")
FORMAT_1 = Path(__file__).parent / "fixtures" / "format_1_estimators.pickle"


def names_in(data):
    """Return every class and function outside NumPy that a pickle names."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return {name for name in names if not name.startswith("numpy.")}


@pytest.mark.parametrize("name", ["dense", "sparse", "sampled"])
def test_format_1_puts_its_rows_on_their_places_and_is_saved_anew(name):
    model, rows = pickle.loads(FORMAT_1.read_bytes())[name]
    for each in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each.transform(rows), model.embedding_, atol=1e-3)
    assert names_in(pickle.dumps(model)) == {"scml_sc.SCML"}


def test_an_unfitted_model_of_format_1_keeps_its_options():
    model, rows = pickle.loads(FORMAT_1.read_bytes())["unfitted"]
    np.testing.assert_array_equal(clone(model).fit_transform(rows), SCML(k1=7).fit_transform(rows))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.csc_array])
@pytest.mark.parametrize("options", [{}, {"flavor": "paper"}, {"sample_size": 100}])
def test_a_pickle_names_only_the_public_class(container, options):
    x = container(blobs(200)[0])
    model = SCML(**options).fit(x)
    expected = model.transform(x * 1.01)  # builds the indexes, which must stay behind
    data = pickle.dumps(model)
    assert names_in(data) == {"scml_sc.SCML"}
    for each in (pickle.loads(data), copy.deepcopy(model), model):
        assert vars(each).keys() == vars(model).keys()
        np.testing.assert_array_equal(each.transform(x * 1.01), expected)


def test_a_newer_format_is_refused():
    state = SCML().__getstate__()
    with pytest.raises(ValueError, match="format 3"):
        SCML().__setstate__(state | {"_format": 3})
