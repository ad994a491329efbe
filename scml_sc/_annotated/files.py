"""What readers, downloads and the command know about files."""

from __future__ import annotations

FCS_SUFFIXES = (".fcs", ".lmd")
