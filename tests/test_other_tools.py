"""Tokens survive what other programs commonly do to decoded audio."""

import os
import shutil
import subprocess

import numpy as np
import pytest
import soundfile

from lilac_codec.cli import main


@pytest.fixture(scope="module")
def decoded(codec, shared, tmp_path_factory):
    if not shutil.which("ffmpeg"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs ffmpeg")
    clips = [soundfile.read(path)[0] for path in sorted((shared / "speech" / "valid").glob("*.flac"))]
    tokens = codec.encode(np.concatenate(clips), 16000)
    path = tmp_path_factory.mktemp("tools") / "decoded.wav"
    soundfile.write(path, codec.decode(tokens).numpy(), 24000)
    return path, tokens.numpy()


@pytest.mark.parametrize(
    ("options", "name", "least"),
    [
        ("-ar 48000", "a.wav", 0.999),
        ("-ar 44100", "a.flac", 0.999),
        ("-b:a 128k", "a.mp3", 0.999),
        ("-b:a 128k -ar 44100", "a.mp3", 0.999),
        ("-ar 16000", "a.wav", 0.98),
    ],
)
def test_through_ffmpeg(decoded, tmp_path, options, name, least):
    path, tokens = decoded
    subprocess.run(["ffmpeg", "-v", "error", "-i", path, *options.split(), tmp_path / name], check=True)
    assert main(["encode", str(tmp_path / name), str(tmp_path / "again.npy")]) == 0
    again = np.load(tmp_path / "again.npy")
    assert again.shape == tokens.shape
    assert (again == tokens).mean() >= least
