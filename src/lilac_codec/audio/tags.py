"""The eight tags that go from a recording into its tokens' file, and back. Nothing else does: no place, no picture."""

from __future__ import annotations

import io
from contextlib import suppress

from lilac_codec.audio.source import Source
from lilac_codec.audio.window import Window
from lilac_codec.errors import UnreadableError

# Our names, which are FFmpeg's, and the others that it leaves as they are in some formats.
_NAMES = {
    "title": (),
    "artist": ("author",),
    "album": (),
    "date": ("year", "date_recorded", "date_released", "wm/year"),
    "track": (),
    "genre": (),
    "copyright": (),
    "comment": ("description",),
}


def read_tags(source: Source, arrived: bytes | None) -> dict[str, str]:
    """Those of the first part that are not empty. Of a live pipe, only the bytes that have `arrived` are looked at."""
    from lilac_codec.audio.ffmpeg import HASTY, open_container  # PyAV is slow to import, and WAV does without

    if arrived is not None:
        source = Source(io.BytesIO(arrived), source.name, is_file=True)
    found: dict[str, str] = {}
    # A live pipe's tags are read without seeking, so that they do not depend on how much of it has come.
    with (
        suppress(UnreadableError),
        Window(source, 0, (), sized=arrived is None) as window,
        open_container(window, HASTY) as container,
    ):
        # Elsewhere a track's title names the track, as "English" does.
        holder = container.streams.best("audio") if container.format.name == "ogg" else container
        found = {key.lower(): _text(value) for key, value in (holder or container).metadata.items()}
    tags = {name: next(filter(None, map(found.get, (name, *others))), "") for name, others in _NAMES.items()}
    return {name: value for name, value in tags.items() if value}


def _text(value: str) -> str:
    """WAV and ID3v1 state no encoding. What is not UTF-8 was most likely written on Windows."""
    data = value.encode(errors="surrogateescape")
    try:
        return data.decode().strip()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace").strip()
