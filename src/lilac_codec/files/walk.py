"""Finding the audio, or the token files, under a folder."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePath

from lilac_codec.errors import LilacError
from lilac_codec.files.atomic import PARTIAL_PREFIX
from lilac_codec.files.signatures import TOKEN_KINDS, kind_of_file

# A file with such a name is meant to be audio, so one that is not is a failure and is never passed over.
_AUDIO_SUFFIXES = """
    .aac .ac3 .aif .aifc .aiff .amr .ape .au .avr .awb .caf .flac .gsm .m4a .m4b .mka .mp2 .mp3 .oga .ogg .opus .paf
    .rf64 .sph .spx .voc .w64 .wav .wave .weba .webm .wma .wv .3gp .avi .m2ts .mkv .mov .mp4 .mpg .wmv
"""
AUDIO_SUFFIXES = frozenset(_AUDIO_SUFFIXES.split())
TOKEN_SUFFIXES = frozenset({".lilac", ".npy"})


@dataclass
class Listing:
    found: list[Path] = field(default_factory=list)  # sorted
    others: list[Path] = field(default_factory=list)  # the files that were passed over
    hidden: list[Path] = field(default_factory=list)  # the folders that were not entered
    errors: list[str] = field(default_factory=list)  # one for each folder that could not be listed


def list_tokens(folder: Path) -> Listing:
    return list_files(folder, lambda path: is_named(path, TOKEN_SUFFIXES) or kind_of_file(path) in TOKEN_KINDS)


def list_files(folder: Path, wanted: Callable[[Path], bool]) -> Listing:
    if not folder.is_dir():
        raise LilacError(f"{folder}: no such folder; check the path")
    listing = Listing()
    for path in sorted(walk(folder, listing), key=lambda path: path.parts):
        (listing.found if wanted(path) else listing.others).append(path)
    listing.hidden.sort()
    listing.errors.sort()
    return listing


def is_named(path: PurePath, suffixes: frozenset[str]) -> bool:
    """A hidden name proves nothing: macOS keeps metadata in `._take.wav`."""
    return path.suffix.lower() in suffixes and not path.name.startswith(".")


def walk(folder: Path, listing: Listing, avoid: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Files and broken links in no order, outside hidden folders and those whose real paths are in `avoid`.

    Links to folders are followed, but not round in a circle. `listing` is told of what is left out.
    """
    if (real := os.path.realpath(folder)) in avoid:
        return
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                path = folder / entry.name
                broken = entry.is_symlink() and not os.path.exists(path)  # noqa: PTH110 - Path's raises when denied
                if broken or entry.is_file():
                    if not entry.name.startswith(PARTIAL_PREFIX):
                        yield path
                elif not entry.is_dir():
                    listing.others.append(path)  # a named pipe or a device
                elif entry.name.startswith("."):
                    listing.hidden += [path] * (not entry.name.startswith(".lilac-"))  # ours need no mention
                else:
                    yield from walk(path, listing, avoid | {real})
    except OSError as error:
        listing.errors.append(f"{folder}: cannot be listed ({error.strerror}); check its permissions")
