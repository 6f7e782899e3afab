"""The start of a `.lilac` file, and the sizes that follow from it. docs/format.md is the specification."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from lilac_codec.bitstream.crc import CHECKSUM, checksum, is_valid, mend_byte
from lilac_codec.bitstream.stages import stages_for
from lilac_codec.bitstream.tags import tag_bytes
from lilac_codec.errors import FormatError, ModelError
from lilac_codec.files.signatures import MAGIC
from lilac_codec.layout import Layout

VERSION = 2
_FIELDS = struct.Struct("<4sBBHBH8s")  # magic, version, flags, frame size, coordinates, levels - 1, analysis
HEADER_SIZE = _FIELDS.size + CHECKSUM.size
_WHOLE, _COMPRESSED, _TAGGED = 1, 2, 4
_KNOWN_FLAGS = {1: _WHOLE, 2: _WHOLE | _COMPRESSED | _TAGGED}  # by version
TAGS_SIZE = struct.Struct("<H")
CHUNK_FRAMES = 32  # 3.4 s, which is what damage costs
MARK = b"\xff"  # in a compressed chunk only the checksum follows it, and only the checksum may hold it
_LENGTH_SIZE = 5


@dataclass(frozen=True)
class Header:
    """What a reader must know to give tokens their meaning. `whole`: the clip was not cut into segments."""

    layout: Layout
    analysis_id: bytes
    whole: bool = False
    compressed: bool = False  # entropy coded, which needs `stages`
    version: int = VERSION
    tags: Mapping[str, str] = field(default_factory=dict, compare=False)

    @property
    def stages(self) -> tuple[str, ...]:
        """The names of the predictor's tables; none if these tokens have no predictor."""
        return stages_for(self.analysis_id, self.layout)

    @cached_property
    def token_bits(self) -> int:
        return (self.layout.levels - 1).bit_length()

    @cached_property
    def frame_bits(self) -> int:
        return self.token_bits * self.layout.coordinates

    @cached_property
    def chunk_frames(self) -> int:
        """Frames in a full chunk: a multiple of 8, so that every chunk starts on a byte."""
        return CHUNK_FRAMES if self.version > 1 else 8 * -(-640 // self.frame_bits)

    def payload_size(self, frames: int) -> int:
        """Uncompressed."""
        return -(-frames * self.frame_bits // 8)

    @cached_property
    def mark(self) -> bytes:
        """What stands before each chunk's checksum."""
        return MARK * self.compressed

    @cached_property
    def chunk_size(self) -> int:
        """Of a full chunk. A compressed one never reaches it."""
        return self.payload_size(self.chunk_frames) * (1 + self.compressed) + CHECKSUM.size

    @cached_property
    def trailer_size(self) -> int:
        """What follows the last chunk's payload."""
        return _LENGTH_SIZE + len(self.mark) + CHECKSUM.size

    def chunk_end(self, data: bytes, start: int = 0) -> int:
        """Where the chunk at `start` would end, which may be past the end of `data`."""
        mark = data.find(MARK, start, start + self.chunk_size) if self.compressed else -1
        return start + self.chunk_size if mark < 0 else mark + len(MARK) + CHECKSUM.size

    def payload(self, chunk: bytes, *, last: bool) -> bytes:
        return chunk[: -self.trailer_size if last else -len(self.mark) - CHECKSUM.size]

    def length_bytes(self, samples: int) -> bytes | None:
        """None if there are too many."""
        base = 256 - self.compressed
        fits = samples < base**_LENGTH_SIZE
        return bytes(samples // base**place % base for place in range(_LENGTH_SIZE)) if fits else None

    def ending(self, chunk: bytes) -> tuple[int, int, int]:
        """The true length that a last chunk states, and so its number and its count of frames."""
        digits = chunk[-self.trailer_size :][:_LENGTH_SIZE]
        samples = sum(digit * (256 - self.compressed) ** place for place, digit in enumerate(digits))
        return samples, *divmod(self.layout.frames(samples), self.chunk_frames)

    def seed(self, number: int, *, last: bool) -> int:
        """Starts a chunk's checksum. It covers the chunk's place, so that none can be moved, or pass for the end."""
        return zlib.crc32(struct.pack("<I?", number % (1 << 32), last), self._seed)

    @cached_property
    def _seed(self) -> int:
        return zlib.crc32(self.start(tagged=False)[: _FIELDS.size])  # so chunks are the same with and without tags

    def start(self, *, tagged: bool) -> bytes:
        """The first `HEADER_SIZE` bytes."""
        layout = self.layout
        if not (0 < layout.frame_size < 1 << 16 and 0 < layout.coordinates < 1 << 8 and 1 < layout.levels <= 1 << 16):
            raise ModelError(f"a .lilac file cannot hold this model's tokens ({layout}); write .npy instead")
        flags = _WHOLE * self.whole | _COMPRESSED * self.compressed | _TAGGED * tagged
        shape = layout.frame_size, layout.coordinates, layout.levels - 1
        fields = _FIELDS.pack(MAGIC, self.version, flags, *shape, self.analysis_id)
        return fields + checksum(fields)

    def to_bytes(self) -> bytes:
        """All that comes before the first chunk."""
        if not (text := tag_bytes(self.tags)):
            return self.start(tagged=False)
        block = TAGS_SIZE.pack(len(text)) + text
        return self.start(tagged=True) + block + checksum(block)


def damaged(name: str, fault: str) -> FormatError:
    return FormatError(f"{name}: {fault}; `lilac repair` or `lilac decode --salvage` recovers the rest")


def parse_header(data: bytes, name: str, on_damage: Callable[[str], None] | None = None) -> tuple[Header, bool]:
    """Read the first `HEADER_SIZE` bytes of a file, and whether tags follow them.

    One damaged byte is mended if there is an `on_damage` to tell.
    """
    if not data:
        raise FormatError(f"{name}: is empty; make a .lilac file with `lilac encode`")
    if len(data) == HEADER_SIZE and not is_valid(data) and (mended := mend_byte(data)):
        position, mended_data = mended
        doubt = {**dict.fromkeys(range(4), " (or it is not a .lilac file)"), 4: " (or its format version is newer)"}
        fault = f"damaged at byte {position}, in the header{doubt.get(position, '')}"
        if on_damage is None:
            raise damaged(name, fault)
        on_damage(fault)
        data = mended_data
    if not MAGIC.startswith(data[:4]):
        raise FormatError(f"{name}: not a .lilac file; make one with `lilac encode`")
    if len(data) > 4 and data[4] > VERSION:
        raise FormatError(f"{name}: has format version {data[4]}, newer than {VERSION}; upgrade lilac-codec")
    if len(data) < HEADER_SIZE:
        raise FormatError(f"{name}: cut short (truncated) inside its header; copy or encode it again")
    _, version, flags, frame_size, coordinates, top_level, analysis_id = _FIELDS.unpack_from(data)
    if not (is_valid(data) and version and frame_size and coordinates and top_level):
        raise damaged(name, "its header is damaged")
    layout = Layout(frame_size, coordinates, top_level + 1)
    header = Header(layout, analysis_id, bool(flags & _WHOLE), bool(flags & _COMPRESSED), version)
    if flags & ~_KNOWN_FLAGS[version] or (header.compressed and not header.stages):
        raise FormatError(f"{name}: uses a feature of a newer format version; upgrade lilac-codec")
    return header, bool(flags & _TAGGED)
