"""The commands that read token files choose the model by the file's header."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from lilac_codec import read_tokens


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache of the hub, which is offline."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    return tmp_path / "hub"


@pytest.fixture
def published(lilac, clip, cache, tiny):
    """`tokens/p.lilac`, by a tiny model that lies in the cache as the published one."""
    repository = cache / "models--julianyi1--lilac"
    (snapshot := repository / "snapshots" / ("a" * 40)).mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(snapshot.name)
    shutil.copy(tiny(), snapshot / "lilac_swa10.pt")
    lilac("encode", clip, "tokens/p.lilac", "--model", "published")
    return read_tokens("tokens/p.lilac")


def test_files_folders_and_pipes_need_no_option(lilac, clip, published, pipe):
    lilac("encode", clip, "tokens/c.lilac")
    lilac("decode", "tokens", "audio")
    pipe(Path("tokens/p.lilac").read_bytes(), step=50)
    Path("audio/piped.wav").write_bytes(lilac("decode", "-", "-").data)
    for name, source, model in [("p", "p", "published"), ("piped", "p", "published"), ("c", "c", "compact")]:
        lilac("encode", f"audio/{name}.wav", f"{name}.npy", "--model", model)
        assert np.array_equal(read_tokens(f"{name}.npy"), read_tokens(f"tokens/{source}.lilac"))


def test_edits_need_none_either(lilac, published):
    lilac("edit", "tokens/p.lilac", "a.lilac", "--cut", "0.32-")
    lilac("join", "a.lilac", "tokens/p.lilac", "--out", "b.lilac")
    assert np.array_equal(read_tokens("b.lilac"), np.hstack([published[:, :3], published]))


def test_a_model_that_was_named_is_not_exchanged(refused, published):
    assert "another analysis" in refused("decode", "tokens/p.lilac", "--model", "compact")


def test_an_unknown_analysis_starts_no_download(lilac, refused, clip, cache, tiny):
    lilac("encode", clip, "p.lilac", "--model", tiny())
    assert "pass the --model that encoded it" in refused("decode", "p.lilac")
