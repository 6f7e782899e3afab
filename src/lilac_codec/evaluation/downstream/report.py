"""The plot, the tables and the files."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lilac_codec.evaluation.report.documents import csv_text, png
from lilac_codec.evaluation.report.plots import COLOURS, DASHES, MARKERS, add_legend
from lilac_codec.evaluation.report.tables import Cell, Table, number
from lilac_codec.files.atomic import atomic_path

PLOT = "downstream.png"
FILES = (PLOT, "clips.csv", "tables.md", "results.json")
_TITLES = {
    "bits_per_second": "The model's bits a second",
    "change": "Change from the first pass, in bits a second",
    "same_as_first": "Tokens equal to the first pass",
}


def write_report(folder: Path, results: dict[str, Any], lines: list[dict[str, object]], *, overwrite: bool) -> None:
    texts = csv_text(list(lines[0]), lines), markdown(results), json.dumps(results, indent=1, allow_nan=False) + "\n"
    contents = [_plot(results), *(text.encode("utf-8", "backslashreplace") for text in texts)]
    for name, data in zip(FILES, contents, strict=True):
        with atomic_path(folder / name, overwrite=overwrite) as partial:
            partial.write_bytes(data)


def markdown(results: dict[str, Any]) -> str:
    header = ["Codec", *(f"Cycle {cycle}" for cycle in results["cycles"])]
    tables = []
    for name, title in _TITLES.items():
        skipped = int(name != "bits_per_second")  # cycle 0 is the first pass itself
        rows = [
            [Cell(row), *(_cell(at, name) for at in list(of["cycles"].values())[skipped:])]
            for row, of in results["codecs"].items()
        ]
        tables.append(Table(title, [header[0], *header[1 + skipped :]], rows).markdown(intervals=True))
    return "\n".join(tables)


def _cell(estimates: dict[str, Any], name: str) -> Cell:
    def text(value: float) -> str:
        if name == "change":
            return f"{value:+,.1f}" if value else "0"
        return number(value, name) if name == "same_as_first" else f"{value:,.0f}"

    ends = estimates["interval"][name] or ()
    return Cell(text(estimates["mean"][name]), " to ".join(map(text, ends)) if len(set(ends)) > 1 else "")


def _plot(results: dict[str, Any]) -> bytes:
    """A colour for each codec, and a line and marker for each channel."""
    rows, places = results["codecs"], np.arange(len(results["cycles"]))
    codecs, channels = (list(dict.fromkeys(row[key] for row in rows.values())) for key in ("codec", "via"))
    per_line = min(len(codecs), 4)
    figure = Figure(figsize=(11.4, 3.3 + 0.25 * -(-len(rows) // per_line)), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, len(_TITLES)), _TITLES.items(), strict=True):
        curves = []
        for index, row in enumerate(rows.values()):
            colour, channel = COLOURS[codecs.index(row["codec"]) % len(COLOURS)], channels.index(row["via"])
            beside = places + 0.3 * ((index + 0.5) / len(rows) - 0.5)  # so that no bar hides another
            curves += axes.plot(
                beside,
                [at["mean"][name] for at in row["cycles"].values()],
                color=colour,
                linestyle=DASHES[channel % len(DASHES)],
                marker=MARKERS[channel % len(MARKERS)],
                markerfacecolor="none",
            )
            ends = np.array([at["interval"][name] or [np.nan] * 2 for at in row["cycles"].values()])
            axes.vlines(beside, *ends.T, color=colour, alpha=0.6)
        axes.set_title(title, fontsize=11)
        axes.set_xticks(places, map(str, results["cycles"]))
        axes.set_xlabel("Round trips")
        if name == "same_as_first":
            axes.set_ylim(-0.03, 1.05)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    add_legend(figure, curves, rows, per_line)
    return png(figure)
