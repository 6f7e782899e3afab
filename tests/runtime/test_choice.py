"""Choosing a runtime, and the interface on the one that gives NumPy arrays."""

import io
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import lilac_codec
from lilac_codec import Gain, ModelError, PacketReceiver, PacketSender, edit_tokens, realign
from lilac_codec.runtime.onnx import BUNDLED

FRAME = 2560


@pytest.fixture(scope="module")
def onnx():
    return lilac_codec.load(runtime="onnx")


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech[12000 : 12000 + 24 * FRAME]).numpy()


@pytest.fixture
def exported(tmp_path):
    return shutil.copytree(BUNDLED, tmp_path / "exported")


def test_tensors_stay_the_default(codec, exported):
    for model in ("compact", exported):
        assert [lilac_codec.load(model, runtime=each).runtime.name for each in (None, "auto")] == ["torch", "onnx"]
    assert lilac_codec.load(exported).analysis_id == codec.analysis_id


@pytest.mark.parametrize("bitrate", [750, 3000])
def test_the_default_encodes_on_torch_and_decodes_on_onnx(codec, onnx, speech, bitrate):
    default, audio = lilac_codec.load(bitrate=bitrate), speech[: 12 * FRAME]
    tokens = default.encode(audio)
    assert tokens.equal(codec.at(bitrate).encode(audio))
    decoded, stream = default.decode(tokens), default.stream_decoder()
    assert np.array_equal(decoded.numpy(), onnx.decode(tokens))
    live = [stream.push(tokens[:, [frame]], [frame == 5]) for frame in range(12)]
    concealed = default.conceal(tokens, np.arange(12) == 5)
    assert default.encode(torch.cat([*live, stream.flush()])).equal(concealed)


def test_the_default_follows_a_module_that_was_changed(tokens):
    default = lilac_codec.load()
    other, before = default.at(1500), default.decode(tokens)
    default.model.fill.head.bias.data += 0.1
    assert not torch.allclose(default.decode(tokens), before, atol=1e-3)
    assert other.decode(tokens).equal(default.decode(tokens))


def test_auto_is_torch_for_another_device_and_for_weights_that_graphs_may_not_match(exported):
    assert lilac_codec.load(device="meta", runtime="auto").runtime.name == "torch"
    shutil.copy(exported / "weights.safetensors", exported / "model.safetensors")
    for model in (exported, exported / "weights.safetensors"):
        assert lilac_codec.load(model, runtime="auto").runtime.name == "torch"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"runtime": "jax"}, "pass 'torch', 'onnx' or 'auto'"),
        ({"model": "published"}, "published: has no ONNX graphs"),
        ({"model": io.BytesIO()}, "has no ONNX graphs"),
        ({"model": "compat"}, "try 'compact'"),
        ({"model": None}, "is no model"),
        ({"device": "cuda"}, "needs the torch runtime"),
    ],
)
def test_what_onnx_cannot_run_is_refused_by_name(arguments, cause):
    with pytest.raises(ModelError, match=cause):
        lilac_codec.load(**{"runtime": "onnx", **arguments})


def test_an_onnx_codec_has_no_module(onnx):
    with pytest.raises(ModelError, match='runtime="torch"'):
        onnx.model.eval()


def test_tensors_batches_and_lists_give_arrays(codec, onnx, tokens):
    clips = [tokens[:, :5], tokens[:, 5:10]]
    audio = onnx.decode(torch.tensor(np.stack(clips)), lengths=[5, 3])
    assert (type(audio), audio.dtype, audio.shape) == (np.ndarray, np.float32, (2, 1, 5 * FRAME))
    assert not audio[1, 0, 3 * FRAME :].any()
    batch = onnx.encode(codec.decode(np.stack(clips)).requires_grad_())
    assert (type(batch), batch.dtype, batch.tolist()) == (np.ndarray, np.int64, np.stack(clips).tolist())
    clips += [tokens[:, :1], tokens[:, :0]]
    assert [each.tolist() for each in onnx.encode(onnx.decode(clips))] == [each.tolist() for each in clips]


def test_lost_frames_are_concealed_alike(codec, onnx, tokens):
    lost = np.isin(np.arange(24), [0, 7, 8, 15, 23])
    assert np.array_equal(onnx.conceal(tokens, lost), codec.conceal(tokens, lost))


def test_edits_packets_and_realigning_work(codec, onnx, tokens):
    quieter = edit_tokens(onnx, tokens, [Gain(-6)]).tokens
    assert np.array_equal(quieter, edit_tokens(codec, tokens, [Gain(-6)]).tokens)
    sender, receiver = PacketSender(onnx), PacketReceiver(onnx)
    for packet in sender.push(quieter) + sender.flush():
        receiver.push(packet, now=0)
    audio, report = realign(onnx, receiver.flush()[1000:])
    assert [span.offset for span in report.spans] == [FRAME - 1000]
    assert np.array_equal(onnx.encode(audio)[:, 4:], quieter[:, 4:])


@pytest.mark.slow
def test_the_commands_import_torch_only_when_asked(sample_path, tmp_path):
    program = f"""
import sys
from lilac_codec.cli import main
assert main(["encode", {str(sample_path)!r}, "a.lilac", "--duration", "1"]) == main(["decode", "a.lilac"]) == 0
assert "torch" not in sys.modules
assert main(["encode", "a.wav", "b.lilac", "--runtime", "torch"]) == 0 and "torch" in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert (tmp_path / "a.lilac").read_bytes() == (tmp_path / "b.lilac").read_bytes()
