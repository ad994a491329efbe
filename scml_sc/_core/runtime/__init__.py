"""What every stage needs: threads, compiled kernels, progress reports, input checks and warnings."""

from .checks import (
    Matrix,
    Seed,
    as_matrix,
    as_seed,
    is_whole,
    real_number,
    resolve_jobs,
    resolve_seed,
    warn,
    whole_number,
)
from .context import STAGES, Context, Observer
from .kernels import kernel, subroutine
from .numba_cache import use_pynndescent
from .threads import Workers, available_cores, chunked, even_chunk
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
    "chunked",
    "even_chunk",
    "is_whole",
    "kernel",
    "on_command_line",
    "real_number",
    "resolve_jobs",
    "resolve_seed",
    "subroutine",
    "use_pynndescent",
    "warn",
    "whole_number",
    "worded",
]
