import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lilac_codec import FormatError, OutputError, read_tokens, write_tokens
from lilac_codec.audio.recording import read_audio
from lilac_codec.bitstream.container import Reader, Writer
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.stages import stored_stages
from lilac_codec.bitstream.tokens import Packer, header_for, lilac_bytes, live_tokens
from lilac_codec.layout import Layout

HERE = Path(__file__).parent
BASE = "b0d66f1db411f534"
# Each holds the tokens of the .npy file, as far as its rate has them: speech, silence, a quiet room and random frames.
VECTORS = sorted((HERE / "vectors").glob("*.lilac"))


def header_of(path):
    return Reader(io.BytesIO(path.read_bytes()), path.name).header


def compressed_headers():
    for stored in stored_stages().values():
        for count in stored["counts"]:
            tags = {"title": "Пример", "date": "1811"}
            yield Header(Layout(2560, count, 16), bytes.fromhex(stored["analysis"]), compressed=True, tags=tags)


def write_vectors():
    """For new tables. The vector of an analysis is never written again."""
    tokens = np.load(HERE / "vectors/tokens.npy")
    for header in compressed_headers():
        path = HERE / f"vectors/{header.layout.bitrate:g}.lilac"
        if not (path.exists() and path.read_bytes().startswith(header.to_bytes())):
            path.write_bytes(lilac_bytes(header, tokens[: header.layout.coordinates], tokens.shape[1] * 2560 - 1000))


@pytest.fixture(params=VECTORS, ids=lambda path: path.stem)
def vector(request):
    header = header_of(request.param)
    return header, np.load(HERE / "vectors/tokens.npy")[: header.layout.coordinates], request.param.read_bytes()


def bitrate(header, tokens):
    return 8 * len(lilac_bytes(header, tokens, tokens.shape[1] * 2560)) / (tokens.shape[1] / 9.375)


def test_every_table_has_a_vector_at_each_of_its_rates():
    assert set(map(header_of, VECTORS)) == set(compressed_headers()) != set()


def test_the_vectors_are_read_and_written_to_the_byte(vector, read):
    header, tokens, data = vector
    file = read(data)
    np.testing.assert_array_equal(file.tokens, tokens)
    assert (header.compressed, lilac_bytes(header, tokens, file.samples)) == (True, data)


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="names OpenBLAS's kernels")
def test_the_bytes_are_the_same_with_the_vector_instructions_turned_off():
    program = """
import sys
from pathlib import Path
from lilac_codec.bitstream.tokens import lilac_bytes, read_token_file
for path in sys.argv[1:]:
    file = read_token_file(path)
    sys.stdout.buffer.write(lilac_bytes(file.header, file.tokens, file.samples))
"""
    found = np.show_config("dicts")["SIMD Extensions"].get("found", []) if np.__version__ >= "1.26" else []
    oldest = {"x86_64": "Prescott", "aarch64": "ARMV8"}.get(os.uname().machine, "")
    plain = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(found), "OPENBLAS_CORETYPE": oldest}
    result = subprocess.run([sys.executable, "-c", program, *VECTORS], env=plain, capture_output=True, check=True)
    assert result.stdout == b"".join(path.read_bytes() for path in VECTORS) != b""


def test_speech_is_a_fifth_smaller(codec, speech):
    assert bitrate(header_for(codec), np.tile(codec.encode(speech).numpy(), 4)) < 600


def test_the_bundled_model_has_tables_at_every_rate(codec):
    assert all(header_for(codec.at(rate)).compressed for rate in codec.bitrates), "run `make tables`"


@pytest.mark.slow
def test_two_minutes_of_speech_are_stored_within_the_targets(codec, shared):
    clips = [codec.at(3000).encode(*read_audio(path)) for path in sorted((shared / "speech/valid").glob("*.flac"))]
    tokens = np.concatenate(clips, 1)
    for layout in codec.layouts:
        stored = bitrate(header_for(codec.at(layout.bitrate)), tokens[: layout.coordinates])
        assert stored <= (570 if layout.bitrate == 750 else 0.85 * layout.bitrate)


@pytest.mark.parametrize("rate", [750, 1050, 1500, 3000])
def test_silence_takes_under_60_bits_a_second(codec, rate):
    codec = codec.at(rate)
    assert bitrate(header_for(codec), codec.encode(np.zeros(720_000, np.float32)).numpy()) < 60


def test_a_quiet_room_takes_far_less_than_speech(codec):
    hiss = np.random.default_rng(0).standard_normal(480_000).astype(np.float32) * 3e-4
    assert bitrate(Header(Layout(), bytes.fromhex(BASE), compressed=True), codec.encode(hiss).numpy()) < 350


@pytest.mark.parametrize("levels", [range(16), [0, 15]])
def test_random_tokens_take_at_most_two_percent_more(vector, levels):
    header = vector[0]
    tokens = np.random.default_rng(0).choice(levels, (header.layout.coordinates, 640))
    size = len(lilac_bytes(header, tokens, 640 * 2560)) - len(lilac_bytes(header, tokens[:, :0], 0))
    assert size <= 1.02 * tokens.size / 2


