import io
from dataclasses import replace
from functools import cache
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lilac_codec import FormatError
from lilac_codec.bitstream.container import Reader
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.tokens import lilac_bytes, parse_token_file
from lilac_codec.layout import Layout

FIXED = Header(Layout(), bytes.fromhex("b0d66f1db411f534"))
KINDS = {"compressed": replace(FIXED, compressed=True), "fixed": FIXED, "version 1": replace(FIXED, version=1)}
TAGS = {"title": "Sense and Sensibility", "track": "1"}


class Made:
    """A file of speech. `edges` are the offsets of its chunks, and its size."""

    def __init__(self, header, tokens):
        self.header, self.tokens, self.chunk = header, tokens, header.chunk_frames
        self.data = lilac_bytes(header, tokens, tokens.shape[1] * 2560 - 100)
        sizes = [len(piece.payload) + 4 + header.compressed for piece in Reader(io.BytesIO(self.data), "").pieces()]
        self.edges = [*accumulate(sizes[:-1], initial=len(header.to_bytes())), len(self.data)]

    def lost_frames(self, file):
        """Requires every other frame to be right, and in its place."""
        assert (file.header, file.samples) == (self.header, self.tokens.shape[1] * 2560 - 100)
        np.testing.assert_array_equal(file.tokens[:, ~file.lost_mask], self.tokens[:, ~file.lost_mask])
        return file.lost_mask.sum()

    def touched(self, start, removed):
        return sum(a < start + max(removed, 1) and start < b for a, b in zip(self.edges, self.edges[1:], strict=False))


@pytest.fixture(scope="module", params=KINDS)
def make(request, spoken):
    return cache(lambda frames, **tags: Made(replace(KINDS[request.param], tags=tags), spoken(frames)))


def salvage(data):
    faults = []
    return parse_token_file(io.BytesIO(data), "a.lilac", faults.append, assumed=KINDS.values()), faults


def splice(data, start, removed=0, added=0):
    return data[:start] + np.random.default_rng(start).bytes(added) + data[start + removed :]


def flipped(data, *positions):
    return bytes(byte ^ (at in positions) * (at % 255 + 1) for at, byte in enumerate(data))


def test_an_intact_file_gets_no_warning(make):
    for frames in (1, 64, 200):
        file, faults = salvage(make(frames).data)
        assert (make(frames).lost_frames(file), faults) == (0, [])


def test_one_wrong_byte_anywhere_is_refused_as_damage_and_mended_by_salvage(make):
    made = make(70)
    data, (_, second, *_, size) = made.data, made.edges
    places = {*range(0, 25, 3), *range(0, size, 90), *range(second - 6, second + 2), *range(size - 11, size)}
    false_marks = [(at, data[:at] + b"\xff" + data[at + 1 :]) for at in (40, size - 14) if data[at] != 255]
    for position, damaged in [*((at, flipped(data, at)) for at in places), *false_marks]:
        with pytest.raises(FormatError, match=r"damaged (at byte|between).*--salvage"):
            parse_token_file(io.BytesIO(damaged), "a.lilac")
        file, (fault,) = salvage(damaged)
        assert made.lost_frames(file) == 0
        assert fault.startswith(f"a.lilac: damaged at byte {position},")


@pytest.mark.parametrize(("removed", "added"), [(1, 0), (0, 1), (0, 5000)])
def test_one_lost_byte_or_a_run_of_inserted_ones_costs_nothing(make, removed, added):
    made = make(200)
    for start in (0, 7, 30, made.edges[1], made.edges[2] - 5, made.edges[2] - 1, made.edges[-1] - 20):
        file, faults = salvage(splice(made.data, start, removed, added))
        assert (made.lost_frames(file), bool(faults)) == (0, True), start


def test_any_damage_inside_a_chunk_costs_that_chunk_alone_and_is_named(make):
    made = make(200)
    data, (start, stop) = made.data, made.edges[1:3]
    wiped = [data[:start] + filler * (stop - start) + data[stop:] for filler in (b"\0", b"\xff", b"", b"abc")]
    for damaged in [flipped(data, start, start + 9), flipped(data, start + 50, stop - 5), *wiped]:
        file, (fault,) = salvage(damaged)
        assert made.lost_frames(file) == made.chunk
        assert f"damaged between {made.chunk / 9.375:.1f} s and {2 * made.chunk / 9.375:.1f} s" in fault
    assert made.header.version == 1 or made.chunk / 9.375 < 3.5


