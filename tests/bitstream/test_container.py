import io
import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lilac_codec import FormatError, LilacError, ModelError
from lilac_codec.bitstream.container import Reader
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.tokens import Packer, lilac_bytes, live_tokens, npy_bytes, parse_token_file
from lilac_codec.layout import Layout

HEADER = Header(Layout(), b"analysis")
COMPRESSED = Header(Layout(), bytes.fromhex("b0d66f1db411f534"), compressed=True)
layouts = st.builds(
    Layout, st.sampled_from([160, 640, 2560]), st.integers(1, 40), st.sampled_from([2, 4, 5, 16, 256, 1000, 65536])
)
versions = st.sampled_from([1, 2])


def make(frames, header=HEADER, short=100):
    layout = header.layout
    tokens = np.random.default_rng(frames).integers(layout.levels, size=(layout.coordinates, frames))
    return tokens, lilac_bytes(header, tokens, max(0, frames * layout.frame_size - short))


def read(data, salvage=None):
    return parse_token_file(io.BytesIO(data), "a.lilac", salvage)


def with_header_byte(data, position, value):
    fields = data[:position] + bytes([value]) + data[position + 1 : 19]
    return fields + struct.pack("<I", zlib.crc32(fields)) + data[23:]


@settings(max_examples=100)
@given(layouts, st.integers(0, 2), st.integers(-2, 9), st.booleans(), st.integers(0, 159), versions)
def test_any_layout_and_length_comes_back_within_the_size_bound(layout, chunks, extra, whole, short, version):
    header = Header(layout, b"analysis", whole, version=version)
    frames = max(0, chunks * header.chunk_frames + extra)
    tokens, data = make(frames, header, short)
    file = read(data)
    assert (file.header, file.samples) == (header, max(0, frames * layout.frame_size - short))
    np.testing.assert_array_equal(file.tokens, tokens)
    assert len(data) == 32 + header.payload_size(frames) + frames // header.chunk_frames * 4


def test_a_frame_takes_ten_bytes():
    assert [len(make(frames)[1]) for frames in (0, 1, 31, 32, 33_750)] == [32, 42, 342, 356, 341_748]


@given(layouts, st.lists(st.integers(0, 200), max_size=6))
def test_the_bytes_do_not_depend_on_how_the_tokens_came(layout, cuts):
    header = Header(layout, b"analysis")
    tokens, data = make(200, header, short=0)
    packer = Packer(header)
    body = b"".join(packer.push(block) for block in np.split(tokens, sorted(cuts), 1))
    assert header.to_bytes() + body + packer.finish(200 * layout.frame_size) == data


@pytest.mark.parametrize("layout", [Layout(), Layout(640, 5, 16), Layout(160, 3, 2)])
@pytest.mark.parametrize("frames", [0, 1, 31, 32, 33, 131])
def test_a_live_reader_is_at_most_ten_bytes_behind(pipe, layout, frames):
    header = Header(layout, b"analysis")
    tokens, data = make(frames, header)
    stream, blocks = pipe(data, step=1), []
    for block in live_tokens(Reader(stream, "pipe")):
        blocks.append(block)
        if given_frames := sum(block.shape[1] for block in blocks):
            assert stream.raw.given <= 33 + header.payload_size(given_frames) + given_frames // 32 * 4
    np.testing.assert_array_equal(np.concatenate(blocks, 1), tokens)
    assert len(blocks) > header.payload_size(frames) // 10 - 1


@pytest.mark.parametrize("frames", [3, 64, 70])
def test_a_cut_anywhere_is_called_a_cut(frames):
    tokens, data = make(frames)
    for size in {*range(1, len(data))[:60], *range(1, len(data))[-90:]}:
        with pytest.raises(FormatError, match="cut short"):
            read(data[:size])
    saved = read(data[:-10], salvage=lambda _: None).tokens
    np.testing.assert_array_equal(saved, tokens[:, : saved.shape[1]])
    assert saved.shape[1] >= frames - 1


def test_the_error_says_where():
    data = bytearray(make(33_750)[1])
    data[200_000] ^= 0xFF
    with pytest.raises(FormatError, match=r"between 2106\.0 s and 2109\.4 s .*bytes 199931 to 200254"):
        read(bytes(data))


def test_chunks_cannot_change_places_and_nothing_may_follow_the_end():
    data = make(130)[1]
    for changed in (data[:23] + data[347:671] + data[23:347] + data[671:], data + b"\0", data + data):
        with pytest.raises(FormatError):
            read(changed)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"RIFF" + bytes(100), "not a .lilac file"),
        (with_header_byte(make(3)[1], 4, 3), "version 3, newer"),
        (b"LILC\x07", "version 7, newer"),
        (with_header_byte(make(3)[1], 5, 0x80), "newer format"),
        (with_header_byte(make(3)[1], 5, 0x02), "newer format"),
        (with_header_byte(make(3, replace(HEADER, version=1))[1], 5, 0x04), "newer format"),
        (with_header_byte(make(3)[1], 8, 0), "header is damaged"),
        (b"LILC\x01" + bytes(100), "header is damaged"),
        (make(3)[1][:-9] + b"\xff" * 9, "its end is overwritten"),
        (lilac_bytes(Header(Layout(levels=5), b"analysis"), np.full((20, 1), 7), 1), "beyond its 5 levels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_says_which_fault_it_is(data, message):
    with pytest.raises(FormatError, match=f"^a.lilac: .*{message}"):
        read(data)


def test_a_layout_that_does_not_fit_is_refused():
    with pytest.raises(ModelError, match=r"write \.npy"):
        Header(Layout(coordinates=256), b"analysis").to_bytes()


@st.composite
def mangled(draw):
    """Random bytes seldom pass the magic, so most cases start from a valid file."""
    header = draw(st.just(COMPRESSED) | st.builds(Header, layouts, st.just(b"analysis"), version=versions))
    if header.version > 1 and draw(st.booleans()):
        header = replace(header, tags={"title": "Emma"})
    tokens, data = make(draw(st.integers(0, 150)), header)
    data = draw(st.sampled_from([data, data, npy_bytes(tokens[:, :2]), b""]))
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(st.binary(max_size=40)) + data[start + draw(st.integers(0, 40)) :]
    if len(data) >= 23 and draw(st.booleans()):
        data = with_header_byte(data, draw(st.integers(4, 18)), draw(st.integers(0, 255)))
    return data


@settings(max_examples=max(200, settings().max_examples))
@given(mangled(), st.booleans())
def test_fuzzed_files_give_a_result_in_proportion_or_a_lilac_error(data, salvage):
    try:
        file = read(data, (lambda _: None) if salvage else None)
    except LilacError:
        return
    assert file.tokens[:, ~file.lost_mask].size <= 40 * len(data)  # two frames of silence take a byte
    if file.header and not salvage:
        assert lilac_bytes(file.header, file.tokens.astype(np.int64), file.samples) == data
