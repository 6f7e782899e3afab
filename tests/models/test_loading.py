import subprocess
import sys
from pathlib import Path

import pytest

from lilac_codec import ModelError
from lilac_codec.models import hub
from lilac_codec.models.loading import load_model
from lilac_codec.models.sources import find_model


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """A user's working folder, where a download only says what it would have asked for."""
    for folder in ("trainings/first", "trainings/empty", "compact", "published"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "trainings/first/model.safetensors").touch()
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setattr(hub, "download", lambda address, files: address)


@pytest.mark.parametrize("name", ["trainings/first", "~/trainings/first/", Path("trainings/first/model.safetensors")])
def test_files_and_trained_folders_are_found(name):
    assert find_model(name).samefile("trainings/first/model.safetensors")


def test_a_folder_does_not_hide_a_name():
    assert find_model("compact") == Path(hub.__file__).with_name("compact") / "weights.safetensors"
    assert find_model("published") == hub.Address("julianyi1/lilac")


@pytest.mark.parametrize(
    ("name", "address"),
    [
        ("someone/voice", ("someone/voice",)),
        ("someone/voice@v1.2", ("someone/voice", "v1.2")),
        ("hf://trainings/first", ("trainings/first",)),
        ("hf://someone/voice@v2/small/last.pt", ("someone/voice", "v2", "small/last.pt")),
    ],
)
def test_hub_addresses(name, address):
    assert find_model(name) == hub.Address(*address)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("publshed", "try 'published'"),
        ("Compact", "try 'compact'"),
        ("large", "give 'compact', 'published'"),
        ("trainings/frist", "no such model"),
        ("trainnigs/first", "no such model"),
        ("runs/first", "no such model"),
        ("downloads/lilac_swa10.pt", "no such model"),
        ("./someone/voice", "no such model"),
        ("someone/voice/", "no such model"),
        ("a/b/c", "no such model"),
        (Path("someone/voice"), "no such model"),
        pytest.param("x" * 5000, "no such model", id="too long"),
        ("trainings/empty", "holds no model.safetensors"),
        ("hf://voice", "not a hub address"),
        ("", "is no model"),
        (None, "is no model"),
    ],
)
def test_a_slip_is_an_error_without_the_hub(name, message):
    with pytest.raises(ModelError, match=message):
        load_model(name)


def test_the_compact_model_loads_neither_the_hub_client_nor_the_other_network():
    script = "import sys, lilac_codec; lilac_codec.load(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "lilac_codec.models.compact" in modules
    assert not {"huggingface_hub", "lilac_codec.models.published"} & set(modules)
