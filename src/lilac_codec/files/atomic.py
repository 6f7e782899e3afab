"""Writes that leave either the whole result under its final name, or nothing."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lilac_codec.errors import OutputError

PARTIAL_PREFIX = ".lilac-partial-"


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, sync: bool = True) -> Iterator[Path]:
    """Yield a hidden temporary path with the same suffix, which replaces `path` if the block succeeds.

    Missing folders are made. `sync` waits for the disk, so that the result also survives a power cut.
    """
    final = Path(os.path.realpath(path))  # write through a symbolic link instead of replacing it
    partial = final.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(6)}{final.suffix}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            if sync:
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())
            partial.replace(final)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def cannot_write(path: str | os.PathLike[str], error: OSError) -> OutputError:
    return OutputError(f"{path}: cannot be written ({error.strerror or error}); free some space or choose another path")
