"""The Python interface: shapes, types and errors."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
import soxr
import torch

import lilac_codec
from lilac_codec import AudioError, LilacError, ModelError, TokenError

FRAME = 2560


def test_rates(codec):
    assert (codec.sample_rate, codec.frame_rate, codec.bitrate, codec.frame_size) == (24000, 9.375, 750, FRAME)


@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (1, 1), (FRAME, 1), (FRAME + 1, 2), (5 * FRAME, 5)])
def test_a_clip_becomes_whole_frames(codec, speech, samples, frames):
    tokens = codec.encode(speech[20000 : 20000 + samples])
    assert (tokens.shape, tokens.dtype) == ((20, frames), torch.int64)
    audio = codec.decode(tokens)
    assert (audio.shape, audio.dtype) == ((frames * FRAME,), torch.float32)
    assert torch.equal(codec.encode(audio), tokens)


@pytest.mark.parametrize("rate", [24000, 16000])
def test_batches_and_lists_give_what_single_clips_give(codec, speech, rate):
    clips = [speech[:30000], speech[40000:70000]]
    alone = [codec.encode(clip, rate) for clip in clips]
    batch = codec.encode(np.stack(clips)[:, None], rate)
    assert torch.equal(batch, torch.stack(alone))
    assert torch.equal(codec.decode(batch), torch.stack([codec.decode(tokens) for tokens in alone])[:, None])

    listed = codec.encode([clips[0], speech[:100], speech], rate)
    assert torch.equal(listed[0], alone[0])
    assert [len(audio) for audio in codec.decode(listed)] == [tokens.shape[1] * FRAME for tokens in listed]


def test_every_way_to_hold_samples_gives_the_same_tokens(codec, speech):
    pcm = (speech[:24000] * 32768).astype(np.int16)
    floats = pcm.astype(np.float32) / 32768
    forms = [
        pcm,
        pcm.astype(">i2"),
        pcm.astype(np.int32) << 16,
        floats.astype(np.float64),
        floats[::-1].copy()[::-1],
        torch.from_numpy(pcm),
        torch.tensor(floats, requires_grad=True),
    ]
    for form in forms:
        assert torch.equal(codec.encode(form), codec.encode(floats))


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint16, np.int32, np.uint64])
def test_tokens_may_be_any_integer_type(codec, speech, dtype):
    tokens = codec.encode(speech[:12000])
    assert torch.equal(codec.decode(tokens.numpy().astype(dtype)), codec.decode(tokens))


def test_results_are_ordinary_tensors(codec, speech):
    tokens = codec.encode(speech[:12000])
    tokens[:, 0] = 3
    torch.nn.Embedding(16, 2)(tokens).sum().backward()
    assert not codec.decode(tokens).mul_(0.5).is_inference()


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100, 192000])
def test_whole_frames_at_another_rate_gain_no_frame(codec, rate):
    for frames in (1, 2, 3):
        samples = -(-frames * FRAME * rate // 24000)
        assert codec.encode(np.zeros(samples, np.float32), rate).shape == (20, frames)
    assert codec.encode(np.zeros(1, np.float32), rate).shape == (20, 1)


def test_resampling_does_not_alias(codec, speech):
    wide = soxr.resample(speech[:48000], 24000, 48000)
    whistle = 0.2 * np.sin(2 * np.pi * 21000 / 48000 * np.arange(len(wide))) * np.hanning(len(wide))
    assert (codec.encode(wide + whistle, 48000) == codec.encode(wide, 48000)).float().mean() > 0.99


@contextlib.contextmanager
def default(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


SETTINGS = {
    "float16": lambda: default(torch.set_default_dtype, torch.float16, torch.float32),
    "float64": lambda: default(torch.set_default_dtype, torch.float64, torch.float32),
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "default device": lambda: default(torch.set_default_device, "meta", None),
    "device block": lambda: torch.device("meta"),
    "inference": torch.inference_mode,
}


@pytest.mark.parametrize("runtime", [None, "torch"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_torch_settings_change_nothing_and_stay_as_they_were(speech, setting, runtime):
    def use(codec):
        tokens = codec.encode(speech[None, 20000:30000], 16000)
        encoder, decoder = codec.stream_encoder(16000), codec.stream_decoder()
        streamed = [encoder.push((speech[:6000] * 32768).astype(np.int16)), encoder.flush()]
        streamed += [decoder.push(streamed[1]), decoder.flush()]
        return [tokens, codec.decode(tokens, lengths=[2]), *streamed]

    def settings():
        new = torch.ones(1, 1)
        return new.dtype, new.device, new.is_inference(), (new @ new).dtype, torch.is_grad_enabled()

    expected = use(lilac_codec.load(runtime=runtime))
    with SETTINGS[setting]():
        before = settings()
        loaded = lilac_codec.load(runtime=runtime)
        inside = use(loaded)
        assert settings() == before
    torch.testing.assert_close(inside, expected, atol=0, rtol=0)
    assert not any(weight.is_inference() for weight in loaded.model.parameters())


def test_one_channel_first_is_a_batch_of_one(codec, speech):
    assert torch.equal(codec.encode(speech[None, :9000]), codec.encode(speech[:9000])[None])


def test_tokens_may_be_nested_lists(codec, speech):
    tokens = codec.encode(speech[20000:26000])
    audio, rows = codec.decode(tokens), np.empty(20, object)
    rows[:] = list(tokens.numpy())
    for form in (tokens.tolist(), list(tokens), rows):
        assert torch.equal(codec.decode(form), audio)
    whole, empty = codec.decode([tokens.tolist(), [[]] * 20])
    assert (torch.equal(whole, audio), len(empty), codec.decode([])) == (True, 0, [])


def test_padding_is_not_decoded(codec, speech):
    clips = [codec.encode(speech[20000 : 20000 + frames * FRAME]) for frames in (4, 2, 0)]
    padded = torch.nn.utils.rnn.pad_sequence([clip.T for clip in clips], True, -100).mT
    audio = codec.decode(padded, lengths=torch.tensor([4, 2, 0]))
    assert audio.shape == (3, 1, 4 * FRAME)
    for row, alone in zip(audio[:, 0], codec.decode(clips), strict=True):
        assert torch.equal(row[: len(alone)], alone)
        assert not row[len(alone) :].any()
    assert torch.equal(codec.decode(padded[1], lengths=2), audio[1, 0])
    with pytest.raises(TokenError, match=r"token \[1, 0, 2\] is -100"):
        codec.decode(padded, lengths=[4, 3, 0])


@pytest.mark.parametrize("lengths", [[1], [1, 4], [1, -1], [1, 2.0], [1, 2 * FRAME], [True, False], [[1], [1]], "12"])
def test_bad_lengths_are_refused(codec, lengths):
    with pytest.raises(TokenError, match="of frames"):
        codec.decode(np.zeros((2, 20, 3), int), lengths=lengths)


@pytest.mark.slow  # the meta device's operations take seconds to import
def test_a_codec_moves_in_place_and_its_streams_say_so():
    codec = lilac_codec.load()
    encoder = codec.stream_encoder()
    with pytest.raises(ModelError, match="float16"):
        codec.to(torch.float16)
    assert codec.to("meta") is codec
    assert codec.encode(np.zeros(9)).device == codec.device == torch.device("meta")
    with pytest.raises(LilacError, match="moved"):
        encoder.push(np.zeros(9))


def test_nothing_is_tied_to_the_cpu():
    codec = lilac_codec.load(device="meta")
    tokens = codec.encode(torch.zeros(3, 1, 30000))
    audio = codec.decode(tokens)
    assert (audio.device.type, audio.shape, audio.dtype) == ("meta", (3, 1, 12 * FRAME), torch.float32)
    assert all(tensor.dtype != torch.float64 for tensor in codec.model.buffers())


@pytest.mark.parametrize(
    ("audio", "cause"),
    [
        (np.zeros((2, 100), np.float32), "channels or clips"),
        (np.zeros((1, 2, 100), np.float32), "mono"),
        (np.zeros((0, 1, 100), np.float32), "empty"),
        (np.zeros(100, np.int64), "int64"),
        (np.zeros(100, np.uint8), "uint8"),
        (np.array(["a"]), "type"),
        (np.array([0, 0, np.nan]), "sample 2 is NaN"),
        (np.array([[[0, 0.0]], [[0, -np.inf]]]), "sample 1 of clip 1 is -inf"),
        (np.array([1e30]), "sample 0 is 1e"),
        ([np.zeros(3), np.array([np.inf])], "clip 1 of the list"),
        ([0.1, 0.2], "NumPy array"),
        ("speech.wav", "str"),
    ],
)
def test_bad_audio_is_refused_by_name(codec, audio, cause):
    with pytest.raises(AudioError, match=cause):
        codec.encode(audio)


@pytest.mark.parametrize("rate", [0, -8000, 16, 22050.5, float("nan"), "16000", None])
def test_bad_sample_rates_are_refused(codec, rate):
    with pytest.raises(AudioError, match="sample rate"):
        codec.encode(np.zeros(10), rate)


@pytest.mark.parametrize(
    ("tokens", "cause"),
    [
        (np.zeros((7, 20), int), "transposed"),
        (np.zeros(20, int), "shape"),
        (np.zeros((20, 3)), "float64"),
        (np.zeros((20, 3), bool), "bool"),
        (np.full((20, 3), 16), "16, out of range"),
        (np.full((20, 3), -1), "-1, out of range"),
        (None, "NoneType"),
        ([[1, 2]] * 19 + [[1]], "differ in length"),
        ([[0.5]] * 20, "float64"),
        ([1] * 20, "shape"),
    ],
)
def test_bad_tokens_are_refused_by_name(codec, tokens, cause):
    with pytest.raises(TokenError, match=cause):
        codec.decode(tokens)


def test_an_unknown_device_is_refused():
    with pytest.raises(ModelError, match="device 'abacus'") as caught:
        lilac_codec.load(device="abacus")
    assert isinstance(caught.value, LilacError)


def test_coding_imports_no_extra():
    program = (
        "import sys, numpy, lilac_codec; codec = lilac_codec.load(); codec.decode(codec.encode(numpy.zeros(9)));"
        "print([name for name in ('scipy', 'accelerate', 'huggingface_hub', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "[]"
