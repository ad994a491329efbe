"""The single-cell data of the tutorials, downloaded on first use."""

from ._datasets import heng_retina, kang_pbmc, levine32

__all__ = ["heng_retina", "kang_pbmc", "levine32"]
