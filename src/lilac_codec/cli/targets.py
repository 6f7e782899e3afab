"""Where a command's result goes, settled before any work is done."""

from __future__ import annotations

import os
import tempfile
import unicodedata
from contextlib import suppress
from functools import cache
from pathlib import Path

from lilac_codec.errors import LilacError, OutputError
from lilac_codec.files.atomic import PARTIAL_PREFIX, destination, refuse_existing, remove_leftovers
from lilac_codec.files.endpoints import PIPE, is_stream, open_input, refuse_own_input


def is_folder(location: str) -> bool:
    return location != PIPE and os.path.isdir(location)  # noqa: PTH112 - Path.is_dir raises for a name too long


def file_target(
    source: str, target: str | None, suffix: str, *, force: bool, shard: str | None, as_json: bool = False
) -> str:
    """By default beside the source, or standard output for a pipe. A folder gets a file named after the source."""
    if shard is not None:
        raise LilacError(f"{source}: --shard splits a folder, and this is not one; leave the option out")
    if as_json:
        raise LilacError(f"{source}: --json sums up a folder, and this is not one; leave the option out")
    if not is_stream(source):
        with open_input(source):
            pass
    if target is None:
        target = PIPE if is_stream(source) else str(Path(source).with_suffix(suffix))
    elif is_folder(target) or not target or target.endswith(("/", os.sep)):
        if is_stream(source):
            raise OutputError(f"{target}: is a folder, and a pipe has no name to put in it; name a file")
        target = str(Path(target, Path(source).stem + suffix))
    refuse_own_input(source, target)  # before the advice to pass --force, which would not help
    if is_stream(target):
        return target
    remove_leftovers([Path(target)])
    if not force:
        refuse_existing(target)
    return target


def folder_target(source: str, target: str | None, suffix: str) -> Path:
    """By default beside the source: `talks` gives `talks-lilac`."""
    if target is None:
        folder = Path(os.path.abspath(source))  # noqa: PTH100 - a link's own name and place are the ones meant
        return folder.parent / f"{folder.name}-{suffix[1:]}"
    place = folder_path(Path(target))
    if is_stream(target) or (os.path.lexists(place) and not os.path.isdir(place)):  # noqa: PTH112
        raise OutputError(f"{target}: is not a folder, but the input is one; name a folder")
    return place


def folder_path(out: Path) -> Path:
    """A spelling under which what is in the folder can be seen: `new/../old` shows nothing until `new` is made."""
    return destination(out) if ".." in out.parts and not os.path.isdir(out) else out  # noqa: PTH112


def clashes(pairs: list[tuple[Path, Path]]) -> dict[Path, str]:
    """The sources whose target is another's too, or is an input, each with its message.

    Names that differ can still meet: through a link, or where the disk ignores case.
    """
    real_folder = cache(destination)

    def real(path: Path) -> Path:
        return destination(path) if os.path.islink(path) else real_folder(path.parent) / path.name  # noqa: PTH114

    inputs = {real(source): source for source, _ in pairs}
    alike: dict[str, list[tuple[Path, Path]]] = {}
    found = {}
    for source, target in pairs:
        place = real(target)
        if place in inputs:
            found[source] = f"{source}: its output would replace the input {inputs[place]}; name another folder"
        group = alike.setdefault(unicodedata.normalize("NFC", str(place)).casefold(), [])
        for other, its_place in group:
            if place == its_place or _are_one_name(place, its_place):
                for one, another in ((source, other), (other, source)):
                    found[one] = f"{one}: would be written to {target}, as would {another}; rename one of them"
        group.append((source, place))
    return found


def _are_one_name(first: Path, second: Path) -> bool:
    """Asks the disk that they will be on, about paths that differ in case or Unicode form alone."""
    common = Path(os.path.commonpath([first, second]))
    with suppress(OSError, StopIteration):
        existing = next(folder for folder in (common, *common.parents) if folder.is_dir())
        with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=existing) as trial:
            Path(trial, first.relative_to(common)).mkdir(parents=True)
            return Path(trial, second.relative_to(common)).exists()
    return False
