"""The recordings under a folder: every file that would be read if it were named alone."""

from __future__ import annotations

import re
from contextlib import closing
from pathlib import Path, PurePath

from lilac_codec.audio.events import Sound
from lilac_codec.audio.parts import read_parts
from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.audio.source import open_source
from lilac_codec.errors import AudioError
from lilac_codec.files.signatures import AUDIO_KINDS, kind_of_file
from lilac_codec.files.walk import AUDIO_SUFFIXES, Listing, is_named, list_files

RAW_SUFFIXES = frozenset({".raw", ".pcm", ".ul", ".ulaw", ".mulaw", ".al", ".alaw", ".sln", ".sln16", ".s16", ".f32"})
# What lies beside recordings by the thousand, and is not worth a try: text, pictures, archives and macOS's metadata.
_NO_AUDIO = re.compile(
    rb"[^\x00-\x08\x0e-\x1a]*\Z|\xff\xfe(..)*?[\n ]\x00"
    rb"|\xff\xd8\xff|\x89PNG|%PDF|PK\x03\x04|\x1f\x8b|PAR1|\x00\x05\x16\x07",
    re.DOTALL,
)


def list_recordings(folder: Path, *, raw: bool = False) -> Listing:
    """With `raw`, also the files whose names say that they hold samples without a header."""
    return list_files(folder, lambda path: is_recording(path, raw=raw))


def is_recording(path: Path, *, raw: bool = False) -> bool:
    named = is_named(path, AUDIO_SUFFIXES) or (raw and is_raw(path))
    return named or kind_of_file(path) in AUDIO_KINDS or _has_sound(path)


def is_raw(path: PurePath) -> bool:
    return is_named(path, RAW_SUFFIXES)


def _has_sound(path: Path) -> bool:
    try:
        with open_source(path) as source, closing(read_parts(source, ReadOptions(), lambda: 0)) as events:
            return not _NO_AUDIO.match(source.read(0, 512)) and any(isinstance(event, Sound) for event in events)
    except AudioError:
        return False
