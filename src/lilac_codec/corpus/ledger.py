"""A mirrored folder's record of what each of its files was made from."""

from __future__ import annotations

import json
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from lilac_codec.corpus.digests import content_digest
from lilac_codec.corpus.mirror import Shard

_FOLDER = ".lilac-folder"


@dataclass(frozen=True)
class Made:
    """One source's output. Names count from the top of their folders, and all else is a digest."""

    target: str
    source: str
    suffix: str
    root: str  # of the input folder's path
    model: str
    options: str
    signature: str  # of the source's status
    content: str  # of the source
    outputs: dict[str, str]  # of the target and, with --split-channels, of the files beside it
    time: int = field(default_factory=time.time_ns, compare=False)


class Ledger:
    """Each shard appends to a file of its own. A line that is lost only means that an output is checked by coding."""

    def __init__(self, out: Path, shard: Shard) -> None:
        self._out = out
        self._file = out / _FOLDER / f"{shard.index % shard.count}-of-{shard.count}.jsonl"
        found = []
        for path in self._file.parent.glob("*.jsonl"):
            for line in path.read_bytes().splitlines():
                with suppress(ValueError, TypeError):
                    found.append(Made(**json.loads(line)))
        # A record may lead to a file's removal, so none reaches out of the folder.
        found = [made for made in found if not Path(made.target).anchor and ".." not in Path(made.target).parts]
        self.by_target = {made.target: made for made in sorted(found, key=lambda made: made.time)}
        self.by_source = defaultdict[str, list[Made]](list)
        for made in self.by_target.values():
            self.by_source[made.source].append(made)

    def intact(self, made: Made) -> list[Path]:
        """Those of its files that no one has changed or removed since."""
        target = self._out / made.target
        paths = {target.with_name(name): mark for name, mark in made.outputs.items()}
        return [path for path, mark in paths.items() if path.is_file() and content_digest(path).hex() == mark]

    def note(self, made: Made) -> None:
        if made != self.by_target.get(made.target):
            with suppress(OSError):
                self._file.parent.mkdir(exist_ok=True)
                with self._file.open("ab", buffering=0) as file:  # the line end comes first, in case one was cut
                    file.write(b"\n" + json.dumps(vars(made)).encode())
