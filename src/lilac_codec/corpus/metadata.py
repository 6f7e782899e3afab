"""Joining a folder's recordings to the manifests that lie among them."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from lilac_codec.corpus.columns import Columns
from lilac_codec.corpus.manifest import Entry, NoHeaderError, read_manifest
from lilac_codec.corpus.spans import Span
from lilac_codec.files.endpoints import Warn

METADATA = ("metadata.csv", "metadata.jsonl")  # as Hugging Face's audio folders and LJSpeech name it


def scratch_database() -> closing[sqlite3.Connection]:
    """Sorts and looks up more than memory holds. SQLite removes its file, even after a kill."""
    return closing(sqlite3.connect(""))


def join_metadata(
    root: Path, files: Iterable[Path], columns: Columns, warn: Warn, beside: Sequence[Path] = (), *, is_all: bool = True
) -> Iterator[Entry]:
    """The clips of the recordings `files`: those that a metadata file between `root` and each lists, or else all of it.

    The manifests `beside` count too. If `files` `is_all` of the folder, a metadata row that finds none gets a warning.
    """
    visited: set[Path] = set()
    with scratch_database() as listed:
        listed.executescript("CREATE TABLE entry (path, manifest, facts, taken); CREATE INDEX by_path ON entry (path)")

        def add(manifest: Path, *, taken: bool) -> None:
            try:
                for entry in read_manifest(manifest, columns):
                    values = _key(entry.path), _key(manifest), json.dumps(vars(entry), default=_plain), taken
                    listed.execute("INSERT INTO entry VALUES (?, ?, ?, ?)", values)
            except NoHeaderError:  # other tools give the same names to tables without one
                warn(f"{manifest}: passed over, as no header names a path column; add one, or pass --column NAME=path")

        for manifest in filter(Path.is_file, beside):
            add(manifest, taken=True)
        for file in files:
            if file.parent not in visited:
                folders = [folder for folder in file.parents if folder not in visited and folder.is_relative_to(root)]
                visited.update(folders)
                for manifest in filter(Path.is_file, [folder / name for folder in folders[::-1] for name in METADATA]):
                    add(manifest, taken=not is_all)
            key = [_key(file)]
            found = listed.execute("SELECT manifest, facts FROM entry WHERE path = ? ORDER BY rowid", key).fetchall()
            if found:
                listed.execute("UPDATE entry SET taken = 1 WHERE path = ?", key)
            # Where several manifests list a recording, the nearest counts.
            yield from [_entry(facts, file) for manifest, facts in found if manifest == found[-1][0]] or [Entry(file)]
        for facts, count in listed.execute("SELECT facts, count(*) FROM entry WHERE NOT taken GROUP BY manifest"):
            entry = _entry(facts, root)
            warn(f"{entry.manifest}: {count:,} of its rows name no recording in the folder, such as {entry.name}")


def _key(path: Path) -> bytes:
    return os.fsencode(os.path.abspath(path))  # noqa: PTH100 - links are kept, as in a listing


def _plain(value: Path | Span) -> object:
    return vars(value) if isinstance(value, Span) else str(value)


def _entry(text: str, path: Path) -> Entry:
    facts = json.loads(text)
    return Entry(**facts | {"path": path, "span": Span(**facts["span"]), "manifest": Path(facts["manifest"])})
