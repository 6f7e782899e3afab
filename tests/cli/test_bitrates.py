"""Every command at the higher bitrates."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec import read_tokens

COUNTS = {750: 20, 1050: 28, 1500: 40, 3000: 80}


@pytest.fixture
def tokens(lilac, clip):
    """Those of `top.lilac`: the clip at 3,000 b/s."""
    lilac("encode", clip, "top.lilac", "--bitrate", 3000)
    return read_tokens("top.lilac")


def same(first, second):
    return Path(first).read_bytes() == Path(second).read_bytes()


@pytest.mark.parametrize("bitrate", [1050, 1500, 3000])
def test_a_recording_decodes_and_encodes_to_the_same_file(lilac, clip, ffmpeg, bitrate):
    ffmpeg("-i", clip, "talk.m4a")
    lilac("encode", "talk.m4a", "--bitrate", bitrate)
    assert len(read_tokens("talk.lilac")) == COUNTS[bitrate]
    assert "it encodes to the same tokens" in lilac("decode", "talk.lilac").err
    assert soundfile.info("talk.wav").subtype == "PCM_16"
    lilac("encode", "talk.wav", "again.lilac", "--bitrate", bitrate)
    assert same("again.lilac", "talk.lilac")


@pytest.mark.parametrize("bitrate", [750, 1050, 1500])
def test_lowering_gives_the_file_that_encoding_at_that_rate_gives(lilac, clip, tokens, bitrate, monkeypatch):
    lilac("encode", clip, "encoded.lilac", "--bitrate", bitrate)
    monkeypatch.delattr("lilac_codec.codec.Codec.decode")
    lilac("edit", "top.lilac", "lowered.lilac", "--bitrate", bitrate)
    assert same("lowered.lilac", "encoded.lilac")
    assert np.array_equal(read_tokens("lowered.lilac"), tokens[: COUNTS[bitrate]])


def test_live_pipes(lilac, clip, tokens, pipe):
    pipe(clip.read_bytes())
    pipe(lilac("encode", "-", "-", "--bitrate", 1500).data, step=30)
    decoded = lilac("decode", "-", "-")
    pipe(decoded.data)
    again = lilac("encode", "-", "-", "--bitrate", 1500).data
    assert decoded.err == ""
    assert np.array_equal(read_tokens(io.BytesIO(again)), tokens[:40])


def test_a_folder_of_files_and_arrays_at_several_rates_needs_no_option(lilac, tokens):
    Path("mixed").mkdir()
    shutil.copy("top.lilac", "mixed/80.lilac")
    for count in (20, 28):
        np.save(f"mixed/{count}.npy", tokens[:count])
    lilac("decode", "mixed", "audio")
    lilac("encode", "audio", "again", "--bitrate", 3000, "--format", "npy")
    for count in (20, 28, 80):
        assert np.array_equal(np.load(f"again/{count}.npy")[:count], tokens[:count])


def test_verify(lilac, clip):
    report = lilac("verify", clip, "--bitrate", 1050, "--cycles", 1).out
    assert "1050 b/s" in report
    assert f"100% ({28 * 12} of {28 * 12})" in report


def test_files_of_several_rates_are_joined_only_at_a_rate_that_is_named(lilac, refused, tokens):
    lilac("edit", "top.lilac", "low.lilac", "--bitrate", 1050)
    assert "pass --bitrate 1050" in refused("join", "top.lilac", "low.lilac", "--out", "b.lilac")
    for bitrate in (750, 1050):
        lilac("join", "top.lilac", "low.lilac", "--out", f"{bitrate}.lilac", "--bitrate", bitrate)
        assert np.array_equal(read_tokens(f"{bitrate}.lilac"), np.tile(tokens[: COUNTS[bitrate]], 2))
    lilac("join", "top.lilac", "top.lilac", "--out", "b.lilac")
    assert np.array_equal(read_tokens("b.lilac"), np.tile(tokens, 2))


def test_a_rate_that_cannot_be_had_is_refused(lilac, refused, clip, tokens, tiny):
    np.save("low.npy", tokens[:28])
    np.save("odd.npy", tokens[:30])
    assert "low.npy: has only 1050 b/s" in refused("edit", "low.npy", "b.lilac", "--bitrate", 1500)
    assert "1050" in refused("edit", "top.lilac", "b.lilac", "--bitrate", 1000)
    assert "1050" in refused("encode", clip, "b.lilac", "--bitrate", 1000)
    assert "1500" in refused("encode", clip, "b.lilac", "--bitrate", 1500, "--model", tiny())
    assert "[28, frames]" in refused("decode", "odd.npy")
    assert "another analysis" in refused("decode", "top.lilac", "--model", tiny())
    assert not Path("b.lilac").exists()


def test_realigning_gives_the_higher_tokens_back(lilac, sample_path):
    lilac("encode", sample_path, "a.lilac", "--bitrate", 1500, "--duration", 4)
    lilac("decode", "a.lilac")
    soundfile.write("trimmed.wav", soundfile.read("a.wav", dtype="int16")[0][1000:], 24000)
    lilac("encode", "trimmed.wav", "--bitrate", 1500, "--realign")
    assert np.array_equal(read_tokens("trimmed.lilac")[:, 10:], read_tokens("a.lilac")[:, 10:])


@pytest.mark.slow
def test_effort_searches_the_base_and_keeps_the_prefix(lilac, clip):
    for bitrate in (750, 1500):
        lilac("encode", clip, f"{bitrate}.lilac", "--bitrate", bitrate, "--effort", 1, "--duration", 0.5)
    assert np.array_equal(read_tokens("1500.lilac")[:20], read_tokens("750.lilac"))
    lilac("decode", "1500.lilac")
    lilac("encode", "1500.wav", "again.lilac", "--bitrate", 1500, "--effort", 1)
    assert same("again.lilac", "1500.lilac")


def test_info_names_each_rate_of_a_model_and_its_analysis(lilac, codec):
    rates = json.loads(lilac("info", "compact", "--json").out)["bitrates"]
    assert rates == {str(rate): codec.at(rate).analysis_id.hex() for rate in (750, 1050, 1500, 3000)}
