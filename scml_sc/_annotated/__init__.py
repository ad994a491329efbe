"""What the public folders, the estimator and the command share."""

from .calls import check_not_backed, check_not_backed_view, copy_in_memory, resolve_n_jobs
from .files import FCS_SUFFIXES, draft_of
from .progress import ProgressBar
from .streams import escaping_output

__all__ = [
    "FCS_SUFFIXES",
    "ProgressBar",
    "check_not_backed",
    "check_not_backed_view",
    "copy_in_memory",
    "draft_of",
    "escaping_output",
    "resolve_n_jobs",
]
