"""What every stage runs on: threads and their limits, compiled kernels, progress, checks and warnings."""

from .checks import Matrix, Seed, as_matrix, as_seed, is_whole, real_number, resolve_jobs, resolve_seed, whole_number
from .kernel_cache import import_pynndescent
from .kernels import kernel, subroutine
from .limits import available_cores, available_memory
from .progress import STAGES, Context, Observer
from .threads import Workers, chunked, even_chunk
from .user_warnings import warn
from .wording import on_command_line, worded

__all__ = [
    "STAGES",
    "Context",
    "Matrix",
    "Observer",
    "Seed",
    "Workers",
    "as_matrix",
    "as_seed",
    "available_cores",
    "available_memory",
    "chunked",
    "even_chunk",
    "import_pynndescent",
    "is_whole",
    "kernel",
    "on_command_line",
    "real_number",
    "resolve_jobs",
    "resolve_seed",
    "subroutine",
    "warn",
    "whole_number",
    "worded",
]
