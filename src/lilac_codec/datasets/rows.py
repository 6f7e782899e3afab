"""The rows of a corpus before they are coded, and the parts that they are cut into."""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import IO, Any

from lilac_codec.corpus.digests import digest
from lilac_codec.corpus.spans import WHOLE, Span

_SAMPLED_BYTES = 4096


@dataclass
class Row:
    """A recording or an excerpt of one, with what is known about it."""

    path: str  # what the dataset calls it
    file: str = ""  # where it lies, unless that is inside its part's archive
    at: int = 0  # its first byte in a tar, its row in a Parquet file, or its line in a manifest
    size: int = 0  # in bytes
    stamp: str = ""  # tells recordings of one name apart
    signature: str = ""  # of `file`
    span: Span = WHOLE
    source: str = ""  # the file that the row came from, unless that is its part's
    columns: dict[str, Any] = field(default_factory=dict)
    fault: str | None = None  # why it cannot be coded, if that is known already

    @property
    def key(self) -> bytes:
        """Finds the row's tokens in earlier shards. They serve only if the digest of all its audio is the same."""
        span = self.span
        return digest(self.path, self.stamp, span.start, span.duration, *[span.channel] * (span.channel is not None))

    def to_json(self) -> bytes:
        return json.dumps(vars(self), default=vars).encode()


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
    digest: bytes  # of its rows' keys and columns
    signature: bytes  # of the files that it reads: while that stays the same, so does their content

    def rows(self) -> list[Row]:
        with self.spool.open("rb") as file:
            file.seek(self.offset)
            return [Row(**row | {"span": Span(**row["span"])}) for row in map(json.loads, islice(file, self.count))]


def stamp(file: IO[bytes], size: int) -> str:
    """A size, and a checksum of the start, middle and end. Unlike a time of change, it survives copying."""
    checksum = done = 0
    for place in (0, size // 2, size - _SAMPLED_BYTES):
        if skip := max(place - done, 0):
            file.seek(done := done + skip)  # never back, which a compressed archive would pay for
        data = file.read(_SAMPLED_BYTES)
        checksum, done = zlib.crc32(data, checksum), done + len(data)
    return f"{size}-{checksum:08x}"
