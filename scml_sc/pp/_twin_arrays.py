"""Two arrays that start out equal, in the memory of one."""

from __future__ import annotations

import mmap
import os
import sys
from contextlib import suppress

import numpy as np

# Each mapping holds a file descriptor, which only a large saving is worth.
_FEWEST_BYTES = 1 << 26
_BYTES_PER_WRITE = 1 << 25


def twin_arrays(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two vectors equal to `values`, where a change to one never shows in the other.

    On Linux, large ones are private mappings of one file in memory, and the system copies a page when it is written
    to. Otherwise they are a copy, and `values` itself.
    """
    if sys.platform == "linux" and values.nbytes >= _FEWEST_BYTES:
        with suppress(AttributeError, OSError):  # a system without such files, or no descriptor left
            return _map_twice(values)
    return values.copy(), values


def _map_twice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assert sys.platform == "linux"  # for type checkers
    content = np.ascontiguousarray(values).view(np.uint8)
    with open(os.memfd_create("scml_sc"), "wb") as file:  # noqa: PTH123  (it has no path)
        for start in range(0, len(content), _BYTES_PER_WRITE):
            file.write(content[start : start + _BYTES_PER_WRITE].data)
        file.flush()
        first, second = (mmap.mmap(file.fileno(), len(content), access=mmap.ACCESS_COPY) for _ in range(2))
    # Pages count as this process's memory only once it has read them, and monitors should see them.
    np.frombuffer(first, np.uint8)[:: mmap.PAGESIZE].max()
    return np.frombuffer(first, values.dtype), np.frombuffer(second, values.dtype)
