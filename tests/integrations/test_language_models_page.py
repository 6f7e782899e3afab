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
    *values, extra = higher.latents(audio).split([10, 20, 32])
    parts = zip(values, (torch.linspace(-1, 1, 16), torch.linspace(-0.6, 0.6, 4)), strict=True)
    single, digits = ((part[..., None] - levels).abs().argmin(-1) for part, levels in parts)
    bits = (extra >= 0).long()
    signs = 8 * bits[0::4] + 4 * bits[1::4] + 2 * bits[2::4] + bits[3::4]
    assert torch.equal(torch.cat([single, 4 * digits[0::2] + digits[1::2], signs]), higher.encode(audio))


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
