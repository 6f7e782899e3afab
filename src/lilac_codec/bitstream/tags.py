"""The tags that a `.lilac` file keeps: text about the recording, on which no token depends."""

from __future__ import annotations

import re
from collections.abc import Mapping

from lilac_codec.errors import OutputError
from lilac_codec.files.endpoints import Warn

NAMES = ("title", "artist", "album", "date", "track", "genre", "copyright", "comment")
MOST_BYTES = 4096  # of each, in UTF-8
_UNFIT = re.compile("[\0\ud800-\udfff]")


def tag_bytes(tags: Mapping[str, str]) -> bytes:
    """Empty if no tag has a value."""
    for name, value in tags.items():
        if name not in NAMES:
            raise OutputError(f"a .lilac file has no tag {name!r}; choose among {', '.join(NAMES)}")
        if not isinstance(value, str) or _UNFIT.search(value) or len(value.encode()) > MOST_BYTES:
            raise OutputError(f"the {name} cannot be stored; give text of up to {MOST_BYTES:,} bytes, with no NUL")
    return "\0".join(tags.get(name, "") for name in NAMES).rstrip("\0").encode()


def parse_tags(data: bytes) -> dict[str, str] | None:
    """None unless `tag_bytes` gives `data`."""
    tags = {name: text for name, text in zip(NAMES, data.decode(errors="replace").split("\0"), strict=False) if text}
    fit = all(len(text.encode()) <= MOST_BYTES for text in tags.values())
    return tags if tags and fit and tag_bytes(tags) == data else None


def shortened(tags: Mapping[str, str], name: str, warn: Warn) -> dict[str, str]:
    """A recording's tags, each cut to what a file holds."""
    encoded = {tag: text.encode(errors="replace") for tag, text in tags.items()}
    for tag, data in encoded.items():
        if len(data) > MOST_BYTES:
            warn(f"{name}: its {tag} has {len(data):,} bytes; only the first {MOST_BYTES:,} are kept")
    return {tag: data[:MOST_BYTES].decode(errors="ignore").strip() for tag, data in encoded.items()}
