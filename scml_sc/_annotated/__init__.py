"""What the public folders, the estimator and the command share."""

from .files import FCS_SUFFIXES, draft_of
from .progress import ProgressBar
from .streams import escaping_output

__all__ = ["FCS_SUFFIXES", "ProgressBar", "draft_of", "escaping_output"]
