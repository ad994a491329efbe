"""Logging, progress bars, safe writing of files, and the arguments that many public functions share."""

from .arguments import (
    check_not_backed,
    check_not_backed_view,
    copy_in_memory,
    given_options,
    resolve_n_jobs,
    with_loaded_tables,
)
from .docs import with_shared_docs
from .files import (
    FCS_SUFFIXES,
    check_destination,
    check_not_source,
    draft_of,
    drafts_of,
    explaining_failure,
    note_sources,
    store_kind,
    writing_whole,
)
from .log import escaping_output
from .progress import ProgressBar

__all__ = [
    "FCS_SUFFIXES",
    "ProgressBar",
    "check_destination",
    "check_not_backed",
    "check_not_backed_view",
    "check_not_source",
    "copy_in_memory",
    "draft_of",
    "drafts_of",
    "escaping_output",
    "explaining_failure",
    "given_options",
    "note_sources",
    "resolve_n_jobs",
    "store_kind",
    "with_loaded_tables",
    "with_shared_docs",
    "writing_whole",
]
