"""Any recording as mono samples."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from lilac_codec.audio.blocks import regroup, resample
from lilac_codec.audio.channels import Balance, LiveMix, mix, pick
from lilac_codec.audio.events import Sound
from lilac_codec.audio.listing import list_recordings
from lilac_codec.audio.note import Note
from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.audio.source import Source, open_source
from lilac_codec.audio.tags import read_tags
from lilac_codec.audio.timeline import Timeline
from lilac_codec.errors import AudioError, strictly, warn_in_python
from lilac_codec.files.endpoints import Endpoint, Location, Warn
from lilac_codec.files.formats import RawFormat
from lilac_codec.limits import MAX_SECONDS

_KEPT_VALUES = 1 << 22  # a recording with several channels is read twice if it has more samples than this
_DENSE_BYTES = 500  # in a second: less than any speech takes, but silence packs hours into a few kilobytes


class Recording:
    """An open recording. Its `rate` and `channels` are those that it begins with.

    `channel` is the one to read, counted from 0 as NumPy, FFmpeg and soundfile do; None mixes them all. A recording
    that has several, and was opened for all, can be read more than once, unless that is done live.
    """

    def __init__(self, source: Source, stack: ExitStack, options: ReadOptions, channel: int | None, warn: Warn) -> None:
        self.name, self.channel = source.name, channel
        self._source, self._stack, self._options = source, stack, options
        self._warn = strictly(AudioError) if options.strict else warn
        self._warned: set[str] = set()
        self._measured = not (options.limits and source.is_file)
        self._timeline, sounds = self._begin()
        self._unread: Iterator[Sound] | None = chain(list(islice(sounds, 1)), sounds)
        assert self._timeline.first
        self.rate, self.channels, stated, guessed, *_ = self._timeline.first
        self._arrived = source.arrived() if self._timeline.first.is_live else None
        self.most_channels = self.channels  # of any part so far
        if channel is not None and not 0 <= channel < self.channels:
            choices = f"0 to {self.channels - 1}" if self.channels > 1 else "0, as it is mono"
            raise AudioError(f"{self.name}: has no channel {channel}; channels count from 0, so choose {choices}")
        self._may_repeat = self.channels > 1 and channel is None
        if (guessed or 0) > MAX_SECONDS:
            self._measure()
        self._is_endless = not (source.is_file or stated)
        seconds = min(max((stated or guessed or 0) - options.start, 0), options.duration or np.inf)
        self.length = round(seconds * self.rate) or None  # samples in each channel, as far as can be told before

    @property
    def tags(self) -> dict[str, str]:
        """Title, artist, album, date, track, genre, copyright and comment, where it has them."""
        return Note.taken_from(self._tags)

    @property
    def note(self) -> Note:
        """What `decode` noted in it."""
        return Note.parse(self._tags.get("comment", ""))

    @cached_property
    def _tags(self) -> dict[str, str]:
        return {} if self._options.raw else read_tags(self._source, self._arrived)

    @property
    def ends_at(self) -> float | None:
        """Its length in seconds, if `duration` went past that; final once all blocks are read."""
        return self._timeline.ends_at

    def blocks(self, *, live: bool = True) -> Iterator[np.ndarray]:
        """The samples, as float32 `[samples]` at `rate`. `live` gives them as they come, where they come by a pipe."""
        for rate, run in groupby(self._mono(live), lambda sound: sound.rate):
            blocks = (sound.samples for sound in run)
            yield from blocks if rate == self.rate else resample(blocks, rate, self.rate)

    def resampled(self, to_rate: int, frame_size: int, seconds: int | None) -> Iterator[np.ndarray]:
        """The same at another rate, to which each part goes straight from its own.

        Blocks of so many `seconds` make the tokens the same to the last rounding, however the bytes came. None is live.
        """
        for rate, run in groupby(self._mono(live=not seconds), lambda sound: sound.rate):
            blocks = (sound.samples for sound in run)
            size = seconds and seconds * rate
            yield from resample(regroup(blocks, size) if size else blocks, rate, to_rate, frame_size, size)

    def read(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.float32), *self.blocks(live=False)])

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._warn(message)

    def _begin(self) -> tuple[Timeline, Iterator[Sound]]:
        timeline = Timeline(self._source, self._options)
        return timeline, self._stack.enter_context(closing(timeline.sounds()))

    def _measure(self) -> None:
        """Decoding is so much quicker than encoding that a file which may pass the limit is first decoded to see."""
        if not self._measured:
            self._measured = True
            for _ in self._begin()[1]:
                pass

    def _pass(self) -> Iterator[Sound]:
        sounds, self._unread = self._unread, None
        if sounds is None:
            self._timeline, sounds = self._begin()
        for sound in sounds:
            if not self._measured and self._timeline.now > 60 + self._source.reached / _DENSE_BYTES:
                self._measure()
            yield sound
        for message in self._timeline.warnings():
            self.warn(message)

    def _mono(self, live: bool) -> Iterator[Sound]:
        live = live and self._is_endless
        self._source.keep = self._may_repeat and not live
        weights, sounds = None, self._pass()
        if self.channel is None and self.channels > 1 and not live:
            weights, sounds = self._weigh(sounds)
        for (rate, channels), run in groupby(sounds, lambda sound: (sound.rate, sound.samples.shape[1])):
            blocks: Iterator[np.ndarray] = (sound.samples for sound in run)
            self.most_channels = max(self.most_channels, channels)
            if self.channel is not None or channels == 1:
                blocks = (pick(block, self.channel or 0) for block in blocks)
            elif weights is not None and channels == self.channels:
                blocks = (mix(block, weights) for block in blocks)
            else:
                blocks = self._mix_live(blocks, rate, channels)
            yield from (Sound(block, rate) for block in blocks)

    def _weigh(self, sounds: Iterator[Sound]) -> tuple[np.ndarray, Iterator[Sound]]:
        """The channels' weights by the whole recording, and that recording again."""
        balance, kept, values = Balance(self.channels), [], 0
        for sound in sounds:
            if sound.samples.shape[1] == self.channels:
                balance.add(sound.samples)
            values += sound.samples.size
            if values <= _KEPT_VALUES:
                kept.append(sound)
        return balance.weights(), iter(kept) if values <= _KEPT_VALUES else self._pass()

    def _mix_live(self, blocks: Iterator[np.ndarray], rate: int, channels: int) -> Iterator[np.ndarray]:
        mixer = LiveMix(channels, rate)
        yield from mixer.mix(blocks)
        if mixer.changed and channels == self.channels:
            fault = "the balance of its channels changed while they were mixed live, so a file would give other tokens"
            self.warn(f"{self.name}: {fault}; pass --channel, or write to a file")


