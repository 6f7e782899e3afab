"""The Python in docs/language-models.md runs as it is printed, with a tiny model for the one that it downloads."""

import re
from pathlib import Path

import pytest
import soundfile
import torch

PAGE = Path(__file__).parents[2] / "docs/language-models.md"
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(3))
def test_example(number, speech, tiny_base, tmp_path, monkeypatch):
    assert len(EXAMPLES) == 3
    monkeypatch.chdir(tmp_path)
    soundfile.write("speech.wav", speech[24000:44000], 24000)
    example = EXAMPLES[number].replace('"distilbert/distilgpt2"', repr(str(tiny_base)))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(compile(example, PAGE.name, "exec"), {})
