"""What the functions that write to an AnnData do alike: threads, copies, and the guards for a backed one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import scanpy as sc

from .._core.runtime import resolve_jobs

if TYPE_CHECKING:
    from anndata import AnnData


def resolve_n_jobs(n_jobs: int | None) -> int:
    """Check `n_jobs`, and put scanpy's setting in place of None."""
    return resolve_jobs(sc.settings.n_jobs if n_jobs is None else n_jobs)


def check_not_backed(adata: AnnData, *, copy: bool) -> None:
    """Refuse what anndata would refuse only after the work is done."""
    if adata.isbacked and (copy or adata.is_view):
        raise ValueError(
            "A backed AnnData can be neither copied nor changed through a view. Use it whole and in place, "
            "or load it first with `adata = adata.to_memory()`."
        )


def check_not_backed_view(adata: AnnData, *, copy: bool) -> None:
    """Refuse to write to a view of a file, which anndata would refuse only after the work is done."""
    if adata.isbacked and adata.is_view and not copy:
        raise ValueError(
            "A backed AnnData cannot be changed through a view. Pass `copy=True`, "
            "or load it first with `adata = adata.to_memory()`."
        )


def copy_in_memory(adata: AnnData) -> AnnData:
    """Copy an AnnData, which a backed one allows only by loading it."""
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
