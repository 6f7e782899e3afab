"""The path that a GPU takes, on the CPU too. The tests marked `gpu` are those of `make test-gpu`."""

import numpy as np
import pytest
import torch

import lilac_codec
from lilac_codec.cli import main
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.runtime.pytorch import TorchRuntime

FRAME = 2560
ON_CUDA = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")]
DEVICES = ["cpu", pytest.param("cuda", marks=ON_CUDA)]
BITRATES = [750, 1050, 1500, 3000]


@pytest.fixture(params=DEVICES)
def device(request, monkeypatch):
    monkeypatch.setattr(TorchRuntime, "batches", True)
    return request.param


@pytest.mark.parametrize("rate", [24000, 16000])
@pytest.mark.parametrize("bitrate", BITRATES[::3])
def test_clips_of_mixed_lengths_encode_as_they_do_alone(device, speech, bitrate, rate):
    codec = lilac_codec.load(device=device, bitrate=bitrate, runtime="torch")
    spans = [(20000, 11000), (40000, 10900), (0, 0), (60000, 100), (70000, 11001)]
    clips, sizes = [speech[start : start + length] for start, length in spans], []
    codec.model.analysis.reader.register_forward_hook(lambda _, inputs, output: sizes.append(len(inputs[0])))
    together = codec.encode(clips, rate)
    assert max(sizes) == 3
    for tokens, clip in zip(together, clips, strict=True):
        assert torch.equal(tokens, codec.encode(clip, rate))


@pytest.mark.parametrize("bitrate", BITRATES)
def test_one_clips_search_changes_no_other(device, speech, bitrate, monkeypatch):
    monkeypatch.setattr("lilac_codec.codec.PIECE_FRAMES", 4)  # so that the state is carried on after a search
    codec = lilac_codec.load(device=device, bitrate=bitrate, runtime="torch")
    first, second = codec.encode([speech[start : start + 7 * FRAME] for start in (20000, 60000)])
    hard = torch.cat([first[:, :2], 0 * first[:, :2], first[:, 4:]], 1)
    batch = torch.stack([first, hard, second, second])
    audio = codec.decode(batch, lengths=[7, 7, 7, 3])
    assert torch.equal(codec.encode(audio[:3]), batch[:3])
    assert not audio[3, 0, 3 * FRAME :].any()
    for row, tokens in zip(audio[[0, 2, 3], 0], (first, second, second[:, :3]), strict=True):
        alone = codec.decode(tokens)
        torch.testing.assert_close(row[: len(alone)], alone, rtol=0, atol=2e-3)
    other = codec.decode(torch.stack([first, 15 - hard, second]))
    assert torch.equal(other[::2], audio[:3:2])


@pytest.mark.gpu
@ON_CUDA[1]
@pytest.mark.parametrize("bitrate", BITRATES)
def test_the_guarantee_holds_on_cuda_in_clips_and_streams_and_on_the_cpu_after_it(codec, speech, bitrate):
    cuda = lilac_codec.load(device="cuda", bitrate=bitrate, runtime="torch")
    tokens, decoder = cuda.encode(speech), cuda.stream_decoder()
    streamed = torch.cat([*map(decoder.push, tokens.split(3, 1)), decoder.flush()])
    for audio in (cuda.decode(tokens), streamed):
        stored = (audio * 32768).round().short()
        assert torch.equal(cuda.encode(stored), tokens)
        assert torch.equal(codec.at(bitrate).encode(stored), tokens.cpu())


def test_the_published_network_keeps_its_tokens_in_a_batch(device):
    torch.manual_seed(0)
    codec = lilac_codec.Codec(PublishedModel(PublishedConfig(hidden=8)).eval()).to(device)
    tokens = torch.from_numpy(np.random.default_rng(0).integers(16, size=(2, 20, 2))).to(device)
    assert torch.equal(codec.encode(codec.decode(tokens)), tokens)


@pytest.mark.gpu
@ON_CUDA[1]
@pytest.mark.parametrize("recipe", ["compact", "adapt", "paper-small"])
def test_some_steps_of_training_on_cuda(recipe, sample_path, tmp_path):
    settings = ["steps=2", "batch_size=2", "crop_samples=10240", "run.valid_clips=0"]
    command = ["train", recipe, "--data", str(sample_path), "--out", str(tmp_path), "--device", "cuda"]
    assert main([*command, *(f"--set={setting}" for setting in settings)]) == 0
