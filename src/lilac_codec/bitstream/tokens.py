"""Token arrays, `[coordinates, frames]`, to and from `.lilac` and `.npy` files."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product, starmap
from typing import TYPE_CHECKING, Any

import numpy as np

from lilac_codec.bitstream import entropy, fixed
from lilac_codec.bitstream.arrays import npy_bytes, read_npy
from lilac_codec.bitstream.container import Piece, Reader, Writer
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.salvage import recover
from lilac_codec.errors import FormatError, LilacError, TokenError
from lilac_codec.files.endpoints import (
    Endpoint,
    Warn,
    input_name,
    open_input,
    open_output,
    output_name,
    put_back,
    read_up_to,
)
from lilac_codec.files.formats import TokenFormat, choose_format
from lilac_codec.files.signatures import AUDIO_KINDS, HEAD_SIZE, kind_of
from lilac_codec.layout import SAMPLE_RATE, Layout
from lilac_codec.limits import MAX_SECONDS, MAX_TOKENS, beyond_limit

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

_PACKED_FRAMES = 4096  # at a time, since each bit takes 8 bytes meanwhile
_ALL = (0, math.inf)


@dataclass(frozen=True)
class TokenFile:
    """What a file holds. A `.npy` file has no `header` and no true length."""

    name: str
    tokens: np.ndarray  # [coordinates, frames], in the file's own integer type
    header: Header | None = None
    samples: int | None = None  # the true length at 24 kHz
    lost: tuple[slice, ...] = ()  # frames that salvage could not recover; their tokens are 0

    @property
    def tags(self) -> Mapping[str, str]:
        return self.header.tags if self.header else {}

    @property
    def lost_mask(self) -> np.ndarray:
        """`lost` as a boolean `[frames]`."""
        mask = np.zeros(self.tokens.shape[1], bool)
        for span in self.lost:
            mask[span] = True
        return mask


class Packer:
    """Turns tokens, as they come, into the bytes of a `.lilac` file that follow `header.to_bytes()`."""

    def __init__(self, header: Header) -> None:
        self._writer = Writer(header)
        self._encoder = (entropy if header.compressed else fixed).Encoder(header)

    def push(self, tokens: np.ndarray) -> bytes:
        return b"".join(starmap(self._writer.push, self._encoder.push(tokens.T.astype(np.int64))))

    def finish(self, samples: int) -> bytes:
        return self._writer.finish(self._encoder.finish(), samples)


def header_for(codec: Codec, *, compress: bool = True, tags: Mapping[str, str] | None = None) -> Header:
    """The header of a new file. Tokens that have no predictor keep their fixed size."""
    header = Header(codec.layout, codec.analysis_id, codec.whole, tags=tags or {})
    return replace(header, compressed=compress and bool(header.stages))


def possible_headers(codec: Codec) -> Iterator[Header]:
    """Of every file that this model can have written, for salvage to try."""
    for rate, whole in product(map(codec.at, codec.bitrates), (False, True)):
        header = Header(rate.layout, rate.analysis_id, whole)
        if header.stages:
            yield replace(header, compressed=True)
        yield header
        if rate.layout == codec.layouts[0]:  # the only rate that there was then
            yield replace(header, version=1)


def lilac_bytes(header: Header, tokens: np.ndarray, samples: int) -> bytes:
    """A whole `.lilac` file, for tokens that fit `header` and the `samples` at 24 kHz that they code."""
    packer = Packer(header)
    blocks = (tokens[:, start : start + _PACKED_FRAMES] for start in range(0, tokens.shape[1], _PACKED_FRAMES))
    return b"".join([header.to_bytes(), *map(packer.push, blocks), packer.finish(samples)])


def write_tokens(
    codec: Codec,
    tokens: Any,
    path: Endpoint,
    *,
    samples: int | None = None,
    token_format: TokenFormat | None = None,
    compress: bool = True,
    tags: Mapping[str, str] | None = None,
    overwrite: bool = True,
) -> None:
    """Store one clip's tokens as a `.lilac` or `.npy` file, which appears only when it is complete.

    Args:
        codec: The codec that gives the tokens their meaning. A `.lilac` file records its analysis.
        tokens: `[coordinates, frames]` or a batch of one, as a tensor, a NumPy array or nested lists.
        path: A path, `"-"` for standard output, or a binary file object.
        samples: The clip's true length at 24 kHz, which `trim` cuts to. Whole frames by default; `.npy` keeps none.
        token_format: `"lilac"` or `"npy"`. By default the one that the name ends in, else `"lilac"`.
        compress: False gives each frame of a `.lilac` file a fixed size, which is quicker to read.
        tags: Any of title, artist, album, date, track, genre, copyright and comment; `.npy` keeps none.
        overwrite: False raises `OutputExistsError` if the file exists, or is made by someone else meanwhile.
    """
    name = output_name(path)
    try:
        array = np.asarray(tokens.detach().cpu() if hasattr(tokens, "detach") else tokens)
    except (ValueError, TypeError) as error:
        raise TokenError(f"{name}: the tokens are no array of integers; pass one clip, as encode returns it") from error
    array = check_tokens(array[0] if array.ndim == 3 and len(array) == 1 else array, codec.layouts, name)
    codec = codec.of(len(array))
    layout, frames = codec.layout, array.shape[1]
    if samples is None:
        samples = frames * layout.frame_size
    elif not isinstance(samples, int | np.integer) or samples < 0 or layout.frames(int(samples)) != frames:
        raise TokenError(f"{name}: samples={samples!r} is not {frames} frames; pass the clip's length at 24 kHz")
    as_npy = choose_format(TokenFormat, path, token_format) is TokenFormat.NPY
    with open_output(path, overwrite=overwrite) as write:
        header = header_for(codec, compress=compress, tags=tags)
        write(npy_bytes(array) if as_npy else lilac_bytes(header, array, int(samples)))


def check_tokens(tokens: np.ndarray, layouts: Layout | Sequence[Layout], name: str) -> np.ndarray:
    """`tokens`, if they are `[coordinates, frames]` of this layout, or of one of a model's rates."""
    layouts = [layouts] if isinstance(layouts, Layout) else layouts
    layout, counts = layouts[0], [(each.coordinates,) for each in layouts]
    if tokens.size and tokens.dtype.kind not in "iu":
        raise TokenError(f"{name}: tokens must be of an integer type, not {tokens.dtype.name}; convert them to int64")
    if tokens.shape[:-1] not in counts:
        transposed = [count for count in counts if count == tokens.shape[1:]]
        hint = "transpose them" if transposed else "pass one clip of this --model"
        wanted = " or ".join(f"[{count}, frames]" for (count,) in transposed or counts)
        raise TokenError(f"{name}: tokens have the shape {list(tokens.shape)}, not {wanted}; {hint}")
    if tokens.size and not 0 <= tokens.min() <= tokens.max() < layout.levels:
        where = np.argwhere((tokens < 0) | (tokens >= layout.levels))[0].tolist()
        fault = f"token {where} is {tokens[tuple(where)]}, out of range"
        raise TokenError(f"{name}: {fault}; tokens run from 0 to {layout.levels - 1}")
    return tokens


