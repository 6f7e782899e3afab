"""The small language model, and the example that trains it."""

import itertools
import math
import re
import runpy
import sys
from pathlib import Path

import pytest
import safetensors.torch
import soundfile
import torch

import lilac_codec
from lilac_codec.integrations.language_model import LanguageModel, train

EXAMPLE = Path(__file__).parents[2] / "examples/language_model.py"
FIRSTS = torch.tensor([0, 2])


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture
def opinionated():
    """Two codebooks, of 2 and 3 codes, with random weights that are large enough for every input to matter."""
    model = LanguageModel([2, 3]).eval()
    for weights in model.head.parameters():
        torch.nn.init.normal_(weights, std=0.3)
    return model


def test_the_probabilities_of_all_sequences_add_up_to_one(opinionated):
    """They would not if any id could see itself or a later one."""
    sequences = torch.tensor(list(itertools.product(range(2), range(2, 5), repeat=3)))
    probabilities = 2 ** -opinionated(sequences.view(-1, 3, 2))[0].detach().sum(1)
    assert probabilities.sum() == pytest.approx(1, abs=1e-5)
    assert probabilities.max() > 10 * probabilities.min()


def test_a_long_clip_is_scored_as_if_in_one_piece(opinionated):
    frames = torch.randint(2, (1, 1100, 2)) + FIRSTS
    assert torch.allclose(opinionated.bits(frames.flatten()), opinionated(frames)[0][0], atol=1e-4)


def test_the_shortest_clips(opinionated):
    assert [len(opinionated.bits(FIRSTS.repeat(frames))) for frames in (0, 1)] == [0, 1]
    assert next(opinionated.generate(FIRSTS[:0])).shape == (2,)
    with pytest.raises(lilac_codec.TokenError, match="give more speech"):
        train(opinionated, [FIRSTS], range(1))


def test_cold_sampling_follows_the_model_that_scores(opinionated):
    ids = torch.tensor([1, 3, 0, 4])
    for frame in itertools.islice(opinionated.generate(ids, temperature=1e-4), 6):
        choices = [[first, second] for first in range(2) for second in range(2, 5)]
        chances = torch.stack([2 ** -opinionated.bits(torch.cat([ids, torch.tensor(c)]))[-1] for c in choices])
        first = chances.view(2, 3).sum(1).argmax()
        assert frame.tolist() == [first, 2 + chances.view(2, 3)[first].argmax()]
        ids = torch.cat([ids, frame])


@pytest.mark.slow
def test_it_learns_across_and_within_frames():
    """One codebook counts, one is random, and one copies that: of 6 bits, 2 cannot be predicted."""
    noise = torch.randint(4, (4000,))
    ids = torch.stack([torch.arange(4000) % 4, 4 + noise, 8 + noise], 1).flatten()
    model = LanguageModel([4, 4, 4])
    assert train(model, [ids[:9000]], range(50)) == 50
    assert model.bits(ids[9000:]).mean() == pytest.approx(2, abs=0.15)


def test_weights_that_only_memorise_are_not_kept():
    noise, model = torch.randint(256, (60,)), LanguageModel([256])
    assert train(model, [noise[:30]], range(20)) == 0
    assert model.bits(noise[30:]).mean() == pytest.approx(math.log2(256), abs=0.2)


@pytest.fixture
def example(tmp_path, speech, monkeypatch):
    def run(speakers, *options):
        for number, speaker in enumerate(speakers):
            (tmp_path / "speech" / speaker).mkdir(parents=True, exist_ok=True)
            soundfile.write(tmp_path / "speech" / speaker / "0.wav", speech[70000 * number :][:70000], 24000)
        monkeypatch.setattr(sys, "argv", [str(EXAMPLE), str(tmp_path / "speech"), str(tmp_path / "run"), *options])
        runpy.run_path(str(EXAMPLE), run_name="__main__")

    return run


@pytest.mark.slow
def test_the_example_trains_and_continues_the_held_out_speaker(example, codec, tmp_path, capsys):
    example("abc", "--steps", "10", "--seconds", "0.43")
    said = capsys.readouterr().out
    assert "by 2 speakers" in said
    assert float(re.search(r"([\d.]+) of 80 bits a frame on 1 held-out", said)[1]) < 79
    prompt = codec.encode(*lilac_codec.read_audio(tmp_path / "speech/a/0.wav"))
    heard = codec.encode(*lilac_codec.read_audio(tmp_path / "run/continued.wav"))
    assert heard.shape == (20, 28 + 4)
    assert heard[:, :28].equal(prompt)
    LanguageModel([16] * 20).load_state_dict(safetensors.torch.load_file(tmp_path / "run/lm.safetensors"))
    with pytest.raises(SystemExit):
        example("abc")
    assert "add --force" in capsys.readouterr().err


def test_the_example_needs_a_second_speaker(example):
    with pytest.raises(SystemExit, match="no speaker is left to train on"):
        example("a")
