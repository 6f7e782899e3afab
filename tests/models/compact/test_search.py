"""Tokens that no recording gives come back exactly, at a bounded cost."""

import numpy as np
import pytest
import torch

from lilac_codec.models.compact.decoder.synthesis import Synthesis
from lilac_codec.models.fitting import MOST_OWED, MOST_ROUNDS


@pytest.mark.slow
@pytest.mark.parametrize("name", ["generated", "loudest", "zero-padded"])
def test_tokens_from_other_programs_come_back_within_full_scale(codec, shared, name):
    tokens = torch.from_numpy(np.load(shared / "faults" / f"{name}.npy")).long()
    audio = codec.decode(tokens)
    assert torch.equal(codec.encode(audio), tokens)
    assert audio.abs().max() <= 1


def hard_tokens(name):
    if name == "random":
        return torch.from_numpy(np.random.default_rng(0).integers(16, size=(20, 8)))
    return torch.full((20, 8), name)


@pytest.mark.parametrize("name", ["random", 0, 15])
def test_the_search_keeps_to_its_budget_and_to_the_tokens(codec, monkeypatch, name):
    rounds, improve, tokens = [], Synthesis.improve, hard_tokens(name)
    monkeypatch.setattr(Synthesis, "improve", lambda *given: rounds.append(given[3]) or improve(*given))
    assert torch.equal(codec.encode(codec.decode(tokens)), tokens)
    assert 0 < len(rounds) <= tokens.shape[1] + MOST_OWED
    assert max(rounds) < MOST_ROUNDS


def test_a_stream_spends_its_budget_as_a_whole_clip_does(codec, monkeypatch):
    rounds, improve, tokens = [], Synthesis.improve, hard_tokens(0)
    monkeypatch.setattr(Synthesis, "improve", lambda *given: rounds.append(given[3]) or improve(*given))
    decoder = codec.stream_decoder()
    audio = torch.cat([*map(decoder.push, tokens.split(1, 1)), decoder.flush()])
    assert torch.equal(codec.encode(audio), tokens)
    assert rounds == [0, 1, 2] * 3 + [0] * (tokens.shape[1] - 3)


@pytest.mark.slow
def test_every_constant_token_comes_back(codec):
    tokens = torch.arange(16).repeat_interleave(3).expand(20, -1)
    assert torch.equal(codec.encode(codec.decode(tokens)), tokens)
