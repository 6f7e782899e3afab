"""Chunks give what the whole clip gives."""

import copy
import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soxr
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lilac_codec import AudioError, LilacError, TokenError

FRAME = 2560


def streamed(stream, whole, sizes):
    parts, start = [], 0
    for size in itertools.cycle(sizes):
        if start >= whole.shape[-1]:
            return torch.cat([*parts, stream.flush()], -1)
        parts.append(stream.push(whole[..., start : start + size]))
        start += size


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech[:72000])


@pytest.fixture(scope="module")
def decoded(codec, tokens):
    return codec.decode(tokens)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 9000), min_size=1, max_size=5).filter(lambda sizes: sum(sizes) > 500))
def test_any_chunking_of_decoded_audio_gives_its_tokens(codec, tokens, decoded, sizes):
    assert torch.equal(streamed(codec.stream_encoder(), decoded, sizes), tokens)


@pytest.mark.parametrize(("rate", "size"), [(24000, 159), (24000, FRAME), (16000, 320), (44100, 4097)])
def test_chunks_of_speech_give_the_tokens_of_the_whole(codec, speech, rate, size):
    encoder = codec.stream_encoder(rate)
    tokens = streamed(encoder, speech[:50001], [size])
    assert (tokens != codec.encode(speech[:50001], rate)).sum() <= 1  # one may lie on a rounding edge
    assert abs(encoder.samples - 50001 * 24000 / rate) <= 0.5


@pytest.mark.parametrize("sizes", [[1], [0, 2, 7], [100]])
@pytest.mark.parametrize(("gain", "tolerance"), [(1, 2e-3), (30, 2e-2)])  # mending a frame magnifies float error
def test_chunks_of_tokens_give_the_audio_of_the_whole(codec, speech, sizes, gain, tolerance):
    tokens = codec.encode(np.clip(gain * speech[:60000], -1, 1))
    audio = streamed(codec.stream_decoder(), tokens, sizes)
    assert (audio - codec.decode(tokens)).abs().max() < tolerance * audio.abs().max()
    assert torch.equal(codec.encode(audio), tokens)


def test_a_clip_longer_than_a_piece_of_work_has_no_seam(codec, speech):
    tokens = codec.encode(np.tile(speech, 3))
    assert torch.equal(streamed(codec.stream_encoder(), codec.decode(tokens), [37 * FRAME + 1]), tokens)


def test_the_encoder_waits_for_exactly_its_lookahead(codec, speech):
    encoder = codec.stream_encoder()
    needed = 3 * FRAME + round(encoder.lookahead * 24000)
    assert encoder.push(speech[: needed - 1]).shape == (20, 2)
    assert encoder.push(speech[needed - 1 : needed]).shape == (20, 1)


@pytest.mark.parametrize(("rate", "seconds"), [(8000, 0.0125), (11025, 0.0091), (16000, 0.0063), (44100, 0.0042)])
def test_resampling_delays_every_frame_by_the_stated_time_and_changes_no_token(codec, speech, rate, seconds):
    audio, encoder, parts, start = soxr.resample(speech[: 26 * FRAME], 24000, rate), codec.stream_encoder(rate), [], 0
    for frames in range(1, 26):
        stop = math.ceil((frames / codec.frame_rate + encoder.lookahead + seconds) * rate)
        parts.append(encoder.push(audio[start:stop]))
        start = stop
    assert [part.shape[1] for part in parts] == [1] * 25
    assert torch.equal(torch.cat(parts, 1), codec.encode(audio, rate)[:, :25])


def test_the_decoder_lags_by_its_lookahead_at_most(codec, tokens):
    decoder, samples = codec.stream_decoder(), 0
    for frame in range(10):
        samples += len(decoder.push(tokens[:, frame : frame + 1]))
        assert (frame + 1) * FRAME - samples <= round(decoder.lookahead * 24000)
    assert 10 * FRAME - samples > round(decoder.lookahead * 24000) - FRAME