def test_an_analysis_without_tables_is_stored_at_its_fixed_size(spoken, read):
    other = SimpleNamespace(layout=Layout(2560, 40, 16), analysis_id=b"analysis", whole=False)
    tokens = np.tile(spoken(40), (2, 1))
    data = lilac_bytes(header_for(other), tokens, 40 * 2560)
    np.testing.assert_array_equal(read(data).tokens, tokens)
    assert len(data) == 32 + 40 * 20 + 4


def test_a_live_reader_is_never_more_than_one_frame_behind(vector):
    header, tokens, data = vector
    packer, written, given = Packer(header), [], []

    def parts():
        yield header.to_bytes()
        for frame in range(tokens.shape[1]):
            assert sum(block.shape[1] for block in given) >= frame - 1
            written.append(packer.push(tokens[:, frame : frame + 1]))
            yield written[-1]
        yield data[len(header.to_bytes()) + len(b"".join(written)) :]

    class Pipe(io.RawIOBase):
        pieces = filter(None, parts())

        def readable(self):
            return True

        def readinto(self, buffer):
            part = next(self.pieces, b"")
            buffer[: len(part)] = part
            return len(part)

    given.extend(live_tokens(Reader(io.BufferedReader(Pipe()), "pipe")))
    np.testing.assert_array_equal(np.concatenate(given, 1), tokens)
    assert data.startswith(header.to_bytes() + b"".join(written))


@pytest.mark.parametrize(("frames", "step"), [(0, 1), (3, 1), (32, 7), (33, 7), (100, 300), (100, 9000)])
def test_a_pipe_gives_the_tokens_however_its_bytes_arrive(pipe, spoken, frames, step):
    data = lilac_bytes(Header(Layout(), bytes.fromhex(BASE), compressed=True), spoken(frames), frames * 2560)
    blocks = list(live_tokens(Reader(pipe(data, step), "pipe")))
    np.testing.assert_array_equal(np.concatenate(blocks, 1), spoken(frames))


def test_an_excerpt_unpacks_only_its_own_chunks(spoken, read):
    data = lilac_bytes(Header(Layout(), bytes.fromhex(BASE), compressed=True), spoken(320), 320 * 2560)
    tokens = read(data, seconds=(11, 12)).tokens
    np.testing.assert_array_equal(tokens[:, 96:128], spoken(320)[:, 96:128])
    assert np.flatnonzero(tokens.any(0)).tolist() == list(range(96, 128))


@given(st.sampled_from(VECTORS), st.lists(st.binary(max_size=300), min_size=1, max_size=3), st.integers(0, 31))
def test_fuzzed_payloads_under_valid_checksums_are_refused_or_read(read, path, payloads, frames):
    header = header_of(path)
    writer, (*full, last) = Writer(header), [payload.replace(b"\xff", b"\xfe") for payload in payloads]
    frames += 32 * len(full)
    data = header.to_bytes() + b"".join(writer.push(each, True) for each in full) + writer.finish(last, frames * 2560)
    for unpack in (lambda: read(data).tokens, lambda: np.hstack(list(live_tokens(Reader(io.BytesIO(data), ""))))):
        try:
            assert unpack().shape[1] == frames
        except FormatError as error:
            assert "damaged" in str(error) or "cut short" in str(error)  # noqa: PT017


def test_a_small_file_that_claims_days_is_refused_before_it_is_unpacked(read):
    header = Header(Layout(), bytes.fromhex(BASE), compressed=True)
    writer = Writer(header)
    data = header.to_bytes() + b"".join(writer.push(b"\0", True) for _ in range(76_000))
    with pytest.raises(FormatError, match="72 hours"):
        read(data + writer.finish(b"\0", 76_000 * 32 * 2560))


def test_write_tokens_stores_tags_and_can_leave_frames_at_their_size(codec, spoken, read):
    tags = {"comment": "two\nlines", "title": "\ufeff<b>Ёж</b>"}
    sizes = []
    for options in ({}, {"compress": False}, {"tags": tags}):
        write_tokens(codec, spoken(67), file := io.BytesIO(), **options)
        np.testing.assert_array_equal(read_tokens(io.BytesIO(file.getvalue())), spoken(67))
        assert read(file.getvalue()).tags == options.get("tags", {})
        sizes.append(len(file.getvalue()))
    assert sizes[0] < sizes[2] < sizes[1] == 32 + 670 + 8


@pytest.mark.parametrize("tags", [{"location": "here"}, {"title": "a\0b"}, {"title": "é" * 2049}, {"track": 3}])
def test_tags_that_do_not_fit_are_refused(codec, spoken, tags):
    with pytest.raises(OutputError, match=next(iter(tags))):
        write_tokens(codec, spoken(1), io.BytesIO(), tags=tags)


if __name__ == "__main__":
    write_vectors()
