import re

import numpy as np
import pytest
import soundfile

from lilac_codec.bitstream.tokens import read_tokens

TOKENS = np.random.default_rng(0).integers(16, size=(20, 8))


@pytest.fixture
def loud(lilac, tiny):
    """Options for a model that decodes `a.npy` beyond full scale, so that no integer samples hold its tokens."""
    np.save("a.npy", TOKENS)
    return ["--model", tiny(fill_offset=4)]


def lost(lilac, path, model):
    lilac("encode", path, "again.npy", "--force", *model)
    return int((read_tokens("again.npy") != read_tokens("a.npy")).sum())


@pytest.mark.parametrize("kept_seconds", [60, 0], ids=["short", "long"])
def test_decode_widens_the_samples_and_says_so(lilac, loud, monkeypatch, kept_seconds):
    monkeypatch.setattr("lilac_codec.coding.decoding._SHORT_SECONDS", kept_seconds)
    assert "a.wav: wrote 32-bit float samples, because 16-bit" in lilac("decode", "a.npy", *loud).err
    assert (soundfile.info("a.wav").subtype, lost(lilac, "a.wav", loud)) == ("FLOAT", 0)


def test_a_short_clip_is_widened_on_a_pipe_too(lilac, loud, tmp_path):
    (tmp_path / "a.wav").write_bytes(lilac("decode", "a.npy", "-", *loud).data)
    assert lost(lilac, "a.wav", loud) == 0


@pytest.mark.parametrize("live", [False, True], ids=["long", "live"])
def test_a_pipe_that_cannot_be_checked_first_gets_floats(lilac, loud, pipe, monkeypatch, tmp_path, live):
    pipe(lilac("join", "a.npy", "--out", "-", *loud).data, step=20)
    monkeypatch.setattr("lilac_codec.coding.decoding._SHORT_SECONDS", 60 * live)
    result = lilac("decode", "-" if live else "a.npy", "-", *loud)
    (tmp_path / "a.wav").write_bytes(result.data)
    assert (result.err, lost(lilac, "a.wav", loud)) == ("", 0)


def test_flac_that_would_lose_tokens_is_refused(refused, loud, tmp_path):
    assert "write a WAV file" in refused("decode", "a.npy", "a.flac", *loud)
    assert not (tmp_path / "a.flac").exists()


@pytest.mark.parametrize(("name", "bits"), [("a.wav", 16), ("a.flac", 24)])
def test_in_a_format_that_was_named_it_counts_the_tokens_lost(lilac, loud, name, bits):
    said = lilac("decode", "a.npy", name, "--sample-format", f"int{bits}", *loud).err
    assert int(re.search(r"warning: .*: (\d+) of 160 tokens are lost", said)[1]) == lost(lilac, name, loud) > 0
    assert soundfile.info(name).subtype == f"PCM_{bits}"


def test_no_verify_skips_the_check(lilac, loud):
    assert lilac("decode", "a.npy", "--no-verify", *loud).err == "a.wav: 0.85 s, 16-bit\n"


@pytest.mark.slow
def test_any_tokens_come_back_from_the_bundled_model(lilac):
    np.save("a.npy", TOKENS)
    lilac("decode", "a.npy")
    assert lost(lilac, "a.wav", []) == 0


def test_verify_reports_on_the_bundled_sample(lilac):
    report = lilac("verify", "--cycles", 2, "--format", "flac").out
    for expected in (r"size: +\d+ bytes", "750 b/s", "x real time", "2, through .*FLAC", r"agreement: 100% \("):
        assert re.search(expected, report)


def test_verify_fails_on_drift(lilac, clip, tiny):
    result = lilac("verify", clip, "--model", tiny(untied=True), status=1)
    assert "DRIFT from cycle 1" in result.out
    assert "100%" not in result.out
