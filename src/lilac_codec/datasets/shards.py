"""A shard: a Parquet file of tokens, whose metadata says what made them and from what."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lilac_codec.bitstream.header import Header
from lilac_codec.corpus.digests import DIGEST_BYTES
from lilac_codec.datasets.tables import open_parquet
from lilac_codec.errors import FormatError
from lilac_codec.layout import Layout

VERSION = 1
Clip = tuple[np.ndarray, int]  # tokens `[coordinates, frames]`, and the true length in samples at 24 kHz


@dataclass(frozen=True)
class Identity:
    """What gave the tokens. All shards of a folder share it."""

    header: Header
    options: dict[str, Any]  # those that change tokens, where they are not the default

    def to_json(self) -> str:
        header = self.header
        facts = {"version": VERSION, "analysis": header.analysis_id.hex(), **asdict(header.layout)}
        facts["bitrate"] = header.layout.bitrate
        return json.dumps({**facts, "whole": header.whole, "options": self.options}, sort_keys=True)

    @classmethod
    def parse(cls, text: bytes, path: Path) -> Identity:
        facts = json.loads(text)
        if facts["version"] > VERSION:
            raise FormatError(
                f"{path}: has dataset version {facts['version']}, newer than {VERSION}; upgrade lilac-codec"
            )
        layout = Layout(facts["frame_size"], facts["coordinates"], facts["levels"])
        return cls(Header(layout, bytes.fromhex(facts["analysis"]), facts["whole"]), facts["options"])

    def __str__(self) -> str:
        options = {**self.options, **({"whole": True} if self.header.whole else {})}
        flags = [f"--{name}" + f" {value}" * (value is not True) for name, value in options.items()]
        return " ".join(
            [
                f"analysis {self.header.analysis_id.hex()} at {self.header.layout.bitrate:g} b/s",
                *["with"] * bool(flags),
                *flags,
            ]
        )


@dataclass(frozen=True)
class Shard:
    """What a shard's footer says."""

    path: Path
    identity: Identity
    schema: pa.Schema
    rows: int
    digest: bytes  # of the part that it was made from
    keys: list[bytes]  # of its rows; none if another program rewrote it
    audio: list[bytes]  # a digest of each row's recording, where the shard has them

    def read(self, *columns: str) -> pa.Table:
        try:
            with open_parquet(self.path) as file:
                return file.read(list(columns), use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise damaged(self.path, error) from error


def read_shard(path: Path) -> Shard | None:
    """None for a Parquet file that is no shard. One that cannot be read raises Arrow's error."""
    with open_parquet(path) as file:
        notes, schema, rows = file.metadata.metadata or {}, file.schema_arrow, file.metadata.num_rows
    if b"lilac" not in notes or not {"path", "tokens", "samples"} <= set(schema.names):
        return None
    try:
        identity = Identity.parse(notes[b"lilac"], path)
        (digest, *keys), audio = _digests(notes, b"lilac.part") or [b""], _digests(notes, b"lilac.audio")
    except FormatError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise pa.ArrowInvalid(f"its metadata is wrong: {error!r}") from error
    return Shard(path, identity, schema, rows, digest, keys, audio)


def _digests(notes: dict[bytes, bytes], name: bytes) -> list[bytes]:
    data = base64.b64decode(notes.get(name, b""))
    return [data[at : at + DIGEST_BYTES] for at in range(0, len(data), DIGEST_BYTES)]


def damaged(path: Path, error: Exception) -> FormatError:
    return FormatError(f"{path}: is damaged ({error}); remove it, and run `lilac encode` again to make it anew")


def shard_schema(identity: Identity, columns: list[pa.Field], features: dict[str, Any]) -> pa.Schema:
    token = pa.uint8() if identity.header.layout.levels <= 256 else pa.uint16()
    ours = [("path", pa.string()), ("tokens", pa.list_(pa.list_(token))), ("samples", pa.int64())]
    notes = {"huggingface": json.dumps({"info": {"features": features}})} if features else {}
    return pa.schema([*ours, *columns, ("source_file", pa.string())], {"lilac": identity.to_json(), **notes})


def token_array(clips: list[Clip], kind: pa.DataType) -> pa.Array:
    shapes = np.array([tokens.shape for tokens, _ in clips])
    values = pa.array(np.concatenate([tokens.ravel() for tokens, _ in clips]), kind.value_type.value_type)
    lines = pa.ListArray.from_arrays(np.r_[0, np.repeat(shapes[:, 1], shapes[:, 0]).cumsum()], values)
    return pa.ListArray.from_arrays(np.r_[0, shapes[:, 0].cumsum()], lines)


def clips_of(shard: Shard) -> Iterator[Clip]:
    table, coordinates = shard.read("tokens", "samples"), shard.identity.header.layout.coordinates
    for tokens, samples in zip(table["tokens"], table["samples"], strict=True):
        yield tokens.values.flatten().to_numpy().reshape(coordinates, -1), samples.as_py()


def shard_bytes(table: pa.Table, digest: bytes, keys: list[bytes], audio: list[bytes]) -> bytes:
    with pq.ParquetWriter(file := io.BytesIO(), table.schema, compression="zstd", write_page_checksum=True) as writer:
        writer.write_table(table)
        # Not in the schema, which is the same in every shard, and which programs copy to the files that they write.
        notes = {"lilac.part": [digest, *keys], "lilac.audio": audio}
        writer.add_key_value_metadata({name: base64.b64encode(b"".join(each)) for name, each in notes.items()})
    return file.getvalue()
