"""A dataset that was written: what it holds, and chosen rows of it."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from lilac_codec.bitstream.tokens import check_tokens, lilac_bytes
from lilac_codec.datasets.folder import Folder
from lilac_codec.datasets.shards import Shard, damaged, read_shard
from lilac_codec.errors import FormatError, LilacError
from lilac_codec.layout import SAMPLE_RATE

_STEM_BYTES = 120


@dataclass(frozen=True)
class Chosen:
    """A row. `number` counts from 0 through all shards, as `datasets` does."""

    number: int
    path: str
    shard: Path
    index: int

    @property
    def stem(self) -> str:
        """A name for its audio. It has no folder, whatever the path says, and no other row has it."""
        name = re.sub(r"\.\w{1,5}$", "", re.split(r"[/\\]", self.path)[-1])
        name = re.sub(r'[\x00-\x1f\x7f-\x9f<>:"|?*]', "_", name).encode()[:_STEM_BYTES].decode(errors="ignore")
        return f"{self.number:06}-{name}".rstrip("-. ")


def shards_at(path: Path) -> Iterator[Shard]:
    """Of a folder, or the one that `path` is. Shards of two analyses are refused."""
    first = None
    for file in Folder(path).shards() if path.is_dir() else [path]:
        shard = _open(file)
        first = first or shard
        if shard.identity != first.identity:
            fault = f"holds tokens of {shard.identity}, but {first.path.name} of {first.identity}"
            raise FormatError(f"{file}: {fault}; keep them in two folders")
        yield shard


def sum_up(path: Path) -> dict[str, Any]:
    """The facts of `lilac info`. Every page's checksum is tested."""
    counts, last = dict.fromkeys(("shards", "rows", "samples", "frames", "bytes"), 0), None
    for last in shards_at(path):
        lengths = last.read(*last.schema.names)["samples"].to_pylist()
        frames = sum(map(last.identity.header.layout.frames, lengths))
        for name, count in zip(counts, (1, last.rows, sum(lengths), frames, last.path.stat().st_size), strict=True):
            counts[name] += count
    facts = {"dataset": str(path), "format": "parquet", "seconds": counts["samples"] / SAMPLE_RATE, **counts}
    if plan := Folder(path).plan():
        failed = sum(1 for _ in Folder(path).failures())
        facts |= {"failed": failed, "not_tried": max(plan["rows"] - counts["rows"] - failed, 0)}
    if last:
        facts |= {"columns": {each.name: str(each.type) for each in last.schema}, "identity": last.identity}
    return facts


def choose(path: Path, rows: str | None, conditions: list[str]) -> Iterator[Chosen]:
    """The rows that are in `rows`, as in "0,10-19", and meet every condition, as in "speaker=19" or "path=a/*"."""
    spans, wanted, first = _spans(rows), [_condition(each) for each in conditions], 0
    for shard in shards_at(path):
        for name in {name for name, _ in wanted} - {*shard.schema.names}:
            raise LilacError(f"{path}: has no column {name!r}; choose from {', '.join(shard.schema.names)}")
        if any(span.start < first + shard.rows and first < span.stop for span in spans):
            for index, row in enumerate(shard.read(*{"path", *dict(wanted)}).to_pylist()):
                if any(first + index in span for span in spans) and all(
                    _meets(row[name], value) for name, value in wanted
                ):
                    yield Chosen(first + index, row["path"] or "", shard.path, index)
        first += shard.rows
    if rows and (last := max(span.stop for span in spans) - 1) >= first:
        raise LilacError(
            f"{path}: has {first:,} rows, counted from 0, so there is no row {last}; choose an earlier one"
        )


class Clips:
    """Rows as `.lilac` files. Threads may share it."""

    def __init__(self) -> None:
        self._lock, self._load = threading.Lock(), lru_cache(2)(self._read)

    def file(self, row: Chosen, name: str) -> bytes:
        with self._lock:
            shard, table = self._load(row.shard)
        header, samples = shard.identity.header, table["samples"][row.index].as_py()
        lines = table["tokens"][row.index].as_py() or []
        if samples is None or {len(line or ()) for line in lines} != {header.layout.frames(samples)}:
            raise FormatError(f"{name}: its tokens do not fit its {samples} samples; encode it again")
        return lilac_bytes(header, check_tokens(np.array(lines, np.int64), header.layout, name), samples)

    @staticmethod
    def _read(path: Path) -> tuple[Shard, pa.Table]:
        shard = _open(path)
        return shard, shard.read("tokens", "samples")


def _open(path: Path) -> Shard:
    try:
        shard = read_shard(path)
    except FileNotFoundError as error:
        raise FormatError(f"{path}: no such file; check the path") from error
    except (OSError, pa.ArrowException) as error:
        raise damaged(path, error) from error
    if not shard:
        raise FormatError(f"{path}: holds no tokens of a known analysis; `lilac encode --format parquet` writes them")
    return shard


def _spans(rows: str | None) -> list[range]:
    if rows is None:
        return [range(2**63)]
    found = [re.fullmatch(r"\s*([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?", each) for each in rows.split(",")]
    spans = [range(int(each[1]), int(each[2] or each[1]) + 1) if each else range(0) for each in found]
    if not all(spans):
        raise LilacError(f"--rows {rows}: not a list of rows; write numbers and ranges, as in 0,10-19")
    return spans


def _condition(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise LilacError(f"--where {text}: not a condition; write COLUMN=VALUE, as in speaker=19 or 'path=talks/*'")
    return name, value


def _meets(cell: Any, value: str) -> bool:
    if isinstance(cell, bool):
        return value.lower() == str(cell).lower()
    if isinstance(cell, float):
        with suppress(ValueError):
            return cell == float(value)
    text = "" if cell is None else str(cell)
    return text == value or fnmatchcase(text, value)
