"""The single-cell data of the tutorials, downloaded on first use."""

from ._kang import kang_pbmc
from ._levine import levine32
from ._retina import heng_retina

__all__ = ["heng_retina", "kang_pbmc", "levine32"]
