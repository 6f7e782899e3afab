"""Mirroring a folder: which file becomes which, and which share of them is ours."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lilac_codec.errors import LilacError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Shard:
    """Every `count`th file. Job arrays count from 0 or from 1, so both work: shard N of N is shard 0."""

    index: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> Shard:
        found = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
        if not found or not int(found[1]) <= int(found[2]) > 0:
            raise LilacError(f"--shard {text}: not a shard; write I/N, with I from 1 to N or from 0 to N-1, as in 3/8")
        return cls(int(found[1]), int(found[2]))

    def share(self, items: list[Item]) -> list[Item]:
        return items[(self.index - 1) % self.count :: self.count]


def mirror(sources: list[Path], root: Path, out: Path, suffix: str) -> list[tuple[Path, Path]]:
    """Pair each source with its target. Where names would meet, the old suffix stays: `a.wav.lilac`, `a.flac.lilac`."""
    claims = Counter(key for source in sources for key in {_key(source, source.stem), _key(source, source.name)})
    depth = len(root.parts)
    pairs = []
    for source in sources:
        stem = source.stem if claims[_key(source, source.stem)] == 1 else source.name
        pairs.append((source, out.joinpath(*source.parts[depth:-1], stem + suffix)))
    return pairs


def _key(source: Path, name: str) -> tuple[tuple[str, ...], str]:
    # Windows and macOS take names that differ only in case or in Unicode form for the same.
    return source.parts[:-1], unicodedata.normalize("NFC", name).casefold()
