"""The payload of an entropy coded chunk. docs/format.md is the specification.

Chunks are independent, so the predictor works on many at once.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lilac_codec.bitstream.container import Piece
from lilac_codec.bitstream.header import CHUNK_FRAMES, Header
from lilac_codec.bitstream.predictor import LEVELS, stage
from lilac_codec.bitstream.range_coder import Coder, tells, windows

# A frame starts with its kind. A plain one has even odds for all tokens, so none take much over their fixed size.
_PREDICTED, _PLAIN, _END = range(3)
_KINDS = {None: (0, 3839, 4095, 4096), _PREDICTED: (0, 4094, 4095, 4096), _PLAIN: (0, 15, 4095, 4096)}  # by the last
_EDGES = LEVELS + 1
_EVEN = tuple(range(_EDGES))
# Chunks at once. An encoder predicts all their frames together, and a decoder one of each.
_ENCODED_AT_ONCE, _DECODED_AT_ONCE = 8, 256


class _Chunk(Coder):
    """The coder of one chunk, frame by frame."""

    def __init__(self) -> None:
        super().__init__()
        self.frames = 0
        self.kind: int | None = None
        self._last_frame = self.place

    def encode_frame(self, kind: int, symbols: Iterable[Sequence[int]]) -> _Chunk:
        """The coder after one more frame."""
        after, edges = self.copy(), _KINDS[self.kind]
        after.encode([(edges[kind], edges[kind + 1] - edges[kind], edges[-1])])
        after.encode(symbols)
        after.kind = kind
        after.end_frame()
        return after

    def copy(self) -> _Chunk:
        twin = _Chunk()
        vars(twin).update(vars(self))
        return twin

    def end_frame(self) -> None:
        """A live reader is never more than a frame behind: if the bytes do not yet tell the last frame, they must."""
        self.settle()
        self.frames += self.kind != _END
        if self.is_over or not tells(self.written, self._last_frame):
            self.flush()
        self._last_frame = self.place

    @property
    def is_over(self) -> bool:
        return self.frames == CHUNK_FRAMES or self.kind == _END


class Encoder:
    """Turns frames, as they come, into payloads."""

    def __init__(self, header: Header) -> None:
        self._stages = [stage(name) for name in header.stages]
        self._frame_size = header.payload_size(1)
        self._chunk = _Chunk()
        self._frames = np.zeros((0, header.layout.coordinates), np.uint8)  # of that chunk

    def push(self, frames: np.ndarray) -> Iterator[tuple[bytes, bool]]:
        """`[frames, tokens]` to the bytes that are final, and whether they complete a full chunk."""
        known = np.concatenate([self._frames, frames.astype(np.uint8)])
        step, given = _ENCODED_AT_ONCE * CHUNK_FRAMES, len(self._chunk.written)
        for start in range(0, len(known), step):
            part, done = known[start : start + step], self._chunk.frames
            for frame, symbols in zip(part[done:], self._symbols(part)[done:], strict=True):
                chunk = self._chunk.encode_frame(_PREDICTED, zip(*symbols.tolist(), strict=True))
                if len(chunk.written) >= chunk.frames * self._frame_size:
                    chunk = self._chunk.encode_frame(_PLAIN, [(token, 1, LEVELS) for token in frame.tolist()])
                self._chunk = chunk
                if chunk.is_over:
                    yield chunk.written[given:], True
                    self._chunk, given = _Chunk(), 0
        self._frames = known[len(known) - self._chunk.frames :]
        yield self._chunk.written[given:], False

    def finish(self) -> bytes:
        return self._chunk.encode_frame(_END, []).written[len(self._chunk.written) :]

    def _symbols(self, frames: np.ndarray) -> np.ndarray:
        """Frames that start a chunk, to `[frames, 3, tokens]`: what `Coder.encode` takes of each token."""
        tokens = np.pad(frames, ((0, -len(frames) % CHUNK_FRAMES), (0, 0)))
        symbols = np.zeros((*tokens.shape, 3), np.int32)
        for each in self._stages:
            summaries = each.summarise(tokens).reshape(-1, CHUNK_FRAMES, each.width)
            for group, edges in each.edges(summaries, slice(None), tokens):
                symbols[:, group, :2] = np.take_along_axis(edges, tokens[:, group, None] + np.arange(2), 2)
                symbols[:, group, 2] = edges[..., -1]
        symbols[..., 1] -= symbols[..., 0]
        return symbols[: len(frames)].transpose(0, 2, 1)


class _Decoders:
    """Several chunks, side by side."""

    def __init__(self, header: Header, count: int) -> None:
        self._stages = [stage(name) for name in header.stages]
        self._summaries = [np.zeros((count, CHUNK_FRAMES, each.width), np.float32) for each in self._stages]
        self.chunks = [_Chunk() for _ in range(count)]
        self.tokens = np.zeros((count, CHUNK_FRAMES, header.layout.coordinates), np.uint8)

    def read(self, payloads: Sequence[bytes]) -> None:
        # A frame can take 3 bytes a token. A chunk is given up once it has run past its payload.
        self._sizes = [len(payload) for payload in payloads]
        self._windows = [windows(payload, len(payload) + 3 * self.tokens.shape[2] + 16) for payload in payloads]

    def advance(self, frame: int) -> None:
        """Decode this frame of each chunk that has it."""
        going, count = [], self.tokens.shape[2]
        for index, (chunk, data, size) in enumerate(zip(self.chunks, self._windows, self._sizes, strict=True)):
            if not chunk.is_over and len(chunk.written) <= size:
                (chunk.kind,) = chunk.decode(data, _KINDS[chunk.kind], range(0, 4, 4))
                if chunk.kind == _PREDICTED:
                    going.append(index)
                    continue
                if chunk.kind == _PLAIN:
                    self.tokens[index, frame] = chunk.decode(data, _EVEN * count, range(0, _EDGES * count, _EDGES))
                chunk.end_frame()
        if going:
            tokens, pairs = self.tokens[going, frame], [(self.chunks[index], self._windows[index]) for index in going]
            for each, summaries in zip(self._stages, self._summaries, strict=True):
                step = each.group * _EDGES
                lanes = [(*pair, range(at * step, (at + 1) * step, _EDGES)) for at, pair in enumerate(pairs)]
                for group, edges in each.edges(summaries[going], slice(frame, frame + 1), tokens):
                    flat, found = edges.ravel().data, bytearray()
                    for chunk, data, starts in lanes:
                        found.extend(chunk.decode(data, flat, starts))
                    tokens[:, group] = np.frombuffer(found, np.uint8).reshape(len(going), -1)
            self.tokens[going, frame] = tokens
            for chunk, _ in pairs:
                chunk.end_frame()
        for each, summaries in zip(self._stages, self._summaries, strict=True):
            summaries[:, frame] = each.summarise(self.tokens[:, frame])

    def result(self, index: int, piece: Piece) -> np.ndarray | None:
        chunk = self.chunks[index]
        fits = chunk.is_over and (chunk.written, chunk.frames) == (piece.payload, piece.frames)
        return self.tokens[index, : chunk.frames] if fits else None


def decode(header: Header, pieces: Sequence[Piece]) -> Iterator[np.ndarray | None]:
    """The `[frames, tokens]` of each complete piece, or None where its bytes are not those of its frames."""
    for start in range(0, len(pieces), _DECODED_AT_ONCE):
        batch = pieces[start : start + _DECODED_AT_ONCE]
        decoders = _Decoders(header, len(batch))
        decoders.read([piece.payload or b"" for piece in batch])
        for frame in range(min(CHUNK_FRAMES, max(piece.frames for piece in batch) + 1)):
            decoders.advance(frame)
        for index, piece in enumerate(batch):
            yield decoders.result(index, piece)


class LiveDecoder:
    """Decodes one chunk as far as its bytes have arrived."""

    def __init__(self, header: Header) -> None:
        self._decoders = _Decoders(header, 1)

    def __call__(self, arrived: bytes) -> np.ndarray:
        """All the `[frames, tokens]` that the start of a payload tells."""
        chunks = self._decoders.chunks
        self._decoders.read([arrived])
        while not chunks[0].is_over:
            before = chunks[0].copy()
            self._decoders.advance(before.frames)
            if not (arrived.startswith(chunks[0].written) and tells(arrived, chunks[0].place)):
                chunks[0] = before
                break
        return self._decoders.tokens[0, : chunks[0].frames]

    def finish(self, piece: Piece) -> np.ndarray | None:
        """What `decode` gives for the complete piece."""
        self(piece.payload or b"")
        return self._decoders.result(0, piece)
