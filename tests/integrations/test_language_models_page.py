"""The Python in docs/language-models.md runs as it is printed, with a tiny model for the one that it downloads."""

import re
from pathlib import Path

import pytest
import soundfile
import torch

PAGE = Path(__file__).parents[2] / "docs/language-models.md"
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)


def test_the_table_of_levels_turns_latents_into_tokens(codec, speech):
    audio, higher = speech[24000:44000], codec.at(1050)
    levels = torch.linspace(-1, 1, 16), torch.linspace(-0.6, 0.6, 4), torch.linspace(-1.5, 1.5, 4)
    parts = zip(higher.latents(audio).split([10, 20, 16]), levels, strict=True)
    digits = torch.cat([(values[..., None] - each).abs().argmin(-1) for values, each in parts])
    assert torch.cat([digits[:10], 4 * digits[10::2] + digits[11::2]]).equal(higher.encode(audio))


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
