"""The shipped graphs, on ONNX Runtime, against PyTorch."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec import Codec, ModelError, realign
from lilac_codec.runtime.graphs import DESCRIPTION
from lilac_codec.runtime.onnx import BUNDLED, OnnxRuntime

FRAME = 2560
TIME = np.arange(6 * FRAME) / 24000
# Each needs the decoder's search.
HARD = {
    "faint high tone": 0.01 * np.sin(2 * np.pi * 11000 * TIME),
    "faint low tone": 0.005 * np.sin(2 * np.pi * 331 * TIME),
    "square wave": np.sign(np.sin(2 * np.pi * 100 * TIME)),
    "clicks": 1.0 * (np.arange(len(TIME)) % FRAME == 0),
    "full-scale noise": np.sign(np.random.default_rng(0).standard_normal(len(TIME))),
}


@pytest.fixture(scope="module")
def light():
    return Codec(OnnxRuntime())


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech[24000 : 24000 + 16 * FRAME]).numpy()


def assert_alike(found, wanted):
    """Rounding errors add up in the pulses' phase, and are 50 dB down."""
    wanted = np.asarray(wanted)
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    assert np.linalg.norm(found - wanted) <= 3e-3 * np.linalg.norm(wanted)


def assert_each_reads_the_other(light, codec, tokens):
    for writer, reader in ((light, codec), (codec, light)):
        audio = np.asarray(writer.decode(tokens))
        assert np.abs(audio).max() < 1
        assert np.array_equal(reader.encode(audio), tokens)
        assert np.array_equal(reader.encode((audio * 32768).round().astype(np.int16)), tokens)


def test_it_knows_the_model_as_pytorch_does(light, codec):
    for fact in ("kind", "layout", "segment_frames", "encoder_lookahead", "decoder_lookahead", "parameters"):
        assert getattr(light.runtime, fact) == getattr(codec.runtime, fact)
    assert light.analysis_id == codec.analysis_id


@pytest.mark.parametrize("samples", [0, 1, FRAME, FRAME + 1, 3 * FRAME, 4 * FRAME, 5 * FRAME])
def test_clips_around_the_lookahead_in_length(light, codec, speech, samples):
    audio = speech[30000 : 30000 + samples]
    tokens = light.encode(audio)
    assert np.array_equal(tokens, codec.encode(audio))
    assert_alike(light.decode(tokens), codec.decode(tokens))


@pytest.mark.parametrize("seed", [1, -5, 2**70])
def test_a_seed_chooses_the_same_noise(light, codec, tokens, seed):
    assert_alike(light.decode(tokens[:, :6], seed), codec.decode(tokens[:, :6], seed))


@pytest.mark.slow
@pytest.mark.parametrize("frames", [160, 161])
def test_a_clip_of_several_pieces(light, codec, speech, frames):
    audio = np.resize(speech, frames * FRAME)
    tokens, stream = codec.encode(audio).numpy(), light.stream_encoder()
    assert np.array_equal(np.hstack([stream.push(audio), stream.flush()]), tokens)
    assert np.array_equal(codec.encode(light.decode(tokens)), tokens)


def test_an_encoder_gives_each_token_when_pytorch_does(light, codec, speech):
    ours, theirs = light.stream_encoder(), codec.stream_encoder()
    for start, stop in pairwise([0, 100, FRAME + 159, FRAME + 160, 2 * FRAME + 160, 15000, 15001, 30000]):
        assert np.array_equal(ours.push(speech[start:stop]), theirs.push(speech[start:stop]))
    assert np.array_equal(ours.flush(), theirs.flush())


@pytest.mark.parametrize("cuts", [range(9), [0, 2], [0, 3, 3, 8, 9, 16]], ids=str)
@pytest.mark.parametrize("lost", [[], [1, 3, 6, 7, 15]], ids=str)
def test_a_decoder_gives_each_sample_when_pytorch_does(light, codec, tokens, cuts, lost):
    def play(stream):
        mask = np.isin(np.arange(16), lost)
        return [*(stream.push(tokens[:, a:b], mask[a:b]) for a, b in pairwise(cuts)), stream.flush()]

    ours, theirs = play(light.stream_decoder()), play(codec.stream_decoder())
    assert list(map(len, ours)) == list(map(len, theirs))
    assert_alike(np.concatenate(ours), np.concatenate(theirs))


def test_a_copy_of_a_stream_goes_its_own_way(light, tokens):
    stream = light.stream_decoder()
    stream.push(tokens[:, :5])
    twin = stream.copy()
    first = stream.push(tokens[:, 5:8])
    stream.flush()
    assert np.array_equal(twin.push(tokens[:, 5:8]), first)


