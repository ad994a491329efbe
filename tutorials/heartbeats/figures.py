"""The figures: a stretch of signal with its waves, and the counterparts of the paper's Fig. 6c to e."""

from __future__ import annotations

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .beats import NO_WAVE, stretches
from .embeddings import METHODS, RAW
from .records import RATE, Recording, Wave
from .transform import FREQUENCIES, HOP, fsst

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_WAVE_COLORS = {Wave.P: "#009E73", Wave.QRS: "#E69F00", Wave.T: "#56B4E9"}
_METHOD_STYLES = dict(
    zip(METHODS, [("#009E73", "s"), ("#E69F00", "^"), ("#56B4E9", "D"), ("#0072B2", "o")], strict=True)
)
_NORMAL, _ABNORMAL = "#8FA3B3", "#D55E00"


def plot_waves(recording: Recording, waves: np.ndarray, beats: pd.DataFrame, *, seconds: float = 8) -> Figure:
    """Draw the signal around the first abnormal beat with its labelled waves and its marks, and its FSST below."""
    length = min(round(seconds * RATE), len(waves))
    centre = recording.marks[np.argmax(recording.symbols != "N")]
    start = int(np.clip(centre - length // 2, 0, len(waves) - length))
    shown = slice(start, start + length)
    figure, (above, below) = plt.subplots(2, figsize=(11, 4.6), sharex=True, height_ratios=(5, 3), layout="constrained")

    _draw_signal(above, recording.signal, waves, shown)
    for onset in beats["onset"][beats["onset"].between(shown.start, shown.stop)]:
        above.axvline(onset / RATE, color="0.3", linestyle=":", linewidth=0.9)
    for mark, symbol in zip(recording.marks, recording.symbols, strict=True):
        if shown.start <= mark < shown.stop:
            color = "0.2" if symbol == "N" else _ABNORMAL
            above.text(mark / RATE, 1.02, symbol, color=color, ha="center", transform=above.get_xaxis_transform())
    cut = Line2D([], [], color="0.3", linestyle=":", label="Cut between beats")
    figure.legend(handles=[*_wave_patches(), cut], loc="outside upper right", ncols=4, frameon=False)
    figure.suptitle(f"Record {recording.name}", x=0.06, ha="left")

    times = np.arange(shown.start, shown.stop, HOP) / RATE
    magnitudes = np.abs(fsst(recording.signal[shown])).T
    magnitudes = np.maximum(magnitudes, magnitudes.max() / 100)  # squeezing leaves many bins at 0
    mesh = below.pcolormesh(times, FREQUENCIES, magnitudes, cmap="bone_r", norm="log")
    figure.colorbar(mesh, ax=below, label="|FSST| (mV)", pad=0.01, aspect=12)
    below.set(xlabel="Time (s)", ylabel="Frequency (Hz)", ylim=(0, FREQUENCIES[-1]))
    return figure


def plot_features(recording: Recording, waves: np.ndarray, beats: pd.DataFrame) -> Figure:
    """Draw the eight features on the first beat that has all its waves, between its two neighbours (Fig. 6c)."""
    if len(beats) < 3:
        raise ValueError(f"Only {len(beats)} beats were found in record {recording.name}. Try another lead.")
    n_found = (beats != NO_WAVE).sum(axis=1).rolling(3, center=True).sum()
    before, beat, after = (beats.loc[n_found.idxmax() + offset] for offset in (-1, 0, 1))
    signal, margin = recording.signal, RATE // 5
    shown = slice(max(0, before["onset"] - margin), min(len(signal), after["S"] + margin))
    figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
    _draw_signal(ax, signal, waves, shown)

    level, low, high = signal[beat["onset"]], signal[shown].min(), signal[shown].max()
    ax.axhline(level, color="0.5", linewidth=0.6)
    peaks = [peak for peak in "PRST" if beat[peak] != NO_WAVE]
    for peak in peaks:
        time, height = beat[peak] / RATE, signal[beat[peak]]
        ax.plot([time, time], [level, height], color=_ABNORMAL, marker="o", markevery=[1], markersize=4)
        offset = (7, 5) if height >= level else (7, -12)
        ax.annotate(peak, (time, height), offset, textcoords="offset points", color=_ABNORMAL, weight="bold")

    step = 0.14 * (high - low)
    intervals = {"RR": (before["R"], beat["R"], high + 2 * step), "QQ": (beat["onset"], after["onset"], low - step)}
    if "P" in peaks:
        intervals["PR"] = (beat["P"], beat["R"], high + step)
    if "T" in peaks:
        intervals["RT"] = (beat["R"], beat["T"], high + step)
    for name, (first, last, height) in intervals.items():
        arrow = {"arrowstyle": "<|-|>", "color": "0.15", "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (first / RATE, height), (last / RATE, height), arrowprops=arrow)
        ax.text((first + last) / 2 / RATE, height + 0.12 * step, name, ha="center", va="bottom")
        ax.vlines([first / RATE, last / RATE], height, signal[[first, last]], "0.4", ":", linewidth=0.8)
    ax.set(xlabel="Time (s)", ylim=(low - 1.5 * step, high + 2.9 * step))
    figure.legend(handles=_wave_patches(), loc="outside upper right", ncols=3, frameon=False)
    figure.suptitle(f"Record {recording.name}", x=0.08, ha="left")
    return figure


def plot_accuracies(scores: pd.DataFrame) -> Figure:
    """Draw each score of `scores.score_table` against the dimension, with a column for each record (Fig. 6d)."""
    records = scores.index.unique("record")
    figure, axes = _grid(len(scores.columns), len(records), shared=True)
    for column, record in zip(axes.T, records, strict=True):
        own = scores.xs(record)
        column[0].set_title(f"Record {record}")
        column[-1].set(xlabel="Dimensions", xticks=own.drop(RAW, level="method").index.unique("dimension"))
        for ax, score in zip(column, scores.columns, strict=True):
            ax.axhline(own[score].xs(RAW).item(), color="0.2", linestyle="--", linewidth=1, label=RAW)
            for method, (color, marker) in _METHOD_STYLES.items():
                curve = own[score].xs(method).sort_index()
                ax.plot(curve, color=color, marker=marker, markersize=5, fillstyle="none", linewidth=1.2, label=method)
            ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            ax.spines[["top", "right"]].set_visible(False)
            ax.grid(axis="y", color="0.92")
    for ax, score in zip(axes[:, 0], scores.columns, strict=True):
        span = max(1 - scores[score].min(), 0.02)
        ax.set(ylabel=f"{score}\naccuracy", ylim=(1 - 1.07 * span, 1 + 0.07 * span))
    figure.align_ylabels()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def plot_embeddings(
    embeddings: Mapping[str, Mapping[tuple[str, int], np.ndarray]], features: Mapping[str, pd.DataFrame]
) -> Figure:
    """Draw the 2-D embeddings, with a column for each record and the abnormal beats on top (Fig. 6e)."""
    figure, axes = _grid(len(METHODS), len(embeddings), shared=False)
    for column, (record, own) in zip(axes.T, embeddings.items(), strict=True):
        abnormal = features[record]["abnormal"].to_numpy()
        column[0].set_title(f"Record {record}")
        for ax, method in zip(column, METHODS, strict=True):
            for chosen, color, label in ((~abnormal, _NORMAL, "Normal beat"), (abnormal, _ABNORMAL, "Abnormal beat")):
                ax.scatter(*own[method, 2][chosen].T, s=3, color=color, linewidths=0, label=label)
            ax.set(xticks=[], yticks=[])
            ax.set_aspect("equal", adjustable="datalim")
            ax.spines[:].set_color("0.8")
    for ax, method in zip(axes[:, 0], METHODS, strict=True):
        ax.set_ylabel(method, fontsize="large")
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False, markerscale=4)
    return figure


def _grid(n_rows: int, n_columns: int, *, shared: bool) -> tuple[Figure, np.ndarray]:
    size = (max(2.1 * n_columns + 0.5, 7.5), 2 * n_rows + 0.6)  # wide enough for the legend
    sharing: dict = {"sharex": True, "sharey": "row"} if shared else {}
    return plt.subplots(n_rows, n_columns, figsize=size, squeeze=False, layout="constrained", **sharing)


def _draw_signal(ax: Axes, signal: np.ndarray, waves: np.ndarray, shown: slice) -> None:
    ax.plot(np.arange(shown.start, shown.stop) / RATE, signal[shown], color="black", linewidth=1)
    for wave, color in _WAVE_COLORS.items():
        for start, stop in shown.start + stretches(waves[shown], wave):
            ax.axvspan(start / RATE, stop / RATE, color=color, alpha=0.3, linewidth=0)
    ax.set(xlim=(shown.start / RATE, shown.stop / RATE), ylabel="Voltage (mV)")
    ax.spines[["top", "right"]].set_visible(False)


def _wave_patches() -> list[Patch]:
    return [Patch(facecolor=color, alpha=0.3, label=wave.name) for wave, color in _WAVE_COLORS.items()]
