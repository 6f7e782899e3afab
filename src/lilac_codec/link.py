"""The two ends of a live link that may lose, repeat, delay and reorder packets. Sockets are the caller's."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lilac_codec.arrays import to_numpy
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.packets import MOST_FRAMES, SEQUENCE_NUMBERS, Packet, packet_bytes, parse_packet
from lilac_codec.errors import StreamError
from lilac_codec.inputs import as_tokens

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

# So many new packets in a row, all too late, mean that the route or the sender's clock has slowed, and not jitter.
_LATE_IN_A_ROW = 4


class PacketSender:
    """`PacketSender(codec, frames=1, repeat=0)` turns tokens into packets.

    Args:
        codec: The codec that made the tokens.
        frames: New frames in each packet. More save headers, and add delay.
        repeat: Earlier frames that each packet carries again, so that their loss costs nothing. They add delay too.
    """

    def __init__(self, codec: Codec, frames: int = 1, repeat: int = 0) -> None:
        if not (type(frames) is type(repeat) is int and frames >= 1 and 0 <= repeat <= MOST_FRAMES - frames):
            wanted = f"pass at least 1 frame, and at most {MOST_FRAMES} with those repeated"
            raise StreamError(f"a packet cannot hold frames={frames!r} and repeat={repeat!r}; {wanted}")
        self._header, self._frames, self._repeat = Header(codec.layout, codec.analysis_id), frames, repeat
        self._held = np.zeros((codec.layout.coordinates, 0), np.int64)  # the newest frames
        self._taken = self._sent = 0
        self._flushed = False

    def push(self, tokens: Any) -> list[bytes]:
        """Take the next `[20, frames]`, and return the packets that are ready."""
        self._check_open()
        chunk = to_numpy(as_tokens(tokens, self._header.layout, batched=False))
        self._held = np.concatenate([self._held[:, -self._frames - self._repeat :], chunk], 1)
        self._taken += chunk.shape[1]
        return [self._packet(stop) for stop in range(self._sent + self._frames, self._taken + 1, self._frames)]

    def flush(self) -> list[bytes]:
        """End the stream, and return the packet that says so, unless there were no frames. It may be sent twice."""
        self._check_open()
        self._flushed = True
        return [self._packet(self._taken, last=True)] if self._taken else []

    def _packet(self, stop: int, last: bool = False) -> bytes:
        start, first_held = max(min(self._sent - self._repeat, stop - 1), 0), self._taken - self._held.shape[1]
        self._sent = stop
        return packet_bytes(self._header, Packet(start, self._held[:, start - first_held : stop - first_held], last))

    def _check_open(self) -> None:
        if self._flushed:
            raise StreamError("this sender was flushed; make a new one")


@dataclass
class LinkCounts:
    """What a `PacketReceiver` has seen.

    Attributes:
        packets: All that it was given.
        invalid: Those that were damaged, foreign or from another analysis.
        duplicate: Those whose frames it already had.
        late: Those whose frames had been concealed by then.
        frames: Frames played.
        concealed: Those of them that were estimated.
    """

    packets: int = 0
    invalid: int = 0
    duplicate: int = 0
    late: int = 0
    frames: int = 0
    concealed: int = 0


class PacketReceiver:
    """`PacketReceiver(codec, jitter=0.06, start=None)` is a jitter buffer before a stream decoder, for one stream.

    Args:
        codec: A codec with the sender's analysis.
        jitter: How many seconds a packet may take, beyond the quickest so far, before its frames are concealed.
        start: The number of the first frame to play: 0 for the sender's first. By default the earliest that is in time.

    Attributes:
        counts: A `LinkCounts`.
    """

    def __init__(self, codec: Codec, jitter: float = 0.06, start: int | None = None) -> None:
        if not 0 <= jitter < math.inf:
            raise StreamError(f"jitter is {jitter!r}; pass the seconds to wait for a packet, from 0 up")
        self.counts = LinkCounts()
        self._header, self._decoder = Header(codec.layout, codec.analysis_id), codec.stream_decoder()
        self._jitter, self._period = jitter, 1 / codec.frame_rate
        self._waiting: dict[int, np.ndarray] = {}  # by frame number, which here does not wrap
        self._heard = np.zeros(SEQUENCE_NUMBERS, bool)  # whether each frame that was played had arrived
        self._next, self._newest, self._end = start, start, math.inf
        self._origin = math.inf  # when frame 0 would have arrived, as quickly as any has
        self._longest = self._late_in_a_row = 0
        self._unplayed = start or 0  # the frame after the last that arrived and was played

    @property
    def ended(self) -> bool:
        """Whether the sender's last frame has been played. If its packet is lost, this never becomes true."""
        return self._next is not None and self._next >= self._end

    def push(self, packet: bytes, now: float | None = None) -> None:
        """Take a datagram that arrived at `now`, in seconds: by default `time.monotonic()`. A bad one is dropped."""
        self.counts.packets += 1
        if (parsed := parse_packet(self._header, bytes(packet))) is None:
            self.counts.invalid += 1
            return
        near, half = parsed.sequence if self._newest is None else self._newest, SEQUENCE_NUMBERS // 2
        first = near + (parsed.sequence - near + half) % SEQUENCE_NUMBERS - half
        frames = range(first, first + parsed.tokens.shape[1])
        self._keep_time(frames, time.monotonic() if now is None else now)
        if parsed.last:
            self._end = frames.stop
        due = first if self._next is None else self._next
        new = {n: parsed.tokens[:, n - first] for n in frames if n >= due and n not in self._waiting}
        self._waiting.update(new)
        if not new:
            late = any(n < due and not self._heard[n % SEQUENCE_NUMBERS] for n in frames)
            self.counts.late += late
            self.counts.duplicate += not late

    def pull(self, now: float | None = None) -> np.ndarray:
        """The audio that is due by `now`, as float32 `[samples]` at 24 kHz. Call it at least once a frame."""
        if self._origin == math.inf:
            return np.zeros(0, np.float32)
        waited = (time.monotonic() if now is None else now) - self._origin - self._jitter
        # A frame is waited for until the last packet that could carry it is due.
        return self._play(math.floor(waited / self._period) + 2 - self._longest)

    def flush(self) -> np.ndarray:
        """End the stream, and return the audio up to the end of the newest frame that arrived."""
        rest = self._play(max(self._waiting, default=-SEQUENCE_NUMBERS) + 1)
        return np.concatenate([rest, to_numpy(self._decoder.flush())])

    def _keep_time(self, frames: range, now: float) -> None:
        origin, self._longest = now - frames[-1] * self._period, max(self._longest, len(frames))
        self._origin = min(self._origin, origin)
        if self._newest is None or frames[-1] > self._newest:
            self._newest = frames[-1]
            self._late_in_a_row = self._late_in_a_row + 1 if origin > self._origin + self._jitter else 0
        if self._late_in_a_row >= _LATE_IN_A_ROW and self._next is not None:
            self._origin, self._late_in_a_row = origin, 0
            self._next = min(self._next, max(frames[0], self._unplayed))

    def _play(self, stop: int) -> np.ndarray:
        start = min(self._waiting, default=stop) if self._next is None else self._next
        numbers = range(start, int(min(stop, self._end)))
        if not numbers:
            return np.zeros(0, np.float32)
        tokens, lost = np.zeros((self._header.layout.coordinates, len(numbers)), np.int64), np.ones(len(numbers), bool)
        for index, number in enumerate(numbers):
            if number in self._waiting:
                tokens[:, index], lost[index], self._unplayed = self._waiting.pop(number), False, number + 1
        self._heard[np.array(numbers) % SEQUENCE_NUMBERS] = ~lost
        self._next = numbers.stop
        self.counts.frames += len(numbers)
        self.counts.concealed += int(lost.sum())
        return to_numpy(self._decoder.push(tokens, lost))
