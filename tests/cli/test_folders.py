import errno
import os
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec.bitstream.tokens import read_tokens
from lilac_codec.coding import encoding
from lilac_codec.corpus import digests
from lilac_codec.runtime.base import Runtime

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
TARGETS = {"a.wav.lilac", "a.flac.lilac", "deep/er/ж я.lilac", "deep/no suffix.lilac"}


@pytest.fixture
def corpus(lilac, speech):
    Path("in/deep/er").mkdir(parents=True)
    for index, name in enumerate(["a.wav", "a.flac", "deep/er/ж я.WAV", "deep/no suffix"]):
        part = speech[10_000 * index :][:9000]
        soundfile.write(Path("in", name), part, 24000, format="FLAC" if "flac" in name else "WAV")
    Path("in/a.txt").write_text("a transcript")


def contents(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file() and path.parent.name != ".lilac-folder"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_folder_is_mirrored_and_survives_the_round_trip(lilac, corpus):
    assert lilac("encode", "in").out.endswith("0 already done, 1 passed over, 0 failed\n")
    coded = contents("in-lilac")
    assert set(coded) == TARGETS
    assert coded["a.flac.lilac"] == lilac("encode", "in/a.flac", "-").data != coded["a.wav.lilac"]
    assert lilac("decode", "in-lilac", "audio", "--format", "flac", "--jobs", 2).out.startswith("4 decoded")
    lilac("encode", "audio", "again", "--jobs", 3)
    assert contents("again") == coded


def test_it_goes_on_after_a_bad_file_and_a_second_run_does_what_is_missing(lilac, corpus):
    Path("in/0 bad.wav").write_text("not audio")
    first = lilac("encode", "in", "out", status=1)
    assert first.out.startswith("4 encoded")
    assert first.out.endswith("1 failed\n")
    assert "0 bad.wav: not audio" in first.err

    shutil.copy("in/a.wav", "in/0 bad.wav")
    Path("out/a.wav.lilac").write_bytes(b"")
    Path("out/a.flac.lilac").write_bytes(b"untouched")
    second = lilac("encode", "in", "out", status=1).out
    assert second.startswith("2 encoded")
    assert second.endswith("2 already done, 1 passed over, 1 failed\n")
    assert Path("out/a.flac.lilac").read_bytes() == b"untouched"
    assert lilac("encode", "in", "out", "--force").out.startswith("5 encoded")


def redact():
    status = Path("in/a.wav").stat()
    with Path("in/a.wav").open("r+b") as file:
        file.seek(5000)
        file.write(bytes(3000))
    os.utime("in/a.wav", ns=(status.st_atime_ns, status.st_mtime_ns))


CHANGES = {
    "redacted": ([], redact, 1),
    "a trial": (["--duration", 0.1], bool, 4),
    "cut off": ([], lambda: os.truncate("out/a.wav.lilac", 30), 1),
    "a namesake": ([], lambda: shutil.copy("in/a.wav", "in/deep/no suffix.wav"), 1),
    "a namesake with a suffix": ([], lambda: shutil.copy("in/a.wav", "in/deep/er/ж я.au"), 2),
    "no record": ([], lambda: shutil.rmtree("out/.lilac-folder"), 0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_second_run_leaves_what_a_fresh_one_would(lilac, corpus, monkeypatch, change):
    monkeypatch.setattr(digests, "_TICK_NS", 0)  # as if the recordings were not new
    options, make_change, coded = CHANGES[change]
    lilac("encode", "in", "out", *options)
    make_change()
    assert lilac("encode", "in", "out").out.startswith(f"{coded} encoded")
    lilac("encode", "in", "fresh")
    assert contents("out") == contents("fresh")


@pytest.mark.parametrize("kind", ["lilac", "npy"])
def test_a_folder_follows_the_bitrate(lilac, corpus, kind):
    for bitrate, count in [(1050, 28), (1500, 40), (750, 20)]:
        assert lilac("encode", "in", "out", "--format", kind, "--bitrate", bitrate).out.startswith("4 encoded")
        assert {len(read_tokens(Path("out", name))) for name in contents("out")} == {count}


def test_decoded_audio_follows_its_tokens(lilac, corpus):
    for _ in range(2):
        lilac("encode", "in", "out")
        said = lilac("decode", "out", "audio").out
        redact()
    assert said.startswith("1 decoded")
    assert lilac("encode", "audio/a.wav.wav", "-").data == Path("out/a.wav.lilac").read_bytes()


def test_a_recording_that_loses_a_channel_loses_its_file(lilac, speech):
    Path("in").mkdir()
    for channels in (2, 1):
        soundfile.write("in/a.wav", speech[12_000:][: 3000 * channels].reshape(channels, -1).T, 24000)
        lilac("encode", "in", "out", "--split-channels")
        assert len(contents("out")) == channels


def test_tokens_that_may_be_the_only_copy_stay(lilac, corpus):
    lilac("encode", "in", "out")
    before = contents("out")
    shutil.copytree("in", "other")
    assert lilac("encode", "other", "out").out.startswith("0 encoded")  # as after a move
    shutil.copy("in/a.flac", "in/a.wav")
    assert "from another source" in lilac("encode", "in", "out", status=1).err
    Path("in/deep/no suffix").unlink()
    assert "no suffix.lilac: kept, though the source is gone" in lilac("encode", "in", "out", status=1).err
    assert contents("out") == before


def test_tokens_of_a_film_that_lost_its_sound_are_named(lilac, corpus, ffmpeg):
    ffmpeg("-f", "lavfi", "-i", "color=s=32x32:r=5:d=1", "-i", "in/a.wav", "-c:v", "mpeg4", "-c:a", "copy", "in/b.mkv")
    lilac("encode", "in", "out")
    ffmpeg("-i", Path("in/b.mkv").rename("b.mkv"), "-an", "-c:v", "copy", "in/b.mkv")
    assert "b.lilac: kept, though its source has no sound now" in lilac("encode", "in", "out").err


def test_on_an_accelerator_one_thread_codes(lilac, corpus, monkeypatch):
    threads, real = set(), encoding.encode_file

    def noting(*arguments, **settings):
        threads.add(threading.get_ident())
        return real(*arguments, **settings)

    monkeypatch.setattr(encoding, "encode_file", noting)
    monkeypatch.setattr(Runtime, "batches", True)
    assert lilac("encode", "in", "out", "--jobs", 4).out.startswith("4 encoded")
    assert len(threads) == 1


def test_a_second_run_does_not_mix_models_in_silence(lilac, corpus, tiny):
    lilac("encode", "in", "out", "--shard", "1/4", "--model", tiny())
    assert "made by another model" in lilac("encode", "in", "out", status=1).err


@pytest.mark.parametrize("first", [0, 1])
def test_shards_cover_every_file_once(lilac, corpus, first):
    for index in range(first, first + 3):
        lilac("encode", "in", f"out{index - first}", "--shard", f"{index}/3", "--format", "npy")
    names = [name.replace(".npy", ".lilac") for index in range(3) for name in contents(f"out{index}")]
    assert sorted(names) == sorted(TARGETS)


@posix
@pytest.mark.parametrize("target", ["out.wav", "out.flac"])
@pytest.mark.parametrize("missing", [1, 20_000])
def test_a_full_disk_leaves_nothing(lilac, clip, target, missing):
    import resource

    lilac("encode", clip)
    lilac("decode", "in.lilac", target)
    room = max(1000, Path(target).stat().st_size - missing)
    Path(target).unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        result = lilac("decode", "in.lilac", target, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.err.startswith(f"error: {target}: cannot be written")
    assert set(contents(".")) == {"in.wav", "in.lilac"}


@pytest.mark.parametrize("verb", ["encode", "decode"])
def test_a_full_disk_stops_the_run_and_the_next_one_finishes(lilac, corpus, monkeypatch, verb):
    def full_after_one(partial, final):
        if contents("out").keys() - {partial.relative_to(Path("out").resolve()).as_posix()}:
            raise OSError(errno.ENOSPC, "No space left on device")
        return link(partial, final)

    lilac("encode", "in", "tokens")
    source, link = "in" if verb == "encode" else "tokens", os.link
    lilac(verb, source, "expected")
    with monkeypatch.context() as patch:
        patch.setattr(os, "link", full_after_one)
        patch.setattr(Path, "replace", full_after_one)
        assert lilac(verb, source, "out", "--jobs", 1, status=1).out.endswith("1 failed, 2 not tried\n")
    assert len(contents("out")) == 1
    assert "1 already done" in lilac(verb, source, "out").out
    assert contents("out") == contents("expected")


@pytest.mark.slow
@posix
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_a_stopped_run_leaves_no_partial_file_under_a_final_name(lilac, command, speech, name, status):
    Path("in").mkdir()
    soundfile.write("in/a.wav", np.resize(speech, 24000 * 600), 24000)

    def heed_ctrl_c():  # a shell's background jobs inherit an ignored one
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen([*command, "encode", "in", "out"], stderr=subprocess.PIPE, preexec_fn=heed_ctrl_c) as run:
        while run.poll() is None and not any(Path("out").glob("*")):
            time.sleep(0.01)
        run.send_signal(getattr(signal, name))
        assert (run.stderr.read(), run.wait()) == (b"", status)
    assert [Path(left).suffix for left in contents("out")] == [".part"] * (name == "SIGKILL")

    soundfile.write("in/a.wav", speech[:2560], 24000)
    lilac("encode", "in", "out")
    assert (set(contents("out")), read_tokens("out/a.lilac").shape) == ({"a.lilac"}, (20, 1))
