"""What users stored with a release keeps its meaning. The decoded samples are free to improve."""

import json
import shutil

import numpy as np
import pyarrow.parquet
import pytest
import soundfile
import torch
from pystoi import stoi
from safetensors.torch import load_file

import lilac_codec
from lilac_codec import read_tokens
from lilac_codec.listening import server
from lilac_codec.listening.design import read_design
from lilac_codec.listening.store import Store
from lilac_codec.models.loading import load_model
from lilac_codec.models.storage import save_model
from lilac_codec.training.recipe import load_recipe

from . import scenes
from .scenes import LATER, SAMPLE, STORED, lilac


def test_the_sample_still_has_its_tokens(codec):
    tokens = codec.encode(*soundfile.read(SAMPLE))
    # The identity covers the names of the analysis's weights too, so this also fails if an attribute is renamed.
    assert codec.analysis_id.hex() == "b0d66f1db411f534"
    assert tokens.dtype == torch.int64
    # On another machine, float error may carry a value across a rounding edge.
    assert (tokens.numpy() != np.load(STORED / "sample.npy")).sum() <= 1


def test_the_sample_still_has_its_tokens_at_the_highest_rate(codec):
    highest = codec.at(3000)
    assert highest.analysis_id.hex() == "f5af787677d99030"
    stored = read_tokens(STORED / "sample-3000.lilac")
    assert (highest.encode(*soundfile.read(SAMPLE)).numpy() != stored).sum() <= 1


def test_the_file_decodes_to_the_sample_and_encodes_to_itself(speech, tmp_path):
    lilac("decode", STORED / "sample.lilac", tmp_path / "decoded.wav")
    for name in ("sample.lilac", "sample.npy"):
        lilac("encode", tmp_path / "decoded.wav", tmp_path / name)
    lilac("repair", STORED / "sample.lilac", tmp_path / "converted.lilac")  # from version 1
    assert (tmp_path / "sample.lilac").read_bytes() == (tmp_path / "converted.lilac").read_bytes()
    assert np.array_equal(np.load(tmp_path / "sample.npy"), np.load(STORED / "sample.npy"))
    assert stoi(speech, soundfile.read(tmp_path / "decoded.wav")[0][: len(speech)], 24000) > 0.8


@pytest.mark.parametrize("recipe", scenes.RUNS)
def test_a_model_opens_whole_and_keeps_its_tokens(recipe, tmp_path):
    run = STORED / recipe
    save_model(load_model(run / "model.safetensors"), tmp_path / "again.safetensors")
    held = {tensor.numpy().tobytes() for tensor in load_file(tmp_path / "again.safetensors").values()}
    stored = load_file(run / "model.safetensors")
    assert [name for name, tensor in stored.items() if tensor.numpy().tobytes() not in held] == []

    codec, tokens = lilac_codec.load(tmp_path / "again.safetensors"), read_tokens(run / "sample.lilac")
    assert (codec.encode(*soundfile.read(SAMPLE)).numpy() != tokens).sum() <= 1
    assert codec.analysis_id.hex() == scenes.info(f"{recipe}/sample.lilac")["analysis"]
    assert np.array_equal(codec.encode(codec.decode(tokens[:, 10:16])), tokens[:, 10:16])


@pytest.mark.parametrize("recipe", scenes.RUNS)
def test_a_run_stopped_among_its_discriminators_resumes_with_the_same_command(recipe, tmp_path, speech):
    old, run = STORED / recipe, shutil.copytree(STORED / recipe, tmp_path / "run")
    scenes.train(recipe, run)

    before, after = scenes.log(old), scenes.log(run)
    assert after[: len(before)] == before
    resumed = [entry for entry in after[len(before) :] if entry["stage"] == scenes.RUNS[recipe][0]]
    assert [entry["step"] for entry in resumed] == [3, 4]
    for entry in resumed:
        assert entry.keys() >= before[-1].keys()
        assert entry["figures"]["discriminator_loss"] > 0
        assert entry["figures"]["skipped_steps"] == 0

    first, last = lilac_codec.load(old), lilac_codec.load(run)
    assert (first.analysis_id == last.analysis_id) == (recipe == "compact")  # its last stage trains the fill alone
    tokens = last.encode(speech[24000:36000])
    assert last.encode(last.decode(tokens)).equal(tokens)
    assert not last.decode(tokens).equal(first.decode(tokens))


