"""The report of a listening test: a folder that opens offline."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lilac_codec.errors import OutputError
from lilac_codec.evaluation.report import PAGE
from lilac_codec.evaluation.report.documents import csv_text, png, render
from lilac_codec.evaluation.report.tables import Cell, Table
from lilac_codec.files.atomic import atomic_path, refuse_existing
from lilac_codec.listening.design import CONTROLS, LOW_ANCHOR, MID_ANCHOR, REFERENCE
from lilac_codec.listening.ratings import COLUMNS, Ratings
from lilac_codec.listening.screening import has_catch_trials
from lilac_codec.listening.statistics import DRAWS, REFITS

_TABLES = ("ratings.csv", "listeners.csv", "means.csv", "contrasts.csv")
_FILES = (PAGE, "results.json", *_TABLES, "means.png", "contrasts.png")
_LABELS = {REFERENCE: "hidden reference", LOW_ANCHOR: "3.5 kHz anchor", MID_ANCHOR: "7 kHz anchor"}
_LISTENER_COLUMNS = ["listener", "name", "code", "left_out", "detail", "missed_reference", "bias", "deviation"]
_BOUNDS = ["low", "high", "bootstrap_low", "bootstrap_high"]
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#666666"


def refuse_to_replace(folder: Path, source: Path, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise OutputError(f"{folder}: is a file; give --out a folder")
    for path in (folder / name for name in _FILES):
        if path.exists() and path.samefile(source):
            raise OutputError(f"{path}: the report would replace the ratings that it reads; choose another --out")
        if not force:
            refuse_existing(path)


def write_report(folder: Path, ratings: Ratings, results: dict[str, Any], force: bool) -> None:
    reasons = {listener: facts["left_out"] for listener, facts in results["listeners"].items()}
    table = ratings.table.assign(left_out=ratings.table["listener"].map(reasons)).astype(object).fillna("")
    people = [{"listener": listener, **facts} for listener, facts in results["listeners"].items()]
    page = render(
        Path(__file__).with_name("report.html"),
        results=results,
        tables=estimates(results),
        listeners=_listeners(results),
        comments=_comments(table),
        has_catches=has_catch_trials(ratings),
        refits=REFITS,
        draws=DRAWS,
    )
    texts = {
        PAGE: page,
        "results.json": json.dumps(results, indent=1, ensure_ascii=False, allow_nan=False) + "\n",
        "ratings.csv": csv_text([*COLUMNS, "left_out"], table.to_dict("records")),
        "listeners.csv": csv_text(_LISTENER_COLUMNS, people),
    }
    plots = {}
    if means := [{"condition": name, **row} for name, row in results["conditions"].items()]:
        texts["means.csv"], plots["means.png"] = _csv(means, "condition", "mean"), _plot_means(results["conditions"])
    if contrasts := results["contrasts"]:
        columns = ["first", "second", "difference", "standard_error", "p", "p_holm"]
        texts["contrasts.csv"] = _csv(contrasts, *columns, *(["group"] if len(results["groups"]) > 1 else []))
        plots["contrasts.png"] = _plot_contrasts(contrasts, _pairs(results))
    contents = plots | {name: text.encode() for name, text in texts.items()}
    for name, data in contents.items():
        with atomic_path(folder / name, sync=False, overwrite=force) as partial:
            partial.write_bytes(data)
    for name in set(_FILES).difference(contents) if force else ():
        (folder / name).unlink(missing_ok=True)


def estimates(results: dict[str, Any]) -> list[Table]:
    """The means and the contrasts, as far as there are any."""
    intervals = ["95% interval", "Bootstrap"]
    means = [[_label(name), f"{row['mean']:.1f}", *_spans(row)] for name, row in results["conditions"].items()]
    contrasts = [
        [pair, f"{row['difference']:+.1f}", *_spans(row), _chance(row["p_holm"])]
        for pair, row in zip(_pairs(results), results["contrasts"], strict=True)
    ]
    tables = [
        _table("Marginal means", ["Condition", "Mean", *intervals], means),
        _table("Contrasts", ["Contrast", "Difference", *intervals, "p (Holm)"], contrasts),
    ]
    return [table for table in tables if table.rows]


def outcome(facts: dict[str, Any]) -> str:
    """Of one listener's screening."""
    return "; ".join(filter(None, [facts["left_out"] or "kept", facts["detail"]]))


