"""Listeners and their trials, in SQLite. A trial is written once, whole, and is on the disk before it is confirmed."""

from __future__ import annotations

import hashlib
import json
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lilac_codec.errors import EvaluationError, OutputError
from lilac_codec.listening.design import Design

DATABASE = "ratings.sqlite"

_TABLES = (
    "test (id TEXT NOT NULL)",
    "listeners (number INTEGER PRIMARY KEY, token_hash TEXT UNIQUE NOT NULL, name TEXT NOT NULL)",
    """trials (
        id TEXT UNIQUE NOT NULL, listener INTEGER NOT NULL, position INTEGER NOT NULL, item INTEGER NOT NULL,
        conditions TEXT NOT NULL, scores TEXT, comment TEXT, seconds REAL, PRIMARY KEY (listener, position)
    )""",
)


@dataclass(frozen=True)
class Trial:
    id: str  # random: it tells nothing of the item, and is of no use to another listener
    item: int  # in `Design.items`
    conditions: list[str]  # in this listener's order
    scores: list[int] | None


@dataclass(frozen=True)
class Listener:
    id: str
    name: str
    code: str | None = None  # the completion code, once every trial is saved


class Store:
    """A listener is known by a secret token, of which only a hash is kept."""

    def __init__(self, folder: Path, design: Design) -> None:
        self._path, self.design = folder / DATABASE, design
        self._lock = threading.Lock()  # threads queue here, where on SQLite's own lock they would poll

    def create(self) -> None:
        with _transaction(self._path, "rwc") as database:
            for table in _TABLES:
                database.execute(f"CREATE TABLE IF NOT EXISTS {table}")
            database.execute("INSERT INTO test SELECT ? WHERE NOT EXISTS (SELECT * FROM test)", [self.design.id])
            self._check(database)

    def enrol(self, token: str, name: str) -> None:
        """Draw a new listener's order of items and of conditions. A known listener keeps theirs."""
        random, items = secrets.SystemRandom(), self.design.items
        order = sorted(range(len(items)), key=lambda index: (items[index].kind != "training", random.random()))
        with self._open() as database:
            new = database.execute("INSERT OR IGNORE INTO listeners VALUES (NULL, ?, ?)", [_hash(token), name])
            for position, index in enumerate(order if new.rowcount else ()):
                conditions = random.sample(list(items[index].files), len(items[index].files))
                database.execute(
                    "INSERT INTO trials (id, listener, position, item, conditions) VALUES (?, ?, ?, ?, ?)",
                    [secrets.token_hex(8), new.lastrowid, position, index, json.dumps(conditions)],
                )

    def trials(self, token: str) -> list[Trial]:
        """In this listener's order; none for one who has not begun."""
        with self._open() as database:
            rows = database.execute(
                "SELECT id, item, conditions, coalesce(scores, 'null') FROM trials JOIN listeners ON listener = number "
                "WHERE token_hash = ? ORDER BY position",
                [_hash(token)],
            ).fetchall()
        return [Trial(id, item, json.loads(conditions), json.loads(scores)) for id, item, conditions, scores in rows]

    def listeners(self, token: str | None = None) -> list[Listener]:
        """All who have begun, or only the one with this token."""
        with self._open() as database:
            rows = database.execute(
                "SELECT number, name, token_hash, count(scores) = count(*) FROM listeners JOIN trials "
                "ON listener = number WHERE token_hash = coalesce(?, token_hash) GROUP BY number ORDER BY number",
                [token and _hash(token)],
            ).fetchall()
        return [
            Listener(f"L{number}", name, f"{digest[:4]}-{digest[4:8]}".upper() if finished else None)
            for number, name, digest, finished in rows
        ]

    def rate(self, trial: Trial, scores: list[int], comment: str, seconds: float) -> bool:
        """The first ratings of a trial stand. False if those are not `scores`."""
        with self._open() as database:
            database.execute(
                "UPDATE trials SET scores = ?, comment = ?, seconds = ? WHERE id = ? AND scores IS NULL",
                [json.dumps(scores), comment, seconds, trial.id],
            )
            (kept,) = database.execute("SELECT scores FROM trials WHERE id = ?", [trial.id]).fetchone()
        return json.loads(kept) == scores

    def ratings(self) -> Iterator[dict[str, Any]]:
        """Every rating that was given, with its condition's name."""
        if not self._path.exists():
            return
        with self._open() as database:
            rows = database.execute(
                "SELECT number, name, position, item, conditions, scores, comment, seconds "
                "FROM trials JOIN listeners ON listener = number WHERE scores IS NOT NULL ORDER BY number, position"
            ).fetchall()
        for number, name, position, index, conditions, scores, comment, seconds in rows:
            item = self.design.items[index]
            trial = {"listener": f"L{number}", "name": name, "position": position, "kind": item.kind}
            trial |= {"corpus": item.corpus, "item": item_label(self.design, index)}
            for condition, score in zip(json.loads(conditions), json.loads(scores), strict=True):
                yield trial | {"condition": condition, "score": score, "seconds": seconds, "comment": comment}

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        with self._lock, _transaction(self._path, "rw") as database:
            self._check(database)
            yield database

    def _check(self, database: sqlite3.Connection) -> None:
        if database.execute("SELECT id FROM test").fetchone() != (self.design.id,):
            raise EvaluationError(f"{self._path}: belongs to another build of the test; keep each with its own key")


def item_label(design: Design, index: int) -> str:
    """Unique in a test, though a clip may serve again in training and in catch trials."""
    item = design.items[index]
    return item.name if item.kind == "test" else f"{item.kind} {index}: {item.name}"


def refuse_if_used(folder: Path) -> None:
    if (folder / DATABASE).exists():
        with _transaction(folder / DATABASE, "rw") as database:
            if database.execute("SELECT * FROM trials WHERE scores IS NOT NULL").fetchone():
                raise OutputError(f"{folder}: holds ratings, which even --force leaves alone; choose another --out")


def remove_if_unused(folder: Path) -> None:
    refuse_if_used(folder)
    (folder / DATABASE).unlink(missing_ok=True)


@contextmanager
def _transaction(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    # With the default journal, every committed rating is in the one file, so a copy of it is a backup.
    try:
        address = f"{path.absolute().as_uri()}?mode={mode}"
        with closing(sqlite3.connect(address, timeout=30, uri=True)) as database, database:
            database.execute("PRAGMA synchronous = EXTRA")
            database.execute("BEGIN")
            yield database
    except sqlite3.Error as error:
        raise EvaluationError(f"{path}: cannot be used ({error}); check the file, its rights and the disk") from error


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()
