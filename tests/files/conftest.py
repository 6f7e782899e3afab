import io
import os
import shutil
import subprocess

import pytest
import soundfile


class Trickle(io.RawIOBase):
    """A pipe that delivers a few bytes at a time. `given` counts what its reader has asked for so far."""

    def __init__(self, data, step):
        self.data, self.step, self.given = data, step, 0

    def readable(self):
        return True

    def readinto(self, buffer):
        part = self.data[self.given : self.given + min(len(buffer), self.step)]
        buffer[: len(part)] = part
        self.given += len(part)
        return len(part)


@pytest.fixture
def pipe(monkeypatch):
    """Put bytes on standard input, and return the stream."""

    def feed(data, step=4096):
        stream = io.BufferedReader(Trickle(data, step))
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(stream))
        return stream

    return feed


@pytest.fixture(scope="session")
def ffmpeg():
    """Run ffmpeg and return its standard output."""
    if not shutil.which("ffmpeg"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the ffmpeg command")

    def run(*arguments):
        command = ["ffmpeg", "-nostdin", "-v", "error", "-y", *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout

    return run


@pytest.fixture(scope="session")
def clean(speech, tmp_path_factory):
    """Three seconds of speech as a 16-bit WAV file at 24 kHz."""
    path = tmp_path_factory.mktemp("clean") / "clean.wav"
    soundfile.write(path, speech[:72_000], 24000, "PCM_16")
    return path


@pytest.fixture(scope="session")
def samples(clean):
    return soundfile.read(clean, dtype="float32")[0]
