"""The parts of a recording as one stretch of time: gaps are filled, limits held, and what went wrong is noted."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from contextlib import closing, suppress

import numpy as np

from lilac_codec.audio.events import BLOCK_VALUES, Cut, Event, Flaw, Gap, Sound, Start
from lilac_codec.audio.parts import read_parts
from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.audio.source import Source, open_source
from lilac_codec.errors import AudioError, PastEndError, UnreadableError
from lilac_codec.files.endpoints import Endpoint
from lilac_codec.limits import (
    MAX_CHANNELS,
    MAX_SECONDS,
    RATES,
    ROUNDING_SECONDS,
    beyond_limit,
    past_end_warning,
    scale_warning,
)

_LOUDEST = 2.0**31  # even floats on the scale of 32-bit integers stay within this
_MAX_FLAWS = 5


class Timeline:
    """One pass through the part of a recording that `options` ask for."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source, self._options = source, options
        self.first: Start | None = None  # final once there is sound
        self.ends_at: float | None = None  # seconds, if that is before the end that was asked for
        self._rate = self._channels = 0
        self._earlier, self._count = 0.0, 0  # the seconds at other rates, and the samples since
        self._wanted = range(0)  # of `_count`
        self._start = float(options.start)
        self._end = math.inf if options.duration is None else self._start + float(options.duration)
        self._peak = 0.0
        self._first_gap, self._gap_count, self._gap_seconds = "", 0, 0.0
        self._flaws: list[str] = []

    @property
    def now(self) -> float:
        return self._earlier + self._count / max(self._rate, 1)

    def sounds(self) -> Generator[Sound, None, None]:
        name = self._source.name
        try:
            with closing(read_parts(self._source, self._options, lambda: max(self._start - self.now, 0))) as events:
                for event in events:
                    yield from self._take(event)
                    if self._count and self._count >= self._wanted.stop:
                        break
        except UnreadableError as error:
            raise type(error)(f"{name}: {error}") from error.__cause__
        if self._start and self.now <= self._start:
            raise PastEndError(
                f"{name}: ends at {self.now:.2f} s, so nothing follows --start {self._start:g}; start earlier"
            )
        if self.now + ROUNDING_SECONDS < self._end < math.inf:
            self.ends_at = self.now
            self._flaws.append(past_end_warning(self.now, self._options.duration))

    def warnings(self) -> list[str]:
        """Final once all sounds are read."""
        found = [*self._flaws, scale_warning(self._peak)]
        if self._gap_count:
            more = f" and later, {self._gap_seconds:.2f} s in all" * (self._gap_count > 1)
            found.insert(0, f"damaged or missing audio at {self._first_gap}{more}; silence stands in for it")
        return [f"{self._source.name}: {message}" for message in found if message]

    def _take(self, event: Event) -> Iterator[Sound]:
        match event:
            case Sound(samples, rate):
                if (rate, samples.shape[1]) != (self._rate, self._channels):
                    self._set_format(rate, samples.shape[1])
                self._check_length(self.now + len(samples) / rate, "holds over")
                before, self._count = self._count, self._count + len(samples)
                first = max(self._wanted.start - before, 0)
                if len(samples := samples[first : max(self._wanted.stop - before, 0)]):
                    self._check_values(samples, before + first)
                    yield Sound(samples, rate)
            case Gap(seconds):
                self._check_length(self.now + seconds, "has a gap in time that makes it")
                if (start := max(self.now, self._start)) <= (end := min(self.now + seconds, self._end)):
                    self._first_gap = self._first_gap or f"{start:.2f} to {end:.2f} s"
                    self._gap_count, self._gap_seconds = self._gap_count + 1, self._gap_seconds + end - start
                before, self._count = self._count, self._count + round(seconds * self._rate)
                size, stop = max(BLOCK_VALUES // self._channels, 1), min(self._count, self._wanted.stop)
                for place in range(max(before, self._wanted.start), stop, size):
                    yield Sound(np.zeros((min(size, stop - place), self._channels), "f4"), self._rate)
            case Start():
                self._set_format(event.rate, event.channels)
                self._check_length(self.now + (event.stated or 0), "its header claims")
                self._check_track(event.track, event.tracks)
                self.first = self.first if self.now else event
                self._count += event.skipped
            case Cut(missing):
                claimed = f" of {self.now + missing:.1f} s" if missing >= 0.05 else ""
                self._note(f"cut off (truncated) or damaged after {self.now:.1f} s{claimed}; read as far as it goes")
            case Flaw(message):
                self._note(message.replace("{at}", f"{self.now:.1f} s"))

    def _set_format(self, rate: int, channels: int) -> None:
        name, limits = self._source.name, self._options.limits
        if not (rate > 0 and channels > 0):
            raise AudioError(f"{name}: its header is damaged, with no sample rate or no channels; export it again")
        if limits and channels > MAX_CHANNELS:
            raise AudioError(beyond_limit(name, f"claims {channels:,} channels", f"{MAX_CHANNELS:,}"))
        if limits and rate not in RATES:
            limit = f"{RATES[0]:,} to {RATES[-1]:,} Hz"
            raise AudioError(beyond_limit(name, f"claims a sample rate of {rate:,} Hz", limit))
        if rate != self._rate:
            self._earlier, self._count, self._rate = self.now, 0, rate
            first, duration = round((self._start - self._earlier) * rate), self._options.duration
            self._wanted = range(first, 2**200 if duration is None else first + round(float(duration) * rate))
        self._channels = channels

    def _check_track(self, track: int, tracks: int) -> None:
        wanted, choices = self._options.track, f"0 to {tracks - 1}" if tracks > 1 else "0, its only one"
        if wanted is None and tracks > 1:
            self._flaws.append(f"has {tracks} audio tracks, and track {track} was read; --track chooses from {choices}")
        elif wanted not in {None, track}:
            raise AudioError(
                f"{self._source.name}: has no audio track {wanted}; they count from 0, so choose {choices}"
            )

    def _check_length(self, seconds: float, verb: str) -> None:
        if self._options.limits and min(seconds, self._end) > MAX_SECONDS:
            hours = f"{verb} {seconds / 3600:,.0f} hours"
            raise AudioError(beyond_limit(self._source.name, hours, f"{MAX_SECONDS // 3600} hours"))

    def _check_values(self, samples: np.ndarray, count: int) -> None:
        peak = float(np.abs(samples).max())
        if not peak <= _LOUDEST:
            sample, channel = np.argwhere(~(np.abs(samples) <= _LOUDEST))[0]
            value = f"{samples[sample, channel]:g}".replace("nan", "NaN").replace("inf", "infinity")
            where = f" of channel {channel}" * (self._channels > 1)
            position = f"sample {count + sample}{where} ({self._earlier + (count + sample) / self._rate:.3f} s)"
            raise AudioError(f"{self._source.name}: {position} is {value}; mend or cut out that part")
        self._peak = max(self._peak, peak)

    def _note(self, message: str) -> None:
        if self.now >= self._start and len(self._flaws) < _MAX_FLAWS:
            self._flaws.append(message)


def count_seconds(location: Endpoint) -> float:
    """How long a recording is, by decoding only the end of each part where its format can seek."""
    with open_source(location) as source, suppress(PastEndError):
        timeline = Timeline(source, ReadOptions(start=2 * MAX_SECONDS))
        next(timeline.sounds())
    return timeline.now
