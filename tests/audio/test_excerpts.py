"""Excerpts, tracks, and the length of a recording."""

import io
import struct

import numpy as np
import pytest

from lilac_codec import AudioError, read_audio
from lilac_codec.audio.recording import open_audio
from lilac_codec.audio.timeline import count_seconds

LOSSLESS = {"a.wav", "a.w64", "a.aiff", "a.caf", "a.au", "a.flac", "a.nist", "a.wv", "piped.wav", "piped.flac"}


class Counted(io.BytesIO):
    taken = 0

    def read(self, size=-1):
        data = super().read(size)
        self.taken += len(data)
        return data


def test_an_excerpt_is_that_part_of_the_whole_and_the_length_is_counted(made, any_format):
    data = made(any_format) * 2
    whole, rate = read_audio(data)
    assert count_seconds(io.BytesIO(data)) == pytest.approx(len(whole) / rate, abs=1e-6)
    for start in (2.4, 5.3):
        part, expected = read_audio(data, start=start, duration=0.5)[0], whole[round(start * rate) :][: rate // 2]
        assert len(part) == len(expected)
        # A lossy decoder that starts late makes other noise.
        assert np.std(part - expected) <= (0 if any_format in LOSSLESS else 0.05 * np.std(expected))


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_a_late_excerpt_does_not_decode_what_comes_before_even_if_that_is_damaged(
    ffmpeg, clean, samples, tmp_path, name
):
    ffmpeg("-stream_loop", 39, "-i", clean, path := tmp_path / name)
    data = bytearray(path.read_bytes())
    data[len(data) // 10] ^= 1
    with open_audio(io.BytesIO(data), start=111, duration=3, strict=True) as recording:
        np.testing.assert_array_equal(recording.read(), samples)
        assert recording._timeline.first.skipped > 110 * 24000


@pytest.mark.parametrize(("name", "options"), [("a.webm", []), ("a.mka", ["-c:a", "libmp3lame", "-ar", 44100])])
def test_rounded_timestamps_still_give_the_exact_place(ffmpeg, clean, tmp_path, name, options):
    ffmpeg("-stream_loop", 2, "-i", clean, *options, "-cluster_time_limit", 1000, path := tmp_path / name)
    whole, rate = read_audio(path)
    with open_audio(path, start=6.7, duration=1, strict=True) as recording:
        np.testing.assert_allclose(recording.read(), whole[round(6.7 * rate) :][:rate], atol=1e-4)
        assert recording._timeline.first.skipped > 4 * rate


def test_a_wav_file_that_states_80_hours_is_refused_by_its_header(clean):
    head = clean.read_bytes()[:20] + struct.pack("<HHIIHH", 1, 1, 8000, 8000, 1, 8)
    file = Counted(head + b"data" + struct.pack("<I", 80 * 3600 * 8000) + bytes(1 << 22))
    with pytest.raises(AudioError, match="its header claims 80 hours"):
        read_audio(file)
    assert file.taken < 1 << 16


def test_an_excerpt_past_the_end_is_warned_of_but_not_for_rounding(made, hear):
    assert hear(made("a.wav"), start=2, duration=1.02).warnings == []
    heard = hear(made("a.wav"), start=2, duration=2)
    assert (heard.seconds, heard.warnings) == (1, ["ends at 3.00 s, so --duration 2 goes past its end"])
    with pytest.raises(AudioError, match=r"ends at 3\.00 s, so nothing follows --start 4"):
        hear(made("a.flac"), start=4)


@pytest.mark.parametrize(("name", "coding"), [("a.mkv", "flac"), ("a.mov", "pcm_s16le")])
def test_of_several_tracks_the_default_one_is_read(ffmpeg, hear, clean, samples, tmp_path, name, coding):
    silence = ["-f", "lavfi", "-i", "anullsrc=r=24000:cl=mono:d=3", "-i", clean, "-map", 0, "-map", 1]
    ffmpeg(*silence, "-c:a", coding, "-disposition:a:0", 0, "-disposition:a:1", "default", tmp_path / name)
    data = (tmp_path / name).read_bytes()
    default, first = hear(data), hear(data, track=0)
    np.testing.assert_array_equal(default.audio, samples)
    assert default.warnings == ["has 2 audio tracks, and track 1 was read; --track chooses from 0 to 1"]
    assert (first.seconds, first.audio.any(), first.warnings) == (3, False, [])
    with pytest.raises(AudioError, match="has no audio track 2"):
        hear(data, track=2)
