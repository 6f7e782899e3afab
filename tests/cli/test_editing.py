import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from lilac_codec import Cut, Gain, Pause, Pitch, edit_tokens, read_tokens, write_tokens
from lilac_codec.bitstream.container import Writer
from lilac_codec.bitstream.tokens import header_for, read_token_file


@pytest.fixture
def tokens(lilac, clip):
    lilac("encode", clip, "a.lilac")
    return read_tokens("a.lilac")


def test_options_repeat_and_rounding_is_told(lilac, codec, tokens):
    options = "--cut 0.2-0.32 --cut 1.067- --pause .64:0.5 --gain -6 --gain +3@0-0.64 --pitch -200@0.32-"
    result = lilac("edit", "a.lilac", "b.lilac", *options.split())
    edits = [Cut(0.2, 0.32), Cut(1.067), Pause(0.64, 0.5), Gain(-6), Gain(3, 0, 0.64), Pitch(-200, 0.32)]
    assert np.array_equal(read_tokens("b.lilac"), edit_tokens(codec, tokens, edits).tokens)
    assert result.err.splitlines() == [
        "cut 0.2-0.32: rounded 0.2 s to 0.213 s (frame 2)",
        "pause: rounded 0.5 s to 0.533 s (5 frames)",
        "b.lilac: 1.49 s in 14 frames",
    ]
    assert "end of its range" in lilac("edit", "a.lilac", "c.npy", "--gain", "15", "--quiet").err


def test_muting(lilac, codec, tokens):
    lilac("edit", "a.lilac", "b.lilac", "--mute", "0.3-0.5")
    tokens[:, 2:5] = codec.silence
    assert np.array_equal(read_tokens("b.lilac"), tokens)


def test_joining_hours_takes_a_few_bytes_for_each_token(lilac, refused, codec):
    write_tokens(codec, np.zeros((20, 4 * 33_750), np.uint8), "hours.lilac", compress=False)
    tracemalloc.start()  # under which entropy coding 12 hours would take minutes
    lilac("join", *["hours.lilac"] * 3, "--out", "b.lilac", "--no-compress")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 20 * 12 * 33_750


def test_too_long_a_join_is_refused_before_anything_is_unpacked(refused, codec):
    header = header_for(codec)
    writer = Writer(header)  # four hours of chunks that pass their checksums, but cannot be unpacked
    chunks = b"".join(writer.push(b"\0", True) for _ in range(4219))
    Path("hours.lilac").write_bytes(header.to_bytes() + chunks + writer.finish(b"\0", 4219 * 32 * 2560))
    assert "c.lilac: is too long" in refused("join", *["hours.lilac"] * 19, "--out", "c.lilac")


def test_joining_files_of_both_kinds_keeps_the_last_ones_length(lilac, tokens):
    np.save("b.npy", tokens[:, :3])
    lilac("join", "a.lilac", "b.npy", "a.lilac", "--out", "c.lilac")
    joined = read_token_file("c.lilac")
    assert np.array_equal(joined.tokens, np.hstack([tokens, tokens[:, :3], tokens]))
    assert joined.samples == 15 * 2560 + 30_001


@pytest.mark.parametrize(
    ("arguments", "cause", "status"),
    [
        ("edit a.lilac b.lilac --cut 1-0.5", "a.lilac: cut 1-0.5: the span is reversed", 1),
        ("edit a.lilac b.lilac --gain -3 --cut 1-9", "outside the clip", 1),
        ("edit a.lilac b.lilac --gain -100", "--mute", 1),
        ("edit a.lilac b.lilac --pause 1", "AT:SECONDS", 2),
        ("edit a.lilac b.lilac --gain nan", "DB@A-B", 2),
        ("edit a.lilac b.lilac", "nothing to do", 1),
        ("edit a.lilac a.lilac --gain -3 --force", "the input itself", 1),
        ("join a.lilac missing.lilac --out b.lilac", "missing.lilac", 1),
        ("join a.lilac a.lilac --out in.wav", "exists", 1),
    ],
)
def test_mistakes_write_nothing(refused, tokens, arguments, cause, status):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in refused(*arguments.split(), status=status)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_another_model_is_cut_and_joined_and_refuses_the_rest(lilac, refused, clip, tokens, tiny):
    model = ["--model", tiny()]
    lilac("encode", clip, "p.lilac", *model)
    assert "different analyses" in refused("join", "a.lilac", "p.lilac", "--out", "b.lilac")
    assert "another analysis" in refused("edit", "p.lilac", "b.lilac", "--cut", "0-1")
    for option in ("gain", "pitch"):
        assert f"tiny.safetensors cannot change {option}" in refused(
            "edit", "p.lilac", "b.lilac", f"--{option}=9", *model
        )
    assert not Path("b.lilac").exists()
    lilac("edit", "p.lilac", "b.lilac", "--cut", "0-0.32", "--pause", "0:0.1", *model)
    assert np.array_equal(read_tokens("b.lilac")[:, 1:], read_tokens("p.lilac")[:, 3:])


@pytest.fixture
def edited(codec, speech, tmp_path):
    """`edited/cut.wav`: decoded speech that an editor trimmed and saved in stereo at 44.1 kHz. Gives its tokens."""
    tokens = codec.encode(speech[: 30 * 2560]).numpy()
    audio = soxr.resample(codec.decode(tokens).numpy(), 24000, 44100)[1470:]
    (tmp_path / "edited").mkdir()
    soundfile.write(tmp_path / "edited/cut.wav", np.stack([audio, audio], 1), 44100, "PCM_16")
    return tokens


def test_realigning_a_file_and_its_reports(lilac, edited):
    told = lilac("encode", "edited/cut.wav", "a.lilac", "--realign").err
    assert "at an offset of 1760 samples, after a seam of +33.3 ms" in told
    assert "the length changed by +33.3 ms" in told
    assert np.array_equal(read_tokens("a.lilac")[:, 3:], edited[:, 3:])
    report = json.loads(lilac("encode", "edited/cut.wav", "b.npy", "--realign", "--json").out)
    assert ([span["offset"] for span in report["spans"]], report["added_samples"]) == ([1760], 800)
    summary = json.loads(lilac("encode", "edited", "tokens", "--realign", "--json").out)
    assert summary["realigned"] == {str(Path("edited/cut.wav")): report}
    assert Path("tokens/cut.lilac").read_bytes() == Path("a.lilac").read_bytes()


def test_realigning_leaves_a_recording_its_file(lilac, clip, tokens):
    assert "no decoded audio" in lilac("encode", clip, "b.lilac", "--realign").err
    assert Path("b.lilac").read_bytes() == Path("a.lilac").read_bytes()


def test_what_realigning_refuses(refused, clip, tiny):
    assert "cannot realign" in refused("encode", clip, "b.lilac", "--realign", "--model", tiny())
    assert "cannot realign" in refused("encode", ".", "tokens", "--realign", "--model", tiny())
    assert "standard output" in refused("encode", clip, "-", "--realign", "--json")
    assert not list(Path().rglob("*.lilac"))
