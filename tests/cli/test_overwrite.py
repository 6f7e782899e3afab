import os
import shutil
from pathlib import Path

import pytest

import lilac_codec

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
COMMANDS = [("encode", "in.wav", "keep.lilac"), ("encode", "in.wav", "keep.npy"), ("decode", "in.lilac", "keep.wav")]
COMMANDS += [("decode", "in.lilac", "keep.flac")]


@pytest.fixture(autouse=True)
def inputs(lilac, clip):
    lilac("encode", clip)
    for name in ("in.wav", "in.lilac"):
        Path("talks").mkdir(exist_ok=True)
        shutil.copy(name, Path("talks", name.replace("in", "keep")))


@pytest.fixture
def overtaken(monkeypatch):
    """Let another run write a file after this one has looked at its outputs."""

    def arrange(path):
        def load(*arguments, **settings):
            Path(path).parent.mkdir(exist_ok=True)
            Path(path).write_text("precious")
            return real(*arguments, **settings)

        real = lilac_codec.load
        monkeypatch.setattr(lilac_codec, "load", load)

    return arrange


@pytest.mark.parametrize(("verb", "source", "name"), COMMANDS)
@pytest.mark.parametrize("spelling", ["none/../{}", "a/b/../../{}", "here/{}", "none/../here/{}", "link-{}"])
def test_no_spelling_overwrites(refused, verb, source, name, spelling):
    Path(name).write_text("precious")
    Path("here").symlink_to(".")
    Path(f"link-{name}").symlink_to(name)
    before = set(Path().iterdir())
    assert "already exists; pass --force" in refused(verb, source, spelling.format(name))
    assert (Path(name).read_text(), set(Path().iterdir())) == ("precious", before)


def test_the_input_is_not_replaced_even_by_force(refused):
    assert "is the input itself" in refused("encode", "in.wav", "none/../in.wav", "--force")


@pytest.mark.parametrize(("verb", "source", "name"), COMMANDS)
def test_the_slower_of_two_runs_fails(refused, overtaken, verb, source, name):
    overtaken(name)
    assert "already exists" in refused(verb, source, name)
    assert Path(name).read_text() == "precious"
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(("verb", "name"), [("encode", "keep.lilac"), ("decode", "keep.wav")])
def test_a_folder_keeps_what_another_run_wrote_first(lilac, overtaken, verb, name):
    overtaken(f"out/{name}")
    for out in ("out", "none/../out"):
        assert "pass --force" in lilac(verb, "talks", out, status=1).err
    assert [path.read_text() for path in Path("out").iterdir()] == ["precious"]


@pytest.mark.parametrize("options", [[], ["--force"], ["--shard", "1/3"]])
def test_two_inputs_with_one_output_are_refused_by_name(lilac, options):
    for folder in ("a", "b"):
        Path("talks", folder).mkdir()
        shutil.copy("in.wav", f"talks/{folder}/x.wav")
    Path("out/a").mkdir(parents=True)
    Path("out/b").symlink_to("a")
    message = lilac("encode", "talks", "out", *options, status=1).err
    assert "talks/a/x.wav: would be written to out/b/x.lilac, as would talks/b/x.wav" in message
    assert not list(Path("out/a").iterdir())


def test_names_that_differ_in_case_are_both_coded_where_the_disk_tells_them_apart(lilac):
    if Path("talks/KEEP.wav").exists():
        pytest.skip("needs a disk that heeds case")
    shutil.copy("in.wav", "talks/KEEP.wav")
    lilac("encode", "talks", "out")
    assert {path.name for path in Path("out").glob("[!.]*")} == {"keep.wav.lilac", "KEEP.wav.lilac"}


def test_a_folder_does_not_replace_one_of_its_inputs(lilac):
    shutil.copy("in.wav", "talks/misnamed.lilac")
    assert "would replace the input" in lilac("encode", "talks", "talks", "--force", status=1).err
    assert Path("talks/misnamed.lilac").read_bytes() == Path("in.wav").read_bytes()


def test_python_refuses_on_request(codec):
    tokens = lilac_codec.read_tokens("in.lilac")
    for write, source in [(lilac_codec.write_tokens, tokens), (lilac_codec.encode_file, "in.wav")]:
        with pytest.raises(lilac_codec.OutputExistsError):
            write(codec, source, "none/../in.lilac", overwrite=False)
        write(codec, source, "in.lilac")