def read_tokens(path: Endpoint, *, limits: bool = True) -> np.ndarray:
    """The tokens of a `.lilac` or `.npy` file, as int64 `[coordinates, frames]`. It needs neither a model nor torch.

    Args:
        path: A path, `"-"` for standard input, or a binary file object. The content tells the format.
        limits: False lifts the limits on duration and on the number of tokens.
    """
    return read_token_file(path, limits=limits).tokens.astype(np.int64, copy=False)


def read_token_file(
    location: Endpoint,
    salvage: Warn | None = None,
    *,
    limits: bool = True,
    assumed: Iterable[Header] = (),
    seconds: tuple[float, float] = _ALL,
) -> TokenFile:
    """Read and check a whole file, of either kind by its content, as `parse_token_file` does."""
    with open_input(location, FormatError) as stream:
        return parse_token_file(stream, input_name(location), salvage, limits=limits, assumed=assumed, seconds=seconds)


def parse_token_file(
    stream: io.BufferedIOBase,
    name: str,
    salvage: Warn | None = None,
    *,
    limits: bool = True,
    assumed: Iterable[Header] = (),
    seconds: tuple[float, float] = _ALL,
) -> TokenFile:
    """`salvage` is told of damage instead of raising, and tries the `assumed` headers if the file's own is lost.

    Every checksum is tested, but tokens that lie outside the span of `seconds` may be left at 0, to save time.
    """
    head = stream.read(HEAD_SIZE)
    stream, kind = put_back(head, stream), kind_of(head)
    if kind == "npy":
        return TokenFile(name, read_npy(stream, name, limits=limits))
    if head.startswith(b"PK\3\4"):
        raise TokenError(f"{name}: is an archive, as from numpy.savez or torch.save; save the tokens with numpy.save")
    if name.lower().endswith(".npy") and kind != "lilac":
        raise TokenError(f"{name}: not a .npy file; save the tokens with numpy.save")
    if salvage:
        # At 750 b/s a token is half a byte, so this leaves as much again for bytes that do not belong.
        data = read_up_to(stream, MAX_TOKENS + 1 if limits else math.inf)
        if limits and len(data) > MAX_TOKENS:
            raise FormatError(beyond_limit(name, "is too large to salvage", f"{MAX_TOKENS:,} bytes"))
        assumed = () if kind in AUDIO_KINDS else assumed
        header, found, samples = recover(bytes(data), name, salvage, assumed, limits=limits)
        tokens, lost = _gather(header, found, name, limits, salvage, _ALL)  # concealment needs its neighbours
        return TokenFile(name, tokens, header, samples, lost)
    reader = Reader(stream, name)
    tokens, _ = _gather(reader.header, reader.pieces(), name, limits, None, seconds)
    return TokenFile(name, tokens, reader.header, reader.samples)