def _listeners(results: dict[str, Any]) -> Table:
    rows = []
    for listener, facts in results["listeners"].items():
        distances = [f"{facts['bias']:+.1f}", f"{facts['deviation']:.1f}"] if "bias" in facts else ["–", "–"]
        rows.append([listener, facts["name"], facts["code"] or "–", outcome(facts), *distances])
    return _table("Screening", ["Listener", "Name", "Completion code", "Outcome", "Bias", "Deviation"], rows)


def _comments(table: pd.DataFrame) -> list[dict[str, str]]:
    """Our page takes a comment on a trial, whose rows are in the listener's order. webMUSHRA's are on single sounds."""
    comments = []
    for (listener, item, text), rows in table[table["comment"] != ""].groupby(
        ["listener", "item", "comment"], sort=False
    ):
        names = [_label(name) for name in rows["condition"]]
        if rows["position"].iloc[0] != "":
            names = [f"{number} = {name}" for number, name in enumerate(names, 1)]
        comments.append({"listener": listener, "item": item, "sounds": ", ".join(names), "text": text})
    return comments


def _table(title: str, header: list[str], rows: list[list[str]]) -> Table:
    return Table(title, header, [list(map(Cell, row)) for row in rows])


def _label(condition: str) -> str:
    name, bracket, group = condition.partition(" (group ")
    return _LABELS.get(name, name) + bracket + group


def _pairs(results: dict[str, Any]) -> list[str]:
    label = " (group {group})" if len(results["groups"]) > 1 else ""
    return [
        f"{_label(row['first'])} minus {_label(row['second'])}{label.format(**row)}" for row in results["contrasts"]
    ]


def _chance(p: float) -> str:
    return f"{p:.3f}" if p >= 0.001 else "under 0.001"


def _spans(row: dict[str, Any]) -> list[str]:
    return ["{:.1f} to {:.1f}".format(*row[key]) for key in ("interval", "bootstrap_interval")]


def _csv(rows: list[dict[str, Any]], *columns: str) -> str:
    lines = [[*(row[name] for name in columns), *row["interval"], *row["bootstrap_interval"]] for row in rows]
    return csv_text([*columns, *_BOUNDS], (dict(zip([*columns, *_BOUNDS], line, strict=True)) for line in lines))


def _plot_means(conditions: dict[str, Any]) -> bytes:
    figure, axes = _rows([_label(name) for name in conditions])
    for place, (name, row) in enumerate(conditions.items()):
        colour, each = _GREY if name.partition(" (group ")[0] in CONTROLS else _BLUE, row["by_listener"]
        axes.plot(each, place + np.linspace(-0.25, 0.25, len(each)), ".", color=colour, alpha=0.25, markeredgewidth=0)
        axes.plot(row["interval"], [place] * 2, color=colour, linewidth=2.5)
        axes.plot(row["mean"], place, "o", color=colour, markerfacecolor="white", markeredgewidth=2)
    axes.set(xlim=(-2, 102), xlabel="Score: the mean, its 95% interval, and each listener")
    return png(figure)


def _plot_contrasts(contrasts: list[dict[str, Any]], labels: list[str]) -> bytes:
    figure, axes = _rows(labels)
    places = np.arange(len(contrasts))
    for key, label, colour, shift in (
        ("interval", "model", _BLUE, -0.1),
        ("bootstrap_interval", "bootstrap", _ORANGE, 0.1),
    ):
        low, high = np.transpose([row[key] for row in contrasts])
        axes.hlines(places + shift, low, high, colour, linewidth=2.5, label=label)
        axes.plot([row["difference"] for row in contrasts], places + shift, "o", color=colour, markersize=5)
    axes.axvline(0, color=_GREY, linewidth=1)
    axes.set(xlabel="Difference, with 95% intervals")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return png(figure)


def _rows(labels: Sequence[str]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 1.1 + 0.4 * len(labels)), layout="constrained")
    axes = figure.add_subplot()
    axes.set_yticks(range(len(labels)), [f"{label:.50}" for label in labels], parse_math=False)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
