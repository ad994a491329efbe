"""Find where an embedding, ours or any other, misrepresents the data. Start with `check`."""

from ..search import Data
from .check import DOUBTFUL, STAGES, check_fidelity
from .findings import Finding, Pairs, count_broken_necks, find_islands, mutual_pairs
