"""Reading FCS files into one AnnData, with the record of their keywords in ``uns["fcs"]``."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._assay import is_marker
from ..._core.runtime import check_integer, warn
from ..._select import has_fcs_keywords, has_isotope, quote_names, unique_names
from ..._utils import FCS_SUFFIXES, log, public_function, record_sources
from .layout import Channel, Layout, is_standard
from .spillover import SpilloverPlan, load_matrix, plan_compensation, reconcile_plans, replace_matrix

_MAX_DIFFERENCES_SHOWN = 10


@public_function
def read_fcs(
    path_or_paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    raw: bool = False,
    compensate: bool | Literal["auto"] | str | os.PathLike[str] | pd.DataFrame | None = None,
    dataset: int | None = None,
    join: Literal["exact", "inner"] = "exact",
    check_markers: bool = True,
) -> AnnData:
    """Read flow or mass cytometry events from FCS files.

    Values are scaled as the FCS standard says: log-amplified channels are made linear, linear ones are divided by
    their gain, and time is multiplied by its step. Nothing is clipped or transformed;
    :func:`scml_sc.pp.arcsinh` is the usual next step.

    Parameters
    ----------
    path_or_paths
        A file, a folder (its FCS files, by name), or a list of either.
    raw
        Whether to return the stored values, without scaling. Default: False.
    compensate
        Whether to compensate each file with its own spillover matrix (``$SPILLOVER``, ``SPILL`` or ``$COMP``).
        ``"auto"`` compensates those that need it, as :func:`scml_sc.io.read` does. Your own spillover matrix, as a
        CSV file or a DataFrame, replaces those of all files. It has a row for each dye, and a column for each detector
        under its name, as FlowJo exports it. Default: no, with a warning if a file needs it.
    dataset
        The data set to read from a file that holds several, counted from 0. Default: the first, with a warning.
    join
        ``"exact"`` needs the same channels in every file, and ``"inner"`` keeps the shared ones. Default: "exact".
    check_markers
        Whether to refuse files that give one channel different marker names, or use the first name. Default: True.

    Returns
    -------
    Events by channels, in float32 unless the stored values need float64.

    ``obs["sample"]``
        The file's name without its suffix.
    ``var["channel"]``, ``var["marker"]``
        ``$PnN``, and ``$PnS`` or else ``$PnN``. `var_names` are the markers, with the channel added to repeated ones.
    ``var["is_marker"]``
        False for time, scatter, DNA, bead, viability and similar channels, which are then not embedded.
    ``var["log_amplified"]``
        Whether a file stored the channel on a logarithmic scale.
    ``uns["fcs"]``
        ``"technology"`` (``"mass"`` or ``"flow"``), ``"raw"``, ``"compensated"``, ``"samples"``, what was done
        about each one's ``"spillover"``, ``"keywords"`` (their ``"names"``, and their ``"values"`` with one column for
        each sample) and the keywords' ``"spellings"``. A matrix that you gave is in ``"own_matrix"``.

    Examples
    --------
    >>> import pathlib, tempfile, flowio, scml_sc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with pathlib.Path(folder, "donor1.fcs").open("wb") as file:
    ...         _ = flowio.create_fcs(file, [0, 7.5, 1, 90], ["Time", "Er170Di"], ["Time", "CD3"])
    ...     adata = scml_sc.io.read_fcs(folder)
    >>> adata.var[["channel", "is_marker"]]
          channel  is_marker
    Time     Time      False
    CD3   Er170Di       True
    """
    own_matrix = load_matrix(compensate)
    mode: Any = compensate if own_matrix is None else True
    if raw and mode:
        raise ValueError("Compensation needs scaled values: pass `raw=True` or `compensate=True`, not both.")
    if not isinstance(dataset, bool | None):
        check_integer("dataset", dataset, 0)
    if mode != "auto" and (raw or mode is not None):
        mode = bool(mode)
    paths = _list_files(path_or_paths)
    started = log.info(f"reading {len(paths)} FCS file(s)")
    layouts, plans = [], []
    for path in paths:
        try:
            layouts.append(Layout(path, dataset))
            if own_matrix is not None:
                replace_matrix(layouts[-1], own_matrix)
            plans.append(plan_compensation(layouts[-1], mode))
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {error}") from error
    reconcile_plans(layouts, plans, mode)
    samples = _sample_names(paths)
    columns = _align_channels(layouts, samples, join)
    aligned = [[layout.channels[i] for i in chosen] for layout, chosen in zip(layouts, columns, strict=True)]
    var = _make_var(aligned, samples, check_markers=check_markers)

    counts = [layout.n_events for layout in layouts]
    is_float32 = all(channel.fits_float32 for layout in layouts for channel in layout.channels)
    X = np.empty((sum(counts), len(var)), np.float32 if is_float32 else np.float64)
    parts = np.split(X, np.cumsum(counts)[:-1])
    for layout, chosen, part, plan in zip(layouts, columns, parts, plans, strict=True):
        layout.read_events(chosen, part, raw=raw, matrix=plan.matrix)

    sample = pd.Categorical.from_codes(np.repeat(np.arange(len(samples)), counts), samples)
    obs = pd.DataFrame({"sample": sample}, index=pd.RangeIndex(len(X)).astype(str))
    states = [plan.state for plan in plans]
    spellings = {name: spelling for layout in layouts[::-1] for name, spelling in layout.spellings.items()}
    record = {
        "tool": "scml_sc.io.read_fcs",
        "technology": "mass" if any(map(_is_mass_cytometry, layouts)) else "flow",
        "raw": bool(raw),
        "compensated": "applied" in states or "already" in states,
    } | _sample_entries(samples, [layout.keywords for layout in layouts], spellings, states)
    if own_matrix is not None:
        record["own_matrix"] = {"channels": own_matrix.columns.to_numpy(object), "values": own_matrix.to_numpy()}
        log.notify(f"Compensated {len(own_matrix)} channels with the given spillover matrix.")
    adata = AnnData(X, obs=obs, var=var, uns={"fcs": record})
    record_sources(adata, paths)
    _report(layouts, plans, is_auto=mode == "auto", raw=raw)
    log.finished(started)
    return adata


def _report(layouts: list[Layout], plans: list[SpilloverPlan], *, is_auto: bool, raw: bool) -> None:
    """Say what ``compensate="auto"`` has done, and give one warning for all files."""
    by_state, by_note = defaultdict(list), defaultdict(list)
    has_compensated = is_auto and any(plan.state == "applied" for plan in plans)
    for layout, plan in zip(layouts, plans, strict=True):
        by_state[plan.state].append(layout.path.name)
        if has_compensated and plan.state == "none":
            layout.notes.append("there is no spillover matrix, unlike in the other files, so nothing was compensated")
        for note in filter(None, [*layout.notes, plan.note, *([] if raw else layout.scaling_notes())]):
            by_note[note].append(layout.path.name)
    if has_compensated:
        log.notify(f"Compensated {quote_names(by_state['applied'], 5)} for spillover. `compensate=False` skips that.")
    if is_auto and by_state["already"]:
        log.notify(f"The events of {quote_names(by_state['already'], 5)} are compensated already.")
    if by_note:
        warn(" ".join(f"In {quote_names(names)}, {note}." for note, names in by_note.items()))


def is_fcs(path: Path) -> bool:
    """Return True if a file has the suffix or the first bytes of FCS. Old instruments put the well in the suffix."""
    if path.suffix.lower() in FCS_SUFFIXES:
        return True
    with path.open("rb") as file:
        return re.match(rb"FCS\d\.\d ", file.read(7)) is not None


def fcs_files_in(folder: Path) -> list[Path]:
    """Return a folder's .fcs and .lmd files or, if it has none, its other FCS files. So backups are not read too."""
    # macOS leaves a hidden "._name.fcs" beside each file on a memory stick.
    files = [each for each in sorted(folder.iterdir()) if each.is_file() and not each.name.startswith(".")]
    by_suffix = [each for each in files if each.suffix.lower() in FCS_SUFFIXES]
    return by_suffix or [each for each in files if os.access(each, os.R_OK) and is_fcs(each)]


