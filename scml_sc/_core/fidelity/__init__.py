"""Find where an embedding, ours or any other, misrepresents the data. Start with `check`."""

from .check import DOUBTFUL, STAGES, Data, check_fidelity
from .findings import Finding, Pairs, count_broken_necks, find_islands, mutual_pairs
