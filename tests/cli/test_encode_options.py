import io
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec import AudioError, encode_file, read_audio, read_tokens
from lilac_codec.files.formats import RawFormat


@pytest.fixture
def call(lilac, speech):
    """`call.wav`, with a speaker on each channel."""
    soundfile.write("call.wav", np.stack([speech[12_000:20_000], speech[40_000:48_000]], 1), 24000, "PCM_16")


@pytest.mark.parametrize("rate", [8000, 24000, 44100])
def test_an_excerpt_has_the_tokens_of_those_samples_alone(lilac, codec, speech, rate):
    soundfile.write("a.flac", speech[:60_000], rate)
    lilac("encode", "a.flac", "a.npy", "--start", 0.5, "--duration", 0.4)
    part = read_audio("a.flac")[0][rate // 2 :][: round(0.4 * rate)]
    np.testing.assert_array_equal(read_audio("a.flac", start=0.5, duration=0.4)[0], part)
    assert read_tokens("a.npy").tolist() == codec.encode(part, rate).tolist()


def test_each_part_of_a_joined_file_keeps_its_own_bandwidth(lilac, codec, speech):
    soundfile.write("a.wav", np.zeros(2560), 8000)
    soundfile.write("b.wav", speech[12_000:24_000], 24000, "FLOAT")
    lilac("encode", "b.wav")
    Path("c.wav").write_bytes(Path("a.wav").read_bytes() + Path("b.wav").read_bytes())
    lilac("encode", "c.wav")
    assert read_tokens("c.lilac").tolist() == codec.encode(np.pad(speech[12_000:24_000], (7680, 0))).tolist()


@pytest.mark.parametrize("raw", RawFormat)
def test_raw_samples_are_read_as_libsndfile_reads_them(samples_of, raw):
    data, expected = samples_of(raw.value)
    np.testing.assert_array_equal(read_audio(data, raw=raw.value, rate=8000, channels=2, channel=1)[0], expected)


@pytest.fixture
def samples_of(speech):
    def make(name):
        subtype = {"s8": "PCM_S8", "u8": "PCM_U8", "mulaw": "ULAW", "alaw": "ALAW", "f32": "FLOAT", "f64": "DOUBLE"}
        subtype = subtype.get(name) or subtype.get(name[:3], f"PCM_{name[1:3]}")
        form = {"format": "RAW", "subtype": subtype, "endian": "BIG" if name.endswith("be") else "LITTLE"}
        soundfile.write(file := io.BytesIO(), speech[12_000:14_000].reshape(-1, 2), 8000, **form)
        data = file.getvalue()
        return data, soundfile.read(io.BytesIO(data), dtype="f4", samplerate=8000, channels=2, **form)[0][:, 1]

    return make


def test_raw_samples_keep_the_tokens_alone_and_in_a_folder(lilac, clip):
    lilac("encode", clip, "a.lilac")
    lilac("decode", "a.lilac", "in/b.pcm", "--raw", "s16le")
    lilac("decode", "a.lilac", "in/c.flac")
    lilac("encode", "in/b.pcm", "b.lilac", "--raw", "s16le", "--rate", 24000)
    lilac("encode", "in", "out", "--raw", "s16le", "--rate", 24000, "--strict")
    for path in ("b.lilac", "out/b.lilac", "out/c.lilac"):
        assert read_tokens(path).tolist() == read_tokens("a.lilac").tolist()


def test_each_channel_gets_a_file_from_a_file_and_from_a_pipe(lilac, refused, codec, call, pipe):
    lilac("encode", "call.wav", "--split-channels")
    pipe(Path("call.wav").read_bytes())
    encode_file(codec, "-", "piped.lilac", split_channels=True)
    each = [lilac("encode", "call.wav", "-", "--channel", channel).data for channel in (0, 1)]
    for name in ("call", "piped"):
        assert [Path(f"{name}.ch{channel}.lilac").read_bytes() for channel in (0, 1)] == each
    assert each[0] != each[1]
    assert "call.ch0.lilac: already exists" in refused("encode", "call.wav", "--split-channels")


def test_a_run_that_stopped_between_channels_is_finished_and_overwrites_nothing(lilac, call):
    arguments = "encode", ".", "out", "--split-channels"
    lilac(*arguments)
    Path("out/call.ch0.lilac").unlink()
    assert lilac(*arguments).out.startswith("1 encoded")
    assert lilac(*arguments).out.startswith("0 encoded, 1 already done")
    Path("out/call.ch0.lilac").rename("out/call.ch1.lilac")
    assert "call.ch1.lilac: already exists, with other tokens" in lilac(*arguments, status=1).err


def test_a_folder_counts_warnings_and_says_what_it_passed_over(lilac, clip):
    Path("in/.cache").mkdir(parents=True)
    Path("in/whole.wav").write_bytes(clip.read_bytes())
    Path("in/cut.wav").write_bytes(clip.read_bytes()[:20_000])
    Path("in/notes.txt").write_text("a transcript")
    plain = lilac("encode", "in", "out")
    assert plain.out.endswith("1 with warnings, 0 already done, 1 passed over, 0 failed\n")
    assert "passed over: 1 .txt (in/notes.txt); 1 hidden folder (in/.cache)" in plain.err

    summary = json.loads(lilac("encode", "in", "out", "--force", "--json").out)
    assert [summary[key] for key in ("coded", "warned", "failed", "passed_over_files")] == [2, 1, 0, ["in/notes.txt"]]
    assert summary["warnings"][0]["file"] == "in/cut.wav"

    summary = json.loads(lilac("encode", "in", "strict", "--strict", "--json", status=1).out)
    assert (summary["coded"], summary["failed"], summary["errors"][0]["file"]) == (1, 1, "in/cut.wav")
    assert [path.name for path in Path("strict").glob("[!.]*")] == ["whole.lilac"]


def test_decode_counts_warnings_too_and_strict_leaves_no_file(lilac, clip):
    Path("in").mkdir()
    Path("in/a.lilac").write_bytes(lilac("encode", clip, "-").data[:-12])
    assert json.loads(lilac("decode", "in", "out", "--salvage", "--json").out)["warned"] == 1
    assert "--strict" in lilac("decode", "in/a.lilac", "a.wav", "--salvage", "--strict", status=1).err
    lilac("encode", clip, "b.lilac")
    assert "--strict" in lilac("decode", "b.lilac", "a.wav", "--rate", 8000, "--strict", status=1).err
    assert not Path("a.wav").exists()


def test_a_rate_past_the_limit_is_coded_once_that_is_lifted(lilac, refused, speech):
    soundfile.write("a.wav", speech[12_000:12_200], 500)
    assert "--no-limits" in refused("encode", "a.wav")
    lilac("encode", "a.wav", "--no-limits")
    assert read_tokens("a.lilac").shape == (20, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--start", 9], "ends at 0.33 s, so nothing follows --start 9"),
        (["--duration", "1e999"], "pass a number of seconds"),
        (["--raw", "s16le"], "--rate 16000"),
        (["--rate", 8000], "add --raw"),
        (["--raw", "s16le", "--rate", 8000, "--channels", 0], "1 or more"),
        (["--raw", "s16le", "--rate", 8000, "--strict"], "has a header"),
        (["--split-channels", "--channel", 0], "leave one of them out"),
        (["-", "--split-channels"], "cannot take a file for each channel"),
        (["--json"], "sums up a folder"),
    ],
)
def test_options_that_do_not_fit_are_refused(refused, call, arguments, message):
    assert message in refused("encode", "call.wav", *arguments)
    assert [path.name for path in Path().iterdir()] == ["call.wav"]


def test_python_names_the_raw_formats():
    with pytest.raises(AudioError, match="pass one of s16le"):
        read_audio(b"", raw="int16", rate=8000)