@pytest.mark.parametrize("bitrate", [750, 3000])
def test_no_sample_is_delayed_by_more_than_230_ms(codec, speech, bitrate):
    encoder, decoder, played = codec.at(bitrate).stream_encoder(), codec.stream_decoder(), 0
    for stop in range(80, 6 * FRAME, 80):
        assert stop - played <= 0.230 * 24000
        played += len(decoder.push(encoder.push(speech[stop - 80 : stop])))


def test_a_caller_may_reuse_its_buffer(codec, tokens, decoded):
    encoder, buffer, parts = codec.stream_encoder(), torch.empty(128), []
    for chunk in decoded[: 4 * FRAME].split(128):
        parts.append(encoder.push(buffer.copy_(chunk)))
    assert torch.equal(torch.cat(parts, 1), tokens[:, :3])


@pytest.mark.parametrize(
    ("rate", "duplicate"), [(24000, copy.copy), (44100, copy.deepcopy), (8000, copy.copy), (11027, copy.copy)]
)
def test_a_copied_encoder_goes_on_alike(codec, speech, rate, duplicate):
    audio, split = np.tile(speech, 2)[: 5 * rate], round(3.7 * rate)
    encoder = codec.stream_encoder(rate)
    first = encoder.push(audio[:split])
    twin = duplicate(encoder)
    duplicate(encoder).push(-audio[:rate])  # disturbs neither
    ours, theirs = ([*map(stream.push, np.array_split(audio[split:], 9)), stream.flush()] for stream in (encoder, twin))
    assert all(map(torch.equal, ours, theirs))
    assert (torch.cat([first, *theirs], 1) != codec.encode(audio, rate)).sum() <= 1  # one may lie on a rounding edge


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda stream: stream.copy()])
def test_a_copied_decoder_goes_on_alike(codec, tokens, duplicate):
    decoder, untouched = codec.stream_decoder(seed=3), codec.stream_decoder(seed=3)
    for stream in (decoder, untouched):
        stream.push(tokens[:, :9])
    twin = duplicate(decoder)
    expected = streamed(untouched, tokens[:, 9:16], [4])
    assert torch.equal(streamed(twin, tokens[:, 9:16], [4]), expected)
    assert torch.equal(streamed(decoder, tokens[:, 9:16], [4]), expected)


def test_a_live_loop_at_a_higher_rate_begins_with_empty_chunks(codec, speech):
    codec = codec.at(1500)
    encoder, decoder = codec.stream_encoder(), codec.stream_decoder()
    tokens = [encoder.push(chunk) for chunk in np.split(speech[: 4 * FRAME], 8)]
    assert torch.equal(codec.encode(torch.cat([*map(decoder.push, tokens), decoder.flush()])), torch.cat(tokens, 1))


def test_empty_streams_are_empty(codec):
    assert codec.stream_encoder().flush().shape == (20, 0)
    assert codec.stream_encoder(8000).flush().shape == (20, 0)
    assert codec.stream_decoder().flush().shape == (0,)


def test_a_flushed_stream_is_closed(codec, speech):
    encoder = codec.stream_encoder()
    encoder.flush()
    with pytest.raises(LilacError, match="flushed"):
        encoder.push(speech)


def test_a_refused_chunk_leaves_the_stream_usable(codec, tokens, decoded):
    encoder = codec.stream_encoder()
    first = encoder.push(decoded[:5000])
    with pytest.raises(AudioError, match="sample 5001 is NaN"):
        encoder.push(np.array([0, np.nan]))
    assert torch.equal(torch.cat([first, encoder.push(decoded[5000:]), encoder.flush()], 1), tokens)
    with pytest.raises(TokenError, match="shape"):
        codec.stream_decoder().push(tokens[None])


def test_one_codec_serves_many_threads(codec, tokens):
    def round_trip(start):
        audio = streamed(codec.stream_decoder(), tokens[:, start:], [2])
        return torch.equal(streamed(codec.stream_encoder(), audio, [3000]), tokens[:, start:])

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(round_trip, range(0, 16, 2)))


def test_the_thread_count_changes_no_token(codec, tokens, decoded):
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert torch.equal(codec.encode(decoded), tokens)
    finally:
        torch.set_num_threads(threads)
