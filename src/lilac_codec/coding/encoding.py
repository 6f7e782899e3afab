"""An audio file or pipe to a `.lilac` or `.npy` one, a block at a time."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.audio.recording import Recording, open_audio
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.tags import shortened
from lilac_codec.bitstream.tokens import Packer, header_for, npy_bytes
from lilac_codec.coding.block_encoder import BlockEncoder
from lilac_codec.editing.realigning import Realignment, check_realignable, realign_blocks
from lilac_codec.errors import AudioError, OutputError, warn_in_python
from lilac_codec.files.atomic import refuse_existing
from lilac_codec.files.endpoints import (
    Endpoint,
    Location,
    Warn,
    Write,
    is_pipe,
    is_stream,
    open_output,
    output_name,
    refuse_own_input,
)
from lilac_codec.files.formats import RawFormat, TokenFormat, choose_format
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.search.efforts import check_live_effort

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

BLOCK_SECONDS = 16
# Told the seconds done, and the seconds in all if that is known.
Progress = Callable[[float, float | None], None]


def no_progress(done: float, total: float | None) -> None:
    pass


def encode_file(
    codec: Codec,
    source: Endpoint,
    target: Endpoint,
    *,
    token_format: TokenFormat | None = None,
    compress: bool = True,
    tags: bool = True,
    channel: int | None = None,
    split_channels: bool = False,
    track: int | None = None,
    start: float = 0.0,
    duration: float | None = None,
    raw: RawFormat | None = None,
    rate: int | None = None,
    channels: int | None = None,
    effort: int = 0,
    realign: bool = False,
    realigned: Callable[[Realignment], None] | None = None,
    strict: bool = False,
    limits: bool = True,
    warn: Warn = warn_in_python,
    progress: Progress = no_progress,
    sync: bool = True,
    overwrite: bool = True,
) -> float:
    """Encode a recording to a `.lilac` or `.npy` file, a block at a time, and return its length in seconds.

    Args:
        codec: The codec, from `load`, whose bitrate the file gets.
        source: A path, `"-"` for standard input, or a binary file object. The content tells the format.
        target: A path, whose file is replaced once the new one is complete; `"-"`; or a binary file object.
        token_format: `"lilac"` or `"npy"`. By default the one that the target's name ends in, else `"lilac"`.
        compress: False gives each frame of a `.lilac` file a fixed size, which is quicker to read.
        tags: False leaves the recording's title, artist and other tags out of a `.lilac` file.
        channel: The one to code, counted from 0. By default all are mixed.
        split_channels: Write a file for each channel: the target `a.lilac` gives `a.ch0.lilac`, `a.ch1.lilac`, ...
        track: Of several audio tracks, the one to code, counted from 0. By default the one that the file marks so.
        start: Seconds to pass over, to the nearest sample.
        duration: The most seconds to code.
        raw: The format of samples without a header: FFmpeg's name, such as `"s16le"`, `"f32le"` or `"mulaw"`.
        rate: The sample rate of `raw` samples, in Hz.
        channels: How many channels `raw` samples have; 1 by default.
        effort: As for `Codec.encode`. From a pipe to a pipe is a live stream, which takes only 0.
        realign: Find the frame grid of decoded audio again first, as the function of that name does.
        realigned: Is then given the `Realignment` of each file that was written.
        strict: Raise `AudioError` in place of any warning, and write no file.
        limits: False lifts the limits on duration, channels and rate.
        warn: Told of damage, in one line. By default that becomes an `AudioWarning`.
        progress: Told the seconds done, and the seconds in all or None.
        sync: Wait for the disk, so that the file survives a power cut.
        overwrite: False raises `OutputExistsError` if the file exists, or is made by someone else meanwhile.
    """
    token_format = choose_format(TokenFormat, target, token_format)
    options = ReadOptions(start, duration, raw, rate, channels, strict, limits, track)
    check_split(split_channels, channel, target)
    if realign:
        check_realignable(codec)
    live = is_pipe(source) and is_pipe(target)
    codec._check_effort(effort)
    if live:
        check_live_effort(effort, "use effort 0, or read or write a file in place of a pipe")
    with open_audio(source, channel=channel, warn=warn, **vars(options)) as recording:
        paths = [channel_path(output_name(target), index) for index in range(recording.channels * split_channels)]
        targets: list[Endpoint] = [*paths] or [target]
        for each in targets:
            refuse_own_input(source, each)

        header = None
        if token_format is TokenFormat.LILAC:
            kept = shortened(recording.tags, recording.name, recording.warn) if tags else {}
            header = header_for(codec, compress=compress, tags=kept)

        def write_to(endpoint: Endpoint) -> int:
            report = Realignment() if realign else None
            with open_output(endpoint, sync=sync, overwrite=overwrite) as write:
                samples = _write_tokens(codec, recording, write, header, progress, live, effort, report)
                if split_channels and recording.most_channels > recording.channels:
                    extra = f"has {recording.most_channels} channels in a later part"
                    recording.warn(f"{recording.name}: {extra}; only the first {recording.channels} were coded")
            if report and realigned:
                realigned(report)
            return samples

        if not split_channels:
            return write_to(target) / SAMPLE_RATE
        return _each_channel(recording, output_name(target), write_to, overwrite) / SAMPLE_RATE


def channel_path(target: Location, channel: int) -> Path:
    stem, suffix = os.path.splitext(target)  # noqa: PTH122 - Path.with_name raises for an empty name
    return Path(f"{stem}.ch{channel}{suffix}")


def check_split(split_channels: bool, channel: int | None, target: Endpoint) -> None:
    if split_channels and channel is not None:
        raise AudioError("--split-channels codes every channel, and --channel just one; leave one of them out")
    if split_channels and is_stream(target):
        raise OutputError(f"{output_name(target)}: cannot take a file for each channel; name a file, or pass --channel")


def _each_channel(recording: Recording, target: str, write_to: Callable[[Endpoint], int], overwrite: bool) -> int:
    """The first channel comes last, so its file shows that all are there. A stopped run's files are checked."""
    if not overwrite:
        refuse_existing(channel_path(target, 0))
    for channel in range(recording.channels - 1, 0, -1):
        recording.channel, path = channel, channel_path(target, channel)
        if overwrite or not path.is_file():
            write_to(path)
            continue
        write_to(expected := io.BytesIO())
        if path.read_bytes() != expected.getvalue():
            raise OutputError(f"{path}: already exists, with other tokens; pass --force to overwrite it")
    recording.channel = 0
    return write_to(channel_path(target, 0))


