"""Mono MP3, Opus and M4A files, for sharing. They change the samples, and so do not keep the tokens."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from lilac_codec.files.formats import AudioFormat

# FFmpeg's muxer and encoder, and the bits a second that are usual for mono speech.
_SETTINGS = {
    AudioFormat.MP3: ("mp3", "libmp3lame", 64_000),
    AudioFormat.OPUS: ("opus", "libopus", 32_000),
    AudioFormat.M4A: ("ipod", "aac", 64_000),
}
_LEAST_SECONDS = 0.02  # the encoders write no valid file of no samples


def write_lossy(path: Path, blocks: Iterable[np.ndarray], kind: AudioFormat, tags: dict[str, str], rate: int) -> None:
    """Write float32 blocks. It takes a path, since through a file object FFmpeg would swallow Ctrl-C."""
    muxer, encoder, bitrate = _SETTINGS[kind]
    # An M4A file's index goes first, so that it plays while it downloads.
    options = {"fflags": "+bitexact"} | ({"movflags": "+faststart"} if kind is AudioFormat.M4A else {})
    with av.open(f"file:{path}", "w", format=muxer, container_options=options) as file:
        file.metadata.update(tags)
        track: Any = file.add_stream(encoder, rate, layout="mono", bit_rate=min(bitrate, 4 * rate))
        written = 0

        def write(block: np.ndarray) -> int:
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block, "f4")[None], "flt", "mono")
            frame.rate, frame.pts, frame.time_base = rate, written, Fraction(1, rate)
            file.mux(track.encode(frame))
            return len(block)

        for block in filter(len, blocks):
            written += write(block)
        if not written:
            write(np.zeros(round(_LEAST_SECONDS * rate)))
        file.mux(track.encode(None))
