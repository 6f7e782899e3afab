"""The guarantee comes from the construction: it holds for any weights, tokens and fill."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lilac_codec import Codec
from lilac_codec.models.compact import CompactConfig, CompactModel
from lilac_codec.models.compact.mixing import Condition
from lilac_codec.models.memory import Memory

TINY = CompactConfig(pitch_width=8, analysis_width=16, frame_width=16, frame_depth=2, step_width=8, step_depth=2)
seeds, lengths = st.integers(0, 2**31), st.integers(1, 6)


def random_model(seed):
    torch.manual_seed(seed)
    model = CompactModel(TINY).requires_grad_(False)
    for parameter in model.parameters():
        parameter.add_(0.02 * torch.randn_like(parameter))
    model.analysis.mixer.keep_invertible(model.analysis.split.spread)
    return model


class NoiseFill(torch.nn.Module):
    def forward(self, values, memory):
        return 0.05 * torch.randn(*values.shape[:2], 8, 320)


@pytest.mark.parametrize("noise_fill", [False, True])
@settings(max_examples=15)
@given(seeds, lengths)
def test_any_tokens_come_back(noise_fill, seed, frames):
    model = random_model(seed)
    if noise_fill:
        model.fill = NoiseFill()
    codec, tokens = Codec(model), torch.randint(16, (20, frames))
    assert torch.equal(codec.encode(codec.decode(tokens)), tokens)


@settings(max_examples=10)
@given(seeds, st.integers(1, 12))
def test_any_tokens_come_back_from_the_bundled_model(codec, seed, frames):
    tokens = torch.randint(16, (20, frames), generator=torch.Generator().manual_seed(seed))
    assert torch.equal(codec.encode(codec.decode(tokens)), tokens)


@pytest.mark.parametrize("token", [0, 7, 15])
def test_constant_tokens_come_back(codec, token):
    tokens = torch.full((20, 12), token)
    assert torch.equal(codec.encode(codec.decode(tokens)), tokens)


@given(seeds, lengths)
def test_each_part_inverts(seed, frames):
    analysis = random_model(seed).analysis
    audio, gains = torch.randn(2, frames * 2560), torch.randn(2, frames, 19)
    condition = Condition(torch.randn(2, frames, 19), torch.randn(2, frames, TINY.analysis_width))

    spectrum = analysis.mdct(audio, Memory())
    torch.testing.assert_close(spectrum.norm(), audio.norm(), rtol=1e-4, atol=0)
    pairs = [
        (analysis.mdct.inverse(spectrum, Memory()), audio),
        (analysis.split.inverse(*analysis.split(spectrum)), spectrum),
        (analysis.mixer.inverse(analysis.mixer(gains, condition, Memory()), condition, Memory()), gains),
    ]
    for coupling in analysis.mixer.couplings:
        moved = coupling(gains, condition.hidden, Memory())
        assert not torch.equal(moved, gains)
        pairs.append((coupling.inverse(moved, condition.hidden, Memory()), gains))
    for undone, original in pairs:
        torch.testing.assert_close(undone, original, rtol=1e-4, atol=1e-4)


@given(seeds, lengths)
def test_new_gains_leave_the_rest_as_it_was(seed, frames):
    split = random_model(seed).analysis.split
    rest = split(torch.randn(1, frames, 8, 320))[2]
    wanted = (torch.rand(1, frames, 1) + 0.01, torch.randn(1, frames, 19), rest)
    for got, expected in zip(split(split.inverse(*wanted)), wanted, strict=True):
        torch.testing.assert_close(got, expected, rtol=1e-3, atol=1e-4)
