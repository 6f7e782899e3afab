"""Tags, and checking and repairing files."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec import read_tokens, write_tokens
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.tokens import lilac_bytes, read_token_file

TAGS = {
    "title": "Чувство и\x1b[2J чувствительность",
    "artist": "Jane Austen",
    "album": "Novels",
    "date": "1811",
    "track": "3",
    "genre": "Speech",
    "copyright": "Public domain",
    "comment": "Two\nlines",
}


@pytest.fixture
def tagged(lilac, clip, ffmpeg):
    """`in.flac`, which also says where it was recorded."""
    metadata = [word for pair in (TAGS | {"location": "Chawton"}).items() for word in ("-metadata", "=".join(pair))]
    ffmpeg("-i", clip, *metadata, "in.flac")
    return "in.flac"


@pytest.fixture
def tokens(lilac, codec):
    """Those of `a.lilac`, which has three full chunks."""
    sample = np.load(Path(__file__).parents[1] / "release/stored/sample.npy")
    tokens = np.tile(sample, 2)[:, :100]
    write_tokens(codec, tokens, "a.lilac", samples=255_000, tags=TAGS)
    return tokens


def facts(lilac, *names, **expected):
    return json.loads(lilac("info", *names, "--json", **expected).out)


def damage(source, target, *positions):
    data = bytearray(Path(source).read_bytes())
    for position in positions:
        data[position] ^= 0x10
    Path(target).parent.mkdir(exist_ok=True)
    Path(target).write_bytes(data)


@pytest.mark.parametrize("kind", ["wav", "flac"])
def test_tags_and_nothing_else_travel_there_and_back(lilac, tagged, kind):
    lilac("encode", tagged, "a.lilac")
    assert facts(lilac, "a.lilac")["tags"] == TAGS
    lilac("decode", "a.lilac", f"a.{kind}")
    lilac("encode", f"a.{kind}", "b.lilac")
    assert Path("b.lilac").read_bytes() == Path("a.lilac").read_bytes()
    assert b"Chawton" not in Path("a.lilac").read_bytes()
    assert soundfile.SoundFile(f"a.{kind}").artist == "Jane Austen"


def test_a_long_tag_is_cut_between_characters_with_a_warning(lilac, clip, ffmpeg):
    ffmpeg("-i", clip, "-metadata", "comment=a" + "é" * 3000, "in.flac")
    assert "its comment has 6,001 bytes; only the first 4,096" in lilac("encode", "in.flac").err
    assert facts(lilac, "in.lilac")["tags"] == {"comment": "a" + "é" * 2047}


def test_tags_are_shown_as_text(lilac, tokens):
    for shown in (lilac("info", "a.lilac").out, lilac("info", ".").out):
        assert r"Чувство и\x1b[2J" in shown
        assert "\x1b" not in shown


@pytest.mark.parametrize("command", ["encode in.flac", "edit a.lilac --cut 0-1", "join a.lilac a.lilac --out"])
def test_each_writer_keeps_tags_and_compresses_unless_told_not_to(lilac, tagged, tokens, command):
    lilac(*command.split(), "b.lilac")
    lilac(*command.split(), "c.lilac", "--no-tags", "--no-compress")
    usual, bare = facts(lilac, "b.lilac", "c.lilac")
    assert (usual["tags"], usual["compressed"], bare["tags"], bare["compressed"]) == (TAGS, True, {}, False)
    assert bare["bytes"] == 32 + 10 * bare["frames"] + bare["frames"] // 32 * 4
    np.testing.assert_array_equal(read_tokens("b.lilac"), read_tokens("c.lilac"))


def test_an_unrecorded_output_passes_if_it_is_of_version_1_but_not_with_unwanted_tags(lilac, codec, tagged):
    for folder in ("in", "old", "new"):
        Path(folder).mkdir()
    lilac("encode", Path(tagged).rename("in/a.flac"), "new/a.lilac")
    file = read_token_file("new/a.lilac")
    old = lilac_bytes(Header(codec.layout, codec.analysis_id, version=1), file.tokens, file.samples)
    Path("old/a.lilac").write_bytes(old)
    lilac("encode", "in", "old")
    assert Path("old/a.lilac").read_bytes() == old
    assert "under other options" in lilac("encode", "in", "new", "--no-tags", status=1).err


def test_info_checks_every_file_and_fails_if_one_is_damaged(lilac, refused, codec, tokens):
    damage("a.lilac", "shelf/bad.lilac", 200, 210)
    damage("a.lilac", "shelf/good.lilac")
    write_tokens(codec, tokens, "shelf/good.npy")
    Path("shelf/notes.txt").write_text("passed over")
    result = lilac("info", "missing.lilac", "shelf", "a.lilac", status=1)
    assert result.out.endswith("5 checked: 3 OK, 2 damaged or unreadable\n")
    assert f"error: {Path('shelf/bad.lilac')}: damaged between 0.0 s and 3.4 s" in result.err
    assert ["error" in each for each in facts(lilac, "shelf", status=1)] == [True, False, False]
    Path("shelf/bad.lilac").unlink()
    assert "good.lilac: OK, 10.62 s, 750 b/s" in lilac("info", "shelf").out
    Path("empty").mkdir()
    assert "holds no .lilac or .npy files" in lilac("info", "empty", status=1).err


def test_verify_sends_a_token_file_to_info(refused, tokens):
    assert "`lilac info a.lilac` checks it" in refused("verify", "a.lilac")


@pytest.mark.parametrize("positions", [(), (500,), (2, 9), (30, 500, -3)])
def test_repair_gives_back_the_very_file_where_the_checksums_can(lilac, tokens, positions):
    damage("a.lilac", "bad.lilac", *positions)
    said = lilac("repair", "bad.lilac", "b.lilac").err
    assert Path("b.lilac").read_bytes() == Path("a.lilac").read_bytes()
    assert ("warning" in said) == bool(positions) != ("it had no damage" in said)


def test_repair_conceals_one_chunk_and_keeps_all_else(lilac, codec, tokens):
    damage("a.lilac", "bad.lilac", 500, 510)
    said = lilac("repair", "bad.lilac", "b.lilac").err
    assert "damaged between 3.4 s and 6.8 s" in said
    assert "3.41 s of it concealed" in said
    np.testing.assert_array_equal(read_tokens("b.lilac"), codec.conceal(tokens, np.arange(100) // 32 == 1))
    assert [facts(lilac, "b.lilac")[key] for key in ("samples", "tags")] == [255_000, TAGS]


def test_repair_refuses_what_it_cannot_help(lilac, refused, codec, tokens, clip):
    write_tokens(codec, tokens, "a.npy")
    Path("stub.lilac").write_bytes(Path("a.lilac").read_bytes()[:23])
    assert "is the input itself" in refused("repair", "a.lilac", "a.lilac", "--force")
    assert "no checksums" in refused("repair", "a.npy", "b.lilac")
    assert "not a .lilac file" in refused("repair", clip, "b.lilac")
    assert "nothing is left" in lilac("repair", "stub.lilac", "b.lilac", status=1).err
    assert not Path("b.lilac").exists()
