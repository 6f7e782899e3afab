"""Tokens to packets."""

from __future__ import annotations

import itertools
import os
import secrets
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from lilac_codec.arrays import to_numpy
from lilac_codec.bitstream.packets import MOST_FRAMES, MOST_REPEATS, STREAMS, Mark, Packet
from lilac_codec.errors import StreamError
from lilac_codec.inputs import as_tokens
from lilac_codec.link.pauses import Pauses
from lilac_codec.link.rates import packet_format

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

_HANGOVER = 2  # quiet frames that are still sent, for a word's faint end
UPDATE_FRAMES = 32  # between the packets of a pause, which renew its background and show that the sender is there
_streams = itertools.count(secrets.randbelow(STREAMS))  # counted, so that a process's successive senders never clash


class PacketSender:
    """`PacketSender(codec, frames=1, repeat=0, dtx=False)` turns tokens into the packets of one stream.

    Args:
        codec: The codec that made the tokens.
        frames: New frames in each packet. More save headers, and add delay.
        repeat: Up to 15 earlier frames that each packet carries again, at the lowest bitrate. They add delay too.
        dtx: In a pause, send only one frame of the background every 3.4 s.
        stream: The number, from 0 to 1023, that tells this stream from others. By default it is drawn by chance.
    """

    def __init__(
        self, codec: Codec, frames: int = 1, repeat: int = 0, *, dtx: bool = False, stream: int | None = None
    ) -> None:
        whole = type(frames) is type(repeat) is int
        if not (whole and 0 <= repeat <= MOST_REPEATS and 1 <= frames <= MOST_FRAMES - repeat):
            wanted = f"pass at least 1 frame, at most {MOST_REPEATS} repeats, and at most {MOST_FRAMES} in all"
            raise StreamError(f"a packet cannot hold frames={frames!r} and repeat={repeat!r}; {wanted}")
        if stream is None:
            stream = (next(_streams) + os.getpid()) % STREAMS  # forked processes share the count
        if not (type(stream) is int and 0 <= stream < STREAMS):
            raise StreamError(f"stream is {stream!r}; pass a whole number from 0 to {STREAMS - 1}")
        if dtx and not codec.runtime.meaning:
            raise StreamError(f"the tokens of {codec.name} do not tell pauses from speech; leave dtx off")
        self._codec, self._format, self._stream = codec, packet_format(codec), stream
        self._frames, self._repeat, self._lowest = frames, repeat, codec.layouts[0].coordinates
        self._pauses = Pauses(codec.runtime.meaning) if dtx else None
        self._held: deque[np.ndarray] = deque(maxlen=frames + repeat + 1)  # the newest frames
        self._taken = self._sent = 0
        self._mark = Mark.START  # of the next packet of speech
        self._silent = self._flushed = False

    def push(self, tokens: Any) -> list[bytes]:
        """Take the next `[tokens, frames]`, and return the packets that are ready.

        The count of tokens may be that of any of the model's bitrates, and may change from call to call.
        """
        self._check_open()
        chunk = to_numpy(as_tokens(tokens, self._codec.layouts, batched=False))
        return [packet for frame in chunk.T.copy() for packet in self._take(frame)]

    def pause(self) -> list[bytes]:
        """End a talk spurt, and return the packet that says so. The receiver plays silence until the next `push`."""
        self._check_open()
        packets = [self._packet(self._sent, Mark.NONE)] if self._sent < self._taken and not self._silent else []
        self._hold(self._codec.silence[: self._lowest, 0])
        return [*packets, self._packet(self._taken - 1, Mark.PAUSE)]

    def flush(self) -> list[bytes]:
        """End the stream, and return the packet that says so, unless there were no frames. It may be sent twice."""
        self._check_open()
        self._flushed, last = True, self._taken - 1
        return [self._packet(last if self._silent else min(self._sent, last), Mark.END)] if self._taken else []

    def _take(self, frame: np.ndarray) -> list[bytes]:
        self._hold(frame)
        if self._pauses:
            self._pauses.hear(frame)
            if self._pauses.length >= _HANGOVER:
                if self._silent and self._taken - self._sent < UPDATE_FRAMES:
                    return []
                start, self._silent = self._taken - 1 if self._silent else self._sent, True
                return [self._packet(start, Mark.PAUSE)]
            if self._silent:
                # A word may have begun faintly in the frame before, so that is sent too, unless a repeat carries it.
                self._sent, self._silent = max(self._sent, self._taken - (1 if self._repeat else 2)), False
        return [self._packet(self._sent, self._mark)] if self._taken - self._sent >= self._frames else []

    def _hold(self, frame: np.ndarray) -> None:
        self._held.append(frame)
        self._taken += 1

    def _packet(self, start: int, mark: Mark) -> bytes:
        """The packet whose own frames are those from `start` on. It takes the lowest bitrate among them."""
        self._sent, self._mark = self._taken, Mark.START if mark == Mark.PAUSE else Mark.NONE
        own, earlier = range(start, self._sent), range(max(start - self._repeat, 0), start)
        tokens = self._tokens(own, min(len(self._held[number - self._taken]) for number in own))
        repeated = self._tokens(earlier, self._lowest)
        return self._format.write(Packet(self._stream, start, tokens, repeated, self._repeat, mark))

    def _tokens(self, numbers: range, count: int) -> np.ndarray:
        return np.array([self._held[number - self._taken][:count] for number in numbers], np.int64).reshape(-1, count).T

    def _check_open(self) -> None:
        if self._flushed:
            raise StreamError("this sender was flushed; make a new one")
