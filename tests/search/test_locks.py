"""The guarantee at every effort."""

import numpy as np
import pytest
import soundfile
import torch

from lilac_codec import Codec
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.models.state import StreamState
from lilac_codec.search.locks import unlocked

SECONDS = np.arange(20480) / 24000
SIGNALS = {
    "silence": 0 * SECONDS,
    "a loud square wave": np.sign(np.sin(2 * np.pi * 100 * SECONDS)),
    "a faint tone": 0.005 * np.sin(2 * np.pi * 331 * SECONDS),
    "clicks": 1.0 * (np.arange(len(SECONDS)) % 2560 == 0),
}


def rounded(audio):
    return (audio * 32768).round().clamp(-32768, 32767) / 32768


@torch.no_grad()
def free(codec, audio):
    space, audio = codec.model.search_space(), torch.as_tensor(audio).clone()[None]
    return unlocked(codec.model, space, audio, space.positions(codec.model.unrounded(audio, StreamState())))


def test_a_value_within_a_quarter_step_of_its_token_does_not_move(codec, clip, plain, searched):
    meaning, padded = codec.runtime.meaning, torch.tensor(np.pad(clip, (0, -len(clip) % 2560)))
    with torch.no_grad():
        positions = meaning.positions(codec.model.unrounded(padded[None], StreamState())[0].numpy())
    moved = (meaning.values(searched.numpy()) != meaning.values(plain.numpy()))[:, 3:]
    far = np.abs(positions - positions.round()) > 0.25  # false beyond the outer centres
    assert not moved[~far].any()
    assert moved[far].mean() > 0.1


def test_decoded_audio_has_no_value_that_may_move_and_a_recording_has_many(codec, speech, searched):
    decoded = codec.decode(searched, seed=3)
    for stored in (decoded, rounded(decoded), (decoded * 32768).floor() / 32768, (decoded * 32767).trunc() / 32768):
        assert not free(codec, stored).any()
    assert free(codec, speech[: 20 * 2560].copy()).float().mean() > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("gain", [8, 1, 0.1, 0.003])
def test_other_voices_at_any_level_are_locked_once_decoded(codec, shared, gain):
    for seed, path in enumerate(sorted((shared / "speech" / "valid").glob("*.flac"))[::6]):
        audio, rate = soundfile.read(path, dtype="float32", frames=40_000)
        decoded = codec.decode(codec.encode(np.clip(gain * audio, -1, 1), rate), seed)
        assert not free(codec, rounded(decoded)).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", SIGNALS)
def test_signals_that_are_not_speech_keep_their_searched_tokens(codec, name):
    tokens = codec.encode(SIGNALS[name], effort=1)
    stored = rounded(codec.decode(tokens, seed=1))
    assert torch.equal(codec.encode(stored), tokens)
    assert torch.equal(codec.encode(stored, effort=3), tokens)


@pytest.mark.slow
def test_a_hundred_cycles_of_mixed_efforts_seeds_and_formats_change_nothing(codec, speech):
    audio, rng = speech[24_000:44_000], np.random.default_rng(0)
    first = codec.encode(audio, effort=2)
    assert not torch.equal(first, codec.encode(audio))
    tokens = first
    for seed in range(100):
        decoded = codec.decode(tokens, seed)
        tokens = codec.encode(rounded(decoded) if rng.integers(2) else decoded, effort=rng.integers(4))
        assert torch.equal(tokens, first)


@pytest.mark.parametrize("settings", [{}, {"spherical": True, "levels": 2}, {"stochastic": True, "frame_size": 160}])
def test_any_tokens_of_a_published_network_are_locked_once_decoded(settings):
    torch.manual_seed(0)
    codec = Codec(PublishedModel(PublishedConfig(hidden=4, depth=1, stem_blocks=0, **settings)))
    tokens = torch.randint(codec.layout.levels, (20, 3))
    assert not free(codec, codec.decode(tokens, seed=1)).any()
    assert free(codec, 0.1 * torch.randn(3 * codec.frame_size)).float().mean() > 0.5
