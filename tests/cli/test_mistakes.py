import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("encode missing.wav", "missing.wav: cannot be read"),
        ("encode in.wav out.flac", "out.flac: this command does not write .flac"),
        ("encode in.wav in.wav --force", "is the input itself"),
        ("encode in.wav a.npy --format lilac", "the name says npy"),
        ("encode in.wav in.wav/a.lilac", "in.wav/a.lilac: cannot be written"),
        ("encode in.wav --shard 1/2", "--shard splits a folder"),
        ("encode in.wav --device abacus", "device 'abacus' cannot be used"),
        ("encode in.wav --model nothing", "no such model"),
        ("encode . in.wav", "is not a folder"),
        ("encode . out --shard 3/2", "write I/N"),
        ("decode in.wav out.wav", "in.wav: not a .lilac file"),
        ("decode in.wav out.ogg", "name a .wav, .flac, .mp3, .opus or .m4a file"),
        ("decode in.wav out.flac --sample-format float32", "FLAC holds no floats"),
        ("decode in.wav out.raw", "name its format, as in --raw s16le"),
        ("decode in.wav out.wav --raw s16le", "--raw writes no header"),
        ("decode in.wav out.raw --raw s16le --sample-format int24", "leave out --format and --sample-format"),
        ("decode in.wav out.wav --rate 16", "whole number of Hz from 1000"),
        ("decode in.wav out.flac --rate 768000", "FLAC cannot be written at 768000 Hz"),
        ("decode in.wav out.mp3 --rate 96000", "MP3 cannot be written at 96000 Hz"),
        ("decode in.wav out.m4a --sample-format int24", "leave out --sample-format"),
        ("decode in.wav out.wav --start 1e999", "pass a number of seconds"),
        ("decode . out", "holds no .lilac or .npy files"),
        ("info in.wav", "is audio"),
        ("info missing.lilac", "missing.lilac: cannot be read"),
        ("verify missing.wav", "missing.wav: cannot be read"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(refused, clip, arguments, message):
    assert message in refused(*arguments.split())
    assert list(clip.parent.iterdir()) == [clip]


@pytest.mark.parametrize("arguments", ["encode", "encode a --colour", "verify --cycles 0", "transcode"])
def test_a_usage_error_gets_one_line_too(refused, arguments):
    assert "--help`" in refused(*arguments.split(), status=2)


def test_a_name_cannot_break_the_line_or_drive_the_terminal(refused):
    assert "a b\\x1b[2J.wav" in refused("encode", "a\nb\x1b[2J.wav")


def test_nothing_is_overwritten_without_force(lilac, refused, clip):
    original = clip.read_bytes()
    lilac("encode", clip)
    assert "in.wav: already exists; pass --force" in refused("decode", "in.lilac")
    assert clip.read_bytes() == original
    lilac("decode", "in.lilac", "--force")
    assert clip.read_bytes() != original


def test_another_analysis_is_refused_by_name(lilac, refused, clip, tiny, codec):
    lilac("encode", clip, "a.lilac", "--model", tiny())
    message = refused("decode", "a.lilac")
    assert "a.lilac: made by another analysis" in message
    assert f"compact has ({codec.analysis_id.hex()}" in message


@pytest.mark.parametrize(
    ("tokens", "message"),
    [
        (np.zeros((7, 20), int), "shape [7, 20], not [20, frames]; transpose"),
        (np.eye(20, dtype=int)[::-1] * 16, "token [0, 19] is 16, out of range"),
        (np.full((20, 1), -1), "is -1, out of range"),
    ],
)
def test_wrong_tokens_are_refused_by_name(lilac, refused, tokens, message):
    np.save("a.npy", tokens)
    assert message in refused("decode", "a.npy")


def test_info_shows_a_file_and_its_model(lilac, clip):
    lilac("encode", clip)
    file, model = (json.loads(lilac("info", name, "--json").out) for name in ("in.lilac", "compact"))
    assert (file["frames"], file["bitrate"], file["bytes"]) == (12, 750, Path("in.lilac").stat().st_size)
    assert file["analysis"] == model["analysis"] in lilac("info", "in.lilac").out


def test_help_and_info_import_nothing_heavy(lilac, clip):
    lilac("encode", clip)
    program = """
import sys
from lilac_codec.cli import main
assert main(["--help"]) == main(["info", "in.lilac"]) == 0
sys.exit(", ".join({"torch", "numpy", "rich", "av", "soundfile", "pydantic"} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
