"""The rates above 750 b/s: every prefix is a codec of its own, on both runtimes."""

import numpy as np
import pytest
import soxr
import torch

import lilac_codec
from lilac_codec import ModelError, TokenError
from lilac_codec.evaluation.spectra import log_mel

FRAME = 2560
COUNTS = {750: 20, 1050: 28, 1500: 40, 3000: 80}


@pytest.fixture(scope="module", params=["torch", "onnx"])
def highest(request):
    return lilac_codec.load(bitrate=3000, runtime=request.param)


@pytest.fixture(scope="module")
def clip(speech):
    return speech[20000 : 20000 + 16 * FRAME]


@pytest.fixture(scope="module")
def tokens(codec, clip):
    return codec.at(3000).encode(clip).numpy()


def encoded(codec, audio, rate=24000):
    return np.asarray(codec.encode(audio, rate))


def test_a_lower_rate_gives_the_prefix(highest, clip, tokens):
    assert highest.bitrates == tuple(COUNTS)
    for bitrate, count in COUNTS.items():
        assert highest.at(bitrate).bitrate == highest.of(count).bitrate == bitrate
        assert np.array_equal(encoded(highest.at(bitrate), clip), tokens[:count])


@pytest.mark.parametrize("count", COUNTS.values())
def test_speech_keeps_the_tokens_that_it_was_decoded_from_through_16_bits(highest, tokens, count):
    audio = np.asarray(highest.at(1500).decode(tokens[:count]))
    assert np.array_equal(encoded(highest, (audio * 32768).round().astype(np.int16))[:count], tokens[:count])


@pytest.mark.parametrize("rate", [44100, 48000])
def test_a_recording_keeps_its_tokens_through_resampling(highest, speech, rate):
    tokens = encoded(highest, speech)
    assert np.array_equal(
        encoded(highest, soxr.resample(np.asarray(highest.decode(tokens)), 24000, rate), rate), tokens
    )


@pytest.mark.parametrize("count", [28, 80])
@pytest.mark.parametrize("kind", ["random", "random after speech", 0, 15])
def test_any_tokens_come_back_in_float(highest, tokens, count, kind):
    wanted = np.random.default_rng(count).integers(16, size=(count, 5))
    if kind == "random after speech":
        wanted[:20] = tokens[:20, :5]
    elif kind != "random":
        wanted[:] = kind
    assert np.array_equal(encoded(highest, highest.decode(wanted))[:count], wanted)


def test_each_rate_is_nearer_to_the_recording(codec, speech):
    tokens, wanted = codec.at(3000).encode(speech), log_mel(speech, 24000, "reflect")
    decoded = (codec.decode(tokens[:count]).numpy()[: len(speech)] for count in COUNTS.values())
    distances = [np.abs(log_mel(audio, 24000, "reflect") - wanted).mean() for audio in decoded]
    assert distances == sorted(distances, reverse=True)


def test_the_extra_tokens_describe_the_sound_without_the_exact_step(codec, tokens):
    with codec.model.without_exact_step():
        found = encoded(codec.at(3000), codec.decode(tokens))
    unsent = encoded(codec.at(3000), codec.decode(tokens[:20]))
    right, by_chance = ((each[20:] == tokens[20:]).mean() for each in (found, unsent))
    assert 2 * by_chance < right < 1


def test_streams_give_what_clips_give_and_wait_for_one_frame(highest, clip, tokens):
    encoder, decoder = highest.stream_encoder(), highest.at(750).stream_decoder()
    chunks = [encoder.push(chunk) for chunk in np.array_split(clip, 23)]
    assert np.array_equal(np.concatenate([*chunks, encoder.flush()], 1), tokens)
    assert encoder.lookahead == highest.at(750).stream_encoder().lookahead
    parts = [np.asarray(decoder.push(frame)) for frame in np.split(tokens, 16, 1)]
    assert [len(part) for part in parts[:3]] == [0, FRAME - 160, FRAME]
    audio = np.concatenate([*parts, decoder.flush()])
    np.testing.assert_allclose(audio, highest.decode(tokens), rtol=0, atol=2e-3)
    assert np.array_equal(encoded(highest, audio), tokens)


def test_a_stream_may_change_its_rate_from_frame_to_frame(highest, tokens):
    counts, decoder = [20, 20, 80, 28, 40, 20, 80, 80] * 2, highest.stream_decoder(mixed=True)
    parts = [decoder.push(tokens[:count, frame : frame + 1]) for frame, count in enumerate(counts)]
    found = encoded(highest, np.concatenate([*parts, decoder.flush()]))
    assert all(np.array_equal(found[:count, frame], tokens[:count, frame]) for frame, count in enumerate(counts))


def test_a_stream_that_began_at_the_lowest_rate_says_how_to_let_it_rise(highest, tokens):
    decoder = highest.stream_decoder()
    decoder.push(tokens[:20, :1])
    with pytest.raises(TokenError, match="mixed=True"):
        decoder.push(tokens[:, 1:2])


def test_latents_round_to_the_tokens(highest, clip, tokens):
    values = np.asarray(highest.latents(clip))
    bits = np.concatenate([values[30:110] >= 0, np.abs(values[30:110]) >= 1, values[110:] >= 0])
    assert np.array_equal(8 * bits[0::4] + 4 * bits[1::4] + 2 * bits[2::4] + bits[3::4], tokens[20:])
    for bitrate, count in {750: 30, 1050: 62, 1500: 110}.items():
        np.testing.assert_allclose(highest.at(bitrate).latents(clip), values[:count], atol=1e-4)
    assert highest.latents(clip[:0]).shape == (190, 0)


def test_effort_keeps_the_prefixes_and_the_tokens_of_decoded_audio(codec, clip):
    found = codec.at(1500).encode(clip[: 8 * FRAME], effort=1)
    assert torch.equal(found[:20], codec.encode(clip[: 8 * FRAME], effort=1))
    assert not torch.equal(found[:20], codec.encode(clip[: 8 * FRAME]))
    assert torch.equal(codec.at(1500).encode(codec.decode(found), effort=1), found)


def test_the_extra_analysis_has_its_own_identity_which_the_decoder_does_not_touch(codec, clip, tokens):
    other = lilac_codec.load(bitrate=3000)
    for weight in (*other.model.fill.parameters(), *other.model.steering.parameters()):
        weight.data.mul_(1.1)
    assert other.analysis_id == codec.at(1050).analysis_id != codec.analysis_id
    assert np.array_equal(encoded(other, clip), tokens)


def test_a_rate_that_the_model_lacks_is_refused_with_those_that_it_has(highest):
    with pytest.raises(ModelError, match="750, 1050, 1500, 3000"):
        lilac_codec.load(bitrate=1200)
    with pytest.raises(TokenError, match="28 or 40 or 80"):
        highest.decode(np.zeros((30, 4), int))
