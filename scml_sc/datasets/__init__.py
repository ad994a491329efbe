"""The single-cell data of the scML paper, downloaded on first use."""

from ._levine import levine32
from ._retina import heng_retina

__all__ = ["heng_retina", "levine32"]
