"""Warnings that point at the user's call, however deep they arise."""

from __future__ import annotations

import inspect
import warnings

_LIBRARIES = ("scml_sc", "sklearn")  # scikit-learn wraps the estimator's methods


def warn(message: str) -> None:
    """Issue a `UserWarning` from the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
