"""Limits on token files and models."""

import dataclasses
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import soundfile
from numpy.lib import format as npy

from lilac_codec import FormatError, read_tokens
from lilac_codec.bitstream.crc import checksum
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.tokens import lilac_bytes
from lilac_codec.layout import Layout
from lilac_codec.limits import MAX_SIZES
from lilac_codec.models.compact import CompactConfig, CompactModel
from lilac_codec.models.storage import save_model

# Runs each command with 300 MB more address space than the imports take.
UNDER_A_CAP = """
import re, resource, sys
from pathlib import Path
import lilac_codec.coding.decoding, lilac_codec.models.published
from lilac_codec.cli import main

lilac_codec.load()
cap = int(re.search(r"VmSize:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024 + 300_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
print([main(command.split()) for command in sys.argv[1:]])
"""


def sparse_array(name, frames, kind):
    with Path(name).open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": kind, "fortran_order": False, "shape": (20, frames)})
        file.truncate(file.tell() + 20 * frames * np.dtype(kind).itemsize)


def claim(name, kind, weights, **config):
    header = json.dumps({"version": 1, "kind": kind, "config": config})
    Path(name).write_bytes(safetensors.torch.save(weights, {"lilac_codec": header}))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on address space")
def test_huge_claims_are_refused_under_a_cap_on_memory(lilac, codec):
    sparse_array("huge.npy", 10**7, "<i8")
    header = Header(codec.layout, codec.analysis_id, version=1)
    payload, ending = bytes(640), (60_001 * 64 * 2560).to_bytes(5, "little")
    end = payload + checksum(payload, header.seed(60_000, last=False))
    end += ending + checksum(ending, header.seed(60_001, last=True))
    Path("gap.lilac").write_bytes(header.to_bytes() + end)  # 114 hours, of which all but the end is lost
    claim("deep.safetensors", "compact", {}, frame_depth=10**6)
    claim("wide.safetensors", "published", {}, hidden=4096, depth=16)
    expected = {
        "decode huge.npy": "200,000,000 tokens, beyond the limit of 50,000,000",
        "info huge.npy": "--no-limits",
        "decode gap.lilac --salvage": "beyond the limit of 72 hours",
        "info deep.safetensors": "beyond the limit of 64",
        "info deep.safetensors --no-limits": "too few weights",
        "info wide.safetensors": "is missing",
    }
    sizes = dataclasses.asdict(codec.model.config)
    for width in [name for name in sizes if name.endswith("width")]:  # real weights, and a claim just within the limits
        claim(width, "compact", codec.model.state_dict(), **sizes | {width: 4096})
        expected[f"info {width}"] = "too few weights"
    result = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *expected], capture_output=True, text=True)
    assert result.stdout == f"{[1] * len(expected)}\n", result.stderr
    errors = [line for line in result.stderr.splitlines() if line.startswith("error")]
    assert [part for part, line in zip(expected.values(), errors, strict=True) if part not in line] == []


def test_the_option_lifts_the_limit_on_an_array(lilac, refused):
    sparse_array("a.npy", 2_500_001, "|u1")
    assert "--no-limits" in refused("decode", "a.npy")
    assert json.loads(lilac("info", "a.npy", "--no-limits", "--json").out)["frames"] == 2_500_001
    assert "from 266666.67 s" in lilac("decode", "a.npy", "--no-limits", "--start", 266_666.7).err


def test_the_limit_on_duration_holds_for_files_and_live_pipes(lilac, clip, pipe, monkeypatch):
    data = lilac("encode", clip, "-").data
    monkeypatch.setattr("lilac_codec.bitstream.tokens.MAX_SECONDS", 1)
    for options, status in [([], 1), (["--no-limits"], 0)]:
        pipe(data, step=50)
        assert ("is too long" in lilac("decode", "-", "-", *options, status=status).err) == bool(status)


def test_python_lifts_the_limit_on_duration():
    tokens = np.zeros((1, 100_000), int)
    data = lilac_bytes(Header(Layout(65_000, 1, 2), b"analysis"), tokens, 65_000 * 100_000)  # 75 hours
    with pytest.raises(FormatError, match="beyond the limit of 72 hours"):
        read_tokens(io.BytesIO(data))
    np.testing.assert_array_equal(read_tokens(io.BytesIO(data), limits=False), tokens)


@pytest.mark.parametrize(
    "command",
    [
        "info deep",
        "decode in.npy out.wav --model deep",
        "verify in.wav --cycles 1 --model deep",
    ],
)
def test_the_option_lifts_the_limits_on_a_model(lilac, clip, monkeypatch, codec, command):
    save_model(codec.model, "deep")
    lilac("encode", clip, "in.npy")
    monkeypatch.setitem(MAX_SIZES, "depth", 2)
    assert "--no-limits" in lilac(*command.split(), status=1).err
    lilac(*command.split(), "--no-limits")


@pytest.mark.slow
def test_the_option_reaches_the_workers_of_an_evaluation(lilac, speech):
    save_model(CompactModel(CompactConfig(frame_width=2, frame_depth=65)), "deep")
    soundfile.write("in.wav", speech[20_000:25_000], 24000)
    lilac("eval", "in.wav", "--out", "report", "--model", "deep", "--metrics", "si_snr", "--examples", 0, "--no-limits")
    assert not json.loads(Path("report/results.json").read_text("utf-8"))["codecs"]["deep"]["failed"]
