"""What the public folders, the estimator and the command share."""

from .files import FCS_SUFFIXES, draft_of

__all__ = ["FCS_SUFFIXES", "draft_of"]
