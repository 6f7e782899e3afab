"""Finished pieces of work, kept in the report's folder so that a run can resume."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from lilac_codec.errors import OutputError
from lilac_codec.files.atomic import cannot_write

PROGRESS = ".progress.sqlite"
MEDIA = "media"


class Store:
    """JSON values by key. A key is a digest of all that its value depends on."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        connection.execute("CREATE TABLE IF NOT EXISTS work (key TEXT PRIMARY KEY, value TEXT NOT NULL)")

    def __contains__(self, key: str) -> bool:
        return self._connection.execute("SELECT 1 FROM work WHERE key = ?", (key,)).fetchone() is not None

    def __getitem__(self, key: str) -> Any:
        return json.loads(self._connection.execute("SELECT value FROM work WHERE key = ?", (key,)).fetchone()[0])

    def update(self, values: Mapping[str, Any]) -> None:
        """All of them, or none."""
        with self._connection:
            rows = [(key, json.dumps(value)) for key, value in values.items()]
            self._connection.executemany("REPLACE INTO work VALUES (?, ?)", rows)


@contextmanager
def open_store(folder: Path, *, fresh: bool = False) -> Iterator[Store]:
    """While it is open, other runs are kept out of `folder`."""
    path = folder / PROGRESS
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if fresh:
            with suppress(sqlite3.Error), _locked(path):  # a damaged one may go too, but none that is in use
                pass
            path.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from error
    try:
        with _locked(path) as connection:
            yield Store(connection)
    except sqlite3.Error as error:
        raise OutputError(f"{path}: cannot be used ({error}); free some space, or start again with --fresh") from error


@contextmanager
def _locked(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(path, timeout=0.2)) as connection:
        try:
            connection.executescript("BEGIN EXCLUSIVE; PRAGMA locking_mode = EXCLUSIVE; COMMIT")
        except sqlite3.OperationalError as error:
            if "locked" in str(error):
                raise OutputError(f"{path.parent}: another run is writing there; wait, or change --out") from error
            raise
        yield connection
