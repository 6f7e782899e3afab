"""What is left of a damaged `.lilac` file.

A chunk's checksum covers its number. So a whole chunk can be recognised at any offset, and tells its own time, however
many bytes were lost or inserted before it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import NamedTuple

from lilac_codec.bitstream import crc, entropy, fixed
from lilac_codec.bitstream.container import Piece, is_full, last_frames, tags_in, tags_size, unfinished
from lilac_codec.bitstream.header import HEADER_SIZE, Header, parse_header
from lilac_codec.errors import FormatError
from lilac_codec.files.endpoints import Warn
from lilac_codec.files.signatures import MAGIC
from lilac_codec.limits import MAX_SEARCHED, beyond_limit

# Damage can give a chunk the checksum of another number: one wrong byte does so for numbers over 7,000 away. So a chunk
# that the next one does not confirm, or a length without its checksum, is believed only near where it is due.
_NEAR_CHUNKS = 64
_NEAR_BYTES = 2048  # with both, chance passes for a chunk once in 16,000 searches
_SAMPLE_BYTES = 6000  # a header is tried on so many from the start, the middle and the end: 3 chunks or more
_LONGEST_TAGS = 1 << 16


class _Chunk(NamedTuple):
    number: int
    start: int  # in bytes
    stop: int
    piece: Piece
    mended: int | None = None  # the byte at which it was damaged


@dataclass
class _Budget:
    """The work that a file may still cause, in offsets searched."""

    name: str
    left: float

    def spend(self, offsets: float) -> None:
        self.left -= offsets
        if self.left < 0:
            raise FormatError(beyond_limit(self.name, "is too damaged to salvage", f"{MAX_SEARCHED:,} bytes searched"))


def recover(
    data: bytes, name: str, warn: Warn, assumed: Iterable[Header] = (), *, limits: bool = True
) -> tuple[Header, list[Piece], int]:
    """The header, the frames in order, and the true length in samples at 24 kHz. Each fault is told to `warn`.

    Where the header is beyond repair, the chunks' checksums choose among the `assumed` ones.
    """
    budget = _Budget(name, MAX_SEARCHED if limits else math.inf)
    try:
        header, tagged = parse_header(data[:HEADER_SIZE], name, lambda fault: warn(f"{name}: {fault}; mended"))
    except FormatError:
        if crc.is_valid(data[:HEADER_SIZE]) and data.startswith(MAGIC):  # so it is newer, and not damaged
            raise
        middle = data[_SAMPLE_BYTES:-_SAMPLE_BYTES]
        sample = data[:_SAMPLE_BYTES] + middle[max(0, len(middle) - _SAMPLE_BYTES) // 2 :][:_SAMPLE_BYTES]
        sample += data[_SAMPLE_BYTES:][-_SAMPLE_BYTES:]
        for header in chain(_first_header(data, name), assumed):
            if any(clip.chunks for clip in _Search(header, sample, budget).clips()) and (
                clips := [clip for clip in _Search(header, data, budget).clips() if clip.chunks]
            ):
                break
        else:
            raise
        tagged = False
        lost = "" if clips[0].tags or header.version == 1 else ", and any tags are lost"
        warn(f"{name}: its header is damaged or displaced{lost}; the checksums vouch for what follows")
    else:
        clips = _Search(header, data, budget).clips()
    if tagged and not clips[0].tags:
        warn(f"{name}: {clips[0].mend_tags()}")
    pieces: list[Piece] = []
    frames = samples = 0
    for clip in clips:
        if clip is not clips[0]:
            warn(f"{name}: another .lilac file follows at byte {clip.start}; decoded after the one before")
        clip.mend()
        for piece in clip.pieces(frames, lambda fault: warn(f"{name}: {fault}")):
            pieces.append(piece)
            frames += piece.frames
        samples = frames * header.layout.frame_size - -(clip.samples or 0) % header.layout.frame_size
    return replace(header, tags=clips[0].tags or {}), pieces, samples


def _first_header(data: bytes, name: str) -> Iterator[Header]:
    for found in re.finditer(re.escape(MAGIC), data):
        if crc.is_valid(candidate := data[found.start() : found.start() + HEADER_SIZE]):
            yield parse_header(candidate, name)[0]
            return


class _Search:
    """Recognises chunks at any offset."""

    def __init__(self, header: Header, data: bytes, budget: _Budget) -> None:
        self.header, self.data, self.budget = header, data, budget
        self.starts = header.start(tagged=False), header.start(tagged=True)
        self.cost = 1 + header.chunk_size // 1024 * (not header.compressed)  # of trying one offset
        self._seeds: tuple[int, list[int]] = (0, [])  # for the last end that was asked about

    def clips(self) -> list[_Clip]:
        """One, unless files were joined end to end. A header that starts the same chunk again is only a repeat."""
        starts, earlier = [0], self._first_chunk(0)
        for found in re.finditer(b"|".join(map(re.escape, self.starts)), self.data):
            self.budget.spend(100 * self.cost)
            first = self._first_chunk(found.start())
            if self.last_chunk(found.start()) or (first != earlier and self._opens_a_file(first)):
                starts.append(found.start())
                earlier = first
        return [_Clip(self, start, stop) for start, stop in pairwise([*starts, len(self.data)])]

    def _first_chunk(self, start: int) -> bytes:
        body = self.tags(start)[1]
        return self.data[body : self.header.chunk_end(self.data, body)]

    def _opens_a_file(self, chunk: bytes) -> bool:
        return any(crc.is_valid(chunk, self.header.seed(0, last=last)) for last in (False, True))

    def tags(self, start: int) -> tuple[dict[str, str] | None, int]:
        """The intact tags of a file at `start`, if any, and where its first chunk is due."""
        start += HEADER_SIZE
        stop = start + tags_size(self.data[start : start + 2])
        tags = tags_in(self.data[start:stop])
        return tags, stop if tags else start

    def full_chunk(self, start: int, expected: int) -> _Chunk | None:
        """A full chunk at `start`, with the number under which its checksum is valid."""
        header, stop = self.header, self.header.chunk_end(self.data, start)
        chunk, seed = self.data[start:stop], header.seed(expected, last=False)
        if not is_full(header, chunk):
            return None
        if not (syndrome := crc.syndrome(chunk, seed)):  # spares an intact file the tables
            change: int | None = 0
        elif header.compressed:
            change = crc.number_changes(1).get(self._seeds_of(start, stop)[len(chunk)] ^ seed)
        else:
            change = crc.number_changes(1 + len(chunk)).get(syndrome)
        piece = Piece(header.payload(chunk, last=False), header.chunk_frames)
        return None if change is None else _Chunk(expected ^ change, start, stop, piece)

    def last_chunk(self, stop: int) -> _Chunk | None:
        """The last chunk of a file that ends at `stop`."""
        header, data, mark = self.header, self.data, stop - crc.CHECKSUM.size
        if stop < header.trailer_size or not data.endswith(header.mark, 0, mark):
            return None
        _, number, frames = header.ending(data[stop - header.trailer_size : stop])
        seed, size = header.seed(number, last=True), header.payload_size(frames) + header.trailer_size
        if header.compressed:
            earliest = max(0, stop - header.chunk_size)
            seeds = self._seeds_of(max(earliest, data.rfind(header.mark, earliest, mark - 1) + 1), stop)
            size = seeds.index(seed) if seed in seeds else 0
        chunk = data[max(0, stop - size) : stop]
        if not crc.is_valid(chunk, seed) or last_frames(header, number, chunk) is None:
            return None
        return _Chunk(number, stop - size, stop, Piece(header.payload(chunk, last=True), frames))

    def _seeds_of(self, start: int, stop: int) -> list[int]:
        """One pass backwards serves every start that a chunk which ends at `stop` may have."""
        if self._seeds[0] != stop or len(self._seeds[1]) <= stop - start:
            self.budget.spend((stop - start) / 8)
            self._seeds = stop, crc.seeds(self.data[start:stop])
        return self._seeds[1]

    def mend(self, number: int, start: int, stop: int, *, last: bool) -> tuple[_Chunk, bytes] | None:
        """The chunk that is due at `start`, if its checksum can repair it. The next thing known lies at `stop`."""
        header, seed = self.header, self.header.seed(number, last=last)
        end = header.chunk_end(self.data, start)
        after_false_mark = header.chunk_end(self.data, end - crc.CHECKSUM.size) if header.compressed else end
        for each in sorted({min(each, stop) for each in (end, after_false_mark, stop)}):
            self.budget.spend(min(max(0, each - start), header.chunk_size) / 2 + max(0, each - start) / 10_000)
            for place, chunk in crc.mend(self.data[start:each], seed, header.chunk_size + header.trailer_size):
                frames = last_frames(header, number, chunk) if last else header.chunk_frames
                if frames is not None and (last or is_full(header, chunk)):
                    piece = Piece(header.payload(chunk, last=last), frames)
                    return _Chunk(number, start, each, piece, start + place), chunk
        return None


class _Clip:
    """The whole chunks of one file, by number."""

    def __init__(self, search: _Search, start: int, stop: int) -> None:
        self.search, self.header, self.start, self.stop = search, search.header, start, stop
        self.chunks: dict[int, _Chunk] = {}
        self.samples: int | None = None
        self.tags, self._body = search.tags(start)
        self._tail = min(self._body, stop)  # the end of the last chunk found
        self._find_full_chunks()
        highest = max(self.chunks, default=-1)
        for end in range(stop, self._tail if self.chunks else start, -1):
            search.budget.spend(search.cost)
            if (last := search.last_chunk(end)) and last.number > highest:
                self._end_with(last, search.data[last.start : end])
                break

    def _end_with(self, last: _Chunk, data: bytes) -> None:
        self.chunks[last.number], self._tail = last, last.stop
        self.samples = self.header.ending(data)[0]

    def _find_full_chunks(self) -> None:
        search, expected, last = self.search, 0, self.search.last_chunk(self.stop)
        at = since = self._tail if self.tags or search.data.startswith(search.starts, self.start) else self.start
        while at < (last.start if last else self.stop):
            chunk = search.full_chunk(at, expected)
            if chunk and (
                (abs(chunk.number - expected) <= _NEAR_CHUNKS and at - since <= _NEAR_BYTES)
                or any(
                    following and (following.start, following.number) == (chunk.stop, chunk.number + 1)
                    for following in (search.full_chunk(chunk.stop, chunk.number + 1), last)
                )
            ):
                search.budget.spend(20)  # which also bounds how many are kept
                self.chunks.setdefault(chunk.number, chunk)
                expected = chunk.number + 1
                at = since = self._tail = chunk.stop
            else:
                search.budget.spend(search.cost)
                at += 1

    def mend_tags(self) -> str:
        """Try, and say how it went."""
        data, start = self.search.data, self._body
        stated = start + tags_size(data[start : start + 2])
        stop = self.chunks[0].start if 0 in self.chunks else min(stated, self.stop)
        self._body, self._tail = stop, max(stop, self._tail)
        for place, block in crc.mend(data[start:stop], 0, _LONGEST_TAGS):
            if tags := tags_in(block):
                self.tags = tags
                return f"damaged at byte {start + place}, in its tags; mended"
        return "damaged in its tags; they are lost"

    def mend(self) -> None:
        """Add the chunks that their checksums can repair. It stops at the first of a gap that they cannot."""
        at, number = self._body, 0

        def mend_full_chunks(following: float, stop: int) -> None:
            nonlocal at, number
            while number < following and (mended := self.search.mend(number, at, stop, last=False)):
                chunk = self.chunks[number] = mended[0]
                at, number, self._tail = chunk.stop, number + 1, max(self._tail, chunk.stop)

        for following, chunk in sorted(self.chunks.items()):
            mend_full_chunks(following, chunk.start)
            at, number = chunk.stop, following + 1
        if self.samples is None:
            mend_full_chunks(math.inf, self.stop)
            if last := self.search.mend(number, at, self.stop, last=True):
                self._end_with(*last)

    def pieces(self, before: int, warn: Warn) -> Iterator[Piece]:
        """The frames, lost ones too. `before` counts the frames of earlier clips, for the messages."""
        header, frames, at = self.header, 0, self._body

        def time(more: int = 0) -> str:
            return f"{(before + frames + more) / header.layout.frame_rate:.1f} s"

        def lose(count: int, stop: int) -> Piece:
            place = f"bytes {at} to {stop - 1}" if stop > at else f"bytes are missing at {at}"
            warn(f"damaged between {time()} and {time(count)} ({place}); concealed, fading to silence")
            return Piece(None, count)

        for number, chunk in sorted(self.chunks.items()):
            if missing := number * header.chunk_frames - frames:
                yield lose(missing, chunk.start)
            elif chunk.start > at:
                warn(f"bytes {at} to {chunk.start - 1} do not belong there, at {time()}; passed over")
            elif chunk.start < at and number:
                warn(f"the chunk at {time()} is out of order, at byte {chunk.start}; put in its place")
            frames += missing
            if chunk.mended is not None:
                warn(f"damaged at byte {chunk.mended}, between {time()} and {time(chunk.piece.frames)}; mended")
            yield chunk.piece
            frames, at = frames + chunk.piece.frames, chunk.stop

        at, number, size = self._tail, frames // header.chunk_frames, header.payload_size(header.chunk_frames)
        tail = self.search.data[at : self.stop]
        samples, last_number, _ = header.ending(tail)
        if self.samples is not None:
            if tail:
                warn(f"bytes {at} to {self.stop - 1} follow its end; passed over")
        elif (
            samples
            and len(tail) >= header.trailer_size
            and tail.endswith(header.mark, 0, -crc.CHECKSUM.size)
            and 0 <= last_number - number <= len(tail) // size + _NEAR_CHUNKS
            and header.layout.frames(samples) >= frames
        ):
            self.samples = samples
            yield lose(header.layout.frames(samples) - frames, self.stop)
        elif len(tail) < header.chunk_end(tail) + header.trailer_size * (not header.compressed):
            self.search.budget.spend(20_000)  # what the predictor takes for one chunk alone
            piece = unfinished(header, tail)
            left = len((entropy if header.compressed else fixed).LiveDecoder(header)(piece.payload or b""))
            warn(
                f"cut short (truncated) after {time(left)}, or its end is overwritten; "
                f"decoded that far, from {time()} on without a checksum"
            )
            yield piece._replace(frames=left)
        else:
            yield lose(len(tail) * header.chunk_frames // size, self.stop)
