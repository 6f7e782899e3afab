"""The rows of a corpus before they are coded, and the parts that they are cut into."""

from __future__ import annotations

import hashlib
import json
import sqlite3
import zlib
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

KEY_BYTES = 8
_SAMPLED_BYTES = 4096


@dataclass
class Row:
    """A recording or an excerpt of one, with what is known about it."""

    path: str  # what the dataset calls it
    file: str = ""  # where it lies, unless that is inside its part's archive
    at: int = 0  # its first byte in a tar, its row in a Parquet file, or its line in a manifest
    size: int = 0  # in bytes
    stamp: str = ""  # changes with the audio
    start: float = 0.0
    duration: float | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    fault: str | None = None  # why it cannot be coded, if that is known already

    @property
    def key(self) -> bytes:
        """Rows with one key have the same tokens."""
        return digest(self.path, self.stamp, self.start, self.duration)


@dataclass(frozen=True)
class Source:
    """What rows are listed in. `kind` is "folder", "recording", "manifest", "tar" or "Parquet"."""

    kind: str
    path: Path
    name: str  # the same wherever the corpus lies


@dataclass(frozen=True)
class Part:
    """The rows of one shard. They wait in a file, so that the plan of any corpus is small."""

    source: Source
    spool: Path
    offset: int
    count: int
    digest: bytes  # of all that the shard takes from the input

    def rows(self) -> list[Row]:
        with self.spool.open("rb") as file:
            file.seek(self.offset)
            return [Row(**json.loads(file.readline())) for _ in range(self.count)]


def digest(*values: object) -> bytes:
    return hashlib.blake2b(json.dumps(values).encode(), digest_size=KEY_BYTES).digest()


def stamp(file: IO[bytes], size: int) -> str:
    """A size, and a checksum of the start, middle and end. Unlike a time of change, it survives copying."""
    checksum = done = 0
    for place in (0, size // 2, size - _SAMPLED_BYTES):
        if skip := max(place - done, 0):
            file.seek(done := done + skip)  # never back, which a compressed archive would pay for
        data = file.read(_SAMPLED_BYTES)
        checksum, done = zlib.crc32(data, checksum), done + len(data)
    return f"{size}-{checksum:08x}"


def scratch_database() -> closing[sqlite3.Connection]:
    """Sorts and looks up more than memory holds. SQLite removes its file, even after a kill."""
    return closing(sqlite3.connect(""))