@contextmanager
def open_audio(
    location: Endpoint, *, channel: int | None = None, warn: Warn = warn_in_python, **options: Any
) -> Iterator[Recording]:
    """Open a file or a pipe in any format, to be read a block at a time. It takes the options of `read_audio`."""
    settings = ReadOptions(**options)
    with open_source(location) as source, ExitStack() as stack:
        yield Recording(source, stack, settings, channel, warn)


def read_audio(
    path: Endpoint | bytes,
    *,
    channel: int | None = None,
    track: int | None = None,
    start: float = 0.0,
    duration: float | None = None,
    raw: RawFormat | None = None,
    rate: int | None = None,
    channels: int | None = None,
    strict: bool = False,
    limits: bool = True,
    warn: Warn = warn_in_python,
) -> tuple[np.ndarray, int]:
    """A whole recording, as mono float32 `[samples]` and its sample rate in Hz. It needs neither a model nor torch.

    Args:
        path: A path, `"-"` for standard input, a binary file object, or a file's content as `bytes`.
        channel: The one to read, counted from 0. By default all are mixed.
        track: Of several audio tracks, the one to read, counted from 0. By default the one that the file marks so.
        start: Seconds to pass over, to the nearest sample.
        duration: The most seconds to read.
        raw: The format of samples without a header: FFmpeg's name, such as `"s16le"`, `"f32le"` or `"mulaw"`.
        rate: The sample rate of `raw` samples, in Hz.
        channels: How many channels `raw` samples have; 1 by default.
        strict: Raise `AudioError` in place of any warning.
        limits: False lifts the limits on duration, channels and rate.
        warn: Told of damage, in one line. By default that becomes an `AudioWarning`.
    """
    options = ReadOptions(start, duration, raw, rate, channels, strict, limits, track)
    location = io.BytesIO(path) if isinstance(path, bytes) else path
    with open_audio(location, channel=channel, warn=warn, **vars(options)) as recording:
        return recording.read(), recording.rate


def find_audio(folder: Location) -> list[Path]:
    """The recordings in a folder and all below it, known by name or by content, sorted.

    Args:
        folder: Where to look. Links are followed, and hidden folders are not entered.
    """
    listing = list_recordings(Path(folder))
    for error in listing.errors:
        warn_in_python(error)
    return listing.found
