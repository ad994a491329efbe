"""What the public folders, the estimator and the command share."""

from .files import FCS_SUFFIXES

__all__ = ["FCS_SUFFIXES"]