@pytest.mark.parametrize("removed", [17, 4096, 27_000])
def test_later_audio_keeps_its_time_however_much_is_lost(make, removed):
    made = make(4800)
    file, (_,) = salvage(splice(made.data, 1000, removed))
    assert made.lost_frames(file) == made.touched(1000, removed) * made.chunk


edits = st.tuples(st.floats(0, 1), st.integers(0, 20) | st.integers(0, 700), st.integers(0, 20) | st.integers(0, 1500))


@given(st.lists(edits, min_size=1, max_size=3))
def test_fuzzed_damage_costs_only_the_chunks_that_it_touches(make, edits):
    made = make(650)
    damaged, touched = made.data, 0
    for place, removed, added in sorted(edits, reverse=True):
        start = int(place * (len(made.data) - 10 - 3 * 700))
        damaged, touched = splice(damaged, start, removed, added), touched + made.touched(start, removed) + 1
    file, faults = salvage(damaged)
    assert made.lost_frames(file) <= made.chunk * touched
    assert bool(faults) == (damaged != made.data)


def test_the_length_outlives_damage_to_the_last_chunks(make):
    made = make(200)
    file, _ = salvage(splice(made.data, made.edges[-2] - 10, 20))
    assert made.lost_frames(file) == made.chunk + 8


def test_chunks_that_changed_places_or_came_twice_are_put_right(make):
    made = make(200)
    data, (a, b, c) = made.data, made.edges[:3]
    for middle in (data[b:c] + data[a:b], data[a:b] + data[a:c]):
        file, faults = salvage(data[:a] + middle + data[c:])
        assert (made.lost_frames(file), bool(faults)) == (0, True)


def test_joined_files_follow_one_another(make):
    one, another = make(70), make(3)
    with pytest.raises(FormatError, match=f"another .lilac file follows at byte {len(one.data)}"):
        parse_token_file(io.BytesIO(one.data + another.data), "a.lilac")
    file, (_,) = salvage(one.data + another.data)
    assert Made(one.header, np.concatenate([one.tokens, another.tokens], 1)).lost_frames(file) == 0


def test_a_file_without_its_start_is_read_by_the_models_header(make):
    made = make(200)
    assert made.lost_frames(salvage(made.data[100:])[0]) == made.chunk


@pytest.mark.parametrize("kind", ["compressed", "fixed"])
def test_damaged_tags_cost_no_audio_and_damaged_audio_no_tags(spoken, kind):
    made = Made(replace(KINDS[kind], tags=TAGS), spoken(40))
    cases = {(23,): TAGS, (30,): TAGS, (30, 33): {}, (23, 24): {}, (0, 5): TAGS, (0, 5, 30, 33): {}, (100, 105): TAGS}
    for positions, tags in cases.items():
        with pytest.raises(FormatError):
            parse_token_file(io.BytesIO(flipped(made.data, *positions)), "a.lilac")
        file, (fault, *_) = salvage(flipped(made.data, *positions))
        assert (file.tags, made.lost_frames(file)) == (tags, 32 * (100 in positions))
        assert ("lost" in fault) == (not tags)


def test_salvage_gives_up_at_its_limit(make, monkeypatch):
    monkeypatch.setattr("lilac_codec.bitstream.salvage.MAX_SEARCHED", 3000)
    made = make(70)
    damaged = splice(made.data, made.edges[1], 0, 4000)
    with pytest.raises(FormatError, match=r"too damaged.*--no-limits"):
        salvage(damaged)
    assert made.lost_frames(parse_token_file(io.BytesIO(damaged), "a.lilac", lambda _: None, limits=False)) == 0


def test_other_bytes_are_not_taken_for_tokens():
    with pytest.raises(FormatError, match=r"not a \.lilac file"):
        salvage(np.random.default_rng(0).bytes(20_000))


def test_a_cut_in_real_tokens_is_not_taken_for_a_length(make, codec, speech):
    audio = np.concatenate([np.zeros(10_000, np.float32), speech[:40_000] / 300, speech[:40_000]])
    made = Made(make(1).header, codec.encode(audio).numpy())
    frames = []
    for size in range(33, len(made.data) - 10, 11):
        file, (fault,) = salvage(made.data[:size])
        assert "cut short" in fault
        frames.append(file.tokens.shape[1])
        np.testing.assert_array_equal(file.tokens, made.tokens[:, : frames[-1]])
    assert frames == sorted(frames)
    assert frames[-1] >= made.tokens.shape[1] - 3
