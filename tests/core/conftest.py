import numpy as np
import pytest

from scml_sc._core.runtime import Workers


@pytest.fixture
def workers():
    with Workers(2) as workers:
        yield workers


@pytest.fixture
def rng():
    return np.random.default_rng(0)
