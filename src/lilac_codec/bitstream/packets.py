"""Frames of tokens in datagrams, for live links. docs/format.md is the specification."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from lilac_codec.layout import Layout

_WIDTHS = (10, 10, 2, 2, 4, 12)  # in bits: stream, sequence, rate, mark, repeat, check
_HEADER_SIZE = sum(_WIDTHS) // 8
STREAMS = 1 << _WIDTHS[0]
MOST_FRAMES = 128  # in a packet: at 750 b/s that still fits an Ethernet frame
MOST_REPEATS = (1 << _WIDTHS[4]) - 1
# A stream's first packets have fewer frames to repeat. Their sequence numbers are never used again, which tells them.
_ONCE = MOST_REPEATS + 1
CYCLE = (1 << _WIDTHS[1]) - _ONCE


class Mark(IntEnum):
    NONE = 0
    START = 1  # its first own frame starts a talk spurt
    PAUSE = 2  # its last frame is the background of a pause, in which the sender sends next to nothing
    END = 3  # its last frame ends the stream


class Packet(NamedTuple):
    stream: int
    sequence: int  # the number of its first own frame; once parsed, known only modulo CYCLE
    tokens: np.ndarray  # its own frames, [coordinates, frames]
    repeated: np.ndarray  # the min(repeat, sequence) frames before them, at the lowest rate
    repeat: int = 0
    mark: Mark = Mark.NONE

    def number(self, near: int) -> int:
        """The number of its first own frame, in a stream that is at about frame `near`."""
        if self.sequence < _ONCE:
            return self.sequence
        return self.sequence + CYCLE * max(round((near - self.sequence) / CYCLE), 0)


class PacketFormat:
    """Writes and reads the packets of a model, given the layout and the analysis's identity at each of its rates."""

    def __init__(self, rates: Sequence[tuple[Layout, bytes]]) -> None:
        self._counts = [layout.coordinates for layout, _ in rates]
        self._identities, self._levels = [identity for _, identity in rates], rates[0][0].levels
        self._places = np.arange((self._levels - 1).bit_length())[::-1]  # of a token's bits

    def write(self, packet: Packet) -> bytes:
        rate = self._counts.index(len(packet.tokens))
        sequence = min(packet.sequence, _ONCE + (packet.sequence - _ONCE) % CYCLE)
        header = 0
        for value, width in zip((packet.stream, sequence, rate, packet.mark, packet.repeat, 0), _WIDTHS, strict=True):
            header = header << width | value
        payload = self._packed(packet.repeated) + self._packed(packet.tokens)
        check = zlib.crc32(self._identities[rate] + header.to_bytes(_HEADER_SIZE, "big") + payload)
        return (header | check % (1 << _WIDTHS[-1])).to_bytes(_HEADER_SIZE, "big") + payload

    def read(self, data: bytes) -> Packet | None:
        """None for a datagram that is damaged, no packet, or from another analysis."""
        header, payload = int.from_bytes(data[:_HEADER_SIZE], "big"), data[_HEADER_SIZE:]
        stream, sequence, rate, mark, repeat, _ = (
            (header >> sum(_WIDTHS[field + 1 :])) % (1 << width) for field, width in enumerate(_WIDTHS)
        )
        if rate >= len(self._counts):
            return None
        split = min(repeat, sequence) * self._size(self._counts[0])
        frames, rest = divmod(len(payload) - split, self._size(self._counts[rate]))
        if rest or not 1 <= frames <= MOST_FRAMES - repeat:
            return None
        repeated = self._unpacked(payload[:split], self._counts[0])
        tokens = self._unpacked(payload[split:], self._counts[rate])
        packet = Packet(stream, sequence, tokens, repeated, repeat, Mark(mark))
        in_range = max(tokens.max(), repeated.max(initial=0)) < self._levels
        return packet if in_range and self.write(packet) == data else None

    def _size(self, count: int) -> int:
        """The bytes of a frame of `count` tokens."""
        return -(-count * len(self._places) // 8)

    def _packed(self, tokens: np.ndarray) -> bytes:
        bits = (tokens.T[..., None] >> self._places & 1).astype(np.uint8)
        return np.packbits(bits.reshape(len(bits), len(tokens) * len(self._places)), 1).tobytes()

    def _unpacked(self, data: bytes, count: int) -> np.ndarray:
        frames = np.frombuffer(data, np.uint8).reshape(-1, self._size(count))
        bits = np.unpackbits(frames, 1, count * len(self._places)).reshape(-1, count, len(self._places))
        return (bits @ (1 << self._places)).T
