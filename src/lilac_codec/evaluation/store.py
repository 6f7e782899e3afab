"""Finished pieces of work, kept in the report's folder so that a run can resume. It holds no tokens."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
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
    path = folder / PROGRESS
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if fresh:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from error
    try:
        with closing(sqlite3.connect(path)) as connection:
            yield Store(connection)
    except sqlite3.Error as error:
        raise OutputError(f"{path}: cannot be used ({error}); free some space, or start again with --fresh") from error