@pytest.fixture
def fill_run(tmp_path):
    return shutil.copytree(LATER / "compact-fill", tmp_path / "run")


def test_a_run_resumes_from_its_own_settings_when_the_bundled_recipe_has_other_stages(fill_run, tmp_path, monkeypatch):
    (tmp_path / "compact-fill.toml").write_text(
        'task = "compact"\n[[stages]]\nname = "new"\nsteps = 1\nbatch_size = 1\ncrop_samples = 10240'
    )
    monkeypatch.setattr("lilac_codec.training.recipe.BUNDLED", tmp_path)
    scenes.train("compact-fill", fill_run)

    steps = [(entry["stage"], entry["step"], entry["figures"]["skipped_steps"]) for entry in scenes.log(fill_run)]
    assert steps == [(scenes.FILL_STAGE, step, 0) for step in (1, 2, 3, 4)]
    before, after = (json.loads((run / "recipe.json").read_text()) for run in (LATER / "compact-fill", fill_run))
    for key in ("model.refiner_width", "stages.refiner.learning_rate", "stages.words.options.correlation"):
        assert after[key] == before[key]
    assert lilac_codec.load(fill_run).analysis_id == lilac_codec.load(STORED / "compact").analysis_id


def test_only_the_recipe_that_a_run_began_under_gives_way_to_its_settings(fill_run, tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "compact-fill"\n[[stages]]\nname = "words"\nsteps = 9')
    stages = load_recipe(tmp_path / "mine.toml", resuming=fill_run).stages
    assert [stage.steps for stage in stages] == [4] * 21 + [9]
    assert load_recipe("adapt", resuming=fill_run) == load_recipe("adapt")
    assert load_recipe("compact-fill", resuming=STORED / "compact") == load_recipe("compact-fill")


def test_a_dataset_opens_and_its_rows_decode_to_their_tokens(codec, tmp_path):
    facts = json.loads(lilac("info", LATER / "dataset", "--json"))
    assert (facts["rows"], facts["analysis"]) == (2, "b0d66f1db411f534")
    lilac("decode", LATER / "dataset", tmp_path / "row.wav", "--where", "speaker=26")
    stored = pyarrow.parquet.read_table(LATER / "dataset").to_pylist()[1]
    assert codec.encode(*soundfile.read(tmp_path / "row.wav")).tolist() == stored["tokens"]


def test_a_dataset_resumes_and_keeps_its_rows(tmp_path):
    dataset = shutil.copytree(LATER / "dataset", tmp_path / "dataset")
    summary = json.loads(lilac("encode", scenes.corpus(tmp_path), dataset, "--format", "parquet", "--json"))
    assert (summary["already_done"], summary["coded"], summary["failed"]) == (2, 0, 0)
    before, after = (pyarrow.parquet.read_table(folder) for folder in (LATER / "dataset", dataset))
    assert after.select(before.column_names).to_pylist() == before.to_pylist()


@pytest.mark.parametrize("runtime", ["onnx", "torch"])
def test_an_export_keeps_its_tokens(runtime):
    codec, tokens = lilac_codec.load(LATER / "export", runtime=runtime), read_tokens(STORED / "compact/sample.lilac")
    assert codec.analysis_id.hex() == scenes.info("compact/sample.lilac")["analysis"]
    assert (np.asarray(codec.encode(*soundfile.read(SAMPLE))) != tokens).sum() <= 1
    assert np.array_equal(codec.encode(codec.decode(tokens[:, 10:16])), tokens[:, 10:16])


def test_a_listening_test_takes_another_listener_and_keeps_its_ratings(tmp_path):
    test = shutil.copytree(LATER / "listening", tmp_path / "test")
    server.create_app(test, pytest.fail)  # which checks the sounds and the ratings
    store = Store(test, read_design(test))
    store.enrol("a new listener's token", "")
    store.rate(store.trials("a new listener's token")[0], [20, 40, 60, 80], "", 30)
    lilac("listen", "analyse", test, "--out", tmp_path / "report")

    old, new = ((folder / "ratings.csv").read_text("utf-8").splitlines() for folder in (LATER, tmp_path / "report"))
    assert (new[: len(old)], len(new)) == (old, len(old) + 4)
    assert json.loads((tmp_path / "report/results.json").read_text("utf-8"))["kept"] == 3
