"""The bone marrow mass cytometry of Levine et al."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils import log
from ..io import read_fcs
from ._download import LEVINE_FILE, fetch

# In the order of the published codes, 1 to 14.
_POPULATIONS = [
    "Basophils",
    "CD16-_NK_cells",
    "CD16+_NK_cells",
    "CD34+CD38+CD123-_HSPCs",
    "CD34+CD38+CD123+_HSPCs",
    "CD34+CD38lo_HSCs",
    "CD4_T_cells",
    "CD8_T_cells",
    "Mature_B_cells",
    "Monocytes",
    "pDCs",
    "Plasma_B_cells",
    "Pre_B_cells",
    "Pro_B_cells",
]
_N_CHANNELS = 41
_MARKERS = slice(4, 36)
_LABEL, _INDIVIDUAL = 39, 40


def levine32(*, drop_duplicates: bool = False) -> AnnData:
    """Load the 32-marker mass cytometry of two healthy human bone marrows.

    The data and their manual gates are from Levine et al. 2015 (Cell 162:184), as prepared by Lukas Weber. They are
    downloaded once (44 MB), into ``scanpy.settings.datasetdir``.

    The scML paper uses all 265,627 rows of the file. Its 104,184 gated cells probably appear a second time among
    the unlabelled rows; such copies are detected and flagged.

    Parameters
    ----------
    drop_duplicates
        Leave the copies out.

    Returns
    -------
    Untransformed values of the 32 markers. :func:`scml_sc.pp.arcsinh` is the usual next step.

    ``obs["label"]``
        One of 14 populations, missing for cells outside the gates.
    ``obs["individual"]``
        The donor, ``"H1"`` or ``"H2"``.
    ``obs["is_duplicate"]``
        Whether the row repeats another of the same donor in every marker. A labelled row counts as the original.

    The file's other channels (time, cell length, DNA, viability, file and event number) are in `obs` too.

    Examples
    --------
    >>> import scml_sc
    >>> adata = scml_sc.datasets.levine32(drop_duplicates=True)  # doctest: +SKIP
    >>> scml_sc.pp.arcsinh(adata)  # doctest: +SKIP
    """
    path = fetch(LEVINE_FILE)
    events = read_fcs(path, raw=True)
    values = np.asarray(events.X)
    if events.n_vars != _N_CHANNELS:
        raise ValueError(f"{path} has {events.n_vars} channels, not {_N_CHANNELS}. Please report this to scml_sc.")

    channels = list(events.var["channel"])
    others = [*range(_MARKERS.start), *range(_MARKERS.stop, _LABEL)]
    obs = pd.DataFrame({channels[i]: values[:, i] for i in others}, index=events.obs_names)
    obs.insert(0, "label", _name_codes(values[:, _LABEL], _POPULATIONS))
    obs.insert(1, "individual", _name_codes(values[:, _INDIVIDUAL], ["H1", "H2"]))
    obs.insert(2, "is_duplicate", _find_copies(values[:, _MARKERS], obs))
    log.info(f"{obs['is_duplicate'].sum()} of {len(obs)} rows repeat another row; see `drop_duplicates`")

    keep = ~obs["is_duplicate"].to_numpy() if drop_duplicates else np.ones(len(obs), dtype=bool)
    var = events.var.iloc[_MARKERS].set_axis(channels[_MARKERS]).assign(marker=channels[_MARKERS])
    return AnnData(values[keep, _MARKERS], obs=obs[keep].copy(), var=var, uns=dict(events.uns))


def _name_codes(codes: np.ndarray, names: list[str]) -> pd.Categorical:
    """Name codes that count from 1. Any other value, such as NaN, is missing."""
    known = np.isin(codes, np.arange(1, len(names) + 1))
    return pd.Categorical.from_codes(np.where(known, codes, 0).astype(int) - 1, names)


def _find_copies(markers: np.ndarray, obs: pd.DataFrame) -> np.ndarray:
    rows = np.ascontiguousarray(np.column_stack([markers, obs["individual"].cat.codes.to_numpy()]))
    labelled_first = np.argsort(obs["label"].isna().to_numpy(), kind="stable")
    _, firsts = np.unique(rows[labelled_first].view(f"V{rows.strides[0]}").ravel(), return_index=True)
    is_copy = np.ones(len(rows), dtype=bool)
    is_copy[labelled_first[firsts]] = False
    return is_copy
