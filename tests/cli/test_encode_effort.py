"""`lilac encode --effort`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile


@pytest.mark.slow
def test_a_folder_gets_the_searched_tokens_of_a_file_and_keeps_them(lilac, clip, codec):
    Path("in").mkdir()
    for name in "ab":
        shutil.copy(clip, f"in/{name}.wav")
    lilac("encode", clip, "one.npy", "--effort", 1)
    lilac("encode", "in", "out", "--effort", 1, "--jobs", 2, "--format", "npy")
    assert Path("out/a.npy").read_bytes() == Path("out/b.npy").read_bytes() == Path("one.npy").read_bytes()
    assert not np.array_equal(np.load("one.npy"), codec.encode(*soundfile.read(clip)))
    lilac("decode", "one.npy", "decoded.wav")
    for effort in (0, 3):
        lilac("encode", "decoded.wav", f"{effort}.npy", "--effort", effort)
        assert np.array_equal(np.load(f"{effort}.npy"), np.load("one.npy"))


def test_what_cannot_search_is_refused(refused, clip, pipe):
    assert "--effort" in refused("encode", clip, "--effort", 4, status=2)
    assert "leave out --runtime onnx" in refused("encode", clip, "--effort", 1, "--runtime", "onnx")
    pipe(clip.read_bytes())
    assert "a live stream cannot keep up with effort 2" in refused("encode", "-", "-", "--effort", 2)
