"""The small language model of `lilac downstream`."""

import itertools
import math

import pytest
import torch

import lilac_codec
from lilac_codec.integrations.language_model import LanguageModel, train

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