@pytest.mark.parametrize("name", HARD)
def test_hard_signals_keep_their_tokens_from_one_runtime_to_the_other(light, codec, name):
    assert_each_reads_the_other(light, codec, light.encode(HARD[name]))


def test_any_tokens_come_back_from_float(light, codec):
    tokens = np.random.default_rng(0).integers(16, size=(20, 12))
    assert np.array_equal(codec.encode(light.decode(tokens)), tokens)


@pytest.mark.slow
def test_recordings_get_the_same_tokens(light, codec, shared):
    same = []
    for index, path in enumerate(sorted((shared / "speech" / "valid").glob("*.flac"))):
        audio, rate = soundfile.read(path, dtype="float32")
        tokens = light.encode(audio, rate)
        same.append(tokens == codec.encode(audio, rate).numpy())
        if index % 4 == 0:
            assert_each_reads_the_other(light, codec, tokens)
    assert np.hstack(same).mean() >= 0.9999


def test_it_realigns(light, tokens):
    report = realign(light, light.decode(tokens)[1000:])[1]
    assert [span.offset for span in report.spans] == [FRAME - 1000]


def test_threads_and_copies_share_a_codec(light, tokens):
    audio = light.decode(tokens[:, :5])
    fresh = copy.deepcopy(light)
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda each: each.encode(audio), [fresh, fresh, pickle.loads(pickle.dumps(light))])
    assert all(np.array_equal(each, tokens[:, :5]) for each in found)


def test_it_needs_neither_torch_nor_the_exporter():
    program = """
import sys, numpy, lilac_codec
from lilac_codec.runtime.onnx import OnnxRuntime
codec = lilac_codec.Codec(OnnxRuntime())
assert "onnxruntime" not in sys.modules
codec.decode(codec.encode(numpy.zeros(3000)))
assert not {"torch", "onnx"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_after_work_on_two_threads_codes_and_exits():
    program = """
import os, signal, sys, numpy, lilac_codec
codec = lilac_codec.load(runtime="onnx")
codec.runtime.threads = 2
tokens = codec.encode(numpy.zeros(3000))
if os.fork():
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
signal.alarm(60)
assert (codec.encode(numpy.zeros(3000)) == tokens).all()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_export_may_be_links_into_other_folders(light, tmp_path, speech):
    (folder := tmp_path / "snapshot").mkdir()
    for name in (DESCRIPTION, "encode.onnx", "tables.bin", "weights.safetensors"):
        (tmp_path / name).mkdir()
        (folder / name).symlink_to(shutil.copy(BUNDLED / name, tmp_path / name / "blob"))
    assert np.array_equal(Codec(OnnxRuntime(folder)).encode(speech[:9000]), light.encode(speech[:9000]))


def test_the_pages_example(light, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "onnx.md").read_text("utf-8")
    shutil.copytree(BUNDLED, tmp_path / "graphs")
    monkeypatch.chdir(tmp_path)
    exec(page.split("```python")[1].split("```")[0], variables := {})
    assert np.array_equal(np.transpose(variables["frames"]), light.encode(variables["audio"]))


def edited(**changes):
    return lambda data: json.dumps(json.loads(data) | changes).encode()


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        (DESCRIPTION, None, "graphs.json: cannot be read"),
        (DESCRIPTION, lambda data: data[:100], "graphs.json: is damaged"),
        (DESCRIPTION, lambda data: b"[]", "graphs.json: is damaged"),
        (DESCRIPTION, edited(levels=None), "graphs.json: is damaged"),
        (DESCRIPTION, edited(graphs={}), "graphs.json: is damaged"),
        (DESCRIPTION, edited(state={}), "graphs.json: is damaged"),
        (DESCRIPTION, edited(version=2), "newer version 2; upgrade"),
        ("encode.onnx", lambda data: data[:-1], "encode.onnx: is damaged"),
        ("tables.bin", None, "tables.bin: cannot be read"),
        ("weights.safetensors", lambda data: data[:-4] + bytes(4), "not the file that was exported; export"),
    ],
)
def test_a_faulty_folder_is_refused(tmp_path, file, change, message):
    for name in (DESCRIPTION, "encode.onnx", "tables.bin", "weights.safetensors"):
        if name != file:
            shutil.copy(BUNDLED / name, tmp_path)
        elif change:
            (tmp_path / name).write_bytes(change((BUNDLED / name).read_bytes()))
    with pytest.raises(ModelError, match=message):
        Codec(OnnxRuntime(tmp_path)).encode(np.zeros(100))
