"""Telling whether a file, or the way it is coded, has changed."""

from __future__ import annotations

import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

DIGEST_BYTES = 8
_TICK_NS = 2 * 10**9  # of the coarsest clock that file systems keep, FAT's
_CHECKS = {"strict", "limits", "overwrite"}  # they refuse a clip, or leave it as it is
# What an option is when it is left out: None, but for these.
_LEFT_OUT = {"start": 0, "effort": 0, "realign": False, "split_channels": False, "compress": True, "tags": True}


def digest(*values: object) -> bytes:
    return hashlib.blake2b(json.dumps(values).encode(), digest_size=DIGEST_BYTES).digest()


def content_digest(content: bytes | Path) -> bytes:
    if isinstance(content, bytes):
        return hashlib.sha256(content).digest()[:DIGEST_BYTES]
    hashed = hashlib.sha256()
    with content.open("rb", buffering=0) as file:
        while block := file.read(1 << 18):
            hashed.update(block)
    return hashed.digest()[:DIGEST_BYTES]


def signature(status: os.stat_result) -> str:
    """While it stays the same, the file need not be read again: an editor can put back mtime, but not ctime.

    A file that has only just been written may change again within the same tick, so its signature matches no other.
    """
    if time.time_ns() - status.st_ctime_ns < _TICK_NS:
        return os.urandom(DIGEST_BYTES).hex()
    return digest(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino).hex()


def telling_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that change a result, where they are not left out."""
    given = {name: getattr(value, "value", value) for name, value in options.items() if name not in _CHECKS}
    return {name: value for name, value in given.items() if value != _LEFT_OUT.get(name)}
