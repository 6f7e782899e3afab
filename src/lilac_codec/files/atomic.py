"""Writes that leave either the whole result under its final name, or nothing."""

from __future__ import annotations

import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lilac_codec.errors import OutputError

PARTIAL_PREFIX = ".lilac-partial-"
UNFINISHED = ".part"


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, suffix: str | None = None, sync: bool = True) -> Iterator[Path]:
    """Yield a hidden temporary path, which replaces `path` if the block succeeds. Missing folders are made.

    It keeps the suffix of `path` unless given another. `sync` waits for the disk, to survive a power cut too.
    """
    final = Path(path)
    try:
        if final.is_symlink():
            final = Path(os.path.realpath(final))
        partial = final.with_name(f"{_mark(final)}-{os.urandom(6).hex()}{suffix or final.suffix}")
        if not final.parent.exists():
            final.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            if sync:
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())
            partial.replace(final)
        except BaseException:
            with suppress(OSError):
                partial.unlink()
            raise
    except OSError as error:
        raise cannot_write(path, error) from error


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Remove the temporary files that killed writers of `paths` left, and no one else's."""
    marks = defaultdict(set)
    for path in paths:
        marks[path.parent].add(_mark(path))
    for folder, ours in marks.items():
        with suppress(OSError):
            for leftover in folder.glob(f"{PARTIAL_PREFIX}*{UNFINISHED}"):
                if leftover.name.rpartition("-")[0] in ours:
                    leftover.unlink()


def cannot_write(path: str | os.PathLike[str], error: OSError) -> OutputError:
    return OutputError(f"{path}: cannot be written ({error.strerror or error}); make room or choose another path")


def _mark(final: Path) -> str:
    # A digest, because the name itself may already be as long as the file system allows.
    return f"{PARTIAL_PREFIX}{zlib.crc32(os.fsencode(final.name)):08x}"
