"""Ratings as one table, from a test's folder or from a CSV file such as webMUSHRA's."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from lilac_codec.errors import EvaluationError
from lilac_codec.files.text import read_text
from lilac_codec.listening.design import CONTROLS, DUPLICATE, read_design
from lilac_codec.listening.store import Listener, Store, item_label

COLUMNS = ["listener", "name", "position", "kind", "corpus", "item", "condition", "score", "seconds", "comment"]
_WEBMUSHRA = {
    "session_uuid": "listener",
    "trial_id": "item",
    "rating_stimulus": "condition",
    "rating_score": "score",
    "rating_comment": "comment",
}
_NEEDED = {"item", "condition", "score"}


@dataclass(frozen=True)
class Ratings:
    table: pd.DataFrame  # `COLUMNS`, and a row for each rating
    listeners: dict[str, Listener]  # with those who rated nothing
    excluded: frozenset[str]
    items: dict[str, frozenset[str]]  # the conditions of each test trial and catch trial
    contrasts: list[tuple[str, str]]
    notes: list[str] = field(default_factory=list)

    @property
    def catches(self) -> list[str]:
        return [item for item, conditions in self.items.items() if DUPLICATE in conditions]

    @property
    def groups(self) -> list[list[str]]:
        """The test trials, grouped by their conditions. Only a CSV file can have more than one group."""
        groups: dict[frozenset[str], list[str]] = {}
        for item in sorted(self.items.keys() - self.catches):
            groups.setdefault(self.items[item], []).append(item)
        return list(groups.values())


def read_ratings(source: Path, focus: str | None = None, excluded: Collection[str] = ()) -> Ratings:
    """`focus` names the condition of a CSV file that is set against each other codec. Without it, every pair is."""
    ratings = (_from_csv if source.is_file() else _from_folder)(source, focus, frozenset(excluded))
    if unknown := ratings.excluded.difference(ratings.listeners):
        raise EvaluationError(f"--exclude {min(unknown)}: no such listener; name them as the report does")
    return ratings


def _from_folder(folder: Path, focus: str | None, excluded: frozenset[str]) -> Ratings:
    design = read_design(folder)
    if focus:
        raise EvaluationError(f"{folder}: its contrasts were declared when it was built; leave out --focus")
    store = Store(folder, design)
    table = pd.DataFrame(list(store.ratings()), columns=COLUMNS)
    if table.empty:
        raise EvaluationError(f"{folder}: no listener has rated anything yet; run `lilac listen serve` and invite some")
    items = {
        item_label(design, index): frozenset(item.files)
        for index, item in enumerate(design.items)
        if item.kind != "training"
    }
    return Ratings(table, {listener.id: listener for listener in store.listeners()}, excluded, items, design.contrasts)


def _from_csv(path: Path, focus: str | None, excluded: frozenset[str]) -> Ratings:
    rows = list(_rows(path))
    if not rows:
        raise EvaluationError(f"{path}: holds no ratings, so there are too few listeners; collect some first")
    table, notes = pd.DataFrame(rows, columns=COLUMNS), []
    if repeats := int((repeated := table.duplicated(["listener", "item", "condition", "score"])).sum()):
        table = table[~repeated]
        notes.append(f"Ratings that stood twice in the file were counted once: {repeats}.")
    if not (clashes := table[table.duplicated(["listener", "item", "condition"])]).empty:
        listener, item, condition = clashes.iloc[0][["listener", "item", "condition"]]
        raise EvaluationError(f"{path}: {listener} has two scores for {condition} in {item}; delete one")
    if (corpora := table.groupby("item")["corpus"].nunique()).max() > 1:
        raise EvaluationError(f"{path}: {corpora.idxmax()} stands in two corpora; give each clip its own name")

    # What only an excluded listener rated, as in a dry run, is no part of the test.
    counted = table if (left_out := table["listener"].isin(excluded)).all() else table[~left_out]
    conditions = {item: frozenset(group) for item, group in counted.groupby("item")["condition"]}
    kinds = {item: _kind(item, rated) for item, rated in conditions.items()}
    tested = {item: rated for item, rated in conditions.items() if kinds[item] == "test"}
    if odd := _odd_trials(tested):
        kinds |= dict.fromkeys(odd, "other")
        notes.append(f"Left out, because they hold too few of the other trials' conditions: {', '.join(odd)}.")
    if len(odd) == len(tested):
        raise EvaluationError(f"{path}: no trial but training or catch trials compares conditions; give the whole file")
    if training := [item for item, kind in kinds.items() if kind == "training"]:
        notes.append(f"Taken for training, and left out: {', '.join(training)}.")

    groups = {rated.difference(CONTROLS) for item, rated in tested.items() if item not in odd}
    contrasts = sorted({pair for group in groups for pair in combinations(sorted(group), 2)})
    if focus is None:
        notes.append("No contrast was declared with --focus, so every pair of codecs is compared.")
    elif focus in (codecs := sorted(frozenset().union(*groups))):
        contrasts = [(focus, other) for other in codecs if any({focus, other} == {*pair} for pair in contrasts)]
    else:
        raise EvaluationError(f"{path}: has no codec {focus}; give --focus one of {', '.join(codecs)}")
    items = {item: rated for item, rated in conditions.items() if kinds[item] in ("test", "catch")}
    names = table.groupby("listener", sort=False)["name"].first()
    listeners = {listener: Listener(listener, name) for listener, name in names.items()}
    table = table.assign(kind=[kinds.get(item, "other") for item in table["item"]])
    return Ratings(table, listeners, excluded, items, contrasts, notes)


def _odd_trials(trials: dict[str, frozenset[str]]) -> list[str]:
    """Those that compare nothing, and lone ones, such as a warm-up, with only some of another trial's conditions."""
    sets = list(trials.values())
    return [
        item
        for item, rated in trials.items()
        if len(rated) < 2 or (sets.count(rated) == 1 and any(rated < other for other in sets))
    ]


