import json
import os

import pytest
import safetensors.torch
import torch
from safetensors import safe_open

from lilac_codec.errors import ModelError, OutputError
from lilac_codec.models.loading import load_model
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.models.storage import save_model


@pytest.fixture(scope="module")
def model():
    return PublishedModel(PublishedConfig(hidden=4, depth=1, frame_size=160))


@pytest.fixture
def path(model, tmp_path):
    save_model(model, tmp_path / "мод ель.safetensors")
    return tmp_path / "мод ель.safetensors"


@pytest.mark.parametrize("kind", ["published", "compact"])
def test_a_model_comes_back_the_same_and_saves_to_the_same_bytes(kind, model, tmp_path):
    model = load_model("compact") if kind == "compact" else model
    save_model(model, tmp_path / "a")
    state = torch.get_rng_state()
    loaded = load_model(tmp_path / "a")
    save_model(loaded, tmp_path / "b")
    assert (type(loaded), loaded.config, loaded.analysis_id()) == (type(model), model.config, model.analysis_id())
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert torch.equal(torch.get_rng_state(), state)
    assert not loaded.training


def test_a_loaded_model_does_not_depend_on_its_file(model, path):
    loaded = load_model(path)
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    assert loaded.analysis_id() == model.analysis_id()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, model, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OutputError, match="No space left"):
        save_model(model, path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=2), "newer version 2"),
        (lambda header, _: header.update(kind="os"), "unknown kind"),
        (lambda header, _: header.pop("config"), "description is damaged"),
        (lambda header, _: header["config"].update(colour=1), "colour"),
        (lambda header, _: header["config"].update(hidden=4096), "has shape"),
        (lambda _, weights: weights.popitem(), "is missing"),
        (lambda _, weights: weights["fill.context_stem.bias"].fill_(torch.inf), "NaN or infinity"),
    ],
)
def test_a_faulty_file_is_refused_by_cause(path, change, message):
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["lilac_codec"])
    weights = safetensors.torch.load(path.read_bytes())
    change(header, weights)
    path.write_bytes(safetensors.torch.save(weights, {"lilac_codec": json.dumps(header)}))
    with pytest.raises(ModelError, match=message):
        load_model(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-1], "incomplete"),
        (lambda content: content[:100], "incomplete"),
        (lambda _: b"", "not a model file"),
        (lambda _: b"<!DOCTYPE html>", "not a model file"),
        (lambda _: b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (lambda _: safetensors.torch.save({"weight": torch.zeros(1)}), "not lilac-codec weights"),
    ],
)
def test_a_cut_or_foreign_file_is_refused(path, change, message):
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ModelError, match=message):
        load_model(path)
