"""Logging, progress bars, safe writing of files, and the arguments that many public functions share."""

from .arguments import (
    check_not_backed_view,
    copy_in_memory,
    explains_options,
    given_options,
    public_function,
    resolve_n_jobs,
)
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
