"""The Python in the README and in the manual runs as it is printed."""

import re
from pathlib import Path

import pytest
import soundfile
import torch

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/streaming.md", "docs/edits.md"])
def test_examples_run(page, speech, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, audio in {"speech": speech, "first": speech[:110000], "second": speech[110000:]}.items():
        soundfile.write(f"{name}.wav", audio, 24000)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert examples
    for example in examples:
        assert "assert " in example
        exec(compile(example, page, "exec"), {})


def test_the_stated_reach_of_an_edit_is_a_bound_on_the_coordinates_themselves(codec, speech):
    from lilac_codec.models.state import StreamState

    audio = torch.tensor(speech[None, : 40 * 2560])
    edited = audio.clone()
    edited[:, 10 * 2560 + 160 : 12 * 2560 - 160] = 0.3
    with torch.no_grad():
        moved = (
            (codec.model.analysis(audio, StreamState()) != codec.model.analysis(edited, StreamState()))[0]
            .any(1)
            .nonzero()
        )
    assert moved.min() == 10
    assert 11 < moved.max() <= 11 + 9


def test_the_readme_needs_only_top_level_names():
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0]
    assert re.findall(r".*import.*", example) == ["import lilac_codec"]
    assert {"read_audio", "write_tokens", "decode_file"} <= set(re.findall(r"lilac_codec\.(\w+)\(", example))