def check_size(frames: int, layout: Layout, name: str, error_type: type[LilacError] = FormatError) -> None:
    """Refuse tokens that are past a limit."""
    if frames > layout.frames(MAX_SECONDS * SAMPLE_RATE):
        raise error_type(beyond_limit(name, "is too long", f"{MAX_SECONDS // 3600} hours"))
    if frames * layout.coordinates > MAX_TOKENS:
        raise error_type(beyond_limit(name, "holds too many tokens", f"{MAX_TOKENS:,}"))


def live_tokens(reader: Reader, *, limits: bool = True) -> Iterator[np.ndarray]:
    """Blocks of tokens as they arrive."""
    header, frames = reader.header, 0
    payloads = entropy if header.compressed else fixed
    decoder, given = payloads.LiveDecoder(header), 0  # of the chunk that is arriving
    arrived: list[Piece] = []
    for piece in chain(reader.pieces(live=True), [Piece(b"", 0, complete=False)]):
        if piece.complete:  # chunks that came at once are unpacked side by side
            arrived.append(piece)
            if limits:
                check_size(frames := frames + piece.frames, header.layout, reader.name)
            continue
        if arrived:
            begun = [decoder.finish(arrived.pop(0))] if given else []
            for tokens in chain(begun, payloads.decode(header, arrived)):
                yield _checked(tokens, header, reader.name)[given:].T.astype(np.int64)
                given = 0
            decoder, arrived = payloads.LiveDecoder(header), []
        if piece.payload and len(tokens := decoder(piece.payload)) > given:
            yield tokens[given:].T.astype(np.int64)
            given = len(tokens)


def _gather(
    header: Header, pieces: Iterable[Piece], name: str, limits: bool, salvage: Warn | None, seconds: tuple[float, float]
) -> tuple[np.ndarray, tuple[slice, ...]]:
    """The tokens and the lost spans. Nothing is unpacked before the whole is known to be within the limits."""
    placed, frames, rate = [], 0, header.layout.frame_rate
    for piece in pieces:
        placed.append((slice(frames, frames := frames + piece.frames), piece))
        if limits:
            check_size(frames, header.layout, name)
    tokens = np.zeros((header.layout.coordinates, frames), np.uint8 if header.token_bits <= 8 else np.int32)
    payloads, lost = entropy if header.compressed else fixed, []
    placed = [each for each in placed if each[0].stop >= seconds[0] * rate and each[0].start <= seconds[1] * rate + 1]
    complete = payloads.decode(header, [piece for _, piece in placed if piece.complete and piece.payload is not None])
    for span, piece in placed:
        if piece.payload is None:
            lost.append(span)
            continue
        found = next(complete) if piece.complete else payloads.LiveDecoder(header)(piece.payload)
        if found is None and salvage:  # a checksum mended it wrongly
            salvage(f"{name}: damaged between {span.start / rate:.1f} s and {span.stop / rate:.1f} s; concealed")
            lost.append(span)
        else:
            tokens[:, span] = _checked(found, header, name).T
    return tokens, tuple(lost)


def _checked(tokens: np.ndarray | None, header: Header, name: str) -> np.ndarray:
    if tokens is None:
        beyond = f"a token beyond its {header.layout.levels} levels"
        fault = "a chunk that no encoder writes" if header.compressed else beyond
        raise FormatError(f"{name}: damaged, with {fault}; encode again")
    return tokens
