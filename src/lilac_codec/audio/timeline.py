"""A reader's events as one stretch of time: gaps are filled, limits held, and what went wrong is noted by its place."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np

from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.audio.readers.base import BLOCK_VALUES, Comment, Cut, Event, Flaw, Gap, Sound, Start, UnreadableError
from lilac_codec.audio.readers.choice import read_parts, refuse_archive
from lilac_codec.audio.readers.raw import read_raw
from lilac_codec.audio.readers.span import next_header
from lilac_codec.audio.readers.tape import Tape
from lilac_codec.errors import AudioError
from lilac_codec.files.signatures import ARCHIVE_HEAD_SIZE, archive_kind
from lilac_codec.limits import MAX_CHANNELS, MAX_SECONDS, RATES, beyond_limit

_LOUDEST = 2.0**31  # even floats on the scale of 32-bit integers stay within this
_LOUD = 8  # 18 dB over full scale, which no mix and no decoder's overshoot reaches
_PLACES = 5  # that a warning names
_SAME_PLACE_SECONDS = 0.1
_BROKEN_PACKET_SECONDS = 0.3


class Timeline:
    """One pass through the part of a recording that `options` ask for."""

    def __init__(self, tape: Tape, options: ReadOptions) -> None:
        self._tape, self._options = tape, options
        self.first: Start | None = None  # final once there is sound
        self.comment = ""
        self._rate = self._channels = 0
        self._earlier, self._count = 0.0, 0  # the seconds at other rates, and the samples since
        self._wanted = range(0)  # of `_count`
        self._start, self._end = float(options.start), math.inf
        if options.duration is not None:
            self._end = self._start + float(options.duration)
        self._peak = 0.0
        self._gaps: list[list[float]] = []  # the first few and the last, as start and end
        self._gap_count, self._gap_seconds = 0, 0.0
        self._flaws: list[str] = []

    @property
    def now(self) -> float:
        return self._earlier + self._count / max(self._rate, 1)

    def sounds(self) -> Generator[Sound, None, None]:
        try:
            with closing(self._events()) as events:
                for event in events:
                    yield from self._take(event)
                    if self._count and self._count >= self._wanted.stop:
                        break
        except UnreadableError as error:
            raise type(error)(f"{self._tape.name}: {error}") from error.__cause__
        self._set_format(self._rate, self._channels, final=True)
        if self._start and self.now <= self._start:
            fault = f"ends at {self.now:.2f} s, so nothing follows --start {self._start:g}"
            raise AudioError(f"{self._tape.name}: {fault}; start earlier")

    def warnings(self) -> list[str]:
        """Final once all sounds are read."""
        found = list(self._flaws)
        if self._gaps:
            places = ", ".join(f"{a:.2f} to {b:.2f} s" if b > a else f"{a:.2f} s" for a, b in self._gaps[:_PLACES])
            more = self._gap_count - _PLACES
            places += f" and {more:,} more place{'s' * (more > 1)}, {self._gap_seconds:.2f} s in all" * (more > 0)
            outcome = "silence stands in for it" if self._gap_seconds else "what follows may come early"
            found.insert(0, f"damaged or missing audio at {places}; {outcome}")
        if self._peak > _LOUD:
            bits = next(bits for bits in (8, 16, 24, 32) if self._peak <= 2**bits)
            scale = f"they look like {bits}-bit integers, so divide them by {2 ** (bits - 1)}"
            found.append(f"samples reach {self._peak:.0f}, far outside [-1, 1], and were left so; {scale}")
        return [f"{self._tape.name}: {message}" for message in found]

    def _events(self) -> Generator[Event, None, object]:
        options = self._options
        if options.raw and next_header(self._tape, 0, 1) is None:
            # Samples may begin with any few bytes, but not with a tar's header.
            if self._tape.is_file and archive_kind(self._tape.read(0, ARCHIVE_HEAD_SIZE)) == "tar":
                refuse_archive("tar")
            return read_raw(self._tape, options.raw, options.rate or 0, options.channels or 1)
        if options.raw:
            self._flaws.append("has a header, which was followed in place of --raw")
        return read_parts(self._tape)

    def _take(self, event: Event) -> Iterator[Sound]:
        match event:
            case Sound(samples, rate):
                if not rate or (rate, samples.shape[1]) != (self._rate, self._channels):
                    self._set_format(rate, samples.shape[1], final=True)
                self._check_length(self.now + event.seconds, "holds over")
                before, self._count = self._count, self._count + len(samples)
                first = max(self._wanted.start - before, 0)
                if len(samples := samples[first : max(self._wanted.stop - before, 0)]):
                    self._check_values(samples, before + first)
                    yield Sound(samples, rate)
            case Gap(seconds):
                self._check_length(self.now + seconds, "has a gap in time that makes it")
                self._note_gap(max(self.now, self._start), min(self.now + seconds, self._end))
                before, self._count = self._count, self._count + round(seconds * self._rate)
                size = max(BLOCK_VALUES // self._channels, 1)
                stop = min(self._count, self._wanted.stop)
                for place in range(max(before, self._wanted.start), stop, size):
                    yield Sound(np.zeros((min(size, stop - place), self._channels), "f4"), self._rate)
            case Start(rate, channels, stated, _):
                self._set_format(rate, channels, final=False)
                self._check_length(self.now + (stated or 0), "its header claims")
                if not self.now:
                    self.first = (self.first or event)._replace(rate=rate, channels=channels)
            case Cut(missing):
                if self._gaps and self.now - self._gaps[-1][0] < _BROKEN_PACKET_SECONDS:  # the cut broke that packet
                    self._gaps.pop()
                    self._gap_count -= 1
                claimed = f" of {self.now + missing:.1f} s" if missing >= 0.05 else ""
                self._note(f"cut off (truncated) or damaged after {self.now:.1f} s{claimed}; read as far as it goes")
            case Flaw(message):
                self._note(message.replace("{at}", f"{self.now:.1f} s"))
            case Comment(text):
                self.comment = self.comment or text

    def _set_format(self, rate: int, channels: int, *, final: bool) -> None:
        """Until it is `final`, a rate or channels of 0 mean that the first frame will tell."""
        name, limits = self._tape.name, self._options.limits
        if not (rate > 0 and channels > 0):
            if final:
                raise AudioError(f"{name}: its header is damaged, with no sample rate or no channels; export it again")
            if self._rate:
                return
        if limits and channels > MAX_CHANNELS:
            raise AudioError(beyond_limit(name, f"claims {channels:,} channels", f"{MAX_CHANNELS:,}"))
        if limits and rate > 0 and rate not in RATES:
            limit = f"{RATES[0]:,} to {RATES[-1]:,} Hz"
            raise AudioError(beyond_limit(name, f"claims a sample rate of {rate:,} Hz", limit))
        if rate != self._rate:
            self._earlier, self._count, self._rate = self.now, 0, rate
            first = round((self._start - self._earlier) * rate)
            duration = self._options.duration
            self._wanted = range(first, 2**200 if duration is None else first + round(float(duration) * rate))
        self._channels = channels

    def _check_length(self, seconds: float, verb: str) -> None:
        if self._options.limits and min(seconds, self._end) > MAX_SECONDS:
            hours = f"{verb} {seconds / 3600:,.0f} hours"
            raise AudioError(beyond_limit(self._tape.name, hours, f"{MAX_SECONDS // 3600} hours"))

    def _check_values(self, samples: np.ndarray, count: int) -> None:
        peak = float(np.abs(samples).max())
        if not peak <= _LOUDEST:
            sample, channel = np.argwhere(~(np.abs(samples) <= _LOUDEST))[0]
            value = f"{samples[sample, channel]:g}".replace("nan", "NaN").replace("inf", "infinity")
            where = f" of channel {channel}" * (self._channels > 1)
            position = f"sample {count + sample}{where} ({self._earlier + (count + sample) / self._rate:.3f} s)"
            raise AudioError(f"{self._tape.name}: {position} is {value}; mend or cut out that part")
        self._peak = max(self._peak, peak)

    def _note_gap(self, start: float, end: float) -> None:
        if end < start:
            return
        self._gap_seconds += end - start
        if self._gaps and start - self._gaps[-1][1] < _SAME_PLACE_SECONDS:
            self._gaps[-1][1] = end
        else:
            self._gaps[_PLACES:] = [[start, end]]
            self._gap_count += 1

    def _note(self, message: str) -> None:
        if self.now >= self._start and len(self._flaws) < _PLACES:
            self._flaws.append(message)