def _kind(item: str, conditions: frozenset[str]) -> str:
    if re.match(r"training(?![a-z])", item.lower()):
        return "training"
    return "catch" if DUPLICATE in conditions else "test"


def _rows(path: Path) -> Iterator[dict[str, Any]]:
    lines = io.StringIO(read_text(path))
    header, delimiter, start = _header(lines, path)
    reader = csv.reader(lines, delimiter=delimiter)
    sessions = _Sessions()
    try:
        for cells in reader:
            if not any(cell.strip() for cell in cells) or _names(cells) == header:  # files may have been joined
                continue
            row: dict[str, Any] = dict.fromkeys(("name", "corpus", "comment", *header), "")
            row |= zip(header, map(str.strip, cells), strict=False)
            if "listener" not in header:
                row["listener"] = sessions.of(cells[: header.index("item")], row["item"], row["condition"])
            if empty := next((name for name in ("listener", "item", "condition") if not row[name]), None):
                raise ValueError(f"it names no {empty}")
            yield row | {"score": _score(row["score"])}
    except (csv.Error, ValueError) as error:
        raise EvaluationError(f"{path}: line {start + reader.line_num}: {error}; mend or delete it") from error


def _header(lines: io.StringIO, path: Path) -> tuple[list[str], str, int]:
    """Reads up to the header, and gives its names, its delimiter and its line's number."""
    for number, line in enumerate(lines, 1):
        for delimiter in ",;\t|":
            if set(names := _names(line.split(delimiter))) >= _NEEDED:
                return names, delimiter, number
    raise EvaluationError(
        f"{path}: no header has trial_id, rating_stimulus and rating_score; give webMUSHRA's mushra.csv"
    )


def _names(cells: list[str]) -> list[str]:
    names = [re.sub(r"[\s-]+", "_", cell.strip().strip('"').strip().lower()) for cell in cells]
    return [_WEBMUSHRA.get(name, name) for name in names]


def _score(text: str) -> float:
    if not re.fullmatch(r"\d+([.,]\d+)?", text) or (score := float(text.replace(",", "."))) > 100:
        raise ValueError(f"the score {text!r} is no number from 0 to 100")
    return int(score) if score.is_integer() else score


class _Sessions:
    """Older webMUSHRA wrote no session id, but each session in one block, with its questionnaire before the trial."""

    def __init__(self) -> None:
        self._count = 0
        self._answers: list[str] | None = None
        self._seen: set[tuple[str, str]] = set()

    def of(self, answers: list[str], item: str, condition: str) -> str:
        if answers != self._answers or (item, condition) in self._seen:
            self._count, self._answers, self._seen = self._count + 1, answers, set()
        self._seen.add((item, condition))
        return f"L{self._count}"