def _list_files(source: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> list[Path]:
    files = []
    for entry in [source] if isinstance(source, str | os.PathLike) else source:
        path = Path(entry).expanduser()
        if path.is_dir():
            if not (found := fcs_files_in(path)):
                raise FileNotFoundError(f"No FCS file directly in {path}. Pass the folder that holds them.")
            files += found
        elif path.exists():
            files.append(path)
        else:
            raise FileNotFoundError(f"No file or folder {path}. Pass an FCS file, a folder of them, or a list.")
    if not files:
        raise ValueError("The list of FCS files is empty. Pass at least one file or folder.")
    if repeated := [path for path, n in Counter(path.resolve() for path in files).items() if n > 1]:
        raise ValueError(f"These files were given more than once: {quote_names(repeated)}. List each of them once.")
    return files


def _sample_names(paths: list[Path]) -> list[str]:
    stems = [path.stem for path in paths]
    # FCS 2.0 instruments number their files in the suffix: "tube.001", "tube.002".
    in_one_folder = len({path.absolute().parent for path in paths}) == 1
    names = unique_names(stems, [path.suffix[1:] if in_one_folder else path.absolute().parent.name for path in paths])
    return [name.encode(errors="backslashreplace").decode() for name in names]  # only valid text can be saved


def _align_channels(layouts: list[Layout], samples: list[str], join: str) -> list[list[int]]:
    """Return, for each file, the positions of the shared channels in the first file's order."""
    named = (unique_names([channel.name for channel in layout.channels]) for layout in layouts)
    panels = [{name: position for position, name in enumerate(names)} for names in named]
    shared = [name for name in panels[0] if all(name in panel for panel in panels)]
    differences = []
    for sample, panel in zip(samples, panels, strict=True):
        lacks, adds = [name for name in panels[0] if name not in panel], [n for n in panel if n not in panels[0]]
        parts = [f"{verb} {quote_names(names)}" for verb, names in (("lacks", lacks), ("adds", adds)) if names]
        if parts:
            differences.append(f"{sample!r} {'; it '.join(parts)}")
    own = (channel for layout in layouts for channel in layout.channels if channel.name not in shared)
    differ_in_results = all(channel.declared == "classification" for channel in own)
    if not shared or (differences and join == "exact" and not differ_in_results):
        listed = "; ".join(differences[:_MAX_DIFFERENCES_SHOWN])
        remedy = f"Pass `join='inner'` to keep the {len(shared)} shared ones." if shared else "Read each by itself."
        raise ValueError(f"The channels differ from those of {samples[0]!r}: {listed}. {remedy}")
    if differences:
        dropped = dict.fromkeys(name for panel in panels for name in panel if name not in shared)
        warn(f"Keeping the {len(shared)} channels that all files share, and leaving out {quote_names(dropped, 100)}.")
    return [[panel[name] for name in shared] for panel in panels]


def _make_var(aligned: list[list[Channel]], samples: list[str], *, check_markers: bool) -> pd.DataFrame:
    channels, markers, conflicts = [channel.name for channel in aligned[0]], [], []
    for name, *versions in zip(channels, *aligned, strict=True):
        # A control that leaves the channel unnamed does not contradict the stained samples.
        first_sample: dict[str, str] = {}
        for sample, version in zip(samples, versions, strict=True):
            if version.marker not in ("", name):
                first_sample.setdefault(version.marker, sample)
        if len(first_sample) > 1:
            conflicts.append(f"{name!r} is " + ", ".join(f"{m!r} in {s!r}" for m, s in first_sample.items()))
        markers.append(next(iter(first_sample), name))
    if conflicts and check_markers:
        raise ValueError(
            f"The markers of {len(conflicts)} channel(s) differ: {'; '.join(conflicts[:_MAX_DIFFERENCES_SHOWN])}. "
            "Pass `check_markers=False` if only the spelling differs."
        )
    is_log = [any(each.is_log_amplified for each in versions) for versions in zip(*aligned, strict=True)]
    flags = is_marker(markers, channels, [channel.declared for channel in aligned[0]], is_log)
    var = {"channel": channels, "marker": markers, "is_marker": flags, "log_amplified": is_log}
    return pd.DataFrame(var, index=unique_names(markers, channels))


def _is_mass_cytometry(layout: Layout) -> bool:
    if re.search("cytof|helios|dvs|fluidigm|hyperion", layout.keywords.get("cyt", ""), re.IGNORECASE):
        return True
    # Files rewritten by analysis software often lose $CYT.
    tagged = sum(has_isotope(f"{channel.name} {channel.marker}") for channel in layout.channels)
    lengths = any(re.fullmatch("(event|cell).?length", channel.name, re.IGNORECASE) for channel in layout.channels)
    return lengths or 2 * tagged >= len(layout.channels)


def _sample_entries(
    samples: list[str], files: Sequence[Mapping[str, str]], spellings: Mapping[str, str], states: Sequence[str]
) -> dict[str, Any]:
    """Return the entries of ``uns["fcs"]`` that describe each sample's file and the state of its spillover."""
    # Keywords are stored as arrays. As keys they could hold "/", and each would be a file in a .zarr store.
    names = sorted(spellings)
    values = np.array([[keywords.get(name, "") for keywords in files] for name in names], dtype=object)
    return {
        "samples": np.array(samples, dtype=object),
        "keywords": {"names": np.array(names, dtype=object), "values": values},
        "spellings": np.array([spellings[name] for name in names], dtype=object),
        "spillover": np.array(states, dtype=object),
    }


def spillover_states(record: Mapping[str, Any]) -> list[str]:
    """Return what was done about the spillover of each file. Older records say it only for all files together."""
    states = record.get("spillover", "applied" if record.get("compensated") else "none")
    return np.resize(states, np.size(record.get("samples", states))).tolist()


def join_fcs_records(records: Sequence[Mapping[str, Any]], samples: list[str]) -> dict[str, Any] | None:
    """Return one record for joined samples, or None unless each has one. A single file gets its sample's name."""
    if not all(map(has_fcs_keywords, records)):
        return None
    files, spellings, names = list[dict[str, str]](), dict[str, str](), list[str]()
    for record, sample in zip(records, samples, strict=True):
        table = record["keywords"]
        files += [dict(zip(table["names"], values, strict=True)) for values in table["values"].T]
        spellings |= dict(zip(table["names"], keyword_spellings(record), strict=True))
        names += [sample] if len(record["samples"]) == 1 else list(record["samples"])
    states = [state for record in records for state in spillover_states(record)]
    is_compensated = any(record.get("compensated") for record in records)
    return {**records[0], **_sample_entries(names, files, spellings, states), "compensated": is_compensated}


def keyword_spellings(record: Mapping[str, Any]) -> Sequence[str]:
    """Return the keywords as the files spelt them. Older records have only their names."""
    names = record["keywords"]["names"]
    return record.get("spellings", [(f"${name}" if is_standard(name) else name).upper() for name in names])
