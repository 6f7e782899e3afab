"""Token arrays, `[coordinates, frames]`, to and from `.lilac` and `.npy` files."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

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


@dataclass(frozen=True)
class TokenFile:
    """What a file holds. A `.npy` file has no `header` and no true length."""

    name: str
    tokens: np.ndarray  # [coordinates, frames], in the file's own integer type
    header: Header | None = None
    samples: int | None = None  # the true length at 24 kHz
    lost: tuple[slice, ...] = ()  # frames that salvage could not recover; their tokens are 0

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
        self._shifts = np.arange(header.token_bits)[::-1]
        self._bits = np.zeros(0, np.uint8)

    def push(self, tokens: np.ndarray) -> bytes:
        digits = tokens.astype(np.int64).T[..., None] >> self._shifts & 1
        bits = np.concatenate([self._bits, digits.astype(np.uint8).ravel()])
        full = len(bits) // 8 * 8
        self._bits = bits[full:]
        return self._writer.push(np.packbits(bits[:full]).tobytes())

    def finish(self, samples: int) -> bytes:
        return self._writer.finish(np.packbits(self._bits).tobytes(), samples)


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
    overwrite: bool = True,
) -> None:
    """Store one clip's tokens as a `.lilac` or `.npy` file, which appears only when it is complete.

    Args:
        codec: The codec that gives the tokens their meaning. A `.lilac` file records its analysis.
        tokens: `[coordinates, frames]` or a batch of one, as a tensor, a NumPy array or nested lists.
        path: A path, `"-"` for standard output, or a binary file object.
        samples: The clip's true length at 24 kHz, which `trim` cuts to. Whole frames by default; `.npy` keeps none.
        token_format: `"lilac"` or `"npy"`. By default the one that the name ends in, else `"lilac"`.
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
        header = Header(layout, codec.analysis_id, codec.whole)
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


def read_token_file(location: Endpoint, salvage: Warn | None = None, *, limits: bool = True) -> TokenFile:
    """Read and check a whole file, of either kind by its content. `salvage` is told of damage instead of raising."""
    with open_input(location, FormatError) as stream:
        return parse_token_file(stream, input_name(location), salvage, limits=limits)


def parse_token_file(
    stream: io.BufferedIOBase,
    name: str,
    salvage: Warn | None = None,
    *,
    limits: bool = True,
    assumed: Sequence[Header] = (),
) -> TokenFile:
    """`assumed` are the headers that salvage tries where the file's own is beyond repair."""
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
        header, found, samples = recover(bytes(data), name, salvage, () if kind in AUDIO_KINDS else assumed)
        tokens, lost = _gather(header, found, name, limits)
        return TokenFile(name, tokens, header, samples, lost)
    reader = Reader(stream, name)
    tokens, _ = _gather(reader.header, reader.pieces(), name, limits)
    return TokenFile(name, tokens, reader.header, reader.samples)


def check_size(frames: int, layout: Layout, name: str, error_type: type[LilacError] = FormatError) -> None:
    """Refuse tokens that are past a limit."""
    if frames > layout.frames(MAX_SECONDS * SAMPLE_RATE):
        raise error_type(beyond_limit(name, "is too long", f"{MAX_SECONDS // 3600} hours"))
    if frames * layout.coordinates > MAX_TOKENS:
        raise error_type(beyond_limit(name, "holds too many tokens", f"{MAX_TOKENS:,}"))


def live_tokens(reader: Reader, *, limits: bool = True) -> Iterator[np.ndarray]:
    """Blocks of tokens as they arrive."""
    frames = 0
    for piece in reader.pieces(live=True):
        frames += piece.stop - piece.start
        if limits:
            check_size(frames, reader.header.layout, reader.name)
        yield _unpack(piece, reader.header, reader.name)


def _gather(header: Header, pieces: Iterable[Piece], name: str, limits: bool) -> tuple[np.ndarray, tuple[slice, ...]]:
    """The tokens and the lost spans. Nothing is unpacked before the whole is known to be within the limits."""
    placed, frames = [], 0
    for piece in pieces:
        placed.append((slice(frames, frames := frames + piece.stop), piece))
        if limits:
            check_size(frames, header.layout, name)
    tokens = np.zeros((header.layout.coordinates, frames), np.uint8 if header.token_bits <= 8 else np.int32)
    for span, piece in placed:
        if piece.payload is not None:
            tokens[:, span] = _unpack(piece, header, name)
    return tokens, tuple(span for span, piece in placed if piece.payload is None)


def _unpack(piece: Piece, header: Header, name: str) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(piece.payload or b"", np.uint8), count=piece.stop * header.frame_bits)
    digits = bits[piece.start * header.frame_bits :].reshape(-1, header.layout.coordinates, header.token_bits)
    tokens = digits @ (1 << np.arange(header.token_bits)[::-1])
    if tokens.max(initial=0) >= header.layout.levels:
        raise FormatError(f"{name}: damaged, with a token beyond its {header.layout.levels} levels; encode again")
    return tokens.T
