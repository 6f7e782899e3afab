"""A run's metrics: on the terminal, in TensorBoard and in `log.jsonl`."""

from __future__ import annotations

import json
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from lilac_codec.console import clock, progress_bar
from lilac_codec.files.atomic import atomic_path, cannot_write
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.training.folder import Progress, RunFolder
from lilac_codec.training.messages import say
from lilac_codec.training.stage import Stage

# A slow model still shows signs of life this often.
LONGEST_SILENCE_SECONDS = 60
# What TensorBoard plays of each validation: 1 MB, so a run of 200 validations stays small.
PLAYED_CLIPS, PLAYED_SECONDS = 3, 7


class Report:
    def __init__(self, folder: RunFolder, progress: Progress, log_every: int) -> None:
        self._path = folder.log
        self._progress = progress
        self._log_every = log_every
        self._forget_after(progress.total_steps)
        self._board = SummaryWriter(str(folder.tensorboard), purge_step=progress.total_steps + 1, flush_secs=30)
        self._pending: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def of_stage(self, stage: Stage, later_steps: int) -> Iterator[None]:
        self._stage, self._later_steps = stage, later_steps
        self._first_step = self._progress.step
        self._started = self._said = time.monotonic()
        with progress_bar(stage.name, f"of {stage.steps:,} steps") as self._advance:
            yield

    def step(self, metrics: Mapping[str, float] | None) -> None:
        for name, value in (metrics or {}).items():
            self._pending[name].append(value)
        stage, step, now = self._stage, self._progress.step, time.monotonic()
        pace = (now - self._started) / (step - self._first_step)
        status = f"{stage.name} {step}/{stage.steps}, {pace:.3g} s/step, {clock(pace * (stage.steps - step))} left"
        if self._later_steps:
            status += f" (then {self._later_steps} steps)"
        self._advance(step, stage.steps)
        due = step % self._log_every == 0 or step in (self._first_step + 1, stage.steps)
        if due or now - self._said > LONGEST_SILENCE_SECONDS:
            means = {name: sum(values) / len(values) for name, values in self._pending.items()}
            self._pending.clear()
            self._said = now
            skipped = self._progress.skipped_steps
            say(f"{status}: {_format(means)}" + (f", {skipped} skipped" if skipped else ""))
            rate = stage.learning_rate * stage.rate_factor(step - 1)
            self._record("train", means | {"learning_rate": rate, "skipped_steps": skipped})

    def validation(self, metrics: Mapping[str, float], predictions: Sequence[np.ndarray]) -> None:
        say(f"Validation at {self._progress.stage} {self._progress.step}: {_format(metrics)}")
        self._record("valid", metrics)
        self.audio("prediction", predictions)

    def audio(self, name: str, clips: Sequence[np.ndarray]) -> None:
        for index, clip in enumerate(clips[:PLAYED_CLIPS]):
            played = np.nan_to_num(clip[: PLAYED_SECONDS * SAMPLE_RATE]).clip(-1, 1)
            self._board.add_audio(f"valid_{index}/{name}", played, self._progress.total_steps, SAMPLE_RATE)

    def close(self) -> None:
        self._board.close()

    def _record(self, kind: str, metrics: Mapping[str, float]) -> None:
        progress = self._progress
        finite = {name: value for name, value in metrics.items() if math.isfinite(value)}
        entry = {
            "kind": kind,
            "stage": progress.stage,
            "step": progress.step,
            "total_steps": progress.total_steps,
            "seconds": round(progress.seconds, 2),
            "processor_seconds": round(progress.processor_seconds, 2),
            "figures": finite,
        }
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(entry) + "\n")
            for name, value in finite.items():
                self._board.add_scalar(f"{kind}/{name}", value, progress.total_steps)
        except OSError as error:
            raise cannot_write(self._path, error) from error

    def _forget_after(self, total_steps: int) -> None:
        """Drop what a killed run logged after its checkpoint, since those steps are done again."""
        if self._path.exists():
            with atomic_path(self._path) as partial, partial.open("wb") as kept, self._path.open("rb") as lines:
                for line in lines:
                    with suppress(ValueError, KeyError, TypeError):
                        if line.endswith(b"\n") and json.loads(line)["total_steps"] <= total_steps:
                            kept.write(line)


def _format(metrics: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in metrics.items())
