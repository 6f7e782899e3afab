"""Drift plots and spectrograms, as PNG files."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import soundfile
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D

from lilac_codec.evaluation.metrics import AGREEMENTS
from lilac_codec.evaluation.report.documents import png
from lilac_codec.evaluation.report.tables import heading, quality_metrics
from lilac_codec.evaluation.signals import resample
from lilac_codec.evaluation.spectra import magnitudes
from lilac_codec.layout import SAMPLE_RATE

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = "osD^vPX*<>"
DASHES = ("-", "--", ":")
_COLUMNS = 3
_TITLES = {name: f"Tokens equal to the {name.rpartition('_')[2]} encoding" for name in AGREEMENTS}
_WINDOW = 512
_DECIBELS = (-100, -20)  # one scale for all pictures, so that they can be compared


def drift_plots(results: dict[str, Any]) -> dict[str, bytes]:
    """By file name: the headline, and then every other metric."""
    rows = results["codecs"].values()
    names = [name for name in quality_metrics(results) if any(row["mean"][name] is not None for row in rows)]
    plots = {"drift.png": _plot(results, ["same_as_first", *names[:2]])}
    return plots | {"drift-more.png": _plot(results, ["same_as_previous", *names[2:]])}


def _plot(results: dict[str, Any], names: list[str]) -> bytes:
    columns, lines = min(len(names), _COLUMNS), -(-len(names) // _COLUMNS)
    per_line = 1 + columns
    legend_lines = -(-len(results["codecs"]) // per_line)
    figure = Figure(figsize=(0.6 + 3.6 * columns, 3.1 * lines + 0.25 * legend_lines), layout="constrained")
    for place, name in enumerate(names, 1):
        curves = _panel(figure.add_subplot(lines, columns, place), results, name)
    add_legend(figure, curves, results["codecs"], per_line)
    return png(figure)


def add_legend(figure: Figure, curves: list[Line2D], rows: Iterable[str], per_line: int) -> None:
    legend = figure.legend(curves, ["-"] * len(curves), loc="outside lower center", ncols=per_line, frameon=False)
    for label, row in zip(legend.get_texts(), rows, strict=True):
        label.set(text=row, parse_math=False)  # set late, since a legend drops names that start with "_"


def _panel(axes: Axes, results: dict[str, Any], name: str) -> list[Line2D]:
    cycles, curves = results["cycles"], []
    for index, row in enumerate(results["codecs"].values()):
        colour = COLOURS[index % len(COLOURS)]
        steps, means = cycles, [at["mean"][name] for at in row["cycles"].values()]
        if row["agreement"].get(name):
            steps, means = list(range(1, cycles[-1] + 1)), row["agreement"][name]
        curves += axes.plot(
            steps,
            np.array(means, float),
            color=colour,
            linestyle=DASHES[index // len(COLOURS) % len(DASHES)],
            marker=MARKERS[index % len(MARKERS)],
            markevery=[steps.index(cycle) for cycle in cycles],
            markerfacecolor="none",  # lines that coincide stay visible
        )
        low, high = np.array([at["interval"][name] or [np.nan] * 2 for at in row["cycles"].values()]).T
        axes.fill_between(cycles, low, high, color=colour, alpha=0.13, linewidth=0)
    axes.set(xscale="log", xlabel="Cycle")
    axes.set_title(_TITLES.get(name) or heading(name), fontsize=11)
    axes.set_xticks(cycles, map(str, cycles))
    axes.minorticks_off()
    if name in AGREEMENTS:
        axes.set_ylim(-0.03, 1.05)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return curves


def spectrogram(wav: bytes) -> bytes:
    """0 to 12 kHz upwards, and time across."""
    audio, rate = soundfile.read(io.BytesIO(wav), dtype="float32")
    spectrum = magnitudes(torch.from_numpy(resample(audio, rate, SAMPLE_RATE)), _WINDOW, "constant").numpy()
    levels = 20 * np.log10(spectrum * 4 / _WINDOW + 1e-9)  # a full-scale sine is 0 dB
    file = io.BytesIO()
    imsave(file, levels, *_DECIBELS, cmap="magma", origin="lower", format="png")
    return file.getvalue()
