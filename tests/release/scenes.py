"""The command lines that the releases ran to write `stored/`, and that the tests run again."""

import json
import shutil
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import soundfile

import lilac_codec
from lilac_codec.cli import main

STORED = Path(__file__).with_name("stored")
LATER = STORED / "88ea05e"
SAMPLE = Path(lilac_codec.__file__).with_name("sample.flac")

_RUN = "run.workers=0 run.valid_clips=0 run.log_every=1 steps=4 batch_size=2 warmup_steps=1 "
# By bundled recipe: the stage with discriminators that the run was stopped in, and the settings that make it a toy.
RUNS = {
    "compact": (
        "adversarial",
        _RUN + "crop_samples=5120 data.cache=false model.pitch_width=2 model.analysis_width=2 model.couplings=2 "
        "model.frame_width=2 model.frame_depth=2 model.step_width=2 model.step_depth=2 "
        "stages.closed.options.discriminator_width=1 stages.adversarial.options.discriminator_width=1 "
        "stages.adversarial.average_every=1",
    ),
    "paper": (
        "main",
        _RUN + "crop_samples=640 tail_steps=0 average_last=1 data.held_out_speakers=0 model.hidden=1 model.depth=1 "
        "model.stem_blocks=1 model.stem_hidden=1 model.frame_size=160 model.coordinates=4 "
        "stages.main.options.ramp_steps=2 stages.main.options.mel_resolutions=[[256,16]] "
        "stages.main.options.stft_sizes=[128] stages.main.options.periods=[3] "
        "stages.main.options.period_channels=[2] stages.main.options.discriminator_fft_sizes=[128] "
        "stages.main.options.discriminator_fft_channels=[2]",
    ),
}
# Of the 22 stages of `compact-fill`, only the last was run, on the toy model of `compact`.
FILL = _RUN + "crop_samples=10240 data.cache=false model.refiner_width=2 options.clean_paths=[] "
FILL += "options.discriminator_width=1 stages.words.options.patch_width=1 stages.words.options.phase_width=1 "
FILL += "stages.words.options.companions=1 stages.words.options.cached_companions=2"
FILL_STAGE = "words"
STOPPED_AFTER = 2  # steps of that stage


def lilac(*arguments, status=0):
    """Run a command, and give its standard output."""
    with redirect_stdout(StringIO()) as out:
        assert main([str(argument) for argument in arguments]) == status
    return out.getvalue()


def train(recipe, out, status=0):
    settings = [f"--set={setting}" for setting in (RUNS[recipe][1] if recipe in RUNS else FILL).split()]
    if recipe == "compact-fill":
        settings += ["--init", STORED / "compact", "--stage", FILL_STAGE]
    lilac("train", recipe, "--data", SAMPLE, "--out", out, "--device", "cpu", *settings, status=status)


def log(run):
    return [json.loads(line) for line in (run / "log.jsonl").read_text().splitlines()]


def info(name):
    return json.loads(lilac("info", name if name == "compact" else STORED / name, "--json"))


def corpus(folder):
    """Two excerpts of the sample, as a manifest with a column of each usual type."""
    shutil.copy(SAMPLE, folder)
    rows = [
        {"path": "sample.flac", "start": 0.5, "duration": 1.0, "text": "première", "speaker": 19, "clean": True},
        {"path": "sample.flac", "start": 2.0, "duration": 1.5, "text": "second", "speaker": 26, "clean": False},
    ]
    (folder / "corpus.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    return folder / "corpus.jsonl"


def report(command, folder):
    """The `results.json` and the header of `clips.csv` of `eval` or `drift`, on two seconds of the sample."""
    audio, rate = soundfile.read(SAMPLE)
    (folder / "speech").mkdir(exist_ok=True)
    for index in (1, 2):
        soundfile.write(folder / "speech" / f"{index}.wav", audio[index * rate :][:rate], rate)
    options = ["--metrics", "si_snr", "--examples", 0, "--jobs", 1, *(["--cycles", 2] if command == "drift" else [])]
    lilac(command, folder / "speech", "--out", folder / command, *options)
    header = (folder / command / "clips.csv").read_text(encoding="utf-8-sig").splitlines()[0]
    return json.loads((folder / command / "results.json").read_text(encoding="utf-8")), header.split(",")