def true_length(codec: Codec, recording: Recording, samples: int) -> int:
    """Of a recording that has been read to its end, and gave `samples` at 24 kHz. Decoded audio notes its own."""
    note = recording.note
    if note.whole and not codec.whole and codec.runtime.segment_frames:
        recording.warn(f"{recording.name}: was decoded whole; encode it with --whole to get the same tokens")
    return note.true_length(samples, codec.layout)


def _write_tokens(
    codec: Codec,
    recording: Recording,
    write: Write,
    header: Header | None,
    progress: Progress,
    live: bool,
    effort: int,
    report: Realignment | None,
) -> int:
    """Return the true length, in samples at 24 kHz. Given a `report` to fill, it realigns. `.npy` has no header."""
    total = recording.length / recording.rate if recording.length else None

    def searched(seconds: float) -> None:
        progress(min(seconds, total or seconds), total)  # the last frame's padding does not count

    encoder = BlockEncoder(codec, live=live, effort=effort, searched=searched)

    def token_blocks() -> Iterator[np.ndarray]:
        blocks = recording.resampled(SAMPLE_RATE, codec.frame_size, None if live else BLOCK_SECONDS)
        for block in realign_blocks(codec, blocks, report) if report else blocks:
            yield encoder.push(block)
            if not effort:
                progress(encoder.samples / SAMPLE_RATE, total)
        yield encoder.flush()

    if header is None:
        write(npy_bytes(np.concatenate(list(token_blocks()), 1)))
    else:
        write(header.to_bytes())
        packer = Packer(header)
        for tokens in token_blocks():
            write(packer.push(tokens))
        write(packer.finish(true_length(codec, recording, encoder.samples)))
    return true_length(codec, recording, encoder.samples)
