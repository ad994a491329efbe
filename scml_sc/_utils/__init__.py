"""Logging, progress bars, safe writing of files, and the arguments that many public functions share."""

from .arguments import copy_in_memory, given_options, public_function, public_tool, resolve_n_jobs
from .docs import with_shared_docs
from .files import (
    FCS_SUFFIXES,
    atomic_write,
    check_destination,
    check_not_source,
    explain_read_errors,
    record_sources,
    store_kind,
    temporary_path,
    temporary_paths,
)
from .log import escape_unencodable_output
from .progress import ProgressBar
