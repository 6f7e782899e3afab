"""Times as minutes and seconds, tracks, lossy output, and samples on the wrong scale."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec import encode_file, read_audio, read_tokens
from lilac_codec.console import parse_time
from lilac_codec.errors import AudioWarning


def test_what_is_a_time():
    times = {"750": 750, ".5": 0.5, "1e2": 100, "12:30": 750, "90:00.25": 5400.25, "1:02:03": 3723}
    assert {text: parse_time(text) for text in times} == times
    for text in ("", "-1", "nan", "1:5", "1:60", "1.5:30", "1:00:00:00", "1,5"):
        with pytest.raises(ValueError, match="is no time"):
            parse_time(text)


def test_commands_take_minutes_and_seconds(lilac, clip):
    for name, zero in [("a", ""), ("b", "0:0")]:
        lilac("encode", "in.wav", f"{name}.lilac", "--start", f"{zero}0.25", "--duration", f"{zero}1")
        edits = ["--cut", f"{zero}0.2-{zero}0.4", "--pause", f"{zero}0.6:0.3", "--gain", f"-3@{zero}0.7-"]
        lilac("edit", f"{name}.lilac", f"{name}2.lilac", *edits)
    assert Path("a2.lilac").read_bytes() == Path("b2.lilac").read_bytes()
    said = lilac("decode", "a.lilac", "--start", "0:00.5", "--duration", "1:00").err
    assert "warning: a.lilac: ends at 1.00 s, so --duration 60 goes past its end" in said
    assert "is no time" in lilac("encode", "in.wav", "--start", "1:5", status=2).err


def test_track_chooses_what_is_coded(lilac, clip, ffmpeg):
    silence = ["-f", "lavfi", "-i", "anullsrc=r=24000:cl=mono:d=1", "-i", "in.wav", "-map", 0, "-map", 1]
    ffmpeg(*silence, "-c:a", "flac", "two.mkv")
    assert "has 2 audio tracks, and track 0 was read" in lilac("encode", "two.mkv", "first.npy").err
    assert "warning" not in lilac("encode", "two.mkv", "second.npy", "--track", 1).err
    lilac("encode", "in.wav", "in.npy")
    np.testing.assert_array_equal(read_tokens("second.npy"), read_tokens("in.npy"))


@pytest.mark.parametrize("kind", ["mp3", "opus", "m4a"])
def test_lossy_files_hold_the_sound_and_say_what_they_lose(lilac, clip, kind):
    lilac("encode", "in.wav")
    lilac("decode", "in.lilac", "a.wav")
    assert f"{kind} is lossy, so encoding it again changes" in lilac("decode", "in.lilac", f"a.{kind}", "--strict").err
    piped = lilac("decode", "in.lilac", "-", "--format", kind)
    assert (piped.data, "is lossy" in piped.err) == (Path(f"a.{kind}").read_bytes(), True)
    (lossy, rate), (exact, _) = read_audio(f"a.{kind}", strict=True), read_audio("a.wav")
    assert (rate, len(lossy)) == (24000, len(exact))
    assert np.corrcoef(lossy, exact)[0, 1] > 0.95


def test_floats_on_the_scale_of_integers_get_one_warning_by_any_way_in(codec, speech, tmp_path):
    loud, said = speech[12_000:18_000] * 32768, []
    for encode in (codec.encode, codec.stream_encoder().push):
        with pytest.warns(AudioWarning, match="look like 16-bit integers, so divide them by 32768"):
            encode(loud)
    soundfile.write(tmp_path / "a.wav", loud, 24000, "FLOAT")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        codec.encode(loud.astype(np.int16))
        encode_file(codec, tmp_path / "a.wav", tmp_path / "a.lilac", warn=said.append)
    (warning,) = said
    assert "divide them by 32768" in warning
