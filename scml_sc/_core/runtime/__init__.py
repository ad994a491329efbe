"""What every stage needs: threads, compiled kernels, progress reports, input checks and warnings."""

from .checks import (
    Matrix,
    Seed,
    as_matrix,
    as_seed,
    canonical_csr,
    check_choice,
    check_integer,
    check_real,
    finite_rows,
    is_integer_value,
    resolve_jobs,
    resolve_seed,
    warn,
)
from .kernels import Arrays, inline_kernel, kernel, use_pynndescent
from .threads import STAGES, Context, Observer, Workers, chunked, even_chunk
