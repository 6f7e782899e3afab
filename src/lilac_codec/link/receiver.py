"""Packets to audio: chooses the stream to follow, and decodes what its jitter buffer plays."""

from __future__ import annotations

import itertools
import math
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from lilac_codec.arrays import to_numpy
from lilac_codec.bitstream.packets import Mark, Packet
from lilac_codec.errors import StreamError
from lilac_codec.link.buffer import MOST_QUEUED, Frame, JitterBuffer
from lilac_codec.link.counts import LinkCounts
from lilac_codec.link.rates import packet_format

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

_OVERLAP = (
    0.5  # seconds for which a restarted sender's old packets may still arrive. Any longer, there are two senders.
)
_LONG_AGO = 15.0  # seconds: more than the longest packet lasts


@dataclass
class _Newcomer:
    """The packets of a stream that is not followed yet, each with its time of arrival."""

    arrivals: list[tuple[Packet, float]] = field(default_factory=list)
    confirmed: float = math.inf  # when it proved to be more than a stray packet

    def add(self, packet: Packet, now: float, familiar: bool) -> None:
        self.arrivals.append((packet, now))
        # No sound comes before a stream's second frame, so waiting for that adds no delay.
        starts = packet.mark == Mark.START and (familiar or (packet.sequence == 0 and packet.tokens.shape[1] > 1))
        if starts or packet.sequence != self.arrivals[0][0].sequence:
            self.confirmed = min(self.confirmed, now)


class PacketReceiver:
    """`PacketReceiver(codec, jitter=0.06, start=None)` is an adaptive jitter buffer before a stream decoder.

    It follows one stream at a time, at any of the model's bitrates, and goes on to another when that falls silent.

    Args:
        codec: A codec with the sender's analysis.
        jitter: The seconds that a packet may take, beyond the quickest, to begin with. It learns to wait longer.
        start: The number of the first frame to play: 0 for the sender's first. By default the earliest that is in time.

    Attributes:
        counts: A `LinkCounts`.
    """

    def __init__(self, codec: Codec, jitter: float = 0.06, start: int | None = None) -> None:
        if not 0 <= jitter < math.inf:
            raise StreamError(f"jitter is {jitter!r}; pass the seconds to wait for a packet, from 0 up")
        if not (start is None or (isinstance(start, int | np.integer) and start >= 0)):
            raise StreamError(f"start is {start!r}; pass the number of a frame, from 0 up")
        self.counts = LinkCounts()
        self._codec, self._jitter, self._start = codec, jitter, start
        self._format, self._decoder = packet_format(codec), codec.stream_decoder(mixed=True)
        self._buffer = JitterBuffer(codec, self.counts, jitter, None, -math.inf)
        self._newcomers: dict[int, _Newcomer] = {}
        self._rivals: set[int] = set()  # streams that were heard alongside the one that is followed
        self._due: list[Frame] = []

    @property
    def ended(self) -> bool:
        """Whether the sender's last frame has been played. If its packet is lost, this never becomes true."""
        return self._buffer.ended and not self._due

    def push(self, packet: bytes, now: float | None = None) -> None:
        """Take a datagram that arrived at `now`, in seconds: by default `time.monotonic()`. A bad one is dropped."""
        now = _checked_time(now)
        self.counts.packets += 1
        if (parsed := self._format.read(bytes(packet))) is None:
            self.counts.invalid += 1
            return
        self._advance(now - _LONG_AGO)  # if nobody pulled through a long pause, this packet must not play in it
        if self._buffer.takes(parsed, now):
            self._buffer.add(parsed, now)
            for stream, newcomer in list(self._newcomers.items()):
                if newcomer.arrivals[0][1] < self._buffer.heard - _OVERLAP:
                    self._turn_away(stream)
                    self._rivals.add(stream)
        else:
            self._welcome(parsed, now)

    def pull(self, now: float | None = None) -> np.ndarray:
        """The audio that is due by `now`, as float32 `[samples]` at 24 kHz. Call it at least once a frame.

        It comes at the pace of that clock, however fast the packets came. Once the sender has been silent for some
        seconds, there is none until it is heard again.
        """
        self._advance(_checked_time(now))
        return self._decoded()

    def flush(self) -> np.ndarray:
        """End the call, and return the audio up to the end of the newest frame that arrived."""
        if self._buffer.heard == -math.inf and len(self._newcomers) == 1:
            self._follow(*self._newcomers)  # even a lone packet, since it is all there was
        self._due += self._buffer.rest()
        while (stream := self._successor()) is not None:
            self._follow(stream)
            self._due += self._buffer.rest()
        for stream in list(self._newcomers):
            self._turn_away(stream)
        return np.concatenate([self._decoded(), to_numpy(self._decoder.flush())])

    def _welcome(self, packet: Packet, now: float) -> None:
        known = self._newcomers.get(packet.stream)
        if known and known.confirmed == math.inf and known.arrivals[0][1] < now - _LONG_AGO:
            self._turn_away(packet.stream)
        if packet.stream in self._rivals or sum(len(each.arrivals) for each in self._newcomers.values()) >= MOST_QUEUED:
            self.counts.foreign += 1
        else:
            self._newcomers.setdefault(packet.stream, _Newcomer()).add(
                packet, now, packet.stream == self._buffer.stream
            )

    def _turn_away(self, stream: int) -> None:
        self.counts.foreign += len(self._newcomers.pop(stream).arrivals)

    def _successor(self) -> int | None:
        """The first stream that is more than a stray packet, and that outlasted the one that is followed."""
        outlasting = (
            stream
            for stream, each in self._newcomers.items()
            if each.confirmed < math.inf and each.arrivals[-1][1] >= self._buffer.heard
        )
        return next(outlasting, None)

    def _follow(self, stream: int) -> None:
        newcomer = self._newcomers.pop(stream)
        self._due += self._buffer.rest()
        self._buffer = JitterBuffer(self._codec, self.counts, self._jitter, self._start, self._buffer.clock)
        self._start = None
        for packet, arrival in newcomer.arrivals:
            self._buffer.add(packet, arrival)
        self._buffer.clock = max(self._buffer.clock, newcomer.confirmed - 1 / self._codec.frame_rate)

    def _advance(self, now: float) -> None:
        while True:
            buffer = self._buffer
            if not buffer.idle and buffer.clock > now + 1e-9:
                return
            if (buffer.idle or buffer.dry) and (stream := self._successor()) is not None:
                self._follow(stream)
            elif buffer.idle:
                self._rivals.clear()
                return
            else:
                self._due.append(buffer.tick())

    def _decoded(self) -> np.ndarray:
        """A frame to conceal goes in at the lowest rate, since the extra tokens cannot be guessed."""
        blank, audio = np.zeros(self._codec.layouts[0].coordinates, np.int64), [np.zeros(0, np.float32)]
        frames = [(blank if frame is None else frame, frame is None) for frame in self._due]
        for _, run in itertools.groupby(frames, lambda frame: len(frame[0])):
            tokens, lost = zip(*run, strict=True)
            audio.append(to_numpy(self._decoder.push(np.stack(tokens, 1), np.array(lost))))
        self.counts.frames += len(frames)
        self._due = []
        return np.concatenate(audio)


def _checked_time(now: float | None) -> float:
    if now is not None and not math.isfinite(now):
        raise StreamError(f"now is {now!r}; pass the time in seconds")
    return time.monotonic() if now is None else now
