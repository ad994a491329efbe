"""Where a picture, ours or any other, misleads. Read `check` first."""

from .check import STAGES, Data, Verdict, check_picture
from .findings import Finding
from .necks import Pairs, count_broken_necks, find_islands, mutual_pairs
from .scores import DOUBTFUL

__all__ = [
    "DOUBTFUL",
    "STAGES",
    "Data",
    "Finding",
    "Pairs",
    "Verdict",
    "check_picture",
    "count_broken_necks",
    "find_islands",
    "mutual_pairs",
]
