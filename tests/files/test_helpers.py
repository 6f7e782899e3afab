import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lilac_codec import LilacError, OutputExistsError
from lilac_codec.audio.recording import find_audio
from lilac_codec.corpus.manifest import read_manifest
from lilac_codec.corpus.mirror import mirror
from lilac_codec.files.atomic import UNFINISHED, atomic_file, atomic_path, remove_leftovers
from lilac_codec.files.text import read_text


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    def write_and_fail():
        with atomic_path(tmp_path / "a.txt") as partial:
            partial.write_text("new")
            raise KeyboardInterrupt

    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_and_fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_only_the_named_targets_leftovers_are_removed(tmp_path):
    with (
        atomic_path(tmp_path / "a", suffix=UNFINISHED) as ours,
        atomic_path(tmp_path / "b", suffix=UNFINISHED) as theirs,
    ):
        ours.touch()
        theirs.touch()
        remove_leftovers([tmp_path / "a"])
        assert list(tmp_path.iterdir()) == [theirs]
        ours.touch()


def test_a_file_that_is_being_written_is_no_leftover(tmp_path):
    with atomic_file(tmp_path / "a") as file:
        remove_leftovers([tmp_path / "a"])
        file.write(b"whole")
    assert (tmp_path / "a").read_bytes() == b"whole"


@pytest.mark.parametrize("hard_links", [True, False])
def test_one_of_many_racing_writers_wins(tmp_path, monkeypatch, hard_links):
    def as_on_fat(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    def write(number):
        with atomic_file(tmp_path / "a", overwrite=False) as file:
            file.write(bytes([number]))
            finish.wait(60)

    if not hard_links:
        monkeypatch.setattr(os, "link", as_on_fat)
    finish = threading.Barrier(8)
    with ThreadPoolExecutor(8) as pool:
        errors = [writer.exception() for writer in [pool.submit(write, number) for number in range(8)]]
    assert sum(isinstance(error, OutputExistsError) for error in errors) == 7
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [bytes([errors.index(None)])]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_list_as_people_save_it(tmp_path, encoding, newline):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/b.wav").touch()
    lines = ["é 1.wav ", "", "# a comment", '"sub\\b.wav"']
    (tmp_path / "list.txt").write_bytes(newline.join(lines).encode(encoding))
    assert [entry.path for entry in read_manifest(tmp_path / "list.txt")] == [
        tmp_path / "é 1.wav",
        tmp_path / "sub/b.wav",
    ]


def test_text_in_a_legacy_encoding_is_not_guessed_at(tmp_path):
    (tmp_path / "a.txt").write_bytes("one\ncafé\n".encode("cp1252"))
    with pytest.raises(LilacError, match="line 2 is not Unicode"):
        read_text(tmp_path / "a.txt")


def test_audio_is_found_by_name_or_content(tmp_path, sample_path):
    for name in ("a/no suffix", "b.WAV", ".git/c.wav", ".lilac-partial-0-0.part"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(sample_path.read_bytes())
    for name in ("._b.WAV", "broken.mp3", "notes.txt"):
        (tmp_path / name).write_text("not audio", encoding="utf-16")
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert find_audio(tmp_path) == [tmp_path / name for name in ("a/no suffix", "b.WAV", "broken.mp3")]


def test_no_two_sources_share_a_target():
    expected = {
        "a.wav": "a.wav.lilac",
        "A.flac": "A.flac.lilac",
        "a.wav.mp3": "a.wav.mp3.lilac",
        "take.1.wav": "take.1.lilac",
        "sub/a.wav": "sub/a.lilac",
        "b": "b.lilac",
        "b.ogg": "b.ogg.lilac",
    }
    pairs = mirror([Path("in", name) for name in expected], Path("in"), Path("out"), ".lilac")
    assert pairs == [(Path("in", source), Path("out", target)) for source, target in expected.items()]


@pytest.mark.skipif(os.name != "posix", reason="needs permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_replaced_file_keeps_its_permissions_and_is_private_meanwhile(tmp_path, mode):
    (path := tmp_path / "a").touch()
    path.chmod(mode)
    with atomic_file(path) as file:
        file.write(b"new")
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", mode)
