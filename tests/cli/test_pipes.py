import io
import os
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile


@pytest.fixture
def piped(lilac, monkeypatch):
    def run(data, *arguments, **expected):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
        return lilac(*arguments, **expected)

    return run


@pytest.mark.parametrize("kind", ["wav", "flac"])
def test_pipes_carry_the_same_bytes_as_files(lilac, piped, clip, kind):
    lilac("encode", clip, "a.lilac")
    lilac("decode", "a.lilac", f"a.{kind}")
    coded = piped(clip.read_bytes(), "encode", "-", "-").data
    audio = piped(coded, "decode", "-", "--format", kind).data
    assert piped(audio, "encode", "-").data == coded == Path("a.lilac").read_bytes()
    assert len(soundfile.read(io.BytesIO(audio))[0]) == soundfile.info(f"a.{kind}").frames


def test_a_cut_pipe_plays_and_then_fails(lilac, piped, clip):
    result = piped(lilac("encode", clip, "-").data[:-12], "decode", "-", "-", status=1)
    assert "standard input: cut short" in result.err
    assert result.data.startswith(b"RIFF\xff\xff\xff\xff")


@pytest.mark.parametrize("target", ["out.wav", "out.flac"])
def test_a_cut_pipe_leaves_no_file(lilac, piped, clip, target):
    piped(lilac("encode", clip, "-").data[:-12], "decode", "-", target, status=1)
    assert list(Path().iterdir()) == [Path("in.wav")]


def test_a_listener_that_left_gives_a_failure_without_a_message(lilac, clip, monkeypatch):
    lilac("encode", clip)
    listener, ours = os.pipe()
    os.close(listener)
    with io.TextIOWrapper(io.FileIO(ours, "w")) as closed, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", closed)
        assert lilac("decode", "in.lilac", "-", status=1).err == ""


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_written_to_and_not_replaced(lilac, clip):
    os.mkfifo("pipe")
    received = []
    listener = threading.Thread(target=lambda: received.append(Path("pipe").read_bytes()), daemon=True)
    listener.start()
    lilac("encode", clip, "pipe")
    listener.join(60)
    assert received == [lilac("encode", clip, "-").data]
    assert Path("pipe").is_fifo()


@pytest.mark.slow
def test_audio_comes_out_before_the_input_ends(command, clip, speech):
    audio = (speech[:60_001] * 32767).astype("<i2")
    pipes = {"stdout": subprocess.PIPE}
    with (
        subprocess.Popen([*command, "encode", "-", "-"], stdin=subprocess.PIPE, **pipes) as encoder,
        subprocess.Popen([*command, "decode", "-", "-", "--trim"], stdin=encoder.stdout, **pipes) as decoder,
    ):
        watchdog = threading.Timer(300, encoder.kill)  # turns a hang into a failure
        watchdog.start()
        encoder.stdin.write(clip.read_bytes()[:40] + b"\xff" * 4 + audio.tobytes())
        encoder.stdin.flush()
        early = decoder.stdout.read(46 + 4 * 12_000)
        encoder.stdin.close()
        decoded = soundfile.read(io.BytesIO(early + decoder.stdout.read()))[0]
        watchdog.cancel()
    assert (encoder.returncode, decoder.returncode, len(decoded)) == (0, 0, len(audio))
    assert np.std(decoded) > 0.1 * np.std(speech)
