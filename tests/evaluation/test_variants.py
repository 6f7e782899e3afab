"""A model without its rounding, its fill's guess or its guarantee."""

import numpy as np
import pytest
import torch

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.codecs import parse_entries
from lilac_codec.evaluation.spectra import log_mel
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.models.state import StreamState
from lilac_codec.models.storage import save_model


@pytest.fixture
def clip(speech):
    return speech[24000:49600].copy()


@pytest.fixture
def published(tmp_path):
    def save(**settings):
        torch.manual_seed(0)
        model = PublishedModel(PublishedConfig(hidden=2, depth=1, frame_size=320, **settings))
        save_model(model, tmp_path / "tiny.safetensors")
        return str(tmp_path / "tiny.safetensors")

    return save


def load(model, variant):
    return [entry.load("cpu", {}) for entry in parse_entries([model], [], variants=[variant])]


def distance(audio, original):
    return np.abs(log_mel(audio, 24000) - log_mel(original, 24000)).mean()


def agreement(codec, audio, original):
    return (codec.encode(audio) == codec.encode(original)).float().mean()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["compact", "published"])
def test_the_oracle_is_nearer_the_original_with_the_same_tokens(published, clip, kind):
    plain, oracle = load(kind if kind == "compact" else published(), "oracle-12")
    usual, fitted = (codec.decode(codec.encode(clip)) for codec in (plain, oracle))
    assert distance(fitted, clip) < 0.9 * distance(usual, clip)
    assert agreement(plain, fitted, clip) == 1
    assert oracle.bits(oracle.encode(clip)) is None


def test_the_free_decoder_has_the_same_tokens_and_does_not_keep_them(clip):
    plain, free = load("compact", "free")
    encoded = free.encode(clip)
    np.testing.assert_array_equal(free.streams(encoded), plain.encode(clip))
    assert free.bits(encoded) == 800
    assert 0.2 < agreement(plain, free.decode(encoded), clip) < 1


def test_without_rounding_the_compact_decode_lies_nearer_the_originals_values(codec, clip):
    def values(audio):
        analysis = codec.model.analysis
        with torch.no_grad():
            z = analysis.coordinates(analysis.spectrum(torch.tensor(audio)[None], StreamState()), StreamState())[0]
        return (analysis.fsq.clamped(z) / analysis.fsq.step)[..., 1:]

    rounded, exact = (values(each.decode(each.encode(clip))) - values(clip) for each in load("compact", "unquantised"))
    fsq = codec.model.analysis.fsq
    inner = values(clip).abs() < (fsq.outermost / fsq.step)[1:] - 0.5  # the outer bins have no outer edge
    assert exact[inner].abs().max() < 0.26 < rounded[inner].abs().max()


def test_a_model_that_does_not_quantise_is_scored_with_no_bitrate(lilac, corpus, published):
    model = published(levels=0, coordinates=80)
    row = lilac("drift", corpus(1), "--model", model, "--cycles", 1, "--examples", 0).results["codecs"]["tiny"]
    assert (row["mean"]["bitrate"], row["mean"]["same_as_first"], row["scored"]["si_snr"]) == (None, None, 1)


def test_variants_follow_their_model_in_the_report(lilac, corpus, published):
    run = lilac("eval", corpus(1), "--model", published(), "--variant", "unquantised,oracle-1", "--examples", 0)
    plain, exact, _ = run.results["codecs"].values()
    assert list(run.results["codecs"]) == ["tiny", "tiny unquantised", "tiny oracle-1"]
    assert exact["mean"]["si_snr"] > plain["mean"]["si_snr"]


@pytest.mark.slow
def test_an_effort_is_a_row_with_the_tokens_of_that_effort(codec, speech):
    audio = speech[24_000:36_000]
    plain, searching = load("compact", "effort-1")
    assert plain.identity != searching.identity
    assert torch.equal(searching.encode(audio), codec.encode(audio, effort=1))
    assert not torch.equal(searching.encode(audio), plain.encode(audio))


@pytest.mark.parametrize(
    ("settings", "variant", "message"),
    [
        ({}, "free", "paper-free-decoder"),
        ({}, "effort-4", "no such variant"),
        ({}, "oracle-0", "no such variant"),
        ({"levels": 0}, "oracle", "no variants"),
        ({"free_decoder": True}, "oracle", "no fill"),
    ],
)
def test_a_variant_that_does_not_apply_is_refused(published, settings, variant, message):
    with pytest.raises(EvaluationError, match=message):
        load(published(**settings), variant)
