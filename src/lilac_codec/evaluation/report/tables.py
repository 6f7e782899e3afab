"""The tables and notes of a result, for the page and as Markdown."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from lilac_codec.evaluation.codecs import ORIGINAL
from lilac_codec.evaluation.metrics import AGREEMENTS, FIRST_CYCLE_ONLY, METRICS

_ARROWS = {"higher": " ↑", "lower": " ↓", "": ""}
_MISSING = "–"


@dataclass(frozen=True)
class Cell:
    text: str
    interval: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[Cell]]

    def markdown(self, *, intervals: bool = False) -> str:
        """With its columns lined up, so that it also reads in a terminal."""
        lines = [self.header] + [
            [f"{cell.text} ({cell.interval})" if intervals and cell.interval else cell.text for cell in row]
            for row in self.rows
        ]
        lines = [[re.sub(r"([\\`*|<>\[\]&$]|\b_|_\b)", r"\\\1", " ".join(text.split())) for text in x] for x in lines]
        first, *widths = (max(3, *map(len, column)) for column in zip(*lines, strict=True))
        lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
        padded = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in lines)
        return f"{self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in padded)


def heading(name: str) -> str:
    return METRICS[name].title + _ARROWS[METRICS[name].better]


def quality_metrics(results: dict[str, Any]) -> list[str]:
    return [name for name in results["metrics"] if name not in (*AGREEMENTS, *FIRST_CYCLE_ONLY)]


def tables(results: dict[str, Any]) -> list[Table]:
    codecs, quality, last = results["codecs"], quality_metrics(results), results["cycles"][-1]
    original = {ORIGINAL: results["original"]} if results["original"]["mean"] else {}
    built = []
    if results["experiment"] == "drift":
        for name, which in zip(AGREEMENTS, ("first", "previous"), strict=True):
            header = ["Codec", *(f"Cycle {cycle}" for cycle in results["cycles"])]
            rows = [[Cell(row), *(_cell(at, name) for at in codec["cycles"].values())] for row, codec in codecs.items()]
            built.append(Table(f"Tokens equal to the {which} encoding", header, rows))
    built.append(_table("Quality after one pass", original | codecs, ["bitrate", *quality]))
    if last > 1 and quality:
        ends = {row: codec["cycles"][str(last)] for row, codec in codecs.items()}
        built.append(_table(f"Quality after {last} passes", ends, quality))
    if "seeds" in results:
        built.append(_seeds(results["seeds"], quality))
    if "comparisons" in results:
        built.append(_comparisons(results["comparisons"], quality, last))
    return [*built, _table("Tokens and speed", codecs, ["token_entropy", "encode_speed", "decode_speed"])]


def _seeds(groups: dict[str, Any], names: list[str]) -> Table:
    def cell(group: dict[str, Any], name: str) -> Cell:
        if name not in group["mean"]:
            return Cell(_MISSING)
        return Cell(f"{number(group['mean'][name], name)} ± {group['deviation'][name]:.{METRICS[name].decimals + 1}f}")

    rows = [[Cell(f"{row} ({len(of['rows'])} runs)"), *(cell(of, x) for x in names)] for row, of in groups.items()]
    return Table("Mean and standard deviation over runs", ["Codec", *map(heading, names)], rows)


def _comparisons(comparisons: dict[str, Any], names: list[str], cycle: int) -> Table:
    def cell(test: dict[str, Any] | None, name: str) -> Cell:
        if not test:
            return Cell(_MISSING)
        values = [test["difference"], *(test["interval"] or ())]
        difference, *ends = (f"{value:+.{METRICS[name].decimals}f}" for value in values)
        return Cell(f"{difference}, p = {test['p_holm']:.2g}", " to ".join(ends))

    rows = [[Cell(row), *(cell(of.get(name), name) for name in names)] for row, of in comparisons["against"].items()]
    passes = "one pass" if cycle == 1 else f"{cycle} passes"
    title = f"Differences after {passes}, paired by {comparisons['unit']}, with Holm's correction in each column"
    return Table(title, [f"{comparisons['codec']} minus", *map(heading, names)], rows)


def _table(title: str, rows: dict[str, Any], names: list[str]) -> Table:
    cells = [[Cell(row), *(_cell(estimates, name) for name in names)] for row, estimates in rows.items()]
    return Table(title, ["Codec", *map(heading, names)], cells)


def _cell(estimates: dict[str, Any], name: str) -> Cell:
    mean = estimates["mean"].get(name)
    if mean is None:
        return Cell(_MISSING)
    text = number(mean, name) + (" †" if name in estimates["left_out"] else "")
    return Cell(text, " to ".join(number(end, name) for end in estimates["interval"][name] or ()))


def number(value: float, name: str) -> str:
    decimals = METRICS[name].decimals
    if name in AGREEMENTS and value < 1:
        value = min(value, 1 - 10**-decimals)  # 1.000 must mean that no token changed
    return f"{value:,.{2 if name.endswith('_speed') and value < 10 else decimals}f}"


def notes(results: dict[str, Any]) -> list[str]:
    """Whatever is missing from the tables, and why."""
    return [f"{name} cannot run: {reason}" for name, reason in results["unavailable"].items()] + gaps(results)


def gaps(results: dict[str, Any]) -> list[str]:
    """The clips that some figure leaves out, or has only a part of."""
    said = [f"{clip} was skipped: {reason}" for clip, reason in results["unreadable"].items()] + results["warnings"]
    rows_by_gap: dict[str, list[str]] = {}
    for row, codec in ({ORIGINAL: results["original"]} | results["codecs"]).items():
        said += [f"{row} failed on {clip}: {reason}" for clip, reason in codec.get("failed", {}).items()]
        for gap in _left_out(codec.get("cycles", {"1": codec}), results["clips"]):
            rows_by_gap.setdefault(gap, []).append(row)
    return said + [f"† {', '.join(rows)}: {gap}" for gap, rows in rows_by_gap.items()]


def _left_out(cycles: dict[str, Any], clips: int) -> list[str]:
    """One line for the metrics and cycles that lack as many clips for the same reason."""
    cycles_by_gap: dict[tuple[str, int, str], list[str]] = {}
    for cycle, estimates in cycles.items():
        for name, reasons in estimates["left_out"].items():
            for reason, count in reasons.items():
                cycles_by_gap.setdefault((name, count, reason), []).append(cycle)
    names: dict[tuple[int, str], list[str]] = {}
    for (name, count, reason), where in cycles_by_gap.items():
        always = len(where) == len(cycles) or name in FIRST_CYCLE_ONLY
        names.setdefault((count, f": {reason}" if always else f" at cycle {', '.join(where)}: {reason}"), []).append(
            name
        )
    return [f"{count} of {clips} clips left out of {', '.join(of)}{why}" for (count, why), of in names.items()]


def markdown(results: dict[str, Any], *, intervals: bool = False) -> str:
    return "\n".join(table.markdown(intervals=intervals) for table in tables(results))
