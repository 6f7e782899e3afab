import sys
from typing import NamedTuple

import pytest
import soundfile
import torch

from lilac_codec.cli import main
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.models.storage import save_model


class Result(NamedTuple):
    status: int
    data: bytes
    err: str

    @property
    def out(self):
        return self.data.decode()


@pytest.fixture
def lilac(capsysbinary, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder, and require its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = Result(main([str(argument) for argument in arguments]), *_captured(capsysbinary))
        assert result.status == status, result.err
        return result

    return run


def _captured(capture):
    out, err = capture.readouterr()
    return out, err.decode()


@pytest.fixture
def refused(lilac):
    """Run a command that must fail with one line, and return that line."""

    def run(*arguments, status=1):
        result = lilac(*arguments, status=status)
        assert (result.data, result.err.count("\n")) == (b"", 1), result.err
        return result.err

    return run


@pytest.fixture(scope="session")
def command():
    return [sys.executable, "-m", "lilac_codec.cli"]


@pytest.fixture
def clip(speech, tmp_path):
    """`in.wav`: speech that ends inside its 12th frame."""
    soundfile.write(tmp_path / "in.wav", speech[12_000:42_001], 24000, "PCM_16")
    return tmp_path / "in.wav"


@pytest.fixture
def tiny(tmp_path_factory):
    """Save a tiny published network with random weights, and return its path."""

    def make(fill_offset=0, **settings):
        torch.manual_seed(0)
        model = PublishedModel(PublishedConfig(hidden=4, depth=1, stem_blocks=0, **settings))
        for parameter in model.parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
        for parameter in model.fill.parameters():
            parameter.data += fill_offset
        path = tmp_path_factory.mktemp("model") / "tiny.safetensors"
        save_model(model, path)
        return path

    return make
