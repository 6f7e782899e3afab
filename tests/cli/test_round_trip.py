import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

import lilac_codec
from lilac_codec.audio.recording import read_audio
from lilac_codec.bitstream.tokens import read_tokens
from lilac_codec.models.published import PublishedModel


def same(first, second):
    return Path(first).read_bytes() == Path(second).read_bytes()


def samples_in(lilac, path):
    return json.loads(lilac("info", path, "--json").out)["samples"]


@pytest.mark.parametrize("kind", ["wav", "flac"])
def test_the_round_trip_is_byte_identical_and_owes_no_token_to_the_tags(lilac, clip, codec, kind):
    assert lilac("encode", clip, "a.lilac").data == b""
    np.testing.assert_array_equal(read_tokens("a.lilac"), codec.encode(*read_audio(clip)))
    assert "warning" not in lilac("decode", "a.lilac", f"b.{kind}").err
    info = soundfile.info(f"b.{kind}")
    assert (info.format, info.subtype, info.samplerate, info.frames) == (kind.upper(), "PCM_16", 24000, 12 * 2560)
    lilac("encode", f"b.{kind}", "c.lilac")
    assert same("a.lilac", "c.lilac")

    soundfile.write("bare.wav", soundfile.read(f"b.{kind}", dtype="int16")[0], 24000)
    lilac("encode", "bare.wav")
    np.testing.assert_array_equal(read_tokens("bare.lilac"), read_tokens("a.lilac"))
    assert (samples_in(lilac, "c.lilac"), samples_in(lilac, "bare.lilac")) == (30_001, 12 * 2560)


@pytest.mark.parametrize("length", [5000, 5120, 7679])
def test_a_note_that_does_not_fit_the_file_is_ignored(lilac, speech, length):
    with soundfile.SoundFile("a.wav", "w", 24000, 1) as file:
        file.comment = "lilac_samples=6000"
        file.write(speech[:length])
    lilac("encode", "a.wav")
    assert samples_in(lilac, "a.lilac") == length


@pytest.mark.parametrize("kind", ["wav", "flac"])
@pytest.mark.parametrize(("length", "frames"), [(0, 0), (1, 1), (2560, 1), (2561, 2)])
def test_the_shortest_recordings(lilac, speech, length, frames, kind):
    soundfile.write("a.wav", speech[20_000 : 20_000 + length], 24000)
    lilac("encode", "a.wav")
    lilac("decode", "a.lilac", f"b.{kind}")
    lilac("encode", f"b.{kind}")
    lilac("decode", "a.lilac", f"cut.{kind}", "--trim")
    assert same("a.lilac", "b.lilac")
    assert [len(read_audio(f"{name}.{kind}")[0]) for name in ("b", "cut")] == [frames * 2560, length]


@pytest.mark.parametrize("rate", [8000, 44100, 192_000])
def test_any_rate_gives_the_tokens_of_the_python_call_and_the_right_length(lilac, codec, speech, rate):
    audio = soxr.resample(speech[:24_000], 24000, rate)
    soundfile.write("a.wav", audio, rate, "FLOAT")
    lilac("encode", "a.wav")
    np.testing.assert_array_equal(read_tokens("a.lilac"), codec.encode(audio, rate))
    assert samples_in(lilac, "a.lilac") == 24_000


def test_npy_in_and_out(lilac, clip):
    lilac("encode", clip, "a.npy")
    lilac("decode", "a.npy")
    lilac("encode", "a.wav", "b.npy")
    assert (np.load("a.npy").shape, np.load("a.npy").dtype) == ((20, 12), np.int64)
    assert same("a.npy", "b.npy")


def test_channel_picks_one(lilac, clip):
    audio = soundfile.read(clip)[0]
    soundfile.write("two.wav", np.stack([audio[::-1], audio], 1), 24000)
    lilac("encode", clip)
    lilac("encode", "two.wav", "--channel", 1)
    assert same("in.lilac", "two.lilac")


