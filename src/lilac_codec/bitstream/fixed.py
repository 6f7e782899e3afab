"""The payload of a chunk whose frames have a fixed size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lilac_codec.bitstream.container import Piece
from lilac_codec.bitstream.header import Header


class Encoder:
    """Turns frames, as they come, into payloads."""

    def __init__(self, header: Header) -> None:
        self._shifts = np.arange(header.token_bits)[::-1]
        self._size = self._room = header.payload_size(header.chunk_frames)
        self._bits = np.zeros(0, np.uint8)  # that do not fill a byte yet

    def push(self, frames: np.ndarray) -> Iterator[tuple[bytes, bool]]:
        """`[frames, tokens]` to the bytes that are final, and whether they complete a full chunk."""
        bits = np.concatenate([self._bits, (frames[..., None] >> self._shifts & 1).astype(np.uint8).ravel()])
        bits, self._bits = np.split(bits, [len(bits) // 8 * 8])
        data, start = np.packbits(bits).tobytes(), 0
        while part := data[start : start + self._room]:
            start, self._room = start + len(part), self._room - len(part) or self._size
            yield part, self._room == self._size

    def finish(self) -> bytes:
        return np.packbits(self._bits).tobytes()


def decode(header: Header, pieces: Sequence[Piece]) -> Iterator[np.ndarray | None]:
    """The `[frames, tokens]` of each complete piece, or None where a token is beyond the levels."""
    for piece in pieces:
        tokens = _unpack(header, piece.payload or b"", piece.frames)
        yield tokens if tokens.max(initial=0) < header.layout.levels else None


class LiveDecoder:
    """Decodes one chunk as far as its bytes have arrived."""

    def __init__(self, header: Header) -> None:
        self._header = header

    def __call__(self, arrived: bytes) -> np.ndarray:
        """All the `[frames, tokens]` that the start of a payload tells. Its newest byte may hold padding."""
        bits, frame_bits = 8 * len(arrived), self._header.frame_bits
        tokens = _unpack(self._header, arrived, max(0, min(bits // frame_bits, (bits - 8) // frame_bits + 1)))
        return tokens[np.logical_and.accumulate((tokens < self._header.layout.levels).all(1))]

    def finish(self, piece: Piece) -> np.ndarray | None:
        """What `decode` gives for the complete piece."""
        return next(decode(self._header, [piece]))


def _unpack(header: Header, payload: bytes, frames: int) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(payload, np.uint8), count=frames * header.frame_bits)
    return bits.reshape(-1, header.layout.coordinates, header.token_bits) @ (1 << np.arange(header.token_bits)[::-1])
