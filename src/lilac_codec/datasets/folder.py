"""A dataset's folder. All but the shards lies in a hidden folder, which no reader of datasets enters."""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lilac_codec.corpus.mirror import Shard as Share
from lilac_codec.datasets import STATE
from lilac_codec.datasets.rows import Row, Source
from lilac_codec.errors import OutputError
from lilac_codec.files.atomic import atomic_file


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def state(self) -> Path:
        return self.path / STATE

    @property
    def staging(self) -> Folder:
        """Holds new shards until all are there, wherever they could not lie beside the old ones."""
        return Folder(self.state / "staging")

    def shard(self, number: int) -> Path:
        return self.path / f"part-{number:06}.parquet"

    def shards(self) -> list[Path]:
        """All Parquet files, with ours in the order of their numbers."""
        found = (path for path in self.path.glob("*.parquet") if not path.name.startswith("."))
        return sorted(found, key=lambda path: (len(path.name), path.name))

    def number(self, shard: Path) -> int | None:
        found = re.fullmatch(r"part-([0-9]{6,})\.parquet", shard.name)
        return int(found[1]) if found else None

    def plan(self) -> dict[str, Any]:
        """The `digest`, `rows` and `parts` of the last input; nothing in a copy of the shards alone."""
        with suppress(OSError, ValueError):
            return dict(json.loads((self.state / "plan.json").read_bytes()))
        return {}

    def note_plan(self, **plan: Any) -> None:
        if plan != self.plan():
            shutil.rmtree(self.state / "failed", ignore_errors=True)
            with atomic_file(self.state / "plan.json") as file:
                file.write(json.dumps(plan).encode())

    def failures(self) -> Iterator[dict[str, Any]]:
        for path in sorted(self.state.glob("failed/[0-9]*.jsonl")):
            yield from map(json.loads, path.read_bytes().splitlines())

    def note_failures(self, number: int, source: Source, failed: list[tuple[Row, str]]) -> None:
        with atomic_file(self._failures(number)) as file:
            for row, cause in failed:
                facts = {"path": row.path, "start": row.span.start, "duration": row.span.duration}
                file.write(json.dumps({**facts, "source": str(source.path), "cause": cause}).encode() + b"\n")

    def has_failures(self, number: int) -> bool:
        return self._failures(number).exists()

    def seal(self, number: int, seal: str) -> None:
        """Note that a shard holds all its rows, and has been checked against their audio."""
        self._failures(number).unlink(missing_ok=True)
        with atomic_file(self.state / "seals" / str(number), sync=False) as file:
            file.write(seal.encode())

    def is_sealed(self, number: int, seal: str) -> bool:
        with suppress(OSError):
            return (self.state / "seals" / str(number)).read_text() == seal and not self.has_failures(number)
        return False

    def _failures(self, number: int) -> Path:
        return self.state / "failed" / f"{number:06}.jsonl"


class Visit:
    """One run's stay in a folder. Its locks end with its process, so a killed run bars no other."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._stack = folder, ExitStack()
        self._runs = folder.state / "runs"
        self.scratch = self._runs / os.urandom(6).hex()

    def __enter__(self) -> Visit:
        self._is_new = not self._folder.path.exists()
        self._runs.mkdir(parents=True, exist_ok=True)
        with self.gate():
            self.scratch.mkdir()
            self._stack.callback(shutil.rmtree, self.scratch, ignore_errors=True)
            self._stack.enter_context(FileLock(self.scratch / "lock"))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()
        if not (self._folder.plan() or self._folder.staging.path.exists()):  # a refusal leaves nothing
            with suppress(OSError):
                self._runs.rmdir()
                shutil.rmtree(self._folder.state)
                if self._is_new:
                    self._folder.path.rmdir()

    @contextmanager
    def claim(self, plan: bytes, share: Share) -> Iterator[None]:
        """Only runs with the same plan and another share may work at once. Inside the block, none starts."""
        ours = {"plan": plan.hex(), "count": share.count, "index": share.index % share.count}
        with self.gate():
            for theirs in self._other_claims():
                if theirs == ours or {**theirs, "index": 0} != {**ours, "index": 0}:
                    remedy = "wait for it, or give both the same input and options, and each its own --shard"
                    raise OutputError(f"{self._folder.path}: another run is writing here; {remedy}")
            yield
            (self.scratch / "claim").write_text(json.dumps(ours))

    def gate(self) -> FileLock:
        """Held by one run at a time."""
        return FileLock(self._folder.state / "lock")

    def _other_claims(self) -> Iterator[dict[str, Any]]:
        for run in set(self._runs.iterdir()) - {self.scratch}:
            try:
                with FileLock(run / "lock", timeout=0):
                    pass
                shutil.rmtree(run, ignore_errors=True)  # it was killed
            except Timeout:
                with suppress(FileNotFoundError):  # it is still surveying, and will see our claim
                    yield json.loads((run / "claim").read_text())
            except FileNotFoundError:  # it has just ended
                pass
