"""Writes `stored/88ea05e/`. It is only of use with that release's source, since the files stand for what users hold:

git worktree add ../release 88ea05e && PYTHONPATH=../release/src python -m tests.release.record
"""

import json
import shutil
import signal
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import soundfile

from lilac_codec.training.trainer import Trainer

from ..listening.people import QUALITY, simulate
from . import scenes, surface
from .scenes import LATER, SAMPLE, STORED, lilac


def record_run(scratch):
    step = Trainer.step

    def step_then_interrupt(trainer, batch, index, seed_of):
        if index + 1 == scenes.STOPPED_AFTER:
            signal.raise_signal(signal.SIGINT)
        return step(trainer, batch, index, seed_of)

    with patch.object(Trainer, "step", step_then_interrupt):
        scenes.train("compact-fill", scratch / "run", status=130)
    unneeded = shutil.ignore_patterns("tensorboard", "stages", ".lock", "model.safetensors")
    shutil.copytree(scratch / "run", LATER / "compact-fill", ignore=unneeded)


def record_listening_test(scratch):
    """Two clips of a second, and three simulated listeners."""
    audio, rate = soundfile.read(SAMPLE)
    (scratch / "clips").mkdir()
    for index in (1, 2):
        soundfile.write(scratch / "clips" / f"{index}.wav", audio[index * rate :][:rate], rate)
    lilac("listen", "build", scratch / "clips", "--out", LATER / "listening", "--clips", 2)
    rng = np.random.default_rng(0)
    for _ in range(3):
        simulate(LATER / "listening", lambda item, condition: QUALITY[condition] + rng.integers(-4, 5), "simulated")
    lilac("listen", "analyse", LATER / "listening", "--out", scratch / "report")
    shutil.copy(scratch / "report" / "ratings.csv", LATER)


def record_interface():
    python = {path: surface.describe(surface.find(path)) for path in surface.paths()}
    for part, entries in {"python": python, "commands": surface.commands()}.items():  # an entry a line
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (LATER / f"{part}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    LATER.mkdir()
    with tempfile.TemporaryDirectory() as folder:
        record_interface()
        record_run(Path(folder))
        record_listening_test(Path(folder))
        lilac("encode", scenes.corpus(Path(folder)), LATER / "dataset", "--format", "parquet")
        lilac("export", STORED / "compact", "--out", LATER / "export")
