"""Where a command's result goes, settled before any work is done."""

from __future__ import annotations

import os
from pathlib import Path

from lilac_codec.errors import LilacError, OutputError
from lilac_codec.files.atomic import remove_leftovers
from lilac_codec.files.endpoints import PIPE, is_stream, open_input


def is_folder(location: str) -> bool:
    return location != PIPE and os.path.isdir(location)  # noqa: PTH112 - Path.is_dir raises for a name too long


def file_target(source: str, target: str | None, suffix: str, *, force: bool, shard: str | None) -> str:
    """By default beside the source, or standard output for a pipe. A folder gets a file named after the source."""
    if shard is not None:
        raise LilacError(f"{source}: --shard splits a folder, and this is not one; leave the option out")
    if not is_stream(source):
        with open_input(source):
            pass
    if target is None:
        target = PIPE if is_stream(source) else str(Path(source).with_suffix(suffix))
    elif is_folder(target) or not target or target.endswith(("/", os.sep)):
        if is_stream(source):
            raise OutputError(f"{target}: is a folder, and a pipe has no name to put in it; name a file")
        target = str(Path(target, Path(source).stem + suffix))
    if is_stream(target):
        return target
    if os.path.exists(target):  # noqa: PTH110
        if not is_stream(source) and Path(source).samefile(target):
            raise OutputError(f"{target}: is the input itself; name another output")
        if not force:
            raise OutputError(f"{target}: already exists; pass --force to overwrite it, or name another output")
    remove_leftovers([Path(target)])
    return target


def folder_target(source: str, target: str | None, suffix: str) -> Path:
    """By default beside the source: `talks` gives `talks-lilac`."""
    if target is None:
        folder = Path(os.path.abspath(source))  # noqa: PTH100 - a link's own name and place are the ones meant
        return folder.parent / f"{folder.name}-{suffix[1:]}"
    if not is_folder(target) and (is_stream(target) or os.path.lexists(target)):
        raise OutputError(f"{target}: is not a folder, but the input is one; name a folder")
    return Path(target)