def test_a_cut_off_recording_is_coded_with_a_warning(lilac, clip):
    clip.write_bytes(clip.read_bytes()[: 44 + 24_000])
    assert re.search(r"warning: .*in.wav: cut off .* after 0.5 s of 1.3 s", lilac("encode", clip).err)
    assert samples_in(lilac, "in.lilac") == 12_000


def test_a_seed_changes_the_audio_and_no_token(lilac, clip):
    lilac("encode", clip)
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        lilac("decode", "in.lilac", f"{name}.wav", "--seed", seed)
    lilac("encode", "c.wav")
    assert (same("a.wav", "b.wav"), same("a.wav", "c.wav"), same("in.lilac", "c.lilac")) == (True, False, True)


@pytest.mark.parametrize(("frame_size", "coordinates", "levels"), [(640, 5, 16), (1280, 20, 4), (1280, 40, 2)])
def test_other_frame_rates_and_bit_depths(lilac, clip, tiny, frame_size, coordinates, levels):
    model = ["--model", tiny(frame_size=frame_size, coordinates=coordinates, levels=levels)]
    lilac("encode", clip, "a.lilac", *model)
    lilac("decode", "a.lilac", "b.wav", *model)
    lilac("encode", "b.wav", *model)
    assert same("a.lilac", "b.lilac")
    np.testing.assert_array_equal(read_tokens("a.lilac"), lilac_codec.load(model[1]).encode(*read_audio(clip)))


def test_decode_follows_a_file_that_was_encoded_whole(lilac, clip, tiny, monkeypatch):
    initialise = PublishedModel.__init__

    def with_short_segments(model, config):
        initialise(model, config)
        model.segment_frames = 4

    monkeypatch.setattr(PublishedModel, "__init__", with_short_segments)
    model = ["--model", tiny(context_depth=4)]  # random weights under which segments move a token
    lilac("encode", clip, "a.lilac", "--whole", *model)
    lilac("decode", "a.lilac", "b.wav", *model)
    lilac("encode", "b.wav", "c.lilac", "--whole", *model)
    assert same("a.lilac", "c.lilac")
    assert "encode it with --whole" in lilac("encode", "b.wav", "d.lilac", *model).err
    assert (read_tokens("d.lilac") != read_tokens("a.lilac")).any()


def test_a_long_damaged_file_is_refused_and_then_salvaged(lilac, refused, speech, monkeypatch):
    monkeypatch.setattr("lilac_codec.coding.decoding._SHORT_SECONDS", 10)
    soundfile.write("a.wav", np.resize(speech, 24000 * 18), 24000)
    lilac("encode", "a.wav")
    data = bytearray(Path("a.lilac").read_bytes())
    del data[600:650]
    Path("bad.lilac").write_bytes(data)
    assert re.search(r"bad.lilac: damaged between 6.8 s and 10.2 s.*--salvage", refused("decode", "bad.lilac"))
    assert not Path("bad.wav").exists()

    assert "warning: bad.lilac: damaged between" in lilac("decode", "bad.lilac", "--salvage").err
    lilac("encode", "bad.wav", "saved.lilac")
    kept = np.r_[:64, 96:169]
    np.testing.assert_array_equal(read_tokens("saved.lilac")[:, kept], read_tokens("a.lilac")[:, kept])
    assert samples_in(lilac, "saved.lilac") == 24000 * 18
    assert np.abs(read_audio("bad.wav")[0][68 * 2560 : 92 * 2560]).max() < 0.003


def test_salvage_conceals_a_short_gap(lilac, codec, speech):
    tokens = codec.encode(np.resize(speech[:40_000], 64 * 2560 + 22_000)[22_000 - 2 * 2560 :])
    lilac_codec.write_tokens(codec, tokens, "a.lilac")
    data = Path("a.lilac").read_bytes()
    Path("a.lilac").write_bytes(data[:-20] + data[-15:])
    assert "between 6.8 s and 7.0 s" in lilac("decode", "a.lilac", "--salvage", "--start", 6).err
    audio = read_audio("a.wav")[0]
    np.testing.assert_array_equal(codec.encode(audio), codec.conceal(tokens, np.arange(66) >= 64)[:, 56:])
    assert audio[-2 * 2560 :].std() > 0.1 * speech.std()
