import io

import pytest

from lilac_codec.audio.lossy import write_lossy
from lilac_codec.audio.note import Note
from lilac_codec.audio.recording import open_audio
from lilac_codec.files.formats import AudioFormat

TAGS = {
    "title": "Été 一 <b>",
    "artist": "A. Speaker",
    "album": "Talks",
    "date": "1987",
    "track": "3",
    "genre": "Speech",
    "copyright": "© 1987",
    "comment": "Side A\nSide B",
}


def tags_of(source):
    with open_audio(io.BytesIO(source) if isinstance(source, bytes) else source) as recording:
        return recording.tags


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.mp3", "a.opus", "a.ogg", "a.m4a", "a.webm", "a.wma"])
def test_the_eight_tags_are_read_and_no_others(made, pipe, name):
    given = TAGS | {"location": "+48.85+002.29/", "composer": "Someone"}
    data = made(name, "-t", 1, *(word for pair in given.items() for word in ("-metadata", "=".join(pair))))
    pipe(data, step=512)
    assert tags_of(data) == tags_of("-") == TAGS
    assert tags_of(made(name)) == {}


def test_tags_at_the_end_of_a_file_and_in_a_windows_encoding(made):
    title = "Café".encode("cp1252")
    assert tags_of(made("a.wav") + b"LIST\x12\0\0\0INFOINAM\5\0\0\0" + title + bytes(2)) == {"title": "Café"}
    bare = made("a.mp3", "-id3v2_version", 0)
    assert tags_of(bare + (b"TAG" + title).ljust(127, b"\0") + b"\xff") == {"title": "Café"}


def test_the_note_of_decoded_audio_is_no_part_of_the_comment(made):
    for comment in ("Side A", ""):
        tags = {"comment": comment} if comment else {}
        data = made("a.wav", "-metadata", "comment=" + Note(1000, whole=True).added_to(tags)["comment"])
        with open_audio(io.BytesIO(data)) as recording:
            assert (recording.tags, recording.note) == (tags, Note(1000, whole=True))


@pytest.mark.parametrize("kind", ["mp3", "opus", "m4a"])
def test_lossy_files_carry_the_tags(tmp_path, samples, kind):
    for blocks in ([samples[:5000], samples[:0], samples[5000:24_000]], []):
        write_lossy(tmp_path / "a: b", blocks, AudioFormat(kind), TAGS, 24000)
        assert tags_of(tmp_path / "a: b") == TAGS
