import io
import shutil
import signal
from collections import namedtuple
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import lilac_codec
from lilac_codec.cli import main
from lilac_codec.training import folder as run_folder
from lilac_codec.training.paper import PaperTask
from lilac_codec.training.paper import losses as paper_losses

EXACT = {"rtol": 0, "atol": 0}
TWO_STAGES = """
extends = '{}'
[[stages]]
name = "fill"
steps = 2
batch_size = 2
crop_samples = 2080
average_last = 2
average_every = 1
options = {{freeze_analysis = true, periods = [], discriminator_fft_sizes = []}}
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory, train):
    out = tmp_path_factory.mktemp("finished")
    train(out)
    return out


@pytest.fixture
def two_stages(tmp_path, tiny):
    (tmp_path / "two.toml").write_text(TWO_STAGES.format(tiny))
    return tmp_path / "two.toml"


@pytest.fixture
def on_steps(monkeypatch):
    """Pass the losses of the given steps through `change`."""
    usual = PaperTask.losses

    def install(steps, change):
        def losses(task, batch, step):
            result = usual(task, batch, step)
            return change(result) if step.index in steps else result

        monkeypatch.setattr(PaperTask, "losses", losses)

    return install


def sending(*numbers):
    def send(losses):
        for number in numbers:
            signal.raise_signal(number)
        return losses

    return send


def test_a_trained_folder_is_a_model_that_keeps_the_guarantee(finished, speech):
    codec = lilac_codec.load(finished)
    tokens = codec.encode(speech[:8000])
    assert torch.equal(codec.encode(codec.decode(tokens)), tokens)


def test_training_learns_a_clip_and_reports_it(tmp_path, train, speech, log_of, capsys):
    clip = speech[np.abs(speech).argmax() - 320 :][:640]
    soundfile.write(tmp_path / "clip.wav", clip / np.abs(clip).max(), 24000)
    settings = "steps=8", "batch_size=1", "learning_rate=0.003", "run.valid_clips=1", "run.validate_every=4"
    train(tmp_path, *settings, "options.augment=false", "--valid", tmp_path / "clip.wav", data=tmp_path / "clip.wav")
    losses = [entry["figures"]["mel"] for entry in log_of(tmp_path)]
    assert losses[-1] < 0.9 * losses[0]
    distances = [entry["figures"]["mel_distance"] for entry in log_of(tmp_path, "valid")]
    assert len(distances) == 2
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.value for event in board.Scalars("valid/mel_distance")] == pytest.approx(distances)
    (target,), predictions = board.Audio("valid_0/target"), board.Audio("valid_0/prediction")
    assert [event.step for event in predictions] == [4, 8]
    played = soundfile.read(io.BytesIO(target.encoded_audio_string))[0]
    np.testing.assert_allclose(played[:640], clip / np.abs(clip).max(), atol=1e-3)
    output = capsys.readouterr()
    assert " left: loss " in output.err
    assert not output.out


@pytest.mark.parametrize("words", [["run.workers=1"], ["run.valid_clips=1", "run.validate_every=3", "--valid"]])
def test_workers_and_validation_change_no_weight(tmp_path, train, finished, weights_of, data, words):
    assert_close(train(tmp_path, *words, *[data] * ("--valid" in words)), weights_of(finished), **EXACT)


def test_the_seed_changes_the_weights(tmp_path, train, finished, weights_of):
    ours, theirs = train(tmp_path, "seed=1"), weights_of(finished)
    assert not all(torch.equal(ours[name], theirs[name]) for name in ours)


@pytest.mark.parametrize("numbers", [[signal.SIGINT], [signal.SIGTERM, signal.SIGTERM]], ids=["ctrl-c", "job-limit"])
def test_a_signal_saves_and_the_run_resumes_exactly(
    tmp_path, command, train, finished, weights_of, on_steps, log_of, numbers
):
    on_steps({1}, sending(*numbers))
    assert main(command(tmp_path)) == 130
    assert len(log_of(tmp_path)) == 2
    assert_close(train(tmp_path), weights_of(finished), **EXACT)


def test_a_finished_run_stays_or_grows_or_starts_again(tmp_path, train, finished, weights_of, log_of):
    train(tmp_path, "steps=2")
    for _ in range(2):
        assert_close(train(tmp_path), weights_of(finished), **EXACT)
        assert [entry["step"] for entry in log_of(tmp_path)] == [1, 2, 3, 4]
    train(tmp_path, "steps=1", "model.hidden=2", "--force")
    assert len(log_of(tmp_path)) == 1


def test_a_stage_ends_on_the_average_of_its_last_weights(tmp_path, train, finished, weights_of):
    second, fourth = train(tmp_path / "a", "steps=2"), weights_of(finished)
    averaged = train(tmp_path / "b", "average_last=2", "average_every=2")
    assert_close(averaged, {name: (second[name] + fourth[name]) / 2 for name in second}, **EXACT)


def test_a_later_stage_can_be_added_and_can_keep_the_tokens(tmp_path, train, finished, two_stages, weights_of):
    out = shutil.copytree(finished, tmp_path / "run")
    continued = train(out, recipe=two_stages)
    assert lilac_codec.load(out).analysis_id == lilac_codec.load(finished).analysis_id
    assert not all(torch.equal(continued[name], weight) for name, weight in weights_of(finished).items())
    assert_close(weights_of(out / "stages" / "main.safetensors"), weights_of(finished), **EXACT)
    assert_close(train(tmp_path / "b", "--init", finished, "--stage", "fill", recipe=two_stages), continued, **EXACT)


@pytest.mark.parametrize(("stage", "warned"), [("main", True), ("fill", False)])
def test_a_run_warns_if_it_will_change_the_tokens(tmp_path, train, finished, two_stages, capsys, stage, warned):
    train(tmp_path / "run", "steps=1", "--init", finished, "--stage", stage, recipe=two_stages)
    assert ("warning: this run changes the analysis" in capsys.readouterr().err) == warned
    assert (lilac_codec.load(tmp_path / "run").analysis_id != lilac_codec.load(finished).analysis_id) == warned


def test_a_longer_run_warns_too_and_a_finished_one_does_not(tmp_path, train, finished, capsys):
    out = shutil.copytree(finished, tmp_path / "run")
    for steps, warned in ((4, False), (5, True)):
        train(out, f"steps={steps}")
        assert ("changes the analysis" in capsys.readouterr().err) == warned


def test_only_begun_stages_are_fixed(tmp_path, command, train, refusal, two_stages, on_steps, log_of):
    out = tmp_path / "run"
    on_steps({2}, sending(signal.SIGINT))
    assert main(command(out, recipe=two_stages)) == 130
    assert "model.hidden = 4, not 8" in refusal(out, "model.hidden=8", "--accept-changes", recipe=two_stages)
    assert "learning_rate = 0.0002, not 0.5" in refusal(out, "stages.main.learning_rate=0.5", recipe=two_stages)
    train(out, "stages.fill.steps=1", "stages.fill.options.mel_weight=1", recipe=two_stages)
    assert [entry["stage"] for entry in log_of(out)] == ["main"] * 4 + ["fill"]


def test_an_accepted_change_takes_effect(tmp_path, train):
    before = train(tmp_path, "steps=2")
    assert_close(train(tmp_path, "stages.main.learning_rate=0", "--accept-changes"), before, **EXACT)


@pytest.mark.parametrize("side", ["model", "discriminator"])
def test_a_non_finite_step_is_skipped_and_counted(tmp_path, train, on_steps, log_of, monkeypatch, side):
    before = train(tmp_path, "steps=2")
    state = run_folder.RunFolder(tmp_path).load().trainer
    if side == "model":
        on_steps({2}, lambda losses: replace(losses, model=losses.model * torch.nan))
    else:
        usual = paper_losses.hinge_loss
        monkeypatch.setattr(paper_losses, "hinge_loss", lambda *maps: usual(*maps) * torch.nan)
    assert_close(train(tmp_path, "steps=3"), before, **EXACT)
    monkeypatch.undo()
    after = run_folder.RunFolder(tmp_path).load().trainer
    assert_close(after["discriminator"], state["discriminator"], **EXACT)
    assert_close(after["optimizers"][1]["state"], state["optimizers"][1]["state"], **EXACT)
    train(tmp_path)
    assert log_of(tmp_path)[-1]["figures"]["skipped_steps"] == 1


def test_the_generator_meets_the_discriminator_that_has_just_stepped(tmp_path, train, log_of):
    for rate in (0, 0.1):
        train(tmp_path / str(rate), "steps=1", f"discriminator_learning_rate={rate}")
    still, stepped = (log_of(tmp_path / str(rate))[0]["figures"] for rate in (0, 0.1))
    assert still["discriminator_loss"] == stepped["discriminator_loss"]
    assert still["features"] != pytest.approx(stepped["features"], rel=0.01)


@pytest.mark.parametrize("new", [False, True])
def test_a_recipe_splits_exactly_where_the_discriminator_is_new(tmp_path, tiny, train, new):
    recipe = tmp_path / "split.toml"
    stage = f"name = 'more'\nextends = 'main'\nnew_discriminator = {str(new).lower()}"
    recipe.write_text(f"extends = '{tiny}'\n[[stages]]\n{stage}")
    whole = train(tmp_path / "whole", "steps=2", recipe=recipe)
    before = tmp_path / "whole" / "stages" / "main.safetensors"
    split = train(tmp_path / "split", "steps=2", "--init", before, "--stage", "more", recipe=recipe)
    assert all(torch.equal(whole[name], split[name]) for name in whole) == new


def test_a_run_that_never_recovers_stops(tmp_path, refusal, on_steps):
    on_steps(range(4), lambda losses: replace(losses, model=losses.model * torch.inf))
    assert "in a row were not finite" in refusal(tmp_path)


def test_overflowed_weights_are_never_saved(tmp_path, refusal, monkeypatch, weights_of):
    monkeypatch.setattr(PaperTask, "after_step", lambda task: next(task.model.parameters()).fill_(torch.inf))
    assert "not saved" in refusal(tmp_path, "run.checkpoint_minutes=0")
    assert all(weight.isfinite().all() for weight in weights_of(tmp_path).values())


def test_gradients_are_clipped_on_each_side(tmp_path, train):
    train(tmp_path, "steps=1", "stages.main.clip_norm=0.001")
    for optimizer in run_folder.RunFolder(tmp_path).load().trainer["optimizers"]:
        first_moment = torch.cat([state["exp_avg"].flatten() for state in optimizer["state"].values()])
        assert float(first_moment.norm()) == pytest.approx((1 - 0.8) * 0.001, rel=1e-2)


def test_mixed_precision_is_close_but_not_equal(tmp_path, train, finished, log_of):
    train(tmp_path, "run.precision=bf16", "steps=1")
    reduced, full = (log_of(out)[0]["figures"] for out in (tmp_path, finished))
    assert reduced["features"] != full["features"]
    assert reduced == pytest.approx(full, rel=0.1, abs=0.01)


def test_a_file_that_fails_only_when_read_is_skipped(tmp_path, train, data, capsys):
    folder = shutil.copytree(data, tmp_path / "data")
    soundfile.write(folder / "nan.wav", np.full(200_000, np.nan), 24000, "FLOAT")
    train(tmp_path / "run", data=folder)
    assert capsys.readouterr().err.count("nan.wav") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run.acumulate=2"], "did you mean accumulate"),
        (["run.accumulate=3"], "multiple of 3"),
        (["batch_size=1_000_000_000"], "GB of memory"),
        (["stages.main.crop_samples=700"], "multiple of the frame"),
        (["data.exclude_paths=['*']"], "excluded"),
        (["--stage", "later"], "the stages are main"),
        (["--valid", "absent"], "absent: no such file"),
        (["--device", "abacus"], "not available"),
        (["--init", "compact"], "not the recipe's"),
    ],
)
def test_mistakes_stop_the_run_at_its_start_and_leave_nothing(tmp_path, refusal, words, message):
    assert message in refusal(tmp_path / "run", *words)
    assert not (tmp_path / "run").exists()


def test_accelerates_own_settings_are_heard(tmp_path, refusal, monkeypatch):
    monkeypatch.setenv("ACCELERATE_GRADIENT_ACCUMULATION_STEPS", "3")
    assert "multiple of 3" in refusal(tmp_path)
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "fp16")
    assert "bf16" in refusal(tmp_path)


def test_an_empty_data_folder(tmp_path, refusal):
    assert "no audio files" in refusal(tmp_path / "run", data=tmp_path)


def test_too_little_disk(tmp_path, refusal, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(3_000_000))
    assert "3 MB are free" in refusal(tmp_path)


def test_other_peoples_files_are_not_overwritten(tmp_path, refusal, finished):
    shutil.copy(finished / "model.safetensors", tmp_path)
    assert "--force" in refusal(tmp_path)
    assert "--force" in refusal(tmp_path / "none/..")
    assert "cannot be written" in refusal(tmp_path / "model.safetensors")
    for content in (b"", b"junk", (finished / "checkpoint.pt").read_bytes()[:5000]):
        (tmp_path / "checkpoint.pt").write_bytes(content)
        assert "damaged" in refusal(tmp_path)


def test_two_runs_cannot_share_a_folder(tmp_path, refusal, monkeypatch):
    monkeypatch.setattr(run_folder, "LOCK_SECONDS", 0)
    with run_folder.RunFolder(tmp_path).claimed():
        assert "another run" in refusal(tmp_path)


def test_denormal_numbers_are_flushed_during_a_run_and_not_after(tmp_path, train, on_steps):
    if not torch.set_flush_denormal(False):
        pytest.skip("this processor cannot flush denormal numbers")
    seen = []

    def denormal():
        return (torch.tensor(1e-30) * 1e-10).item()

    on_steps({0}, lambda losses: seen.append(denormal()) or losses)
    train(tmp_path)
    assert set(seen) == {0}
    assert denormal() > 0


def test_sizes_that_a_recipe_leaves_out_follow_its_first_model_and_then_the_run(tmp_path, train, tiny, finished):
    recipe = tmp_path / "open.toml"
    recipe.write_text(f"init = {finished.as_posix()!r}\n" + tiny.read_text().replace("stem_hidden = 2, ", ""))
    train(tmp_path / "run", "steps=1", recipe=recipe)
    train(tmp_path / "run", "steps=2", "init=absent", recipe=recipe)
    assert lilac_codec.load(tmp_path / "run").model.config == lilac_codec.load(finished).model.config
