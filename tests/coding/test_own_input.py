"""No function writes over the file that it reads."""

import io
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec import OutputError, decode_file, encode_file, write_tokens


@pytest.fixture(params=[encode_file, decode_file])
def code(request, codec, speech, tmp_path, monkeypatch):
    """A function that can read the file `take`, which must be as it was afterwards."""
    monkeypatch.chdir(tmp_path)
    if request.param is encode_file:
        soundfile.write("take", speech[:5000], 24000, format="WAV")
    else:
        write_tokens(codec, codec.silence, "take")
    before = Path("take").read_bytes()
    yield request.param
    assert Path("take").read_bytes() == before


@pytest.mark.parametrize("target", ["take", "new/../take", "link"])
def test_any_name_of_the_input_is_refused(codec, code, target):
    Path("link").symlink_to("take")
    with pytest.raises(OutputError, match="is the input itself"):
        code(codec, "take", target)


def test_an_open_or_redirected_input_is_refused(codec, code, monkeypatch):
    with Path("take").open("rb+") as file:
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(file))
        for source, target in [(file, "take"), ("take", file), ("-", "take")]:
            file.seek(0)
            with pytest.raises(OutputError, match="is the input itself"):
                code(codec, source, target)


def test_no_channel_is_written_if_one_would_replace_the_input(codec, tmp_path):
    soundfile.write(source := tmp_path / "a.ch0.lilac", np.zeros((100, 2)), 24000, format="WAV")
    with pytest.raises(OutputError, match="is the input itself"):
        encode_file(codec, source, tmp_path / "a.lilac", split_channels=True)
    assert list(tmp_path.iterdir()) == [source]
